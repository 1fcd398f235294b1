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

/// Level 0 of the expansion parts rows from column bits, and each further level doubles the rows.
pub const LEVELS: usize = 9;

/// The key-switching gadget of each level. Every later level doubles the variance that a level adds,
/// so the early ones, which have few nodes, are precise and the late ones, which have many, are cheap.
pub const LEVEL_GADGETS: [Gadget; LEVELS] = {
    let fine = Gadget { digits: 5, bits: 8 };
    let medium = Gadget { digits: 4, bits: 10 };
    let coarse = Gadget { digits: 3, bits: 12 };
    [fine, fine, medium, medium, medium, medium, coarse, coarse, coarse]
};

/// The gadget of the key for s², which completes an RGSW ciphertext.
pub const SQUARE_GADGET: Gadget = Gadget { digits: 3, bits: 13 };

/// The gadget of the RGSW ciphertexts that fold the columns.
pub const FOLD_GADGET: Gadget = Gadget { digits: 3, bits: 6 };

/// The most digits of any gadget.
pub const MAX_DIGITS: usize = LEVEL_GADGETS[0].digits;

/// The bits kept of each coefficient of an answer's `a`. The secret multiplies its rounding error.
pub const ANSWER_A_BITS: u32 = 18;

/// The bits kept of each coefficient of an answer's `b`.
pub const ANSWER_B_BITS: u32 = 12;
