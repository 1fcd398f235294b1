//! What an entry passes on to clients: the mixes' keys and the boards' heads.

use std::collections::BTreeMap;

use crate::context::Context;
use aot_wire::Millis;
use aot_wire::directory::{NodeId, Role};
use aot_wire::envelope::MixKeyId;
use aot_wire::message::{Bulletin, CallId, Reply, Route, read_reply};
use aot_wire::statement::{Head, MixKey, Signed};

const POLL_MS: Millis = 5000;
/// The last epoch's key, this one's and the next one's.
const MAX_KEYS_PER_MIX: usize = 3;

pub(super) struct KnownKey {
    pub id: MixKeyId,
    pub signed: Signed<MixKey>,
}

#[derive(Default)]
pub(super) struct Relay {
    sources: BTreeMap<NodeId, Source>,
}

/// A mix or a board.
#[derive(Default)]
struct Source {
    keys: Vec<KnownKey>,
    head: Option<Signed<Head>>,
    next_poll: Millis,
    poll: Option<CallId>,
    failures: u32,
}

impl Relay {
    /// Empty while the mix cannot be reached.
    pub fn keys_of(&self, mix: &NodeId) -> &[KnownKey] {
        self.sources.get(mix).map_or(&[], |source| &source.keys)
    }

    pub fn bulletin(&self, cx: &Context) -> Bulletin {
        let keys = self.sources.values().flat_map(|source| &source.keys).map(|key| key.signed.clone());
        Bulletin {
            directory_serial: cx.directory.serial,
            mix_keys: keys.filter(|key| key.unverified().epoch >= cx.params().epoch(cx.now)).collect(),
            heads: self.sources.values().filter_map(|source| source.head.clone()).collect(),
        }
    }

    /// Checks on a mix that failed to take a container.
    pub fn doubt(&mut self, cx: &Context, mix: NodeId) {
        if let Some(source) = self.sources.get_mut(&mix).filter(|source| source.failures == 0) {
            source.next_poll = cx.now;
        }
    }

    pub fn poll(&mut self, cx: &mut Context) {
        let directory = cx.directory.clone();
        self.sources.retain(|id, _| directory.node(id).is_some());
        for node in directory.nodes.iter().filter(|node| node.role != Role::Entry) {
            let source = self.sources.entry(node.id).or_default();
            if source.poll.is_none() && (cx.now >= source.next_poll || source.next_poll > cx.now + POLL_MS) {
                let route = if node.role == Role::Mix { Route::MixKeys } else { Route::Head };
                source.poll = Some(cx.call(node.id, route, &()));
            }
        }
    }

    pub fn on_reply(&mut self, cx: &Context, id: CallId, reply: Reply) {
        let Some((node, source)) = self.sources.iter_mut().find(|(_, source)| source.poll == Some(id)) else {
            return;
        };
        let answered = if cx.directory.role_of(node) == Some(Role::Mix) {
            source.keys = checked_keys(cx, node, &source.keys, reply).unwrap_or_default();
            !source.keys.is_empty()
        } else {
            let head = read_reply::<Signed<Head>>(reply).ok();
            source.head = head.filter(|head| head.by(&*cx.suite, node).is_some());
            source.head.is_some()
        };
        source.failures = if answered { 0 } else { source.failures.saturating_add(1) };
        let steady = POLL_MS.min(cx.params().epoch_ms() / 4);
        source.next_poll =
            cx.now + if answered { steady } else { steady.min(100 * Millis::from(source.failures)) };
        source.poll = None;
    }
}

fn checked_keys(cx: &Context, mix: &NodeId, known: &[KnownKey], reply: Reply) -> Option<Vec<KnownKey>> {
    let keys = read_reply::<Vec<Signed<MixKey>>>(reply).ok().filter(|keys| keys.len() <= MAX_KEYS_PER_MIX)?;
    // Two keys for one epoch would let a mix sort clients into groups.
    if !keys.is_sorted_by(|a, b| a.unverified().epoch < b.unverified().epoch) {
        return None;
    }
    let check = |signed: Signed<MixKey>| {
        let is_known = known.iter().any(|known| known.signed == signed);
        let is_valid = is_known || signed.by(&*cx.suite, mix).is_some_and(|key| key.public.is_valid());
        is_valid.then(|| KnownKey { id: signed.unverified().id(), signed })
    };
    keys.into_iter().map(check).collect()
}
