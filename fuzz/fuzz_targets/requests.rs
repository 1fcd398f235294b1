//! Each level's state machine under a run of requests. A piece is a route's number and a body.
#![no_main]

use aot_fuzz::{KEYS, node, pieces};
use aot_lab::sim::START;
use aot_wire::message::Route;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((level, input)) = input.split_first().map(|(level, rest)| (usize::from(*level) % 3, rest))
    else {
        return;
    };
    let (mut node, caller) = (node(level, Default::default()).unwrap(), KEYS[(level + 2) % 3].id());
    for (step, piece) in (1..=24).zip(pieces(input)) {
        let Some((route, body)) = piece.split_first() else { continue };
        let route = Route::ALL[usize::from(*route) % Route::ALL.len()];
        let reply = node.handle(START + 100 * step, Some(caller), route, body);
        assert!(reply.map_or(0, |reply| reply.len()) <= route.max_reply_bytes());
        node.tick(START + 100 * step);
        // Its own calls are answered with the same bytes.
        for output in node.take_outputs() {
            if let aot_mixnet::Output::Call(call) = output {
                node.on_reply(START + 100 * step, call.id, Ok(body.to_vec()));
            }
        }
    }
});
