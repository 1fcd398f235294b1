//! `aot bench mix`: one real mix process, with this process playing its entries and boards.

use std::cell::RefCell;
use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use aot_net::tls::{self, Identity};
use aot_net::{LinkError, Links, clock, files, lock};
use aot_wire::codec::Wire;
use aot_wire::crypto::{Real, Secret, SystemRandom, random};
use aot_wire::directory::Descriptor;
use aot_wire::envelope::{RoundEnvelope, Tag};
use aot_wire::keys::NodeKeys;
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::{Bucket, Container, Refused, Route};
use aot_wire::params::{Params, Shape};
use aot_wire::rounds::Round;
use aot_wire::statement::{BucketReceipt, ContainerCommit, MixKey, Signed};
use bytes::Bytes;
use futures_util::future::try_join_all;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;

use super::cluster::{self, MAX_MESSAGES, Process};
use super::rounded;
use crate::network::local;
use crate::output::say_json;

/// The rounds are made beforehand and sent as fast as the mix takes them. Short rounds and a long period
/// keep them all fresh.
const PARAMS: Params = Params { send_gap_ms: 20, period_s: 600, ..Params::STANDARD };
const PER_ROUND: usize = 1024;
const CALLS_PER_ENTRY: usize = 2;
const SETTLING: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// How many to send
    #[arg(long, default_value_t = 102_400, value_parser = clap::value_parser!(u32).range(1..=MAX_MESSAGES as i64))]
    messages: u32,
}

/// The tags that no board has been sent yet.
type Awaited = Arc<Mutex<HashSet<Tag>>>;

pub async fn run(args: Args, json: bool) -> Result<()> {
    let (dir, shape) =
        (tempfile::Builder::new().prefix("aot-bench-").tempdir()?, Shape { mixes: 1, ..Shape::default() });
    let (mut listeners, addresses) = local::free_ports(shape)?;
    let folders = local::create(&dir.path().join("net"), PARAMS, shape, &addresses)?;
    let (entries, mix, awaited) = (&folders[..shape.entries], &folders[shape.entries], Awaited::default());
    for (board, listener) in folders[shape.entries + 1..].iter().zip(listeners.split_off(shape.entries + 1)) {
        tokio::spawn(play_board(listener, board.keys.clone(), awaited.clone()));
    }
    drop(listeners);
    let (process, mix) = (on_one_core(|| Process::start(mix))?, mix.descriptor());

    let links: Vec<Links> =
        entries.iter().map(|entry| Links::for_node(Identity::new(&entry.keys.tls_seed()), None)).collect();
    let keys: Vec<Signed<MixKey>> = cluster::once_started(async || {
        Wire::decode(&links[0].call(&mix, Route::MixKeys, ().encode()).await.ok()?).ok()
    })
    .await?;
    let directory = files::read_directory(&folders[0].directory_path())?.unverified().clone();
    let (count, rounds) =
        (args.messages.next_multiple_of(PARAMS.container_size) as usize, directory.rounds());
    note!("Sealing {count} envelopes beforehand, as their senders would ...");
    let queues: Vec<RefCell<Vec<Vec<u8>>>> = entries.iter().map(|_| RefCell::default()).collect();
    let mut round = rounds.open_at(clock::wall());
    for first in (0..count).step_by(PER_ROUND) {
        let orders = vec![cluster::order(&directory, &keys, round, 0)?; PER_ROUND.min(count - first)];
        let (tags, envelopes): (Vec<Tag>, Vec<RoundEnvelope>) =
            cluster::envelopes(orders).await?.into_iter().unzip();
        lock(&awaited).extend(tags);
        let way = directory.way(round, 0);
        for (entry, queue) in entries.iter().zip(&queues).filter(|(entry, _)| entry.keys.id() == way.entry) {
            queue.borrow_mut().push(container(&entry.keys, &mix, round, envelopes.clone()));
        }
        round = rounds.open_at(round.0);
    }

    let (cpu_before, started) = (process.cpu_seconds()?, Instant::now());
    try_join_all(
        links
            .iter()
            .zip(&queues)
            .cycle()
            .take(CALLS_PER_ENTRY * links.len())
            .map(|(links, queue)| play_entry(links, &mix, queue)),
    )
    .await?;
    let sent = Instant::now();
    while !lock(&awaited).is_empty() && sent.elapsed() < SETTLING {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let lost = lock(&awaited).len();
    let (per_second, cost) = (
        (count - lost) as f64 / started.elapsed().as_secs_f64(),
        (process.cpu_seconds()? - cpu_before) * 1e6 / count as f64,
    );
    let peak = process.peak_memory_mb()?;
    if json {
        return say_json(
            &json!({ "messages": count, "messages_per_second": per_second.round(), "lost": lost, "cpu_us_per_message": rounded(cost), "peak_memory_mb": peak.round() }),
        );
    }
    say!(
        "{per_second:.0} messages a second on one core, {cost:.0} µs of CPU each, {lost} of {count} lost, {peak:.0} MB"
    );
    Ok(())
}

/// A child inherits the cores of the thread that starts it.
#[cfg(target_os = "linux")]
fn on_one_core<T>(start: impl FnOnce() -> Result<T>) -> Result<T> {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
    let (all, mut one) = (sched_getaffinity(None)?, CpuSet::new());
    one.set(sched_getcpu());
    sched_setaffinity(None, &one)?;
    let started = start();
    sched_setaffinity(None, &all)?;
    started
}

#[cfg(not(target_os = "linux"))]
fn on_one_core<T>(_: impl FnOnce() -> Result<T>) -> Result<T> {
    anyhow::bail!("this benchmark needs Linux")
}

fn container(entry: &NodeKeys, mix: &Descriptor, round: Round, envelopes: Vec<RoundEnvelope>) -> Vec<u8> {
    let salts = SaltSeed::random(&mut SystemRandom);
    let envelopes_root =
        merkle::root(&salts, &envelopes.iter().map(RoundEnvelope::digest).collect::<Vec<_>>());
    let commit = ContainerCommit {
        id: random(&mut SystemRandom),
        mix: mix.id,
        envelopes_root,
        shuffle_root: random(&mut SystemRandom),
    };
    Container { commit: Signed::in_round(&Real, &entry.signing, Some(round), commit), salts, envelopes }
        .encode()
}

async fn play_entry(links: &Links, mix: &Descriptor, queue: &RefCell<Vec<Vec<u8>>>) -> Result<()> {
    loop {
        let Some(body) = queue.borrow_mut().pop() else { return Ok(()) };
        while let Err(error) = links.call(mix, Route::Round, body.clone()).await {
            let LinkError::Refused(Refused::Busy, _) = error else { bail!("the mix failed: {error}") };
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

/// Signs for buckets and refuses everything else.
async fn play_board(listener: TcpListener, keys: Arc<NodeKeys>, awaited: Awaited) {
    let acceptor = tls::acceptor(&Identity::new(&keys.tls_seed()));
    while let Ok((socket, _)) = listener.accept().await {
        let (accepting, keys, awaited) = (acceptor.accept(socket), keys.clone(), awaited.clone());
        tokio::spawn(async move {
            let answer = |request: Request<Incoming>| async {
                let body =
                    request.into_body().collect().await.map(|body| body.to_bytes()).unwrap_or_default();
                let mut response = Response::new(Full::<Bytes>::default());
                match Bucket::decode(&body) {
                    Ok(bucket) => {
                        bucket.cells.iter().for_each(|cell| _ = lock(&awaited).remove(&cell.tag));
                        let receipt = BucketReceipt { commit: bucket.commit.digest(), bucket: bucket.number };
                        *response.body_mut() =
                            Signed::in_round(&Real, &keys.signing, bucket.commit.round(), receipt)
                                .encode()
                                .into();
                    }
                    Err(_) => *response.status_mut() = hyper::StatusCode::NOT_FOUND,
                }
                Ok::<_, Infallible>(response)
            };
            let stream = TokioIo::new(accepting.await.ok()?);
            hyper::server::conn::http1::Builder::new()
                .serve_connection(stream, hyper::service::service_fn(answer))
                .await
                .ok()
        });
    }
}
