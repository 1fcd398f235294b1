//! Expansion: from one ciphertext with a choice in each coefficient to one ciphertext for each choice.

use bytemuck::{Pod, Zeroable};

use crate::error::Error;
use crate::evaluation_key::EvaluationKey;
use crate::format::Format;
use crate::gadget::Decomposer;
use crate::grid::{Grid, Leaf};
use crate::kernel::Kernel;
use crate::params::{DEGREE, MAX_LEVELS, MODULUS_BITS, SHORT_QUERY_BITS};
use crate::poly::{Ciphertext, Poly};
use crate::slots::Automorphism;
use crate::wire::Reader;

/// Working memory that holds nothing between two leaves, so that the queries of a batch can share it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Workspace {
    pub decomposer: Decomposer,
    mask: Poly,
    image: Ciphertext,
}

/// The nodes that are yet to be split: the query, and then the latest odd child of each level.
pub type Nodes = [Ciphertext; MAX_LEVELS + 1];

/// A depth-first walk of one query's tree. It makes leaves on demand, so they are never all in memory.
pub struct Expansion<'a> {
    kernel: Kernel,
    pub key: &'a EvaluationKey,
    grid: Grid,
    nodes: &'a mut Nodes,
    leaves_made: usize,
}

impl<'a> Expansion<'a> {
    pub fn new(
        kernel: Kernel,
        key: &'a EvaluationKey,
        grid: Grid,
        query: &[u8],
        nodes: &'a mut Nodes,
    ) -> Result<Self, Error> {
        let root = &mut nodes[0];
        let mut reader = Reader::new(query, grid.format.query_bytes(grid.len)?)?;
        reader.masks().fill(&mut root.a);
        match grid.format {
            Format::Long => reader.poly(&mut root.b)?,
            Format::Short => {
                let sent = &mut [0; DEGREE][..grid.leaves()];
                reader.values(SHORT_QUERY_BITS, sent)?;
                // Zeros in the other places make the phase there garbage, which the splits cancel exactly.
                let mut b = Poly::ZERO;
                for (number, &value) in sent.iter().enumerate() {
                    b.values[grid.leaf(number).coefficient] = value << (MODULUS_BITS - SHORT_QUERY_BITS);
                }
                kernel.forward(&b, &mut root.b);
            }
        }
        Ok(Self { kernel, key, grid, nodes, leaves_made: 0 })
    }

    /// The next leaf, in the order of [`Grid::leaf`].
    pub fn next_leaf(&mut self, workspace: &mut Workspace) -> &Ciphertext {
        let Leaf { coefficient, levels } = self.grid.leaf(self.leaves_made);
        self.leaves_made += 1;
        // Earlier leaves made the path down to this one's last odd turn. From there it takes even children.
        let start = (usize::BITS - coefficient.leading_zeros()) as usize;
        let (above, below) = self.nodes.split_at_mut(start + 1);
        let node = &mut above[start];
        for (level, odd) in (start..levels).zip(below) {
            workspace.split(self.kernel, self.key, level, node, odd);
        }
        node
    }
}

impl Workspace {
    /// Takes a `node` whose message has only powers of Y = X^(2^level). Leaves twice the even powers of Y
    /// in `node`, and puts twice the odd ones, divided by Y, in `odd`.
    fn split(
        &mut self,
        kernel: Kernel,
        key: &EvaluationKey,
        level: usize,
        node: &mut Ciphertext,
        odd: &mut Ciphertext,
    ) {
        self.substitute(kernel, key, level, node, odd);
        kernel.separate(level, node, &self.image, odd);
    }

    /// Leaves `image` holding the message of `node` under the level's automorphism τ.
    fn substitute(
        &mut self,
        kernel: Kernel,
        key: &EvaluationKey,
        level: usize,
        node: &Ciphertext,
        spare: &mut Ciphertext,
    ) {
        if key.format().gadgets().levels[level].is_some() {
            return self.switch(kernel, key, level, node);
        }
        self.switch(kernel, key, level + 1, node);
        spare.clone_from(&self.image);
        self.switch(kernel, key, level + 1, spare);
    }

    /// (τ(a), τ(b)) is under τ(s); the level's key brings it back under s.
    fn switch(&mut self, kernel: Kernel, key: &EvaluationKey, level: usize, node: &Ciphertext) {
        let Self { decomposer, mask, image } = self;
        let gadget = key.format().gadgets().levels[level].expect("a level without a key precedes one with");
        let automorphism = Automorphism::of_level(level);
        automorphism.apply([&node.a, &node.b], [mask, &mut image.b]);
        image.a.values.fill(0);
        decomposer.add_products(kernel, &[(mask, gadget)], key.level(level), image);
    }
}
