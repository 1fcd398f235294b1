//! The scheme's parameters. Security and the failure bound rest on them: see `docs/pir.md`.

use crate::gadget::Gadget;

/// The size of a record: one byte for each coefficient of a polynomial.
pub const RECORD_BYTES: usize = DEGREE;

/// The most records that one query can choose among.
pub const MAX_WINDOW: usize = 65_536;

/// Polynomials are taken modulo X^DEGREE + 1.
pub const DEGREE: usize = 2048;

pub const MODULUS_BITS: u32 = 50;

/// The ciphertext modulus, a prime that is 1 modulo 2·DEGREE.
pub const Q: u64 = (1 << MODULUS_BITS) - (1 << 14) + 1;

/// The distance between neighbouring byte values in a ciphertext.
pub const BYTE_SCALE: u64 = Q / 256;

/// Subtracted from every byte, because a record's magnitude multiplies the noise.
pub const BYTE_CENTRE: u64 = 128;

/// An error is the difference of two sums of this many random bits: σ = √10.5 ≈ 3.24.
pub const ERROR_COINS: u32 = 21;

/// The most levels of an expansion. Each halves the coefficients that a node holds.
pub const MAX_LEVELS: usize = DEGREE.ilog2() as usize;

/// The gadgets that differ between the formats.
pub struct Gadgets {
    /// For the key switch at each level of the expansion. Every later level doubles the variance that a
    /// level adds, so the early ones, which have few nodes, are precise and the late ones are cheap.
    ///
    /// A level with `None` has no key. It applies the next level's automorphism twice, which is the same
    /// map at levels 0 to 4.
    pub levels: &'static [Option<Gadget>],
    /// For the half `a` of what the fold multiplies. The query has a leaf for each weight.
    pub fold_a: Gadget,
    /// For the half `b`, which bears larger digits. Each weight is also one of `fold_a`.
    pub fold_b: Gadget,
}

pub const LONG_GADGETS: Gadgets = {
    let fine = Some(Gadget { digits: 5, bits: 8 });
    let medium = Some(Gadget { digits: 4, bits: 10 });
    let coarse = Some(Gadget { digits: 3, bits: 12 });
    Gadgets {
        levels: &[fine, fine, medium, medium, medium, medium, coarse, coarse, coarse],
        fold_a: Gadget { digits: 3, bits: 6 },
        fold_b: Gadget { digits: 3, bits: 6 },
    }
};

pub const SHORT_GADGETS: Gadgets = Gadgets {
    levels: &[
        None,
        Some(Gadget { digits: 9, bits: 5 }),
        None,
        Some(Gadget { digits: 7, bits: 6 }),
        None,
        Some(Gadget { digits: 6, bits: 7 }),
        Some(Gadget { digits: 5, bits: 8 }),
        Some(Gadget { digits: 4, bits: 10 }),
        Some(Gadget { digits: 4, bits: 10 }),
        Some(Gadget { digits: 3, bits: 12 }),
        Some(Gadget { digits: 3, bits: 12 }),
    ],
    fold_a: Gadget { digits: 4, bits: 5 },
    fold_b: Gadget { digits: 2, bits: 10 },
};

/// The gadget of the key for s², which completes an RGSW ciphertext.
pub const SQUARE_GADGET: Gadget = Gadget { digits: 3, bits: 13 };

/// The most digits of any gadget.
pub const MAX_DIGITS: usize = 9;

/// The digits of a fold's two gadgets together, in either format.
pub const FOLD_DIGITS: usize = 6;

/// The bits kept of each coefficient that a short query sends.
pub const SHORT_QUERY_BITS: u32 = 36;

/// A short answer is under two secrets of half the degree, which are safe only with a small modulus.
pub const SMALL_DEGREE: usize = DEGREE / 2;
pub const SMALL_MODULUS_BITS: u32 = 25;

/// The gadget of the key that switches an answer to the small ring.
pub const SMALL_GADGET: Gadget = Gadget { digits: 7, bits: 3 };

/// The bits kept of each coefficient of an answer's `a`. The secret multiplies its rounding error.
pub const ANSWER_A_BITS: u32 = 18;

/// The bits kept of each coefficient of a long answer's `b`.
pub const LONG_ANSWER_B_BITS: u32 = 12;

/// The same for a short answer: up to [`QUIET_WINDOW`] records, and beyond.
pub const SHORT_ANSWER_B_BITS: [u32; 2] = [9, 10];

/// The largest window whose noise leaves room for the coarser rounding of a short answer.
pub const QUIET_WINDOW: usize = 8192;
