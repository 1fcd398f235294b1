//! Groups and channels in whole networks. What takes a mailbox's insides to stage is tested in `aot-mailbox`.

mod common;

use std::collections::BTreeSet;

use aot_lab::experiment::Experiment;
use aot_lab::experiment::channels::Channels;
use aot_lab::experiment::groups::Groups;
use aot_lab::experiment::readers::Readers;
use aot_lab::report::Progress;
use aot_lab::sim::{Config, HOUR, Habits, MINUTE, Observation, Party, SECOND, World, stream};
use aot_mailbox::streams::{GroupStanding, MemberStanding};
use aot_mailbox::{CommandError, Delivery};
use aot_wire::params::{Params, Shape};
use aot_wire::tray::Event;
use common::*;
use rand::RngExt;

const G: &str = "group";

/// User 0 is the admin, and the first `members` users are in the group.
fn grouped(config: Config, users: usize, members: usize) -> World {
    let mut world = crowd(config, users);
    assert!(world.form_group(G, 0, &Vec::from_iter(1..members)));
    world
}

fn standing(world: &World, user: usize) -> Option<GroupStanding> {
    world.users[user].mailbox().groups().first().map(|group| group.standing)
}

fn member_names(world: &World, user: usize) -> Vec<String> {
    let mailbox = world.users[user].mailbox();
    mailbox
        .find_group(G)
        .map(|id| mailbox.members(id))
        .unwrap_or_default()
        .into_iter()
        .filter(|member| member.standing == MemberStanding::Member)
        .map(|member| member.name)
        .collect()
}

fn remove(world: &mut World, member: usize) {
    world.command(0, |mailbox, now| mailbox.remove_member(G, &World::name(member), now)).unwrap();
}

#[test]
fn a_text_takes_one_cell_and_an_idle_group_almost_nothing() {
    let found = Groups { users: 24, members: 22, texts: 30, idle: std::time::Duration::from_mins(20) }
        .run(1, &Progress::hidden())
        .unwrap();
    assert!(
        found.cells_per_text == 1.0 && found.idle_share < 0.05 && found.rush_rounds <= Some(30),
        "{found:?}"
    );
    assert!(
        found.rush_rounds.is_some() && found.group_median_s.low < 1.2 * found.conversation_median_s.high,
        "{found:?}"
    );
}

#[test]
fn members_talk_without_the_admin_and_a_message_is_delivered_once_all_have_it() {
    let mut world = grouped(Config::new(2, BRISK), 4, 4);
    let (sent, file) = (sent(&mut world), Vec::from_iter((0..20_000u32).map(|byte| byte as u8)));
    world.stop_user(0);
    world.command(1, |mailbox, now| mailbox.send(G, Some("a.bin".into()), &file, now)).unwrap();
    world.post(1, G, "hello");
    world.run_for(3 * MINUTE);
    assert!(
        [2, 3]
            .iter()
            .all(|user| world.posts(*user, G) == ["hello"] && world.users[*user].inbox(G)[0].body == file)
    );
    let states = |world: &World| Vec::from_iter(world.users[1].sent(G).iter().map(|sent| sent.delivery));
    assert_eq!(states(&world), [Delivery::Posted; 2]);
    // Past the retention, with the author gone: the others mend the gap, and a summary is the receipt.
    world.stop_user(1);
    world.run_for(25 * MINUTE);
    world.start_user(0);
    assert!(world.run_until(10 * MINUTE, |world| {
        world.users[0].inbox(G).iter().filter(|got| got.is_complete).count() == 2
    }));
    world.run_for(25 * MINUTE);
    world.start_user(1);
    assert!(world.run_until(30 * MINUTE, |world| states(world) == [Delivery::Delivered; 2]));
    assert_eq!(BTreeSet::from_iter(sent.borrow().iter().map(|sent| sent.tag)).len(), sent.borrow().len());
}

#[test]
fn a_removed_member_who_keeps_its_keys_reads_nothing_new_and_a_newcomer_nothing_old() {
    for is_removed in [false, true] {
        let mut world = grouped(Config::new(3, BRISK), 5, 4);
        world.post(1, G, "before");
        world.run_for(2 * MINUTE);
        // It never hears from the admin again, and so keeps all that it has.
        world.stop_user(3);
        let kept = world.users[3].store.clone();
        if is_removed {
            remove(&mut world, 3);
        }
        assert!(world.run_until(3 * MINUTE, |world| !is_removed || member_names(world, 1).len() == 3));
        world.post(1, G, "between");
        world.run_for(MINUTE);
        // Member 2 misses a message and has it mended while the newcomer listens.
        world.stop_user(2);
        world.post(1, G, "missed");
        world.run_for(25 * MINUTE);
        assert!(world.let_in(G, 0, &[4]));
        world.post(1, G, "after");
        world.stop_user(0);
        world.users[3].store = kept;
        world.start_user(3);
        world.run_for(2 * MINUTE);
        if is_removed {
            world.command(0, |mailbox, _| mailbox.remove("user-3")).unwrap();
        }
        world.start_user(0);
        world.start_user(2);
        world.run_for(20 * MINUTE);
        let all = ["before", "between", "missed", "after"];
        assert_eq!(world.posts(2, G), all);
        assert_eq!(world.posts(3, G), all[..if is_removed { 1 } else { 4 }]);
        assert_eq!(world.posts(4, G), ["after"]);
        assert!(!world.users[4].inbox(G)[0].after_gap);
    }
}

#[test]
fn members_hold_their_mail_from_the_announcement_until_they_have_the_new_secret() {
    let mut world = grouped(Config::new(4, BRISK), 9, 9);
    world.run_for(3 * MINUTE);
    let kept = world.users[8].store.clone();
    remove(&mut world, 8);
    let changing =
        |world: &World| (1..8).find(|user| standing(world, *user) == Some(GroupStanding::Changing));
    assert!(world.run_until(MINUTE, |world| changing(world).is_some()));
    let writer = changing(&world).unwrap();
    world.stop_user(0);
    world.run_for(15 * SECOND);
    world.stop_user(8);
    world.users[8].store = kept;
    world.start_user(8);
    let writer = changing(&world).unwrap_or(writer);
    world.post(writer, G, "held");
    world.run_for(3 * MINUTE);
    assert_eq!(world.users[writer].sent(G)[0].delivery, Delivery::Queued);
    world.start_user(0);
    world.run_for(10 * MINUTE);
    assert!((0..8).filter(|user| *user != writer).all(|user| world.posts(user, G) == ["held"]));
    assert!(world.posts(8, G).is_empty() && standing(&world, 8) == Some(GroupStanding::Ended));
    assert_eq!(
        world.command(8, |mailbox, now| mailbox.send(G, None, b"x", now)),
        Err(CommandError::GroupEnded(G.into()))
    );
}

#[test]
fn an_admin_restored_from_before_a_removal_does_not_let_that_member_back_in() {
    let mut world = grouped(Config::new(5, BRISK), 5, 4);
    let (backup, kept) = (world.users[0].store.clone(), world.users[3].store.clone());
    remove(&mut world, 3);
    world.run_for(3 * MINUTE);
    for (user, store) in [(0, backup), (3, kept)] {
        world.stop_user(user);
        world.users[user].store = store;
    }
    world.start_user(0);
    world.start_user(3);
    assert!(world.let_in(G, 0, &[4]));
    world.run_for(10 * MINUTE);
    world.post(1, G, "after");
    world.run_for(10 * MINUTE);
    assert!([0, 2, 4].iter().all(|user| world.posts(*user, G) == ["after"]) && world.posts(3, G).is_empty());
}

#[test]
fn members_who_flood_the_group_do_not_slow_a_conversation() {
    let delay = |floods: bool| {
        let mut world = grouped(Config::new(6, Params::STANDARD), 5, 5);
        for flooder in (2..5).filter(|_| floods) {
            numbered(100).iter().for_each(|text| world.post(flooder, G, text));
        }
        world.run_for(MINUTE);
        let started = world.now();
        numbered(20).iter().for_each(|text| world.send(0, 1, text));
        assert!(world.run_until(10 * MINUTE, |world| world.texts(1, 0) == numbered(20)));
        assert_eq!(world.posts(1, G).is_empty(), !floods);
        world.now() - started
    };
    assert!(delay(true) <= delay(false) + 15 * SECOND);
}

#[test]
fn a_member_whose_name_could_pass_for_another_or_for_a_contact_is_marked() {
    let mut world = grouped(Config::new(7, BRISK), 5, 2);
    world.command(1, |mailbox, now| mailbox.invite("Bob", now)).unwrap();
    for (user, name) in [(2, "Воb"), (3, "USER-0"), (4, "Carol")] {
        world.introduce(0, user);
        world.command(0, |mailbox, now| mailbox.add_member(G, &World::name(user), now)).unwrap();
        assert!(
            world.run_until(10 * MINUTE, |world| !world.users[user].mailbox().group_requests().is_empty())
        );
        let id = world.users[user].mailbox().group_requests()[0].id.clone();
        let mut accept =
            |name: &str| world.command(user, |mailbox, now| mailbox.accept_group(&id, G, name, now));
        assert!(
            ["a ~1", "a ∼1", "a\u{202e}"].iter().all(|name| accept(name) == Err(CommandError::BadMemberName))
        );
        accept(name).unwrap();
    }
    assert!(world.run_until(10 * MINUTE, |world| member_names(world, 1).len() == 5));
    let is_marked = Vec::from_iter(member_names(&world, 1).iter().map(|name| name.contains(" ~")));
    assert_eq!(is_marked, [true, false, true, true, false]);
}

#[test]
fn what_is_deleted_before_it_leaves_reaches_no_member_or_reader() {
    let mut world = grouped(Config::new(8, BRISK), 2, 2);
    let link = world.open_channel("channel", 0);
    world.follow("channel", 1, &link);
    for name in [G, "channel"] {
        world.faults.cut_off = ["entry-1", "entry-2"].map(|name| Party::Node(world.host(name))).to_vec();
        world.run_for(2 * MINUTE);
        let (id, header) = world.command(0, |mailbox, now| mailbox.send(name, None, b"regret", now)).unwrap();
        world.post(0, name, "next");
        world.run_for(MINUTE);
        world.command(0, |mailbox, _| mailbox.withdraw(id, header.id));
        world.faults.cut_off.clear();
        world.run_for(10 * MINUTE);
        assert!(world.posts(1, name) == ["next"] && !world.users[1].inbox(name)[0].after_gap);
    }
}

/// Users 0 to 4 start in the group. User 5 joins, and user 4 leaves or is removed.
fn stormy_run(seed: u64) {
    let params = Params { retention_s: 600, container_size: 2, batch_size: 8, mix_dummies: 1, ..BRISK };
    let config =
        Config { shape: Shape { entries: 1, mixes: 2, boards: 3 }, ..Config::new(seed, params.fitted_to(3)) };
    let (mut world, mut rng) = (grouped(config, 6, 5), stream(seed, "storm", 0));
    world.introduce(0, 5);
    assert!(world.finish_pairing());
    (world.faults.loss, world.faults.duplication, world.faults.latency) = (0.1, 0.1, 5..=300);
    let [joins, leaves, backs_up, goes_away] = [(); 4].map(|()| rng.random_range(0..6));
    let (restored, absent, mut backup) = (rng.random_range(0..4), rng.random_range(0..4), None);
    // Each text with those whom its author took for members.
    let mut written: Vec<(String, Vec<String>)> = Vec::new();
    for step in 0..10 {
        if step == joins {
            world.command(0, |mailbox, now| mailbox.add_member(G, "user-5", now)).unwrap();
        }
        world.accept_group(5, G);
        match step == leaves {
            true if seed.is_multiple_of(2) => remove(&mut world, 4),
            true => world.command(4, |mailbox, _| mailbox.leave_group(G)).unwrap(),
            false => {}
        }
        if step == backs_up {
            backup = Some((world.users[restored].store.clone(), world.users[restored].progress.clone()));
        }
        if let Some((store, progress)) = backup.take_if(|_| step == backs_up + 3) {
            world.stop_user(restored);
            (world.users[restored].store, world.users[restored].progress) = (store, progress);
            world.start_user(restored);
            world.run_for(20 * SECOND);
        }
        if step == goes_away {
            world.stop_user(absent);
        }
        let writers: Vec<usize> = (0..6)
            .filter(|user| standing(&world, *user) == Some(GroupStanding::Ready) && rng.random())
            .collect();
        for writer in writers {
            written.push((format!("{writer} {step}"), member_names(&world, writer)));
            world.post(writer, G, &format!("{writer} {step}"));
        }
        world.run_for(if step == goes_away {
            12 * MINUTE
        } else {
            rng.random_range(5 * SECOND..60 * SECOND)
        });
        world.start_user(if step == goes_away { absent } else { rng.random_range(0..6) });
        world.start_node(rng.random_range(0..6));
    }
    world.accept_group(5, G);

    let is_in = |world: &World, user: usize| {
        standing(world, user).is_some_and(|standing| standing != GroupStanding::Ended)
    };
    let shown = |world: &World, user: usize| {
        if standing(world, user).is_some() { world.posts(user, G) } else { Vec::new() }
    };
    let lacks = |world: &World| {
        let members: Vec<usize> = (0..6).filter(|user| is_in(world, *user)).collect();
        // A text is lost if it never left its author, who then lost it to a backup or left.
        let own = |user: &usize| {
            world.users[*user]
                .sent(G)
                .iter()
                .map(|sent| String::from_utf8(sent.body.clone()).unwrap())
                .collect::<Vec<_>>()
        };
        let surviving: BTreeSet<String> =
            members.iter().flat_map(|user| [shown(world, *user), own(user)].concat()).collect();
        let is_owed = |user: usize, (text, readers): &(String, Vec<String>)| {
            surviving.contains(text)
                && readers.contains(&World::name(user))
                && !text.starts_with(&user.to_string())
        };
        let owed = members.iter().flat_map(|user| {
            written.iter().filter(move |text| is_owed(*user, text)).map(move |(text, _)| (*user, text))
        });
        // The others take a former member's last items only if they were written before the new roster.
        owed.filter(|(user, text)| !text.starts_with('4') && !shown(world, *user).contains(text))
            .map(|(user, text)| (user, text.clone()))
            .next()
    };
    world.run_for(2 * MINUTE);
    assert!(world.run_until(2 * HOUR, |world| lacks(world).is_none()), "seed {seed}: {:?}", lacks(&world));
    for user in 0..6 {
        for author in 0..6 {
            let theirs = Vec::from_iter(
                shown(&world, user).into_iter().filter(|text| text.starts_with(&author.to_string())),
            );
            assert!(theirs.is_sorted_by(|one, next| one < next), "seed {seed}: user {user} sees {theirs:?}");
        }
        assert!(world.users[user].mailbox().groups().iter().all(|group| !group.is_disputed), "seed {seed}");
    }
    // Whatever is missing between two of the former member's texts shows as a gap.
    for user in (0..4).filter(|user| is_in(&world, *user)) {
        let of_former: Vec<_> = world.users[user].inbox(G).iter().filter(|got| got.body[0] == b'4').collect();
        let all: Vec<_> = written.iter().filter(|(text, _)| text.starts_with('4')).collect();
        let is_whole = of_former.iter().zip(all).all(|(got, (text, _))| got.body == text.as_bytes());
        assert!(is_whole || of_former.iter().any(|got| got.after_gap), "seed {seed}");
    }
}

#[test]
fn each_member_gets_each_message_once_and_in_order_through_a_storm_seeds_0_to_49() {
    (0..50).for_each(stormy_run);
}

#[test]
fn each_member_gets_each_message_once_and_in_order_through_a_storm_seeds_50_to_99() {
    (50..100).for_each(stormy_run);
}

#[test]
fn a_late_reader_soon_has_the_last_posts_and_junk_only_delays_them() {
    let found = Channels { users: 14, posts: 3 }.run(1, &Progress::hidden()).unwrap();
    assert!(found.rows[0].late_reader_s.is_some_and(|seconds| seconds < 900.0), "{found:?}");
    assert!(found.rows[..2].iter().all(|row| row.arrived == row.sent), "{found:?}");
    assert!(found.rows[1].late_reader_s > found.rows[0].late_reader_s, "the junk is taken for the channel's");
}

#[test]
fn a_reader_sends_nothing_and_gets_files_in_order() {
    let mut world = crowd(Config::new(9, BRISK), 1);
    let (link, file) = (world.open_channel("channel", 0), vec![7; 9000]);
    world.post(0, "channel", "first");
    world.command(0, |mailbox, now| mailbox.send("channel", Some("a".into()), &file, now)).unwrap();
    world.post(0, "channel", "last");
    world.run_for(30 * MINUTE);
    world.add_user(Habits::default());
    world.observe(|_, seen| {
        assert!(!matches!(seen, Observation::User { user: 1, event: Event::Submitted { is_mail: true, .. } }))
    });
    world.follow("channel", 1, &link);
    world.run_for(10 * MINUTE);
    let inbox = world.users[1].inbox("channel");
    assert_eq!(Vec::from_iter(inbox.iter().map(|got| &got.body[..])), [b"first", &file[..], b"last"]);
    assert!(inbox.iter().all(|got| got.is_complete && !got.after_gap));
    assert_eq!(
        world.command(1, |mailbox, now| mailbox.send("channel", None, b"x", now)),
        Err(CommandError::NotAuthor("channel".into()))
    );
}

#[test]
fn only_a_client_that_takes_channels_for_mail_shows_that_it_reads() {
    let found = Readers { trials: 60 }.run(1, &Progress::hidden()).unwrap();
    for row in &found.rows {
        assert!(
            if row.is_control { row.advantage.low > 0.0 } else { row.advantage.contains(0.0) },
            "{row:?}"
        );
    }
    assert_eq!([found.rows[0].read, found.rows[2].read], [1.0, 0.0]);
}

#[test]
fn those_who_are_invited_do_not_see_what_the_admin_has_renamed_the_group_to() {
    let mut world = couple(Config::new(1, BRISK));
    world
        .command(0, |mailbox, now| {
            mailbox
                .create_group("team", "Alice", now)
                .and(mailbox.rename("team", "bores"))
                .and(mailbox.add_member("bores", "user-1", now))
        })
        .unwrap();
    assert!(world.run_until(10 * MINUTE, |world| !world.users[1].mailbox().group_requests().is_empty()));
    assert_eq!(world.users[1].mailbox().group_requests()[0].title, "team");
}
