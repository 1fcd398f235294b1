//! Arithmetic modulo Q with the 52-bit multiply-add of AVX-512 IFMA.
//!
//! Butterflies are Harvey's. Forward ones keep values below 4Q and inverse ones below 2Q; 4Q < 2^52.

use std::arch::x86_64::*;
use std::sync::LazyLock;

use super::avx512::Avx512;
use super::lanes::{Job, Lanes, Twiddle, Vectors};
use super::portable::WRAP;
use super::twiddles::Twiddles;
use crate::params::{MODULUS_BITS, Q};

/// w and ⌊w·2^52 / Q⌋, for Shoup's multiplication.
static TWIDDLES: LazyLock<Box<Twiddles>> = LazyLock::new(|| {
    Twiddles::new(|value| Twiddle { value, quotient: ((u128::from(value) << 52) / u128::from(Q)) as u64 })
});

/// The two instructions of IFMA. Each takes only the low 52 bits of x and of y.
pub trait MultiplyAdd: Copy {
    /// Adds the low 52 bits of x·y.
    fn add_low(self, sum: __m512i, x: __m512i, y: __m512i) -> __m512i;
    /// Adds the high 52 bits of x·y.
    fn add_high(self, sum: __m512i, x: __m512i, y: __m512i) -> __m512i;
}

/// Proof that the CPU has AVX-512 IFMA.
#[derive(Clone, Copy, Debug)]
pub struct Ifma(());

impl Ifma {
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx512ifma").then_some(Self(()))
    }
}

impl MultiplyAdd for Ifma {
    #[inline(always)]
    fn add_low(self, sum: __m512i, x: __m512i, y: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_madd52lo_epu64(sum, x, y) }
    }

    #[inline(always)]
    fn add_high(self, sum: __m512i, x: __m512i, y: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_madd52hi_epu64(sum, x, y) }
    }
}

impl Avx512<Ifma> {
    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "avx512f,avx512bw,avx512ifma")]
        fn enabled(lanes: Avx512<Ifma>, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves the features.
        unsafe { enabled(self, job) }
    }
}

impl<M: MultiplyAdd> Lanes for Avx512<M> {
    /// The sums of the low and of the high 52 bits of the products.
    type Sum = (__m512i, __m512i);

    #[inline(always)]
    fn twiddles(self) -> &'static Twiddles {
        &TWIDDLES
    }

    #[inline(always)]
    fn enter(self, x: __m512i) -> __m512i {
        x
    }

    #[inline(always)]
    fn leave(self, x: __m512i) -> __m512i {
        self.reduce_once(self.reduce_once(x, 2 * Q), Q)
    }

    /// Takes a value below 2^52 to one below 2Q.
    #[inline(always)]
    fn scale(self, x: __m512i, w: Twiddle<__m512i>) -> __m512i {
        let ifma = self.multiplier();
        let quotient = ifma.add_high(self.splat(0), x, w.quotient);
        let product = ifma.add_low(self.splat(0), x, w.value);
        self.bit_field(ifma.add_low(product, quotient, self.splat((1 << 52) - Q)), 0, 52)
    }

    #[inline(always)]
    fn forward_butterfly<const STAGE: u32>(
        self,
        x: __m512i,
        y: __m512i,
        w: Twiddle<__m512i>,
    ) -> (__m512i, __m512i) {
        let x = if STAGE == 0 { x } else { self.reduce_once(x, 2 * Q) };
        let product = self.scale(y, w);
        (self.add(x, product), self.sub(self.add(x, self.splat(2 * Q)), product))
    }

    #[inline(always)]
    fn inverse_butterfly<const STAGE: u32>(
        self,
        x: __m512i,
        y: __m512i,
        w: Twiddle<__m512i>,
    ) -> (__m512i, __m512i) {
        let difference = self.sub(self.add(x, self.splat(2 * Q)), y);
        (self.reduce_once(self.add(x, y), 2 * Q), self.scale(difference, w))
    }

    #[inline(always)]
    fn empty_sum(self) -> Self::Sum {
        (self.splat(0), self.splat(0))
    }

    #[inline(always)]
    fn multiply_add(self, (low, high): Self::Sum, x: __m512i, y: __m512i) -> Self::Sum {
        (self.multiplier().add_low(low, x, y), self.multiplier().add_high(high, x, y))
    }

    #[inline(always)]
    fn finish_sum(self, (low, high): Self::Sum, _: usize, addend: __m512i) -> __m512i {
        // 2^52 is 4·WRAP modulo Q. Folding twice with it leaves 58 bits; folding at bit 50 leaves under 2Q.
        let (ifma, wrap) = (self.multiplier(), self.splat(4 * WRAP));
        // A product takes only 52 bits of `high`, so the bits above them go straight to the carry.
        let carry =
            ifma.add_high(ifma.add_low(self.splat(0), self.bit_field(high, 52, 12), wrap), high, wrap);
        let folded = ifma.add_low(ifma.add_low(self.add(low, addend), high, wrap), carry, wrap);
        let excess = self.bit_field(folded, MODULUS_BITS, u64::BITS - MODULUS_BITS);
        self.reduce_once(ifma.add_low(self.bit_field(folded, 0, MODULUS_BITS), excess, self.splat(WRAP)), Q)
    }
}

/// The same two instructions in plain integers, so that tests cover this kernel on a CPU without them.
#[cfg(test)]
#[derive(Clone, Copy, Debug)]
pub struct Emulated;

#[cfg(test)]
impl Emulated {
    #[inline(never)]
    fn add_half(sum: __m512i, x: __m512i, y: __m512i, shift: u32) -> __m512i {
        const LOW: u64 = (1 << 52) - 1;
        let [sum, x, y] = [sum, x, y].map(bytemuck::cast::<_, [u64; 8]>);
        let product = |lane: usize| u128::from(x[lane] & LOW) * u128::from(y[lane] & LOW);
        bytemuck::cast::<[u64; 8], _>(std::array::from_fn(|lane| {
            sum[lane].wrapping_add((product(lane) >> shift) as u64 & LOW)
        }))
    }
}

#[cfg(test)]
impl MultiplyAdd for Emulated {
    fn add_low(self, sum: __m512i, x: __m512i, y: __m512i) -> __m512i {
        Self::add_half(sum, x, y, 0)
    }

    fn add_high(self, sum: __m512i, x: __m512i, y: __m512i) -> __m512i {
        Self::add_half(sum, x, y, 52)
    }
}
