//! Polynomials and ciphertexts as plain memory.

use std::ops::{Deref, DerefMut};

use bytemuck::{Pod, Zeroable};
use zeroize::Zeroize;

use crate::params::DEGREE;

/// A polynomial, as coefficients or in NTT form. Every value is below Q.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Poly {
    pub values: [u64; DEGREE],
    /// Kernels walk dozens of polynomials in step. At exactly 16 KiB apart, all would share one cache set.
    stagger: [u64; 8],
}

impl Poly {
    pub const ZERO: Self = Self { values: [0; DEGREE], stagger: [0; 8] };

    pub fn from_fn(value: impl FnMut(usize) -> u64) -> Self {
        Self { values: std::array::from_fn(value), stagger: [0; 8] }
    }
}

/// A polynomial that is wiped when dropped. It is on the heap, so moving it leaves no copy behind.
pub struct SecretPoly(Box<Poly>);

impl SecretPoly {
    pub fn zero() -> Self {
        Self(bytemuck::zeroed_box())
    }
}

impl Deref for SecretPoly {
    type Target = Poly;

    fn deref(&self) -> &Poly {
        &self.0
    }
}

impl DerefMut for SecretPoly {
    fn deref_mut(&mut self) -> &mut Poly {
        &mut self.0
    }
}

impl Drop for SecretPoly {
    fn drop(&mut self) {
        self.0.values.zeroize();
    }
}

/// An RLWE ciphertext in NTT form. Its phase, b − a·s, is the message plus noise.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ciphertext {
    pub a: Poly,
    pub b: Poly,
}
