//! One node or stranger that keeps within every limit, and chooses its moment.

mod common;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use aot_lab::cheat::{Aim, Cheat, corrupt};
use aot_lab::copies::junk_bucket;
use aot_lab::sim::{Config, Habits, MINUTE, Party, SECOND, World, stream};
use aot_mixnet::Event;
use aot_pir::Format;
use aot_wire::codec::Wire;
use aot_wire::directory::NodeId;
use aot_wire::envelope::{Tag, Tagged};
use aot_wire::message::{CallError, KeyPiece, LogNews, Refused, Route, Transfer, Transferred};
use aot_wire::params::Params;
use aot_wire::rounds::Round;
use aot_wire::statement::{EntryReceipt, Signed};
use common::*;

const ROUND: u64 = 5 * SECOND;

/// Runs to `after` past the next tick, and returns that tick's round.
fn run_past_tick(world: &mut World, after: u64) -> Round {
    let round = world.directory().rounds().open_at(world.now());
    world.run_for(round.0 + after - world.now());
    round
}

fn host_of(world: &World, node: NodeId) -> usize {
    world.host(&world.directory().name_of(&node))
}

fn is_named(world: &World, name: &str) -> bool {
    complaints(world).iter().any(|verdict| verdict.nodes().contains(&world.id(name)))
}

/// `mix-1` offers every board a bucket of `cells` junk cells for `round`.
fn post_junk(world: &mut World, round: Round, cells: u64) {
    let (keys, suite) = (world.hosts[world.host("mix-1")].keys.clone(), world.config().suite.clone());
    for board in 1..=5 {
        let mut rng = stream(round.0, "junk", board);
        let junk = junk_bucket(&*suite, &keys, Some(round), (0..cells).map(Tag), &mut rng).encode();
        let host = world.host(&format!("board-{board}"));
        world.with_node(host, |node, now| node.handle(now, Some(keys.id()), Route::RoundBucket, &junk)).ok();
    }
}

#[test]
fn a_mix_that_withdraws_its_key_and_brings_it_back_leaves_nobody_alone_in_a_round() {
    let smallest_round = |withdraws: bool| {
        let mut world = World::new(Config::new(1, Params::STANDARD));
        for latency in [20, 20, 20, 20, 300] {
            world.add_user(Habits { latency: Some(latency), ..Habits::default() });
        }
        world.run_for(MINUTE);
        // Everyone reads the bulletins after this tick.
        let tick = world.now().next_multiple_of(48 * ROUND);
        let way = world.directory().way(Round(tick + ROUND), 0);
        let (entry, mix) = (Party::Node(host_of(&world, way.entry)), host_of(&world, way.mix));
        let mut polls = 0;
        world.interpose(move |visit| {
            let is_poll = (visit.from, visit.host, visit.route) == (entry, mix, Route::MixKeys);
            if withdraws && is_poll && visit.now >= tick - 7 * SECOND {
                polls += 1;
                match polls {
                    1 => return Err(CallError::Unreachable),
                    // The key is back after the quick clients have asked, and before the slow one has.
                    2 => visit.reply_delay = (tick + 950).saturating_sub(visit.now),
                    _ => {}
                }
            }
            visit.serve()
        });
        let taken = collect(&mut world, |event| {
            if let Event::ContainerSent { envelopes, .. } = event { vec![envelopes.len()] } else { vec![] }
        });
        world.run_for(tick + 8 * ROUND - world.now());
        taken.take().into_iter().map(|(.., count)| count).min()
    };
    assert_eq!(smallest_round(false), Some(5), "the control");
    assert_eq!(smallest_round(true), Some(5));
}

#[test]
fn a_mix_cannot_push_the_other_mixs_rounds_out_of_the_window() {
    let arrived = |floods: bool| {
        let mut world = couple(Config::new(2, Params { probe_one_in: 1024, ..BRISK }));
        world.run_for(MINUTE);
        let quota = u64::from(world.directory().rounds().quota);
        numbered(8).iter().for_each(|text| world.send(0, 1, text));
        for _ in 0..14 {
            // The round has been drained, and nobody has asked for it yet.
            let round = run_past_tick(&mut world, 400);
            if floods && world.directory().way(round, 0).mix != world.id("mix-1") {
                (0..8).for_each(|part| {
                    post_junk(&mut world, Round(round.0 - part * ROUND), quota / 64 * 8 + 8)
                });
            }
        }
        world.texts(1, 0).len()
    };
    assert_eq!(arrived(false), 8, "the control");
    assert_eq!(arrived(true), 8);
}

#[test]
fn an_answering_board_whose_news_comes_a_round_late_does_not_take_the_other_boards_turns() {
    let arrived = |delay: u64| {
        let mut world = World::new(Config::new(3, Params { probe_one_in: 1024, ..BRISK }));
        (0..2).for_each(|_| _ = world.add_user(Habits { latency: Some(20), ..Habits::default() }));
        world.introduce(0, 1);
        assert!(world.finish_pairing());
        world.run_for(MINUTE);
        let hostile = host_of(&world, world.users[1].courier().unwrap().status().answering[0]);
        world.interpose(move |visit| {
            let reply = visit.serve()?;
            if (visit.from, visit.host) != (Party::User(1), hostile) {
                return Ok(reply);
            }
            if visit.route == Route::Transfer {
                let mut answer = Transferred::decode(&reply).unwrap();
                answer.record_half.fill(0);
                return Ok(answer.encode());
            }
            visit.reply_delay = if visit.route == Route::News { delay } else { 0 };
            Ok(reply)
        });
        world.run_for(4 * ROUND);
        numbered(4).iter().for_each(|text| world.send(0, 1, text));
        world.run_for(5 * MINUTE);
        world.texts(1, 0).len()
    };
    assert_eq!(arrived(0), 4, "the control: bad answers alone");
    assert_eq!(arrived(ROUND - 40), 4);
}

#[test]
fn a_board_that_spoils_every_record_and_gives_no_key_halves_in_the_rounds_for_checks_is_named() {
    let named = |withholds: bool| {
        let mut world = World::new(Config::new(4, BRISK));
        let host = world.host("board-2");
        corrupt(&mut world, host, Cheat::Alter, Aim::new(|_| true));
        world.interpose(move |visit| {
            let (reply, number) = (visit.serve()?, visit.now / ROUND);
            if !withholds || visit.host != host || number % 16 != number / 16 % 2 {
                return Ok(reply);
            }
            match visit.route {
                Route::KeyHalves => Err(CallError::Unreachable),
                Route::Transfer => {
                    let parts = Transfer::decode(&visit.body).unwrap().parts;
                    let mut answer = Transferred::decode(&reply).unwrap();
                    for (half, part) in answer.key_halves.iter_mut().zip(parts) {
                        half.take_if(|_| part.log == 1);
                    }
                    Ok(answer.encode())
                }
                _ => Ok(reply),
            }
        });
        (0..6).for_each(|_| _ = world.add_user(Habits::default()));
        world.run_until(10 * MINUTE, |world| is_named(world, "board-2"))
    };
    assert!(named(false), "the control");
    assert!(named(true));
}

#[test]
fn a_mix_that_alters_cells_and_moves_the_window_on_before_probes_are_checked_is_named() {
    let named = |floods: bool| {
        let mut world = World::new(Config::new(5, BRISK));
        let (host, alters) = (world.host("mix-1"), Arc::new(AtomicBool::new(false)));
        let flag = alters.clone();
        corrupt(&mut world, host, Cheat::Alter, Aim::new(move |_| flag.load(Relaxed)));
        (0..6).for_each(|_| _ = world.add_user(Habits::default()));
        for _ in 0..10 * 16 {
            let round = run_past_tick(&mut world, 400);
            let place = round.0 / ROUND % 16;
            alters.store((2..=7).contains(&place), Relaxed);
            // Only in its own turns, and no more than a full round brings.
            if floods && place > 8 && world.directory().way(round, 0).mix == world.id("mix-1") {
                post_junk(&mut world, round, 104);
            }
            if is_named(&world, "mix-1") {
                return true;
            }
        }
        false
    };
    assert!(named(false), "the control");
    assert!(named(true));
}

#[test]
fn a_board_that_publishes_a_bucket_and_does_not_sign_for_it_gets_no_other_node_suspected() {
    let mut world = crowd(Config::new(6, Params { probe_one_in: 2, ..BRISK }), 4);
    let host = world.host("board-2");
    world.interpose(move |visit| {
        let reply = visit.serve();
        let is_bucket = (visit.host, visit.route) == (host, Route::RoundBucket);
        if is_bucket { Err(CallError::Refused(Refused::Busy)) } else { reply }
    });
    world.run_for(4 * MINUTE);
    let mut others = complaints(&world);
    others.retain(|verdict| !verdict.nodes().contains(&world.id("board-2")));
    assert_eq!(others, []);
}

#[test]
fn an_answering_board_that_says_it_has_copied_nothing_of_a_log_is_suspected() {
    let named = |deny: fn(&mut Option<LogNews>)| {
        let mut world = crowd(Config::new(7, Params { probe_one_in: 1024, ..BRISK }), 1);
        world.run_for(MINUTE);
        let hostile = world.users[0].courier().unwrap().status().answering[0];
        let (host, log) = (host_of(&world, hostile), usize::from(hostile == world.id("board-1")));
        world.interpose(move |visit| {
            let reply = visit.serve()?;
            if (visit.host, visit.route) != (host, Route::News) {
                return Ok(reply);
            }
            let mut news = Vec::<Option<LogNews>>::decode(&reply).unwrap();
            deny(&mut news[log]);
            Ok(news.encode())
        });
        world.run_for(3 * MINUTE);
        is_named(&world, &world.directory().name_of(&hostile))
    };
    assert!(named(|news| *news = None), "the control");
    assert!(named(|news| news.iter_mut().for_each(|news| news.copied = 0)));
}

#[test]
fn a_strangers_handshakes_do_not_keep_a_cell_from_its_second_try() {
    let arrives = |handshakes: usize| {
        let mut world = couple(Config::new(8, Params { probe_one_in: 1024, ..Params::STANDARD }));
        let mut stranger = Stranger::new();
        let tag = aot_mailbox::handshake_tag(world.directory(), &world.id("mix-1"));
        world.run_for(MINUTE);
        let carrier = run_past_tick(&mut world, 1).0 + ROUND;
        world.send(0, 1, "once more");
        world.interpose(move |visit| {
            let is_transfer = (visit.from, visit.route) == (Party::User(1), Route::Transfer);
            let is_lost = is_transfer && visit.now / ROUND == carrier / ROUND;
            if is_lost { Err(CallError::Unreachable) } else { visit.serve() }
        });
        for _ in 0..10 {
            for _ in 0..handshakes {
                let tagged = Tagged { tag, ..Tagged::dummy(&*world.config().suite, &mut stranger.0) };
                let (envelope, way) = stranger.round_envelope(&mut world, &tagged);
                let entry = world.directory().name_of(&way.entry);
                ask::<Signed<EntryReceipt>>(&mut world, &entry, Route::RoundSubmit, &envelope).unwrap();
            }
            world.run_for(ROUND);
        }
        world.texts(1, 0) == ["once more"]
    };
    assert!(arrives(0), "the control");
    assert!(arrives(2));
}

#[test]
fn a_board_that_confirms_one_byte_of_each_piece_costs_a_client_a_bounded_amount() {
    let mut world = World::new(Config::new(9, BRISK));
    let (bytes, mut hostile) = (Shared::<usize>::default(), None);
    let sink = bytes.clone();
    world.interpose(move |visit| {
        if visit.route != Route::KeyPiece || *hostile.get_or_insert(visit.host) != visit.host {
            return visit.serve();
        }
        *sink.borrow_mut() += visit.body.len();
        Ok((KeyPiece::decode(&visit.body).unwrap().offset + 1).encode())
    });
    world.add_user(Habits::default());
    world.run_for(MINUTE);
    let (sent, key) = (bytes.take(), Format::Short.key_bytes());
    assert!(sent < 4 * key, "{sent} bytes for a key of {key}");
}
