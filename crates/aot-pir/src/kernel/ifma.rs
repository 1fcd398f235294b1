//! The AVX-512 kernel: eight lanes, with the 52-bit multiply-add of IFMA.
//!
//! Butterflies are Harvey's. Forward ones keep values below 4Q and inverse ones below 2Q; 4Q < 2^52.

use std::arch::x86_64::*;
use std::sync::LazyLock;

use super::lanes::{Block, Job, Lanes, PACKED_PADDING, Twiddle};
use super::portable::WRAP;
use super::twiddles::Twiddles;
use crate::params::{MODULUS_BITS, Q};
use crate::wire::low_bits;

/// w and ⌊w·2^52 / Q⌋, for Shoup's multiplication.
static TWIDDLES: LazyLock<Box<Twiddles>> = LazyLock::new(|| {
    Twiddles::new(|value| Twiddle { value, quotient: ((u128::from(value) << 52) / u128::from(Q)) as u64 })
});

/// For each lane, the numbers of the eight bytes that cover its packed value.
const PACKED_BYTES: [u64; 8] = {
    let mut lanes = [0; 8];
    let mut lane = 0;
    while lane < 8 {
        lanes[lane] = 0x0706_0504_0302_0100 + 0x0101_0101_0101_0101 * (lane as u64 * MODULUS_BITS as u64 / 8);
        lane += 1;
    }
    lanes
};

/// For each lane, the bit of its first byte at which its packed value starts.
const PACKED_SHIFTS: [u64; 8] = [0, 2, 4, 6, 0, 2, 4, 6];

/// Proof that the CPU has AVX-512 F, IFMA and VBMI.
#[derive(Clone, Copy, Debug)]
pub struct Ifma(());

impl Ifma {
    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512ifma")
            && is_x86_feature_detected!("avx512vbmi");
        present.then_some(Self(()))
    }

    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "avx512f,avx512ifma,avx512vbmi")]
        fn enabled(lanes: Ifma, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves the features.
        unsafe { enabled(self, job) }
    }

    /// Adds the low 52 bits of x·y.
    #[inline(always)]
    fn add_low(self, sum: __m512i, x: __m512i, y: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_madd52lo_epu64(sum, x, y) }
    }

    /// Adds the high 52 bits of x·y.
    #[inline(always)]
    fn add_high(self, sum: __m512i, x: __m512i, y: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_madd52hi_epu64(sum, x, y) }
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

impl Lanes for Ifma {
    const WIDTH: usize = 8;
    type Vector = __m512i;
    /// The sums of the low and of the high 52 bits of the products.
    type Sum = (__m512i, __m512i);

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
                _mm512_permutexvar_epi8(self.load(&PACKED_BYTES), bytes),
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
        let quotient = self.add_high(self.splat(0), x, w.quotient);
        let product = self.add_low(self.splat(0), x, w.value);
        self.bit_field(self.add_low(product, quotient, self.splat((1 << 52) - Q)), 0, 52)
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
    fn inverse_butterfly(self, x: __m512i, y: __m512i, w: Twiddle<__m512i>) -> (__m512i, __m512i) {
        let difference = self.sub(self.add(x, self.splat(2 * Q)), y);
        (self.reduce_once(self.add(x, y), 2 * Q), self.scale(difference, w))
    }

    #[inline(always)]
    fn begin_sum(self, start: __m512i) -> Self::Sum {
        (start, self.splat(0))
    }

    #[inline(always)]
    fn add_to_sum(self, (low, high): Self::Sum, x: __m512i) -> Self::Sum {
        (self.add(low, x), high)
    }

    #[inline(always)]
    fn add_entered(self, x: Self::Vector, y: Self::Vector) -> Self::Vector {
        self.add(x, y)
    }

    #[inline(always)]
    fn multiply_add(self, (low, high): Self::Sum, x: __m512i, y: __m512i) -> Self::Sum {
        (self.add_low(low, x, y), self.add_high(high, x, y))
    }

    #[inline(always)]
    fn finish_sum(self, (low, high): Self::Sum, _: usize) -> __m512i {
        // 2^52 is 4·WRAP modulo Q. Folding twice with it leaves 58 bits; folding at bit 50 leaves under 2Q.
        let wrap = self.splat(4 * WRAP);
        // A product takes only 52 bits of `high`, so the bits above them go straight to the carry.
        let carry =
            self.add_high(self.add_low(self.splat(0), self.bit_field(high, 52, 12), wrap), high, wrap);
        let folded = self.add_low(self.add_low(low, high, wrap), carry, wrap);
        let excess = self.bit_field(folded, MODULUS_BITS, u64::BITS - MODULUS_BITS);
        self.reduce_once(self.add_low(self.bit_field(folded, 0, MODULUS_BITS), excess, self.splat(WRAP)), Q)
    }
}
