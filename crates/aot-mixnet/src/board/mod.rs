//! Level 3: mixes buckets once more, and publishes their cells as tags and sealed records.

mod library;
mod log;
mod pir_keys;
mod repository;
mod segment;

use std::sync::Arc;

use rand::seq::SliceRandom;

pub use library::Library;
pub use repository::{Held, ProcedureP, Repository};

use crate::context::{Context, Event};
use crate::ledger::Ledger;
use crate::{Level, no_such_route, witness};
use aot_wire::audit::{TraceAnswer, Trail};
use aot_wire::codec::Wire;
use aot_wire::crypto::{Hash, hash};
use aot_wire::directory::NodeId;
use aot_wire::envelope::{Tag, Tagged};
use aot_wire::message::{Bucket, CallId, Commitment, Refusal, Refused, Reply, Route, SeedRequest};
use aot_wire::params::Params;
use aot_wire::statement::{BucketReceipt, Placement, Step};
use aot_wire::{Millis, merkle, record};

/// Cells waiting for publication before mixes are told "busy".
const MAX_HELD_CELLS: usize = 65_536;

/// A batch's commitment and a bucket's number in it.
type BucketKey = (Hash, u32);

pub(crate) struct Board {
    library: Arc<Library>,
    repository: Box<dyn Repository>,
    /// The next publication step, while there is anything to publish.
    next_step: Option<Millis>,
    /// Chosen for publication, but not on disk because a write failed.
    unwritten: Vec<Held>,
    /// For each cell of each bucket, its position once it is published.
    ledger: Ledger<BucketKey, Vec<Option<u64>>>,
}

pub(crate) fn seed_commitment(board: &NodeId, epoch: u64, share: &Hash) -> Hash {
    hash("seed commitment", &[&board.0, &epoch.to_be_bytes(), share])
}

impl Board {
    pub fn new(library: Arc<Library>, repository: Box<dyn Repository>) -> Self {
        Self { library, repository, next_step: None, unwritten: Vec::new(), ledger: Ledger::default() }
    }

    fn take(&mut self, cx: &mut Context, mix: NodeId, bucket: Bucket) -> Result<Vec<u8>, Refusal> {
        let Bucket { commit, number, salts, cells } = bucket;
        let key = (commit.digest(), number);
        let receipt = BucketReceipt { commit: key.0, bucket: number };
        if self.ledger.get(&key).is_some() {
            return Ok(cx.sign(receipt).encode());
        }
        cx.ensure_running()?;
        if let Some(trouble) = self.trouble(cx) {
            return Err(Refused::Unavailable.because(trouble));
        }
        if self.held() >= MAX_HELD_CELLS {
            return Err(Refused::Busy.because("the board is not keeping up; try again soon"));
        }
        if !cx.is_size(cells.len(), Params::bucket_size) {
            return Err(Refused::Invalid.because("the bucket is not of the network's size"));
        }
        let digests: Vec<Hash> = cells.iter().map(Tagged::digest).collect();
        let root =
            commit.by(&*cx.suite, &mix).and_then(|signed| signed.bucket_roots.get(number as usize)).copied();
        let commitment = Commitment::Batch { commit };
        if root != Some(merkle::root(&salts, &digests)) || !witness::is_bounded(&commitment) {
            return Err(Refused::Invalid.because("the caller did not sign for these cells"));
        }

        // Steps that are overdue must not count towards this bucket's.
        self.advance(cx);
        if self.repository.is_empty() {
            self.prime(cx);
        }
        cx.emit(Event::BucketTaken { cells: cells.len() });
        self.ledger.insert(cx.now, key, cells.len(), vec![None; cells.len()]);
        let held = (0..).zip(cells).zip(digests).map(|((index, tagged), digest)| Held {
            tagged,
            digest,
            origin: Some((key, index)),
        });
        self.repository.add(held.collect(), cx.params().mixing_depth as usize);
        let step = cx.params().step_ms();
        self.next_step.get_or_insert((cx.now / step + 1) * step);
        witness::observe(cx, commitment);
        Ok(cx.sign(receipt).encode())
    }

    /// Fills an empty repository with what λ − 1 earlier buckets would have left in it.
    fn prime(&mut self, cx: &mut Context) {
        let depth = cx.params().mixing_depth as usize;
        for steps in 1..depth {
            let dummies = (0..steps * cx.params().bucket_size() / depth).map(|_| {
                let tagged = Tagged::dummy(&*cx.suite, &mut *cx.rng);
                Held { digest: tagged.digest(), tagged, origin: None }
            });
            self.repository.add(dummies.collect(), steps);
        }
    }

    /// Seals and stores what was chosen. Nothing is announced before it is on disk.
    fn publish(&mut self, cx: &mut Context) -> std::io::Result<()> {
        self.unwritten.shuffle(&mut *cx.rng);
        while !self.unwritten.is_empty() {
            let start = self.unwritten.len().saturating_sub(Step::MAX_RECORDS);
            let (cells, first) = (&self.unwritten[start..], self.library.log.tip().length);
            let seal = |(position, cell): (u64, &Held)| {
                record::seal(&*cx.suite, &cx.keys, position, &cell.tagged, &cell.digest, &mut *cx.rng)
            };
            let records: Vec<record::Record> = (first..).zip(cells).map(seal).collect();
            let tags: Vec<Tag> = cells.iter().map(|cell| cell.tagged.tag).collect();
            self.library.log.append(cx.now, cx.params(), tags.clone(), &records)?;
            for (position, cell) in (first..).zip(self.unwritten.drain(start..)) {
                if let Some((key, index)) = cell.origin
                    && let Some(positions) = self.ledger.get_mut(&key)
                {
                    positions[index as usize] = Some(position);
                }
            }
            cx.emit(Event::Published { positions: first..first + tags.len() as u64, tags });
        }
        Ok(())
    }
}

impl Level for Board {
    fn handle(
        &mut self,
        cx: &mut Context,
        caller: Option<NodeId>,
        route: Route,
        body: &[u8],
    ) -> Result<Vec<u8>, Refusal> {
        match (route, caller) {
            (Route::Bucket, Some(mix)) => self.take(cx, mix, Wire::decode(body)?),
            (Route::Seed, _) => {
                let SeedRequest { epoch, reveal } = Wire::decode(body)?;
                if epoch.abs_diff(cx.params().epoch(cx.now)) > 1 {
                    return Err(Refused::Invalid.because("that epoch is not the current one"));
                }
                let share = cx.keys.seed_share(epoch);
                Ok(if reveal { share } else { seed_commitment(&cx.keys.id(), epoch, &share) }.encode())
            }
            _ if Library::serves(route) => self.library.handle(cx.now, route, body, &mut *cx.rng),
            _ => Err(no_such_route()),
        }
    }

    fn on_reply(&mut self, _: &mut Context, _: CallId, _: Reply) {}

    fn advance(&mut self, cx: &mut Context) -> Option<Millis> {
        let step = cx.params().step_ms();
        let due = self.next_step.map(|due| due.min(cx.now + step))?;
        if cx.now >= due {
            let had_failed = !self.unwritten.is_empty();
            // A late board makes up the steps that it missed, so that nothing waits longer still.
            for _ in 0..=((cx.now - due) / step).min(cx.params().mixing_depth.into()) {
                self.unwritten.extend(self.repository.step(&mut *cx.rng));
            }
            if let (Err(cause), false) = (self.publish(cx), had_failed) {
                cx.disk_failed(&cause);
            }
        }
        self.next_step =
            (self.held() > 0).then_some(if cx.now >= due { (cx.now / step + 1) * step } else { due });
        self.next_step
    }

    fn upkeep(&mut self, cx: &mut Context) {
        self.ledger.expire(cx);
        if let Err(cause) = self.library.upkeep(cx) {
            cx.disk_failed(&cause);
        }
    }

    fn open(&mut self, cx: &Context, trail: &Trail) -> Option<TraceAnswer> {
        let batch = trail.mix.as_ref()?.batch.as_ref()?;
        let (commit, place) = (batch.commit.digest(), batch.shuffled.leaf.place);
        let position = (*self.ledger.get(&(commit, place.bucket))?.get(place.index as usize)?)?;
        Some(TraceAnswer::Board {
            placement: cx.sign(Placement { commit, place, log: self.library.number, position }),
        })
    }

    fn held(&self) -> usize {
        self.repository.len() + self.unwritten.len()
    }

    fn trouble(&self, _: &Context) -> Option<String> {
        (!self.unwritten.is_empty()).then(|| "the data folder cannot be written".into())
    }
}
