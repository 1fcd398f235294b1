//! The bytes that one client moves, request by request.

use aot_pir::Format;
use aot_wire::envelope::ROUND_ENVELOPE_BYTES;
use aot_wire::message::QUERIES_PER_KEY;
use aot_wire::params::{Params, Shape};

use super::{DAY_S, Flow};
use crate::sim::line::{HTTP_BYTES, framed};

const RECEIPT_BYTES: usize = 165;
/// Of a request and its reply, what does not grow with the boards; and what each board adds.
const NEWS_BYTES: (usize, usize) = (18, 100);
const TRANSFER_BYTES: (usize, usize) = (79, 50);
const BULLETIN_BYTES: (usize, usize) = (100, 168);
const TIME_BYTES: usize = 18;
/// What a step adds to its tags in the news.
const NEWS_STEP_BYTES: f64 = 34.0;
pub(super) const TAG_BYTES: f64 = 8.0;
const MIX_KEY_BYTES: f64 = 1320.0;
/// Rounds between two bulletins from an entry, and between two questions to a board about the time.
const BULLETIN_ROUNDS: f64 = 48.0;
const TIME_ROUNDS: f64 = 24.0;

/// One client's bytes a second.
pub(super) struct ClientTraffic {
    pub entries: f64,
    pub transfers: f64,
    pub keys: f64,
    /// The news, and the time.
    pub feeds: f64,
}

/// A request and its reply that hold `bytes` together, with HTTP and TLS.
fn call(bytes: usize) -> f64 {
    (framed(HTTP_BYTES + bytes) + framed(1) - 1) as f64
}

impl ClientTraffic {
    pub fn of(params: &Params, shape: Shape, flow: &Flow) -> Self {
        let with_boards = |(fixed, each): (usize, usize)| fixed + each * shape.boards;
        let (entries, boards, window) = (shape.entries as f64, shape.boards as f64, flow.window as usize);
        let epoch_rounds = f64::from(params.epoch_s) / flow.round_s;
        let bulletins = call(with_boards(BULLETIN_BYTES)) / (epoch_rounds / 3.0).clamp(1.0, BULLETIN_ROUNDS)
            + shape.mixes as f64 * MIX_KEY_BYTES / epoch_rounds;
        let pir = [Format::Short.query_bytes(window), Format::Short.answer_bytes(window)];
        let transfer = call(with_boards(TRANSFER_BYTES) + pir.into_iter().flatten().sum::<usize>());
        let key = framed(Format::Short.key_bytes()) as f64 / f64::from(QUERIES_PER_KEY);
        let news = boards * (flow.board_cells * TAG_BYTES + flow.board_steps * NEWS_STEP_BYTES);
        let time = boards * call(TIME_BYTES) / TIME_ROUNDS;
        Self {
            entries: (call(1 + ROUND_ENVELOPE_BYTES + RECEIPT_BYTES) + entries * bulletins) / flow.round_s,
            transfers: flow.transfers * transfer / flow.round_s,
            keys: flow.transfers * key / flow.round_s,
            feeds: (call(with_boards(NEWS_BYTES)) + news + time) / flow.round_s,
        }
    }

    pub fn with_boards(&self) -> f64 {
        self.transfers + self.keys + self.feeds
    }

    pub fn per_day(&self) -> f64 {
        (self.entries + self.with_boards()) * DAY_S
    }
}
