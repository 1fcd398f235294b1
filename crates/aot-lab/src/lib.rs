//! The product's own state machines in virtual time, from a seed.
//!
//! This crate is a part of AOT with no stable interface of its own; `aot lab` and `aot plan` are.
#![forbid(unsafe_code)]

mod adversary;
pub mod cheat;
pub mod cli;
pub mod copies;
pub mod experiment;
mod paper;
pub mod plan;
pub mod report;
pub mod sim;
pub mod stats;
pub mod tamper;
pub mod units;
