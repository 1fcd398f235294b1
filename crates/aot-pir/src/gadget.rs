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
    /// Adds each factor times its message m to the phase of `sum`. For each factor in turn, `rows` encrypt
    /// its m times each weight of its gadget.
    pub fn add_products(
        &mut self,
        kernel: Kernel,
        factors: &[(&Poly, Gadget)],
        rows: &[Ciphertext],
        sum: &mut Ciphertext,
    ) {
        let mut count = 0;
        for &(factor, gadget) in factors {
            kernel.inverse(factor, gadget.offset(), &mut self.coefficients);
            self.decompose(kernel, gadget, count);
            count += gadget.digits;
        }
        kernel.accumulate(&self.digits[..count], rows, sum);
    }

    /// The same for the one factor whose coefficients, each plus the gadget's offset, are in `coefficients`.
    pub fn add_digits(&mut self, kernel: Kernel, gadget: Gadget, rows: &[Ciphertext], sum: &mut Ciphertext) {
        self.decompose(kernel, gadget, 0);
        kernel.accumulate(&self.digits[..gadget.digits], rows, sum);
    }

    fn decompose(&mut self, kernel: Kernel, gadget: Gadget, first: usize) {
        for (index, digit) in self.digits[first..first + gadget.digits].iter_mut().enumerate() {
            let shift = gadget.weight(index).ilog2();
            kernel.forward_digit(Digit { of: &self.coefficients, shift, bits: gadget.bits }, digit);
        }
    }
}
