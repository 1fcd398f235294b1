//! Answers that a third party relays: it checks one proof for a whole batch, and each receiver unblinds
//! its own element.
//!
//! `voprf` checks a proof only for someone who holds the blinds, so the check (RFC 9497, section 2.2.2)
//! is written out here. The proofs themselves come from `voprf`.

use curve25519_dalek::ristretto::CompressedRistretto;
use curve25519_dalek::traits::{IsIdentity, VartimeMultiscalarMul};
use curve25519_dalek::{RistrettoPoint, Scalar};
use zeroize::Zeroizing;

use crate::evaluate::{digest, expand, output};
use crate::{Blind, Error, PUBLIC_KEY_BYTES, RecordKey};

/// A blinded request, or the answer to one without its proof.
pub type Element = [u8; 32];
/// Length of the proof for a batch of any size.
pub const PROOF_BYTES: usize = 64;
/// The most requests under one proof.
pub const MAX_BATCH: usize = 1024;

const SEED_DOMAIN: &[u8] = b"Seed-OPRFV1-\x01-ristretto255-SHA512";
const HASH_TO_SCALAR: &[u8] = b"HashToScalar-OPRFV1-\x01-ristretto255-SHA512";
const ELEMENT_LENGTH: &[u8] = &32u16.to_be_bytes();

fn point(bytes: &Element) -> Result<RistrettoPoint, Error> {
    CompressedRistretto(*bytes).decompress().filter(|point| !point.is_identity()).ok_or(Error::Encoding)
}

fn hash_to_scalar(parts: &[&[u8]]) -> Scalar {
    Scalar::from_bytes_mod_order_wide(&expand(&parts.concat(), HASH_TO_SCALAR))
}

/// Whether a sender would take this as a request. One that it would not spoils a whole batch.
pub fn is_element(bytes: &Element) -> bool {
    point(bytes).is_ok()
}

/// Checks that each answer is its request times the secret behind `public_key`.
pub fn check_batch(
    public_key: &[u8; PUBLIC_KEY_BYTES],
    requests: &[Element],
    answers: &[Element],
    proof: &[u8; PROOF_BYTES],
) -> Result<(), Error> {
    if requests.len() != answers.len() || requests.len() > MAX_BATCH {
        return Err(Error::Proof);
    }
    let scalar = |at: usize| Scalar::from_canonical_bytes(std::array::from_fn(|index| proof[at + index]));
    let (c, s) = scalar(0).into_option().zip(scalar(32).into_option()).ok_or(Error::Encoding)?;

    // M = Σ d_i·C_i and Z = Σ d_i·D_i, with weights that the whole batch fixes.
    let seed = digest(&[ELEMENT_LENGTH, public_key, &(SEED_DOMAIN.len() as u16).to_be_bytes(), SEED_DOMAIN]);
    let weight = |(index, (request, answer)): (u16, (&Element, &Element))| {
        let (seed_length, index) = (64u16.to_be_bytes(), index.to_be_bytes());
        hash_to_scalar(&[
            &seed_length,
            &seed,
            &index,
            ELEMENT_LENGTH,
            request,
            ELEMENT_LENGTH,
            answer,
            b"Composite",
        ])
    };
    let weights: Vec<Scalar> = (0..).zip(requests.iter().zip(answers)).map(weight).collect();
    let combine = |elements: &[Element]| {
        let points: Vec<RistrettoPoint> = elements.iter().map(point).collect::<Result<_, _>>()?;
        Ok(RistrettoPoint::vartime_multiscalar_mul(&weights, points))
    };
    let (m, z) = (combine(requests)?, combine(answers)?);

    // t2 = s·G + c·B and t3 = s·M + c·Z
    let t2 = RistrettoPoint::vartime_double_scalar_mul_basepoint(&c, &point(public_key)?, &s);
    let t3 = RistrettoPoint::vartime_multiscalar_mul([s, c], [m, z]);
    let mut transcript = [ELEMENT_LENGTH, public_key].concat();
    for point in [m, z, t2, t3] {
        transcript.extend([ELEMENT_LENGTH, point.compress().as_bytes()].concat());
    }
    if hash_to_scalar(&[&transcript, b"Challenge"]) == c { Ok(()) } else { Err(Error::Proof) }
}

/// The key that `answer` yields for [`request`](crate::request) with the same label and blind. Nothing
/// vouches for the answer: after a wrong one, the record does not open.
pub fn unblind(label: &[u8], blind: &Blind, answer: &Element) -> Result<RecordKey, Error> {
    let inverse = Zeroizing::new(blind.scalar().invert());
    output(label, &(point(answer)? * *inverse)).map(RecordKey::new)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Sender, request};

    #[test]
    fn a_batch_yields_each_key_and_no_altered_one_passes() {
        let (sender, other) =
            (Sender::from_seed(&[1; 32], b"").unwrap(), Sender::from_seed(&[2; 32], b"").unwrap());
        let blind = |label: u8| Blind::new([label + 1; 64]);
        let requests: Vec<Element> = (0..5).map(|label| request(&[label], &blind(label)).unwrap()).collect();
        let (answers, proof) = sender.answer_batch(&requests, &blind(9)).unwrap();
        assert_eq!(check_batch(&sender.public_key(), &requests, &answers, &proof), Ok(()));
        for (label, answer) in (0..).zip(&answers) {
            let key = unblind(&[label], &blind(label), answer).unwrap();
            assert_eq!(key.reveal(), sender.record_key(&[label]).unwrap().reveal());
        }

        let check = |answers: &[Element]| check_batch(&sender.public_key(), &requests, answers, &proof);
        for index in 0..answers.len() {
            let mut altered = answers.clone();
            altered[index] = other.answer_batch(&requests, &blind(9)).unwrap().0[index];
            assert_eq!(check(&altered), Err(Error::Proof));
        }
        assert_eq!(check(&answers[1..]), Err(Error::Proof));
        assert_eq!(check_batch(&other.public_key(), &requests, &answers, &proof), Err(Error::Proof));
        assert!(!is_element(&[0; 32]) && !is_element(&[0xff; 32]) && is_element(&requests[0]));
    }
}
