//! The client, as two state machines that never wait for each other.
//!
//! The [`courier::Courier`] decides everything that shows on the wire, from public data and its own
//! random schedule. The [`mailbox::Mailbox`] holds every secret and every message. All that passes
//! from the mailbox to the courier lies in the [`Tray`], and changes only what is inside an
//! encryption: which cell an envelope holds, and which index a query selects.

pub mod courier;
pub mod mailbox;

use std::sync::{Arc, Mutex, PoisonError};

use crate::Millis;
use crate::audit::Evidence;
use crate::directory::{Directory, NodeId};
use crate::envelope::{Tag, Tagged};

wire_struct! {
    /// A published record that the mailbox would like to have.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Want {
        pub board: NodeId,
        pub position: u64,
        pub tag: Tag,
        pub seen_at: Millis,
    }
}

/// From the courier to the mailbox.
#[derive(Debug)]
pub enum Notice {
    /// The network's time, and the time up to which the feeds have been read (0 until they have).
    Time {
        now: Millis,
        read_until: Millis,
    },
    Tags {
        board: NodeId,
        first: u64,
        tags: Vec<Tag>,
    },
    /// The board's log is not the one that was read before, so its positions mean nothing now.
    LogReplaced {
        board: NodeId,
    },
    Fetched {
        board: NodeId,
        position: u64,
        tagged: Tagged,
    },
    /// No entry took the cell with this tag.
    Unsent {
        tag: Tag,
    },
    Directory(Arc<Directory>),
    /// To be stored once every notice before it has been. It comes on a fixed schedule, because the
    /// next start shows the boards where it stands.
    Checkpoint(Box<courier::Progress>),
    /// To be stored.
    Proof(Box<Evidence>),
}

/// Where the mailbox leaves its next cell and its wants. The courier never waits for the lock.
#[derive(Clone, Default)]
pub struct Tray(Arc<Mutex<TrayContents>>);

#[derive(Default)]
struct TrayContents {
    /// Its tag is public, so it goes first: other mail must not be able to delay it.
    handshake: Option<Tagged>,
    ready: Option<Tagged>,
    /// Most wanted first.
    wants: Vec<Want>,
}

impl Tray {
    fn with<T>(&self, act: impl FnOnce(&mut TrayContents) -> T) -> T {
        act(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn take_ready(&self) -> Option<Tagged> {
        let mut tray = self.0.try_lock().ok()?;
        tray.handshake.take().or_else(|| tray.ready.take())
    }

    /// The most wanted record that `suits`.
    pub fn find_want(&self, suits: impl Fn(&Want) -> bool) -> Option<Want> {
        self.0.try_lock().ok()?.wants.iter().find(|want| suits(want)).cloned()
    }
}
