//! Delivery: once, whole and in order, whatever the network and the users' machines do.

mod common;

use std::collections::BTreeSet;

use aot_lab::cheat::{Aim, Cheat, corrupt};
use aot_lab::sim::{Config, HOUR, Habits, MINUTE, Observation, Party, SECOND, World, stream};
use aot_mailbox::{Delivery, Standing};
use aot_mixnet::board::{Held, ProcedureP, Repository};
use aot_wire::crypto::Random;
use aot_wire::message::Route;
use aot_wire::params::Params;
use aot_wire::tray::Event;
use common::*;
use rand::RngExt;

/// A board that silently loses a fifth of its cells, and holds a fifth back for a while.
#[derive(Default)]
struct Careless {
    honest: ProcedureP,
    late: Vec<Held>,
}

impl Repository for Careless {
    fn add(&mut self, bucket: Vec<Held>, steps: usize) {
        self.honest.add(bucket, steps);
    }

    fn step(&mut self, rng: &mut Random) -> Vec<Held> {
        let mut chosen: Vec<Held> = self.late.extract_if(.., |_| rng.random_bool(0.05)).collect();
        for held in self.honest.step(rng) {
            match rng.random_range(0..5) {
                0 => {}
                1 => self.late.push(held),
                _ => chosen.push(held),
            }
        }
        chosen
    }

    fn len(&self) -> usize {
        self.honest.len() + self.late.len()
    }
}

fn all_delivered(world: &World, from: usize, to: usize) -> bool {
    world.users[from].sent(&World::name(to)).iter().all(|message| message.delivery == Delivery::Delivered)
}

/// Five users write to user 0, who answers the first.
fn stormy_run(seed: u64) {
    let params = Params {
        retention_s: 600,
        container_size: 2,
        batch_size: 8,
        mix_dummies: 1,
        mixing_depth: 2,
        ..BRISK
    };
    let mut world = World::new(Config::new(seed, params));
    for board in 1..=5 {
        let host = world.host(&format!("board-{board}"));
        world.hosts[host].repository = Box::new(|| Box::new(Careless::default()));
        world.start_node(host);
    }
    // A lost reply from a board makes its mix send the bucket to a second one: duplicate cells.
    (world.faults.loss, world.faults.duplication, world.faults.latency) = (0.2, 0.2, 5..=400);
    let mut tags = BTreeSet::new();
    world.observe(move |_, observation| {
        if let Observation::User { event: Event::Submitted { tag, .. }, .. } = observation {
            assert!(tags.insert(*tag), "seed {seed}: a tag was used twice");
        }
    });
    (0..6).for_each(|_| _ = world.add_user(Habits::default()));
    (1..6).for_each(|writer| world.introduce(0, writer));

    let (mut rng, texts) = (stream(seed, "test", 0), numbered(8));
    for (round, text) in texts.iter().enumerate() {
        (1..6).for_each(|writer| world.send(writer, 0, text));
        world.send(0, 1, text);
        world.run_for(rng.random_range(0..40 * SECOND));
        world.start_user(rng.random_range(0..6));
        world.start_node(rng.random_range(0..9));
        if round == 5 && seed.is_multiple_of(2) {
            world.stop_user(0);
            (1..6).for_each(|writer| world.send(writer, 0, "while you were away"));
            world.run_for(13 * MINUTE);
            world.start_user(0);
        }
    }
    let is_done =
        |world: &World| (1..6).all(|writer| all_delivered(world, writer, 0)) && all_delivered(world, 0, 1);
    assert!(world.run_until(3 * HOUR, is_done), "seed {seed}");
    world.run_for(SECOND);
    for (from, to) in (1..6).map(|writer| (writer, 0)).chain([(0, 1)]) {
        let sent: Vec<_> = world.users[from]
            .sent(&World::name(to))
            .iter()
            .map(|message| String::from_utf8(message.body.clone()).unwrap())
            .collect();
        assert_eq!(world.texts(to, from), sent, "seed {seed}");
        assert!(
            world.users[to].inbox(&World::name(from)).iter().all(|message| !message.after_gap),
            "seed {seed}"
        );
    }
}

#[test]
fn every_message_arrives_once_and_in_order_through_a_storm_seeds_0_to_49() {
    (0..50).for_each(stormy_run);
}

#[test]
fn every_message_arrives_once_and_in_order_through_a_storm_seeds_50_to_99() {
    (50..100).for_each(stormy_run);
}

#[test]
fn a_message_shows_queued_then_posted_then_delivered() {
    let mut world = couple(Config::new(1, BRISK));
    world.send(0, 1, "hello");
    let mut states = Vec::new();
    world.run_until(3 * MINUTE, |world| {
        states.push(world.users[0].sent("user-1")[0].delivery);
        false
    });
    states.dedup();
    assert_eq!(states, [Delivery::Queued, Delivery::Posted, Delivery::Delivered]);
}

#[test]
fn a_message_nobody_takes_fails_in_the_end_and_only_the_oldest_is_resent_meanwhile() {
    let params = Params { send_gap_ms: 300_000, fetch_gap_ms: 120_000, audit_s: 3600, ..Params::STANDARD };
    let shape = aot_wire::params::Shape { entries: 1, mixes: 1, boards: 3 };
    let mut world = World::new(Config { shape, ..Config::new(2, params.fitted_to(3)) });
    (0..2).for_each(|_| _ = world.add_user(Habits::default()));
    world.introduce(0, 1);
    world.run_for(4 * HOUR);
    world.stop_user(1);
    let mail = Shared::<usize>::default();
    let sink = mail.clone();
    world.observe(move |_, observation| {
        *sink.borrow_mut() += usize::from(matches!(
            observation,
            Observation::User { event: Event::Submitted { is_mail: true, .. }, .. }
        ))
    });
    numbered(40).iter().for_each(|text| world.send(0, 1, text));
    world.run_for(16 * HOUR);
    // Each once; and in each hour at most the oldest and a beacon.
    assert!((40..=40 + 2 * 16).contains(&*mail.borrow()), "{mail:?}");
    assert!(world.users[0].sent("user-1").iter().all(|message| message.delivery == Delivery::Posted));
    world.run_for(HOUR * (6 * 24 + 22));
    assert!(world.users[0].sent("user-1").iter().all(|message| message.delivery == Delivery::Failed));
}

/// Has the mixes hit the next real cell of user 0, and returns the times of that user's real cells.
fn hit_next_cell(world: &mut World, cheat: Cheat) -> Shared<Vec<u64>> {
    let (sent, victim) = (Shared::<Vec<_>>::default(), std::sync::Arc::new(std::sync::OnceLock::new()));
    let (sink, chosen) = (sent.clone(), victim.clone());
    world.observe(move |now, observation| {
        if let Observation::User { user: 0, event: Event::Submitted { tag, is_mail: true, .. } } = observation
        {
            chosen.get_or_init(|| *tag);
            sink.borrow_mut().push(now);
        }
    });
    for name in ["mix-1", "mix-2"] {
        let (host, victim) = (world.host(name), victim.clone());
        corrupt(world, host, cheat, Aim::new(move |tag| tag.as_ref() == victim.get()));
    }
    sent
}

#[test]
fn a_missing_message_shows_as_a_gap_until_it_comes() {
    let mut world = couple(Config::new(3, BRISK));
    world.run_for(2 * MINUTE);
    world.send(0, 1, "one");
    world.run_for(2 * MINUTE);
    // The next cell is lost, and its sender is gone before it can tell.
    let sent = hit_next_cell(&mut world, Cheat::Drop);
    world.run_for(MINUTE);
    world.send(0, 1, "two");
    world.send(0, 1, "three");
    world.run_until(MINUTE, |_| sent.borrow().len() == 2);
    world.run_for(SECOND);
    world.stop_user(0);
    world.run_for(3 * MINUTE);
    let view = |world: &World| {
        world.users[1]
            .inbox("user-0")
            .iter()
            .map(|message| (String::from_utf8(message.body.clone()).unwrap(), message.after_gap))
            .collect::<Vec<_>>()
    };
    assert_eq!(view(&world), [("one".into(), false), ("three".into(), true)]);
    world.start_user(0);
    world.run_for(3 * MINUTE);
    assert_eq!(view(&world), [("one".into(), false), ("two".into(), false), ("three".into(), false)]);
}

#[test]
fn the_largest_file_resumes_after_restarts_and_does_not_hold_up_a_text() {
    let mut world = couple(Config::new(4, Params::DEMO));
    let file: Vec<u8> = (0..4 << 20).map(|index: u32| (index % 251) as u8).collect();
    world.command(0, |mailbox, now| mailbox.send("user-1", Some("big.bin".into()), &file, now)).unwrap();
    world.run_for(MINUTE);
    world.send(0, 1, "meanwhile");
    assert!(world.run_until(5 * SECOND, |world| world.texts(1, 0) == ["meanwhile"]));
    for user in [0, 1, 0, 1] {
        world.run_for(MINUTE);
        world.start_user(user);
    }
    // 2,386 cells at four a second, less probes: about eleven minutes in all.
    assert!(world.run_until(8 * MINUTE, |world| all_delivered(world, 0, 1)));
    assert!(world.users[1].inbox("user-0")[0].body == file);
}

#[test]
fn a_withdrawn_message_leaves_no_gap_and_no_half_file() {
    let mut world = couple(Config::new(5, BRISK));
    let (contact, file) = world
        .command(0, |mailbox, now| mailbox.send("user-1", Some("a".into()), &[1; 200_000], now))
        .unwrap();
    world.run_for(2 * MINUTE);
    assert_eq!(world.users[1].inbox("user-0").len(), 1);
    world.stop_user(0);
    world.send(0, 1, "kept");
    let (_, unsent) =
        world.command(0, |mailbox, now| mailbox.send("user-1", None, b"never mind", now)).unwrap();
    world.send(0, 1, "also kept");
    world.command(0, |mailbox, _| [file.id, unsent.id].map(|message| mailbox.withdraw(contact, message)));
    world.start_user(0);
    world.run_for(3 * MINUTE);
    assert_eq!(world.texts(1, 0), ["kept", "also kept"]);
    assert!(world.users[1].inbox("user-0").iter().all(|message| message.is_complete && !message.after_gap));
}

#[test]
fn clocks_that_are_hours_off_change_nothing_and_a_day_stops_the_client() {
    let run = |skew: i64| {
        let mut world = World::new(Config::new(6, BRISK));
        world.add_user(Habits { skew, is_traced: true, ..Habits::default() });
        world.add_user(Habits { skew: -skew / 2, ..Habits::default() });
        world.introduce(0, 1);
        world.send(0, 1, "hello");
        world.run_for(5 * MINUTE);
        world
    };
    for hours in [-23, -5, 9, 23] {
        assert_eq!(run(hours * HOUR as i64).texts(1, 0), ["hello"]);
    }
    let stopped = run(25 * HOUR as i64);
    assert!(
        stopped.users[0]
            .trace
            .iter()
            .all(|request| matches!(request.route, Route::Time | Route::RoundBulletin))
    );
}

#[test]
fn after_a_sleep_messages_flow_and_missed_rounds_are_not_made_up() {
    let mut world = couple(Config::new(7, BRISK));
    world.users[1].habits.is_traced = true;
    world.suspend_user(1, 10 * MINUTE);
    world.send(0, 1, "while asleep");
    world.send(1, 0, "on waking");
    world.run_for(15 * MINUTE);
    assert_eq!(
        (world.texts(1, 0), world.texts(0, 1)),
        (vec!["while asleep".to_string()], vec!["on waking".to_string()])
    );
    let sends: Vec<u64> = world.users[1]
        .trace
        .iter()
        .filter(|request| request.route == Route::RoundSubmit)
        .map(|request| request.at)
        .collect();
    assert!(sends.len() > 40 && sends.windows(2).all(|pair| pair[1] - pair[0] >= 4900));
}

#[test]
fn while_the_network_is_away_the_client_backs_off_accuses_nobody_and_resumes_alone() {
    let mut world = couple(Config::new(8, BRISK));
    world.faults.cut_off.push(Party::User(0));
    world.send(0, 1, "patient");
    world.run_for(5 * MINUTE);
    world.users[0].habits.is_traced = true;
    world.run_for(10 * MINUTE);
    // Every round is still tried. Else it is about once a minute for the time, a feed or a bulletin.
    let rest = world.users[0]
        .trace
        .iter()
        .filter(|request| !matches!(request.route, Route::RoundSubmit | Route::News));
    assert!((60..=150).contains(&rest.clone().count()), "{}", rest.count());
    world.faults.cut_off.clear();
    assert!(world.run_until(4 * MINUTE, |world| world.texts(1, 0) == ["patient"]));
    assert!(world.users[0].verdicts().iter().all(|(verdict, _)| verdict.nodes().is_empty()));
}

#[test]
fn mail_sent_during_an_absence_is_collected_with_the_sender_gone() {
    let mut world = couple(Config::new(9, Params { retention_s: 4 * 3600, epoch_s: 600, ..BRISK }));
    world.add_user(Habits::default());
    world.stop_user(1);
    for text in numbered(30) {
        world.send(0, 1, &text);
        world.run_for(2 * MINUTE);
    }
    world.stop_user(0);
    world.run_for(20 * MINUTE);
    world.start_user(1);
    assert!(world.run_until(5 * MINUTE, |world| world.texts(1, 0).len() >= 29));
    assert!(world.run_until(2 * HOUR, |world| world.texts(1, 0) == numbered(30)));
}

#[test]
fn a_receiver_tells_the_sender_of_a_damaged_cell_who_resends_before_any_timeout() {
    let mut world = couple(Config::new(10, BRISK));
    world.run_for(2 * MINUTE);
    let sent = hit_next_cell(&mut world, Cheat::Alter);
    world.send(0, 1, "fragile");
    assert!(world.run_until(10 * MINUTE, |world| world.texts(1, 0) == ["fragile"]));
    // The timeout alone would be 153 s.
    assert!(sent.borrow()[1] - sent.borrow()[0] < 30 * SECOND);
}

#[test]
fn a_client_whose_pir_key_is_refused_or_lost_still_gets_its_mail() {
    let mut world = couple(Config::new(11, BRISK));
    world.add_user(Habits::default());
    world.users[1].habits.is_traced = true;
    for board in 1..=5 {
        let host = world.host(&format!("board-{board}"));
        world.hosts[host].pir_key_memory = 2 * aot_pir::Format::Short.key_memory_bytes();
        world.start_node(host);
    }
    numbered(10).iter().for_each(|text| world.send(0, 1, text));
    assert!(world.run_until(10 * MINUTE, |world| world.texts(1, 0) == numbered(10)));
    assert!(world.users[1].trace.iter().filter(|request| request.route == Route::KeyPiece).count() > 5);
}

fn restore(world: &mut World, user: usize, backup: (aot_lab::sim::MemoryStore, aot_courier::Progress)) {
    (world.users[user].store, world.users[user].progress) = backup;
    world.start_user(user);
}

fn chat(world: &mut World, text: &str, duration: u64) {
    world.send(0, 1, text);
    world.send(1, 0, text);
    world.run_for(duration);
}

#[test]
fn a_profile_restored_from_a_recent_copy_heals_and_nothing_new_is_taken_for_a_duplicate() {
    for restored in [0, 1] {
        let mut world = couple(Config::new(12, Params::STANDARD));
        chat(&mut world, "before", 2 * MINUTE);
        let backup = (world.users[restored].store.clone(), world.users[restored].progress.clone());
        chat(&mut world, "lost with the disk", 3 * MINUTE);
        restore(&mut world, restored, backup);
        chat(&mut world, "after", 5 * MINUTE);
        assert_eq!(world.texts(1 - restored, restored), ["before", "lost with the disk", "after"]);
        assert_eq!(world.texts(restored, 1 - restored), ["before", "lost with the disk", "after"]);
        assert!(all_delivered(&world, 0, 1) && all_delivered(&world, 1, 0));
    }
}

#[test]
fn a_restored_profile_gets_back_what_the_boards_still_hold_in_whatever_order_it_finds_it() {
    for seed in 0..4 {
        let mut world = couple(Config::new(seed, Params::STANDARD));
        world.run_for(2 * MINUTE);
        let backup = (world.users[1].store.clone(), world.users[1].progress.clone());
        numbered(4).iter().for_each(|text| chat(&mut world, text, MINUTE));
        restore(&mut world, 1, backup);
        world.run_for(5 * MINUTE);
        assert_eq!(world.texts(1, 0), numbered(4));
    }
}

#[test]
fn a_profile_restored_from_before_a_rekey_tells_both_users_who_can_then_pair_again() {
    for (restored, writer) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let mut world = couple(Config::new(13, BRISK));
        let backup = (world.users[restored].store.clone(), world.users[restored].progress.clone());
        (0..4).for_each(|_| chat(&mut world, "before", 12 * MINUTE));
        restore(&mut world, restored, backup);
        world.send(writer, 1 - writer, "into the void");
        let both_know = |world: &World| {
            world.users.iter().all(|user| user.mailbox().contacts()[0].standing == Standing::Diverged)
        };
        assert!(world.run_until(20 * MINUTE, both_know), "restored {restored}, writer {writer}");
        assert_eq!(
            world.users[writer].sent(&World::name(1 - writer)).last().unwrap().delivery,
            Delivery::Failed
        );

        world.introduce(0, 1);
        chat(&mut world, "again", 6 * MINUTE);
        assert_eq!(world.texts(1 - restored, restored), ["before", "before", "before", "before", "again"]);
        assert_eq!(world.texts(restored, 1 - restored).last().unwrap(), "again");
    }
}

#[test]
fn a_long_silence_alone_is_never_taken_for_divergence() {
    let mut world = couple(Config::new(14, BRISK));
    for away in [0, 1, 1, 0] {
        world.stop_user(away);
        chat(&mut world, "ping", 45 * MINUTE);
        world.start_user(away);
        world.run_for(8 * MINUTE);
    }
    assert!(world.users.iter().all(|user| user.mailbox().contacts()[0].standing == Standing::Ready));
    assert_eq!((world.texts(0, 1).len(), world.texts(1, 0).len()), (4, 4));
}
