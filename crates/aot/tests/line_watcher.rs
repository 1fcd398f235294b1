//! The trace test's twin on real sockets: clients with one schedule seed, side by side, each behind
//! a proxy that records its bytes and their timing.

mod common;

use std::ops::Range;
use std::time::{Duration, Instant};

use aot_client::{Client, Event, Hooks, MessageState, Options, Outgoing, Picture, Query};
use aot_net::{Links, files};
use aot_wire::message::Route;
use common::socks::{Exchange, Socks};
use common::*;

/// A busy machine delays some requests of either client, and a reply follows the feeds at the very moment of asking.
/// So the bulk must agree closely and in their replies, and every one loosely.
const AGREEMENT: f64 = 0.9;
const CLOSE: Duration = Duration::from_millis(25);
const LOOSE: Duration = Duration::from_millis(240);
/// The smallest requests ask for the time, 24 rounds after the last answer, so one slow answer shifts all that follow.
const ASKS_THE_TIME_BYTES: usize = 80;
const HALF_THEIR_GAP: Duration = Duration::from_millis(6250);
/// A busy machine can also cost either client a round. A leak shows in every attempt.
const ATTEMPTS: usize = 5;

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

/// Of all the requests that either client made in `span`, how many there are, and those that have no twin at the
/// other: same node, same size, same time, and if it must be `CLOSE`, a reply of the same size.
fn compare(
    one: &Watched,
    other: &Watched,
    span: &Range<Instant>,
    tolerance: Duration,
) -> (usize, Vec<Exchange>) {
    let [ours, mut theirs] =
        [one, other].map(|watched| watched.proxy.record.lock().unwrap().exchanges.clone());
    let count = ours.iter().chain(&theirs).filter(|exchange| span.contains(&exchange.at)).count();
    let mut is_alone = |ours: &Exchange| {
        let compares_replies = tolerance == CLOSE;
        let tolerance = if ours.up < ASKS_THE_TIME_BYTES { HALF_THEIR_GAP } else { tolerance };
        let is_twin = |theirs: &mut Exchange| {
            (ours.port, ours.up) == (theirs.port, theirs.up)
                && (!compares_replies || ours.down == theirs.down)
                && ours.at.max(theirs.at) - ours.at.min(theirs.at) < tolerance
        };
        theirs.extract_if(.., is_twin).next().is_none()
    };
    let alone: Vec<Exchange> = ours.into_iter().filter(&mut is_alone).collect();
    (count, alone.into_iter().chain(theirs).filter(|exchange| span.contains(&exchange.at)).collect())
}

async fn until_delivered(busy: &Client, messages: &[(&Client, u64)]) {
    for (sender, id) in messages {
        while sender.message(*id).await.unwrap().state != MessageState::Delivered {
            // What an open chat page does.
            let mut search = Query::default();
            search.search = Some("hello".into());
            let page = busy.messages(search);
            tokio::try_join!(busy.status(), busy.contacts(), page, busy.mark_read("friend")).unwrap();
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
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
    until_delivered(&busy.client, &[(&busy.client, hello.id)]).await;
    for attempt in 1.. {
        let from = Instant::now();
        let up = busy.client.send_file("friend", "up", vec![1; 30_000]).await.unwrap();
        let down = friend.send_file("busy", "down", vec![2; 30_000]).await.unwrap();
        busy.client.set_timer("friend", Some(Duration::from_secs(10))).await.unwrap();
        let picture = Outgoing::picture(&Picture::shrink(PHOTO).unwrap()).replying_to(Some(hello.id));
        busy.client.send("friend", picture).await.unwrap();
        busy.client.back_up(std::io::sink(), &"secret".into()).await.unwrap();
        until_delivered(&busy.client, &[(&busy.client, up.id), (&friend, down.id)]).await;
        let span = from..Instant::now();
        tokio::time::sleep(HALF_THEIR_GAP).await;

        let ((count, alone), (_, late)) =
            (compare(&idle, &busy, &span, LOOSE), compare(&idle, &busy, &span, CLOSE));
        assert!(count > 80 && !compare(&idle, &eager, &span, LOOSE).1.is_empty(), "the control");
        if alone.is_empty() && 1.0 - late.len() as f64 / count as f64 > AGREEMENT {
            return;
        }
        println!("of {count} requests, {} have no close twin, and these none at all: {alone:?}", late.len());
        assert!(attempt < ATTEMPTS);
    }
}
