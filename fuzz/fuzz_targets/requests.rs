//! Each level's state machine under a run of requests. A piece is a route's number and a body.
#![no_main]

use aot_fuzz::{DIRECTORY, KEYS, node, pieces};
use aot_lab::sim::START;
use aot_wire::directory::Role;
use aot_wire::message::{Access, Route};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((level, input)) = input.split_first().map(|(level, rest)| (usize::from(*level) % 3, rest))
    else {
        return;
    };
    let mut node = node(level, Default::default()).unwrap();
    let other_board = DIRECTORY.unverified().ids(Role::Board)[1];
    for (step, piece) in (1..=24).zip(pieces(input)) {
        let Some((route, body)) = piece.split_first() else { continue };
        let route = Route::ALL[usize::from(*route) % Route::ALL.len()];
        let is_between_boards = route.access() == Access::Only(Role::Board);
        let caller = if is_between_boards { other_board } else { KEYS[(level + 2) % 3].id() };
        if let Some(Ok(query)) = node.library().map(|library| library.read_query(body)) {
            node.gather(START + 100 * step, &query);
        }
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
