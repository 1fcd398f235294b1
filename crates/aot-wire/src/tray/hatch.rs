//! The courier's way to the tray, and the sealing of envelopes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Event, Parcel, Tray, Want};
use crate::crypto::kem::Coins;
use crate::crypto::{Hash, Random, Secret, Suite};
use crate::directory::NodeId;
use crate::envelope::{RoundEnvelope, Tag, Tagged};
use crate::rounds::{Round, Way};
use crate::statement::{MixKey, Signed};

pub struct Hatch {
    pub(super) tray: Tray,
    pub(super) suite: Arc<dyn Suite>,
    pub(super) rng: Box<Random>,
    pub(super) tries: Tries,
    /// Apart, since nothing about channels may bear on the rest.
    pub(super) channel_tries: Tries,
}

/// Positions whose tries are counted. Beyond it the count starts anew.
const MAX_TRIES_KEPT: usize = 4096;

/// How often each wanted position was asked for, so that one which never comes starves no other.
#[derive(Default)]
pub(super) struct Tries(BTreeMap<(NodeId, u64), u8>);

impl Tries {
    pub fn of(&self, want: &Want) -> u8 {
        self.0.get(&(want.board, want.position)).copied().unwrap_or(0)
    }

    pub fn count(&mut self, want: &Want) {
        if self.0.len() >= MAX_TRIES_KEPT {
            self.0.clear();
        }
        self.0.insert((want.board, want.position), self.of(want).saturating_add(1));
    }
}

/// Stands for an envelope that was sealed, without saying what is in it.
pub struct Stub {
    round: Round,
    way: Way,
    envelope: Hash,
    tag: Tag,
    is_mail: bool,
}

impl Hatch {
    pub fn new(tray: Tray, suite: Arc<dyn Suite>, rng: Box<Random>) -> Self {
        Self { tray, suite, rng, tries: Tries::default(), channel_tries: Tries::default() }
    }

    /// An envelope around the next cell of mail, or else around `cover`. `key` must be valid.
    pub fn seal(
        &mut self,
        round: Round,
        way: Way,
        key: &Signed<MixKey>,
        cover: Tagged,
    ) -> (RoundEnvelope, Stub) {
        let (mail, coins) = (self.tray.take_ready(way), Coins::random(&mut *self.rng));
        let (envelope, stub) = self.seal_own(round, way, key, mail.as_ref().unwrap_or(&cover), &coins);
        (envelope, Stub { is_mail: mail.is_some(), ..stub })
    }

    /// An envelope around the courier's own cell: a probe, or cover on a way that mail must not take.
    pub fn seal_own(
        &self,
        round: Round,
        way: Way,
        key: &Signed<MixKey>,
        tagged: &Tagged,
        coins: &Coins,
    ) -> (RoundEnvelope, Stub) {
        let envelope = RoundEnvelope::seal(&*self.suite, round, key, tagged, coins)
            .expect("keys are checked on arrival");
        let stub = Stub { round, way, envelope: envelope.digest(), tag: tagged.tag, is_mail: false };
        (envelope, stub)
    }

    pub fn submitted(&self, stub: &Stub) -> Parcel {
        let Stub { round, way, envelope, tag, is_mail } = *stub;
        self.tray.wrap(Event::Submitted { round, way, envelope, tag, is_mail })
    }

    /// The cell is never sealed again: an entry that passed it on after all would see its tag twice.
    pub fn unsent(&self, stub: Stub) -> Parcel {
        self.tray.wrap(Event::Unsent { tag: stub.tag })
    }
}
