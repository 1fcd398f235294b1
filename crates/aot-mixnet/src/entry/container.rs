//! Envelopes that leave an entry together, from the first one to the record of their shuffle.
//!
//! In the paper: section 4.2, sending and processing messages.

use std::collections::BTreeSet;

use aot_wire::audit::EntryOpening;
use aot_wire::codec::Wire;
use aot_wire::crypto::{Hash, Secret, random};
use aot_wire::directory::NodeId;
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::Container;
use aot_wire::rounds::Round;
use aot_wire::statement::{ContainerCommit, ContainerReceipt, EntryLeaf, EntryReceipt, ShuffleId, Signed};
use rand::seq::SliceRandom;

use crate::context::{Context, Event};

pub(super) struct Filling<E> {
    id: ShuffleId,
    round: Option<Round>,
    mix: NodeId,
    envelopes: Vec<(E, Hash)>,
}

/// Shuffled envelopes as they go to the mix, and what the entry keeps of them.
pub(super) struct Closed {
    pub body: Vec<u8>,
    pub envelopes: usize,
    pub shuffled: Shuffled,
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

impl<E: Wire> Filling<E> {
    pub fn new(cx: &mut Context, round: Option<Round>, mix: NodeId) -> Self {
        Self { id: random(&mut *cx.rng), round, mix, envelopes: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.envelopes.len()
    }

    /// Returns the envelope's slot.
    pub fn add(&mut self, cx: &mut Context, envelope: E, digest: Hash) -> u32 {
        self.envelopes.push((envelope, digest));
        cx.emit(Event::Submitted { mix: self.mix, envelope: digest, filled: self.len() });
        self.len() as u32 - 1
    }

    pub fn receipt(&self, cx: &Context, slot: u32) -> Signed<EntryReceipt> {
        let envelope = self.envelopes[slot as usize].1;
        cx.sign_in(self.round, EntryReceipt { envelope, container: self.id, slot })
    }

    /// Fills up to whole containers with dummies, shuffles all together, and commits.
    pub fn close(mut self, cx: &mut Context, mut dummy: impl FnMut(&mut Context) -> (E, Hash)) -> Closed {
        let mut submitted: Vec<Hash> = self.envelopes.iter().map(|(_, digest)| *digest).collect();
        submitted.sort_unstable();
        let (mix, size) = (self.mix, self.len().next_multiple_of(cx.params().container_size as usize));
        cx.emit(Event::ContainerSent { mix, envelopes: submitted, dummies: size - self.len() });
        self.envelopes.resize_with(size, || dummy(cx));

        let mut slots: Vec<(usize, (E, Hash))> = self.envelopes.into_iter().enumerate().collect();
        slots.shuffle(&mut *cx.rng);
        let mut leaves = vec![EntryLeaf { envelope: Hash::default(), index: 0 }; slots.len()];
        for (index, (slot, (_, digest))) in (0..).zip(&slots) {
            leaves[*slot] = EntryLeaf { envelope: *digest, index };
        }
        let (envelopes, digests): (Vec<E>, Vec<Hash>) = slots.into_iter().map(|(_, pair)| pair).unzip();
        let (shuffle_salts, envelope_salts) =
            (SaltSeed::random(&mut *cx.rng), SaltSeed::random(&mut *cx.rng));
        let commit = cx.sign_in(
            self.round,
            ContainerCommit {
                id: self.id,
                mix,
                envelopes_root: merkle::root(&envelope_salts, &digests),
                shuffle_root: merkle::root(&shuffle_salts, &leaves),
            },
        );
        let body = Container { commit: commit.clone(), salts: envelope_salts.clone(), envelopes }.encode();
        let shuffled = Shuffled {
            commit,
            receipt: None,
            reported: BTreeSet::new(),
            leaves,
            shuffle_salts,
            envelope_salts,
        };
        Closed { body, envelopes: size, shuffled }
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
