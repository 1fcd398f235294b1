//! The AVX-512 instructions: eight lanes, which multiply as [`Doubles`] unless the CPU has IFMA.

use std::arch::x86_64::*;

use super::doubles::Doubles;
use super::lanes::{Block, Job, PACKED_PADDING, Vectors};
use crate::params::MODULUS_BITS;
use crate::wire::low_bits;

/// For each lane, the numbers of the four 16-bit words that cover its packed value.
const PACKED_WORDS: [u64; 8] = {
    let mut lanes = [0; 8];
    let mut lane = 0;
    while lane < 8 {
        lanes[lane] =
            0x0003_0002_0001_0000 + 0x0001_0001_0001_0001 * (lane as u64 * MODULUS_BITS as u64 / 16);
        lane += 1;
    }
    lanes
};

/// For each lane, the bit of its first word at which its packed value starts.
const PACKED_SHIFTS: [u64; 8] = [0, 2, 4, 6, 8, 10, 12, 14];

/// Proof that the CPU has AVX-512 F and BW, with the means `M` of multiplying.
#[derive(Clone, Copy, Debug)]
pub struct Avx512<M>(M);

/// Multiplies in double precision.
#[derive(Clone, Copy, Debug)]
pub struct Plain;

impl<M: Copy> Avx512<M> {
    pub fn detect(multiplier: M) -> Option<Self> {
        (is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw"))
            .then_some(Self(multiplier))
    }

    #[inline(always)]
    pub fn multiplier(self) -> M {
        self.0
    }

    /// One round of a transposition: of two vectors, the even 128-bit quarters and the odd ones.
    #[inline(always)]
    fn deal_quarters(self, x: __m512i, y: __m512i) -> (__m512i, __m512i) {
        // SAFETY: `self` proves the features.
        unsafe { (_mm512_shuffle_i64x2::<0b10_00_10_00>(x, y), _mm512_shuffle_i64x2::<0b11_01_11_01>(x, y)) }
    }

    /// Of two neighbouring rows, the even columns and the odd ones.
    #[inline(always)]
    fn deal_lanes(self, rows: &[u64]) -> (__m512i, __m512i) {
        let (x, y) = (self.load(rows), self.load(&rows[8..]));
        // SAFETY: `self` proves the features.
        unsafe { (_mm512_unpacklo_epi64(x, y), _mm512_unpackhi_epi64(x, y)) }
    }
}

impl Avx512<Plain> {
    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "avx512f,avx512bw")]
        fn enabled(lanes: Avx512<Plain>, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves the features.
        unsafe { enabled(self, job) }
    }
}

impl<M: Copy> Vectors for Avx512<M> {
    const WIDTH: usize = 8;
    type Vector = __m512i;

    #[inline(always)]
    fn splat(self, value: u64) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_set1_epi64(value.cast_signed()) }
    }

    #[inline(always)]
    fn load(self, values: &[u64]) -> __m512i {
        // SAFETY: `self` proves the features, and the slice has the 64 bytes read.
        unsafe { _mm512_loadu_si512(values[..8].as_ptr().cast()) }
    }

    #[inline(always)]
    fn store(self, vector: __m512i, values: &mut [u64]) {
        // SAFETY: `self` proves the features, and the slice has the 64 bytes written.
        unsafe { _mm512_storeu_si512(values[..8].as_mut_ptr().cast(), vector) }
    }

    #[inline(always)]
    fn load_bytes(self, bytes: &[u8]) -> __m512i {
        // SAFETY: `self` proves the features, and the slice has the 8 bytes read.
        unsafe { _mm512_cvtepu8_epi64(_mm_loadl_epi64(bytes[..8].as_ptr().cast())) }
    }

    #[inline(always)]
    fn load_packed(self, group: &[u8; PACKED_PADDING], _: usize) -> __m512i {
        // SAFETY: `self` proves the features, and the array has the 64 bytes read.
        let values = unsafe {
            let bytes = _mm512_loadu_si512(group.as_ptr().cast());
            _mm512_srlv_epi64(
                _mm512_permutexvar_epi16(self.load(&PACKED_WORDS), bytes),
                self.load(&PACKED_SHIFTS),
            )
        };
        self.bit_field(values, 0, MODULUS_BITS)
    }

    #[inline(always)]
    fn load_columns(self, block: &Block, _: usize) -> [__m512i; 8] {
        let (even0, odd0) = self.deal_lanes(block);
        let (even1, odd1) = self.deal_lanes(&block[16..]);
        let (even2, odd2) = self.deal_lanes(&block[32..]);
        let (even3, odd3) = self.deal_lanes(&block[48..]);

        let (top04, top26) = self.deal_quarters(even0, even1);
        let (top15, top37) = self.deal_quarters(odd0, odd1);
        let (bottom04, bottom26) = self.deal_quarters(even2, even3);
        let (bottom15, bottom37) = self.deal_quarters(odd2, odd3);

        let (x0, x4) = self.deal_quarters(top04, bottom04);
        let (x1, x5) = self.deal_quarters(top15, bottom15);
        let (x2, x6) = self.deal_quarters(top26, bottom26);
        let (x3, x7) = self.deal_quarters(top37, bottom37);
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
    fn add(self, x: __m512i, y: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_add_epi64(x, y) }
    }

    #[inline(always)]
    fn sub(self, x: __m512i, y: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_sub_epi64(x, y) }
    }

    #[inline(always)]
    fn bit_field(self, x: __m512i, shift: u32, bits: u32) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe {
            _mm512_and_si512(_mm512_srlv_epi64(x, self.splat(shift.into())), self.splat(low_bits(bits)))
        }
    }

    #[inline(always)]
    fn reduce_once(self, x: __m512i, bound: u64) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_min_epu64(x, self.sub(x, self.splat(bound))) }
    }
}

impl Doubles for Avx512<Plain> {
    #[inline(always)]
    fn float_add(self, x: __m512i, y: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_castpd_si512(_mm512_add_pd(_mm512_castsi512_pd(x), _mm512_castsi512_pd(y))) }
    }

    #[inline(always)]
    fn float_sub(self, x: __m512i, y: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_castpd_si512(_mm512_sub_pd(_mm512_castsi512_pd(x), _mm512_castsi512_pd(y))) }
    }

    #[inline(always)]
    fn float_mul(self, x: __m512i, y: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_castpd_si512(_mm512_mul_pd(_mm512_castsi512_pd(x), _mm512_castsi512_pd(y))) }
    }

    #[inline(always)]
    fn fused_add(self, x: __m512i, y: __m512i, z: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe {
            _mm512_castpd_si512(_mm512_fmadd_pd(
                _mm512_castsi512_pd(x),
                _mm512_castsi512_pd(y),
                _mm512_castsi512_pd(z),
            ))
        }
    }

    #[inline(always)]
    fn fused_sub(self, x: __m512i, y: __m512i, z: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe {
            _mm512_castpd_si512(_mm512_fmsub_pd(
                _mm512_castsi512_pd(x),
                _mm512_castsi512_pd(y),
                _mm512_castsi512_pd(z),
            ))
        }
    }

    #[inline(always)]
    fn shift_left(self, x: __m512i, bits: u32) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_sllv_epi64(x, self.splat(bits.into())) }
    }

    #[inline(always)]
    fn where_negative(self, x: __m512i, value: u64) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_and_si512(_mm512_srai_epi64::<63>(x), self.splat(value)) }
    }

    #[inline(always)]
    fn pinned(self, x: __m512i) -> __m512i {
        #[inline]
        #[target_feature(enable = "avx512f")]
        fn enabled(mut x: __m512i) -> __m512i {
            // SAFETY: there is no instruction.
            unsafe {
                std::arch::asm!("/* {} */", inout(zmm_reg) x, options(nomem, nostack, preserves_flags))
            };
            x
        }
        // SAFETY: `self` proves the features.
        unsafe { enabled(x) }
    }
}
