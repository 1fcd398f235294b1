//! The key half of a transfer that one board relays to the others.

use aot_ot::{Blind, Element, PAYLOAD_BYTES, PROOF_BYTES, RECORD_BYTES};

use super::Real;

pub trait RelayedKeys: Send + Sync {
    fn is_request(&self, request: &Element) -> bool;

    fn answer(
        &self,
        key: &aot_ot::Sender,
        requests: &[Element],
        nonce: &Blind,
    ) -> Option<(Vec<Element>, [u8; PROOF_BYTES])>;

    fn check(
        &self,
        public_key: &[u8; 32],
        requests: &[Element],
        answers: &[Element],
        proof: &[u8; PROOF_BYTES],
    ) -> bool;

    fn open(
        &self,
        label: &[u8; 16],
        blind: &Blind,
        answer: &Element,
        record: &[u8; RECORD_BYTES],
    ) -> Option<[u8; PAYLOAD_BYTES]>;
}

impl RelayedKeys for Real {
    fn is_request(&self, request: &Element) -> bool {
        aot_ot::is_element(request)
    }

    fn answer(
        &self,
        key: &aot_ot::Sender,
        requests: &[Element],
        nonce: &Blind,
    ) -> Option<(Vec<Element>, [u8; PROOF_BYTES])> {
        key.answer_batch(requests, nonce).ok()
    }

    fn check(
        &self,
        public_key: &[u8; 32],
        requests: &[Element],
        answers: &[Element],
        proof: &[u8; PROOF_BYTES],
    ) -> bool {
        aot_ot::check_batch(public_key, requests, answers, proof).is_ok()
    }

    fn open(
        &self,
        label: &[u8; 16],
        blind: &Blind,
        answer: &Element,
        record: &[u8; RECORD_BYTES],
    ) -> Option<[u8; PAYLOAD_BYTES]> {
        aot_ot::unblind(label, blind, answer).ok()?.open(record).ok()
    }
}
