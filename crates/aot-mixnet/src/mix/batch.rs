//! Filling cells up to whole batches, and shuffling them into buckets.
//!
//! In the paper: section 4.2, sending and processing messages.

use std::collections::BTreeMap;

use rand::seq::SliceRandom;

use super::seed::{Settled, active_boards};
use crate::context::{Context, Event};
use aot_wire::audit::BatchOpening;
use aot_wire::crypto::{Hash, Secret, random};
use aot_wire::directory::Role;
use aot_wire::envelope::Tagged;
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::Bucket;
use aot_wire::rounds::Round;
use aot_wire::statement::{BatchCommit, BucketPlace, BucketReceipt, MixLeaf, Signed};

pub(super) struct Opened {
    /// All zeros for a dummy.
    pub envelope: Hash,
    pub tagged: Tagged,
    pub digest: Hash,
}

/// What an audit of a batch needs.
pub(super) struct Shuffled {
    pub commit: Signed<BatchCommit>,
    pub receipts: Vec<Signed<BucketReceipt>>,
    salts: SaltSeed,
    leaves: Vec<MixLeaf>,
    /// The salts and cell digests of the active boards' buckets, by bucket number.
    buckets: BTreeMap<u32, (SaltSeed, Vec<Hash>)>,
}

/// Fills `batch` up to `size` cells. Returns one bucket for each board, in the directory's order.
/// `number` tells this division of the boards from all others.
pub(super) fn shuffle(
    cx: &mut Context,
    seed: &Settled,
    round: Option<Round>,
    number: u64,
    size: usize,
    mut batch: Vec<Opened>,
) -> (Vec<Bucket>, Shuffled) {
    let (boards, params) = (cx.directory.ids(Role::Board), cx.params().clone());
    let active = active_boards(&seed.seed, &cx.keys.id(), number, &boards, params.active_boards as usize);
    let mut envelopes: Vec<Hash> = batch.iter().map(|cell| cell.envelope).collect();
    envelopes.sort_unstable();
    let dummies = size - batch.len();
    cx.emit(Event::BatchSent { round: number, active: active.clone(), envelopes, dummies });

    let bucket_size = size / params.active_boards as usize;
    batch.resize_with(size, || dummy(cx));
    batch.shuffle(&mut *cx.rng);
    let (mut leaves, mut kept, mut bucket_roots, mut contents) =
        (Vec::new(), BTreeMap::new(), Vec::new(), Vec::new());
    for (bucket, board) in (0..).zip(&boards) {
        let is_active = active.contains(board);
        let cells = match is_active {
            true => batch.split_off(batch.len() - bucket_size),
            false => (0..bucket_size).map(|_| dummy(cx)).collect(),
        };
        let (salts, digests) =
            (SaltSeed::random(&mut *cx.rng), cells.iter().map(|cell| cell.digest).collect::<Vec<_>>());
        bucket_roots.push(merkle::root(&salts, &digests));
        if is_active {
            let leaf = |(index, cell): (u32, &Opened)| MixLeaf {
                envelope: cell.envelope,
                place: BucketPlace { bucket, index },
            };
            leaves.extend((0..).zip(&cells).map(leaf));
            kept.insert(bucket, (salts.clone(), digests));
        }
        contents.push((bucket, salts, cells.into_iter().map(|cell| cell.tagged).collect()));
    }

    let (id, salts) = (random(&mut *cx.rng), SaltSeed::random(&mut *cx.rng));
    let shuffle_root = merkle::root(&salts, &leaves);
    let revealers = seed.revealers.clone();
    let commit = cx.sign_in(
        round,
        BatchCommit { id, epoch: seed.epoch, round: number, revealers, bucket_roots, shuffle_root },
    );
    let buckets = contents.into_iter().map(|(number, salts, cells)| Bucket {
        commit: commit.clone(),
        number,
        salts,
        cells,
    });
    (buckets.collect(), Shuffled { commit, receipts: Vec::new(), salts, leaves, buckets: kept })
}

fn dummy(cx: &mut Context) -> Opened {
    let tagged = Tagged::dummy(&*cx.suite, &mut *cx.rng);
    Opened { envelope: Hash::default(), digest: tagged.digest(), tagged }
}

impl Shuffled {
    pub fn open(&self, envelope: &Hash) -> Option<BatchOpening> {
        let index = self.leaves.iter().position(|leaf| leaf.envelope == *envelope)?;
        let shuffled = merkle::open(&self.salts, &self.leaves, index as u32)?;
        let place = shuffled.leaf.place;
        let (salts, digests) = self.buckets.get(&place.bucket)?;
        let receipt =
            self.receipts.iter().find(|receipt| receipt.unverified().bucket == place.bucket).cloned();
        Some(BatchOpening {
            commit: self.commit.clone(),
            shuffled,
            sent: merkle::open(salts, digests, place.index)?,
            receipt,
        })
    }
}
