//! One board answers for all: how soon mail arrives, and what a hostile board or stranger can do about it.

mod common;

use std::collections::BTreeSet;

use aot_lab::cheat::{Aim, Cheat, corrupt};
use aot_lab::sim::{Config, Habits, MINUTE, Party, SECOND, World, stream};
use aot_mixnet::board::{Held, ProcedureP, Repository};
use aot_wire::audit::{Doubt, Verdict};
use aot_wire::codec::Wire;
use aot_wire::crypto::Random;
use aot_wire::envelope::Tag;
use aot_wire::message::{CallError, KeyHalves, LogCopy, Route};
use aot_wire::params::Params;
use common::*;
use rand::RngExt;

const ROUND: u64 = 5 * SECOND;

#[test]
fn twenty_contacts_who_write_in_one_round_are_all_fetched_within_25_rounds_with_no_resend() {
    let mut world = crowd(Config::new(1, Params::STANDARD), 21);
    (1..=20).for_each(|writer| world.introduce(0, writer));
    assert!(world.finish_pairing());
    world.run_for(5 * MINUTE);
    (1..=20).for_each(|writer| world.send(writer, 0, "at once"));
    assert!(
        world.run_until(25 * ROUND, |world| (1..=20).all(|writer| world.texts(0, writer) == ["at once"]))
    );
    world.run_for(5 * MINUTE);
    assert!((1..=20).all(|writer| world.users[writer].sent("user-0")[0].carriers.len() == 1));
}

#[test]
fn the_first_text_after_an_invite_takes_three_rounds() {
    for wait in 0..5 {
        let mut world = crowd(Config::new(wait, Params { probe_one_in: 1024, ..Params::STANDARD }), 2);
        world.run_for(2 * ROUND + wait * SECOND);
        world.introduce(0, 1);
        world.send(1, 0, "hello");
        assert!(world.run_until(18 * SECOND, |world| world.texts(0, 1) == ["hello"]));
    }
}

#[test]
fn passing_probes_show_in_no_request() {
    // Two clients that differ only in which rounds carry their probes, and in their boards.
    let mut world = World::new(Config::new(2, BRISK));
    (0..2).for_each(|_| _ = world.add_user(Habits::default()));
    world.run_for(MINUTE);
    let requests = |world: &mut World| {
        world.users.iter_mut().for_each(|user| (user.habits.is_traced, user.trace) = (true, Vec::new()));
        world.run_for(20 * MINUTE);
        let by_round = |user: usize| {
            let requests = world.users[user].trace.iter().filter(|request| request.route != Route::Time);
            let mut requests: Vec<_> =
                requests.map(|request| (request.at / ROUND, request.route, request.bytes)).collect();
            requests.sort();
            requests
        };
        [by_round(0), by_round(1)]
    };
    let [one, other] = requests(&mut world);
    assert_eq!(one, other);
    assert!(world.users.iter().all(|user| matches!(user.verdicts()[..], [(Verdict::Passed, 14..)])));

    // The control: probes that fail do show.
    let mix = world.host("mix-1");
    corrupt(&mut world, mix, Cheat::Withhold, Aim::new(|_| true));
    let [one, other] = requests(&mut world);
    assert_ne!(one, other);
}

/// Publishes each bucket, and then 60 times as many cells of its own.
#[derive(Default)]
struct Flooding(ProcedureP);

impl Repository for Flooding {
    fn add(&mut self, bucket: Vec<Held>, steps: usize) {
        self.0.add(bucket, steps);
    }

    fn step(&mut self, rng: &mut Random) -> Vec<Held> {
        let mut chosen = self.0.step(rng);
        for index in 0..60 * chosen.len() {
            chosen.push(Held::own(aot_wire::envelope::Tagged {
                tag: Tag(rng.random()),
                ..chosen[index].tagged.clone()
            }));
        }
        chosen
    }

    fn len(&self) -> usize {
        self.0.len()
    }
}

#[test]
fn a_board_that_floods_its_own_log_displaces_no_other_record_and_costs_clients_a_bounded_amount() {
    let run = |floods: bool| {
        let mut world = couple(Config::new(3, BRISK));
        let host = world.host("board-2");
        if floods {
            world.hosts[host].repository = Box::new(|| Box::new(Flooding::default()));
            world.start_node(host);
        }
        let (published, before) = (published(&mut world), world.users[1].wire_bytes);
        numbered(20).iter().for_each(|text| world.send(0, 1, text));
        world.run_for(120 * ROUND);
        assert_eq!(world.texts(1, 0), numbered(20));
        let elsewhere =
            |tag: &Tag| published.borrow().iter().any(|(_, board, posted)| posted == tag && *board != host);
        let mut sent = world.users[0].sent("user-1").iter();
        assert!(sent.all(|message| !elsewhere(&message.carriers[0]) || message.carriers.len() == 1));
        assert!(complaints(&world).iter().all(|verdict| verdict.nodes().contains(&world.id("board-2"))));
        (
            (world.users[1].wire_bytes - before) / 120,
            complaints(&world).len(),
            world.directory().rounds().feed_bytes() as u64,
        )
    };
    let ((calm, _, allowance), (flooded, named, _)) = (run(false), run(true));
    // Its feed from two sources, and a transfer for catching up on what the window passed over.
    assert!(named > 0 && flooded < calm + 2 * allowance + 7500, "{calm} and {flooded} bytes a round");
}

#[test]
fn a_board_that_denies_its_log_to_the_others_is_suspected_and_stops_no_mail() {
    for malice in ["no copies", "other records", "no key halves", "wrong key halves", "late key halves"] {
        let mut world = couple(Config::new(4, BRISK));
        let host = world.host("board-2");
        world.interpose(move |visit| {
            if visit.route == Route::Copy && visit.from == Party::Node(host) {
                let mut copy = LogCopy::decode(&visit.body).unwrap();
                if malice == "no copies" {
                    return Err(CallError::Unreachable);
                } else if malice == "other records" && !copy.records.is_empty() {
                    copy.records[100] ^= 1;
                    visit.body = copy.encode();
                    assert!(visit.serve().is_err());
                }
            }
            let reply = visit.serve()?;
            if (visit.route, visit.host) != (Route::KeyHalves, host) {
                return Ok(reply);
            }
            let mut halves = KeyHalves::decode(&reply).unwrap();
            match malice {
                "no key halves" => return Err(CallError::Unreachable),
                "wrong key halves" => halves.answers[0][0] ^= 1,
                "late key halves" => visit.reply_delay = 9 * SECOND,
                _ => {}
            }
            Ok(halves.encode())
        });
        numbered(20).iter().for_each(|text| world.send(0, 1, text));
        world.run_for(15 * MINUTE);
        assert_eq!(world.texts(1, 0), numbered(20), "{malice}");
        let named: BTreeSet<_> = complaints(&world)
            .into_iter()
            .map(|verdict| match verdict {
                Verdict::Suspected { link, doubt, .. } => (link, doubt),
                _ => panic!("{verdict:?}"),
            })
            .collect();
        assert_eq!(named, [(Some(world.id("board-2")), Doubt::NotRelayed)].into(), "{malice}");
    }
}

#[test]
fn a_board_whose_records_are_all_bad_spoils_nobodys_key_for_the_other_logs() {
    let mut world = couple(Config::new(5, Params { probe_one_in: 1024, ..BRISK }));
    let host = world.host("board-2");
    corrupt(&mut world, host, Cheat::Alter, Aim::at_random(1.0, stream(5, "aim", 0)));
    numbered(40).iter().for_each(|text| world.send(0, 1, text));
    assert!(world.run_until(20 * MINUTE, |world| world.texts(1, 0) == numbered(40)));
    assert!(world.users[0].sent("user-1").iter().any(|message| message.carriers.len() > 1));
}

#[test]
fn on_a_slow_line_keys_go_up_between_envelopes_and_no_round_is_missed() {
    let mut world = World::new(Config::new(6, BRISK));
    world.add_user(Habits::default());
    // 64 kbit/s, with a round trip of 1.5 s.
    world.add_user(Habits { uplink: Some(8000), latency: Some(750), ..Habits::default() });
    world.introduce(0, 1);
    world.send(0, 1, "slowly");
    world.run_for(3 * ROUND);
    assert!(world.users[1].courier().unwrap().status().key_bytes_left.is_some());
    let rounds = collect(&mut world, |event| {
        if let aot_mixnet::Event::ContainerSent { envelopes, .. } = event {
            vec![envelopes.len()]
        } else {
            vec![]
        }
    });
    assert!(world.run_until(15 * MINUTE, |world| world.texts(1, 0) == ["slowly"]));
    world.run_for(10 * MINUTE);
    assert_eq!(rounds.borrow().iter().filter(|(.., count)| *count < 2).count(), 0);
}

#[test]
fn a_key_upload_that_breaks_off_goes_on_where_it_was() {
    let run = |loss: f64| {
        let mut world = World::new(Config::new(7, BRISK));
        let (mut rng, bytes) = (stream(7, "loss", 0), Shared::<usize>::default());
        let sink = bytes.clone();
        world.interpose(move |visit| {
            let reply = visit.serve();
            *sink.borrow_mut() += if visit.route == Route::KeyPiece { visit.body.len() } else { 0 };
            if visit.route == Route::KeyPiece && rng.random_bool(loss) {
                Err(CallError::Unreachable)
            } else {
                reply
            }
        });
        (0..2).for_each(|_| _ = world.add_user(Habits::default()));
        world.introduce(0, 1);
        assert!(world.finish_pairing());
        world.run_for(5 * MINUTE);
        bytes.take()
    };
    let (whole, broken) = (run(0.0), run(0.3));
    assert!(broken > whole && broken < whole * 3 / 2, "{whole} and {broken}");
}
