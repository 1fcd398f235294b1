//! The message repository, and the paper's procedure P for emptying it.
//!
//! In the paper: section 4.3, publishing messages.

use rand::RngExt;

use super::BucketKey;
use aot_wire::crypto::{Hash, Random};
use aot_wire::envelope::Tagged;

/// A cell that waits for publication.
pub struct Held {
    pub tagged: Tagged,
    /// Of `tagged`.
    pub digest: Hash,
    /// Its bucket and its index there; `None` for the board's own dummies.
    pub(super) origin: Option<(BucketKey, u32)>,
}

pub trait Repository: Send {
    /// Takes in a bucket that is to be gone after `steps` steps.
    fn add(&mut self, bucket: Vec<Held>, steps: usize);

    /// What to publish in one step.
    fn step(&mut self, rng: &mut Random) -> Vec<Held>;

    fn len(&self) -> usize;

    fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// Each step takes an equal random part of every bucket, however many buckets there are.
#[derive(Default)]
pub struct ProcedureP {
    /// With the steps that each has left.
    buckets: Vec<(Vec<Held>, usize)>,
}

impl Repository for ProcedureP {
    fn add(&mut self, bucket: Vec<Held>, steps: usize) {
        self.buckets.push((bucket, steps.max(1)));
    }

    fn step(&mut self, rng: &mut Random) -> Vec<Held> {
        let mut chosen = Vec::new();
        for (cells, steps) in &mut self.buckets {
            for _ in 0..cells.len().div_ceil(*steps) {
                chosen.push(cells.swap_remove(rng.random_range(..cells.len())));
            }
            *steps -= 1;
        }
        self.buckets.retain(|(cells, _)| !cells.is_empty());
        chosen
    }

    fn len(&self) -> usize {
        self.buckets.iter().map(|(cells, _)| cells.len()).sum()
    }
}
