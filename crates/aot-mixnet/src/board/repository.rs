//! The message repository, and the paper's procedure P for emptying it.
//!
//! In the paper: section 4.3, publishing messages.

use rand::RngExt;

use super::BucketKey;
use crate::context::Context;
use aot_wire::Millis;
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

impl Held {
    /// A cell of the board's own.
    pub fn own(tagged: Tagged) -> Self {
        Self { digest: tagged.digest(), tagged, origin: None }
    }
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

/// A repository, and the clock of its steps.
pub(super) struct Drain {
    repository: Box<dyn Repository>,
    /// While there is anything to publish.
    next_step: Option<Millis>,
}

impl Drain {
    pub fn new(repository: Box<dyn Repository>) -> Self {
        Self { repository, next_step: None }
    }

    pub fn len(&self) -> usize {
        self.repository.len()
    }

    pub fn next_step(&self) -> Option<Millis> {
        self.next_step
    }

    pub fn add(&mut self, bucket: Vec<Held>, steps: usize) {
        self.repository.add(bucket, steps);
    }

    /// Steps fall on multiples of `step`. A late board makes up those that it missed, so that nothing
    /// waits longer still.
    pub fn take_due(&mut self, cx: &mut Context, step: Millis) -> Vec<Held> {
        let overdue = self.next_step.and_then(|due| cx.now.checked_sub(due));
        let steps = overdue.map_or(0, |by| (by / step + 1).min(cx.params().mixing_depth.into()));
        let chosen = (0..steps).flat_map(|_| self.repository.step(&mut *cx.rng)).collect();
        self.next_step = (self.len() > 0).then_some((cx.now / step + 1) * step);
        chosen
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
