//! The public key with which a server expands one client's queries.

use std::fmt;

use crate::error::Error;
use crate::params::{LEVEL_GADGETS, LEVELS, SQUARE_GADGET};
use crate::poly::Ciphertext;
use crate::wire::{self, KEY_BYTES};

pub const KEY_CIPHERTEXTS: usize = rows_before(LEVELS) + SQUARE_GADGET.digits;

/// A client's evaluation key, checked and expanded for use by [`Database::answer`](crate::Database::answer).
pub struct EvaluationKey {
    rows: Box<[Ciphertext]>,
}

impl EvaluationKey {
    /// The memory that one key occupies.
    pub const MEMORY_BYTES: usize = KEY_CIPHERTEXTS * size_of::<Ciphertext>();

    /// Parses the output of [`SecretKey::evaluation_key`](crate::SecretKey::evaluation_key).
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        // Before allocating, so that a short message costs nothing.
        wire::check_length(bytes, KEY_BYTES)?;
        let mut rows = bytemuck::zeroed_slice_box(KEY_CIPHERTEXTS);
        wire::read_seeded(bytes, &mut rows)?;
        Ok(Self { rows })
    }

    /// Encryptions of −τ(s) times each weight, where τ is the level's automorphism.
    pub(crate) fn level(&self, level: usize) -> &[Ciphertext] {
        &self.rows[rows_before(level)..rows_before(level + 1)]
    }

    /// Encryptions of s² times each weight.
    pub(crate) fn square(&self) -> &[Ciphertext] {
        &self.rows[rows_before(LEVELS)..]
    }
}

impl fmt::Debug for EvaluationKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("EvaluationKey").finish_non_exhaustive()
    }
}

const fn rows_before(level: usize) -> usize {
    if level == 0 { 0 } else { rows_before(level - 1) + LEVEL_GADGETS[level - 1].digits }
}
