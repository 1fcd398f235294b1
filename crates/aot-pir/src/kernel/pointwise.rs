//! Slot-by-slot sums and products of polynomials in NTT form.

use super::lanes::{Job, Lanes, MAX_TERMS, PACKED_PADDING};
use crate::params::{DEGREE, MODULUS_BITS, Q};
use crate::poly::{Ciphertext, Poly};

/// The plain polynomials in a sum of products.
pub trait Factors: Copy {
    fn count(self) -> usize;
    /// Factor number `term`, from slot `at` on.
    fn load<L: Lanes>(self, lanes: L, term: usize, at: usize) -> L::Vector;
}

impl Factors for &[Poly] {
    #[inline(always)]
    fn count(self) -> usize {
        self.len()
    }

    #[inline(always)]
    fn load<L: Lanes>(self, lanes: L, term: usize, at: usize) -> L::Vector {
        lanes.load(&self[term].values[at..])
    }
}

/// `len` polynomials packed to 50 bits a value, `step` bytes apart, with padding after the last.
#[derive(Clone, Copy)]
pub struct PackedRun<'a> {
    pub bytes: &'a [u8],
    pub step: usize,
    pub len: usize,
}

impl Factors for PackedRun<'_> {
    #[inline(always)]
    fn count(self) -> usize {
        self.len
    }

    #[inline(always)]
    fn load<L: Lanes>(self, lanes: L, term: usize, at: usize) -> L::Vector {
        let start = term * self.step + at / 8 * MODULUS_BITS as usize;
        if at.is_multiple_of(8) {
            lanes.prefetch(self.bytes, start + 512);
        }
        let group = self.bytes[start..start + PACKED_PADDING].try_into().expect("the range has that length");
        lanes.load_packed(group, at % 8)
    }
}

pub struct Accumulate<'a, F> {
    pub factors: F,
    pub ciphertexts: &'a [Ciphertext],
    pub sum: &'a mut Ciphertext,
}

impl<F: Factors> Job for Accumulate<'_, F> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { factors, ciphertexts, sum } = self;
        let terms = ciphertexts.len();
        assert!(terms == factors.count() && terms <= MAX_TERMS);

        // Two vectors at a time give the multiplier enough independent sums to stay busy.
        for pair in 0..DEGREE / (2 * L::WIDTH) {
            let slots = [2 * pair * L::WIDTH, (2 * pair + 1) * L::WIDTH];
            let mut sums = [[lanes.begin_sum(lanes.splat(0)); 2]; 2];
            for ([a, b], &at) in sums.iter_mut().zip(&slots) {
                *a = lanes.begin_sum(lanes.load(&sum.a.values[at..]));
                *b = lanes.begin_sum(lanes.load(&sum.b.values[at..]));
            }
            for (term, ciphertext) in ciphertexts.iter().enumerate() {
                for ([a, b], &at) in sums.iter_mut().zip(&slots) {
                    let factor = lanes.enter(factors.load(lanes, term, at));
                    *a = lanes.multiply_add(*a, factor, lanes.enter(lanes.load(&ciphertext.a.values[at..])));
                    *b = lanes.multiply_add(*b, factor, lanes.enter(lanes.load(&ciphertext.b.values[at..])));
                }
            }
            for (&[a, b], &at) in sums.iter().zip(&slots) {
                lanes.store(lanes.finish_sum(a, terms), &mut sum.a.values[at..]);
                lanes.store(lanes.finish_sum(b, terms), &mut sum.b.values[at..]);
            }
        }
    }
}

pub struct Subtract<'a> {
    pub x: &'a mut Poly,
    pub y: &'a Poly,
}

impl Job for Subtract<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        for vector in 0..DEGREE / L::WIDTH {
            let at = vector * L::WIDTH;
            let (x, y) = (lanes.load(&self.x.values[at..]), lanes.load(&self.y.values[at..]));
            lanes.store(difference(lanes, x, y), &mut self.x.values[at..]);
        }
    }
}

pub struct SumAndDifference<'a> {
    pub x: &'a mut Poly,
    pub y: &'a mut Poly,
}

impl Job for SumAndDifference<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        for vector in 0..DEGREE / L::WIDTH {
            let at = vector * L::WIDTH;
            let (x, y) = (lanes.load(&self.x.values[at..]), lanes.load(&self.y.values[at..]));
            lanes.store(lanes.reduce_once(lanes.add(x, y), Q), &mut self.x.values[at..]);
            lanes.store(difference(lanes, x, y), &mut self.y.values[at..]);
        }
    }
}

/// x − y modulo Q.
#[inline(always)]
pub fn difference<L: Lanes>(lanes: L, x: L::Vector, y: L::Vector) -> L::Vector {
    lanes.reduce_once(lanes.sub(lanes.add(x, lanes.splat(Q)), y), Q)
}
