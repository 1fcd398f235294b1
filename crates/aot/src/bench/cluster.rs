//! Real node processes on loopback, for as long as a benchmark runs.

use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aot_node::NodeFolder;
use aot_wire::crypto::kem::Coins;
use aot_wire::crypto::{Real, Secret, SystemRandom};
use aot_wire::directory::Directory;
use aot_wire::envelope::{RoundEnvelope, Tag, Tagged};
use aot_wire::rounds::Round;
use aot_wire::statement::{MixKey, Signed};

/// Envelopes are made before the run, at 3.2 kB each.
pub const MAX_MESSAGES: usize = 1_000_000;
/// Linux fixes this unit of `/proc` for programs, whatever its own timer does.
const TICKS_PER_SECOND: f64 = 100.0;
const START_LIMIT: Duration = Duration::from_secs(30);

/// Killed when dropped.
pub struct Process(Child);

impl Process {
    /// All the load comes from one address, so the limits for each client are lifted.
    pub fn start(folder: &NodeFolder) -> Result<Self> {
        let mut config = std::fs::OpenOptions::new().append(true).open(folder.path.join("node.toml"))?;
        writeln!(
            config,
            "submissions_per_second = 1000000\nrequests_per_second = 1000000\nby_connection = true"
        )?;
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
        Ok(ticks as f64 / TICKS_PER_SECOND)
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

/// One envelope to make: its round, and the key of that round's mix.
pub type Order = (Round, Arc<Signed<MixKey>>);

pub fn order(directory: &Directory, keys: &[Signed<MixKey>], round: Round, lane: u32) -> Result<Order> {
    let (mix, epoch) = (directory.way(round, lane).mix, directory.params.epoch(round.0));
    let key = keys.iter().find(|key| key.signer == mix && key.unverified().epoch == epoch);
    Ok((round, Arc::new(key.context("a mix has no key for the time of the run")?.clone())))
}

/// Real envelopes, made on all cores.
pub async fn envelopes(orders: Vec<Order>) -> Result<Vec<(Tag, RoundEnvelope)>> {
    let seal = |(round, key): Order| {
        let (tagged, coins) = (Tagged::dummy(&Real, &mut SystemRandom), Coins::random(&mut SystemRandom));
        Some((tagged.tag, RoundEnvelope::seal(&Real, round, &key, &tagged, &coins)?))
    };
    let share = orders.len().div_ceil(std::thread::available_parallelism().map_or(1, usize::from));
    let workers = orders.chunks(share.max(1)).map(<[Order]>::to_vec).map(|orders| {
        tokio::task::spawn_blocking(move || orders.into_iter().map(seal).collect::<Option<Vec<_>>>())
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
