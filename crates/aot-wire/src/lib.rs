//! What AOT's nodes and both halves of its client share: formats, keys, the directory and evidence.
//!
//! Nothing here, or in the three crates of state machines above it, opens a socket or a file or reads
//! a clock. `aot-node` and `aot-client` supply real ones, `aot-lab` simulated ones.
//!
//! This crate is a part of AOT with no stable interface of its own. Applications use `aot-client`.
#![forbid(unsafe_code)]

#[macro_use]
pub mod codec;
#[macro_use]
pub mod crypto;

pub mod audit;
pub mod backoff;
pub mod directory;
pub mod envelope;
pub mod keys;
pub mod merkle;
pub mod message;
pub mod params;
pub mod pass;
pub mod rate;
pub mod record;
pub mod rounds;
pub mod statement;
pub mod text;
pub mod tray;

/// Milliseconds: since the Unix epoch for a time, or between two times for a span.
pub type Millis = u64;
