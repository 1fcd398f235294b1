//! Getting a transfer's key half from the other boards. Each is sent the same blinded element, so none
//! learns whose record it is for. Requests that wait together go as one batch, under one proof.

use std::collections::BTreeMap;

use aot_ot::Element;
use aot_wire::Millis;
use aot_wire::directory::NodeId;
use aot_wire::message::{CallId, KeyHalves, Reply, Route, read_reply};

use super::Query;
use crate::context::{Context, Output};

const MAX_CALLS_PER_BOARD: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// The answers of the boards that gave a valid one in time.
pub type Gathered = Vec<(NodeId, Element)>;

#[derive(Default)]
pub(crate) struct KeyRelay {
    tickets: u64,
    /// In the order of their deadlines.
    waiting: BTreeMap<Ticket, Waiting>,
    peers: BTreeMap<NodeId, Peer>,
    calls: BTreeMap<CallId, Batch>,
}

struct Waiting {
    deadline: Millis,
    awaited: Vec<NodeId>,
    gathered: Gathered,
}

#[derive(Default)]
struct Peer {
    queued: Vec<(Ticket, Element)>,
    calls: usize,
    /// It is still asked, but nobody waits for it until it has answered in time again.
    is_failing: bool,
}

struct Batch {
    board: NodeId,
    deadline: Millis,
    tickets: Vec<Ticket>,
    requests: Vec<Element>,
}

impl KeyRelay {
    pub fn gather(&mut self, cx: &mut Context, query: &Query) -> Ticket {
        self.tickets += 1;
        let (ticket, mut awaited) = (Ticket(self.tickets), Vec::new());
        self.peers.retain(|board, peer| peer.calls > 0 || cx.role_of(board).is_some());
        let own = cx.keys.id();
        for board in query.boards().filter(|board| *board != own) {
            let peer = self.peers.entry(board).or_default();
            if peer.queued.len() < aot_ot::MAX_BATCH && !(peer.is_failing && peer.calls > 0) {
                peer.queued.push((ticket, query.key_half()));
                awaited.extend((!peer.is_failing).then_some(board));
                self.send(cx, board);
            }
        }
        let deadline = cx.now + cx.rounds().relay_deadline();
        self.waiting.insert(ticket, Waiting { deadline, awaited, gathered: Vec::new() });
        self.release_if_complete(cx, ticket);
        ticket
    }

    fn send(&mut self, cx: &mut Context, board: NodeId) {
        let peer = self.peers.entry(board).or_default();
        if peer.calls < MAX_CALLS_PER_BOARD && !peer.queued.is_empty() {
            let (tickets, requests): (Vec<Ticket>, Vec<Element>) =
                std::mem::take(&mut peer.queued).into_iter().unzip();
            let (id, deadline) =
                (cx.call(board, Route::KeyHalves, &requests), cx.now + cx.rounds().relay_deadline());
            self.calls.insert(id, Batch { board, deadline, tickets, requests });
            peer.calls += 1;
        }
    }

    pub fn awaits(&self, id: CallId) -> bool {
        self.calls.contains_key(&id)
    }

    pub fn on_reply(&mut self, cx: &mut Context, id: CallId, reply: Reply) {
        let Some(Batch { board, deadline, tickets, requests }) = self.calls.remove(&id) else { return };
        let key = cx.directory.node(&board).or(cx.previous.node(&board)).map(|board| board.transfer_key);
        let is_proven = |KeyHalves { answers, proof }: &KeyHalves| {
            key.is_some_and(|key| cx.suite.relayed_keys().check(&key, &requests, answers, proof))
        };
        let answers = read_reply(reply).ok().filter(is_proven).map(|halves| halves.answers);
        let peer = self.peers.entry(board).or_default();
        (peer.calls, peer.is_failing) = (peer.calls - 1, answers.is_none() || cx.now > deadline);
        for (index, ticket) in tickets.into_iter().enumerate() {
            if let Some(waiting) = self.waiting.get_mut(&ticket) {
                waiting.awaited.retain(|awaited| *awaited != board);
                waiting.gathered.extend(answers.as_ref().map(|answers| (board, answers[index])));
                self.release_if_complete(cx, ticket);
            }
        }
        self.send(cx, board);
    }

    fn release_if_complete(&mut self, cx: &mut Context, ticket: Ticket) {
        let complete = self.waiting.extract_if(ticket..=ticket, |_, waiting| waiting.awaited.is_empty());
        cx.outputs.extend(complete.map(|(ticket, waiting)| Output::Gathered(ticket, waiting.gathered)));
    }

    pub fn next_deadline(&self) -> Option<Millis> {
        self.waiting.first_key_value().map(|(_, waiting)| waiting.deadline)
    }

    /// Whoever has not answered by now gets a blank.
    pub fn release_overdue(&mut self, cx: &mut Context) {
        // The second test catches a clock that was set back.
        let on_time = cx.now + 1..=cx.now + cx.rounds().relay_deadline();
        while let Some(first) =
            self.waiting.first_entry().filter(|first| !on_time.contains(&first.get().deadline))
        {
            let (ticket, Waiting { awaited, gathered, .. }) = first.remove_entry();
            for board in awaited {
                self.peers.entry(board).or_default().is_failing = true;
            }
            cx.outputs.push(Output::Gathered(ticket, gathered));
        }
    }
}
