//! The roots of unity that the transforms multiply by, in the order in which they are read.
//!
//! The transform splits X^2048 + 1 along a binary tree. Node 1 is the root, node k has the children 2k and
//! 2k + 1, and the butterflies of node k use ψ to the power of k reversed.

use super::lanes::Twiddle;
use crate::field::{inverse_power_of_two, multiply, reverse_bits};
use crate::params::{DEGREE, MAX_LEVELS};
use crate::slots::{ROOT_ORDER, exponent_of, root_power};

pub struct Twiddles {
    pub forward: Direction,
    pub inverse: Direction,
    /// 1 / DEGREE.
    pub normaliser: Twiddle<u64>,
    /// The inverse twiddle of the root node, over DEGREE.
    pub normalised_root: Twiddle<u64>,
    /// X^(−2^level) in NTT form for each level of the expansion, eight slots to an entry.
    pub shifts: Vec<[Twiddle<Row>; DEGREE / 8]>,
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
        let normaliser = inverse_power_of_two(DEGREE.ilog2());
        let shift = |level: usize, slot| prepare(root_power(exponent_of(slot) * (ROOT_ORDER - (1 << level))));
        let shifts = |level| std::array::from_fn(|group| row_of(|lane| shift(level, 8 * group + lane)));
        Box::new(Self {
            forward: Direction::new(|node| prepare(root_power(exponent(node)))),
            inverse: Direction::new(|node| prepare(root_power(ROOT_ORDER - exponent(node)))),
            normaliser: prepare(normaliser),
            normalised_root: prepare(multiply(root_power(ROOT_ORDER - exponent(1)), normaliser)),
            shifts: (0..MAX_LEVELS).map(shifts).collect(),
        })
    }
}

impl Direction {
    fn new(twiddle: impl Fn(usize) -> Twiddle<u64>) -> Self {
        let across_rows =
            |block: usize, member: usize| row_of(|row| twiddle(family(DEGREE / 8 + 8 * block + row)[member]));
        Self {
            upper: std::array::from_fn(&twiddle),
            lower: std::array::from_fn(|block| std::array::from_fn(|member| across_rows(block, member))),
        }
    }
}

fn row_of(twiddle: impl Fn(usize) -> Twiddle<u64>) -> Twiddle<Row> {
    let lanes: [_; 8] = std::array::from_fn(twiddle);
    Twiddle { value: Row(lanes.map(|w| w.value)), quotient: Row(lanes.map(|w| w.quotient)) }
}

/// A node, its children and its grandchildren.
#[inline(always)]
pub fn family(node: usize) -> [usize; 7] {
    [node, 2 * node, 2 * node + 1, 4 * node, 4 * node + 1, 4 * node + 2, 4 * node + 3]
}
