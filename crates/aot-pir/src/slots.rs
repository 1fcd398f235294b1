//! Where each value of a polynomial sits in NTT form, and the tables that follow from that order.

use std::sync::LazyLock;

use crate::field::{multiply, reverse_bits};
use crate::params::{DEGREE, MAX_LEVELS};
use crate::poly::Poly;

/// ψ, a root of unity of order 2·DEGREE.
const ROOT: u64 = 765_727_830_662_934;

pub const ROOT_ORDER: usize = 2 * DEGREE;

/// ψ^exponent.
pub fn root_power(exponent: usize) -> u64 {
    static POWERS: LazyLock<Vec<u64>> = LazyLock::new(|| {
        std::iter::successors(Some(1), |&power| Some(multiply(power, ROOT))).take(ROOT_ORDER).collect()
    });
    POWERS[exponent % ROOT_ORDER]
}

/// Slot `slot` holds the polynomial's value at ψ to this power.
///
/// The order is bit-reversed, with every 8 × 8 block transposed: the transform transposes to keep its
/// last three stages in whole vectors, and nothing is gained by transposing back.
pub fn exponent_of(slot: usize) -> usize {
    2 * reverse_bits(transposed(slot), DEGREE.ilog2()) + 1
}

fn slot_of(exponent: usize) -> usize {
    transposed(reverse_bits(exponent % ROOT_ORDER / 2, DEGREE.ilog2()))
}

fn transposed(slot: usize) -> usize {
    slot & !63 | (slot & 7) << 3 | (slot >> 3) & 7
}

/// The two maps that one level of the expansion needs, in NTT form.
pub struct Level {
    origins: [u16; DEGREE],
    /// X^(−2^level), which moves the odd terms onto the even ones.
    pub shift: Poly,
}

impl Level {
    pub fn get(level: usize) -> &'static Self {
        static TABLES: LazyLock<Vec<Level>> = LazyLock::new(|| (0..MAX_LEVELS).map(Level::new).collect());
        &TABLES[level]
    }

    fn new(level: usize) -> Self {
        let power = (DEGREE >> level) + 1;
        Self {
            origins: std::array::from_fn(|slot| slot_of(exponent_of(slot) * power) as u16),
            shift: Poly::from_fn(|slot| root_power(exponent_of(slot) * (ROOT_ORDER - (1 << level)))),
        }
    }

    /// Substitutes X^(DEGREE/2^level + 1) for X, which negates the odd powers of X^(2^level).
    pub fn automorphism(&self, poly: &Poly, image: &mut Poly) {
        for (value, &origin) in image.values.iter_mut().zip(&self.origins) {
            *value = poly.values[usize::from(origin) % DEGREE];
        }
    }
}
