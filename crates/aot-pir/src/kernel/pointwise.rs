//! Slot-by-slot sums and products of polynomials in NTT form.

use super::lanes::{Job, Lanes, MAX_TERMS, Twiddle};
use crate::params::{DEGREE, Q};
use crate::poly::{Ciphertext, Poly};

/// The factors are in the working form.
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

        // The usual counts each get a copy of the loop, with the terms unrolled.
        match terms {
            3 => add_products(lanes, &factors[..3], &ciphertexts[..3], sum),
            4 => add_products(lanes, &factors[..4], &ciphertexts[..4], sum),
            6 => add_products(lanes, &factors[..6], &ciphertexts[..6], sum),
            _ => add_products(lanes, factors, ciphertexts, sum),
        }
    }
}

#[inline(always)]
fn add_products<L: Lanes>(lanes: L, factors: &[Poly], ciphertexts: &[Ciphertext], sum: &mut Ciphertext) {
    for vector in 0..DEGREE / L::WIDTH {
        let at = vector * L::WIDTH;
        let [mut a, mut b] = [lanes.empty_sum(); 2];
        for (term, ciphertext) in ciphertexts.iter().enumerate() {
            let factor = lanes.load(&factors[term].values[at..]);
            a = lanes.multiply_add(a, factor, lanes.enter(lanes.load(&ciphertext.a.values[at..])));
            b = lanes.multiply_add(b, factor, lanes.enter(lanes.load(&ciphertext.b.values[at..])));
        }
        add_sums(lanes, [a, b], ciphertexts.len(), sum, at);
    }
}

/// Adds a sum of `terms` products to each half of `total`, in the slots from `at` on.
#[inline(always)]
pub fn add_sums<L: Lanes>(lanes: L, [a, b]: [L::Sum; 2], terms: usize, total: &mut Ciphertext, at: usize) {
    lanes.store(lanes.finish_sum(a, terms, lanes.load(&total.a.values[at..])), &mut total.a.values[at..]);
    lanes.store(lanes.finish_sum(b, terms, lanes.load(&total.b.values[at..])), &mut total.b.values[at..]);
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

/// Replaces x with x + y, and writes (x − y) / X^(2^level) to `odd`.
pub struct Separate<'a> {
    pub level: usize,
    pub x: &'a mut Poly,
    pub y: &'a Poly,
    pub odd: &'a mut Poly,
}

impl Job for Separate<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        for (group, shift) in lanes.twiddles().shifts[self.level].iter().enumerate() {
            for vector in 0..8 / L::WIDTH {
                let lane = vector * L::WIDTH;
                let at = 8 * group + lane;
                let (x, y) = (lanes.load(&self.x.values[at..]), lanes.load(&self.y.values[at..]));
                lanes.store(lanes.reduce_once(lanes.add(x, y), Q), &mut self.x.values[at..]);
                let shift = Twiddle {
                    value: lanes.load(&shift.value.0[lane..]),
                    quotient: lanes.load(&shift.quotient.0[lane..]),
                };
                let difference = lanes.enter(lanes.sub(lanes.add(x, lanes.splat(Q)), y));
                lanes.store(lanes.leave_scaled(lanes.scale(difference, shift)), &mut self.odd.values[at..]);
            }
        }
    }
}

/// x − y modulo Q.
#[inline(always)]
pub fn difference<L: Lanes>(lanes: L, x: L::Vector, y: L::Vector) -> L::Vector {
    lanes.reduce_once(lanes.sub(lanes.add(x, lanes.splat(Q)), y), Q)
}
