//! The paper's client, which fetches as soon as it sees its tag, on top of its dummy requests.
//! It is the control that attacks must beat, and exists nowhere but here.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use aot_courier::Request;
use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::crypto::Suite;
use aot_wire::directory::{Directory, NodeId};
use aot_wire::envelope::Tagged;
use aot_wire::message::{Call, CallId, Reply, Route, Window};
use aot_wire::tray::{Event, Hatch, Pending, Retrieval, Transfers, Tray};
use rand::rngs::StdRng;

/// Far above any number that a courier reaches.
const FIRST_CALL: u64 = 1 << 62;

pub(super) struct Eager {
    /// Holds just the record that is being asked for.
    tray: Tray,
    hatch: Hatch,
    fetched: BTreeSet<(NodeId, u64)>,
    pending: BTreeMap<CallId, (NodeId, Transfers, Pending)>,
}

impl Eager {
    pub fn new(suite: Arc<dyn Suite>, rng: StdRng) -> Self {
        let tray = Tray::default();
        Self {
            hatch: Hatch::new(tray.clone(), suite, Box::new(rng)),
            tray,
            fetched: BTreeSet::new(),
            pending: BTreeMap::new(),
        }
    }

    /// A transfer for the next wanted record. Like the paper's, it downloads a window around it.
    pub fn react(&mut self, tray: &Tray, now: Millis) -> Option<Request> {
        let want = tray.find_want(|want| !self.fetched.contains(&(want.board, want.position)))?;
        self.fetched.insert((want.board, want.position));
        let window = Window::over(want.position.saturating_sub(15)..want.position + 1);
        self.tray.lock().wants = vec![want.clone()];
        let mut transfers = Transfers::new(want.board, Retrieval::Direct);
        let (fetch, pending) = transfers.request(&mut self.hatch, window, false, None)?;
        let id = CallId(FIRST_CALL + self.fetched.len() as u64);
        self.pending.insert(id, (want.board, transfers, pending));
        Some(Request {
            call: Call { id, to: want.board, route: Route::Fetch, body: fetch.encode() },
            depart: now,
        })
    }

    pub fn awaits(&self, id: CallId) -> bool {
        self.pending.contains_key(&id)
    }

    pub fn on_reply(
        &mut self,
        directory: &Directory,
        id: CallId,
        reply: Reply,
    ) -> Option<(NodeId, u64, Tagged)> {
        let (board, mut transfers, pending) = self.pending.remove(&id)?;
        let parcel = transfers.finish(&self.hatch, directory.node(&board)?, pending, false, reply);
        let Event::Transferred { mail, .. } = self.tray.open(&parcel)? else { return None };
        mail.clone().map(|(position, tagged)| (board, position, tagged))
    }
}
