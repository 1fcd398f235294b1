//! The sender's own evaluation of the VOPRF (RFC 9497, section 3.3.2).
//!
//! Sealing is a board's largest cost on the mixing path, and `voprf` is tied to an older
//! curve25519-dalek without the AVX-512 backend. Tests check this against `voprf` and the RFC's vectors.

use curve25519_dalek::{RistrettoPoint, Scalar};
use sha2::{Digest, Sha512};

use crate::Error;

const HASH_TO_GROUP: &[u8] = b"HashToGroup-OPRFV1-\x01-ristretto255-SHA512";

pub(crate) fn evaluate(key: &Scalar, input: &[u8]) -> Result<[u8; 64], Error> {
    output(input, &(RistrettoPoint::from_uniform_bytes(&expand(input, HASH_TO_GROUP)) * key))
}

/// The function's value, from the input's point times the key.
pub(crate) fn output(input: &[u8], issued: &RistrettoPoint) -> Result<[u8; 64], Error> {
    let length = u16::try_from(input.len()).map_err(|_| Error::Label)?;
    let issued = issued.compress();
    Ok(digest(&[&length.to_be_bytes(), input, &32u16.to_be_bytes(), issued.as_bytes(), b"Finalize"]))
}

/// `expand_message_xmd` (RFC 9380, section 5.3.1) for one block of output.
pub(crate) fn expand(input: &[u8], domain: &[u8]) -> [u8; 64] {
    let domain_length = [domain.len() as u8];
    let b_0 = digest(&[&[0; 128], input, &64u16.to_be_bytes(), &[0], domain, &domain_length]);
    digest(&[&b_0, &[1], domain, &domain_length])
}

pub(crate) fn digest(parts: &[&[u8]]) -> [u8; 64] {
    parts.iter().fold(Sha512::new(), Digest::chain_update).finalize().into()
}
