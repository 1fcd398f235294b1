//! `aot bench net`: envelopes in at the entries, tags out at the boards.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aot_net::{LinkError, Links, clock, files};
use aot_wire::codec::Wire;
use aot_wire::directory::{Descriptor, Directory, Role};
use aot_wire::envelope::{RoundEnvelope, Tag};
use aot_wire::message::{BulletinRequest, FeedPage, FeedStart, Refused, RoundBulletin, Route};
use aot_wire::params::{Params, Shape};
use aot_wire::rounds::RoundParams;
use aot_wire::statement::{MixKey, Signed};
use futures_util::future::{join_all, try_join_all};
use serde_json::json;

use super::cluster::{self, MAX_MESSAGES, Process};
use super::{quantile, rounded};
use crate::exit::bad_input;
use crate::network::local;
use crate::output::say_json;

/// Submissions under way at once, over both entries.
const SENDERS: usize = 64;
const WAYS: u32 = 2;
/// What a way takes in a round from so few senders, with the largest window.
const ROUND_ENVELOPES: u32 = 3500;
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

struct Offer<'a> {
    due: Instant,
    entry: &'a Descriptor,
    tag: Tag,
    envelope: RoundEnvelope,
}

struct Load<'a> {
    links: Links,
    unsent: RefCell<std::vec::IntoIter<Offer<'a>>>,
    /// With the time at which each was due, so that falling behind counts as latency.
    unpublished: RefCell<HashMap<Tag, Instant>>,
    latencies_ms: RefCell<Vec<f64>>,
    last_news: Cell<Instant>,
    /// From the start to the last submission that was taken.
    submitting: Cell<Option<Duration>>,
    busy: Cell<u64>,
    late: Cell<u64>,
}

impl Load<'_> {
    async fn send(&self) -> Result<()> {
        loop {
            let Some(Offer { due, entry, tag, envelope }) = self.unsent.borrow_mut().next() else {
                return Ok(());
            };
            tokio::time::sleep_until(due.into()).await;
            self.unpublished.borrow_mut().insert(tag, due);
            loop {
                match self.links.call(entry, Route::RoundSubmit, envelope.encode()).await {
                    Ok(_) => break,
                    Err(LinkError::Refused(Refused::Busy, _)) => self.busy.update(|busy| busy + 1),
                    // Its round has closed, so it counts as lost.
                    Err(LinkError::Refused(Refused::Invalid, _)) => {
                        self.unpublished.borrow_mut().remove(&tag);
                        self.late.update(|late| late + 1);
                        break;
                    }
                    Err(error) => bail!("{} failed: {error}", entry.name),
                }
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

/// Two ways, and rounds of a second unless those could not hold the load. The window is the largest, so
/// that boards copy all of each other's records.
fn params(rate: u32, shape: Shape) -> Params {
    let send_gap_ms = (ROUND_ENVELOPES * WAYS * 1000 / rate).clamp(20, 1000);
    let params = Params { send_gap_ms, ..Params::STANDARD };
    let rounds = RoundParams {
        ways: WAYS,
        round_window: aot_pir::MAX_WINDOW as u32,
        ..params.round_params(shape.boards)
    };
    Params { rounds: Some(rounds), ..params }
}

/// Envelopes name their round, so the start of the run is fixed first, from how long a sample takes to seal.
/// Each round's envelopes are due in its first half.
async fn offers<'a>(
    directory: &'a Directory,
    keys: &[Signed<MixKey>],
    rate: u32,
    count: usize,
) -> Result<(Instant, Vec<Offer<'a>>)> {
    note!("Sealing {count} envelopes beforehand, as their senders would ...");
    let (rounds, sample, sampling) = (directory.rounds(), count.min(2000), Instant::now());
    cluster::envelopes(vec![cluster::order(directory, keys, rounds.open_at(clock::wall()), 0)?; sample])
        .await?;
    let sealing = sampling.elapsed().mul_f64(1.5 * count as f64 / sample as f64) + Duration::from_secs(1);
    let (now, wall) = (Instant::now(), clock::wall());
    let start = rounds.open_at(wall + sealing.as_millis() as u64).0;
    let instant = |time: u64| now + Duration::from_millis(time - wall);

    let (mut orders, mut ways) = (Vec::<cluster::Order>::new(), Vec::new());
    for index in 0..count {
        let (elapsed, lane) = (index as u64 * 1000 / u64::from(rate), index as u32 % WAYS);
        let round = rounds.open_at(start + elapsed);
        let same = index
            .checked_sub(WAYS as usize)
            .map(|before| orders[before].clone())
            .filter(|(before, _)| *before == round);
        orders.push(same.map_or_else(|| cluster::order(directory, keys, round, lane), Ok)?);
        let entry = directory.node(&directory.way(round, lane).entry).context("a way has no entry")?;
        ways.push((instant(round.0 - rounds.length + 2 + elapsed % rounds.length / 2), entry));
    }
    let envelopes = cluster::envelopes(orders).await?;
    ensure!(clock::wall() < start, "sealing took far longer than its sample; try again on a quieter machine");
    let offer = |((due, entry), (tag, envelope))| Offer { due, entry, tag, envelope };
    Ok((instant(start), ways.into_iter().zip(envelopes).map(offer).collect()))
}

pub async fn run(args: Args, json: bool) -> Result<()> {
    let count = args.rate as usize * args.seconds as usize;
    if count > MAX_MESSAGES {
        return Err(bad_input(format!(
            "--rate times --seconds may be at most {MAX_MESSAGES}, since the envelopes are held in memory"
        )));
    }
    let (dir, shape) = (tempfile::Builder::new().prefix("aot-bench-").tempdir()?, Shape::default());
    let folders = local::create(
        &dir.path().join("net"),
        params(args.rate, shape),
        shape,
        &local::free_ports(shape)?.1,
    )?;
    let nodes: Vec<(Descriptor, Process)> = folders
        .iter()
        .map(|folder| Ok((folder.descriptor(), Process::start(folder)?)))
        .collect::<Result<_>>()?;
    let level = |role| nodes.iter().filter(move |(node, _)| node.role == role);
    let [entries, boards] =
        [Role::Entry, Role::Board].map(|role| level(role).map(|(node, _)| node.clone()).collect::<Vec<_>>());

    let (links, mut keys) = (Links::for_client(None), Vec::new());
    for entry in &entries {
        let bulletin = async || {
            let reply = links.call(entry, Route::RoundBulletin, BulletinRequest::default().encode()).await;
            RoundBulletin::decode(&reply.ok()?).ok()
        };
        keys = cluster::once_started(async || {
            Some(bulletin().await?.new_keys).filter(|keys| keys.len() == 2 * shape.mixes)
        })
        .await?;
    }
    let directory = files::read_directory(&folders[0].directory_path())?.unverified().clone();
    let (started, offers) = offers(&directory, &keys, args.rate, count).await?;
    note!("Offering {} a second for {} s to {} node processes ...", args.rate, args.seconds, nodes.len());

    let cpu = || {
        [Role::Entry, Role::Mix, Role::Board]
            .into_iter()
            .map(|role| level(role).map(|(_, process)| process.cpu_seconds()).sum())
            .collect::<Result<Vec<f64>>>()
    };
    tokio::time::sleep_until(started.into()).await;
    let cpu_before = cpu()?;
    let load = Load {
        links,
        unsent: RefCell::new(offers.into_iter()),
        unpublished: RefCell::default(),
        latencies_ms: RefCell::default(),
        last_news: Cell::new(started),
        submitting: Cell::new(None),
        busy: Cell::new(0),
        late: Cell::new(0),
    };
    let sending = async {
        let outcomes = join_all((0..SENDERS).map(|_| load.send())).await;
        load.submitting.set(Some(started.elapsed()));
        load.last_news.set(Instant::now());
        outcomes.into_iter().collect::<Result<()>>()
    };
    tokio::try_join!(sending, try_join_all(boards.iter().map(|board| load.read(board))))?;

    let mut latencies = load.latencies_ms.take();
    let cost: Vec<f64> = cpu()?
        .iter()
        .zip(cpu_before)
        .map(|(after, before)| (after - before) * 1e6 / latencies.len().max(1) as f64)
        .collect();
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
            "missed_their_round": load.late.get(),
            "told_busy": load.busy.get(),
            "latency_ms": { "median": median.round(), "p99": slowest.round() },
            "cpu_us_per_message": { "entry": rounded(cost[0]), "mix": rounded(cost[1]), "board": rounded(cost[2]), "total": rounded(total) },
            "peak_node_memory_mb": peak.round(),
        }));
    }
    say!("messages per second  {per_second:.0}, from the first submission to the last publication");
    say!("lost                 {lost} of {count}; {} of those reached their entry too late", load.late.get());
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
