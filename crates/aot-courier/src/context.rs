//! What every part of the courier works with.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::{Output, Request, Submission, schedule};
use aot_wire::Millis;
use aot_wire::audit::{Evidence, Proof, Verdict};
use aot_wire::backoff::Backoff;
use aot_wire::codec::Wire;
use aot_wire::crypto::{Random, Suite};
use aot_wire::directory::{Directory, NodeId, Role, SignedDirectory};
use aot_wire::envelope::Tag;
use aot_wire::message::{Call, CallId, Route};
use aot_wire::params::Params;
use aot_wire::tray::{Hatch, Notice, Pending};

/// The longest pause after failures, in fetch gaps.
const LONGEST_BACKOFF: u64 = 20;
/// Different suspicions that are counted.
const MAX_VERDICTS: usize = 256;

/// What a call was made for.
pub(crate) enum Purpose {
    Time,
    Feed,
    PirKey,
    Fetch {
        pending: Box<Pending>,
        is_live: bool,
    },
    Bulletin,
    Directory,
    Submit(Submission),
    Probe {
        tag: Tag,
    },
    /// The reply does not matter.
    Telling,
}

pub(crate) struct Context {
    /// The local time of the slot or reply that is being handled.
    pub now: Millis,
    /// When the requests made meanwhile leave.
    pub depart: Millis,
    pub signed_directory: SignedDirectory,
    pub directory: Arc<Directory>,
    pub suite: Arc<dyn Suite>,
    /// For cover and probes.
    pub rng: Box<Random>,
    pub hatch: Hatch,
    pub verdicts: BTreeMap<Verdict, u64>,
    pub outputs: Vec<Output>,
    pub calls: BTreeMap<CallId, (NodeId, Purpose)>,
    pub next_call: u64,
}

impl Context {
    pub fn params(&self) -> &Params {
        &self.directory.params
    }

    /// Begins to handle what happened, or was due, at `time`.
    pub fn begin(&mut self, time: Millis) {
        self.now = time;
        self.depart = time + schedule::preparation_ms(self.params());
    }

    pub fn rotation_ms(&self) -> Millis {
        self.params().rotation_ms(self.directory.shape().boards)
    }

    pub fn call(&mut self, to: NodeId, route: Route, request: &impl Wire, purpose: Purpose) {
        self.next_call += 1;
        let id = CallId(self.next_call);
        self.calls.insert(id, (to, purpose));
        let call = Call { id, to, route, body: request.encode() };
        self.outputs.push(Output::Request(Request { call, depart: self.depart }));
    }

    pub fn notify(&mut self, notice: Notice) {
        self.outputs.push(Output::Notice(notice));
    }

    pub fn back_off(&self, backoff: &mut Backoff) {
        let gap = Millis::from(self.params().fetch_gap_ms);
        backoff.fail(self.now, gap, LONGEST_BACKOFF * gap);
    }

    pub fn is_guilty(&self, id: &NodeId) -> bool {
        self.verdicts.keys().any(|verdict| matches!(verdict, Verdict::Proven { node, .. } if node == id))
    }

    /// The nodes of a level that have not been proven guilty.
    pub fn trusted(&self, role: Role) -> Vec<NodeId> {
        self.directory.level(role).map(|node| node.id).filter(|id| !self.is_guilty(id)).collect()
    }

    pub fn count(&mut self, verdict: Verdict) {
        if self.verdicts.len() < MAX_VERDICTS
            || self.verdicts.contains_key(&verdict)
            || !matches!(verdict, Verdict::Suspected { .. })
        {
            *self.verdicts.entry(verdict).or_default() += 1;
        }
        self.outputs.push(Output::Verdict(verdict));
    }

    /// If the proof holds: stops using the node, and hands the proof to the store and the entries.
    pub fn accuse(&mut self, proof: Proof) -> Option<Verdict> {
        let (node, charge) = proof.verify(&*self.suite, &self.directory).ok()?;
        let verdict = Verdict::Proven { node, charge };
        let is_new = !self.verdicts.contains_key(&verdict);
        self.count(verdict);
        if is_new {
            for entry in self.trusted(Role::Entry) {
                self.call(entry, Route::Accuse, &proof, Purpose::Telling);
            }
            self.outputs
                .push(Output::Proof(Box::new(Evidence { directory: self.signed_directory.clone(), proof })));
        }
        Some(verdict)
    }
}
