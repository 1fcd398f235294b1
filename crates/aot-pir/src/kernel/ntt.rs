//! The negacyclic number-theoretic transform and its inverse.
//!
//! The eleven stages run in four passes, of two, three, three and three stages, each held in registers.
//! The last three stages pair values within a row of eight, so that pass works on transposed blocks.

use super::lanes::{Block, Job, Lanes, Twiddle};
use super::twiddles::{Direction, family};
use crate::params::{BYTE_CENTRE, DEGREE, RECORD_BYTES};
use crate::poly::Poly;

const QUARTER: usize = DEGREE / 4;

/// The input of a forward transform, which makes each coefficient as it reads it.
pub trait Coefficients: Copy {
    /// The coefficients from `at` on, in the working form.
    fn load<L: Lanes>(self, lanes: L, at: usize) -> L::Vector;
}

impl Coefficients for &Poly {
    #[inline(always)]
    fn load<L: Lanes>(self, lanes: L, at: usize) -> L::Vector {
        lanes.enter_large(lanes.load(&self.values[at..]))
    }
}

impl Coefficients for &[u8; RECORD_BYTES] {
    #[inline(always)]
    fn load<L: Lanes>(self, lanes: L, at: usize) -> L::Vector {
        lanes.enter_small(lanes.load_bytes(&self[at..]), BYTE_CENTRE)
    }
}

/// One bit field of every coefficient, minus half its range.
#[derive(Clone, Copy)]
pub struct Digit<'a> {
    pub of: &'a Poly,
    pub shift: u32,
    pub bits: u32,
}

impl Coefficients for Digit<'_> {
    #[inline(always)]
    fn load<L: Lanes>(self, lanes: L, at: usize) -> L::Vector {
        let field = lanes.bit_field(lanes.load(&self.of.values[at..]), self.shift, self.bits);
        lanes.enter_small(field, 1 << (self.bits - 1))
    }
}

/// Unless `REDUCED`, the output stays in the working form, which only products can take.
pub struct Forward<'a, C, const REDUCED: bool> {
    pub coefficients: C,
    pub output: &'a mut Poly,
}

impl<C: Coefficients, const REDUCED: bool> Job for Forward<'_, C, REDUCED> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let (input, values) = (self.coefficients, &mut self.output.values);
        let table = &lanes.twiddles().forward;

        let w = shared_twiddles(lanes, table, 1);
        for vector in 0..QUARTER / L::WIDTH {
            let at = vector * L::WIDTH;
            let x0 = input.load(lanes, at);
            let x1 = input.load(lanes, at + QUARTER);
            let x2 = input.load(lanes, at + 2 * QUARTER);
            let x3 = input.load(lanes, at + 3 * QUARTER);
            let (x0, x2) = lanes.forward_butterfly::<0>(x0, x2, w[0]);
            let (x1, x3) = lanes.forward_butterfly::<0>(x1, x3, w[0]);
            let (x0, x1) = lanes.forward_butterfly::<1>(x0, x1, w[1]);
            let (x2, x3) = lanes.forward_butterfly::<1>(x2, x3, w[2]);
            scatter(lanes, [x0, x1, x2, x3], values, at, QUARTER);
        }

        for (number, quarter) in values.as_chunks_mut::<QUARTER>().0.iter_mut().enumerate() {
            let w = shared_twiddles(lanes, table, 4 + number);
            for vector in 0..64 / L::WIDTH {
                let x = gather(lanes, quarter, vector * L::WIDTH, 64);
                scatter(lanes, forward_stages::<L, 2, 3, 4>(lanes, x, w), quarter, vector * L::WIDTH, 64);
            }
        }

        let mut rows = Scratch([0; 64]);
        for (number, block) in values.as_chunks_mut::<64>().0.iter_mut().enumerate() {
            let w = shared_twiddles(lanes, table, 32 + number);
            for vector in 0..8 / L::WIDTH {
                let x = gather(lanes, block, vector * L::WIDTH, 8);
                scatter(lanes, forward_stages::<L, 5, 6, 7>(lanes, x, w), &mut rows.0, vector * L::WIDTH, 8);
            }
            for vector in 0..8 / L::WIDTH {
                let row = vector * L::WIDTH;
                let w = row_twiddles(lanes, table, number, row);
                let mut x = forward_stages::<L, 8, 9, 10>(lanes, lanes.load_columns(&rows.0, row), w);
                if REDUCED {
                    for value in &mut x {
                        *value = lanes.leave(*value);
                    }
                }
                scatter(lanes, x, block, row, 8);
            }
        }
    }
}

/// Holds a block between the two passes that transpose it.
#[repr(align(64))]
struct Scratch(Block);

pub struct Inverse<'a> {
    pub input: &'a Poly,
    pub offset: u64,
    pub output: &'a mut Poly,
}

impl Job for Inverse<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let values = &mut self.output.values;
        let twiddles = lanes.twiddles();
        let table = &twiddles.inverse;

        let mut columns = Scratch([0; 64]);
        for (number, block) in values.as_chunks_mut::<64>().0.iter_mut().enumerate() {
            let input = &self.input.values.as_chunks::<64>().0[number];
            for vector in 0..8 / L::WIDTH {
                let row = vector * L::WIDTH;
                let mut x = gather(lanes, input, row, 8);
                for value in &mut x {
                    *value = lanes.enter(*value);
                }
                let w = row_twiddles(lanes, table, number, row);
                scatter(lanes, inverse_stages::<L, 0, 1, 2>(lanes, x, w), &mut columns.0, row, 8);
            }
            let w = shared_twiddles(lanes, table, 32 + number);
            for vector in 0..8 / L::WIDTH {
                let x = lanes.load_columns(&columns.0, vector * L::WIDTH);
                scatter(lanes, inverse_stages::<L, 3, 4, 5>(lanes, x, w), block, vector * L::WIDTH, 8);
            }
        }

        for (number, quarter) in values.as_chunks_mut::<QUARTER>().0.iter_mut().enumerate() {
            let w = shared_twiddles(lanes, table, 4 + number);
            for vector in 0..64 / L::WIDTH {
                let x = gather(lanes, quarter, vector * L::WIDTH, 64);
                scatter(lanes, inverse_stages::<L, 6, 7, 8>(lanes, x, w), quarter, vector * L::WIDTH, 64);
            }
        }

        let w = shared_twiddles(lanes, table, 1);
        let normaliser = splat_twiddle(lanes, twiddles.normaliser);
        let normalised_root = splat_twiddle(lanes, twiddles.normalised_root);
        let offset = lanes.enter(lanes.splat(self.offset));
        for vector in 0..QUARTER / L::WIDTH {
            let at = vector * L::WIDTH;
            let [x0, x1, x2, x3] = gather(lanes, values, at, QUARTER);
            let (x0, x1) = lanes.inverse_butterfly::<9>(x0, x1, w[1]);
            let (x2, x3) = lanes.inverse_butterfly::<9>(x2, x3, w[2]);
            let (x0, x2) = lanes.inverse_butterfly::<10>(x0, x2, normalised_root);
            let (x1, x3) = lanes.inverse_butterfly::<10>(x1, x3, normalised_root);
            let mut x = [lanes.scale(x0, normaliser), lanes.scale(x1, normaliser), x2, x3];
            for value in &mut x {
                *value = lanes.leave(lanes.add_entered(*value, offset));
            }
            scatter(lanes, x, values, at, QUARTER);
        }
    }
}

/// The stages `A`, `B` and `C` of one family of nodes.
#[inline(always)]
fn forward_stages<L: Lanes, const A: u32, const B: u32, const C: u32>(
    lanes: L,
    [x0, x1, x2, x3, x4, x5, x6, x7]: [L::Vector; 8],
    w: [Twiddle<L::Vector>; 7],
) -> [L::Vector; 8] {
    let (x0, x4) = lanes.forward_butterfly::<A>(x0, x4, w[0]);
    let (x1, x5) = lanes.forward_butterfly::<A>(x1, x5, w[0]);
    let (x2, x6) = lanes.forward_butterfly::<A>(x2, x6, w[0]);
    let (x3, x7) = lanes.forward_butterfly::<A>(x3, x7, w[0]);

    let (x0, x2) = lanes.forward_butterfly::<B>(x0, x2, w[1]);
    let (x1, x3) = lanes.forward_butterfly::<B>(x1, x3, w[1]);
    let (x4, x6) = lanes.forward_butterfly::<B>(x4, x6, w[2]);
    let (x5, x7) = lanes.forward_butterfly::<B>(x5, x7, w[2]);

    let (x0, x1) = lanes.forward_butterfly::<C>(x0, x1, w[3]);
    let (x2, x3) = lanes.forward_butterfly::<C>(x2, x3, w[4]);
    let (x4, x5) = lanes.forward_butterfly::<C>(x4, x5, w[5]);
    let (x6, x7) = lanes.forward_butterfly::<C>(x6, x7, w[6]);
    [x0, x1, x2, x3, x4, x5, x6, x7]
}

#[inline(always)]
fn inverse_stages<L: Lanes, const A: u32, const B: u32, const C: u32>(
    lanes: L,
    [x0, x1, x2, x3, x4, x5, x6, x7]: [L::Vector; 8],
    w: [Twiddle<L::Vector>; 7],
) -> [L::Vector; 8] {
    let (x0, x1) = lanes.inverse_butterfly::<A>(x0, x1, w[3]);
    let (x2, x3) = lanes.inverse_butterfly::<A>(x2, x3, w[4]);
    let (x4, x5) = lanes.inverse_butterfly::<A>(x4, x5, w[5]);
    let (x6, x7) = lanes.inverse_butterfly::<A>(x6, x7, w[6]);

    let (x0, x2) = lanes.inverse_butterfly::<B>(x0, x2, w[1]);
    let (x1, x3) = lanes.inverse_butterfly::<B>(x1, x3, w[1]);
    let (x4, x6) = lanes.inverse_butterfly::<B>(x4, x6, w[2]);
    let (x5, x7) = lanes.inverse_butterfly::<B>(x5, x7, w[2]);

    let (x0, x4) = lanes.inverse_butterfly::<C>(x0, x4, w[0]);
    let (x1, x5) = lanes.inverse_butterfly::<C>(x1, x5, w[0]);
    let (x2, x6) = lanes.inverse_butterfly::<C>(x2, x6, w[0]);
    let (x3, x7) = lanes.inverse_butterfly::<C>(x3, x7, w[0]);
    [x0, x1, x2, x3, x4, x5, x6, x7]
}

#[inline(always)]
fn gather<L: Lanes, const N: usize>(lanes: L, values: &[u64], at: usize, stride: usize) -> [L::Vector; N] {
    let mut vectors = [lanes.splat(0); N];
    for (index, vector) in vectors.iter_mut().enumerate() {
        *vector = lanes.load(&values[at + index * stride..]);
    }
    vectors
}

#[inline(always)]
fn scatter<L: Lanes, const N: usize>(
    lanes: L,
    vectors: [L::Vector; N],
    values: &mut [u64],
    at: usize,
    stride: usize,
) {
    for (index, &vector) in vectors.iter().enumerate() {
        lanes.store(vector, &mut values[at + index * stride..]);
    }
}

#[inline(always)]
fn splat_twiddle<L: Lanes>(lanes: L, w: Twiddle<u64>) -> Twiddle<L::Vector> {
    Twiddle { value: lanes.splat(w.value), quotient: lanes.splat(w.quotient) }
}

#[inline(always)]
fn shared_twiddles<L: Lanes>(lanes: L, table: &Direction, node: usize) -> [Twiddle<L::Vector>; 7] {
    let mut vectors = [splat_twiddle(lanes, table.upper[node]); 7];
    for (member, vector) in vectors.iter_mut().enumerate() {
        *vector = splat_twiddle(lanes, table.upper[family(node)[member]]);
    }
    vectors
}

#[inline(always)]
fn row_twiddles<L: Lanes>(lanes: L, table: &Direction, block: usize, row: usize) -> [Twiddle<L::Vector>; 7] {
    let mut vectors = [Twiddle { value: lanes.splat(0), quotient: lanes.splat(0) }; 7];
    for (member, vector) in vectors.iter_mut().enumerate() {
        let w = &table.lower[block][member];
        *vector =
            Twiddle { value: lanes.load(&w.value.0[row..]), quotient: lanes.load(&w.quotient.0[row..]) };
    }
    vectors
}
