//! What a mailbox asks of its store.

use aot_wire::{wire_enum, wire_newtype, wire_struct};
use zeroize::Zeroizing;

use crate::frame::{Header, MessageId};
use crate::streams::{AuthorId, ItemId};
use aot_wire::envelope::Tag;

/// Names a contact, a group or a channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContactId(pub u64);

wire_newtype!(ContactId);

wire_struct! {
    /// Who wrote a message of a group or a channel, under the name that they chose.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Author {
        pub id: AuthorId,
        pub name: String,
    }
}

impl Author {
    /// A member always has a name.
    pub fn is_channel(&self) -> bool {
        self.name.is_empty()
    }
}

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

    /// The bytes of a [`Change::Item`], unless its message has been deleted.
    fn item(&self, stream: ContactId, id: ItemId) -> Option<Vec<u8>>;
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
    /// The same for a group or a channel.
    Stream {
        stream: ContactId,
        state: Zeroizing<Vec<u8>>,
    },
    /// A signed piece of a group or a channel. Its `entry` is handed back at each start. Its `bytes` go with
    /// its message, which is named by whether it is incoming and by its id.
    Item {
        stream: ContactId,
        id: ItemId,
        entry: Vec<u8>,
        message: Option<(bool, MessageId)>,
        bytes: Zeroizing<Vec<u8>>,
    },
    ItemDropped {
        stream: ContactId,
        id: ItemId,
    },
    /// Or a group or a channel. With all its messages and items.
    ContactRemoved {
        contact: ContactId,
    },

    Queued {
        contact: ContactId,
        header: Header,
        body: Vec<u8>,
        /// In a group or a channel: the id under which its readers store it.
        known_as: Option<MessageId>,
    },
    Delivery {
        contact: ContactId,
        message: MessageId,
        state: Delivery,
        acked: u32,
    },
    /// So many of a group's members are known to have this message of ours.
    StoredBy {
        contact: ContactId,
        message: MessageId,
        members: u32,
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
        author: Option<Author>,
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
    /// It takes its place: last, unless it belongs in a gap, or its [`Author`] wrote a shown one after it.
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

/// The latest [`Change::Shared`] the latest state of each contact, group and channel, and their items' entries.
#[derive(Clone, Default)]
pub struct Stored {
    pub shared: Option<Zeroizing<Vec<u8>>>,
    pub contacts: Vec<Zeroizing<Vec<u8>>>,
    pub streams: Vec<Zeroizing<Vec<u8>>>,
    pub items: Vec<(ContactId, Zeroizing<Vec<u8>>)>,
}
