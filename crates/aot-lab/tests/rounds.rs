//! Sending in rounds: one tick and one way for everyone, and nothing in an envelope that marks its sender.

mod common;

use std::collections::{BTreeMap, BTreeSet};

use aot_lab::cheat::{Aim, Cheat, corrupt};
use aot_lab::sim::{self, Config, Habits, MINUTE, Party, SECOND, UNEVEN_LINKS, World};
use aot_mixnet::Event;
use aot_wire::audit::{Complaint, Finding, Trail};
use aot_wire::codec::Wire;
use aot_wire::crypto::Secret;
use aot_wire::crypto::kem::Coins;
use aot_wire::directory::{Role, SignedDirectory};
use aot_wire::envelope::{Letter, RoundEnvelope, Tagged};
use aot_wire::message::{Bucket, CallError, Container, Refused, Route, Time};
use aot_wire::params::{Params, Shape};
use aot_wire::rounds::{Round, RoundParams, Way};
use aot_wire::statement::{EntryReceipt, Signed};
use common::*;

const ROUND: u64 = 5 * SECOND;

/// How many envelopes of users each round's entry took.
fn taken(world: &mut World) -> Shared<Vec<(u64, usize, usize)>> {
    collect(world, |event| {
        if let Event::ContainerSent { envelopes, .. } = event { vec![envelopes.len()] } else { vec![] }
    })
}

#[test]
fn everyone_makes_every_round_on_one_way_also_over_a_line_with_a_round_trip_of_a_second_and_a_half() {
    let mut world = crowd(Config { user_links: Some(UNEVEN_LINKS), ..Config::new(1, BRISK) }, 5);
    world.add_user(Habits { latency: Some(750), skew: 90_000, ..Habits::default() });
    world.run_for(3 * ROUND);
    let (sent, taken) = (sent(&mut world), taken(&mut world));
    world.introduce(0, 5);
    world.send(0, 5, "far");
    world.run_for(120 * ROUND);
    assert_eq!(world.texts(5, 0), ["far"]);
    assert_eq!(taken.borrow().iter().map(|(.., count)| *count).collect::<Vec<_>>(), [6; 120]);
    let ways: BTreeSet<(Round, Way)> = sent.borrow().iter().map(|sent| (sent.round, sent.way)).collect();
    assert_eq!(ways.len(), 120);
    for way in ways.iter().map(|(_, way)| way) {
        assert_eq!(ways.iter().filter(|(_, other)| other == way).count(), 30);
    }
    assert_eq!(complaints(&world), []);
}

#[test]
fn sizes_go_up_in_steps_and_a_round_is_drained_before_anyone_fetches() {
    for (envelopes, sent_on, each_board) in [(1, 8, 20), (32, 32, 20), (33, 40, 40), (100, 104, 60)] {
        let (mut world, mut stranger) = (World::new(Config::new(2, Params::STANDARD)), Stranger::new());
        let (published, sizes) = (published(&mut world), Shared::<BTreeSet<_>>::default());
        let sink = sizes.clone();
        world.interpose(move |visit| {
            sink.borrow_mut().extend(match visit.route {
                Route::Round => Some((
                    visit.route,
                    Container::<RoundEnvelope>::decode(&visit.body).unwrap().envelopes.len(),
                )),
                Route::RoundBucket => Some((visit.route, Bucket::decode(&visit.body).unwrap().cells.len())),
                _ => None,
            });
            visit.serve()
        });
        let tags: Vec<_> = (0..envelopes).map(|_| stranger.post_in_round(&mut world)).collect();
        let rounds = world.directory().rounds();
        world.run_for(rounds.open_at(world.now()).0 + rounds.fetch_after - world.now());
        assert!(tags.iter().all(|tag| times_published(&published, *tag) == 1));
        assert_eq!(*sizes.borrow(), [(Route::Round, sent_on), (Route::RoundBucket, each_board)].into());
        // Nothing primes the repository, and nothing follows.
        world.run_for(MINUTE);
        assert_eq!(published.borrow().len(), 5 * each_board);
    }
}

#[test]
fn a_round_is_shuffled_as_a_whole_and_not_container_by_container() {
    let (mut world, mut stranger) = (World::new(Config::new(3, Params::STANDARD)), Stranger::new());
    let arrived = collect(&mut world, |event| {
        if let Event::Submitted { envelope, .. } = event { vec![*envelope] } else { vec![] }
    });
    let left = Shared::<Vec<_>>::default();
    let sink = left.clone();
    world.interpose(move |visit| {
        if visit.route == Route::Round {
            sink.borrow_mut().extend(
                Container::<RoundEnvelope>::decode(&visit.body)
                    .unwrap()
                    .envelopes
                    .iter()
                    .map(RoundEnvelope::digest),
            );
        }
        visit.serve()
    });
    (0..400).for_each(|_| _ = stranger.post_in_round(&mut world));
    world.run_for(ROUND);
    let container_of = |envelope| left.borrow().iter().position(|sent| sent == envelope).unwrap() / 8;
    let kept = arrived
        .borrow()
        .iter()
        .enumerate()
        .filter(|(index, (.., envelope))| container_of(envelope) == index / 8)
        .count();
    assert!(kept < 20, "{kept} of 400 stayed in their container, where chance gives 8");
}

/// For each envelope of a stranger's, in the order in which the mixes got them: the number of its cell's bucket, and
/// its place there.
fn places_after_the_mix(rounds: usize, envelopes_in_each: usize) -> Vec<(usize, usize)> {
    let (mut world, mut stranger) = (World::new(Config::new(3, Params::STANDARD)), Stranger::new());
    let arrived = collect(&mut world, |event| {
        if let Event::Submitted { envelope, .. } = event { vec![*envelope] } else { vec![] }
    });
    let (entered, buckets) = (Shared::<Vec<_>>::default(), Shared::<Vec<Vec<_>>>::default());
    let sinks = (entered.clone(), buckets.clone());
    world.interpose(move |visit| {
        if visit.route == Route::Round {
            let envelopes = Container::<RoundEnvelope>::decode(&visit.body).unwrap().envelopes;
            sinks.0.borrow_mut().extend(envelopes.iter().map(RoundEnvelope::digest));
        } else if visit.route == Route::RoundBucket {
            let cells = Bucket::decode(&visit.body).unwrap().cells;
            sinks.1.borrow_mut().push(cells.iter().map(|cell| cell.tag).collect());
        }
        visit.serve()
    });
    let mut tags = Vec::new();
    for _ in 0..rounds {
        tags.extend((0..envelopes_in_each).map(|_| stranger.post_in_round(&mut world)));
        world.run_for(ROUND);
    }
    world.run_for(ROUND);
    let place = |envelope| {
        let tag = tags[arrived.borrow().iter().position(|(.., other)| other == envelope)?];
        let buckets = buckets.borrow();
        buckets
            .iter()
            .enumerate()
            .find_map(|(bucket, cells)| Some((bucket, cells.iter().position(|other| *other == tag)?)))
    };
    let places: Vec<_> = entered.borrow().iter().filter_map(place).collect();
    assert_eq!(places.len(), tags.len());
    places
}

#[test]
fn a_mix_parts_neighbours_and_scatters_cells_among_its_dummies() {
    let are_neighbours =
        |pair: &&[(usize, usize)]| pair[0].0 == pair[1].0 && pair[0].1.abs_diff(pair[1].1) == 1;
    let together = places_after_the_mix(1, 400).windows(2).filter(are_neighbours).count();
    assert!(together < 12, "{together} neighbours of 400 are still neighbours, where chance gives 2");
    let places: BTreeSet<usize> = places_after_the_mix(30, 3).into_iter().map(|(_, place)| place).collect();
    assert!(places.len() > 15, "in quiet rounds, cells take only {places:?} of a bucket's 20 places");
}

/// Boards shift or delay user 0's time. Returns the clear fields of the envelopes that reached a mix in each
/// round, and in how many rounds that user's envelope was among them.
fn as_the_mixes_see_it(shift: i64, delay: u64, liars: usize) -> (usize, usize) {
    let mut world = World::new(Config::new(4, Params::STANDARD));
    let boards: Vec<usize> = (1..=liars).map(|board| world.host(&format!("board-{board}"))).collect();
    let kinds = Shared::<usize>::default();
    let sink = kinds.clone();
    world.interpose(move |visit| {
        if visit.route == Route::Round {
            let envelopes = Container::<RoundEnvelope>::decode(&visit.body).unwrap().envelopes;
            let clear: BTreeSet<_> = envelopes
                .iter()
                .map(|envelope| (envelope.round, envelope.key, envelope.sealed.len()))
                .collect();
            sink.replace_with(|most| clear.len().max(*most));
        }
        let reply = visit.serve()?;
        if visit.from != Party::User(0) || visit.route != Route::Time || !boards.contains(&visit.host) {
            return Ok(reply);
        }
        visit.reply_delay = delay;
        Ok(Time { now: visit.now.saturating_add_signed(shift), ..Time::decode(&reply).unwrap() }.encode())
    });
    (0..4).for_each(|_| _ = world.add_user(Habits::default()));
    world.run_for(MINUTE);
    let taken = taken(&mut world);
    world.run_for(40 * ROUND);
    (kinds.take(), taken.borrow().iter().filter(|(.., count)| *count == 4).count())
}

#[test]
fn a_shifted_or_delayed_time_makes_a_client_miss_rounds_and_marks_nothing() {
    assert_eq!(as_the_mixes_see_it(0, 0, 3), (1, 40));
    assert_eq!(as_the_mixes_see_it(60_000, 0, 2), (1, 40));
    // Small shifts move the departure, which only the entry sees.
    assert_eq!(as_the_mixes_see_it(700, 0, 3), (1, 40));
    assert_eq!(as_the_mixes_see_it(-700, 0, 3), (1, 40));
    assert_eq!(as_the_mixes_see_it(60_000, 0, 3), (1, 0));
    assert_eq!(as_the_mixes_see_it(0, 18_000, 5), (1, 0));
}

#[test]
fn an_entry_takes_only_the_open_round_under_its_key_and_cannot_move_an_envelope_to_another() {
    let (mut world, mut stranger) = (World::new(real(5, Params::STANDARD)), Stranger::new());
    let (published, cell) = (published(&mut world), Tagged::dummy(&aot_wire::crypto::Real, &mut stranger.0));
    let (envelope, way) = stranger.round_envelope(&mut world, &cell);
    let offer = |world: &mut World, way: Way, envelope: &RoundEnvelope| {
        ask::<Signed<EntryReceipt>>(
            world,
            &world.directory().name_of(&way.entry),
            Route::RoundSubmit,
            envelope,
        )
        .map_err(|why| why.kind)
    };
    let other = world.directory().way(Round(envelope.round.0 + ROUND), 0);
    assert_eq!(offer(&mut world, other, &envelope), Err(Refused::Invalid));
    assert_eq!(
        offer(&mut world, way, &RoundEnvelope { key: [0; 32], ..envelope.clone() }),
        Err(Refused::UnknownKey)
    );
    // The same way comes again four rounds later.
    let moved = RoundEnvelope { round: Round(envelope.round.0 + 4 * ROUND), ..envelope.clone() };
    assert_eq!(offer(&mut world, way, &moved), Err(Refused::Invalid));
    world.run_for(4 * ROUND);
    assert_eq!(offer(&mut world, way, &envelope), Err(Refused::Invalid));
    assert_eq!(offer(&mut world, way, &moved).unwrap().round(), Some(moved.round));
    let fresh = stranger.post_in_round(&mut world);
    world.run_for(ROUND);
    assert_eq!([cell.tag, fresh].map(|tag| times_published(&published, tag)), [0, 1]);
}

#[test]
fn a_mix_takes_each_round_once_and_only_from_the_entry_whose_turn_it_is() {
    let (mut world, mut stranger) = (World::new(Config::new(6, Params::STANDARD)), Stranger::new());
    let seen = Shared::<Option<Container<RoundEnvelope>>>::default();
    let sink = seen.clone();
    world.interpose(move |visit| {
        if visit.route == Route::Round {
            sink.replace(Container::decode(&visit.body).ok());
        }
        visit.serve()
    });
    stranger.post_in_round(&mut world);
    world.run_for(ROUND);
    let first = seen.take().unwrap();
    let (round, mix) =
        (first.commit.round().unwrap(), world.directory().name_of(&first.commit.unverified().mix));
    let mut again = |round: Round, signer: &str| {
        let (keys, body) = (world.hosts[world.host(signer)].keys.clone(), first.commit.unverified().clone());
        let commit = Signed::in_round(
            &*world.config().suite,
            &keys.signing,
            Some(round),
            aot_wire::statement::ContainerCommit { id: [9; 16], ..body },
        );
        let body = Container { commit, ..first.clone() }.encode();
        let mut call = |route| {
            world.with_node(world.host(&mix), |node, now| node.handle(now, Some(keys.id()), route, &body))
        };
        assert!(call(Route::Container).is_err());
        call(Route::Round).map(drop).map_err(|why| why.reason)
    };
    let (own, other) = if first.commit.signer == sim::node_keys(6, "entry-1").id() {
        ("entry-1", "entry-2")
    } else {
        ("entry-2", "entry-1")
    };
    assert_eq!(again(round, own), Err("that round is over, or far ahead".into()));
    assert_eq!(again(Round(round.0 + 4 * ROUND), other), Err("that round takes another way".into()));
    assert_eq!(again(Round(round.0 + 4 * ROUND), own), Ok(()));
}

#[test]
fn a_receipt_of_one_schedule_is_no_part_of_a_trail_of_the_other() {
    let (mut world, mut stranger) = (World::new(real(7, Params::STANDARD)), Stranger::new());
    let (suite, round) = (world.config().suite.clone(), world.directory().rounds().open_at(world.now()));
    let Way { entry, mix } = world.directory().way(round, 0);
    let [entry, mix_name] = [entry, mix].map(|node| world.directory().name_of(&node));
    let key = Stranger::key(&mut world, &mix_name);
    let (tagged, coins) = (Tagged::dummy(&*suite, &mut stranger.0), Coins::random(&mut stranger.0));
    let envelope = RoundEnvelope::seal(&*suite, round, &key, &tagged, &coins).unwrap();
    assert!(ask::<Signed<EntryReceipt>>(&mut world, &entry, Route::Submit, &envelope).is_err());
    let receipt: Signed<EntryReceipt> = ask(&mut world, &entry, Route::RoundSubmit, &envelope).unwrap();
    let complaint = Complaint { key, letter: Letter { tagged, period: round.0, mix }, coins };
    let judge = |receipt| Trail::new(complaint.clone(), receipt).judge(&*suite, world.directory());
    assert!(matches!(judge(receipt.clone()), Ok(Finding::Ask(_, Role::Entry))));
    let without_its_round = Signed::from_bytes(&receipt.to_bytes()[16..]).unwrap();
    assert_eq!(judge(without_its_round).unwrap_err().0, "the entry did not sign the receipt");
}

#[test]
fn a_mix_that_refuses_its_keys_to_the_honest_entry_gains_no_round_and_is_named() {
    let run =
        |refuses: bool| {
            let mut world = World::new(Config::new(8, Params::STANDARD));
            let (mix, honest) = (world.host("mix-1"), Party::Node(world.host("entry-2")));
            let links = collect(&mut world, |event| {
                if let Event::MixLink { is_up, .. } = event { vec![*is_up] } else { vec![] }
            });
            let submissions = Shared::<BTreeMap<(usize, [u8; 32]), usize>>::default();
            let sink = submissions.clone();
            world.interpose(move |visit| {
                if visit.route == Route::RoundSubmit {
                    *sink
                        .borrow_mut()
                        .entry((visit.host, RoundEnvelope::decode(&visit.body).unwrap().key))
                        .or_default() += 1;
                }
                let is_refused =
                    refuses && (visit.host, visit.from, visit.route) == (mix, honest, Route::MixKeys);
                if is_refused { Err(CallError::Unreachable) } else { visit.serve() }
            });
            world.run_for(2 * ROUND);
            (0..2).for_each(|_| _ = world.add_user(Habits::default()));
            world.introduce(0, 1);
            numbered(20).iter().for_each(|text| world.send(0, 1, text));
            world.run_for(100 * ROUND);
            assert_eq!(world.texts(1, 0), numbered(20));
            assert_eq!(submissions.take().into_values().collect::<Vec<_>>(), [50; 4]);
            let missing = world.users[0].courier().unwrap().status().missing_ways;
            let expected = Way { entry: world.id("entry-2"), mix: world.id("mix-1") };
            (
                missing.iter().map(|way| *way == expected).collect::<Vec<_>>(),
                links.borrow().iter().any(|(.., is_up)| !is_up),
            )
        };
    assert_eq!(run(false), (vec![], false));
    assert_eq!(run(true), (vec![true], true));
}

/// A fifth user starts, and so is the first to hold whatever is new.
fn assert_that_a_newcomer_is_never_alone(world: &mut World, taken: &Shared<Vec<(u64, usize, usize)>>) {
    world.add_user(Habits::default());
    world.run_for(24 * ROUND);
    let counts: Vec<usize> = taken.take().into_iter().map(|(.., count)| count).collect();
    assert!(counts.iter().all(|count| *count >= 4) && counts.ends_with(&[5; 8]), "{counts:?}");
}

#[test]
fn a_mix_that_changes_its_key_leaves_nobody_alone_in_a_round() {
    for phase in 0..8 {
        let mut world =
            crowd(Config { user_links: Some(UNEVEN_LINKS), ..Config::new(9, Params::STANDARD) }, 4);
        world.run_for(2 * ROUND + phase * 2600);
        let (taken, mix) = (taken(&mut world), world.host("mix-1"));
        world.kill_node(mix);
        world.hosts[mix].disk = Default::default();
        world.start_node(mix);
        world.run_for(ROUND);
        assert_that_a_newcomer_is_never_alone(&mut world, &taken);
    }
}

#[test]
fn a_node_that_joins_leaves_nobody_alone_in_a_round() {
    let shapes = [Shape { mixes: 3, ..Shape::default() }, Shape { entries: 3, ..Shape::default() }];
    for (phase, shape) in (0..16).zip(shapes.into_iter().cycle()) {
        let mut world =
            crowd(Config { user_links: Some(UNEVEN_LINKS), ..Config::new(9, Params::STANDARD) }, 4);
        world.run_for(2 * ROUND + phase * 1900);
        let taken = taken(&mut world);
        world.install(sim::directory(9, 2, &Params::STANDARD, shape));
        world.run_for(2 * SECOND);
        assert_that_a_newcomer_is_never_alone(&mut world, &taken);
    }
}

#[test]
fn a_resend_avoids_the_way_that_lost_it() {
    let mut world = couple(Config::new(10, Params { probe_one_in: 1024, ..BRISK }));
    let mix = world.host("mix-1");
    corrupt(&mut world, mix, Cheat::Drop, Aim::new(|_| true));
    let sent = sent(&mut world);
    numbered(40).iter().for_each(|text| world.send(0, 1, text));
    assert!(world.run_until(20 * MINUTE, |world| world.texts(1, 0) == numbered(40)));
    let way_of = |tag| sent.borrow().iter().find(|sent| sent.tag == tag).map(|sent| sent.way);
    let tries = world.users[0].sent("user-1").iter().flat_map(|message| message.carriers.windows(2));
    let after_a_loss: Vec<_> = tries
        .filter_map(|pair| way_of(pair[0]).zip(way_of(pair[1])))
        .filter(|(lost, _)| lost.mix == world.id("mix-1"))
        .collect();
    assert!(after_a_loss.len() > 10 && after_a_loss.iter().all(|(lost, next)| lost != next));
}

#[test]
fn with_any_one_node_dead_mail_still_arrives() {
    for dead in 0..9 {
        let mut world = couple(Config::new(11, BRISK));
        world.faults.cut_off.push(Party::Node(dead));
        numbered(10).iter().for_each(|text| world.send(0, 1, text));
        assert!(world.run_until(6 * MINUTE, |world| world.texts(1, 0) == numbered(10)), "{dead}");
    }
}

#[test]
fn ways_side_by_side_each_keep_their_clients_and_mail_crosses_between_them() {
    let params = Params { rounds: Some(RoundParams { ways: 2, ..BRISK.round_params(5) }), ..BRISK };
    let mut world = crowd(Config::new(12, params), 8);
    let sent = sent(&mut world);
    (1..8).for_each(|guest| world.introduce(0, guest));
    world.run_for(MINUTE);
    (0..8).for_each(|user| world.start_user(user));
    assert!(world.finish_pairing());
    let mut companies = BTreeMap::<_, BTreeSet<usize>>::new();
    for sent in sent.borrow().iter() {
        companies.entry((sent.round, sent.way)).or_default().insert(sent.user);
    }
    let distinct: BTreeSet<_> = companies.into_values().collect();
    assert_eq!((distinct.len(), distinct.iter().flatten().count()), (2, 8));
}

#[test]
fn only_a_directory_that_sets_the_parameters_of_rounds_takes_the_new_format() {
    let set = Params { rounds: Some(Params::DEMO.round_params(5)), ..Params::DEMO };
    for (params, version) in [(Params::DEMO, 1), (set, 2)] {
        let signed = sim::directory(1, 1, &params, Shape::default());
        let json = signed.to_json();
        assert!(
            json.contains(&format!("\"version\": {version}")) && json.contains("lead_ms") == (version == 2)
        );
        assert_eq!(SignedDirectory::from_json(&json).as_ref(), Ok(&signed));
        assert_eq!(SignedDirectory::decode(&signed.encode()).unwrap().verify(), Ok(signed.unverified()));
        assert!(
            SignedDirectory::from_json(
                &json.replace(&format!("\"version\": {version}"), &format!("\"version\": {}", 3 - version))
            )
            .is_err()
        );
    }
}

#[test]
fn a_client_names_the_nodes_that_know_no_rounds() {
    for name in ["entry-1", "mix-2", "board-3"] {
        let mut world = World::new(Config::new(13, BRISK));
        let host = world.host(name);
        world.interpose(move |visit| match visit.host == host && visit.route >= Route::RoundSubmit {
            true => Err(CallError::Refused(Refused::NotFound)),
            false => visit.serve(),
        });
        world.add_user(Habits::default());
        world.run_for(MINUTE);
        assert_eq!(world.users[0].courier().unwrap().status().outdated, [world.id(name)]);
    }
}
