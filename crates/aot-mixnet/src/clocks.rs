//! Comparing this node's clock with its peers'. A node goes by its own clock, but erases nothing that is
//! still alive by theirs.

use std::collections::BTreeMap;

use aot_wire::Millis;
use aot_wire::directory::NodeId;
use aot_wire::message::{CallError, CallId, Refused, Reply, Route, Time, read_reply};

use crate::context::Context;

const POLL_MS: Millis = 60_000;
/// While no peer has answered, or this node's clock is off.
const QUICK_POLL_MS: Millis = 5000;
/// Beyond this a node loses rounds, whatever its level.
const TOLERANCE_MS: Millis = 2000;
/// The node looks at its clock twice a second. A longer step means that the clock was set.
const JUMP_MS: Millis = 5000;

#[derive(Default)]
pub(crate) struct Clocks {
    /// How far each peer is ahead at least. `None` for one of the first release, which tells no time.
    offsets: BTreeMap<NodeId, Option<i64>>,
    /// With when each was sent.
    calls: BTreeMap<CallId, (NodeId, Millis)>,
    /// Whether every peer has been asked since the clock was last set, and some have answered.
    is_compared: bool,
    polled_at: Option<Millis>,
    seen_at: Millis,
}

impl Clocks {
    /// How far most peers are ahead of this node, if that is too far.
    pub fn error(&self) -> Option<i64> {
        let mut offsets: Vec<i64> = self.offsets.values().flatten().copied().chain([0]).collect();
        offsets.sort_unstable();
        // A tie goes to this node.
        let middle = [offsets[(offsets.len() - 1) / 2], offsets[offsets.len() / 2]];
        let median = 0.clamp(middle[0], middle[1]);
        (self.is_compared && median.unsigned_abs() > TOLERANCE_MS).then_some(median)
    }

    /// The time by the peers' word, which is `now` if they agree. `None` until they have been heard.
    pub fn confirmed(&self, now: Millis) -> Option<Millis> {
        self.is_compared.then(|| now.saturating_add_signed(self.error().unwrap_or(0)))
    }

    /// What has ended by this time has ended by both clocks.
    pub fn erasing_time(&self, now: Millis) -> Millis {
        self.confirmed(now).map_or(0, |theirs| theirs.min(now))
    }

    pub fn wrong_peers(&self) -> Vec<NodeId> {
        let is_right = self.is_compared && self.error().is_none();
        let is_wrong =
            |offset: &Option<i64>| offset.is_some_and(|offset| offset.unsigned_abs() > TOLERANCE_MS);
        self.offsets
            .iter()
            .filter(|(_, offset)| is_right && is_wrong(offset))
            .map(|(peer, _)| *peer)
            .collect()
    }

    pub fn trouble(&self) -> Option<String> {
        self.error().map(|error| {
            format!(
                "this machine's clock is {} s {} most other nodes'; set it, and keep it right with NTP",
                error.unsigned_abs().div_ceil(1000),
                if error > 0 { "behind" } else { "ahead of" }
            )
        })
    }

    /// What was compared with a clock that has since been set says nothing.
    pub fn note_time(&mut self, now: Millis) {
        if now.abs_diff(self.seen_at) > JUMP_MS {
            *self = Self::default();
        }
        self.seen_at = now;
    }

    pub fn awaits(&self, id: CallId) -> bool {
        self.calls.contains_key(&id)
    }

    pub fn on_reply(&mut self, now: Millis, peers: usize, id: CallId, reply: Reply) {
        let Some((peer, sent)) = self.calls.remove(&id) else { return };
        match read_reply::<Time>(reply) {
            // The peer read its clock some time between the two moments, so a slow line shows no error.
            Ok(Time { now: theirs, .. }) => {
                let offset = theirs.checked_signed_diff(theirs.clamp(sent.min(now), now));
                self.offsets.insert(peer, Some(offset.unwrap_or(i64::MAX)));
            }
            Err(CallError::Refused(Refused::NotFound)) => _ = self.offsets.insert(peer, None),
            Err(_) => _ = self.offsets.remove(&peer),
        }
        // A few quick peers must not decide alone, nor one slow peer hold up the rest.
        self.is_compared |=
            2 * self.offsets.len() > peers || self.calls.is_empty() && !self.offsets.is_empty();
    }
}

pub(crate) fn upkeep(cx: &mut Context) {
    let clocks = &cx.clocks;
    let is_calm = clocks.is_compared && clocks.error().is_none() && clocks.wrong_peers().is_empty();
    let gap = if is_calm { POLL_MS } else { QUICK_POLL_MS };
    if clocks.polled_at.is_some_and(|polled| cx.now < polled + gap) {
        return;
    }
    let peers = cx.peers();
    cx.clocks.polled_at = Some(cx.now);
    cx.clocks.offsets.retain(|peer, _| peers.contains(peer));
    for peer in peers {
        if cx.clocks.calls.values().all(|(asked, _)| *asked != peer) {
            let id = cx.call(peer, Route::Time, &());
            cx.clocks.calls.insert(id, (peer, cx.now));
        }
    }
}
