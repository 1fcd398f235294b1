//! An answer on the wire: a ciphertext with its coefficients rounded to a few bits.

use crate::error::Error;
use crate::evaluation_key::EvaluationKey;
use crate::format::Format;
use crate::gadget::Decomposer;
use crate::kernel::Kernel;
use crate::params::{ANSWER_A_BITS, DEGREE, MAX_WINDOW};
use crate::poly::{Ciphertext, Poly};
use crate::small_ring;
use crate::wire::{self, Reader, rounding_offset};

/// The coefficients of an answer, modulo 2^ANSWER_A_BITS. In the short format, `a` has only even ones.
pub struct Answer {
    pub a: Poly,
    pub b: Poly,
}

impl Answer {
    /// Rounds and packs `record`, the encryption of the chosen record.
    pub fn write(
        kernel: Kernel,
        key: &EvaluationKey,
        b_bits: u32,
        record: &Ciphertext,
        decomposer: &mut Decomposer,
    ) -> Vec<u8> {
        let format = key.format();
        let (mut a, mut b) = (Poly::ZERO, Poly::ZERO);
        kernel.inverse(&record.b, rounding_offset(b_bits), &mut b);
        match format {
            Format::Long => kernel.inverse(&record.a, rounding_offset(ANSWER_A_BITS), &mut a),
            Format::Short => {
                a.values.fill(rounding_offset(ANSWER_A_BITS));
                small_ring::add_switched(kernel, key, &record.a, decomposer, [&mut a, &mut b]);
            }
        }
        let mut bytes = Vec::with_capacity(format.answer_bytes_with(b_bits));
        let sent = a.values.iter().copied().step_by(DEGREE / format.answer_degree());
        wire::write_top_bits(ANSWER_A_BITS, sent, &mut bytes);
        wire::write_top_bits(b_bits, b.values.iter().copied(), &mut bytes);
        bytes
    }

    /// The length tells how `b` was rounded. Every bit pattern is in range.
    pub fn read(format: Format, bytes: &[u8]) -> Result<Self, Error> {
        let distance = |&b_bits: &u32| format.answer_bytes_with(b_bits).abs_diff(bytes.len());
        let b_bits =
            std::cmp::min_by_key(format.answer_b_bits(1), format.answer_b_bits(MAX_WINDOW), distance);
        Self::read_rounded(format, b_bits, bytes)
    }

    pub fn read_rounded(format: Format, b_bits: u32, bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, format.answer_bytes_with(b_bits))?;

        let mut sent = vec![0; format.answer_degree()];
        reader.values(ANSWER_A_BITS, &mut sent)?;
        let mut a = Poly::ZERO;
        for (place, value) in a.values.iter_mut().step_by(DEGREE / sent.len()).zip(sent) {
            *place = value;
        }

        let mut b = Poly::ZERO;
        reader.values(b_bits, &mut b.values)?;
        for value in &mut b.values {
            *value <<= ANSWER_A_BITS - b_bits;
        }
        Ok(Self { a, b })
    }
}
