//! Slot-by-slot sums and products of polynomials in NTT form.

use super::lanes::{Job, Lanes, MAX_TERMS};
use crate::params::{DEGREE, Q};
use crate::poly::{Ciphertext, Poly};

pub struct Accumulate<'a> {
    pub factors: &'a [Poly],
    pub ciphertexts: &'a [Ciphertext],
    pub sum: &'a mut Ciphertext,
}

impl Job for Accumulate<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { factors, ciphertexts, sum } = self;
        let terms = ciphertexts.len();
        assert!(terms == factors.len() && terms <= MAX_TERMS);

        // Two vectors at a time give the multiplier enough independent sums to stay busy.
        for pair in 0..DEGREE / (2 * L::WIDTH) {
            let slots = [2 * pair * L::WIDTH, (2 * pair + 1) * L::WIDTH];
            let mut sums = [[lanes.begin_sum(lanes.splat(0)); 2]; 2];
            for ([a, b], &at) in sums.iter_mut().zip(&slots) {
                *a = lanes.begin_sum(lanes.load(&sum.a.values[at..]));
                *b = lanes.begin_sum(lanes.load(&sum.b.values[at..]));
            }
            for (factor, ciphertext) in factors.iter().zip(ciphertexts) {
                for ([a, b], &at) in sums.iter_mut().zip(&slots) {
                    let factor = lanes.enter(lanes.load(&factor.values[at..]));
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
