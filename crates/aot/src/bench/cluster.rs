//! Real node processes on loopback, for as long as a benchmark runs.

use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aot_node::NodeFolder;
use aot_wire::crypto::kem::Coins;
use aot_wire::crypto::{Real, Secret, SystemRandom};
use aot_wire::envelope::{Envelope, Letter, Tag, Tagged};
use aot_wire::params::Params;
use aot_wire::statement::{MixKey, Signed};

/// Sized for thousands of messages a second. The long period keeps envelopes made beforehand fresh.
pub const PARAMS: Params = Params {
    container_size: 128,
    container_wait_ms: 500,
    batch_size: 1024,
    batch_wait_ms: 1000,
    mix_dummies: 8,
    max_hold_ms: 1000,
    period_s: 600,
    ..Params::STANDARD
};
/// Envelopes are made before the run, at 3.2 kB each.
pub const MAX_MESSAGES: usize = 1_000_000;
const START_LIMIT: Duration = Duration::from_secs(30);

/// Killed when dropped.
pub struct Process(Child);

impl Process {
    /// All the load comes from one address, so the limits for each client are lifted.
    pub fn start(folder: &NodeFolder) -> Result<Self> {
        let mut config = std::fs::OpenOptions::new().append(true).open(folder.path.join("node.toml"))?;
        writeln!(config, "submissions_per_second = 1000000\nrequests_per_second = 1000000")?;
        let mut command = Command::new(std::env::current_exe()?);
        Ok(Self(
            command
                .args(["node", "run"])
                .arg(&folder.path)
                .stdin(Stdio::null())
                .stderr(Stdio::null())
                .spawn()?,
        ))
    }

    fn proc_file(&self, name: &str) -> Result<String> {
        std::fs::read_to_string(format!("/proc/{}/{name}", self.0.id()))
            .context("this benchmark reads /proc, so it needs Linux")
    }

    /// In user and kernel mode, over all threads.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = self.proc_file("stat")?;
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks: u64 = fields.skip(11).take(2).map(str::parse::<u64>).sum::<Result<_, _>>()?;
        Ok(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
    }

    pub fn peak_memory_mb(&self) -> Result<f64> {
        let status = self.proc_file("status")?;
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok());
        Ok(kib.context("a node has stopped")? * 1024.0 / 1e6)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

pub async fn once_started<T>(mut attempt: impl AsyncFnMut() -> Option<T>) -> Result<T> {
    let deadline = Instant::now() + START_LIMIT;
    loop {
        if let Some(found) = attempt().await {
            return Ok(found);
        }
        ensure!(Instant::now() < deadline, "the nodes did not start");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// The keys of this epoch among `keys`.
pub fn current(mut keys: Vec<Signed<MixKey>>) -> Vec<Signed<MixKey>> {
    keys.retain(|key| key.unverified().epoch == PARAMS.epoch(aot_net::clock::wall()));
    keys
}

/// Real envelopes for the mixes in turn, made on all cores.
pub async fn envelopes(keys: Vec<Signed<MixKey>>, count: usize) -> Result<Vec<(Tag, Envelope)>> {
    note!("Sealing {count} envelopes beforehand, as their senders would ...");
    let seal = move |index: usize| {
        let key = &keys[index % keys.len()];
        let letter = Letter {
            tagged: Tagged::dummy(&Real, &mut SystemRandom),
            period: PARAMS.period(aot_net::clock::wall()),
            mix: key.signer,
        };
        Some((
            letter.tagged.tag,
            Envelope::seal(&Real, key.unverified(), &letter, &Coins::random(&mut SystemRandom))?,
        ))
    };
    let share = count.div_ceil(std::thread::available_parallelism().map_or(1, usize::from));
    let workers = (0..count).step_by(share).map(|first| {
        let seal = seal.clone();
        tokio::task::spawn_blocking(move || {
            (first..count.min(first + share)).map(seal).collect::<Option<Vec<_>>>()
        })
    });
    let parts = futures_util::future::try_join_all(workers).await?;
    Ok(parts
        .into_iter()
        .collect::<Option<Vec<_>>>()
        .context("a mix's key is not valid")?
        .into_iter()
        .flatten()
        .collect())
}
