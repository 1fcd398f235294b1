//! Rounds: the common clock of a network, and the public rule for each round's way.
//!
//! ```text
//!        lead                 hold
//!   ├────────────┤      ├───────────┤
//! submit       tick   buckets     drained    news    transfer          submit       tick
//!   ●────────────●──────●───────────●─────────●─────────●──────  ···  ────●────────────●
//!                ├────────────────────────────┤
//!                         fetch_after
//! ```

use serde::{Deserialize, Serialize};

use crate::Millis;
use crate::directory::{Directory, NodeId, Role};
use crate::params::{ParamError, Params, Shape, multiple, within};

/// The most envelopes that one way carries in a round.
pub const MAX_ROUND_ENVELOPES: usize = 8192;
/// One entry fills a round, so only the mix's own dummies hide an envelope that it has surrounded.
pub const MIN_MIX_DUMMIES: u32 = 7;
/// A window holds at least this many rounds of a quiet network.
pub const WINDOW_ROUNDS: u32 = 25;
/// Probes are checked at least this often, in rounds, so that they are still in the window.
const MAX_CHECK_ROUNDS: u32 = 16;
/// What the links between the levels may add to a publication.
const TRANSIT_MS: Millis = 1500;

/// A round is known by its tick: the network time at which its entry closes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Round(pub Millis);

wire_newtype!(Round);

/// The entry and the mix that carry a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Way {
    pub entry: NodeId,
    pub mix: NodeId,
}

wire_struct! {
    /// What only a directory of format 2 can set.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct RoundParams {
        /// How long before the tick an envelope leaves.
        pub lead_ms: u32,
        /// How long after the tick clients ask for the news.
        pub fetch_after_ms: u32,
        /// τ for a round's buckets.
        pub round_hold_ms: u32,
        /// ζ: the records of all logs together that a transfer covers.
        pub round_window: u32,
        /// Ways side by side. Each client keeps to one.
        pub ways: u32,
    }
}

impl RoundParams {
    /// For a directory that does not set them. Every release must derive the same.
    pub fn defaults(params: &Params, boards: usize) -> Self {
        let (part, depth) = (params.send_gap_ms.saturating_mul(2) / 5, params.mixing_depth.max(1));
        let fetch_after_ms = part.min(800);
        let quiet = params.cells_per_board(params.container_size as usize) * boards * WINDOW_ROUNDS as usize;
        Self {
            lead_ms: part.min(1200),
            fetch_after_ms,
            round_hold_ms: (fetch_after_ms * 2 / 5 / depth).max(1) * depth,
            round_window: (2 * params.window as usize).max(quiet).min(aot_pir::MAX_WINDOW) as u32,
            ways: 1,
        }
    }

    pub(crate) fn validate(&self, params: &Params, shape: Shape) -> Result<(), ParamError> {
        let half = params.send_gap_ms / 2;
        within("lead_ms", self.lead_ms, 1..=half)?;
        within("fetch_after_ms", self.fetch_after_ms, 1..=half)?;
        within("round_hold_ms", self.round_hold_ms, params.mixing_depth..=half.max(params.mixing_depth))?;
        multiple("round_hold_ms", self.round_hold_ms, "mixing_depth", params.mixing_depth)?;
        within("round_window", self.round_window, 16 * shape.boards as u32..=aot_pir::MAX_WINDOW as u32)?;
        within("ways", self.ways, 1..=shape.entries.min(shape.mixes) as u32)
    }
}

/// A network's rounds, as its parameters and shape fix them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rounds {
    /// From one tick to the next.
    pub length: Millis,
    pub lead: Millis,
    pub fetch_after: Millis,
    /// τ/λ: the time between a board's publication steps.
    pub step: Millis,
    /// Records of each log in a window, and the most that a board copies of one log in a round.
    pub quota: u32,
    pub ways: u32,
    /// The most envelopes on one way. Full rounds take half of each log's quota, so that no flood can
    /// push a cell out of the window before it could be fetched.
    pub capacity: usize,
    /// Rounds from one check of the probes to the next.
    pub check_every: u64,
    shape: Shape,
}

impl Rounds {
    pub fn new(params: &Params, shape: Shape) -> Self {
        let set = params.round_params(shape.boards);
        let quota = (set.round_window / shape.boards as u32).max(1);
        let capacity = (quota * params.active_boards / 2 / set.ways) as usize;
        Self {
            capacity: capacity.max(params.batch_size as usize).min(MAX_ROUND_ENVELOPES),
            length: params.send_gap_ms.into(),
            lead: set.lead_ms.into(),
            fetch_after: set.fetch_after_ms.into(),
            step: (set.round_hold_ms / params.mixing_depth).into(),
            quota,
            ways: set.ways,
            check_every: params.probe_one_in.min(MAX_CHECK_ROUNDS).into(),
            shape,
        }
    }

    /// The round that takes envelopes at `time`: the one whose tick comes next.
    pub fn open_at(&self, time: Millis) -> Round {
        Round((time / self.length).saturating_add(1).saturating_mul(self.length))
    }

    /// Counts rounds from the start of Unix time.
    pub fn number(&self, round: Round) -> u64 {
        round.0 / self.length
    }

    /// After this many rounds every pair of an entry and a mix has had its turn.
    pub fn cycle(&self) -> u64 {
        (self.shape.entries * self.shape.mixes) as u64
    }

    /// The places of a round's entry and mix in their levels. Both move on by one in each round, and the
    /// mix by one more whenever that would repeat a pair.
    fn places(&self, round: Round, lane: u32) -> (usize, usize) {
        let (entries, mixes) = (self.shape.entries as u64, self.shape.mixes as u64);
        let repeats_after = (1..=mixes).map(|times| times * entries).find(|turns| turns % mixes == 0);
        let (turn, lane) = (self.number(round) % self.cycle(), u64::from(lane % self.ways));
        let skipped = turn / repeats_after.unwrap_or(1);
        (((turn + lane) % entries) as usize, ((turn + skipped + lane) % mixes) as usize)
    }

    /// The longest from an envelope's departure to its tag's publication on a healthy network.
    pub fn publication_bound(&self) -> Millis {
        self.lead + self.fetch_after + TRANSIT_MS
    }

    /// How long after its tick an entry still offers a round to its mix.
    pub fn lateness(&self) -> Millis {
        self.length.max(TRANSIT_MS)
    }

    /// How long after its departure a probe's tag must have been seen.
    pub fn probe_deadline(&self) -> Millis {
        2 * self.publication_bound() + 4 * self.length
    }

    /// How long after its departure a probe may still be checked and traced.
    pub fn probe_life(&self) -> Millis {
        self.probe_deadline() + self.check_every * self.length
    }

    /// The bytes of one log's feed that a client reads for each round at most. Tags take eight each.
    pub fn feed_bytes(&self) -> usize {
        10 * self.quota as usize + 1024
    }

    /// How long before its departure a request is made ready, so that the work does not show in its timing.
    pub fn preparation(&self) -> Millis {
        (self.length / 10).min(80)
    }

    /// From the news to making the transfer ready: the mailbox's time to look for its tags.
    pub fn scanning(&self) -> Millis {
        (self.length / 8).min(120)
    }

    /// How long a board waits for another's key half before it gives a blank.
    pub fn relay_deadline(&self) -> Millis {
        (self.length / 5).clamp(250, 1000)
    }

    /// The usual time from `send` to the receiver's inbox, over quick links.
    pub fn expected_delay(&self, probe_one_in: u32) -> Millis {
        let one_in = Millis::from(probe_one_in);
        let wait = self.length * one_in / (one_in - 1) / 2;
        wait + self.lead + self.fetch_after + self.scanning() + 2 * self.preparation()
    }
}

impl Directory {
    pub fn rounds(&self) -> Rounds {
        Rounds::new(&self.params, self.shape())
    }

    /// The way of `round` for the clients of `lane`, which may be any number.
    pub fn way(&self, round: Round, lane: u32) -> Way {
        let (entry, mix) = self.rounds().places(round, lane);
        Way { entry: self.ids(Role::Entry)[entry], mix: self.ids(Role::Mix)[mix] }
    }

    /// The way that passes through `node` in `round`, if it is that node's turn.
    pub fn way_through(&self, round: Round, node: &NodeId) -> Option<Way> {
        let rounds = self.rounds();
        let lanes = if round.0.is_multiple_of(rounds.length) { rounds.ways } else { 0 };
        (0..lanes).map(|lane| self.way(round, lane)).find(|way| way.entry == *node || way.mix == *node)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_lane_takes_all_pairs_in_turn_and_no_two_lanes_share_a_node() {
        for (entries, mixes) in (1..=6).flat_map(|entries| (1..=6).map(move |mixes| (entries, mixes))) {
            let shape = Shape { entries, mixes, boards: 5 };
            let rounds = Rounds { ways: entries.min(mixes) as u32, ..Rounds::new(&Params::STANDARD, shape) };
            let places = |number: u64, lane| rounds.places(Round(number * rounds.length), lane);
            for lane in 0..rounds.ways {
                let pairs: BTreeSet<_> = (7..7 + rounds.cycle()).map(|number| places(number, lane)).collect();
                assert_eq!(pairs.len(), entries * mixes);
            }
            for number in 0..rounds.cycle() {
                let (used_entries, used_mixes): (BTreeSet<_>, BTreeSet<_>) =
                    (0..rounds.ways).map(|lane| places(number, lane)).unzip();
                assert_eq!([used_entries.len(), used_mixes.len()], [rounds.ways as usize; 2]);
                let (now, next) = (places(number, 0), places(number + 1, 0));
                assert!(entries == 1 || now.0 != next.0);
                // A resend sits out two rounds of a mix, so none may have three in a row.
                let is_third = now.1 == next.1 && next.1 == places(number + 2, 0).1;
                assert!(mixes == 1 || !is_third, "{entries} by {mixes}");
            }
        }
    }

    /// Nodes and clients of different releases must agree on these without being told.
    #[test]
    fn the_defaults_of_the_standard_preset_never_change() {
        let expected = RoundParams {
            lead_ms: 1200,
            fetch_after_ms: 800,
            round_hold_ms: 320,
            round_window: 8192,
            ways: 1,
        };
        assert_eq!(RoundParams::defaults(&Params::STANDARD, 5), expected);
    }
}
