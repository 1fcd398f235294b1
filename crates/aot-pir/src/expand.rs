//! Expansion: from one ciphertext with a choice in each coefficient to one ciphertext for each choice.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::error::Error;
use crate::evaluation_key::EvaluationKey;
use crate::gadget::Decomposer;
use crate::grid::Tree;
use crate::kernel::Kernel;
use crate::params::LEVEL_GADGETS;
use crate::poly::{Ciphertext, Poly};
use crate::slots::Level;

/// Working memory for splitting a node.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct ExpandScratch {
    decomposer: Decomposer,
    mask: Poly,
    image: Ciphertext,
}

pub struct Expander<'a> {
    pub kernel: Kernel,
    pub key: &'a EvaluationKey,
    pub scratch: &'a mut ExpandScratch,
}

/// Takes the leaves of a tree as they are made, so that they need not all be in memory at once.
pub trait LeafSink {
    /// Called for leaf 0, 1, 2 and so on. The expansion is not using `decomposer` meanwhile.
    fn take(
        &mut self,
        leaf: usize,
        ciphertext: &Ciphertext,
        decomposer: &mut Decomposer,
    ) -> Result<(), Error>;
}

impl Expander<'_> {
    /// Expands `root`, a child of the query, into the leaves of `tree`. `path` has a place for each level.
    pub fn expand(
        &mut self,
        tree: Tree,
        root: &mut Ciphertext,
        path: &mut [Ciphertext],
        sink: &mut dyn LeafSink,
    ) -> Result<(), Error> {
        self.descend(1, 0..tree.leaves, root, &mut path[..tree.depth() as usize], sink)
    }

    /// Takes a `node` whose message has only powers of Y = X^(2^level). Leaves twice the even powers of Y
    /// in `node`, and puts twice the odd ones, divided by Y, in `odd`.
    pub fn split(&mut self, level: usize, node: &mut Ciphertext, odd: &mut Ciphertext) {
        let Self { kernel, key, scratch: ExpandScratch { decomposer, mask, image } } = self;
        let tables = Level::get(level);

        // (τ(a), τ(b)) is under τ(s); the key brings it back under s.
        tables.automorphism(&node.a, mask);
        tables.automorphism(&node.b, &mut image.b);
        image.a.values.fill(0);
        decomposer.add_product(*kernel, mask, LEVEL_GADGETS[level], key.level(level), image);

        kernel.sum_and_difference(node, image);
        bytemuck::write_zeroes(odd);
        kernel.accumulate(std::slice::from_ref(&tables.shift), std::slice::from_ref(image), odd);
    }

    fn descend(
        &mut self,
        level: usize,
        leaves: Range<usize>,
        node: &mut Ciphertext,
        path: &mut [Ciphertext],
        sink: &mut dyn LeafSink,
    ) -> Result<(), Error> {
        if leaves.is_empty() {
            return Ok(());
        }
        let Some((odd, below)) = path.split_first_mut() else {
            return sink.take(leaves.start, node, &mut self.scratch.decomposer);
        };
        self.split(level, node, odd);
        let middle = leaves.end.min(leaves.start + (1 << below.len()));
        self.descend(level + 1, leaves.start..middle, node, below, sink)?;
        self.descend(level + 1, middle..leaves.end, odd, below, sink)
    }
}
