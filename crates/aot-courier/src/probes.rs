//! Probes: cells to oneself, which are traced if they do not come out as they went in.
//!
//! Nobody may learn which rounds carried a client's probes while they pass. A contact knows the rounds in
//! which its peer sent mail, and could rule out everyone who probed in one of them. So a probe is fetched
//! by oblivious transfer, in a round in which everyone makes such a transfer, and only failures are reported.
//!
//! In the paper: section 4.4, the user app.

use std::collections::BTreeMap;

use aot_wire::Millis;
use aot_wire::audit::{Complaint, TicketSeed, Trail, Verdict};
use aot_wire::directory::NodeId;
use aot_wire::envelope::Tag;
use aot_wire::message::Reply;
use aot_wire::record::Label;
use aot_wire::statement::{EntryReceipt, Signed};
use aot_wire::tray::{Checked, LogRange};

use crate::context::Context;
use crate::trace::{Refusals, Start, Trace};

/// Beyond this, a probe's round carries mail or cover.
const MAX_PROBES: usize = 32;

#[derive(Default)]
pub(crate) struct Probes {
    watched: BTreeMap<Tag, Probe>,
    traced: BTreeMap<Tag, Trace>,
    refusals: Refusals,
}

struct Probe {
    complaint: Complaint,
    tickets: TicketSeed,
    receipt: Option<Signed<EntryReceipt>>,
    sent_at: Millis,
    sighting: Option<Sighting>,
}

#[derive(Clone, Copy)]
struct Sighting {
    board: NodeId,
    position: u64,
    at: Millis,
    /// The board that had the tag again in the same news, which is too soon for a reader to have copied it.
    doubled_on: Option<NodeId>,
}

impl Probe {
    /// When it is traced if its tag is missing or doubled, or else given up unchecked.
    fn due(&self, cx: &Context) -> Millis {
        let is_sound = self.sighting.is_some_and(|sighting| sighting.doubled_on.is_none());
        self.sent_at + if is_sound { cx.rounds.probe_life() } else { cx.rounds.probe_deadline() }
    }
}

impl Probes {
    pub fn has_room(&self) -> bool {
        self.watched.len() + self.traced.len() < MAX_PROBES
    }

    pub fn submitted(&mut self, cx: &Context, complaint: Complaint, tickets: TicketSeed) {
        let tag = complaint.letter.tagged.tag;
        self.watched
            .insert(tag, Probe { complaint, tickets, receipt: None, sent_at: cx.depart, sighting: None });
    }

    pub fn on_receipt(&mut self, tag: Tag, receipt: Option<Signed<EntryReceipt>>) {
        match self.watched.get_mut(&tag).filter(|_| receipt.is_some()) {
            Some(probe) => probe.receipt = receipt,
            None => _ = self.watched.remove(&tag),
        }
    }

    pub fn scan(&mut self, cx: &Context, board: NodeId, first: u64, tags: &[Tag]) {
        for (tag, probe) in &mut self.watched {
            for (position, _) in (first..).zip(tags).filter(|(_, posted)| *posted == tag) {
                match &mut probe.sighting {
                    Some(sighting) if sighting.at == cx.now => sighting.doubled_on = Some(board),
                    Some(_) => {}
                    None => probe.sighting = Some(Sighting { board, position, at: cx.now, doubled_on: None }),
                }
            }
        }
    }

    /// The positions of `board`'s log mean something else now.
    pub fn forget_sightings(&mut self, board: &NodeId) {
        self.watched.retain(|_, probe| probe.sighting.is_none_or(|sighting| sighting.board != *board));
    }

    /// After a sleep, nodes may have erased what a trace needs.
    pub fn abandon(&mut self) {
        self.watched.clear();
        self.traced.clear();
    }

    /// The newest probe in this window.
    pub fn to_check(&self, ranges: &[LogRange]) -> Option<(NodeId, Label)> {
        let is_inside = |sighting: &Sighting| {
            ranges.iter().any(|range| {
                range.board == sighting.board && range.part.window.index_of(sighting.position).is_some()
            })
        };
        let sighted = self.watched.iter().filter_map(|(tag, probe)| Some((*tag, probe.sighting?)));
        let (tag, sighting) = sighted
            .filter(|(_, sighting)| sighting.doubled_on.is_none() && is_inside(sighting))
            .max_by_key(|(_, sighting)| sighting.at)?;
        Some((sighting.board, Label { position: sighting.position, tag }))
    }

    /// `answering` is the board that the transfer went through.
    pub fn on_checked(&mut self, cx: &mut Context, tag: Tag, answering: NodeId, checked: Option<Checked>) {
        let Some((probe, Sighting { board, position, .. })) =
            self.watched.get(&tag).and_then(|probe| Some((probe, probe.sighting?)))
        else {
            return;
        };
        match checked {
            Some(Checked::Holds(content)) if content == probe.complaint.letter.tagged => {
                self.watched.remove(&tag);
                cx.count(Verdict::Passed);
            }
            Some(Checked::Holds(_)) => self.trace(cx, tag, Start::OtherCell { boards: [board; 2] }),
            Some(Checked::DoesNotOpen) => {
                self.trace(cx, tag, Start::BadRecord { board, position, answering })
            }
            Some(Checked::Unknown) | None => {}
        }
    }

    fn trace(&mut self, cx: &mut Context, tag: Tag, start: Start) {
        let Some(Probe { complaint, tickets, receipt: Some(receipt), .. }) = self.watched.remove(&tag) else {
            return;
        };
        let mut trace = Trace::new(Trail::new(complaint, receipt), tickets, start);
        if trace.proceed(cx) {
            self.traced.insert(tag, trace);
        }
    }

    pub fn next_due(&self, cx: &Context) -> Option<Millis> {
        self.watched
            .values()
            .map(|probe| probe.due(cx))
            .chain(self.traced.values().filter_map(|trace| trace.retry_at))
            .min()
    }

    /// `were_read` says whether most logs have been read up to a local time. If not, the fault may be ours.
    pub fn on_due(&mut self, cx: &mut Context, were_read: impl Fn(Millis) -> bool) {
        let due: Vec<Tag> =
            self.watched.iter().filter(|(_, probe)| probe.due(cx) <= cx.now).map(|(tag, _)| *tag).collect();
        for tag in due {
            let probe = &self.watched[&tag];
            match probe.sighting {
                None if were_read(probe.sent_at + cx.rounds.publication_bound()) => {
                    self.trace(cx, tag, Start::Missing)
                }
                Some(Sighting { board, doubled_on: Some(other), .. }) => {
                    self.trace(cx, tag, Start::OtherCell { boards: [board, other] })
                }
                _ => _ = self.watched.remove(&tag),
            }
        }
        self.traced
            .retain(|_, trace| trace.retry_at.take_if(|due| *due <= cx.now).is_none() || trace.proceed(cx));
    }

    pub fn on_reply(&mut self, cx: &mut Context, node: NodeId, tag: Tag, reply: Reply, is_online: bool) {
        let trace = self.traced.get_mut(&tag).filter(|_| is_online || reply.is_ok());
        if !trace.is_some_and(|trace| trace.on_reply(cx, node, reply, &mut self.refusals)) {
            self.traced.remove(&tag);
        }
    }
}
