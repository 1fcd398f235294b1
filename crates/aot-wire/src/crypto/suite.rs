//! The costly operations, behind one trait so that the lab can run thousands of users.

use std::any::Any;
use std::sync::Arc;

use aot_ot::{Blind, PAYLOAD_BYTES, RECORD_BYTES};
use aot_pir::{RecordSource, Window};

use super::kem::{Coins, KemPublic, KemSecret};
use super::{PublicKey, Random, Signature, SigningKey};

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

    /// A fresh PIR secret, and the evaluation key that goes to the board.
    fn pir_client(&self, rng: &mut Random) -> (Arc<dyn PirClient>, Vec<u8>) {
        let secret = aot_pir::SecretKey::generate(rng);
        let evaluation_key = secret.evaluation_key(rng);
        (Arc::new(secret), evaluation_key)
    }

    fn pir_key(&self, bytes: &[u8]) -> Option<PirKey> {
        Some(Arc::new(aot_pir::EvaluationKey::from_bytes(bytes).ok()?))
    }

    /// A server that keeps the newest `capacity` records ready.
    fn pir_server(&self, capacity: usize) -> Arc<dyn PirServer> {
        Arc::new(aot_pir::Database::new(capacity))
    }
}

/// The product's cryptography.
pub struct Real;

impl Suite for Real {}

/// A client's evaluation key as a board holds it.
pub type PirKey = Arc<dyn Any + Send + Sync>;

pub trait PirClient: Send + Sync {
    fn query(&self, window_len: usize, index: usize, rng: &mut Random) -> Option<Vec<u8>>;

    fn decode(&self, answer: &[u8]) -> Option<Box<[u8; RECORD_BYTES]>>;
}

pub trait PirServer: Send + Sync {
    /// Readies these positions, which are newer than any readied before.
    fn ready(&self, positions: std::ops::Range<u64>, source: &dyn RecordSource) -> std::io::Result<()>;

    fn answer(
        &self,
        key: &PirKey,
        window: Window,
        query: &[u8],
        source: &dyn RecordSource,
    ) -> Option<Vec<u8>>;
}

impl PirClient for aot_pir::SecretKey {
    fn query(&self, window_len: usize, index: usize, rng: &mut Random) -> Option<Vec<u8>> {
        aot_pir::SecretKey::query(self, window_len, index, rng).ok()
    }

    fn decode(&self, answer: &[u8]) -> Option<Box<[u8; RECORD_BYTES]>> {
        aot_pir::SecretKey::decode(self, answer).ok()
    }
}

impl PirServer for aot_pir::Database {
    fn ready(&self, positions: std::ops::Range<u64>, source: &dyn RecordSource) -> std::io::Result<()> {
        let mut record = [0; RECORD_BYTES];
        for position in positions {
            source.read(position, &mut record)?;
            self.append(position, &record);
        }
        Ok(())
    }

    fn answer(
        &self,
        key: &PirKey,
        window: Window,
        query: &[u8],
        source: &dyn RecordSource,
    ) -> Option<Vec<u8>> {
        aot_pir::Database::answer(self, key.downcast_ref()?, window, query, source).ok()
    }
}
