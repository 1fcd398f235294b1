//! The three formats: seeded ciphertexts (keys and queries) and rounded ones (answers).

use rand::{CryptoRng, Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;

use crate::error::Error;
use crate::evaluation_key::KEY_CIPHERTEXTS;
use crate::kernel::Kernel;
use crate::params::{ANSWER_A_BITS, ANSWER_B_BITS, DEGREE, MODULUS_BITS, Q};
use crate::poly::{Ciphertext, Poly};

/// The length of an evaluation key, which serves windows of every size.
pub const KEY_BYTES: usize = SEED_BYTES + KEY_CIPHERTEXTS * POLY_BYTES;

/// The length of every query.
pub const QUERY_BYTES: usize = SEED_BYTES + POLY_BYTES;

/// The length of every answer.
pub const ANSWER_BYTES: usize = packed_len(ANSWER_A_BITS) + packed_len(ANSWER_B_BITS);

pub const POLY_BYTES: usize = packed_len(MODULUS_BITS);

const SEED_BYTES: usize = 32;

/// The uniform halves `a` of a run of ciphertexts, which travel as one seed.
pub struct Masks(ChaCha20Rng);

impl Masks {
    /// Draws a seed, and writes it as the start of a key or query.
    pub fn begin(rng: &mut (impl CryptoRng + ?Sized), bytes: &mut Vec<u8>) -> Self {
        let mut seed = [0; SEED_BYTES];
        rng.fill_bytes(&mut seed);
        bytes.extend(seed);
        Self(ChaCha20Rng::from_seed(seed))
    }

    pub fn fill(&mut self, a: &mut Poly) {
        for value in &mut a.values {
            *value = loop {
                let candidate = self.0.next_u64() & low_bits(MODULUS_BITS);
                if candidate < Q {
                    break candidate;
                }
            };
        }
    }
}

/// Writes the half `b` of the next ciphertext of a key or query.
pub fn write_body(b: &Poly, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    bytes.resize(start + POLY_BYTES, 0);
    pack::<MODULUS_BITS>(b, &mut bytes[start..]);
}

/// Reads a seed and exactly as many bodies as there are `ciphertexts`.
pub fn read_seeded(bytes: &[u8], ciphertexts: &mut [Ciphertext]) -> Result<(), Error> {
    check_length(bytes, SEED_BYTES + ciphertexts.len() * POLY_BYTES)?;
    let (seed, bodies) = bytes.split_first_chunk().expect("the length was just checked");
    let mut masks = Masks(ChaCha20Rng::from_seed(*seed));
    for (ciphertext, body) in ciphertexts.iter_mut().zip(bodies.chunks_exact(POLY_BYTES)) {
        unpack::<MODULUS_BITS>(body, &mut ciphertext.b);
        if ciphertext.b.values.iter().any(|&value| value >= Q) {
            return Err(Error::ValueOutOfRange);
        }
        masks.fill(&mut ciphertext.a);
    }
    Ok(())
}

pub fn write_answer(kernel: Kernel, ciphertext: &Ciphertext) -> Vec<u8> {
    let mut bytes = vec![0; ANSWER_BYTES];
    let (a, b) = bytes.split_at_mut(packed_len(ANSWER_A_BITS));
    write_rounded::<ANSWER_A_BITS>(kernel, &ciphertext.a, a);
    write_rounded::<ANSWER_B_BITS>(kernel, &ciphertext.b, b);
    bytes
}

/// The rounded coefficients of `a` and `b`. Every bit pattern is in range.
pub fn read_answer(bytes: &[u8]) -> Result<[Poly; 2], Error> {
    check_length(bytes, ANSWER_BYTES)?;
    let (a, b) = bytes.split_at(packed_len(ANSWER_A_BITS));
    let mut halves = [Poly::ZERO; 2];
    unpack::<ANSWER_A_BITS>(a, &mut halves[0]);
    unpack::<ANSWER_B_BITS>(b, &mut halves[1]);
    Ok(halves)
}

pub fn check_length(bytes: &[u8], expected: usize) -> Result<(), Error> {
    if bytes.len() == expected { Ok(()) } else { Err(Error::WrongLength { expected, actual: bytes.len() }) }
}

/// Q is so close to 2^50 that switching to the modulus 2^BITS is a shift.
fn write_rounded<const BITS: u32>(kernel: Kernel, poly: &Poly, bytes: &mut [u8]) {
    let dropped = MODULUS_BITS - BITS;
    let mut rounded = Poly::ZERO;
    kernel.inverse(poly, 1 << (dropped - 1), &mut rounded);
    rounded.values.iter_mut().for_each(|value| *value >>= dropped);
    pack::<BITS>(&rounded, bytes);
}

/// Writes the values as one little-endian integer, `BITS` bits each. Eight values make `BITS` bytes.
pub fn pack<const BITS: u32>(poly: &Poly, bytes: &mut [u8]) {
    for (values, group) in poly.values.as_chunks::<8>().0.iter().zip(bytes.chunks_exact_mut(BITS as usize)) {
        let mut words = [0u64; 8];
        for (index, &value) in values.iter().enumerate() {
            let (word, shift) = (index * BITS as usize / 64, index as u32 * BITS % 64);
            words[word] |= value << shift;
            words[word + 1] |= value.unbounded_shr(64 - shift);
        }
        group.copy_from_slice(&words.map(u64::to_le_bytes).as_flattened()[..BITS as usize]);
    }
}

fn unpack<const BITS: u32>(bytes: &[u8], poly: &mut Poly) {
    for (values, group) in
        poly.values.as_chunks_mut::<8>().0.iter_mut().zip(bytes.chunks_exact(BITS as usize))
    {
        let mut padded = [0; 64];
        padded[..group.len()].copy_from_slice(group);
        for (index, value) in values.iter_mut().enumerate() {
            *value = read_bits(&padded, index * BITS as usize, BITS);
        }
    }
}

/// The `bits` bits from bit `start` on. Eight bytes must be readable from the first of them.
#[inline(always)]
pub fn read_bits(bytes: &[u8], start: usize, bits: u32) -> u64 {
    let word = bytes[start / 8..].first_chunk().expect("packed values are followed by padding");
    u64::from_le_bytes(*word) >> (start % 8) & low_bits(bits)
}

#[inline(always)]
pub const fn low_bits(bits: u32) -> u64 {
    (1 << bits) - 1
}

const fn packed_len(bits: u32) -> usize {
    DEGREE * bits as usize / 8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_are_the_chacha20_keystream() {
        let mut a = Poly::ZERO;
        Masks(ChaCha20Rng::from_seed([0; SEED_BYTES])).fill(&mut a);
        // The keystream of the all-zero key and nonce.
        let words = [0x76b8_e0ad_a0f1_3d90_u64, 0x405d_6ae5_5386_bd28].map(u64::swap_bytes);
        assert_eq!(a.values[..2], words.map(|word| word % (1 << 50)));
    }

    #[test]
    fn values_are_packed_as_one_little_endian_integer() {
        fn check<const BITS: u32>() {
            let poly = Poly::from_fn(|at| (at as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BITS));
            let mut bytes = vec![0; packed_len(BITS)];
            pack::<BITS>(&poly, &mut bytes);
            for bit in 0..8 * bytes.len() {
                let expected = poly.values[bit / BITS as usize] >> (bit % BITS as usize) & 1;
                assert_eq!(u64::from(bytes[bit / 8] >> (bit % 8) & 1), expected);
            }
            let mut unpacked = Poly::ZERO;
            unpack::<BITS>(&bytes, &mut unpacked);
            assert!(unpacked.values == poly.values);
        }
        check::<MODULUS_BITS>();
        check::<ANSWER_A_BITS>();
        check::<ANSWER_B_BITS>();
    }
}
