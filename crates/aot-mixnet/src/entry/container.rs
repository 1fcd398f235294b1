//! One container, from its first envelope to the record of its shuffle.
//!
//! In the paper: section 4.2, sending and processing messages.

use std::collections::BTreeSet;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::relay::KnownKey;
use crate::context::{Context, Event};
use aot_wire::Millis;
use aot_wire::audit::EntryOpening;
use aot_wire::crypto::kem::Coins;
use aot_wire::crypto::{Hash, Secret, random};
use aot_wire::directory::NodeId;
use aot_wire::envelope::{Envelope, Letter, Tagged};
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::Container;
use aot_wire::statement::{
    ContainerCommit, ContainerReceipt, EntryLeaf, EntryReceipt, MixKey, ShuffleId, Signed,
};

pub(super) struct Filling {
    id: ShuffleId,
    opened: Millis,
    pub deadline: Millis,
    /// For dummies, should the mix be out of reach when the container closes.
    first_key: MixKey,
    envelopes: Vec<(Envelope, Hash)>,
}

/// What an audit of a container needs.
pub(super) struct Shuffled {
    pub commit: Signed<ContainerCommit>,
    pub receipt: Option<Signed<ContainerReceipt>>,
    /// The slots whose probes were reported.
    pub reported: BTreeSet<u32>,
    leaves: Vec<EntryLeaf>,
    shuffle_salts: SaltSeed,
    envelope_salts: SaltSeed,
}

impl Filling {
    pub fn new(cx: &mut Context, first_key: MixKey) -> Self {
        let deadline = cx.now + Millis::from(cx.params().container_wait_ms);
        Self { id: random(&mut *cx.rng), opened: cx.now, deadline, first_key, envelopes: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.envelopes.len()
    }

    pub fn add(&mut self, envelope: Envelope) -> EntryReceipt {
        let receipt =
            EntryReceipt { envelope: envelope.digest(), container: self.id, slot: self.len() as u32 };
        self.envelopes.push((envelope, receipt.envelope));
        receipt
    }

    /// Fills up with dummies, shuffles and commits.
    pub fn close(mut self, cx: &mut Context, mix: NodeId, keys: &[KnownKey]) -> (Container, Shuffled) {
        let mut submitted: Vec<Hash> = self.envelopes.iter().map(|(_, digest)| *digest).collect();
        submitted.sort_unstable();
        let dummies = (cx.params().container_size as usize).saturating_sub(self.len());
        for _ in 0..dummies {
            let dummy = self.dummy(cx, mix, keys);
            self.add(dummy);
        }
        cx.emit(Event::ContainerSent { mix, envelopes: submitted, dummies });

        let mut slots: Vec<(usize, (Envelope, Hash))> = self.envelopes.into_iter().enumerate().collect();
        slots.shuffle(&mut *cx.rng);
        let mut leaves = vec![EntryLeaf { envelope: Hash::default(), index: 0 }; slots.len()];
        for (index, (slot, (_, digest))) in (0..).zip(&slots) {
            leaves[*slot] = EntryLeaf { envelope: *digest, index };
        }
        let (envelopes, digests): (Vec<Envelope>, Vec<Hash>) =
            slots.into_iter().map(|(_, pair)| pair).unzip();
        let (shuffle_salts, envelope_salts) =
            (SaltSeed::random(&mut *cx.rng), SaltSeed::random(&mut *cx.rng));
        let commit = cx.sign(ContainerCommit {
            id: self.id,
            mix,
            envelopes_root: merkle::root(&envelope_salts, &digests),
            shuffle_root: merkle::root(&shuffle_salts, &leaves),
        });
        let container = Container { commit: commit.clone(), salts: envelope_salts.clone(), envelopes };
        (
            container,
            Shuffled {
                commit,
                receipt: None,
                reported: BTreeSet::new(),
                leaves,
                shuffle_salts,
                envelope_salts,
            },
        )
    }

    /// An envelope like a client's cover, dated as if it had arrived while the container was open.
    fn dummy(&self, cx: &mut Context, mix: NodeId, keys: &[KnownKey]) -> Envelope {
        let time = cx.rng.random_range(self.opened.min(cx.now)..=cx.now);
        let mut keys = keys.iter().map(|key| key.signed.unverified());
        let key = keys.find(|key| key.epoch == cx.params().epoch(time)).unwrap_or(&self.first_key);
        let letter =
            Letter { tagged: Tagged::dummy(&*cx.suite, &mut *cx.rng), period: cx.params().period(time), mix };
        Envelope::seal(&*cx.suite, key, &letter, &Coins::random(&mut *cx.rng))
            .expect("keys are checked on arrival")
    }
}

impl Shuffled {
    pub fn open(&self, slot: u32) -> Option<EntryOpening> {
        let shuffled = merkle::open(&self.shuffle_salts, &self.leaves, slot)?;
        let mut digests = vec![Hash::default(); self.leaves.len()];
        self.leaves.iter().for_each(|leaf| digests[leaf.index as usize] = leaf.envelope);
        let sent = merkle::open(&self.envelope_salts, &digests, shuffled.leaf.index)?;
        Some(EntryOpening { commit: self.commit.clone(), shuffled, sent, receipt: self.receipt.clone() })
    }
}
