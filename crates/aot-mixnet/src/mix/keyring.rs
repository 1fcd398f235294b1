//! A mix's envelope keys: one for each epoch, made an epoch ahead and erased soon after it ends.

use std::io;
use std::ops::RangeInclusive;

use zeroize::Zeroizing;

use super::replay::PERIODS_BACK;
use crate::context::Context;
use crate::disk::unreadable;
use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::crypto::kem::{KemSecret, KemSeed};
use aot_wire::crypto::{Hash, Secret};
use aot_wire::envelope::MixKeyId;
use aot_wire::statement::{MixKey, Signed};

const FILE: &str = "mix-keys";
/// As many as are alive at one time.
const KEPT_IN_DOUBT: usize = 3;

pub(super) struct Keyring {
    keys: Vec<EpochKey>,
    /// The epochs whose keys are alive by this node's own clock.
    offered: RangeInclusive<u64>,
}

struct EpochKey {
    id: MixKeyId,
    digest: Hash,
    seed: KemSeed,
    secret: KemSecret,
    signed: Signed<MixKey>,
}

impl EpochKey {
    fn new(cx: &Context, epoch: u64, seed: KemSeed) -> Self {
        let secret = KemSecret::new(&seed);
        let key = MixKey { epoch, public: secret.public().clone() };
        let (id, signed) = (key.id(), cx.sign(key));
        Self { id, digest: signed.digest(), seed, secret, signed }
    }

    fn epoch(&self) -> u64 {
        self.signed.unverified().epoch
    }
}

impl Keyring {
    pub fn load(cx: &mut Context) -> io::Result<Self> {
        let stored = cx.disk.read(FILE)?.map(Zeroizing::new);
        let seeds = stored.map(|bytes| Vec::<(u64, KemSeed)>::decode(&bytes)).transpose();
        let seeds = seeds.map_err(|cause| unreadable(FILE, cause))?.unwrap_or_default();
        let keys = seeds.into_iter().map(|(epoch, seed)| EpochKey::new(cx, epoch, seed)).collect();
        let mut keyring = Self { keys, offered: 0..=0 };
        keyring.rotate(cx).map(|()| keyring)
    }

    /// A key is on disk before anyone sees it.
    pub fn rotate(&mut self, cx: &mut Context) -> io::Result<()> {
        let params = cx.params();
        let current = params.epoch(cx.now);
        let overlap = (PERIODS_BACK * params.period_ms()).min(params.epoch_ms());
        let alive_at = |time: Millis| params.epoch(time.saturating_sub(overlap))..=params.epoch(time) + 1;
        let (ours, held) = (alive_at(cx.now), self.keys.len());
        match cx.clocks.confirmed(cx.now).map(alive_at) {
            Some(theirs) => {
                self.keys.retain(|key| ours.contains(&key.epoch()) || theirs.contains(&key.epoch()))
            }
            // Until a peer answers, the oldest keys stay: they are those from before the clock was in doubt.
            None => {
                let mut others = 0;
                self.keys.retain(|key| {
                    others += usize::from(!ours.contains(&key.epoch()));
                    ours.contains(&key.epoch()) || others <= KEPT_IN_DOUBT
                });
            }
        }
        self.offered = ours;
        let missing: Vec<u64> = (current..=current + 1).filter(|epoch| !self.has_epoch(*epoch)).collect();
        if missing.is_empty() && self.keys.len() == held {
            return Ok(());
        }
        let fresh: Vec<(u64, KemSeed)> =
            missing.into_iter().map(|epoch| (epoch, KemSeed::random(&mut *cx.rng))).collect();
        let seeds: Vec<_> =
            self.keys.iter().map(|key| (key.epoch(), key.seed.clone())).chain(fresh.clone()).collect();
        cx.disk.replace(FILE, &Zeroizing::new(seeds.encode()))?;
        self.keys.extend(fresh.into_iter().map(|(epoch, seed)| EpochKey::new(cx, epoch, seed)));
        self.keys.sort_by_key(EpochKey::epoch);
        Ok(())
    }

    pub fn has_epoch(&self, epoch: u64) -> bool {
        self.keys.iter().any(|key| key.epoch() == epoch)
    }

    pub fn secret(&self, id: &MixKeyId) -> Option<&KemSecret> {
        self.keys.iter().find(|key| key.id == *id).map(|key| &key.secret)
    }

    /// A round's envelopes must all be under the key of its epoch.
    pub fn round_secret(&self, epoch: u64, digest: &Hash) -> Option<&KemSecret> {
        self.keys.iter().find(|key| key.epoch() == epoch && key.digest == *digest).map(|key| &key.secret)
    }

    pub fn published(&self) -> Vec<Signed<MixKey>> {
        self.keys
            .iter()
            .filter(|key| self.offered.contains(&key.epoch()))
            .map(|key| key.signed.clone())
            .collect()
    }
}
