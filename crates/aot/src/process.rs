//! The runtime, signals, limits and the log of a long-running process.

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};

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

/// No core dumps, which would hold keys; and as many file handles as the system allows.
pub fn prepare_to_serve() {
    setrlimit(Resource::Core, Rlimit { current: Some(0), ..getrlimit(Resource::Core) }).ok();
    let handles = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: handles.maximum, ..handles }).ok();
}

pub fn log_to_stderr() {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// Ctrl-C and SIGTERM, caught from the moment that this is made.
pub struct StopSignal([Signal; 2]);

impl StopSignal {
    pub fn listen() -> Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn received(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}
