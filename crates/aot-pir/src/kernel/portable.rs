//! The kernel for every CPU: one lane, 64 × 64 → 128-bit products, and no branch on any value.
//!
//! Butterflies are Harvey's. With 14 spare bits, forward ones never reduce: values grow by 2Q a stage.

use std::sync::LazyLock;

use super::lanes::{Block, Job, Lanes, PACKED_PADDING, Twiddle, Vectors};
use super::pointwise;
use super::twiddles::Twiddles;
use crate::params::{MODULUS_BITS, Q};
use crate::wire::{low_bits, read_bits};

/// 2^50 modulo Q.
pub const WRAP: u64 = (1 << MODULUS_BITS) - Q;

/// w and ⌊w·2^64 / Q⌋, for Shoup's multiplication.
static TWIDDLES: LazyLock<Box<Twiddles>> = LazyLock::new(|| {
    Twiddles::new(|value| Twiddle { value, quotient: ((u128::from(value) << 64) / u128::from(Q)) as u64 })
});

#[derive(Clone, Copy)]
pub struct Portable {
    /// 63, hidden from the optimiser, which may turn a mask that it recognises into a branch.
    sign_shift: u32,
}

impl Portable {
    pub fn new() -> Self {
        Self { sign_shift: std::hint::black_box(63) }
    }

    #[inline(never)]
    pub(super) fn run(self, job: impl Job) {
        job.run(self);
    }

    /// x·y + addend modulo Q.
    #[inline]
    pub fn product(self, x: u64, y: u64, addend: u64) -> u64 {
        self.finish_sum(wide_product(x, y), 1, addend)
    }

    /// x − y modulo Q.
    #[inline]
    pub fn difference(self, x: u64, y: u64) -> u64 {
        pointwise::difference(self, x, y)
    }
}

impl Vectors for Portable {
    const WIDTH: usize = 1;
    type Vector = u64;

    #[inline(always)]
    fn splat(self, value: u64) -> u64 {
        value
    }

    #[inline(always)]
    fn load(self, values: &[u64]) -> u64 {
        values[0]
    }

    #[inline(always)]
    fn store(self, vector: u64, values: &mut [u64]) {
        values[0] = vector;
    }

    #[inline(always)]
    fn load_bytes(self, bytes: &[u8]) -> u64 {
        bytes[0].into()
    }

    #[inline(always)]
    fn load_packed(self, group: &[u8; PACKED_PADDING], first: usize) -> u64 {
        read_bits(group, first * MODULUS_BITS as usize, MODULUS_BITS)
    }

    #[inline(always)]
    fn load_columns(self, block: &Block, first_row: usize) -> [u64; 8] {
        block.as_chunks().0[first_row]
    }

    #[inline(always)]
    fn prefetch(self, _: &[u8], _: usize) {}

    #[inline(always)]
    fn prefetch_far(self, _: &[u8], _: usize) {}

    #[inline(always)]
    fn add(self, x: u64, y: u64) -> u64 {
        x.wrapping_add(y)
    }

    #[inline(always)]
    fn sub(self, x: u64, y: u64) -> u64 {
        x.wrapping_sub(y)
    }

    #[inline(always)]
    fn bit_field(self, x: u64, shift: u32, bits: u32) -> u64 {
        x >> shift & low_bits(bits)
    }

    #[inline(always)]
    fn reduce_once(self, x: u64, bound: u64) -> u64 {
        let lowered = x.wrapping_sub(bound);
        let borrowed = lowered.cast_signed().wrapping_shr(self.sign_shift).cast_unsigned();
        lowered.wrapping_add(bound & borrowed)
    }
}

impl Lanes for Portable {
    type Sum = u128;

    #[inline(always)]
    fn twiddles(self) -> &'static Twiddles {
        &TWIDDLES
    }

    #[inline(always)]
    fn enter(self, x: u64) -> u64 {
        x
    }

    /// Takes any 64-bit value.
    #[inline(always)]
    fn leave(self, x: u64) -> u64 {
        self.reduce_once(x.wrapping_sub((x >> MODULUS_BITS).wrapping_mul(Q)), Q)
    }

    /// Takes any 64-bit value to one below 2Q.
    #[inline(always)]
    fn scale(self, x: u64, w: Twiddle<u64>) -> u64 {
        let quotient = (wide_product(x, w.quotient) >> 64) as u64;
        x.wrapping_mul(w.value).wrapping_sub(quotient.wrapping_mul(Q))
    }

    #[inline(always)]
    fn forward_butterfly<const STAGE: u32>(self, x: u64, y: u64, w: Twiddle<u64>) -> (u64, u64) {
        let product = self.scale(y, w);
        (self.add(x, product), self.sub(self.add(x, 2 * Q), product))
    }

    /// Sums double at each stage, from below Q to below 2^11·Q, which still fits.
    #[inline(always)]
    fn inverse_butterfly<const STAGE: u32>(self, x: u64, y: u64, w: Twiddle<u64>) -> (u64, u64) {
        (self.add(x, y), self.scale(self.sub(self.add(x, Q << 11), y), w))
    }

    #[inline(always)]
    fn empty_sum(self) -> u128 {
        0
    }

    #[inline(always)]
    fn multiply_add(self, sum: u128, x: u64, y: u64) -> u128 {
        sum.wrapping_add(wide_product(x, y))
    }

    #[inline(always)]
    fn finish_sum(self, sum: u128, _: usize, addend: u64) -> u64 {
        // Folding at bit 50 takes the sum from 110 bits to 74, and then to below 2Q.
        let low = |value: u128| value as u64 & low_bits(MODULUS_BITS);
        let high = |value: u128| (value >> MODULUS_BITS) as u64;
        let folded = self.multiply_add(low(sum).wrapping_add(addend).into(), high(sum), WRAP);
        self.reduce_once(low(folded).wrapping_add(high(folded).wrapping_mul(WRAP)), Q)
    }
}

#[inline(always)]
fn wide_product(x: u64, y: u64) -> u128 {
    u128::from(x).wrapping_mul(y.into())
}
