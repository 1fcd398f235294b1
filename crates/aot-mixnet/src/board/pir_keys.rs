//! Clients' PIR evaluation keys, under a memory cap. A client whose key is gone sends a new one.

use std::collections::BTreeMap;

use aot_wire::Millis;
use aot_wire::crypto::PirKey;
use aot_wire::message::{MAX_QUERIES_PER_KEY, PirKeyId, QUERIES_PER_KEY};

pub(super) struct PirKeys {
    keys: BTreeMap<PirKeyId, Stored>,
    capacity: usize,
}

struct Stored {
    key: PirKey,
    used_at: Millis,
    queries: u32,
}

impl PirKeys {
    pub fn new(memory: usize) -> Self {
        Self { keys: BTreeMap::new(), capacity: (memory / aot_pir::EvaluationKey::MEMORY_BYTES).max(1) }
    }

    /// Makes room by dropping a key that has served its turn, else one that was never used, else the
    /// one unused for longest: uploads alone then push out no one who is fetching.
    pub fn insert(&mut self, now: Millis, id: PirKeyId, key: PirKey) {
        let worth = |stored: &Stored| (stored.queries < QUERIES_PER_KEY, stored.queries > 0, stored.used_at);
        if self.keys.len() >= self.capacity
            && let Some((&evicted, _)) = self.keys.iter().min_by_key(|(_, stored)| worth(stored))
        {
            self.keys.remove(&evicted);
        }
        self.keys.insert(id, Stored { key, used_at: now, queries: 0 });
    }

    pub fn use_key(&mut self, now: Millis, id: &PirKeyId) -> Option<PirKey> {
        let stored = self.keys.get_mut(id).filter(|stored| stored.queries < MAX_QUERIES_PER_KEY)?;
        stored.used_at = now;
        stored.queries += 1;
        Some(stored.key.clone())
    }

    pub fn forget_unused_since(&mut self, time: Millis) {
        self.keys.retain(|_, stored| stored.used_at >= time);
    }
}
