//! Going over what was missed, in all logs at once. Boards copy only each other's newest records, so each
//! log's stripes are asked of its own board.

use aot_wire::Millis;
use aot_wire::directory::Role;
use aot_wire::message::{Part, Window};
use aot_wire::tray::{Aim, LogRange};

use crate::context::Context;
use crate::desk::Kind;
use crate::log::Log;
use crate::receiving::Receiving;
use crate::schedule::out_of_the_way;

/// After the quick passes, one stripe is asked for in this many rounds. It comes on top of the round's
/// transfer: a contact could notice new mail waiting for it.
const SLOW_ROUNDS: u64 = 8;

#[derive(Default)]
pub(crate) struct CatchUp {
    pub due: Option<Millis>,
    /// Logs take turns.
    turn: usize,
}

fn quick_gap(cx: &Context) -> Millis {
    (cx.rounds.length / 20).max(40)
}

pub(crate) fn quick_queries(cx: &Context, receiving: &Receiving) -> u64 {
    receiving.trusted_logs(cx).map(|log| log.spans.quick_left(cx.stripe_len())).sum()
}

/// How long `queries` take, since each round leaves a part of its time to the envelope.
pub(crate) fn duration(cx: &Context, queries: u64) -> Millis {
    let per_round = ((cx.rounds.length - cx.lead()) / quick_gap(cx)).saturating_sub(1).max(1);
    queries.saturating_mul(cx.rounds.length) / per_round
}

impl CatchUp {
    /// To be called in each round. The first query waits a round, in which the mailbox reads the tags.
    pub fn plan(&mut self, cx: &Context, receiving: &Receiving) {
        if self.due.is_none() && receiving.trusted_logs(cx).any(|log| !log.spans.is_empty()) {
            let rounds = if quick_queries(cx, receiving) > 0 { 1 } else { SLOW_ROUNDS - 1 };
            self.due = Some(out_of_the_way(
                cx,
                cx.now + rounds * cx.rounds.length + cx.rounds.length / 4,
                quick_gap(cx),
            ));
        }
    }

    pub fn step(&mut self, cx: &mut Context, receiving: &mut Receiving) {
        let (is_quick, width) = (quick_queries(cx, receiving) > 0, cx.stripe_len());
        let next_stripe = |log: &mut Log| -> Option<Window> {
            let oldest = log.oldest();
            if is_quick { log.spans.next_quick(width, oldest) } else { log.spans.next_slow(width, oldest) }
        };
        let boards = cx.directory.ids(Role::Board);
        for _ in 0..boards.len() {
            self.turn = (self.turn + 1) % boards.len();
            let board = boards[self.turn];
            let Some((desk, log)) = receiving.desks.get_mut(&board).zip(receiving.logs.get_mut(&board))
            else {
                continue;
            };
            let is_free = desk.is_ready(cx) && !desk.has_stripe_under_way && desk.backoff.allows(cx.now);
            if is_free
                && !cx.is_guilty(&board)
                && let Some(window) = next_stripe(log)
            {
                let range = LogRange { board, part: Part { log: self.turn as u8, window } };
                desk.transfer(cx, vec![range], Aim::Mail, Kind::Stripe(range));
                break;
            }
        }
        self.due = is_quick.then(|| out_of_the_way(cx, cx.now + quick_gap(cx), quick_gap(cx)));
    }
}
