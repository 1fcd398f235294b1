//! A courier among nodes that say anything. A piece is a route's number and its next reply.
#![no_main]

use std::sync::Arc;

use aot_courier::{Courier, Output, Progress, Setup};
use aot_fuzz::{DIRECTORY, Gullible, SEED, pieces};
use aot_lab::sim::{START, stream};
use aot_wire::message::{CallError, Route};
use aot_wire::tray::{Hatch, Retrieval};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut replies: Vec<&[u8]> = pieces(input).collect();
    let setup = Setup {
        progress: Progress::new(DIRECTORY.clone(), START),
        retrieval: if input.len().is_multiple_of(2) { Retrieval::Pir } else { Retrieval::Direct },
        lane: 0,
        suite: Arc::new(Gullible),
        schedule_rng: Box::new(stream(SEED, "schedule", 0)),
        rng: Box::new(stream(SEED, "courier", 0)),
        hatch: Hatch::new(Default::default(), Arc::new(Gullible), Box::new(stream(SEED, "hatch", 0))),
    };
    let (mut courier, mut now) = (Courier::start(setup, START), START);
    for _ in 0..60 {
        for output in courier.take_outputs() {
            let Output::Request(request) = output else { continue };
            let fits = |piece: &mut &[u8]| {
                piece.first().is_some_and(|route| {
                    Route::ALL[usize::from(*route) % Route::ALL.len()] == request.call.route
                })
            };
            let reply = replies.extract_if(.., fits).next().map(|piece| piece[1..].to_vec());
            // Whoever is asked signs, so that a reply need not guess the node.
            let reply = reply.map(|reply| sign_as(reply, &request.call.to.0));
            courier.on_reply(now, request.call.id, reply.ok_or(CallError::Unreachable));
        }
        courier.status();
        now = courier.next_tick().max(now);
        courier.tick(now);
    }
});

fn sign_as(mut reply: Vec<u8>, signer: &[u8; 32]) -> Vec<u8> {
    let is_node = |window: &[u8]| {
        DIRECTORY
            .unverified()
            .nodes
            .iter()
            .any(|node| node.role == aot_wire::directory::Role::Board && node.id.0 == window)
    };
    let is_board = is_node(signer);
    if let Some(at) = reply.windows(32).rposition(is_node).filter(|_| is_board) {
        reply[at..at + 32].copy_from_slice(signer);
    }
    reply
}
