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

/// The slots move in runs of this many, so that one byte says where in its run each comes from.
const RUN: usize = 256;

/// The substitution of X^(DEGREE/2^level + 1) for X, which negates the odd powers of X^(2^level).
pub struct Automorphism {
    /// For each run of the image, the run that it comes from, and the origin there of each slot.
    origins: [(usize, [u8; RUN]); DEGREE / RUN],
}

impl Automorphism {
    pub fn of_level(level: usize) -> &'static Self {
        static TABLES: LazyLock<Vec<Automorphism>> =
            LazyLock::new(|| (0..MAX_LEVELS).map(Automorphism::new).collect());
        &TABLES[level]
    }

    fn new(level: usize) -> Self {
        let origin = |slot| slot_of(exponent_of(slot) * ((DEGREE >> level) + 1));
        let run = |run| (origin(run * RUN) / RUN, std::array::from_fn(|slot| origin(run * RUN + slot) as u8));
        Self { origins: std::array::from_fn(run) }
    }

    /// Maps each of `polys`, in NTT form, to its place in `images`.
    #[inline(never)]
    pub fn apply<const N: usize>(&self, polys: [&Poly; N], images: [&mut Poly; N]) {
        for (run, (source, origins)) in self.origins.iter().enumerate() {
            let sources = polys.map(|poly| &poly.values.as_chunks::<RUN>().0[*source]);
            for (slot, &origin) in origins.iter().enumerate() {
                for number in 0..N {
                    images[number].values[run * RUN + slot] = sources[number][usize::from(origin)];
                }
            }
        }
    }
}
