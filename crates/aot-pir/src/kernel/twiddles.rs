//! The roots of unity that the transforms multiply by, in the order in which they are read.
//!
//! The transform splits X^2048 + 1 along a binary tree. Node 1 is the root, node k has the children 2k and
//! 2k + 1, and the butterflies of node k use ψ to the power of k reversed.

use super::lanes::Twiddle;
use crate::field::{inverse_power_of_two, reverse_bits};
use crate::params::DEGREE;
use crate::slots::{ROOT_ORDER, root_power};

pub struct Twiddles {
    pub forward: Direction,
    pub inverse: Direction,
    /// 1 / DEGREE.
    pub normaliser: Twiddle<u64>,
}

pub struct Direction {
    /// The nodes of the first eight stages, by number. All lanes of a vector share one.
    pub upper: [Twiddle<u64>; DEGREE / 8],
    /// For each block, the seven nodes of the last three stages, for each of its eight rows.
    pub lower: [[Twiddle<Row>; 7]; DEGREE / 64],
}

#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Row(pub [u64; 8]);

impl Twiddles {
    pub fn new(prepare: fn(u64) -> Twiddle<u64>) -> Box<Self> {
        let exponent = |node| reverse_bits(node, DEGREE.ilog2());
        Box::new(Self {
            forward: Direction::new(|node| prepare(root_power(exponent(node)))),
            inverse: Direction::new(|node| prepare(root_power(ROOT_ORDER - exponent(node)))),
            normaliser: prepare(inverse_power_of_two(DEGREE.ilog2())),
        })
    }
}

impl Direction {
    fn new(twiddle: impl Fn(usize) -> Twiddle<u64>) -> Self {
        let across_rows = |block: usize, member: usize| {
            let rows: [_; 8] =
                std::array::from_fn(|row| twiddle(family(DEGREE / 8 + 8 * block + row)[member]));
            Twiddle { value: Row(rows.map(|w| w.value)), quotient: Row(rows.map(|w| w.quotient)) }
        };
        Self {
            upper: std::array::from_fn(&twiddle),
            lower: std::array::from_fn(|block| std::array::from_fn(|member| across_rows(block, member))),
        }
    }
}

/// A node, its children and its grandchildren.
#[inline(always)]
pub fn family(node: usize) -> [usize; 7] {
    [node, 2 * node, 2 * node + 1, 4 * node, 4 * node + 1, 4 * node + 2, 4 * node + 3]
}
