//! The runtime and the log of a long-running process.

use anyhow::Result;
use tokio::runtime::Builder;

pub use crate::system::StopSignal;

/// Sockets need one thread; what is heavy has threads of its own.
pub fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    run(Builder::new_current_thread(), work)
}

pub fn block_on_all_cores(work: impl Future<Output = Result<()>>) -> Result<()> {
    run(Builder::new_multi_thread(), work)
}

fn run(mut builder: Builder, work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A name that is still being resolved must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

pub fn log_to_stderr() {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}
