//! Probes: cells to oneself that are checked at a fixed time, and traced if they did not come out.
//!
//! In the paper: section 4.4, the user app.

use std::collections::BTreeMap;

use aot_ot::Blind;

use crate::context::{Context, Purpose};
use aot_wire::Millis;
use aot_wire::audit::{Complaint, Doubt, Exhibit, Finding, Proof, TicketSeed, TraceRequest, Trail, Verdict};
use aot_wire::crypto::random;
use aot_wire::directory::NodeId;
use aot_wire::envelope::Tag;
use aot_wire::message::{CallError, ProbeReport, RecordRequest, Refused, Reply, Route, read_reply};
use aot_wire::record::Label;
use aot_wire::statement::{EntryReceipt, Signed};

/// Beyond this, a probe's slot carries plain cover.
const MAX_PROBES: usize = 32;
/// How often, and how soon, a busy node is asked again.
const MAX_RETRIES: u32 = 3;
const RETRY_MS: Millis = 1000;

#[derive(Default)]
pub(crate) struct Probes {
    /// Submitted, with no receipt yet.
    sent: BTreeMap<Tag, (Complaint, TicketSeed)>,
    open: BTreeMap<Tag, Probe>,
}

struct Probe {
    trail: Trail,
    tickets: TicketSeed,
    /// From then on its tag must be in a feed.
    published_by: Millis,
    /// When to ask the next question, unless one is under way.
    due: Option<Millis>,
    /// Where its tag first appeared. Once that record has been looked at, the trace decides.
    sighting: Option<(NodeId, u64)>,
    blind: [u8; 64],
    retries: u32,
}

impl Probes {
    pub fn has_room(&self) -> bool {
        self.sent.len() + self.open.len() < MAX_PROBES
    }

    pub fn submitted(&mut self, complaint: Complaint, tickets: TicketSeed) {
        self.sent.insert(complaint.letter.tagged.tag, (complaint, tickets));
    }

    pub fn on_receipt(&mut self, cx: &Context, tag: Tag, receipt: Option<Signed<EntryReceipt>>) {
        let Some(((complaint, tickets), receipt)) = self.sent.remove(&tag).zip(receipt) else { return };
        let probe = Probe {
            trail: Trail::new(complaint, receipt),
            tickets,
            published_by: cx.now + cx.params().publication_bound(),
            due: Some(cx.now + cx.params().probe_deadline(cx.directory.shape().boards)),
            sighting: None,
            blind: [0; 64],
            retries: 0,
        };
        self.open.insert(tag, probe);
    }

    pub fn scan(&mut self, board: NodeId, first: u64, tags: &[Tag]) {
        for (tag, probe) in &mut self.open {
            if let Some(index) = tags.iter().position(|posted| posted == tag) {
                probe.sighting.get_or_insert((board, first + index as u64));
            }
        }
    }

    pub fn next_due(&self) -> Option<Millis> {
        self.open.values().filter_map(|probe| probe.due).min()
    }

    /// After a sleep, nodes may have erased what a trace needs.
    pub fn abandon(&mut self) {
        self.open.clear();
    }

    /// `was_online` says whether most feeds have been read since a time. If not, the fault may be ours.
    pub fn check_due(&mut self, cx: &mut Context, was_online: impl Fn(Millis) -> bool) {
        self.open.retain(|_, probe| {
            probe.due.take_if(|due| *due <= cx.now).is_none()
                || was_online(probe.published_by) && probe.proceed(cx)
        });
    }

    pub fn on_reply(&mut self, cx: &mut Context, node: NodeId, tag: Tag, reply: Reply, is_online: bool) {
        let is_open = self
            .open
            .get_mut(&tag)
            .is_some_and(|probe| (is_online || reply.is_ok()) && probe.on_reply(cx, node, reply));
        if !is_open {
            self.open.remove(&tag);
        }
    }
}

/// Each method returns whether the probe is still open.
impl Probe {
    fn proceed(&mut self, cx: &mut Context) -> bool {
        let tag = self.trail.complaint.letter.tagged.tag;
        let finding = match self.sighting.filter(|_| self.trail.entry.is_none()) {
            Some((board, position)) => Ok(Finding::Fetch { board, position }),
            None => self.trail.judge(&*cx.suite, &cx.directory),
        };
        match finding {
            Ok(Finding::Ask(node, _) | Finding::Fetch { board: node, .. }) if cx.is_guilty(&node) => {
                return false;
            }
            Ok(Finding::Ask(node, role)) => {
                let request = TraceRequest { trail: self.trail.clone(), ticket: self.tickets.ticket(role) };
                cx.call(node, Route::Trace, &request, Purpose::Probe { tag });
            }
            Ok(Finding::Fetch { board, position }) => {
                self.blind = random(&mut *cx.rng);
                let key_half = Label { position, tag }.request(&*cx.suite, &Blind::new(self.blind));
                cx.call(board, Route::Record, &RecordRequest { position, key_half }, Purpose::Probe { tag });
            }
            Ok(Finding::Done(Verdict::Proven { .. })) => {
                return self.accuse(cx, Proof::Trail { trail: Box::new(self.trail.clone()) });
            }
            Ok(Finding::Done(verdict)) => return self.conclude(cx, verdict),
            // A node of the trail has left the directory.
            Err(_) => return false,
        }
        true
    }

    fn on_reply(&mut self, cx: &mut Context, node: NodeId, reply: Reply) -> bool {
        if matches!(reply, Err(CallError::Refused(Refused::Busy | Refused::RateLimited)))
            && self.retries < MAX_RETRIES
        {
            (self.retries, self.due) = (self.retries + 1, Some(cx.now + RETRY_MS));
            return true;
        }
        let exhibit = |reply| read_reply(reply).ok().map(|proven| Exhibit { proven, blind: self.blind });
        if self.trail.entry.is_none() && self.sighting.take_if(|(board, _)| *board == node).is_some() {
            let examined = exhibit(reply).and_then(|exhibit| {
                Some((exhibit.locate(&*cx.suite, &cx.directory).ok()?.content(&*cx.suite).ok()?, exhibit))
            });
            return match examined {
                Some((None, exhibit)) => self.accuse(cx, Proof::Record { exhibit: Box::new(exhibit) }),
                Some((Some(content), _)) if content == self.trail.complaint.letter.tagged => {
                    self.conclude(cx, Verdict::Passed)
                }
                _ => self.proceed(cx),
            };
        }
        let (before, mut extended) = (self.trail.judge(&*cx.suite, &cx.directory), self.trail.clone());
        match before {
            Ok(Finding::Fetch { .. }) => extended.exhibit = exhibit(reply),
            _ => read_reply(reply).into_iter().for_each(|answer| extended.add(answer)),
        }
        // An answer must be valid, and must move the trace on from the node that gave it.
        let after = extended.judge(&*cx.suite, &cx.directory);
        if after.is_err() || after == before {
            return self.conclude(cx, Verdict::suspect(node, Doubt::Silent));
        }
        self.trail = extended;
        self.proceed(cx)
    }

    fn accuse(&self, cx: &mut Context, proof: Proof) -> bool {
        cx.accuse(proof).is_some_and(|verdict| self.report(cx, verdict))
    }

    fn conclude(&self, cx: &mut Context, verdict: Verdict) -> bool {
        cx.count(verdict);
        self.report(cx, verdict)
    }

    fn report(&self, cx: &mut Context, verdict: Verdict) -> bool {
        let receipt = self.trail.receipt.clone();
        if !cx.is_guilty(&receipt.signer) {
            cx.call(receipt.signer, Route::Report, &ProbeReport { receipt, verdict }, Purpose::Telling);
        }
        false
    }
}
