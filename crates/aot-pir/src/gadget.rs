//! Gadget products: multiplying a ciphertext by a large polynomial, one small digit at a time.

use bytemuck::{Pod, Zeroable};

use crate::kernel::{Digit, Kernel};
use crate::params::{MAX_DIGITS, MODULUS_BITS};
use crate::poly::{Ciphertext, Poly};

/// Splits the top `digits · bits` bits of a value into signed digits, and rounds the rest away.
#[derive(Clone, Copy)]
pub struct Gadget {
    pub digits: usize,
    pub bits: u32,
}

impl Gadget {
    /// Digit 0 is the most significant.
    pub const fn weight(self, digit: usize) -> u64 {
        1 << (MODULUS_BITS - (digit as u32 + 1) * self.bits)
    }

    /// Once this is added, each signed digit is a bit field minus half the base, with no carries.
    pub fn offset(self) -> u64 {
        let centring: u64 = (0..self.digits).map(|digit| self.weight(digit) << (self.bits - 1)).sum();
        centring + self.weight(self.digits - 1) / 2
    }
}

/// Working memory for gadget products.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Decomposer {
    pub coefficients: Poly,
    digits: [Poly; MAX_DIGITS],
}

impl Decomposer {
    /// Adds `factor · m` to the phase of `sum`, where `rows` encrypt `m` times each weight of `gadget`.
    pub fn add_product(
        &mut self,
        kernel: Kernel,
        factor: &Poly,
        gadget: Gadget,
        rows: &[Ciphertext],
        sum: &mut Ciphertext,
    ) {
        kernel.inverse(factor, gadget.offset(), &mut self.coefficients);
        self.add_digits(kernel, gadget, rows, sum);
    }

    /// The same for the factor whose coefficients, each plus the gadget's offset, are in `coefficients`.
    pub fn add_digits(&mut self, kernel: Kernel, gadget: Gadget, rows: &[Ciphertext], sum: &mut Ciphertext) {
        let digits = &mut self.digits[..gadget.digits];
        for (index, digit) in digits.iter_mut().enumerate() {
            let shift = gadget.weight(index).ilog2();
            kernel.forward(Digit { of: &self.coefficients, shift, bits: gadget.bits }, digit);
        }
        kernel.accumulate(digits, rows, sum);
    }
}
