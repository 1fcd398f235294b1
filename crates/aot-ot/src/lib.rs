//! Adaptive 1-of-n oblivious transfer: seal, request, answer, open.
//!
//! In the paper: section 2.2, oblivious transfer.
//!
//! A [`Sender`] seals each payload under the VOPRF (RFC 9497, ristretto255-SHA512) of its label and
//! may publish the sealed records. A receiver gets the key to one of them with [`request`] and
//! [`finish`]; the sender learns nothing about which. Fetching the record itself privately is the
//! caller's job.
//!
//! This crate is a part of AOT with no stable interface of its own.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod batch;
mod evaluate;
mod key;
mod record;

pub use batch::{Element, MAX_BATCH, PROOF_BYTES, check_batch, is_element, unblind};
pub use key::{ANSWER_BYTES, Blind, PUBLIC_KEY_BYTES, REQUEST_BYTES, Sender, finish, request};
pub use record::{NONCE_BYTES, PAYLOAD_BYTES, RECORD_BYTES, RecordKey};

/// Why a step of a transfer failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A label or key description is longer than 65,535 bytes.
    #[error("the label is too long")]
    Label,
    /// Bytes that should hold a group element or scalar do not.
    #[error("not a valid ristretto255 value")]
    Encoding,
    /// The answer was not made with the key that the sender published.
    #[error("the proof does not match the sender's public key")]
    Proof,
    /// The record was sealed under another key, or changed since.
    #[error("the record does not open under this key")]
    Seal,
}
