//! The AVX2 kernel: four lanes, multiplying exactly in double precision.
//!
//! AVX2 has no wide integer product, but a fused multiply-add recovers the part of a product that rounding
//! dropped. The working form is a signed integer held in a double. It stays below 4Q < 2^52 in magnitude:
//! `centre` leaves at most Q/2 and a little, and `scale` at most 5Q/8.

use std::arch::x86_64::*;
use std::sync::LazyLock;

use super::lanes::{Block, Job, Lanes, PACKED_PADDING, Twiddle};
use super::twiddles::Twiddles;
use crate::params::{MODULUS_BITS, Q};
use crate::wire::low_bits;

/// Doubles within 2^51 of this are one apart: adding it rounds, and puts the integer in the low bits.
const UNITS: f64 = (3u64 << 51) as f64;

/// Doubles just above this are 2^50 apart: adding it does the same for the high half of a product.
const HIGH_UNITS: f64 = (1u128 << 102) as f64;

/// w, taken between −Q/2 and Q/2, and w / Q.
static TWIDDLES: LazyLock<Box<Twiddles>> = LazyLock::new(|| {
    Twiddles::new(|value| {
        let centred = if value > Q / 2 { value as f64 - Q as f64 } else { value as f64 };
        Twiddle { value: centred.to_bits(), quotient: (centred / Q as f64).to_bits() }
    })
});

/// Proof that the CPU has AVX2 and FMA.
#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma")).then_some(Self(()))
    }

    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "avx2,fma")]
        fn enabled(lanes: Avx2, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves the features.
        unsafe { enabled(self, job) }
    }

    #[inline(always)]
    fn float(self, value: f64) -> __m256i {
        self.splat(value.to_bits())
    }

    #[inline(always)]
    fn float_add(self, x: __m256i, y: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_castpd_si256(_mm256_add_pd(_mm256_castsi256_pd(x), _mm256_castsi256_pd(y))) }
    }

    #[inline(always)]
    fn float_sub(self, x: __m256i, y: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_castpd_si256(_mm256_sub_pd(_mm256_castsi256_pd(x), _mm256_castsi256_pd(y))) }
    }

    /// x·y + z, rounded once.
    #[inline(always)]
    fn fused(self, x: __m256i, y: __m256i, z: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe {
            let (x, y, z) = (_mm256_castsi256_pd(x), _mm256_castsi256_pd(y), _mm256_castsi256_pd(z));
            _mm256_castpd_si256(_mm256_fmadd_pd(x, y, z))
        }
    }

    /// x·y rounded, and exactly what the rounding dropped.
    #[inline(always)]
    fn exact_product(self, x: __m256i, y: __m256i) -> (__m256i, __m256i) {
        // SAFETY: `self` proves the features.
        unsafe {
            let (x, y) = (_mm256_castsi256_pd(x), _mm256_castsi256_pd(y));
            let rounded = _mm256_mul_pd(x, y);
            (_mm256_castpd_si256(rounded), _mm256_castpd_si256(_mm256_fmsub_pd(x, y, rounded)))
        }
    }

    /// The integer nearest to x·y, which must be below 2^51 in magnitude.
    #[inline(always)]
    fn nearest_product(self, x: __m256i, y: __m256i) -> __m256i {
        self.float_sub(self.fused(x, y, self.float(UNITS)), self.float(UNITS))
    }

    /// The representative of x nearest to zero.
    #[inline(always)]
    fn centre(self, x: __m256i) -> __m256i {
        self.fused(self.nearest_product(x, self.float(1.0 / Q as f64)), self.float(-(Q as f64)), x)
    }

    /// `x`, or `fallback` where `x` is negative as an integer.
    #[inline(always)]
    fn unless_negative(self, x: __m256i, fallback: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe {
            let x = _mm256_castsi256_pd(x);
            _mm256_castpd_si256(_mm256_blendv_pd(x, _mm256_castsi256_pd(fallback), x))
        }
    }

    /// x·(2^14 − 1), which is x·2^50 modulo Q.
    #[inline(always)]
    fn wrap(self, x: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        self.sub(unsafe { _mm256_slli_epi64::<14>(x) }, x)
    }

    /// Two neighbouring columns of the four rows that `rows` starts with.
    #[inline(always)]
    fn column_pair(self, rows: &[u64]) -> (__m256i, __m256i) {
        let rows = rows[..26].as_ptr();
        // SAFETY: `self` proves the features, and the slice covers two values at each of 0, 8, 16 and 24.
        unsafe {
            let even = _mm256_loadu2_m128i(rows.add(16).cast(), rows.cast());
            let odd = _mm256_loadu2_m128i(rows.add(24).cast(), rows.add(8).cast());
            (_mm256_unpacklo_epi64(even, odd), _mm256_unpackhi_epi64(even, odd))
        }
    }
}

impl Lanes for Avx2 {
    const WIDTH: usize = 4;
    type Vector = __m256i;
    /// The sums of the bit patterns of the low and the high halves of the products.
    type Sum = (__m256i, __m256i);

    #[inline(always)]
    fn splat(self, value: u64) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_set1_epi64x(value.cast_signed()) }
    }

    #[inline(always)]
    fn load(self, values: &[u64]) -> __m256i {
        // SAFETY: `self` proves the features, and the slice has the 32 bytes read.
        unsafe { _mm256_loadu_si256(values[..4].as_ptr().cast()) }
    }

    #[inline(always)]
    fn store(self, vector: __m256i, values: &mut [u64]) {
        // SAFETY: `self` proves the features, and the slice has the 32 bytes written.
        unsafe { _mm256_storeu_si256(values[..4].as_mut_ptr().cast(), vector) }
    }

    #[inline(always)]
    fn load_bytes(self, bytes: &[u8]) -> __m256i {
        // SAFETY: `self` proves the features, and the slice has the 4 bytes read.
        unsafe { _mm256_cvtepu8_epi64(_mm_loadu_si32(bytes[..4].as_ptr())) }
    }

    #[inline(always)]
    fn load_packed(self, group: &[u8; PACKED_PADDING], first: usize) -> __m256i {
        // Four values take 25 bytes. They start in the bytes 0, 6, 12 and 18, at the bits 0, 2, 4 and 6.
        let bytes = group[first / 4 * 25..][..28].as_ptr();
        let (near, far) = (0x0706_0504_0302_0100, 0x0d0c_0b0a_0908_0706);
        // SAFETY: `self` proves the features, and the slice covers 16 bytes at each of 0 and 12.
        let values = unsafe {
            let halves = _mm256_loadu2_m128i(bytes.add(12).cast(), bytes.cast());
            let words = _mm256_shuffle_epi8(halves, self.load(&[near, far, near, far]));
            _mm256_srlv_epi64(words, self.load(&[0, 2, 4, 6]))
        };
        self.bit_field(values, 0, MODULUS_BITS)
    }

    #[inline(always)]
    fn load_columns(self, block: &Block, first_row: usize) -> [__m256i; 8] {
        let rows = &block[8 * first_row..];
        let (x0, x1) = self.column_pair(rows);
        let (x2, x3) = self.column_pair(&rows[2..]);
        let (x4, x5) = self.column_pair(&rows[4..]);
        let (x6, x7) = self.column_pair(&rows[6..]);
        [x0, x1, x2, x3, x4, x5, x6, x7]
    }

    #[inline(always)]
    fn prefetch(self, bytes: &[u8], offset: usize) {
        // SAFETY: a prefetch reads nothing and never faults, whatever the address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(bytes.as_ptr().wrapping_add(offset).cast()) }
    }

    #[inline(always)]
    fn add(self, x: __m256i, y: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_add_epi64(x, y) }
    }

    #[inline(always)]
    fn sub(self, x: __m256i, y: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_sub_epi64(x, y) }
    }

    #[inline(always)]
    fn bit_field(self, x: __m256i, shift: u32, bits: u32) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe {
            _mm256_and_si256(_mm256_srlv_epi64(x, self.splat(shift.into())), self.splat(low_bits(bits)))
        }
    }

    #[inline(always)]
    fn reduce_once(self, x: __m256i, bound: u64) -> __m256i {
        self.unless_negative(self.sub(x, self.splat(bound)), x)
    }

    #[inline(always)]
    fn twiddles(self) -> &'static Twiddles {
        &TWIDDLES
    }

    #[inline(always)]
    fn enter(self, x: __m256i) -> __m256i {
        self.float_sub(self.add(x, self.float(UNITS)), self.float(UNITS))
    }

    #[inline(always)]
    fn leave(self, x: __m256i) -> __m256i {
        let signed = self.sub(self.float_add(self.centre(x), self.float(UNITS)), self.float(UNITS));
        self.unless_negative(signed, self.add(signed, self.splat(Q)))
    }

    #[inline(always)]
    fn scale(self, x: __m256i, w: Twiddle<__m256i>) -> __m256i {
        let (rounded, dropped) = self.exact_product(x, w.value);
        let quotient = self.nearest_product(x, w.quotient);
        self.float_add(self.fused(quotient, self.float(-(Q as f64)), rounded), dropped)
    }

    /// Values enter below 2Q and grow by at most 5Q/8 a stage, so two reductions keep them below 4Q.
    #[inline(always)]
    fn forward_butterfly<const STAGE: u32>(
        self,
        x: __m256i,
        y: __m256i,
        w: Twiddle<__m256i>,
    ) -> (__m256i, __m256i) {
        let x = if STAGE == 2 || STAGE == 7 { self.centre(x) } else { x };
        let product = self.scale(y, w);
        (self.float_add(x, product), self.float_sub(x, product))
    }

    #[inline(always)]
    fn inverse_butterfly(self, x: __m256i, y: __m256i, w: Twiddle<__m256i>) -> (__m256i, __m256i) {
        (self.centre(self.float_add(x, y)), self.scale(self.float_sub(x, y), w))
    }

    #[inline(always)]
    fn begin_sum(self, start: __m256i) -> Self::Sum {
        (start, self.splat(0))
    }

    #[inline(always)]
    fn add_to_sum(self, (lows, highs): Self::Sum, x: __m256i) -> Self::Sum {
        (self.add(lows, x), highs)
    }

    #[inline(always)]
    fn add_entered(self, x: Self::Vector, y: Self::Vector) -> Self::Vector {
        self.float_add(x, y)
    }

    #[inline(always)]
    fn multiply_add(self, (lows, highs): Self::Sum, x: __m256i, y: __m256i) -> Self::Sum {
        let high = self.fused(x, y, self.float(HIGH_UNITS));
        let low = self.fused(x, y, self.float_sub(self.float(HIGH_UNITS + UNITS), high));
        (self.add(lows, low), self.add(highs, high))
    }

    #[inline(always)]
    fn finish_sum(self, (lows, highs): Self::Sum, terms: usize) -> __m256i {
        // Each term brought the bit patterns of the two constants with it. The low halves are signed, and
        // 256Q outweighs them and the `high` subtracted below.
        let high = self.sub(highs, self.splat(HIGH_UNITS.to_bits().wrapping_mul(terms as u64)));
        let low =
            self.sub(lows, self.splat(UNITS.to_bits().wrapping_mul(terms as u64).wrapping_sub(256 * Q)));

        // high·2^50 = high·2^14 − high, and the part of high·2^14 above bit 50 wraps once more.
        let (top, bottom) = (self.bit_field(high, 36, 28), self.bit_field(high, 0, 36));
        let shifted = self.add(self.wrap(self.add(top, bottom)), bottom);
        let folded = self.sub(self.add(low, shifted), high);
        let excess = self.bit_field(folded, MODULUS_BITS, u64::BITS - MODULUS_BITS);
        self.reduce_once(self.add(self.bit_field(folded, 0, MODULUS_BITS), self.wrap(excess)), Q)
    }
}
