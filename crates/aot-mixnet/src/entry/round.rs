//! The round that is open: it takes envelopes until its tick, and they all leave together.

use std::collections::HashMap;

use aot_wire::Millis;
use aot_wire::crypto::kem::Coins;
use aot_wire::crypto::{Hash, Secret};
use aot_wire::envelope::{RoundEnvelope, Tagged};
use aot_wire::message::{Refusal, Refused};
use aot_wire::rounds::Round;
use aot_wire::statement::{EntryReceipt, MixKey, Signed};

use super::container::{Closed, Filling};
use super::relay::Relay;
use super::shares::Places;
use crate::context::Context;

#[derive(Default)]
pub(super) struct Rounds {
    open: Option<Open>,
    /// A clock that is set back must not open it again.
    last_closed: Option<Round>,
}

struct Open {
    round: Round,
    /// One key for the whole round, so that the mix cannot sort its senders by key.
    key: Signed<MixKey>,
    key_digest: Hash,
    filling: Filling<RoundEnvelope>,
    /// An envelope that comes twice keeps its slot.
    slots: HashMap<Hash, u32>,
    places: Places,
}

impl Rounds {
    pub fn len(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.filling.len())
    }

    pub fn closes_at(&self) -> Option<Millis> {
        self.open.as_ref().map(|open| open.round.0)
    }

    /// A round that is due must have been closed first.
    pub fn submit(
        &mut self,
        cx: &mut Context,
        relay: &Relay,
        envelope: RoundEnvelope,
    ) -> Result<Signed<EntryReceipt>, Refusal> {
        let round = envelope.round;
        if round != cx.rounds().open_at(cx.now) || Some(round) == self.last_closed {
            return Err(Refused::Invalid.because("that round is not open"));
        }
        let open = match &mut self.open {
            Some(open) => open,
            None => self.open.insert(Open::new(cx, relay, round)?),
        };
        if envelope.key != open.key_digest || round != open.round {
            return Err(Refused::UnknownKey.because("that is not the key of this round"));
        }
        let digest = envelope.digest();
        if !open.slots.contains_key(&digest) && !open.places.take(cx.origin, cx.rounds().capacity) {
            return Err(Refused::Busy.because("the round has no more room for this address"));
        }
        let slot = *open.slots.entry(digest).or_insert_with(|| open.filling.add(cx, envelope, digest));
        Ok(open.filling.receipt(cx, slot))
    }

    pub fn close_due(&mut self, cx: &mut Context) -> Option<Closed> {
        let is_due = |open: &mut Open| cx.stopping || cx.rounds().open_at(cx.now) != open.round;
        let Open { round, key, filling, .. } =
            self.open.take_if(is_due).filter(|open| open.filling.len() > 0)?;
        self.last_closed = Some(round);
        Some(filling.close(cx, |cx| {
            let (cover, coins) = (Tagged::dummy(&*cx.suite, &mut *cx.rng), Coins::random(&mut *cx.rng));
            let dummy = RoundEnvelope::seal(&*cx.suite, round, &key, &cover, &coins)
                .expect("keys are checked on arrival");
            let digest = dummy.digest();
            (dummy, digest)
        }))
    }
}

impl Open {
    fn new(cx: &mut Context, relay: &Relay, round: Round) -> Result<Self, Refusal> {
        if round.0 < cx.rounds_resume_at {
            return Err(Refused::Unavailable.because("a new directory is still spreading"));
        }
        let way = cx.directory.way_through(round, &cx.keys.id());
        let mix = way.ok_or_else(|| Refused::Invalid.because("that round takes another entry"))?.mix;
        let key = relay.key_for(cx, &mix, round);
        let key =
            key.ok_or_else(|| Refused::Unavailable.because("this entry has no key of the round's mix"))?;
        let filling = Filling::new(cx, Some(round), mix);
        Ok(Self {
            round,
            key_digest: key.digest(),
            key: key.clone(),
            filling,
            slots: HashMap::new(),
            places: Places::default(),
        })
    }
}
