//! AOT's formats, and its nodes and client as state machines.
//!
//! Nothing here opens a socket or a file, reads a clock or draws ambient randomness: each is an
//! argument. `aot-node` and `aot-client` supply real ones, `aot-lab` simulated ones.
//!
//! This crate is a part of AOT with no stable interface of its own. Applications use `aot-client`.
#![forbid(unsafe_code)]

#[macro_use]
pub mod codec;
#[macro_use]
pub mod crypto;

pub mod audit;
pub mod backoff;
pub mod client;
pub mod directory;
pub mod disk;
pub mod envelope;
pub mod merkle;
pub mod message;
pub mod node;
pub mod params;
pub mod rate;
pub mod record;
pub mod statement;
pub mod text;

/// Milliseconds: since the Unix epoch for a time, or between two times for a span.
pub type Millis = u64;
