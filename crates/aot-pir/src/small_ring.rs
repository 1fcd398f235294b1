//! The switch of an answer to the small ring, which halves its mask.
//!
//! The small ring is that of Y = X², modulo 2^25. Two ciphertexts in it that share the mask α, under the
//! secrets z₀ and z₁, are one ciphertext (α(X²), b₀(X²) + X·b₁(X²)) under z = z₀(X²) + X·z₁(X²). So the
//! usual transform serves, as exact integer arithmetic: no sum here comes near Q.

use bytemuck::Zeroable;

use crate::evaluation_key::EvaluationKey;
use crate::gadget::Decomposer;
use crate::kernel::Kernel;
use crate::params::{DEGREE, MODULUS_BITS, Q, SMALL_GADGET, SMALL_MODULUS_BITS};
use crate::poly::{Ciphertext, Poly};
use crate::wire::low_bits;

/// A multiple of the small modulus that exceeds any sum of digits times key rows.
const LIFT: u64 = ((DEGREE * SMALL_GADGET.digits) as u64) << (SMALL_GADGET.bits - 1 + SMALL_MODULUS_BITS);

const _: () = assert!(2 * LIFT < Q);

/// Adds an encryption of −mask·s under z to the coefficients `[a, b]`, scaled up to the modulus 2^50.
pub fn add_switched(
    kernel: Kernel,
    key: &EvaluationKey,
    mask: &Poly,
    decomposer: &mut Decomposer,
    [a, b]: [&mut Poly; 2],
) {
    let offset = SMALL_GADGET.offset();
    let mut coefficients = Poly::ZERO;
    kernel.inverse(mask, offset, &mut coefficients);

    // mask·s = even(X²)·s + odd(X²)·X·s
    let mut sum = Ciphertext::zeroed();
    for (parity, rows) in key.small().chunks(SMALL_GADGET.digits).enumerate() {
        let half = decomposer.coefficients.values.as_chunks_mut().0;
        for (places, pair) in half.iter_mut().zip(coefficients.values.as_chunks::<2>().0) {
            // The digits of the bare offset are zero.
            *places = [pair[parity], offset];
        }
        decomposer.add_digits(kernel, SMALL_GADGET, rows, &mut sum);
    }

    for (slots, total) in [(&sum.a, a), (&sum.b, b)] {
        kernel.inverse(slots, LIFT, &mut coefficients);
        for (total, value) in total.values.iter_mut().zip(&coefficients.values) {
            *total += (value & low_bits(SMALL_MODULUS_BITS)) << (MODULUS_BITS - SMALL_MODULUS_BITS);
        }
    }
}
