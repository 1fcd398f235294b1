//! The public key with which a server expands one client's queries.

use std::fmt;

use crate::error::Error;
use crate::format::Format;
use crate::kernel::Kernel;
use crate::params::SMALL_MODULUS_BITS;
use crate::poly::{Ciphertext, Poly};
use crate::wire::Reader;

/// A client's evaluation key, checked and expanded for use by [`answer_batch`](crate::answer_batch).
pub struct EvaluationKey {
    format: Format,
    rows: Box<[Ciphertext]>,
}

impl EvaluationKey {
    /// The memory that one key of the long format occupies.
    pub const MEMORY_BYTES: usize = Format::Long.key_memory_bytes();

    /// Parses the output of [`SecretKey::evaluation_key`](crate::SecretKey::evaluation_key), whose length
    /// tells its format.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let distance = |format: Format| format.key_bytes().abs_diff(bytes.len());
        let format = std::cmp::min_by_key(Format::Long, Format::Short, |&format| distance(format));
        // Before allocating, so that a short message costs nothing.
        let mut reader = Reader::new(bytes, format.key_bytes())?;
        let mut masks = reader.masks();
        let mut rows = bytemuck::zeroed_slice_box::<Ciphertext>(format.large_rows() + format.small_rows());
        let (large, small) = rows.split_at_mut(format.large_rows());
        for row in large {
            reader.poly(&mut row.b)?;
            masks.fill(&mut row.a);
        }
        let (kernel, mut coefficients) = (Kernel::fastest(), Poly::ZERO);
        for row in small {
            reader.values(SMALL_MODULUS_BITS, &mut coefficients.values)?;
            kernel.forward(&coefficients, &mut row.b);
            masks.fill_small(&mut coefficients);
            kernel.forward(&coefficients, &mut row.a);
        }
        Ok(Self { format, rows })
    }

    /// The format of this key, and so of its queries and answers.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Encryptions of −τ(s) times each weight, where τ is the level's automorphism.
    pub(crate) fn level(&self, level: usize) -> &[Ciphertext] {
        &self.rows[self.format.rows_before(level)..self.format.rows_before(level + 1)]
    }

    /// Encryptions of s² times each weight.
    pub(crate) fn square(&self) -> &[Ciphertext] {
        &self.rows[self.format.rows_before(self.format.gadgets().levels.len())..self.format.large_rows()]
    }

    /// Encryptions in the small ring of −s times each weight, and then of −X·s times each.
    pub(crate) fn small(&self) -> &[Ciphertext] {
        &self.rows[self.format.large_rows()..]
    }
}

impl fmt::Debug for EvaluationKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("EvaluationKey").field("format", &self.format).finish_non_exhaustive()
    }
}
