//! The paper's client, which fetches as soon as it sees its tag, on top of its dummy requests.
//! It is the control that attacks must beat, and exists nowhere but here.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use aot_courier::Request;
use aot_ot::Blind;
use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::crypto::Suite;
use aot_wire::directory::{Directory, NodeId};
use aot_wire::message::{self, Call, CallId, Fetch, RecordHalf, Reply, Route, Window, read_reply};
use aot_wire::record::Label;
use aot_wire::tray::{Fetched, Tray};

/// Far above any number that a courier reaches.
const FIRST_CALL: u64 = 1 << 62;

pub(super) struct Eager {
    suite: Arc<dyn Suite>,
    blind: Blind,
    fetched: BTreeSet<(NodeId, u64)>,
    pending: BTreeMap<CallId, (NodeId, Label)>,
}

impl Eager {
    pub fn new(suite: Arc<dyn Suite>, blind: Blind) -> Self {
        Self { suite, blind, fetched: BTreeSet::new(), pending: BTreeMap::new() }
    }

    /// A transfer for the next wanted record. Like the paper's, it downloads a window around it.
    pub fn react(&mut self, tray: &Tray, now: Millis) -> Option<Request> {
        let is_new =
            |want: &aot_wire::tray::Want| (!self.fetched.contains(&(want.board, want.position))).then_some(0);
        let want = tray.find_want(is_new).or_else(|| tray.find_channel_want(is_new))?;
        self.fetched.insert((want.board, want.position));
        let label = Label { position: want.position, tag: want.tag };
        let fetch = Fetch {
            window: Window::over(want.position.saturating_sub(15)..want.position + 1),
            key_half: label.request(&*self.suite, &self.blind),
            record_half: RecordHalf::Direct,
        };
        let id = CallId(FIRST_CALL + self.fetched.len() as u64);
        self.pending.insert(id, (want.board, label));
        Some(Request {
            call: Call { id, to: want.board, route: Route::Fetch, body: fetch.encode() },
            depart: now,
        })
    }

    pub fn awaits(&self, id: CallId) -> bool {
        self.pending.contains_key(&id)
    }

    pub fn on_reply(&mut self, directory: &Directory, id: CallId, reply: Reply) -> Option<Fetched> {
        let ((board, label), answer) =
            self.pending.remove(&id).zip(read_reply::<message::Fetched>(reply).ok())?;
        let record = answer.record_half.last_chunk()?;
        let tagged = label.open(&*self.suite, directory.node(&board)?, &self.blind, &answer.key_half, record);
        Some(Fetched { board, position: label.position, tagged: tagged.ok()?, is_only_for_a_channel: false })
    }
}
