//! Making transfers through one board: its key, and how well the board answers.

use std::collections::BTreeMap;

use aot_wire::Millis;
use aot_wire::audit::{Doubt, Verdict};
use aot_wire::backoff::Backoff;
use aot_wire::directory::NodeId;
use aot_wire::envelope::Tag;
use aot_wire::message::{
    CallError, MAX_QUERIES_PER_KEY, PirKeyId, QUERIES_PER_KEY, Refused, Reply, Route, Transferred, read_reply,
};
use aot_wire::tray::{Aim, Checked, LogRange, Notice, Pending, Retrieval, Transfers};

use crate::context::{Context, Purpose};
use crate::schedule::out_of_the_way;
use crate::upload::{Step, Upload};

/// Transport errors in a row after which an answering board is replaced; and keys that it may lose.
pub(crate) const FAILURES: u32 = 3;

/// Lapses are counted apart, or a board could fail in just the rounds in which probes are checked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Duty {
    Mail,
    Check,
}

impl Duty {
    /// How often in a row a board may fail to serve another's log before the two are suspected.
    fn lapses(self) -> u32 {
        if self == Self::Mail { 4 } else { 2 }
    }
}

pub(crate) struct Desk {
    board: NodeId,
    pub transfers: Transfers,
    /// With the queries made under it.
    key: Option<(PirKeyId, u32)>,
    pub upload: Option<Upload>,
    /// Transport errors since the last transfer that was answered.
    pub backoff: Backoff,
    /// When the transfer over a live window left that is under way.
    pub live_since: Option<Millis>,
    pub has_stripe_under_way: bool,
    lapses: BTreeMap<(NodeId, Duty), u32>,
    lost_keys: u32,
}

/// A transfer under way, and why it was made.
pub(crate) struct Errand {
    pub kind: Kind,
    pending: Pending,
}

#[derive(Clone)]
pub(crate) enum Kind {
    /// The round's transfer. In a round for checking probes, a second follows over the same window.
    Live {
        then_check: Option<Vec<LogRange>>,
    },
    Check {
        probe: Option<Tag>,
    },
    Stripe(LogRange),
}

/// What the courier may know of an answer.
pub(crate) struct Answered {
    /// For each log of the window, whether the board says that it served it whole.
    pub served: Vec<(NodeId, bool)>,
    pub checked: Option<Checked>,
}

impl Desk {
    pub fn new(board: NodeId, retrieval: Retrieval) -> Self {
        let (transfers, backoff) = (Transfers::new(board, retrieval), Backoff::default());
        Self {
            board,
            transfers,
            key: None,
            upload: None,
            backoff,
            live_since: None,
            has_stripe_under_way: false,
            lapses: BTreeMap::new(),
            lost_keys: 0,
        }
    }

    pub fn is_ready(&self, cx: &Context) -> bool {
        cx.retrieval == Retrieval::Direct
            || self.key.is_some_and(|(_, queries)| queries < MAX_QUERIES_PER_KEY)
    }

    /// Only the count of queries wears a key out, never what they brought.
    pub fn is_key_worn(&self) -> bool {
        self.key.is_some_and(|(_, queries)| queries >= QUERIES_PER_KEY)
    }

    /// Starts to upload a key if there is none, or if it is worn.
    pub fn provide_key(&mut self, cx: &mut Context) {
        let is_due = cx.retrieval == Retrieval::Pir && (self.key.is_none() || self.is_key_worn());
        if is_due && self.upload.is_none() && self.backoff.allows(cx.now) {
            let key = self.transfers.make_key(&mut cx.hatch);
            self.upload = Some(Upload::new(cx, key, self.key.map(|(id, _)| id)));
        }
    }

    pub fn on_piece_reply(&mut self, cx: &Context, sent: Millis, reply: Reply) {
        let Some(upload) = &mut self.upload else { return };
        match upload.on_reply(cx, sent, reply) {
            Step::GoesOn => {}
            Step::Finished => {
                self.transfers.use_new_key();
                self.key = self.upload.take().map(|upload| (upload.key, 0));
            }
            Step::Failed => {
                cx.back_off(&mut self.backoff);
                upload.due = Some(out_of_the_way(cx, self.backoff.until(), cx.rounds.length / 2));
            }
        }
    }

    pub fn transfer(&mut self, cx: &mut Context, ranges: Vec<LogRange>, aim: Aim, kind: Kind) {
        let (serial, is_live) = (cx.directory.serial, !matches!(kind, Kind::Stripe(_)));
        if self.is_ready(cx)
            && let Some((transfer, pending)) =
                self.transfers.request(&mut cx.hatch, serial, ranges, is_live, aim)
        {
            self.key = self.key.map(|(id, queries)| (id, queries + 1));
            if is_live {
                self.live_since = Some(cx.depart)
            } else {
                self.has_stripe_under_way = true
            }
            cx.call(
                self.board,
                Route::Transfer,
                &transfer,
                Purpose::Transfer(Box::new(Errand { kind, pending })),
            );
        }
    }

    pub fn on_transferred(
        &mut self,
        cx: &mut Context,
        errand: Errand,
        reply: Reply,
    ) -> Result<Answered, CallError> {
        let Errand { kind, pending } = errand;
        if matches!(kind, Kind::Stripe(_)) {
            self.has_stripe_under_way = false
        } else {
            self.live_since = None
        }
        let answer = read_reply::<Transferred>(reply).inspect_err(|error| {
            let is_unknown = *error == CallError::Refused(Refused::UnknownKey);
            let is_lost = self.key.take_if(|(id, _)| is_unknown && Some(*id) == pending.key()).is_some();
            self.lost_keys += u32::from(is_lost);
            // Each lost key costs an upload, so a board that keeps losing them is given up.
            let failures = if self.lost_keys >= FAILURES { std::mem::take(&mut self.lost_keys) } else { 1 };
            (0..failures).for_each(|_| cx.back_off(&mut self.backoff));
        })?;
        self.backoff.succeed();
        let is_served = |(index, range): (usize, &LogRange)| {
            let is_copied = answer.uncopied.iter().all(|(log, _)| *log != range.part.log);
            (range.board, is_copied && answer.key_halves.get(index).is_some_and(Option::is_some))
        };
        let served = pending.ranges().iter().enumerate().map(is_served).collect();
        let (parcel, checked) = self.transfers.finish(&cx.hatch, pending, &answer);
        cx.notify(Notice::Parcel(parcel));
        Ok(Answered { served, checked })
    }

    /// Notes whether this board served the log of `origin`, which is up. Either of the two may be at fault.
    pub fn note_service(&mut self, cx: &mut Context, origin: NodeId, duty: Duty, is_served: bool) {
        let lapses = self.lapses.entry((origin, duty)).or_default();
        *lapses = if is_served { 0 } else { *lapses + 1 };
        if *lapses >= duty.lapses() {
            *lapses = 0;
            let link = Some(origin).filter(|origin| *origin != self.board);
            cx.count(Verdict::Suspected { node: self.board, link, doubt: Doubt::NotRelayed });
        }
    }
}
