//! Following a failed probe through the entry, the mix and the board, until one of them is named.
//!
//! Each method that returns a flag says whether the trace goes on.

use std::collections::BTreeMap;

use aot_ot::Blind;
use aot_wire::Millis;
use aot_wire::audit::{Doubt, Exhibit, Finding, Proof, TicketSeed, TraceRequest, Trail, Verdict};
use aot_wire::crypto::random;
use aot_wire::directory::NodeId;
use aot_wire::message::{CallError, ProbeReport, RecordRequest, Refused, Reply, Route, read_reply};
use aot_wire::record::Label;

use crate::context::{Context, Purpose};

/// How often a busy node is asked again, and how soon at first. The wait doubles.
const MAX_RETRIES: u32 = 5;
const RETRY_MS: Millis = 1000;
/// A refusal for load is no verdict. But a node cannot stay busy for ever: this many traces in a row that
/// it would not take count as silence.
const MAX_REFUSED_TRACES: u32 = 4;

/// For each node, the traces in a row that it has refused for load.
pub(crate) type Refusals = BTreeMap<NodeId, u32>;

/// What was wrong with the probe.
#[derive(Clone, Copy)]
pub(crate) enum Start {
    Missing,
    /// Another cell came out under its tag, on one of these boards.
    OtherCell {
        boards: [NodeId; 2],
    },
    /// The transfer through `answering` did not open. Asking openly for the record shows whose fault that was.
    BadRecord {
        board: NodeId,
        position: u64,
        answering: NodeId,
    },
}

pub(crate) struct Trace {
    trail: Trail,
    tickets: TicketSeed,
    start: Start,
    blind: [u8; 64],
    retries: u32,
    pub retry_at: Option<Millis>,
}

impl Trace {
    pub fn new(trail: Trail, tickets: TicketSeed, start: Start) -> Self {
        Self { trail, tickets, start, blind: [0; 64], retries: 0, retry_at: None }
    }

    pub fn proceed(&mut self, cx: &mut Context) -> bool {
        let tag = self.trail.complaint.letter.tagged.tag;
        let finding = match self.start {
            Start::BadRecord { board, position, .. } => Ok(Finding::Fetch { board, position }),
            _ => self.trail.judge(&*cx.suite, &cx.directory),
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
            // The probe itself came out whole, so the other cell is a copy by someone on its way.
            Ok(Finding::Done(Verdict::Passed))
                if let Start::OtherCell { boards: [first, second] } = self.start =>
            {
                let signer = self.trail.placement.as_ref().map(|placed| placed.signer);
                let (node, link) = (
                    self.trail.complaint.letter.mix,
                    Some(if signer == Some(first) { second } else { first }),
                );
                return self.conclude(cx, Verdict::Suspected { node, link, doubt: Doubt::CopiedTag });
            }
            Ok(Finding::Done(verdict)) => return self.conclude(cx, verdict),
            // A node of the trail has left the directory.
            Err(_) => return false,
        }
        true
    }

    pub fn on_reply(
        &mut self,
        cx: &mut Context,
        node: NodeId,
        reply: Reply,
        refusals: &mut Refusals,
    ) -> bool {
        if matches!(reply, Err(CallError::Refused(Refused::Busy | Refused::RateLimited))) {
            return self.on_refusal(cx, node, refusals);
        }
        refusals.remove(&node);
        let exhibit = |reply| read_reply(reply).ok().map(|proven| Exhibit { proven, blind: self.blind });
        if let Start::BadRecord { answering, .. } = self.start {
            return self.examine(cx, exhibit(reply), node, answering);
        }
        let (before, mut extended) = (self.trail.judge(&*cx.suite, &cx.directory), self.trail.clone());
        if matches!(before, Ok(Finding::Fetch { .. })) {
            extended.exhibit = exhibit(reply);
        } else if let Ok(answer) = read_reply(reply) {
            extended.add(answer);
        }
        // An answer must be valid, and must move the trace on from the node that gave it.
        let after = extended.judge(&*cx.suite, &cx.directory);
        if after.is_err() || after == before {
            return self.conclude(cx, Verdict::suspect(node, Doubt::Silent));
        }
        self.trail = extended;
        self.proceed(cx)
    }

    fn on_refusal(&mut self, cx: &mut Context, node: NodeId, refusals: &mut Refusals) -> bool {
        if self.retries < MAX_RETRIES {
            (self.retry_at, self.retries) = (Some(cx.now + (RETRY_MS << self.retries)), self.retries + 1);
            return true;
        }
        let refused = refusals.entry(node).or_default();
        *refused += 1;
        *refused >= MAX_REFUSED_TRACES && self.conclude(cx, Verdict::suspect(node, Doubt::Silent))
    }

    /// Looks at the record that its own board showed openly.
    fn examine(
        &mut self,
        cx: &mut Context,
        exhibit: Option<Exhibit>,
        board: NodeId,
        answering: NodeId,
    ) -> bool {
        let content = exhibit
            .as_ref()
            .and_then(|exhibit| exhibit.locate(&*cx.suite, &cx.directory).ok()?.content(&*cx.suite).ok());
        match content.zip(exhibit) {
            Some((None, exhibit)) => return self.accuse(cx, Proof::Record { exhibit: Box::new(exhibit) }),
            Some((Some(content), _)) if content == self.trail.complaint.letter.tagged => {
                return self.conclude(cx, Verdict::suspect(answering, Doubt::BadAnswer));
            }
            Some(_) => self.start = Start::OtherCell { boards: [board; 2] },
            None => self.start = Start::Missing,
        }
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
