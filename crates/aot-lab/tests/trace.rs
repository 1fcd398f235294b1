//! Trace independence: with the same schedule and the same public data, a client's requests are the
//! same whatever it sends, receives or fails to decrypt.

mod common;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use aot_lab::cheat::{Aim, Cheat, corrupt};
use aot_lab::sim::{Config, Habits, MINUTE, Observation, Party, SECOND, Traced, World};
use aot_mailbox::{Delivery, Standing};
use aot_wire::codec::Wire;
use aot_wire::directory::Role;
use aot_wire::message::{CallError, LogNews, QUERIES_PER_KEY, Refused, Route, Transferred};
use aot_wire::params::{Params, Shape};
use aot_wire::tray::{Event, Retrieval};
use common::*;

const ALICE: usize = 0;
const BOB: usize = 1;
const CAROL: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Life {
    Idle,
    Sending,
    Receiving,
}

fn watched(config: Config, habits: Habits) -> World {
    let mut world = World::new(config);
    world.add_user(Habits { is_traced: true, ..habits });
    world.add_user(Habits::default());
    world.add_user(Habits::default());
    world
}

/// An idle Alice has no contacts at all.
fn live(mut world: World, life: Life, duration: u64) -> World {
    let (from, to) = if life == Life::Sending { (ALICE, BOB) } else { (BOB, ALICE) };
    if life != Life::Idle {
        world.introduce(from, to);
        numbered(6).iter().for_each(|text| world.send(from, to, text));
    }
    world.run_for(duration);
    if life != Life::Idle {
        assert_eq!(world.texts(to, from), numbered(6), "{life:?}");
    }
    world
}

fn first_difference<'a>(
    one: &'a World,
    other: &'a World,
) -> Option<(Option<&'a Traced>, Option<&'a Traced>)> {
    let (one, other) = (&one.users[ALICE].trace, &other.users[ALICE].trace);
    assert!(
        [Route::RoundSubmit, Route::News, Route::Transfer].iter().all(|route| one
            .iter()
            .filter(|request| request.route == *route)
            .count()
            > 20)
    );
    (0..one.len().max(other.len()))
        .map(|index| (one.get(index), other.get(index)))
        .find(|(one, other)| one != other)
}

#[track_caller]
fn assert_same(one: &World, other: &World) {
    assert_eq!(first_difference(one, other), None);
}

#[test]
fn requests_are_the_same_whether_idle_sending_or_receiving() {
    for (seed, retrieval) in (0..6).zip([Retrieval::Pir, Retrieval::Direct].into_iter().cycle()) {
        let run = |life| {
            live(
                watched(Config::new(seed, BRISK), Habits { retrieval, ..Habits::default() }),
                life,
                8 * MINUTE,
            )
        };
        let idle = run(Life::Idle);
        assert_same(&idle, &run(Life::Sending));
        assert_same(&idle, &run(Life::Receiving));
    }
}

#[test]
fn they_are_the_same_with_real_cryptography() {
    let run = |life| {
        live(watched(real(1, Params { window: 256, ..Params::DEMO }), Habits::default()), life, 14 * SECOND)
    };
    let idle = run(Life::Idle);
    assert_same(&idle, &run(Life::Sending));
    assert_same(&idle, &run(Life::Receiving));
}

#[test]
fn an_eager_client_fails_the_same_test() {
    let run = |life| {
        live(watched(Config::new(1, BRISK), Habits { is_eager: true, ..Habits::default() }), life, 8 * MINUTE)
    };
    assert!(first_difference(&run(Life::Idle), &run(Life::Receiving)).is_some());
}

#[test]
fn handshakes_files_acknowledgements_resends_and_catch_up_do_not_show() {
    let file: Vec<u8> = (0..30_000u32).map(|byte| byte as u8).collect();
    let run = |is_busy: bool| {
        let mut world = watched(Config::new(2, BRISK), Habits::default());
        // The boards lose a tenth of all cells, the same ones in both runs.
        for board in 1..=5 {
            let aim = Aim::at_random(0.1, aot_lab::sim::stream(2, "loss", board));
            let host = world.host(&format!("board-{board}"));
            corrupt(&mut world, host, Cheat::Drop, aim);
        }
        if is_busy {
            world.introduce(ALICE, BOB);
            let address = world.users[ALICE].mailbox().address();
            world.command(CAROL, |mailbox, now| mailbox.add("user-0", &address, now)).unwrap();
        }
        world.run_for(10 * MINUTE);
        world.stop_user(ALICE);
        if is_busy {
            let request = world.users[ALICE].mailbox().requests()[0].id.clone();
            world.command(ALICE, |mailbox, _| mailbox.accept(&request, "user-2")).unwrap();
            numbered(20).iter().for_each(|text| world.send(BOB, ALICE, text));
            world
                .command(ALICE, |mailbox, now| mailbox.send("user-1", Some("a.bin".into()), &file, now))
                .unwrap();
        }
        world.run_for(10 * MINUTE);
        world.start_user(ALICE);
        world.run_for(5 * MINUTE);
        world.start_user(ALICE);
        world.run_for(15 * MINUTE);
        world
    };
    let (idle, busy) = (run(false), run(true));
    assert_eq!(busy.texts(ALICE, BOB), numbered(20));
    assert_eq!(busy.users[BOB].inbox("user-0")[0].body, file);
    assert_eq!(busy.users[ALICE].sent("user-1")[0].delivery, Delivery::Delivered);
    assert!(busy.users[ALICE].mailbox().contacts().iter().all(|contact| contact.standing == Standing::Ready));
    assert!(
        idle.users[ALICE]
            .trace
            .iter()
            .any(|request| request.window.iter().any(|part| part.window.stride > 1))
    );
    assert_same(&idle, &busy);
}

#[test]
fn joining_following_leaving_and_heavy_group_traffic_do_not_show() {
    let run = |is_busy: bool, habits: Habits| {
        let mut world = watched(Config::new(9, BRISK), habits);
        let end = world.now() + 30 * MINUTE;
        if is_busy {
            assert!(
                world.form_group("theirs", BOB, &[ALICE, CAROL]) && world.form_group("hers", ALICE, &[BOB])
            );
            let link = world.open_channel("theirs too", CAROL);
            world.open_channel("hers too", ALICE);
            world.post(CAROL, "theirs too", "post");
            world.post(ALICE, "hers too", "post");
            world.follow("theirs too", ALICE, &link);
            for user in [ALICE, BOB, CAROL] {
                numbered(30).iter().for_each(|text| world.post(user, "theirs", text));
            }
        }
        world.run_for(end - 16 * MINUTE - world.now());
        world.stop_user(ALICE);
        if is_busy {
            numbered(10).iter().for_each(|text| world.post(BOB, "hers", text));
        }
        world.run_for(8 * MINUTE);
        world.start_user(ALICE);
        world.run_for(5 * MINUTE);
        if is_busy {
            assert_eq!(
                ["theirs", "hers", "theirs too"].map(|name| world.posts(ALICE, name).len()),
                [60, 10, 1]
            );
            world.command(ALICE, |mailbox, now| mailbox.remove_member("hers", "user-1", now)).unwrap();
            world
                .command(ALICE, |mailbox, _| {
                    mailbox.leave_group("theirs").and(mailbox.remove_channel("theirs too"))
                })
                .unwrap();
        }
        world.run_for(3 * MINUTE);
        world
    };
    assert_same(&run(false, Habits::default()), &run(true, Habits::default()));
    let eager = Habits { is_eager: true, ..Habits::default() };
    assert!(first_difference(&run(false, eager), &run(true, eager)).is_some(), "the control");
}

/// The tag of each of Bob's envelopes and whether it is mail, as Bob would tell an accomplice.
fn bobs_envelopes(world: &mut World) -> Arc<Mutex<Vec<(aot_wire::envelope::Tag, bool)>>> {
    let all = Arc::new(Mutex::new(Vec::new()));
    let sink = all.clone();
    world.observe(move |_, observation| {
        if let Observation::User { user: BOB, event: Event::Submitted { tag, is_mail, .. } } = observation {
            sink.lock().unwrap().push((*tag, *is_mail));
        }
    });
    all
}

#[test]
fn a_node_that_damages_one_chosen_message_learns_nothing() {
    let mut rehearsal = watched(Config::new(3, BRISK), Habits::default());
    let envelopes = bobs_envelopes(&mut rehearsal);
    live(rehearsal, Life::Receiving, 5 * MINUTE);
    let chosen =
        envelopes.lock().unwrap().iter().enumerate().filter(|(_, (_, is_mail))| *is_mail).nth(4).unwrap().0;

    for (role, cheat) in [
        (Role::Board, Cheat::Alter),
        (Role::Board, Cheat::Replace),
        (Role::Board, Cheat::Withhold),
        (Role::Mix, Cheat::Alter),
        (Role::Mix, Cheat::Drop),
    ] {
        // The same envelope is hit in both runs: in one it is cover, in the other mail for Alice.
        let run = |life| {
            let mut world = watched(Config::new(3, BRISK), Habits::default());
            let (envelopes, hit) = (bobs_envelopes(&mut world), Arc::new(Mutex::new(BTreeSet::new())));
            let hits = hit.clone();
            let aim = Aim::new(move |tag| {
                envelopes.lock().unwrap().get(chosen).is_some_and(|(chosen, is_mail)| {
                    tag == Some(*chosen) && hits.lock().unwrap().insert(*is_mail)
                })
            });
            for host in (0..world.hosts.len())
                .filter(|host| world.hosts[*host].descriptor.role == role)
                .collect::<Vec<_>>()
            {
                corrupt(&mut world, host, cheat, aim.clone());
            }
            let world = live(world, life, 15 * MINUTE);
            assert_eq!(*hit.lock().unwrap(), [life == Life::Receiving].into());
            world
        };
        assert_same(&run(Life::Idle), &run(Life::Receiving));
    }
}

/// What Alice's first answering board may do to her.
#[derive(Clone, Copy, Debug)]
enum Malice {
    BadRecordHalves,
    BadKeyHalves,
    Blanks,
    WithholdsOneFeed,
    ForgesOneFeed,
    Stalls,
    ForgetsHerKey,
}

fn with_malice(life: Life, malice: Malice) -> World {
    let mut world = watched(Config::new(4, Params { probe_one_in: 4, ..BRISK }), Habits::default());
    let (mut board, mut answers) = (None, 0);
    world.interpose(move |visit| {
        let reply = visit.serve()?;
        let is_hers =
            visit.from == Party::User(ALICE) && matches!(visit.route, Route::News | Route::Transfer);
        if !is_hers || *board.get_or_insert(visit.host) != visit.host {
            return Ok(reply);
        }
        if visit.route == Route::News {
            let mut news = Vec::<Option<LogNews>>::decode(&reply).unwrap();
            match (malice, &mut news[2]) {
                (Malice::WithholdsOneFeed, told) => *told = None,
                (Malice::ForgesOneFeed, Some(told)) => told.steps.clear(),
                _ => {}
            }
            return Ok(news.encode());
        }
        answers += 1;
        let mut answer = Transferred::decode(&reply).unwrap();
        match malice {
            Malice::BadRecordHalves if answers % 3 == 0 => answer.record_half[100] ^= 1,
            Malice::BadKeyHalves if answers % 3 == 0 => answer.key_halves.fill(Some([7; 32])),
            Malice::Blanks => answer.key_halves.fill(None),
            Malice::Stalls => visit.reply_delay = 19 * SECOND,
            Malice::ForgetsHerKey if answers % 5 == 0 => return Err(CallError::Refused(Refused::UnknownKey)),
            _ => {}
        }
        Ok(answer.encode())
    });
    live(world, life, 10 * MINUTE)
}

#[test]
fn an_answering_board_that_lies_stalls_or_withholds_learns_nothing_and_mail_still_arrives() {
    use Malice::*;
    let honest = live(
        watched(Config::new(4, Params { probe_one_in: 4, ..BRISK }), Habits::default()),
        Life::Idle,
        10 * MINUTE,
    );
    for malice in
        [BadRecordHalves, BadKeyHalves, Blanks, WithholdsOneFeed, ForgesOneFeed, Stalls, ForgetsHerKey]
    {
        let idle = with_malice(Life::Idle, malice);
        // The malice must have taken effect, through probes or transport errors.
        assert!(first_difference(&honest, &idle).is_some() || !complaints(&idle).is_empty(), "{malice:?}");
        assert_eq!(first_difference(&idle, &with_malice(Life::Receiving, malice)), None, "{malice:?}");
    }
}

#[test]
fn keys_change_by_the_count_of_queries_even_if_mail_has_spoiled_them() {
    let run = |life| {
        let params = Params {
            batch_size: 12,
            container_size: 4,
            mixing_depth: 1,
            probe_one_in: 2,
            send_gap_ms: 1000,
            ..BRISK
        };
        let shape = Shape { entries: 1, mixes: 1, boards: 3 };
        let mut world = World::new(Config { shape, ..Config::new(6, params.fitted_to(3)) });
        world.add_user(Habits { is_traced: true, ..Habits::default() });
        world.add_user(Habits::default());
        world.interpose(|visit| {
            let mut reply = visit.serve()?;
            if visit.from == Party::User(ALICE) && visit.route == Route::Transfer {
                let end = reply.len();
                reply[end - 4000] ^= 1;
            }
            Ok(reply)
        });
        if life == Life::Receiving {
            world.introduce(ALICE, BOB);
        }
        world.run_for(10 * MINUTE);
        world.stop_user(BOB);
        world.run_for(u64::from(QUERIES_PER_KEY) * 4 / 3 * SECOND);
        world
    };
    let idle = run(Life::Idle);
    assert_same(&idle, &run(Life::Receiving));
    let trace = &idle.users[ALICE].trace;
    let starts_a_key = |request: &Traced| request.route == Route::KeyPiece && request.clear == [0; 4];
    let third_key = (0..trace.len()).filter(|index| starts_a_key(&trace[*index])).nth(2).unwrap();
    let mut queries = std::collections::BTreeMap::<_, u32>::new();
    for request in trace[..third_key].iter().filter(|request| request.route == Route::Transfer) {
        *queries.entry(request.to).or_default() += 1;
    }
    assert!(queries.into_values().max().unwrap().abs_diff(QUERIES_PER_KEY) <= 1);
}

#[test]
fn nodes_that_cheat_at_random_and_get_caught_do_not_make_mail_show() {
    for (name, cheat) in [
        ("entry-1", Cheat::Alter),
        ("entry-1", Cheat::Drop),
        ("mix-1", Cheat::Replace),
        ("board-1", Cheat::Replace),
        ("board-1", Cheat::TwoHistories),
    ] {
        let run = |life| {
            let mut world = watched(Config::new(5, Params { probe_one_in: 4, ..BRISK }), Habits::default());
            let host = world.host(name);
            corrupt(&mut world, host, cheat, Aim::at_random(0.4, aot_lab::sim::stream(5, "aim", 0)));
            live(world, life, 30 * MINUTE)
        };
        let idle = run(Life::Idle);
        assert!(
            idle.users[ALICE].verdicts().iter().any(|(verdict, _)| verdict.nodes().contains(&idle.id(name))),
            "{name} {cheat:?}"
        );
        assert_same(&idle, &run(Life::Receiving));
        assert_same(&idle, &run(Life::Sending));
    }
}
