//! The client: keys, queries and decoding.
//!
//! No branch or address here depends on the secret, the errors or the index. All of it runs on the
//! portable kernel, so that there is one path to check and it is made of integer instructions.

use std::fmt;

use rand::CryptoRng;
use subtle::{ConditionallySelectable, ConstantTimeEq};

use crate::answer::Answer;
use crate::error::Error;
use crate::format::Format;
use crate::grid::Grid;
use crate::kernel::{Kernel, Portable};
use crate::params::{
    ANSWER_A_BITS, BYTE_CENTRE, BYTE_SCALE, DEGREE, ERROR_COINS, MODULUS_BITS, Q, RECORD_BYTES,
    SHORT_QUERY_BITS, SMALL_GADGET, SMALL_MODULUS_BITS, SQUARE_GADGET,
};
use crate::poly::{Poly, SecretPoly};
use crate::slots::{Automorphism, exponent_of, root_power};
use crate::wire::{self, Masks, low_bits};

/// A client's secret. It lives in memory only, and is wiped when dropped.
pub struct SecretKey {
    /// The ternary polynomial s, in NTT form.
    secret: SecretPoly,
    /// In the short format, the ternary polynomial z, in NTT form. Its even and its odd coefficients are
    /// the two secrets of the small ring.
    small_secret: Option<SecretPoly>,
}

impl SecretKey {
    /// Draws a new secret for the long format.
    pub fn generate(rng: &mut (impl CryptoRng + ?Sized)) -> Self {
        Self::generate_for(Format::Long, rng)
    }

    /// Draws a new secret, whose key, queries and answers will have `format`.
    pub fn generate_for(format: Format, rng: &mut (impl CryptoRng + ?Sized)) -> Self {
        let secret = sample_secret(rng);
        Self { secret, small_secret: (format == Format::Short).then(|| sample_secret(rng)) }
    }

    /// The format of this secret's key, queries and answers.
    pub fn format(&self) -> Format {
        if self.small_secret.is_some() { Format::Short } else { Format::Long }
    }

    /// The [`Format::key_bytes`] that a server needs in order to answer this secret's queries.
    pub fn evaluation_key(&self, rng: &mut (impl CryptoRng + ?Sized)) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.format().key_bytes());
        let mut masks = Masks::begin(rng, &mut bytes);
        let mut write_row = |message: &Poly, scale| {
            let b = self.encrypt(message, scale, &mut masks, rng);
            wire::write_values(MODULUS_BITS, b.values.iter().copied(), &mut bytes);
        };
        let mut image = SecretPoly::zero();
        for (level, gadget) in self.format().gadgets().levels.iter().enumerate() {
            let Some(gadget) = gadget else { continue };
            Automorphism::of_level(level).apply([&self.secret], [&mut image]);
            for digit in 0..gadget.digits {
                write_row(&image, Q - gadget.weight(digit));
            }
        }
        let square = product(&self.secret, &self.secret);
        for digit in 0..SQUARE_GADGET.digits {
            write_row(&square, SQUARE_GADGET.weight(digit));
        }
        if let Some(small_secret) = &self.small_secret {
            self.write_small_rows(small_secret, &mut masks, rng, &mut bytes);
        }
        bytes
    }

    /// The [`Format::query_bytes`] that ask for record `index` of a window of `window_len` records.
    ///
    /// The time taken depends neither on the secret nor on which valid index is given.
    #[inline]
    pub fn query(
        &self,
        window_len: usize,
        index: usize,
        rng: &mut (impl CryptoRng + ?Sized),
    ) -> Result<Vec<u8>, Error> {
        let grid = Grid::new(self.format(), window_len)?;
        if index >= window_len {
            return Err(Error::BadIndex);
        }
        Ok(self.encrypt_index(grid, index, rng))
    }

    /// Out of line, so that the check under valgrind can allow the branch in `query` and none here.
    #[inline(never)]
    fn encrypt_index(&self, grid: Grid, index: usize, rng: &mut (impl CryptoRng + ?Sized)) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut masks = Masks::begin(rng, &mut bytes);
        let b = self.encrypt(&transformed(&selection(grid, index)), 1, &mut masks, rng);
        match grid.format {
            Format::Long => wire::write_values(MODULUS_BITS, b.values.iter().copied(), &mut bytes),
            Format::Short => {
                let b = coefficients(&b, wire::rounding_offset(SHORT_QUERY_BITS));
                let used = (0..grid.leaves()).map(|number| b.values[grid.leaf(number).coefficient]);
                wire::write_top_bits(SHORT_QUERY_BITS, used, &mut bytes);
            }
        }
        bytes
    }

    /// The record in an answer, in constant time.
    ///
    /// Anything of a length that the format has decodes to some record: the caller must authenticate it, and must not
    /// let the server learn the outcome.
    pub fn decode(&self, answer: &[u8]) -> Result<Box<[u8; RECORD_BYTES]>, Error> {
        let phase = self.answer_phase(&Answer::read(self.format(), answer)?);
        let step_bits = ANSWER_A_BITS - u8::BITS;
        let mut record = Box::new([0; RECORD_BYTES]);
        for (byte, &value) in record.iter_mut().zip(&phase.values) {
            let nearest = value.wrapping_add(1 << (step_bits - 1)) >> step_bits;
            *byte = nearest.wrapping_add(BYTE_CENTRE) as u8;
        }
        Ok(record)
    }

    /// The coefficients of the answer's phase, modulo 2^ANSWER_A_BITS.
    pub(crate) fn answer_phase(&self, Answer { a, b }: &Answer) -> SecretPoly {
        let secret = self.small_secret.as_ref().unwrap_or(&self.secret);
        // This multiple of the small modulus exceeds |a·s|, so the sum is an integer that Q never wraps.
        let lift = (DEGREE as u64) << ANSWER_A_BITS;
        let mut phase = coefficients(&product(&transformed(a), secret), lift);
        for (value, &b) in phase.values.iter_mut().zip(&b.values) {
            *value = b.wrapping_sub(*value) & low_bits(ANSWER_A_BITS);
        }
        phase
    }

    /// The half `b` of an encryption of `scale · message` under s, with the next mask.
    fn encrypt(
        &self,
        message: &Poly,
        scale: u64,
        masks: &mut Masks,
        rng: &mut (impl CryptoRng + ?Sized),
    ) -> SecretPoly {
        let mut a = Poly::ZERO;
        masks.fill(&mut a);
        body(&a, &self.secret, message, scale, rng)
    }

    /// Writes the encryptions under z of −s and of −X·s times each weight, modulo the small modulus.
    fn write_small_rows(
        &self,
        small_secret: &Poly,
        masks: &mut Masks,
        rng: &mut (impl CryptoRng + ?Sized),
        bytes: &mut Vec<u8>,
    ) {
        let shifted = product(&self.secret, &Poly::from_fn(|slot| root_power(exponent_of(slot))));
        // As in `answer_phase`, the lift keeps the integers from wrapping modulo Q.
        let lift = (DEGREE as u64) << SMALL_MODULUS_BITS;
        let mut a = Poly::ZERO;
        for message in [&self.secret, &shifted] {
            for digit in 0..SMALL_GADGET.digits {
                let weight = SMALL_GADGET.weight(digit) >> (MODULUS_BITS - SMALL_MODULUS_BITS);
                masks.fill_small(&mut a);
                let b = coefficients(&body(&transformed(&a), small_secret, message, Q - weight, rng), lift);
                let reduced = b.values.iter().map(|value| value & low_bits(SMALL_MODULUS_BITS));
                wire::write_values(SMALL_MODULUS_BITS, reduced, bytes);
            }
        }
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SecretKey(<redacted>)")
    }
}

/// a·secret + scale·message + a fresh error, all in NTT form.
fn body(
    a: &Poly,
    secret: &Poly,
    message: &Poly,
    scale: u64,
    rng: &mut (impl CryptoRng + ?Sized),
) -> SecretPoly {
    let field = Portable::new();
    let mut b = transformed(&sample_error(rng));
    for (slot, value) in b.values.iter_mut().enumerate() {
        let phase = field.product(message.values[slot], scale, *value);
        *value = field.product(a.values[slot], secret.values[slot], phase);
    }
    b
}

/// The coefficients of a query's message. Every leaf is written, whichever is chosen.
fn selection(grid: Grid, index: usize) -> SecretPoly {
    let (row, column) = grid.locate(index);
    let mut message = SecretPoly::zero();
    let mut write = |number, value, chosen| {
        let leaf = grid.leaf(number);
        message.values[leaf.coefficient] = u64::conditional_select(&0, &leaf.prescaled(value), chosen);
    };
    for number in 0..grid.rows() {
        write(number, BYTE_SCALE, number.ct_eq(&row));
    }
    let gadget = grid.format.gadgets().fold_a;
    for (done, place) in (0..grid.column_bits).rev().enumerate() {
        for digit in 0..gadget.digits {
            let number = grid.rows() + done * gadget.digits + digit;
            write(number, gadget.weight(digit), (column >> place & 1).ct_eq(&1));
        }
    }
    message
}

fn transformed(coefficients: &Poly) -> SecretPoly {
    let mut slots = SecretPoly::zero();
    Kernel::portable().forward(coefficients, &mut slots);
    slots
}

/// The coefficients of a polynomial in NTT form, each plus `offset`.
fn coefficients(slots: &Poly, offset: u64) -> SecretPoly {
    let mut coefficients = SecretPoly::zero();
    Kernel::portable().inverse(slots, offset, &mut coefficients);
    coefficients
}

/// The product of two polynomials in NTT form.
fn product(x: &Poly, y: &Poly) -> SecretPoly {
    let field = Portable::new();
    let mut product = SecretPoly::zero();
    for (slot, value) in product.values.iter_mut().enumerate() {
        *value = field.product(x.values[slot], y.values[slot], 0);
    }
    product
}

/// A polynomial with uniform ternary coefficients, in NTT form.
fn sample_secret(rng: &mut (impl CryptoRng + ?Sized)) -> SecretPoly {
    let field = Portable::new();
    transformed(&sample(rng, |word| field.difference(((u128::from(word) * 3) >> 64) as u64, 1)))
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

#[cfg(test)]
mod tests;
