//! The costly operations, behind one trait so that the lab can run thousands of users.

use aot_ot::{Blind, PAYLOAD_BYTES, RECORD_BYTES};

use super::kem::{Coins, KemPublic, KemSecret};
use super::{Hash, Pir, PublicKey, Random, RelayedKeys, Signature, SigningKey};
use crate::record::{self, Record};

/// Every method's default is the real operation; only the lab overrides any.
pub trait Suite: Send + Sync {
    fn sign(&self, key: &SigningKey, message: &[u8]) -> Signature {
        key.sign(message)
    }

    fn verify(&self, key: &PublicKey, message: &[u8], signature: &Signature) -> bool {
        key.verifies(message, signature)
    }

    fn seal(&self, key: &KemPublic, info: &[u8], plaintext: &[u8], coins: &Coins) -> Option<Vec<u8>> {
        key.seal(info, &[], plaintext, coins)
    }

    fn open(&self, key: &KemSecret, info: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        key.open(info, &[], sealed)
    }

    /// Fills the body of a dummy cell.
    fn noise(&self, rng: &mut Random, out: &mut [u8]) {
        rng.fill_bytes(out);
    }

    fn seal_record(
        &self,
        key: &aot_ot::Sender,
        label: &[u8; 16],
        payload: &[u8; PAYLOAD_BYTES],
        nonce: [u8; aot_ot::NONCE_BYTES],
    ) -> [u8; RECORD_BYTES] {
        key.record_key(label).expect("a 16-byte label is short enough").seal(payload, nonce)
    }

    fn records_root(&self, records: &[Record]) -> Hash {
        record::root(records)
    }

    fn request_key(&self, label: &[u8; 16], blind: &Blind) -> [u8; aot_ot::REQUEST_BYTES] {
        aot_ot::request(label, blind).expect("a 16-byte label is short enough")
    }

    fn answer_key(
        &self,
        key: &aot_ot::Sender,
        request: &[u8; aot_ot::REQUEST_BYTES],
        nonce: &Blind,
    ) -> Result<[u8; aot_ot::ANSWER_BYTES], aot_ot::Error> {
        key.answer(request, nonce)
    }

    fn open_record(
        &self,
        label: &[u8; 16],
        blind: &Blind,
        answer: &[u8; aot_ot::ANSWER_BYTES],
        public_key: &[u8; aot_ot::PUBLIC_KEY_BYTES],
        record: &[u8; RECORD_BYTES],
    ) -> Result<[u8; PAYLOAD_BYTES], aot_ot::Error> {
        aot_ot::finish(label, blind, answer, public_key)?.open(record)
    }

    fn relayed_keys(&self) -> &dyn RelayedKeys {
        &Real
    }

    fn pir(&self) -> &dyn Pir {
        &Real
    }
}

/// The product's cryptography.
pub struct Real;

impl Suite for Real {}
