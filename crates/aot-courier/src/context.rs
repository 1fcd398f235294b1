//! What every part of the courier works with.

use std::collections::BTreeMap;
use std::sync::Arc;

use aot_wire::Millis;
use aot_wire::audit::{Evidence, Proof, Verdict};
use aot_wire::backoff::Backoff;
use aot_wire::codec::Wire;
use aot_wire::crypto::{Random, Suite};
use aot_wire::directory::{Directory, NodeId, Role, SignedDirectory};
use aot_wire::envelope::Tag;
use aot_wire::message::{Call, CallId, Route};
use aot_wire::params::Params;
use aot_wire::rounds::Rounds;
use aot_wire::tray::{Hatch, Notice, Retrieval};

use crate::clock::Clock;
use crate::desk::Errand;
use crate::receiving::Question;
use crate::sending::Submission;
use crate::{Output, Request};

/// The longest pause after failures, in rounds.
const LONGEST_BACKOFF: u64 = 12;
/// Different suspicions that are counted.
const MAX_VERDICTS: usize = 256;

/// What a call was made for.
pub(crate) enum Purpose {
    Time {
        sent: Millis,
    },
    News(Question),
    Feed,
    KeyPiece {
        sent: Millis,
    },
    Transfer(Box<Errand>),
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
    /// The local time of the timer or reply that is being handled.
    pub now: Millis,
    /// When the requests made meanwhile leave.
    pub depart: Millis,
    pub clock: Clock,
    pub signed_directory: SignedDirectory,
    pub directory: Arc<Directory>,
    pub rounds: Rounds,
    pub retrieval: Retrieval,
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
        self.depart = time + self.rounds.preparation();
    }

    /// The network's time, while it is known and the directory is in force.
    pub fn time(&mut self) -> Option<Millis> {
        self.clock.now(self.now).filter(|time| !self.directory.is_expired(*time))
    }

    /// How long before the tick an envelope leaves. Only a line that is slow to every board needs more than
    /// the directory says, and no one node can make it seem so.
    pub fn lead(&self) -> Millis {
        let needed = self.clock.quickest_round_trip().unwrap_or(0) / 2 + self.rounds.lead * 2 / 3;
        needed.min(self.rounds.length / 2).max(self.rounds.lead)
    }

    /// Records of each log in a live window.
    pub fn quota(&self) -> u32 {
        self.retrieval.limit(self.rounds.quota, self.directory.shape().boards)
    }

    /// Records in a stripe of what was missed.
    pub fn stripe_len(&self) -> u32 {
        self.retrieval.limit(self.params().catch_up_window, 1)
    }

    pub fn fetch_directory_if_newer(&mut self, from: NodeId, serial: u64) {
        let held = self.directory.serial;
        let is_asking =
            self.calls.values().any(|(to, purpose)| *to == from && matches!(purpose, Purpose::Directory));
        if serial > held && !is_asking {
            self.call(from, Route::Directory, &held, Purpose::Directory);
        }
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
        backoff.fail(self.now, self.rounds.length / 2, LONGEST_BACKOFF * self.rounds.length);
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

    /// If the proof holds: keeps mail away from the node, and hands the proof to the store and the entries.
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
