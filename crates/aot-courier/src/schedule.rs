//! When things are due. Rounds are the same for everyone; all that a client draws for itself is which
//! rounds carry its probes, and which boards answer it. Nothing else uses this stream, and it is never stored.

use aot_wire::Millis;
use aot_wire::crypto::Random;
use aot_wire::rounds::Round;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::context::Context;

/// In the order in which they are handled when they fall together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// Seal this round's envelope.
    Submit,
    /// Ask one board for the news, and others for whatever else is due.
    News,
    /// The mailbox has had time to look at the news.
    Transfer,
    /// Send the next piece of a PIR key.
    Upload,
    /// Ask for a stripe of what was missed.
    CatchUp,
    /// Trace a probe that has not come out.
    Probe,
}

pub(crate) struct Schedule {
    rng: Box<Random>,
    /// The next round to send in, and the next to fetch after.
    pub sending: Round,
    pub fetching: Round,
    /// The first round of the current block of rounds, and the one that carries its probe, by number.
    probe: Option<(u64, u64)>,
}

impl Schedule {
    pub fn new(rng: Box<Random>) -> Self {
        Self { rng, sending: Round(0), fetching: Round(0), probe: None }
    }

    /// Goes to the first rounds that can still be made. Those that were missed are gone.
    pub fn align(&mut self, cx: &Context) {
        let ready = cx.clock.network(cx.depart);
        self.sending = cx.rounds.open_at(ready + cx.lead());
        self.fetching = cx.rounds.open_at(ready.saturating_sub(cx.rounds.fetch_after));
    }

    /// The local time at which to make the next envelope ready.
    pub fn submit_at(&self, cx: &Context) -> Millis {
        cx.clock.local(self.sending.0).saturating_sub(cx.lead() + cx.rounds.preparation())
    }

    pub fn news_at(&self, cx: &Context) -> Millis {
        cx.clock.local(self.fetching.0 + cx.rounds.fetch_after).saturating_sub(cx.rounds.preparation())
    }

    /// One round in each block carries a probe. Blocks start at the same rounds for everyone, or a contact
    /// could tell its peer by where the gaps in its mail fall.
    pub fn is_probe(&mut self, number: u64, one_in: u32) -> bool {
        let block = number - number % u64::from(one_in);
        if self.probe.is_none_or(|(drawn_for, _)| drawn_for != block) {
            self.probe = Some((block, block + u64::from(self.rng.random_range(0..one_in))));
        }
        self.probe == Some((block, number))
    }

    pub fn choose<T: Copy>(&mut self, among: &[T]) -> Option<T> {
        among.choose(&mut *self.rng).copied()
    }
}

/// The first local time from `earliest` on at which to start something that takes the line for `duration`,
/// so that it is not in the way of an envelope.
pub(crate) fn out_of_the_way(cx: &Context, earliest: Millis, duration: Millis) -> Millis {
    let tick = cx.clock.local(cx.rounds.open_at(cx.clock.network(earliest)).0);
    if earliest + cx.rounds.preparation() + duration + cx.lead() <= tick { earliest } else { tick }
}
