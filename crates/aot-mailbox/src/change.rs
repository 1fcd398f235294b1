//! What a mailbox asks of its store.

use aot_wire::{wire_enum, wire_newtype};
use zeroize::Zeroizing;

use crate::frame::{Header, MessageId};
use aot_wire::envelope::Tag;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContactId(pub u64);

wire_newtype!(ContactId);

wire_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Delivery {
        Queued = 0,
        /// A board has published a cell of it.
        Posted = 1,
        Delivered = 2,
        Failed = 3,
    }
}

/// The messages in the store, as of its last commit.
pub trait Archive {
    /// A part of an outgoing message.
    fn fragment(&self, contact: ContactId, message: MessageId, index: u32) -> Option<Vec<u8>>;

    /// Whether this incoming message was ever begun, and has not been deleted.
    fn holds(&self, contact: ContactId, message: MessageId) -> bool;
}

/// One write. A store applies each list of them in order, and all or none. It ignores those about a
/// message that the user has deleted.
#[derive(Clone)]
pub enum Change {
    /// The state to hand back at the next start. It holds keys.
    Contact {
        contact: ContactId,
        state: Zeroizing<Vec<u8>>,
    },
    Shared {
        state: Zeroizing<Vec<u8>>,
    },
    /// With all its messages.
    ContactRemoved {
        contact: ContactId,
    },

    Queued {
        contact: ContactId,
        header: Header,
        body: Vec<u8>,
    },
    Delivery {
        contact: ContactId,
        message: MessageId,
        state: Delivery,
        acked: u32,
    },
    /// Nothing to store: a part of this message is about to leave under this tag.
    Carried {
        contact: ContactId,
        message: MessageId,
        tag: Tag,
    },

    /// An incoming message exists from now on, but is not shown yet.
    Begun {
        contact: ContactId,
        header: Header,
    },
    Fragment {
        contact: ContactId,
        message: MessageId,
        index: u32,
        bytes: Vec<u8>,
    },
    Completed {
        contact: ContactId,
        message: MessageId,
    },
    /// It takes its place: last, unless it belongs in a gap.
    Shown {
        contact: ContactId,
        message: MessageId,
        after_gap: bool,
    },
    /// The sender gave it up before it was complete.
    Cancelled {
        contact: ContactId,
        message: MessageId,
    },
}

/// The latest [`Change::Shared`] and each contact's latest [`Change::Contact`].
#[derive(Clone, Default)]
pub struct Stored {
    pub shared: Option<Zeroizing<Vec<u8>>>,
    pub contacts: Vec<Zeroizing<Vec<u8>>>,
}
