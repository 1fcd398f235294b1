//! What one round carries, and how long its cells wait at each stage.

use aot_ot::RECORD_BYTES;
use aot_wire::envelope::{ROUND_ENVELOPE_BYTES, TAGGED_BYTES};
use aot_wire::params::{Params, Shape};
use aot_wire::rounds::{MAX_ROUND_ENVELOPES, Rounds};
use aot_wire::statement::Step;

use super::costs::BENCH_RECORDS_PER_MESSAGE;
use super::{Costs, seconds};

/// One way over one link, as in the simulator.
const LINK_S: f64 = 0.015;
/// The links between nodes are taken to carry a gigabit a second.
const NODE_BYTES_PER_S: f64 = 125e6;
/// The links that a transfer's key halves take: there and back, to the slowest of the other boards.
const RELAY_LINKS: f64 = 2.6;
/// Clients draw their ways at random, so a way is planned for this share of what it can carry.
const WAY_FILL: f64 = 0.95;
/// A record that is gone from the window sooner cannot even be asked of both answering boards.
const LEAST_WINDOW_ROUNDS: f64 = 2.0;

/// Counts are for one round.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub rounds: Rounds,
    pub round_s: f64,
    /// The users who take each way.
    pub way_users: f64,
    /// Into the mixes of all ways, the entries' dummies included.
    pub envelopes: f64,
    /// At one board, dummies of every kind included.
    pub board_cells: f64,
    /// Publication steps at one board.
    pub board_steps: f64,
    /// A client's transfers: one, and now and then another to check a probe.
    pub transfers: f64,
    /// The records that a transfer covers.
    pub window: u32,
    /// The rounds for which a record stays in the window.
    pub window_rounds: f64,
    /// The mean time from an entry to a feed.
    pub publication_s: f64,
    /// The mean time from `send` to the inbox, for a short message between users who are online.
    pub delay_s: f64,
    boards: f64,
    hold_s: f64,
}

/// The ways that so many users need side by side.
pub(super) fn ways_for(users: usize) -> usize {
    if users <= MAX_ROUND_ENVELOPES {
        1
    } else {
        (users as f64 / (MAX_ROUND_ENVELOPES as f64 * WAY_FILL)).ceil() as usize
    }
}

/// The usual checks of probes come a round early and a round late by turns. If a log outgrows its window
/// between two of them, clients also check after each quarter of a window.
fn checks_per_round(usual_gap: f64, window_rounds: f64) -> f64 {
    let gap = if window_rounds < usual_gap + 1.0 { (window_rounds / 4.0).ceil() } else { f64::MAX };
    let checks_in = |rounds: f64| (rounds / gap).ceil();
    (checks_in(usual_gap - 1.0) + checks_in(usual_gap + 1.0)) / (2.0 * usual_gap)
}

impl Flow {
    pub fn of(params: &Params, shape: Shape, users: usize) -> Self {
        let rounds = Rounds::new(params, shape);
        let (round_s, ways, depth) =
            (seconds(rounds.length), rounds.ways as usize, f64::from(params.mixing_depth));
        let way_envelopes = users.div_ceil(ways).next_multiple_of(params.container_size as usize);
        let board_cells = (ways * params.cells_per_board(way_envelopes)) as f64;
        let window_rounds = f64::from(rounds.quota) / board_cells;
        let hold_s = depth * seconds(rounds.step);

        // A message waits half a round on average, and a whole one more if the next carries a probe.
        let sending = round_s * (0.5 + 1.0 / f64::from(params.probe_one_in))
            + seconds(rounds.preparation() + rounds.lead);
        let news = seconds(rounds.fetch_after) + 2.0 * LINK_S;
        let transfer = seconds(rounds.scanning() + rounds.preparation()) + (2.0 + RELAY_LINKS) * LINK_S;
        Self {
            rounds,
            round_s,
            way_users: users as f64 / ways as f64,
            envelopes: (ways * way_envelopes) as f64,
            board_cells,
            board_steps: depth * (board_cells / depth / Step::MAX_RECORDS as f64).ceil(),
            transfers: 1.0 + checks_per_round(rounds.check_every as f64, window_rounds),
            window: rounds.quota * shape.boards as u32,
            window_rounds,
            // The link to the entry takes from the lead, and the two links after it add.
            publication_s: seconds(rounds.lead) + LINK_S + hold_s / 2.0,
            delay_s: sending + news + transfer,
            boards: shape.boards as f64,
            hold_s,
        }
    }

    /// Beyond this, envelopes are refused or mail slides out of the window unfetched.
    pub fn is_workable(&self) -> bool {
        self.way_users <= self.rounds.capacity as f64 && self.window_rounds >= LEAST_WINDOW_ROUNDS
    }

    /// From the tick until every board has a copy of the round, with one core at each node.
    pub(super) fn passing_s(&self, costs: &Costs) -> f64 {
        let (ways, us) = (f64::from(self.rounds.ways), costs.cpu_us_per_message);
        let to_mix = self.envelopes / ways * ROUND_ENVELOPE_BYTES as f64;
        let to_boards = self.boards * self.board_cells / ways * TAGGED_BYTES as f64;
        let copies = (self.boards - 1.0) * self.board_cells * RECORD_BYTES as f64;
        let work_us =
            self.envelopes / ways * us.mix + self.board_cells * us.board / BENCH_RECORDS_PER_MESSAGE;
        3.0 * LINK_S + (to_mix + to_boards + copies) / NODE_BYTES_PER_S + work_us / 1e6 + self.hold_s
    }
}
