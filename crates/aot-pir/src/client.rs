//! The client: keys, queries and decoding.
//!
//! No branch or address here depends on the secret, the errors or the index. All of it runs on the
//! portable kernel, so that there is one path to check and it is made of integer instructions.

use std::fmt;

use rand::CryptoRng;
use subtle::{ConditionallySelectable, ConstantTimeEq};

use crate::error::Error;
use crate::grid::Grid;
use crate::kernel::{Kernel, Portable};
use crate::params::{
    ANSWER_A_BITS, ANSWER_B_BITS, BYTE_CENTRE, BYTE_SCALE, DEGREE, ERROR_COINS, FOLD_GADGET, LEVEL_GADGETS,
    Q, RECORD_BYTES, SQUARE_GADGET,
};
use crate::poly::{Poly, SecretPoly};
use crate::slots::Level;
use crate::wire::{self, KEY_BYTES, Masks, QUERY_BYTES, low_bits};

/// A client's secret. It lives in memory only, and is wiped when dropped.
pub struct SecretKey {
    /// The ternary polynomial s, in NTT form.
    secret: SecretPoly,
}

impl SecretKey {
    /// Draws a new secret.
    pub fn generate(rng: &mut (impl CryptoRng + ?Sized)) -> Self {
        let field = Portable::new();
        let coefficients = sample(rng, |word| field.difference(((u128::from(word) * 3) >> 64) as u64, 1));
        let mut secret = SecretPoly::zero();
        Kernel::portable().forward(&*coefficients, &mut secret);
        Self { secret }
    }

    /// The [`KEY_BYTES`] that a server needs in order to answer this secret's queries.
    pub fn evaluation_key(&self, rng: &mut (impl CryptoRng + ?Sized)) -> Vec<u8> {
        let field = Portable::new();
        let mut bytes = Vec::with_capacity(KEY_BYTES);
        let mut masks = Masks::begin(rng, &mut bytes);
        let mut message = SecretPoly::zero();
        for (level, gadget) in LEVEL_GADGETS.into_iter().enumerate() {
            Level::get(level).automorphism(&self.secret, &mut message);
            for digit in 0..gadget.digits {
                self.encrypt(&message, Q - gadget.weight(digit), &sample_error(rng), &mut masks, &mut bytes);
            }
        }
        for (square, &value) in message.values.iter_mut().zip(&self.secret.values) {
            *square = field.product(value, value, 0);
        }
        for digit in 0..SQUARE_GADGET.digits {
            self.encrypt(&message, SQUARE_GADGET.weight(digit), &sample_error(rng), &mut masks, &mut bytes);
        }
        bytes
    }

    /// The [`QUERY_BYTES`] that ask for record `index` of a window of `window_len` records.
    ///
    /// The time taken depends neither on the secret nor on which valid index is given.
    pub fn query(
        &self,
        window_len: usize,
        index: usize,
        rng: &mut (impl CryptoRng + ?Sized),
    ) -> Result<Vec<u8>, Error> {
        let grid = Grid::new(window_len)?;
        if index >= window_len {
            return Err(Error::BadIndex);
        }
        let mut message = SecretPoly::zero();
        Kernel::portable().forward(&*selection(grid, index), &mut message);
        let mut bytes = Vec::with_capacity(QUERY_BYTES);
        let mut masks = Masks::begin(rng, &mut bytes);
        self.encrypt(&message, 1, &sample_error(rng), &mut masks, &mut bytes);
        Ok(bytes)
    }

    /// The record in an answer, in constant time.
    ///
    /// Anything of the right length decodes to some record: the caller must authenticate it, and must not
    /// let the server learn the outcome.
    pub fn decode(&self, answer: &[u8]) -> Result<Box<[u8; RECORD_BYTES]>, Error> {
        let phase = self.answer_phase(answer)?;
        let step_bits = ANSWER_A_BITS - u8::BITS;
        let mut record = Box::new([0; RECORD_BYTES]);
        for (byte, &value) in record.iter_mut().zip(&phase.values) {
            let nearest = value.wrapping_add(1 << (step_bits - 1)) >> step_bits;
            *byte = nearest.wrapping_add(BYTE_CENTRE) as u8;
        }
        Ok(record)
    }

    /// The coefficients of b − a·s modulo 2^ANSWER_A_BITS.
    pub(crate) fn answer_phase(&self, answer: &[u8]) -> Result<SecretPoly, Error> {
        let [a, b] = wire::read_answer(answer)?;
        let field = Portable::new();
        let mut product = SecretPoly::zero();
        Kernel::portable().forward(&a, &mut product);
        for (value, &secret) in product.values.iter_mut().zip(&self.secret.values) {
            *value = field.product(*value, secret, 0);
        }
        // This multiple of the small modulus exceeds |a·s|, so the sum is an integer that Q never wraps.
        let lift = (DEGREE as u64) << ANSWER_A_BITS;
        let mut phase = SecretPoly::zero();
        Kernel::portable().inverse(&product, lift, &mut phase);
        for (value, &b) in phase.values.iter_mut().zip(&b.values) {
            *value = (b << (ANSWER_A_BITS - ANSWER_B_BITS)).wrapping_sub(*value) & low_bits(ANSWER_A_BITS);
        }
        Ok(phase)
    }

    /// Writes b = a·s + scale·message + error, for the next mask a.
    fn encrypt(&self, message: &Poly, scale: u64, error: &Poly, masks: &mut Masks, bytes: &mut Vec<u8>) {
        let field = Portable::new();
        let mut a = Poly::ZERO;
        masks.fill(&mut a);
        // The secret values in `b` are all overwritten by public ones.
        let mut b = Poly::ZERO;
        Kernel::portable().forward(error, &mut b);
        for (slot, value) in b.values.iter_mut().enumerate() {
            let phase = field.product(message.values[slot], scale, *value);
            *value = field.product(a.values[slot], self.secret.values[slot], phase);
        }
        wire::write_body(&b, bytes);
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SecretKey(<redacted>)")
    }
}

/// The coefficients of a query's message. Every leaf is written, whichever is chosen.
fn selection(grid: Grid, index: usize) -> SecretPoly {
    let (row, column) = grid.locate(index);
    let mut message = SecretPoly::zero();

    let rows = grid.row_tree();
    let chosen = rows.prescaled(BYTE_SCALE);
    for leaf in 0..rows.leaves {
        message.values[rows.coefficient(leaf)] = u64::conditional_select(&0, &chosen, leaf.ct_eq(&row));
    }

    let bits = grid.column_tree();
    for leaf in 0..bits.leaves {
        let bit = column >> (grid.column_bits as usize - 1 - leaf / FOLD_GADGET.digits) & 1;
        let weight = bits.prescaled(FOLD_GADGET.weight(leaf % FOLD_GADGET.digits));
        message.values[bits.coefficient(leaf)] = u64::conditional_select(&0, &weight, bit.ct_eq(&1));
    }
    message
}

/// Centred binomial coefficients.
fn sample_error(rng: &mut (impl CryptoRng + ?Sized)) -> SecretPoly {
    let field = Portable::new();
    let heads = |coins: u64| u64::from((coins & low_bits(ERROR_COINS)).count_ones());
    sample(rng, |word| field.difference(heads(word), heads(word >> ERROR_COINS)))
}

/// A polynomial with each coefficient made from 64 random bits.
fn sample(rng: &mut (impl CryptoRng + ?Sized), coefficient: impl Fn(u64) -> u64) -> SecretPoly {
    let mut poly = SecretPoly::zero();
    rng.fill_bytes(bytemuck::cast_slice_mut(&mut poly.values));
    poly.values.iter_mut().for_each(|value| *value = coefficient(u64::from_le(*value)));
    poly
}

/// Transfers would still succeed with a weak secret or no errors at all, so these look at them directly.
#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::SeedableRng;
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::evaluation_key::KEY_CIPHERTEXTS;
    use crate::field::multiply;
    use crate::poly::Ciphertext;

    fn signed_coefficients(poly: &Poly) -> Vec<i64> {
        let mut lifted = Poly::ZERO;
        Kernel::portable().inverse(poly, Q / 2, &mut lifted);
        lifted.values.iter().map(|value| value.cast_signed() - (Q / 2).cast_signed()).collect()
    }

    /// Checks that `ciphertext` holds `scale · message` plus a full-sized error, and returns the error.
    fn checked_error(key: &SecretKey, ciphertext: &Ciphertext, message: &Poly, scale: u64) -> Vec<i64> {
        let error = signed_coefficients(&Poly::from_fn(|slot| {
            let masked = multiply(ciphertext.a.values[slot], key.secret.values[slot]);
            (ciphertext.b.values[slot] + 2 * Q - masked - multiply(message.values[slot], scale)) % Q
        }));
        assert!(error.iter().all(|value| value.abs() <= ERROR_COINS.into()));
        let variance = error.iter().map(|value| value * value).sum::<i64>() as f64 / DEGREE as f64;
        assert!((9.0..12.0).contains(&variance), "variance {variance}");
        error
    }

    #[test]
    fn the_secret_is_evenly_ternary() {
        let secret = signed_coefficients(&SecretKey::generate(&mut ChaCha8Rng::seed_from_u64(1)).secret);
        let counts = [-1, 0, 1].map(|value| secret.iter().filter(|&&found| found == value).count());
        assert_eq!(counts.iter().sum::<usize>(), DEGREE);
        assert!(counts.iter().all(|count| count.abs_diff(DEGREE / 3) < 80), "{counts:?}");
    }

    #[test]
    fn every_ciphertext_has_its_own_mask_and_error() {
        let rng = &mut ChaCha8Rng::seed_from_u64(2);
        let key = SecretKey::generate(rng);
        let mut ciphertexts: Vec<Ciphertext> = bytemuck::zeroed_vec(KEY_CIPHERTEXTS + 2);
        let (rows, queries) = ciphertexts.split_at_mut(KEY_CIPHERTEXTS);
        let mut errors = Vec::new();
        let mut message = Poly::ZERO;

        Kernel::portable().forward(&*selection(Grid::new(4096).unwrap(), 77), &mut message);
        for query in queries {
            wire::read_seeded(&key.query(4096, 77, rng).unwrap(), std::slice::from_mut(query)).unwrap();
            errors.push(checked_error(&key, query, &message, 1));
        }

        wire::read_seeded(&key.evaluation_key(rng), rows).unwrap();
        let mut rows = rows.iter();
        for (level, gadget) in LEVEL_GADGETS.into_iter().enumerate() {
            Level::get(level).automorphism(&key.secret, &mut message);
            for (digit, row) in rows.by_ref().take(gadget.digits).enumerate() {
                errors.push(checked_error(&key, row, &message, Q - gadget.weight(digit)));
            }
        }
        let square = Poly::from_fn(|slot| multiply(key.secret.values[slot], key.secret.values[slot]));
        for (digit, row) in rows.enumerate() {
            errors.push(checked_error(&key, row, &square, SQUARE_GADGET.weight(digit)));
        }

        let masks: HashSet<_> = ciphertexts.iter().map(|ciphertext| &ciphertext.a.values).collect();
        assert_eq!(masks.len(), ciphertexts.len());
        assert_eq!(errors.iter().collect::<HashSet<_>>().len(), ciphertexts.len());
    }
}
