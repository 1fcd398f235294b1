//! Runs one node: its state machine on a thread of its own, behind a TLS server with limits.
//!
//! This crate is a part of AOT with no stable interface of its own; `aot node` is.
#![forbid(unsafe_code)]

mod body;
mod budget;
mod config;
mod connections;
mod disk;
mod folder;
mod machine;
mod metrics;
mod running;
mod server;
mod throttle;
mod workers;

pub use config::{Config, Limits};
pub use folder::{NodeFolder, read_descriptor, read_seed, write_seed};
pub use machine::Observer;
pub use running::{Running, bind, bind_all};
