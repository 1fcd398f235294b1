//! Sending this board's newest steps to the others, so that any one of them can answer for all.

use std::collections::BTreeMap;

use aot_wire::Millis;
use aot_wire::backoff::Backoff;
use aot_wire::directory::{NodeId, Role};
use aot_wire::message::{CallError, CallId, Refused, Reply, Route};

use super::Library;
use crate::context::Context;

/// Without a round to pass on, a fresh head goes out after a round and a half, but no sooner than this.
const MIN_HEARTBEAT_MS: Millis = 1000;

#[derive(Default)]
pub(super) struct Copier {
    peers: BTreeMap<NodeId, Peer>,
}

#[derive(Default)]
struct Peer {
    /// The steps of this log that it is known to have.
    steps: Option<u64>,
    /// With the steps that it will have then.
    call: Option<(CallId, u64)>,
    due: Millis,
    backoff: Backoff,
}

impl Copier {
    /// A round has been published, and clients are about to ask for it.
    pub fn hurry(&mut self) {
        for peer in self.peers.values_mut() {
            peer.due = 0;
        }
    }

    /// Starts every call that is due, and says when to look again.
    pub fn send(&mut self, cx: &mut Context, library: &Library) -> Option<Millis> {
        let (directory, rounds) = (cx.directory.clone(), cx.rounds());
        let heartbeat = (rounds.length * 3 / 2).max(MIN_HEARTBEAT_MS);
        self.peers.retain(|id, _| directory.node(id).is_some());
        // Peers that stand at the same place get the same bytes.
        let mut bodies = BTreeMap::new();
        for board in directory.level(Role::Board).filter(|board| board.id != library.id()) {
            let peer = self.peers.entry(board.id).or_default();
            // The second test catches a clock that was set back.
            if peer.call.is_none() && (cx.now >= peer.next() || peer.next() > cx.now + 2 * heartbeat) {
                let (body, steps) = bodies
                    .entry(peer.steps)
                    .or_insert_with(|| library.copy(cx.now, peer.steps, rounds.quota));
                peer.call = Some((cx.call_with(board.id, Route::Copy, body.clone()), *steps));
                peer.due = cx.now + heartbeat;
            }
        }
        self.peers.values().filter(|peer| peer.call.is_none()).map(Peer::next).min()
    }

    pub fn on_reply(&mut self, cx: &Context, id: CallId, reply: Reply) {
        for peer in self.peers.values_mut() {
            let Some((_, steps)) = peer.call.take_if(|(call, _)| *call == id) else { continue };
            if reply.is_ok() {
                peer.steps = Some(steps);
                peer.backoff.succeed();
                continue;
            }
            if reply == Err(CallError::Refused(Refused::UnknownKey)) {
                peer.steps = None;
            }
            peer.backoff.fail(cx.now, 100, cx.rounds().length.max(MIN_HEARTBEAT_MS));
            peer.due = 0;
        }
    }
}

impl Peer {
    fn next(&self) -> Millis {
        self.due.max(self.backoff.until())
    }
}
