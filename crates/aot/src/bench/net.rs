//! `aot bench net`: envelopes in at the entries, tags out at the boards.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use aot_net::{LinkError, Links};
use aot_wire::codec::Wire;
use aot_wire::directory::{Descriptor, Role};
use aot_wire::envelope::{Envelope, Tag};
use aot_wire::message::{Bulletin, FeedPage, FeedStart, Refused, Route};
use aot_wire::params::Shape;
use futures_util::future::{join_all, try_join_all};
use serde_json::json;

use super::cluster::{self, MAX_MESSAGES, PARAMS, Process};
use super::{quantile, rounded};
use crate::exit::bad_input;
use crate::network::local;
use crate::output::say_json;

/// Submissions under way at once, over both entries.
const SENDERS: usize = 64;
const FEED_POLL: Duration = Duration::from_millis(100);
/// What is still unpublished this long after the last submission and the last publication is lost.
const SETTLING: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// Messages offered each second
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// For how long
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..=600))]
    seconds: u32,
}

struct Load {
    links: Links,
    started: Instant,
    gap: Duration,
    unsent: RefCell<std::iter::Enumerate<std::vec::IntoIter<(Tag, Envelope)>>>,
    /// With the time at which each was due, so that falling behind counts as latency.
    unpublished: RefCell<HashMap<Tag, Instant>>,
    latencies_ms: RefCell<Vec<f64>>,
    last_news: Cell<Instant>,
    /// From the start to the last submission that was taken.
    submitting: Cell<Option<Duration>>,
    busy: Cell<u64>,
}

impl Load {
    async fn send(&self, entries: &[Descriptor]) -> Result<()> {
        loop {
            let Some((index, (tag, envelope))) = self.unsent.borrow_mut().next() else { return Ok(()) };
            let (due, entry) = (
                self.started + self.gap * index as u32,
                &entries[index / Shape::default().mixes % entries.len()],
            );
            tokio::time::sleep_until(due.into()).await;
            self.unpublished.borrow_mut().insert(tag, due);
            while let Err(error) = self.links.call(entry, Route::Submit, envelope.encode()).await {
                let LinkError::Refused(Refused::Busy, _) = error else {
                    bail!("{} failed: {error}", entry.name)
                };
                self.busy.update(|busy| busy + 1);
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }

    async fn read(&self, board: &Descriptor) -> Result<()> {
        let mut steps = 0;
        while self.submitting.get().is_none()
            || !self.unpublished.borrow().is_empty() && self.last_news.get().elapsed() < SETTLING
        {
            let page = FeedPage::decode(
                &self.links.call(board, Route::Feed, FeedStart::After { steps }.encode()).await?,
            )?;
            for due in page
                .steps
                .iter()
                .flat_map(|step| &step.tags)
                .filter_map(|tag| self.unpublished.borrow_mut().remove(tag))
            {
                self.latencies_ms.borrow_mut().push(due.elapsed().as_secs_f64() * 1e3);
                self.last_news.set(Instant::now());
            }
            steps = page.head.unverified().steps;
            tokio::time::sleep(FEED_POLL).await;
        }
        Ok(())
    }
}

pub async fn run(args: Args, json: bool) -> Result<()> {
    let count = args.rate as usize * args.seconds as usize;
    if count > MAX_MESSAGES {
        return Err(bad_input(format!(
            "--rate times --seconds may be at most {MAX_MESSAGES}, since the envelopes are held in memory"
        )));
    }
    let (dir, shape) = (tempfile::Builder::new().prefix("aot-bench-").tempdir()?, Shape::default());
    let folders = local::create(&dir.path().join("net"), PARAMS, shape, &local::free_ports(shape)?.1)?;
    let nodes: Vec<(Descriptor, Process)> = folders
        .iter()
        .map(|folder| Ok((folder.descriptor(), Process::start(folder)?)))
        .collect::<Result<_>>()?;
    let level = |role| nodes.iter().filter(move |(node, _)| node.role == role);
    let [entries, boards] =
        [Role::Entry, Role::Board].map(|role| level(role).map(|(node, _)| node.clone()).collect::<Vec<_>>());

    let (links, mut keys) = (Links::for_client(None), Vec::new());
    for entry in &entries {
        let bulletin =
            async || Bulletin::decode(&links.call(entry, Route::Bulletin, ().encode()).await.ok()?).ok();
        keys = cluster::once_started(async || {
            Some(cluster::current(bulletin().await?.mix_keys)).filter(|keys| keys.len() == shape.mixes)
        })
        .await?;
    }
    let envelopes = cluster::envelopes(keys, count).await?;
    note!("Offering {} a second for {} s to {} node processes ...", args.rate, args.seconds, nodes.len());

    let cpu = || {
        [Role::Entry, Role::Mix, Role::Board]
            .into_iter()
            .map(|role| level(role).map(|(_, process)| process.cpu_seconds()).sum())
            .collect::<Result<Vec<f64>>>()
    };
    let (cpu_before, started) = (cpu()?, Instant::now());
    let load = Load {
        links,
        started,
        gap: Duration::from_secs(1) / args.rate,
        unsent: RefCell::new(envelopes.into_iter().enumerate()),
        unpublished: RefCell::default(),
        latencies_ms: RefCell::default(),
        last_news: Cell::new(started),
        submitting: Cell::new(None),
        busy: Cell::new(0),
    };
    let sending = async {
        let outcomes = join_all((0..SENDERS).map(|_| load.send(&entries))).await;
        load.submitting.set(Some(started.elapsed()));
        load.last_news.set(Instant::now());
        outcomes.into_iter().collect::<Result<()>>()
    };
    tokio::try_join!(sending, try_join_all(boards.iter().map(|board| load.read(board))))?;

    let mut latencies = load.latencies_ms.take();
    let cost: Vec<f64> =
        cpu()?.iter().zip(cpu_before).map(|(after, before)| (after - before) * 1e6 / count as f64).collect();
    let peak = nodes
        .iter()
        .map(|(_, process)| process.peak_memory_mb())
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .fold(0.0, f64::max);
    // Up to the last publication, so that a backlog inside the network counts against the rate.
    let per_second = latencies.len() as f64 / load.last_news.get().duration_since(started).as_secs_f64();
    let (lost, median, slowest, total) = (
        count - latencies.len(),
        quantile(&mut latencies, 0.5),
        quantile(&mut latencies, 0.99),
        cost.iter().sum(),
    );
    if json {
        return say_json(&json!({
            "messages": count,
            "offered_per_second": args.rate,
            "messages_per_second": per_second.round(),
            "lost": lost,
            "told_busy": load.busy.get(),
            "latency_ms": { "median": median.round(), "p99": slowest.round() },
            "cpu_us_per_message": { "entry": rounded(cost[0]), "mix": rounded(cost[1]), "board": rounded(cost[2]), "total": rounded(total) },
            "peak_node_memory_mb": peak.round(),
        }));
    }
    say!("messages per second  {per_second:.0}, from the first submission to the last publication");
    say!("lost                 {lost} of {count}");
    say!("latency              {median:.0} ms median, {slowest:.0} ms at the 99th percentile");
    say!(
        "CPU per message      {total:.0} µs: entries {:.0}, mixes {:.0}, boards {:.0}",
        cost[0],
        cost[1],
        cost[2]
    );
    say!("largest node         {peak:.0} MB");
    note!("This is mixing alone. Retrieval is the larger cost: see `aot bench ot`.");
    Ok(())
}
