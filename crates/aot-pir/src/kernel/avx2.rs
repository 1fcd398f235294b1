//! The AVX2 instructions: four lanes, which multiply as [`Doubles`].

use std::arch::x86_64::*;

use super::doubles::Doubles;
use super::lanes::{Block, Job, PACKED_PADDING, Vectors};
use crate::params::MODULUS_BITS;
use crate::wire::low_bits;

/// Proof that the CPU has AVX2 and FMA.
#[derive(Clone, Copy, Debug)]
pub struct Avx2 {
    /// 1, hidden from the optimiser, which would make a comparison unsigned. AVX2 has no such instruction.
    one: u64,
}

impl Avx2 {
    pub fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma"))
            .then_some(Self { one: std::hint::black_box(1) })
    }

    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "avx2,fma")]
        fn enabled(lanes: Avx2, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves the features.
        unsafe { enabled(self, job) }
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

impl Vectors for Avx2 {
    const WIDTH: usize = 4;
    type Vector = __m256i;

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
    fn prefetch_far(self, bytes: &[u8], offset: usize) {
        // SAFETY: as for `prefetch`.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(bytes.as_ptr().wrapping_add(offset).cast()) }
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
        // SAFETY: `self` proves the features.
        self.sub(x, unsafe {
            _mm256_and_si256(
                _mm256_cmpgt_epi64(x, self.splat(bound.wrapping_sub(self.one))),
                self.splat(bound),
            )
        })
    }
}

impl Doubles for Avx2 {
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

    #[inline(always)]
    fn float_mul(self, x: __m256i, y: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_castpd_si256(_mm256_mul_pd(_mm256_castsi256_pd(x), _mm256_castsi256_pd(y))) }
    }

    #[inline(always)]
    fn fused_add(self, x: __m256i, y: __m256i, z: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe {
            _mm256_castpd_si256(_mm256_fmadd_pd(
                _mm256_castsi256_pd(x),
                _mm256_castsi256_pd(y),
                _mm256_castsi256_pd(z),
            ))
        }
    }

    #[inline(always)]
    fn fused_sub(self, x: __m256i, y: __m256i, z: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe {
            _mm256_castpd_si256(_mm256_fmsub_pd(
                _mm256_castsi256_pd(x),
                _mm256_castsi256_pd(y),
                _mm256_castsi256_pd(z),
            ))
        }
    }

    #[inline(always)]
    fn shift_left(self, x: __m256i, bits: u32) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_sllv_epi64(x, self.splat(bits.into())) }
    }

    #[inline(always)]
    fn where_negative(self, x: __m256i, value: u64) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_and_si256(_mm256_cmpgt_epi64(self.splat(0), x), self.splat(value)) }
    }

    #[inline(always)]
    fn pinned(self, x: __m256i) -> __m256i {
        #[inline]
        #[target_feature(enable = "avx2")]
        fn enabled(mut x: __m256i) -> __m256i {
            // SAFETY: there is no instruction.
            unsafe {
                std::arch::asm!("/* {} */", inout(ymm_reg) x, options(nomem, nostack, preserves_flags))
            };
            x
        }
        // SAFETY: `self` proves the features.
        unsafe { enabled(x) }
    }
}
