//! `aot bench`.

mod cluster;
mod mix;
mod net;
mod ot;
mod search;

use anyhow::{Result, bail};

use crate::process::{self, StopSignal};

#[derive(clap::Subcommand)]
pub enum Command {
    /// One oblivious transfer, at each window size
    Ot,
    /// Load through real node processes, from submission to publication
    Net(net::Args),
    /// One real mix process on one core, as fast as it will go
    Mix(mix::Args),
    /// A search through a long history
    Search(search::Args),
}

impl Command {
    pub fn run(self, json: bool) -> Result<()> {
        match self {
            Self::Ot => ot::run(json),
            Self::Net(args) => process::block_on(until_stopped(net::run(args, json))),
            Self::Search(args) => process::block_on(until_stopped(search::run(args, json))),
            Self::Mix(args) => process::block_on(until_stopped(mix::run(args, json))),
        }
    }
}

/// Drops the benchmark on a signal, which ends the node processes that it started.
async fn until_stopped(benchmark: impl Future<Output = Result<()>>) -> Result<()> {
    let mut stop = StopSignal::listen()?;
    tokio::select! {
        outcome = benchmark => outcome,
        () = stop.received() => bail!("stopped"),
    }
}

/// The value that `share` of `samples` do not exceed; not a number if there are none.
fn quantile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples
        .get(((samples.len() as f64 * share) as usize).min(samples.len().saturating_sub(1)))
        .copied()
        .unwrap_or(f64::NAN)
}

fn rounded(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}
