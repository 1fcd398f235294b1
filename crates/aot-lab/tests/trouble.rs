//! Ordinary trouble: second thoughts, long absences, dead requests, moved nodes and wrong clocks.

mod common;

use aot_lab::sim::{self, Config, HOUR, Habits, MINUTE, Party, SECOND, World};
use aot_mailbox::{Delivery, Standing};
use aot_wire::codec::Wire;
use aot_wire::message::Route;
use aot_wire::params::{Params, Shape};
use common::*;

const DAY: u64 = 24 * HOUR;

fn cut_off(world: &mut World, names: &[&str]) {
    world.faults.cut_off = names.iter().map(|name| Party::Node(world.host(name))).collect();
}

fn standing(world: &World, user: usize) -> Standing {
    world.users[user].mailbox().contacts()[0].standing
}

fn call(world: &mut World, from: usize, to: usize) {
    let address = world.users[to].mailbox().address();
    world.command(from, |mailbox, now| mailbox.add(&World::name(to), &address, now)).unwrap();
}

/// Rounds of five minutes on the smallest network, so that weeks pass quickly.
fn slow_world(seed: u64, users: usize) -> World {
    let params = Params { send_gap_ms: 300_000, fetch_gap_ms: 120_000, audit_s: 3600, ..Params::STANDARD };
    crowd(
        Config { shape: Shape { entries: 1, mixes: 1, boards: 3 }, ..Config::new(seed, params.fitted_to(3)) },
        users,
    )
}

#[test]
fn what_is_deleted_before_it_leaves_never_leaves() {
    let run = |deletes: bool, removes: bool| {
        let mut world = couple(Config::new(1, BRISK));
        world.run_for(MINUTE);
        cut_off(&mut world, &["entry-1", "entry-2"]);
        world.run_for(2 * MINUTE);
        let (contact, header) =
            world.command(0, |mailbox, now| mailbox.send("user-1", None, b"regret", now)).unwrap();
        world.send(0, 1, "next");
        world.run_for(MINUTE);
        if deletes {
            world.command(0, |mailbox, _| mailbox.withdraw(contact, header.id));
        }
        if removes {
            world.command(0, |mailbox, _| mailbox.remove("user-1")).unwrap();
        }
        cut_off(&mut world, &[]);
        world.run_for(4 * MINUTE);
        assert!(world.users[1].inbox("user-0").iter().all(|message| !message.after_gap));
        world.texts(1, 0)
    };
    assert_eq!(run(false, false), ["regret", "next"], "the control");
    assert_eq!(run(true, false), ["next"]);
    assert!(run(false, true).is_empty());
}

#[test]
fn a_call_that_is_given_up_before_it_leaves_goes_as_a_decoy() {
    let run = |removes: bool| {
        let mut world = crowd(Config::new(2, BRISK), 2);
        cut_off(&mut world, &["entry-1", "entry-2"]);
        world.run_for(2 * MINUTE);
        call(&mut world, 0, 1);
        if removes {
            world.command(0, |mailbox, _| mailbox.remove("user-1")).unwrap();
        }
        let sent = sent(&mut world);
        cut_off(&mut world, &[]);
        world.run_for(4 * MINUTE);
        let handshakes = sent.borrow().iter().filter(|sent| sent.is_mail).count();
        (handshakes, world.users[1].mailbox().requests().len())
    };
    let (handshakes, requests) = run(false);
    assert!(handshakes > 0 && requests == 1, "the control");
    assert_eq!(run(true), (handshakes, 0));
}

#[test]
fn after_eight_days_away_a_message_fails_only_by_its_own_age_and_after_fresh_tries() {
    let states = |world: &World| -> Vec<Delivery> {
        world.users[0].sent("user-1").iter().map(|sent| sent.delivery).collect()
    };
    let run = |is_peer_back: bool| {
        let mut world = slow_world(3, 2);
        world.introduce(0, 1);
        world.run_for(4 * HOUR);
        world.stop_user(1);
        world.send(0, 1, "old");
        world.run_for(40 * HOUR);
        world.stop_user(0);
        world.start_user(1);
        world.run_for(6 * HOUR);
        assert_eq!(world.texts(1, 0), ["old"]);
        world.stop_user(1);
        world.pass_with_all_down(6 * DAY);
        world.run_for(MINUTE);
        if is_peer_back {
            world.start_user(1);
        }
        world.send(0, 1, "new");
        world.start_user(0);
        world.run_for(6 * HOUR);
        let soon = states(&world);
        world.run_for(DAY);
        (soon, states(&world))
    };
    assert_eq!(run(true).1, [Delivery::Delivered; 2]);
    assert_eq!(run(false), (vec![Delivery::Posted; 2], vec![Delivery::Failed, Delivery::Posted]));
}

#[test]
fn a_late_second_user_of_an_invite_is_told_and_its_host_is_warned() {
    // The second is past the retention, and several epochs later.
    for later in [5 * MINUTE, 45 * MINUTE] {
        let mut world = crowd(Config::new(4, BRISK), 2);
        let invite = world.command(0, |mailbox, now| mailbox.invite("user-1", now)).unwrap();
        world.command(1, |mailbox, now| mailbox.add("user-0", &invite, now)).unwrap();
        world.send(1, 0, "first");
        world.run_for(later);
        let is_warned = |world: &World| world.users[0].mailbox().contacts()[0].was_invite_reused;
        assert!(!is_warned(&world));
        world.start_user(0);
        world.add_user(Habits::default());
        world.command(2, |mailbox, now| mailbox.add("user-0", &invite, now)).unwrap();
        world.send(2, 0, "second");
        world.send(0, 1, "still yours");
        assert!(world.run_until(15 * MINUTE, |world| standing(world, 2) == Standing::InviteTaken));
        assert_eq!(world.users[2].sent("user-0")[0].delivery, Delivery::Failed);
        assert_eq!(
            (world.texts(0, 1), world.texts(1, 0)),
            (vec!["first".into()], vec!["still yours".into()])
        );
        assert!(is_warned(&world) && standing(&world, 1) == Standing::Ready);
        world.command(0, |mailbox, _| mailbox.set_verified("user-1", true)).unwrap();
        assert!(!is_warned(&world));
    }
}

#[test]
fn a_guest_whose_host_is_gone_is_told_after_a_week_and_can_start_over() {
    let mut world = slow_world(5, 2);
    world.introduce(0, 1);
    world.command(0, |mailbox, _| mailbox.remove("user-1")).unwrap();
    world.stop_user(0);
    // It is online only for some hours every other day.
    for day in (0..16).step_by(2) {
        assert!(day > 6 || standing(&world, 1) == Standing::Connecting);
        world.run_for(8 * HOUR);
        world.pass_with_all_down(40 * HOUR);
    }
    assert_eq!(standing(&world, 1), Standing::Unanswered);
    let stranger = world.add_user(Habits::default());
    let address = world.users[stranger].mailbox().address();
    assert!(
        world.command(1, |mailbox, now| mailbox.add("user-0", &address, now)).is_err(),
        "mail waits under that name"
    );
    world.stop_user(stranger);
    world.start_user(0);
    call(&mut world, 1, 0);
    assert!(world.run_until(DAY, |world| world.users[0].mailbox().requests().len() == 1));
}

#[test]
fn adding_the_address_of_a_listed_caller_leads_to_one_conversation_whether_the_request_is_dead_or_not() {
    // Both ways round, so that each of the two has the lower key.
    for caller in [0, 1] {
        for is_dead in [false, true] {
            let (mut world, callee) = (crowd(Config::new(6, BRISK), 2), 1 - caller);
            call(&mut world, caller, callee);
            assert!(world.run_until(5 * MINUTE, |world| world.users[callee].mailbox().requests().len() == 1));
            if is_dead {
                world.command(caller, |mailbox, _| mailbox.remove(&World::name(callee))).unwrap();
            }
            call(&mut world, callee, caller);
            world.send(callee, caller, "hello");
            world.run_for(3 * MINUTE);
            world.start_user(callee);
            let requests = world.users[caller].mailbox().requests();
            assert_eq!(requests.len(), usize::from(is_dead));
            for request in requests {
                world
                    .command(caller, |mailbox, _| mailbox.accept(&request.id, &World::name(callee)))
                    .unwrap();
            }
            world.run_for(10 * MINUTE);
            assert_eq!(world.texts(caller, callee), ["hello"]);
            assert!((0..2).all(|user| world.users[user].mailbox().requests().is_empty()));
        }
    }
}

#[test]
fn one_guests_repeats_do_not_use_up_the_refusals() {
    let mut world = crowd(Config::new(10, Params { retention_s: 3600, ..BRISK }), 3);
    let invite = world.command(0, |mailbox, now| mailbox.invite("user-1", now)).unwrap();
    world.command(1, |mailbox, now| mailbox.add("user-0", &invite, now)).unwrap();
    world.run_for(10 * MINUTE);
    world.stop_user(0);
    world.command(2, |mailbox, now| mailbox.add("user-0", &invite, now)).unwrap();
    world.run_for(30 * MINUTE);
    world.start_user(0);
    world.run_for(10 * MINUTE);
    world.add_user(Habits::default());
    world.command(3, |mailbox, now| mailbox.add("user-0", &invite, now)).unwrap();
    assert!(world.run_until(15 * MINUTE, |world| standing(world, 3) == Standing::InviteTaken));
}

#[test]
fn one_slow_board_does_not_hold_up_the_key_for_the_other() {
    for delay in [3 * SECOND, 4 * SECOND] {
        let (mut world, mut slow) = (World::new(Config::new(11, Params::STANDARD)), None);
        world.interpose(move |visit| {
            if visit.route == Route::KeyPiece && *slow.get_or_insert(visit.host) == visit.host {
                visit.reply_delay = delay;
            }
            visit.serve()
        });
        world.add_user(Habits::default());
        assert!(world.run_until(MINUTE, |world| world.users[0].courier().unwrap().status().can_transfer));
    }
}

#[test]
fn a_client_finds_the_new_directory_at_whichever_level_is_left() {
    let boards = ["board-1", "board-2", "board-3", "board-4", "board-5"];
    let levels: [&[&str]; 3] = [&["entry-1", "entry-2"], &["mix-1", "mix-2"], &boards];
    for left in 0..3 {
        let mut world = crowd(Config::new(7, BRISK), 1);
        world.run_for(MINUTE);
        let gone: Vec<&str> =
            (0..3).filter(|level| *level != left).flat_map(|level| levels[level]).copied().collect();
        cut_off(&mut world, &gone);
        let next = sim::directory(7, 2, &BRISK, Shape::default()).encode();
        world
            .with_node(world.host(levels[left][0]), |node, now| node.handle(now, None, Route::Publish, &next))
            .unwrap();
        assert!(
            world.run_until(10 * MINUTE, |world| world.users[0].courier().unwrap().directory().serial == 2)
        );
    }
}

#[test]
fn nodes_whose_clocks_are_wrong_say_so_and_so_does_the_client() {
    for (names, skew) in
        [(&["mix-1", "mix-2"][..], -20 * MINUTE as i64), (&["board-2", "entry-1"], 9 * SECOND as i64)]
    {
        let mut world = couple(Config::new(8, Params::STANDARD));
        let wrong: Vec<usize> = names.iter().map(|name| world.host(name)).collect();
        let troubled = |world: &World| -> Vec<usize> {
            let trouble = |host: &usize| world.hosts[*host].node.as_ref().unwrap().trouble();
            (0..9).filter(|host| trouble(host).is_some_and(|trouble| trouble.contains("clock"))).collect()
        };
        let named = |world: &World| world.users[0].courier().unwrap().status().wrong_clocks.len();
        assert!(troubled(&world).is_empty() && named(&world) == 0, "the control");
        for skew in [skew, 0] {
            for host in &wrong {
                world.hosts[*host].skew = skew;
            }
            world.run_for(6 * MINUTE);
            let expected = if skew == 0 { 0 } else { 2 };
            assert_eq!((troubled(&world).len(), named(&world)), (expected, expected));
            assert!(troubled(&world).iter().all(|host| wrong.contains(host)));
        }
        world.send(0, 1, "again");
        assert!(world.run_until(5 * MINUTE, |world| world.texts(1, 0) == ["again"]));
    }
}

#[test]
fn a_node_erases_nothing_on_a_wrong_clocks_word() {
    for (skew, restarts) in [(3 * DAY as i64, true), (3 * DAY as i64, false), (-3 * HOUR as i64, true)] {
        let mut world = crowd(Config::new(9, Params::STANDARD), 1);
        world.run_for(2 * MINUTE);
        let (entry, mix, board) = (world.id("entry-1"), world.host("mix-1"), world.host("board-1"));
        let held = |world: &mut World| {
            let keys =
                world.with_node(mix, |node, now| node.handle(now, Some(entry), Route::MixKeys, &().encode()));
            (keys.unwrap(), world.with_node(board, |node, _| node.library().unwrap().records()))
        };
        let (keys, records) = held(&mut world);
        for skew in [skew, 0] {
            for host in [mix, board] {
                world.hosts[host].skew = skew;
                if restarts {
                    world.start_node(host);
                }
            }
            world.run_for(20 * SECOND);
            // Neither an outage nor a single peer makes its own clock count again.
            cut_off(&mut world, &["mix-1", "board-1"]);
            world.run_for(20 * SECOND);
            cut_off(&mut world, &["entry-1", "entry-2", "mix-2", "board-1", "board-2", "board-3", "board-4"]);
            world.start_node(mix);
            world.run_for(10 * SECOND);
            cut_off(&mut world, &[]);
            assert!(held(&mut world).1 >= records);
        }
        // The key of the epoch before is offered for two periods longer.
        assert!(keys.ends_with(&held(&mut world).0[5..]));
    }
}
