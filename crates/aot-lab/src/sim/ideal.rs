//! A stand-in for the public-key cryptography of nodes and couriers.
//!
//! It keeps every size and detects every alteration, but hides nothing: an adversary in the lab is
//! trusted not to read what real encryption would hide, nor to forge. Hashes, Merkle trees and all
//! of a conversation's cryptography stay real.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use aot_ot::{ANSWER_BYTES, Blind, Element, PAYLOAD_BYTES, PROOF_BYTES, RECORD_BYTES, REQUEST_BYTES};
use aot_pir::{Format, RecordSource};
use aot_wire::crypto::kem::{CIPHERTEXT_BYTES, Coins, KemPublic, KemSecret};
use aot_wire::crypto::{
    Hash, Pir, PirClient, PirKey, PirPart, PirServer, PublicKey, Random, RelayedKeys, Secret, Signature,
    SigningKey, Suite, hash,
};
use aot_wire::record::{self, Record};

const MAC_BYTES: usize = 16;
const PAYLOAD_AT: usize = RECORD_BYTES - PAYLOAD_BYTES;

/// About two rounds of five boards' steps.
const KEPT_ROOTS: usize = 48;

thread_local! {
    /// Newest first. Every board checks the same copies, and hashing them is most of a simulation's time.
    static ROOTS: RefCell<VecDeque<(Vec<Record>, Hash)>> = RefCell::default();
}

pub struct Ideal;

fn signature(key: &PublicKey, message: &[u8]) -> Signature {
    let mut signature = [0; 64];
    signature[..32].copy_from_slice(&hash("ideal signature", &[&key.0, message]));
    Signature(signature)
}

fn mac(key: &[u8], body: &[u8]) -> [u8; MAC_BYTES] {
    let mut hasher = DefaultHasher::new();
    hasher.write(key);
    hasher.write(body);
    u128::from(hasher.finish()).to_le_bytes()
}

impl Suite for Ideal {
    fn sign(&self, key: &SigningKey, message: &[u8]) -> Signature {
        signature(&key.public(), message)
    }

    fn verify(&self, key: &PublicKey, message: &[u8], offered: &Signature) -> bool {
        signature(key, message) == *offered
    }

    fn seal(&self, key: &KemPublic, _: &[u8], plaintext: &[u8], coins: &Coins) -> Option<Vec<u8>> {
        let mut sealed = hash("ideal coins", &[coins.expose()]).to_vec();
        sealed.resize(CIPHERTEXT_BYTES, 0);
        sealed.extend(plaintext);
        sealed.extend(mac(&key.0[..32], &sealed));
        Some(sealed)
    }

    fn open(&self, key: &KemSecret, _: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (body, offered) = sealed.split_last_chunk::<MAC_BYTES>()?;
        body.get(CIPHERTEXT_BYTES..)
            .filter(|_| mac(&key.public().0[..32], body) == *offered)
            .map(<[u8]>::to_vec)
    }

    /// Mostly zeros, which the simulated disk does not store. A beacon's mark takes the first 64 bytes.
    fn noise(&self, rng: &mut Random, out: &mut [u8]) {
        rng.fill_bytes(&mut out[..16]);
        out.copy_within(..16, 64);
    }

    fn seal_record(
        &self,
        _: &aot_ot::Sender,
        label: &[u8; 16],
        payload: &[u8; PAYLOAD_BYTES],
        _: [u8; 12],
    ) -> [u8; RECORD_BYTES] {
        let mut record = [0; RECORD_BYTES];
        record[..MAC_BYTES].copy_from_slice(&mac(label, payload));
        record[PAYLOAD_AT..].copy_from_slice(payload);
        record
    }

    fn records_root(&self, records: &[Record]) -> Hash {
        ROOTS.with_borrow_mut(|roots| match roots.iter().find(|(known, _)| known == records) {
            Some((_, root)) => *root,
            None => {
                roots.truncate(KEPT_ROOTS - 1);
                roots.push_front((records.to_vec(), record::root(records)));
                roots[0].1
            }
        })
    }

    fn request_key(&self, label: &[u8; 16], _: &Blind) -> [u8; REQUEST_BYTES] {
        std::array::from_fn(|index| label[index % 16])
    }

    fn answer_key(
        &self,
        _: &aot_ot::Sender,
        request: &[u8; REQUEST_BYTES],
        _: &Blind,
    ) -> Result<[u8; ANSWER_BYTES], aot_ot::Error> {
        Ok(std::array::from_fn(|index| request[index % REQUEST_BYTES]))
    }

    fn open_record(
        &self,
        label: &[u8; 16],
        _: &Blind,
        answer: &[u8; ANSWER_BYTES],
        _: &[u8; 32],
        record: &[u8; RECORD_BYTES],
    ) -> Result<[u8; PAYLOAD_BYTES], aot_ot::Error> {
        let payload: [u8; PAYLOAD_BYTES] = std::array::from_fn(|index| record[PAYLOAD_AT + index]);
        if answer.chunks(16).any(|chunk| chunk != label) {
            Err(aot_ot::Error::Proof)
        } else if record[..MAC_BYTES] != mac(label, &payload) {
            Err(aot_ot::Error::Seal)
        } else {
            Ok(payload)
        }
    }

    fn relayed_keys(&self) -> &dyn RelayedKeys {
        self
    }

    fn pir(&self) -> &dyn Pir {
        self
    }
}

fn batch_proof(answers: &[Element]) -> [u8; PROOF_BYTES] {
    signature(&PublicKey([0; 32]), answers.as_flattened()).0
}

impl RelayedKeys for Ideal {
    fn is_request(&self, _: &Element) -> bool {
        true
    }

    fn answer(
        &self,
        _: &aot_ot::Sender,
        requests: &[Element],
        _: &Blind,
    ) -> Option<(Vec<Element>, [u8; PROOF_BYTES])> {
        Some((requests.to_vec(), batch_proof(requests)))
    }

    fn check(
        &self,
        _: &[u8; 32],
        requests: &[Element],
        answers: &[Element],
        proof: &[u8; PROOF_BYTES],
    ) -> bool {
        requests == answers && *proof == batch_proof(answers)
    }

    fn open(
        &self,
        label: &[u8; 16],
        blind: &Blind,
        answer: &Element,
        record: &[u8; RECORD_BYTES],
    ) -> Option<[u8; PAYLOAD_BYTES]> {
        let answer = std::array::from_fn(|index| answer[index % REQUEST_BYTES]);
        self.open_record(label, blind, &answer, &[0; 32], record).ok()
    }
}

/// Stands for a client's secret, and for a board's copy of its key.
struct IdealKey(Format);

impl Pir for Ideal {
    fn client(&self, format: Format, _: &mut Random) -> (Arc<dyn PirClient>, Vec<u8>) {
        (Arc::new(IdealKey(format)), vec![0; format.key_bytes()])
    }

    fn key(&self, format: Format, _: &[u8]) -> Option<PirKey> {
        Some(Arc::new(IdealKey(format)))
    }

    fn server(&self, _: usize) -> Arc<dyn PirServer> {
        Arc::new(Ideal)
    }

    fn answer(&self, parts: &[PirPart<'_>], queries: &[(&PirKey, &[u8])]) -> Vec<Option<Vec<u8>>> {
        let records = parts.iter().map(|part| part.window.len).sum();
        let answer = |(key, query): &(&PirKey, &[u8])| {
            let IdealKey(format) = key.downcast_ref()?;
            let query = Some(query).filter(|query| format.query_bytes(records).ok() == Some(query.len()))?;
            let mut index = u32::from_be_bytes(*query.first_chunk()?) as usize;
            let mut answer = vec![0; format.answer_bytes(records).ok()?];
            for PirPart { window, source, .. } in parts {
                if index < window.len {
                    source
                        .read(window.first + index as u64 * window.stride, answer.first_chunk_mut()?)
                        .ok()?;
                    break;
                }
                index -= window.len;
            }
            Some(answer)
        };
        queries.iter().map(answer).collect()
    }
}

impl PirClient for IdealKey {
    fn query(&self, window_len: usize, index: usize, _: &mut Random) -> Option<Vec<u8>> {
        let mut query = vec![0; self.0.query_bytes(window_len).ok()?];
        query[..4].copy_from_slice(&(index as u32).to_be_bytes());
        (index < window_len).then_some(query)
    }

    fn decode(&self, answer: &[u8]) -> Option<Box<[u8; RECORD_BYTES]>> {
        answer.first_chunk().copied().map(Box::new)
    }
}

impl PirServer for Ideal {
    fn ready(&self, _: std::ops::Range<u64>, _: &dyn RecordSource) -> std::io::Result<()> {
        Ok(())
    }
}
