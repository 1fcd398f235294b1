//! Arithmetic modulo Q on public values, for building tables. It divides, so it is not for secrets.

use crate::params::Q;

pub const fn multiply(x: u64, y: u64) -> u64 {
    (x as u128 * y as u128 % Q as u128) as u64
}

/// The inverse of 2^exponent, for exponents up to 14: those powers of two divide Q − 1.
pub const fn inverse_power_of_two(exponent: u32) -> u64 {
    assert!(exponent <= (Q - 1).trailing_zeros());
    Q - ((Q - 1) >> exponent)
}

/// The low `bits` bits of `value`, in reverse order.
pub const fn reverse_bits(value: usize, bits: u32) -> usize {
    value.reverse_bits().unbounded_shr(usize::BITS - bits)
}
