//! When slots come, and to which nodes. Nothing else draws from this stream, and it is never stored.

use rand::RngExt;
use rand::seq::IndexedRandom;

use aot_wire::Millis;
use aot_wire::crypto::Random;
use aot_wire::params::Params;

pub(crate) struct Schedule {
    rng: Box<Random>,
    /// When the next request of each kind leaves.
    pub send_at: Millis,
    pub fetch_at: Millis,
    pub catch_up_at: Millis,
    /// Counts fetch slots, from a random start.
    pub turn: usize,
}

/// How long before its departure a request is made ready, so that the work does not show in its timing.
pub(crate) fn preparation_ms(params: &Params) -> Millis {
    Millis::from(params.fetch_gap_ms / 10).min(250)
}

/// How long before a fetch its board's feed is asked for.
pub(crate) fn feed_lead_ms(params: &Params) -> Millis {
    Millis::from(params.fetch_gap_ms) * 2 / 5
}

/// The mean gap of the quick passes over a missed span.
pub(crate) fn catch_up_gap_ms(params: &Params) -> u32 {
    (params.fetch_gap_ms / 6).max(100)
}

impl Schedule {
    pub fn new(mut rng: Box<Random>) -> Self {
        let turn = rng.random_range(0..1 << 16);
        Self { rng, send_at: 0, fetch_at: 0, catch_up_at: 0, turn }
    }

    /// Starts afresh: slots that were missed are gone, not made up.
    pub fn restart(&mut self, params: &Params, now: Millis) {
        self.send_at = self.after(now, now, params.send_gap_ms);
        self.fetch_at = self.after(now, now, params.fetch_gap_ms);
        self.catch_up_at = self.after(now, now, catch_up_gap_ms(params));
    }

    /// A time from half to one and a half `mean` after `last`, or after `now` if that was missed.
    pub fn after(&mut self, last: Millis, now: Millis, mean: u32) -> Millis {
        last.max(now) + Millis::from(self.rng.random_range(mean / 2..=mean + mean / 2))
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.rng.random_ratio(1, count)
    }

    pub fn choose<T: Copy>(&mut self, among: &[T]) -> Option<T> {
        among.choose(&mut *self.rng).copied()
    }
}
