//! How values travel: seeds in place of uniform masks, and numbers packed to any number of bits.

use rand::{CryptoRng, Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;

use crate::error::Error;
use crate::params::{DEGREE, MODULUS_BITS, Q, SMALL_MODULUS_BITS};
use crate::poly::Poly;

pub const POLY_BYTES: usize = packed_len(DEGREE, MODULUS_BITS);

pub const SEED_BYTES: usize = 32;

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

    /// The coefficients of a mask of the small ring, which has only even powers of X.
    pub fn fill_small(&mut self, a: &mut Poly) {
        for pair in a.values.as_chunks_mut().0 {
            *pair = [self.0.next_u64() & low_bits(SMALL_MODULUS_BITS), 0];
        }
    }
}

/// Takes the fields of a key, query or answer in turn.
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// `expected` is the length of all the fields that will be read, so no later read can fall short.
    pub fn new(bytes: &'a [u8], expected: usize) -> Result<Self, Error> {
        if bytes.len() != expected {
            return Err(Error::WrongLength { expected, actual: bytes.len() });
        }
        Ok(Self(bytes))
    }

    pub fn masks(&mut self) -> Masks {
        let mut seed = [0; SEED_BYTES];
        seed.copy_from_slice(self.take(SEED_BYTES));
        Masks(ChaCha20Rng::from_seed(seed))
    }

    /// A polynomial modulo Q.
    pub fn poly(&mut self, poly: &mut Poly) -> Result<(), Error> {
        self.values(MODULUS_BITS, &mut poly.values)?;
        if poly.values.iter().any(|&value| value >= Q) { Err(Error::ValueOutOfRange) } else { Ok(()) }
    }

    /// Undoes [`write_values`].
    pub fn values(&mut self, bits: u32, values: &mut [u64]) -> Result<(), Error> {
        let bytes = self.take(packed_len(values.len(), bits));
        let mut padding = 0;
        for (values, group) in values.chunks_mut(8).zip(bytes.chunks(bits as usize)) {
            let mut padded = [0; 64];
            padded[..group.len()].copy_from_slice(group);
            for (index, value) in values.iter_mut().enumerate() {
                *value = read_bits(&padded, index * bits as usize, bits);
            }
            padding |= read_bits(&padded, values.len() * bits as usize, u8::BITS);
        }
        if padding == 0 { Ok(()) } else { Err(Error::ValueOutOfRange) }
    }

    fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len).expect("the whole length was checked")
    }
}

/// Appends the values as one little-endian integer, `bits` bits each, padded with zeros to whole bytes.
pub fn write_values(bits: u32, values: impl IntoIterator<Item = u64>, bytes: &mut Vec<u8>) {
    let (mut pending, mut pending_bits) = (0, 0);
    for value in values {
        pending |= value << pending_bits;
        pending_bits += bits;
        while pending_bits >= u8::BITS {
            bytes.push(pending as u8);
            pending >>= u8::BITS;
            pending_bits -= u8::BITS;
        }
    }
    if pending_bits > 0 {
        bytes.push(pending as u8);
    }
}

/// What to add to a coefficient so that its top `bits` bits are rounded to the nearest.
///
/// Q is so close to 2^50 that switching to the modulus 2^bits is then a shift.
pub const fn rounding_offset(bits: u32) -> u64 {
    1 << (MODULUS_BITS - bits - 1)
}

/// Appends the top `bits` of the 50 bits of each value.
pub fn write_top_bits(bits: u32, values: impl IntoIterator<Item = u64>, bytes: &mut Vec<u8>) {
    write_values(
        bits,
        values.into_iter().map(|value| value >> (MODULUS_BITS - bits) & low_bits(bits)),
        bytes,
    );
}

/// [`write_values`] for a whole polynomial, in place and faster. Eight values make `BITS` bytes.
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

pub const fn packed_len(count: usize, bits: u32) -> usize {
    (count * bits as usize).div_ceil(8)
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
        for (count, bits) in
            [(DEGREE, MODULUS_BITS), (DEGREE, 25), (1024, 18), (DEGREE, 9), (1, 36), (21, 36)]
        {
            let poly = Poly::from_fn(|at| (at as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits));
            let values = &poly.values[..count];
            let mut bytes = Vec::new();
            write_values(bits, values.iter().copied(), &mut bytes);
            for bit in 0..8 * bytes.len() {
                let value = values.get(bit / bits as usize).unwrap_or(&0);
                assert_eq!(u64::from(bytes[bit / 8] >> (bit % 8) & 1), value >> (bit % bits as usize) & 1);
            }
            let mut unpacked = vec![0; count];
            Reader::new(&bytes, packed_len(count, bits)).unwrap().values(bits, &mut unpacked).unwrap();
            assert!(unpacked == values);
            if bits == MODULUS_BITS {
                let mut in_place = vec![0; POLY_BYTES];
                pack::<MODULUS_BITS>(&poly, &mut in_place);
                assert!(in_place == bytes);
            }
        }
    }
}
