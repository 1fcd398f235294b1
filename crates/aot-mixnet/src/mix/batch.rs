//! Forming a batch, and shuffling it into buckets.
//!
//! In the paper: section 4.2, sending and processing messages.

use std::collections::{BTreeMap, VecDeque};

use rand::seq::SliceRandom;

use super::seed::{Settled, active_boards};
use crate::context::{Context, Event};
use aot_wire::Millis;
use aot_wire::audit::BatchOpening;
use aot_wire::crypto::{Hash, Secret, random};
use aot_wire::directory::{NodeId, Role};
use aot_wire::envelope::Tagged;
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::Bucket;
use aot_wire::params::Params;
use aot_wire::statement::{BatchCommit, BucketPlace, BucketReceipt, MixLeaf, Signed};

pub(super) struct Opened {
    /// All zeros for a dummy.
    pub envelope: Hash,
    pub tagged: Tagged,
    pub digest: Hash,
}

/// Opened cells by the entry that they came from, each with the time by which it must leave.
#[derive(Default)]
pub(super) struct Backlog {
    queues: BTreeMap<NodeId, VecDeque<(Millis, Opened)>>,
}

impl Backlog {
    pub fn push(&mut self, cx: &Context, entry: NodeId, cell: Opened) {
        self.queues
            .entry(entry)
            .or_default()
            .push_back((cx.now + Millis::from(cx.params().batch_wait_ms), cell));
    }

    pub fn len(&self) -> usize {
        self.queues.values().map(VecDeque::len).sum()
    }

    /// A batch leaves when it is full, at its deadline, or when one entry has sent so much that its
    /// cells would otherwise queue up. Dummies take the places that its share leaves open.
    pub fn due_at(&self, cx: &Context) -> Option<Millis> {
        let deadline =
            self.queues.values().filter_map(|queue| queue.front()).map(|(deadline, _)| *deadline).min()?;
        let (params, lengths) = (cx.params(), self.queues.values().map(VecDeque::len));
        let is_full =
            lengths.clone().map(|length| length.min(params.entry_share())).sum::<usize>() >= room(params);
        let is_flooded = lengths.max() >= Some(2 * params.entry_share());
        Some(if is_full || is_flooded || cx.stopping { cx.now } else { deadline })
    }

    /// The oldest cells, but no more than its share from any entry.
    pub fn take_batch(&mut self, params: &Params) -> Vec<Opened> {
        let mut queues: Vec<_> =
            self.queues.values_mut().map(|queue| (params.entry_share(), queue)).collect();
        let next = || {
            let open = queues.iter_mut().filter(|(share, queue)| *share > 0 && !queue.is_empty());
            let (share, queue) = open.min_by_key(|(_, queue)| queue[0].0)?;
            *share -= 1;
            queue.pop_front().map(|(_, cell)| cell)
        };
        let batch = std::iter::from_fn(next).take(room(params)).collect();
        self.queues.retain(|_, queue| !queue.is_empty());
        batch
    }
}

fn room(params: &Params) -> usize {
    (params.batch_size - params.mix_dummies) as usize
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

/// One bucket for each board, in the directory's order.
pub(super) fn shuffle(
    cx: &mut Context,
    seed: &Settled,
    round: u64,
    mut batch: Vec<Opened>,
) -> (Vec<Bucket>, Shuffled) {
    let (boards, params) = (cx.directory.ids(Role::Board), cx.params().clone());
    let active = active_boards(&seed.seed, &cx.keys.id(), round, &boards, params.active_boards as usize);
    let mut envelopes: Vec<Hash> = batch.iter().map(|cell| cell.envelope).collect();
    envelopes.sort_unstable();
    let dummies = params.batch_size as usize - batch.len();
    cx.emit(Event::BatchSent { round, active: active.clone(), envelopes, dummies });

    batch.resize_with(params.batch_size as usize, || dummy(cx));
    batch.shuffle(&mut *cx.rng);
    let (mut leaves, mut kept, mut bucket_roots, mut contents) =
        (Vec::new(), BTreeMap::new(), Vec::new(), Vec::new());
    for (bucket, board) in (0..).zip(&boards) {
        let is_active = active.contains(board);
        let cells = match is_active {
            true => batch.split_off(batch.len() - params.bucket_size()),
            false => (0..params.bucket_size()).map(|_| dummy(cx)).collect(),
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
    let commit = cx.sign(BatchCommit { id, epoch: seed.epoch, round, revealers, bucket_roots, shuffle_root });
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
