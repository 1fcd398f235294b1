//! The courier's way to the tray, and the sealing of envelopes (the paper's section 4.2).

use std::sync::Arc;

use super::{Event, Parcel, Tray};
use crate::crypto::kem::Coins;
use crate::crypto::{Hash, Random, Secret, Suite};
use crate::directory::NodeId;
use crate::envelope::{Envelope, Letter, Tag};
use crate::statement::MixKey;

pub struct Hatch {
    pub(super) tray: Tray,
    pub(super) suite: Arc<dyn Suite>,
    pub(super) rng: Box<Random>,
}

/// What the courier has for a send slot.
pub enum Load {
    /// Mail takes the place of its cell, if there is any.
    Cover(Letter),
    /// Sent as it is, with coins that the courier keeps for a trace.
    Probe(Letter, Coins),
}

/// Stands for an envelope that was sealed, without saying what is in it.
pub struct Stub {
    mix: NodeId,
    envelope: Hash,
    tag: Tag,
    is_mail: bool,
}

impl Hatch {
    pub fn new(tray: Tray, suite: Arc<dyn Suite>, rng: Box<Random>) -> Self {
        Self { tray, suite, rng }
    }

    /// `key` must be valid.
    pub fn seal(&mut self, key: &MixKey, load: Load) -> (Envelope, Stub) {
        let (letter, coins, is_mail) = match load {
            Load::Probe(letter, coins) => (letter, coins, false),
            Load::Cover(cover) => {
                let mail = self.tray.take_ready();
                let is_mail = mail.is_some();
                let letter = Letter { tagged: mail.unwrap_or(cover.tagged), ..cover };
                (letter, Coins::random(&mut *self.rng), is_mail)
            }
        };
        let envelope =
            Envelope::seal(&*self.suite, key, &letter, &coins).expect("keys are checked on arrival");
        let stub = Stub { mix: letter.mix, envelope: envelope.digest(), tag: letter.tagged.tag, is_mail };
        (envelope, stub)
    }

    pub fn submitted(&self, stub: &Stub, entry: NodeId) -> Parcel {
        let Stub { mix, envelope, tag, is_mail } = *stub;
        self.tray.wrap(Event::Submitted { entry, mix, envelope, tag, is_mail })
    }

    pub fn unsent(&self, stub: Stub) -> Parcel {
        self.tray.wrap(Event::Unsent { tag: stub.tag })
    }
}
