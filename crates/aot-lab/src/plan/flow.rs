//! How fast cells pass through a network, and how long they wait at each stage.

use aot_wire::params::{Params, Shape};

use super::seconds;

/// One way over one link, as in the simulator.
const LINK_S: f64 = 0.015;

/// Rates are for the whole network, in a second.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    /// From users.
    pub submissions: f64,
    /// Into the mixes, the entries' dummies included.
    pub envelopes: f64,
    pub batches: f64,
    /// At one board, dummies of every kind included.
    pub board_records: f64,
    /// Publication steps at one board.
    pub board_steps: f64,
    /// The mean time from an entry to a feed.
    pub publication_s: f64,
    /// The mean time from `send` to the inbox, for a short message between users who are online.
    pub delay_s: f64,
}

impl Flow {
    pub fn of(params: &Params, shape: Shape, users: usize) -> Self {
        let (send_gap, fetch_gap) = (seconds(params.send_gap_ms), seconds(params.fetch_gap_ms));
        let (mixes, boards, hold) = (shape.mixes as f64, shape.boards as f64, seconds(params.max_hold_ms));
        let submissions = users as f64 / send_gap;
        let lane_rate = submissions / (shape.entries * shape.mixes) as f64;
        let (filled, container_wait) = container(lane_rate, params);
        let envelopes = submissions * f64::from(params.container_size) / filled;
        let (batch_gap, batch_wait) = batch(envelopes / mixes, params, shape);

        // A board primes its repository when a bucket finds it empty.
        let (step, depth) = (hold / f64::from(params.mixing_depth), f64::from(params.mixing_depth));
        let idle = (1.0 - (hold - step / 2.0) / batch_gap).max(0.0);
        let primed = if idle > 0.0 { idle.powf(mixes - 1.0) } else { 0.0 };
        let batches = mixes / batch_gap;

        // Gaps are uniform from half to one and a half times their mean, so a wait that starts at
        // a random moment is a little over half a gap, or half a rotation.
        let slot_wait = send_gap * (1.0 + 1.0 / 12.0) / 2.0;
        let probe_wait = send_gap / f64::from(params.probe_one_in - 1);
        let feed_wait = fetch_gap * (boards + 1.0 / 12.0) / 2.0;
        // A slot is prepared early, and a fetch follows its feed by two fifths of a gap.
        let client_waits = (fetch_gap / 10.0).min(0.25) + 0.4 * fetch_gap;
        let publication_s = container_wait + batch_wait + hold / 2.0 + 2.0 * LINK_S;
        Self {
            submissions,
            envelopes,
            batches,
            board_records: batches * params.bucket_size() as f64 * (1.0 + primed * (depth - 1.0) / 2.0),
            board_steps: (1.0 - idle.powf(mixes)) / step,
            publication_s,
            delay_s: slot_wait + probe_wait + publication_s + feed_wait + client_waits + 2.0 * LINK_S,
        }
    }
}

/// The users' envelopes in a container, and their mean wait, when they arrive as a Poisson stream.
fn container(rate: f64, params: &Params) -> (f64, f64) {
    let expected = rate * seconds(params.container_wait_ms);
    let (mut filled, mut waited) = (1.0, 0.0);
    // The chance of at least `held` more before the deadline, and the logarithm of that of one fewer.
    let (mut reached, mut log_chance) = (1.0f64, -expected);
    for held in (1..params.container_size).map(f64::from) {
        reached = (reached - log_chance.exp()).max(0.0);
        log_chance += (expected / held).ln();
        filled += reached;
        // The container spends `reached / rate` holding exactly this many.
        waited += held * reached / rate;
    }
    (filled, waited / filled)
}

/// The time between a mix's batches, and a cell's mean wait, when `rate` envelopes a second reach it.
fn batch(rate: f64, params: &Params, shape: Shape) -> (f64, f64) {
    let room = (params.batch_size - params.mix_dummies) as usize;
    let to_fill = room.min(shape.entries * params.entry_share()) as f64 / rate;
    let (deadline, container_gap) = (seconds(params.batch_wait_ms), f64::from(params.container_size) / rate);
    // At a deadline, the first container has waited all of it and the others half.
    let others = deadline / container_gap;
    let until_deadline = deadline * (1.0 + others / 2.0) / (1.0 + others);
    (to_fill.min(deadline + container_gap), (to_fill / 2.0).min(until_deadline))
}
