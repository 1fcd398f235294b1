//! What every part of the courier works with.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::transfer::Pending;
use super::{Event, Output, Request, schedule};
use crate::Millis;
use crate::audit::{Evidence, Proof, Verdict};
use crate::backoff::Backoff;
use crate::client::{Notice, Tray};
use crate::codec::Wire;
use crate::crypto::{Hash, Random, Suite};
use crate::directory::{Directory, NodeId, Role, SignedDirectory};
use crate::envelope::Tag;
use crate::message::{Call, CallId, Route};
use crate::params::Params;

/// The longest pause after failures, in fetch gaps.
const LONGEST_BACKOFF: u64 = 20;
/// Different suspicions that are counted.
const MAX_VERDICTS: usize = 256;

/// What a call was made for.
pub(super) enum Purpose {
    Time,
    Feed,
    PirKey,
    Fetch {
        pending: Box<Pending>,
        is_live: bool,
    },
    Bulletin,
    Directory,
    Submit {
        mix: NodeId,
        tag: Tag,
        envelope: Hash,
    },
    Probe {
        tag: Tag,
    },
    /// The reply does not matter.
    Telling,
}

pub(super) struct Context {
    /// The local time of the slot or reply that is being handled.
    pub now: Millis,
    /// When the requests made meanwhile leave.
    pub depart: Millis,
    pub signed_directory: SignedDirectory,
    pub directory: Arc<Directory>,
    pub suite: Arc<dyn Suite>,
    /// For what is inside encryptions. How much is drawn may depend on mail.
    pub rng: Box<Random>,
    pub tray: Tray,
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

    pub fn emit(&mut self, event: Event) {
        self.outputs.push(Output::Event(event));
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
        self.emit(Event::Verdict(verdict));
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
            self.notify(Notice::Proof(Box::new(Evidence {
                directory: self.signed_directory.clone(),
                proof,
            })));
        }
        Some(verdict)
    }
}
