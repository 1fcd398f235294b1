//! The paper's client, which fetches as soon as it sees its tag, on top of its dummy requests.
//! It is the control that attacks must beat, and exists nowhere but here.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use aot_proto::Millis;
use aot_proto::client::courier::transfer::{Choice, Pending, Transfers};
use aot_proto::client::courier::{Request, Retrieval};
use aot_proto::client::{Notice, Tray};
use aot_proto::codec::Wire;
use aot_proto::crypto::Suite;
use aot_proto::directory::{Directory, NodeId};
use aot_proto::message::{Call, CallId, Reply, Route, Window, read_reply};
use aot_proto::record::Label;
use rand::rngs::StdRng;

/// Far above any number that a courier reaches.
const FIRST_CALL: u64 = 1 << 62;

pub(super) struct Eager {
    suite: Arc<dyn Suite>,
    rng: StdRng,
    transfers: Transfers,
    fetched: BTreeSet<(NodeId, u64)>,
    pending: BTreeMap<CallId, (NodeId, Pending)>,
}

impl Eager {
    pub fn new(suite: Arc<dyn Suite>, rng: StdRng) -> Self {
        Self {
            suite,
            rng,
            transfers: Transfers::new(Retrieval::Direct),
            fetched: BTreeSet::new(),
            pending: BTreeMap::new(),
        }
    }

    /// A transfer for the next wanted record. Like the paper's, it downloads a window around it.
    pub fn react(&mut self, tray: &Tray, now: Millis) -> Option<Request> {
        let want = tray.find_want(|want| !self.fetched.contains(&(want.board, want.position)))?;
        self.fetched.insert((want.board, want.position));
        let window = Window::over(want.position.saturating_sub(15)..want.position + 1);
        let choice = Choice::Wanted(Label { position: want.position, tag: want.tag });
        let (fetch, pending) = self.transfers.request(&*self.suite, &mut self.rng, window, false, choice)?;
        let id = CallId(FIRST_CALL + self.fetched.len() as u64);
        self.pending.insert(id, (want.board, pending));
        Some(Request {
            call: Call { id, to: want.board, route: Route::Fetch, body: fetch.encode() },
            depart: now,
        })
    }

    pub fn awaits(&self, id: CallId) -> bool {
        self.pending.contains_key(&id)
    }

    pub fn on_reply(&mut self, directory: &Directory, id: CallId, reply: Reply) -> Option<Notice> {
        let (board, pending) = self.pending.remove(&id)?;
        let opened = self.transfers.finish(
            &*self.suite,
            directory.node(&board)?,
            pending,
            false,
            read_reply(reply).ok(),
        );
        opened.map(|(position, tagged)| Notice::Fetched { board, position, tagged })
    }
}
