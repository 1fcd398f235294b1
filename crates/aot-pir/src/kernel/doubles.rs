//! Exact arithmetic modulo Q in double precision, for instruction sets with no wide integer product.
//!
//! A fused multiply-add recovers the part of a product that rounding dropped. The working form is a signed
//! integer held in a double. It stays below 4Q < 2^52 in magnitude: `centre` leaves at most Q/2 and a
//! little, and `scale` at most Q/2 plus a 32nd of its input.

use std::sync::LazyLock;

use super::lanes::{Lanes, Twiddle, Vectors};
use super::twiddles::Twiddles;
use crate::params::{MODULUS_BITS, Q};

/// Doubles within 2^51 of this are one apart: adding it rounds, and puts the integer in the low bits.
const UNITS: f64 = (3u64 << 51) as f64;

/// Doubles within 2^102 of this are 2^51 apart: adding it does the same for the high half of a product.
const HIGH_UNITS: f64 = (3u128 << 102) as f64;

/// w, taken between −Q/2 and Q/2, and w / Q.
static TWIDDLES: LazyLock<Box<Twiddles>> = LazyLock::new(|| {
    Twiddles::new(|value| {
        let centred = if value > Q / 2 { value as f64 - Q as f64 } else { value as f64 };
        Twiddle { value: centred.to_bits(), quotient: (centred / Q as f64).to_bits() }
    })
});

/// Vectors whose lanes can also be taken as doubles.
pub trait Doubles: Vectors {
    fn float_add(self, x: Self::Vector, y: Self::Vector) -> Self::Vector;
    fn float_sub(self, x: Self::Vector, y: Self::Vector) -> Self::Vector;
    fn float_mul(self, x: Self::Vector, y: Self::Vector) -> Self::Vector;
    /// x·y + z, rounded once.
    fn fused_add(self, x: Self::Vector, y: Self::Vector, z: Self::Vector) -> Self::Vector;
    /// x·y − z, rounded once.
    fn fused_sub(self, x: Self::Vector, y: Self::Vector, z: Self::Vector) -> Self::Vector;
    fn shift_left(self, x: Self::Vector, bits: u32) -> Self::Vector;
    /// `value` where `x` is negative as an integer, and zero elsewhere.
    fn where_negative(self, x: Self::Vector, value: u64) -> Self::Vector;
    /// `x`, made in a register here and now. The optimiser would otherwise reorder a long sum, and keep all
    /// its terms on the stack meanwhile.
    fn pinned(self, x: Self::Vector) -> Self::Vector;

    #[inline(always)]
    fn float(self, value: f64) -> Self::Vector {
        self.splat(value.to_bits())
    }

    /// The integer nearest to x·y, which must be below 2^51 in magnitude.
    #[inline(always)]
    fn nearest_product(self, x: Self::Vector, y: Self::Vector) -> Self::Vector {
        self.float_sub(self.fused_add(x, y, self.float(UNITS)), self.float(UNITS))
    }

    /// The representative of x nearest to zero.
    #[inline(always)]
    fn centre(self, x: Self::Vector) -> Self::Vector {
        self.fused_add(self.nearest_product(x, self.float(1.0 / Q as f64)), self.float(-(Q as f64)), x)
    }

    /// x·(2^14 − 1), which is x·2^50 modulo Q.
    #[inline(always)]
    fn wrap(self, x: Self::Vector) -> Self::Vector {
        self.sub(self.shift_left(x, 14), x)
    }
}

impl<D: Doubles> Lanes for D {
    /// The sums of the bit patterns of the low and the high halves of the products.
    type Sum = (D::Vector, D::Vector);

    #[inline(always)]
    fn twiddles(self) -> &'static Twiddles {
        &TWIDDLES
    }

    #[inline(always)]
    fn enter(self, x: D::Vector) -> D::Vector {
        self.enter_small(x, 0)
    }

    #[inline(always)]
    fn enter_small(self, x: D::Vector, centre: u64) -> D::Vector {
        self.float_sub(self.add(x, self.float(UNITS)), self.float(UNITS + centre as f64))
    }

    #[inline(always)]
    fn enter_large(self, x: D::Vector) -> D::Vector {
        self.centre(self.enter(x))
    }

    #[inline(always)]
    fn leave(self, x: D::Vector) -> D::Vector {
        self.leave_scaled(self.centre(x))
    }

    #[inline(always)]
    fn leave_scaled(self, x: D::Vector) -> D::Vector {
        let signed = self.sub(self.float_add(x, self.float(UNITS)), self.float(UNITS));
        self.add(signed, self.where_negative(signed, Q))
    }

    #[inline(always)]
    fn add_entered(self, x: D::Vector, y: D::Vector) -> D::Vector {
        self.float_add(x, y)
    }

    #[inline(always)]
    fn scale(self, x: D::Vector, w: Twiddle<D::Vector>) -> D::Vector {
        let quotient = self.nearest_product(x, w.quotient);
        let rounded = self.float_mul(x, w.value);
        let dropped = self.fused_sub(x, w.value, rounded);
        self.float_add(self.fused_add(quotient, self.float(-(Q as f64)), rounded), dropped)
    }

    /// Values start at Q/2 or less. Six stages take them to 3.85Q, and the last five from Q/2 to 3.37Q.
    #[inline(always)]
    fn forward_butterfly<const STAGE: u32>(
        self,
        x: D::Vector,
        y: D::Vector,
        w: Twiddle<D::Vector>,
    ) -> (D::Vector, D::Vector) {
        let x = if STAGE == 6 { self.centre(x) } else { x };
        let product = self.scale(y, w);
        (self.float_add(x, product), self.float_sub(x, product))
    }

    /// Sums double at each stage from Q or less, so reducing them at every other keeps them below 4Q.
    #[inline(always)]
    fn inverse_butterfly<const STAGE: u32>(
        self,
        x: D::Vector,
        y: D::Vector,
        w: Twiddle<D::Vector>,
    ) -> (D::Vector, D::Vector) {
        let sum = self.float_add(x, y);
        (if STAGE % 2 == 1 { self.centre(sum) } else { sum }, self.scale(self.float_sub(x, y), w))
    }

    #[inline(always)]
    fn empty_sum(self) -> Self::Sum {
        (self.splat(0), self.splat(0))
    }

    #[inline(always)]
    fn multiply_add(self, (lows, highs): Self::Sum, x: D::Vector, y: D::Vector) -> Self::Sum {
        let high = self.fused_add(x, y, self.float(HIGH_UNITS));
        let low = self.fused_add(x, y, self.float_sub(self.float(HIGH_UNITS + UNITS), high));
        (self.pinned(self.add(lows, low)), self.pinned(self.add(highs, high)))
    }

    #[inline(always)]
    fn finish_sum(self, (lows, highs): Self::Sum, terms: usize, addend: D::Vector) -> D::Vector {
        // Each term brought the bit patterns of the two constants with it. Both halves are signed: 128Q
        // outweighs the high ones, and 512Q the low ones together with the 2·high subtracted below.
        let terms = terms as u64;
        let high =
            self.sub(highs, self.splat(HIGH_UNITS.to_bits().wrapping_mul(terms).wrapping_sub(128 * Q)));
        let low = self.sub(lows, self.splat(UNITS.to_bits().wrapping_mul(terms).wrapping_sub(512 * Q)));

        // high·2^51 = high·2^15 − 2·high, and the part of high·2^15 above bit 50 wraps once more.
        let (top, bottom) = (self.bit_field(high, 35, 29), self.bit_field(high, 0, 35));
        let shifted = self.add(self.wrap(top), self.shift_left(bottom, 15));
        let folded = self.sub(self.add(self.add(low, addend), shifted), self.add(high, high));
        let excess = self.bit_field(folded, MODULUS_BITS, u64::BITS - MODULUS_BITS);
        self.reduce_once(self.add(self.bit_field(folded, 0, MODULUS_BITS), self.wrap(excess)), Q)
    }
}
