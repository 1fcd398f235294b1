//! The trace test's twin on real sockets: clients with one schedule seed, side by side, each behind
//! a proxy that records its bytes and their timing.

mod common;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use aot_client::{Client, Event, Hooks, MessageState, Options};
use aot_net::{Links, files};
use aot_wire::message::Route;
use common::socks::{Exchange, Socks};
use common::*;

/// A busy machine delays some requests of either client, so the bulk must agree, not every one.
const AGREEMENT: f64 = 0.9;
const TOLERANCE: Duration = Duration::from_millis(25);

struct Watched {
    client: Client,
    proxy: Socks,
}

async fn watched(place: &Place, name: &str) -> Watched {
    Watched {
        client: Client::create(place.path(name), place.path("net/network.json"), None).await.unwrap(),
        proxy: Socks::start(),
    }
}

fn between(proxy: &Socks, from: Instant, to: Instant) -> Vec<Exchange> {
    let record = proxy.record.lock().unwrap();
    record.exchanges.iter().filter(|exchange| (from..to).contains(&exchange.at)).cloned().collect()
}

/// The share of requests, in the longer list, that have a twin in the other: same node, same sizes,
/// same time.
fn agreement(one: &[Exchange], other: &[Exchange]) -> f64 {
    let mut unmatched = other.to_vec();
    let mut has_twin = |ours: &&Exchange| {
        let is_twin = |theirs: &mut Exchange| {
            (ours.port, ours.up, ours.down) == (theirs.port, theirs.up, theirs.down)
                && ours.at.max(theirs.at) - ours.at.min(theirs.at) < TOLERANCE
        };
        unmatched.extract_if(.., is_twin).next().is_some()
    };
    one.iter().filter(&mut has_twin).count() as f64 / one.len().max(other.len()) as f64
}

/// The sizes of the envelopes.
fn submission_sizes(exchanges: &[Exchange], entry: u16) -> BTreeSet<usize> {
    exchanges
        .iter()
        .filter(|exchange| exchange.port == entry && exchange.up > 3000)
        .map(|exchange| exchange.up)
        .collect()
}

#[tokio::test]
async fn an_idle_and_a_busy_client_look_alike_on_the_line_and_an_eager_one_does_not() {
    let (place, base) = (Place::new(), free_ports(10));
    // Few nodes and long rounds, so that the machine has room to prepare each request.
    place.ok(&format!("net init net --preset demo --base-port {base} --entries 1 --mixes 1 --boards 3 --set send_gap_ms=500 --set window=256"));
    let _network = place.start("net up net");
    place.wait_until_healthy("net/entry-1");
    let (idle, busy, eager) =
        (watched(&place, "idle").await, watched(&place, "busy").await, watched(&place, "eager").await);
    let friend = watched(&place, "friend").await.client;
    friend.add_contact("busy", &busy.client.invite("friend").await.unwrap()).await.unwrap();
    friend.go_online(Options::default()).await.unwrap();

    let hooks = Hooks { schedule_seed: Some([7; 32]), ..Hooks::default() };
    let start = async |watched: &Watched| {
        watched
            .client
            .go_online(Options::default().proxy(&watched.proxy.url).unwrap().hooks(hooks.clone()))
            .await
            .unwrap()
    };
    tokio::join!(start(&idle), start(&busy), start(&eager));
    // The control makes one request of a fetch's size for each cell that the busy client takes in.
    let board = files::read_directory(&place.path("net/network.json")).unwrap().unverified().nodes[2].clone();
    let (links, mut events) =
        (Links::for_client(Some(eager.proxy.url.parse().unwrap())), busy.client.events());
    tokio::spawn(async move {
        while let Some(event) = events.next().await {
            if matches!(event, Event::Received { message } | Event::Updated { message } if message.incoming) {
                links.call(&board, Route::Fetch, vec![0; aot_pir::QUERY_BYTES + 70]).await.ok();
            }
        }
    });

    let hello = busy.client.send_text("friend", "hello").await.unwrap();
    let is_delivered =
        async |client: &Client, id| client.message(id).await.unwrap().state == MessageState::Delivered;
    while !is_delivered(&busy.client, hello.id).await {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let from = Instant::now();
    let (up, down) = (
        busy.client.send_file("friend", "up", vec![1; 40_000]).await.unwrap(),
        friend.send_file("busy", "down", vec![2; 50_000]).await.unwrap(),
    );
    while !is_delivered(&busy.client, up.id).await || !is_delivered(&friend, down.id).await {
        // What an open chat page does.
        let (client, page) = (&busy.client, Default::default());
        tokio::try_join!(
            client.status(),
            client.contacts(),
            client.messages(page),
            client.mark_read("friend")
        )
        .unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let to = Instant::now();
    tokio::time::sleep(Duration::from_secs(1)).await;

    let [idle, busy, eager] = [&idle, &busy, &eager].map(|watched| between(&watched.proxy, from, to));
    let (alike, control) = (agreement(&idle, &busy), agreement(&idle, &eager));
    println!("{} requests; idle and busy agree on {alike:.3}, idle and eager on {control:.3}", idle.len());
    assert!(
        idle.len() > 50 && idle.len().abs_diff(busy.len()) <= idle.len() / 20,
        "{} and {}",
        idle.len(),
        busy.len()
    );
    assert_eq!(submission_sizes(&idle, base), submission_sizes(&busy, base));
    assert!(alike > AGREEMENT && control < AGREEMENT, "{alike} and {control}");
}
