//! A node that tampers is named; an honest one is never proven guilty.

mod common;

use aot_lab::cheat::{Cheat, play};
use aot_lab::sim::{Config, Habits, MINUTE, Party, SECOND, World, stream};
use aot_mixnet::Event;
use aot_ot::Blind;
use aot_wire::audit::{
    Charge, Complaint, Doubt, Evidence, EvidenceError, Exhibit, Finding, Proof, TicketSeed, TraceAnswer,
    TraceRequest, Trail, Verdict,
};
use aot_wire::codec::Wire;
use aot_wire::crypto::kem::Coins;
use aot_wire::crypto::{Real, Secret};
use aot_wire::directory::Role;
use aot_wire::envelope::{Envelope, Letter};
use aot_wire::message::{
    CallError, Commitment, Container, ProbeReport, RecordRequest, Refusal, Refused, Route, Transfer,
};
use aot_wire::params::Params;
use aot_wire::record::Label;
use aot_wire::statement::{ContainerCommit, Signed};
use common::*;
use rand::RngExt;

const SMALL: Params = Params { window: 16, probe_one_in: 2, ..Params::DEMO };

#[test]
fn each_kind_of_cheating_ends_as_the_threat_model_says() {
    let expected = [
        (Role::Entry, Cheat::Alter, Ok(Charge::EntryAltered)),
        (Role::Entry, Cheat::Replace, Ok(Charge::EntryAltered)),
        (Role::Entry, Cheat::Drop, Err(Doubt::Silent)),
        (Role::Entry, Cheat::Withhold, Err(Doubt::LostOnLink)),
        (Role::Mix, Cheat::Alter, Ok(Charge::MixAltered)),
        (Role::Mix, Cheat::Replace, Ok(Charge::MixAltered)),
        (Role::Mix, Cheat::Drop, Ok(Charge::MixRejected)),
        (Role::Mix, Cheat::Withhold, Err(Doubt::LostOnLink)),
        (Role::Board, Cheat::Alter, Ok(Charge::BadRecord)),
        (Role::Board, Cheat::Replace, Ok(Charge::BoardAltered)),
        (Role::Board, Cheat::Drop, Err(Doubt::Silent)),
        (Role::Board, Cheat::Withhold, Ok(Charge::BoardAltered)),
        (Role::Board, Cheat::TwoHistories, Ok(Charge::TwoHistories)),
    ];
    for (role, cheat, expected) in expected {
        // Proofs are checked offline, which needs real signatures.
        let config = if expected.is_ok() { real(1, SMALL) } else { Config::new(1, SMALL) };
        let caught =
            play(config, 1, role, cheat, if cheat == Cheat::Withhold { 0.5 } else { 1.0 }, 2 * MINUTE);
        let case = format!("{role} {cheat:?}: {:?}", caught.all);
        match (caught.verdict.expect(&case).0, expected) {
            (Verdict::Proven { node, charge }, Ok(expected)) => {
                assert_eq!((node, charge), (caught.cheater, expected), "{case}");
                assert_eq!(
                    Evidence::from_file(&caught.evidence.unwrap().to_file()).unwrap().verify(),
                    Ok((node, charge))
                );
            }
            (Verdict::Suspected { node, doubt, link }, Err(expected)) => {
                assert_eq!(
                    (node, doubt, link.is_some()),
                    (caught.cheater, expected, expected == Doubt::LostOnLink),
                    "{case}"
                );
            }
            _ => panic!("{case}"),
        }
        assert!(caught.all.iter().all(|verdict| verdict.nodes().contains(&caught.cheater)), "{case}");
    }
}

#[test]
fn a_proof_spreads_to_everyone_and_the_convicted_node_gets_no_more_mail() {
    for role in [Role::Entry, Role::Mix, Role::Board] {
        let mut caught = play(Config::new(2, SMALL), 1, role, Cheat::Replace, 1.0, 2 * MINUTE);
        let (world, cheater) = (&mut caught.world, caught.cheater);
        world.run_for(10 * SECOND);
        let files = aot_mixnet::disk::Disk::list(&*world.hosts[world.host("entry-2")].disk).unwrap();
        assert_eq!(files.iter().filter(|name| name.ends_with(".evidence")).count(), 1);

        // The newcomer has sent no probe yet, and the entry has only its disk to go by.
        world.start_node(world.host("entry-2"));
        world.start_user(0);
        world.add_user(Habits::default());
        world.run_for(100 + world.directory().rounds().length);
        assert!(matches!(complaints(world).last(), Some(Verdict::Proven { node, .. }) if *node == cheater));
        assert_eq!(world.users[1].proofs.len(), 1);

        world.users[1].habits.is_traced = true;
        let sent = sent(world);
        world.introduce(0, 1);
        numbered(10).iter().for_each(|text| world.send(1, 0, text));
        assert!(world.run_until(2 * MINUTE, |world| world.texts(0, 1) == numbered(10)), "{role}");
        let through = |sent: &&Sent| sent.way.entry == cheater || sent.way.mix == cheater;
        assert!(sent.borrow().iter().filter(through).all(|sent| !sent.is_mail));
        match role {
            Role::Board => assert!(world.users[1].trace.iter().all(|request| request.to != cheater)),
            _ => assert!(sent.borrow().iter().filter(through).count() > 10),
        }
    }
}

#[test]
fn a_board_that_stalls_the_last_query_of_a_catch_up_does_not_stop_the_probes() {
    let mut world = World::new(Config::new(9, Params { probe_one_in: 2, catch_up_window: 65_536, ..BRISK }));
    (0..3).for_each(|_| _ = world.add_user(Habits::default()));
    world.stop_user(0);
    world.run_for(5 * MINUTE);
    let (board, stalled) = (world.host("board-1"), Shared::<usize>::default());
    let sink = stalled.clone();
    // Every refusal takes seven seconds to come back.
    world.interpose(move |visit| {
        let is_stripe =
            visit.route == Route::Transfer && Transfer::decode(&visit.body).unwrap().parts.len() == 1;
        if visit.host == board && is_stripe && sink.replace_with(|count| *count + 1) >= 2 {
            visit.reply_delay = 7 * SECOND;
            return Err(CallError::Refused(Refused::Busy));
        }
        visit.serve()
    });
    world.start_user(0);
    world.run_for(10 * MINUTE);
    assert!(*stalled.borrow() > 8);
    assert!(world.users[0].verdicts().iter().map(|(_, count)| count).sum::<u64>() > 30);
}

/// Returns how many suspicions there were.
fn honest_run(seed: u64) -> usize {
    let params = Params {
        probe_one_in: 2,
        send_gap_ms: 500,
        fetch_gap_ms: 400,
        container_size: 2,
        batch_size: 12,
        mix_dummies: 1,
        mixing_depth: 2,
        epoch_s: 20,
        period_s: 4,
        retention_s: 60,
        ..Params::DEMO
    };
    let (mut world, mut rng) = (World::new(Config::new(seed, params)), stream(seed, "test", 0));
    let filed =
        collect(&mut world, |event| if matches!(event, Event::Filed { .. }) { vec![()] } else { vec![] });
    (world.faults.loss, world.faults.duplication, world.faults.latency) =
        (rng.random_range(0.0..0.15), 0.1, 1..=rng.random_range(2..150));
    world.add_user(Habits::default());
    let backups: Vec<_> = world.hosts.iter().map(|host| std::sync::Arc::new(host.disk.copy())).collect();
    for _ in 0..8 {
        world.run_for(rng.random_range(0..6 * SECOND));
        let host = rng.random_range(0..9);
        match rng.random_range(0..7) {
            0 => world.kill_node(host),
            1 => world.faults.cut_off = vec![Party::Node(host)],
            2 => world.hosts[host].disk.set_full(true),
            lost @ (3 | 4) => {
                world.kill_node(host);
                world.hosts[host].disk =
                    if lost == 3 { backups[host].copy().into() } else { Default::default() };
            }
            _ => world.start_node(host),
        }
        world.run_for(rng.random_range(1..2 * SECOND));
        world.hosts[host].disk.set_full(false);
        if world.hosts[host].node.is_none() {
            world.start_node(host);
        }
    }
    world.run_for(12 * SECOND);
    let verdicts = world.users[0].verdicts();
    assert!(
        verdicts.iter().all(|(verdict, _)| !matches!(verdict, Verdict::Proven { .. }))
            && filed.borrow().is_empty(),
        "seed {seed}: {verdicts:?}"
    );
    verdicts.iter().filter(|(verdict, _)| *verdict != Verdict::Passed).count()
}

#[test]
fn no_honest_node_is_proven_guilty_under_crashes_seeds_0_to_499() {
    // The faults must be bad enough to start traces.
    assert!((0..500).map(honest_run).sum::<usize>() > 500);
}

#[test]
fn no_honest_node_is_proven_guilty_under_crashes_seeds_500_to_999() {
    assert!((500..1000).map(honest_run).sum::<usize>() > 500);
}

/// A user who sends a probe by hand, and traces it whatever became of it.
struct Tracer {
    trail: Trail,
    tickets: TicketSeed,
}

impl Tracer {
    fn send(
        world: &mut World,
        stranger: &mut Stranger,
        change: impl FnOnce(&mut Letter),
        spoil: impl FnOnce(&mut World, &mut Envelope),
    ) -> Self {
        let (key, coins, tickets) = (
            Stranger::key(world, "mix-1"),
            Coins::random(&mut stranger.0),
            TicketSeed::random(&mut stranger.0),
        );
        let mut letter = stranger.letter(world, "mix-1");
        tickets.stamp(&mut letter.tagged);
        change(&mut letter);
        let mut envelope = Envelope::seal(&Real, key.unverified(), &letter, &coins).unwrap();
        spoil(world, &mut envelope);
        let receipt = submit(world, "entry-1", &envelope);
        world.run_for(3 * SECOND);
        Self { trail: Trail::new(Complaint { key, letter, coins }, receipt), tickets }
    }

    fn step(&mut self, world: &mut World) -> Result<Option<Verdict>, String> {
        match self.trail.judge(&Real, world.directory()).map_err(|why| why.to_string())? {
            Finding::Done(verdict) => return Ok(Some(verdict)),
            Finding::Ask(node, role) => {
                let (name, request) = (
                    world.directory().name_of(&node),
                    TraceRequest { trail: self.trail.clone(), ticket: self.tickets.ticket(role) },
                );
                self.trail.add(ask(world, &name, Route::Trace, &request).map_err(|why| why.reason)?);
            }
            Finding::Fetch { board, position } => {
                let key_half = Label { position, tag: self.trail.complaint.letter.tagged.tag }
                    .request(&Real, &Blind::new([1; 64]));
                let name = world.directory().name_of(&board);
                self.trail.exhibit = Some(Exhibit {
                    proven: ask(world, &name, Route::Record, &RecordRequest { position, key_half }).unwrap(),
                    blind: [1; 64],
                });
            }
        }
        Ok(None)
    }

    fn finish(&mut self, world: &mut World) -> Result<Verdict, String> {
        loop {
            if let Some(verdict) = self.step(world)? {
                assert!(
                    Proof::Trail { trail: Box::new(self.trail.clone()) }
                        .verify(&Real, world.directory())
                        .is_err()
                );
                return Ok(verdict);
            }
        }
    }
}

const NOT_THE_ENVELOPE: &str = "encrypting again does not give the envelope on the receipt";

#[test]
fn a_lying_user_gets_no_honest_node_proven_guilty() {
    let (mut world, mut liar) = (World::new(real(3, Params::DEMO)), Stranger::new());
    let rejected = Verdict::Suspected {
        node: world.id("entry-1"),
        link: Some(world.id("mix-1")),
        doubt: Doubt::Rejected,
    };

    let mut first = Tracer::send(&mut world, &mut liar, |_| {}, |_, _| {});
    let tag = first.trail.complaint.letter.tagged.tag;
    let mut same_tag = Tracer::send(&mut world, &mut liar, |letter| letter.tagged.tag = tag, |_, _| {});
    assert_eq!(
        (first.finish(&mut world), same_tag.finish(&mut world)),
        (Ok(Verdict::Passed), Ok(Verdict::Passed))
    );
    // Nor can the other cell under that tag be passed off as this one's.
    first.trail.exhibit = same_tag.trail.exhibit.clone();
    assert_eq!(first.finish(&mut world).unwrap_err(), "the record is not the one that the placement names");

    let mut replayed = Tracer::send(
        &mut world,
        &mut liar,
        |_| {},
        |world, envelope| {
            submit(world, "entry-2", envelope);
            world.run_for(SECOND);
        },
    );
    assert_eq!(replayed.finish(&mut world), Ok(rejected));
    assert_eq!(
        Tracer::send(&mut world, &mut liar, |letter| letter.period -= 100, |_, _| {}).finish(&mut world),
        Ok(rejected)
    );

    let mut undecryptable =
        Tracer::send(&mut world, &mut liar, |_| {}, |_, envelope| envelope.sealed[2000] ^= 1);
    assert_eq!(undecryptable.finish(&mut world).unwrap_err(), NOT_THE_ENVELOPE);
    let mut invented = Tracer::send(&mut world, &mut liar, |_| {}, |_, _| {});
    let honest = invented.trail.complaint.clone();
    invented.trail.complaint.coins = Coins::new([5; 64]);
    assert_eq!(invented.finish(&mut world).unwrap_err(), NOT_THE_ENVELOPE);
    invented.trail.complaint = honest;
    invented.trail.complaint.letter.tagged.cell[700] ^= 1;
    assert_eq!(invented.finish(&mut world).unwrap_err(), NOT_THE_ENVELOPE);
}

fn trace_at(world: &mut World, node: &str, trail: &Trail, ticket: [u8; 32]) -> Result<TraceAnswer, Refusal> {
    ask(world, node, Route::Trace, &TraceRequest { trail: trail.clone(), ticket })
}

#[test]
fn only_the_sender_can_start_a_trace_once_and_only_for_a_while() {
    let (mut world, mut stranger) = (World::new(real(4, Params::DEMO)), Stranger::new());
    let mut sender = Tracer::send(&mut world, &mut stranger, |_| {}, |_, _| {});
    let ticket = sender.tickets.ticket(Role::Entry);

    // A receiver, a board or the mix: granted the letter, the receipt and even the ticket, but not
    // the coins. Decapsulation shows the mix their ML-KEM half.
    let mut theirs = sender.trail.clone();
    let half_known: [u8; 64] =
        std::array::from_fn(|index| if index < 32 { theirs.complaint.coins.expose()[index] } else { 9 });
    theirs.complaint.coins = Coins::new(half_known);
    assert_eq!(trace_at(&mut world, "entry-1", &theirs, ticket).unwrap_err().reason, NOT_THE_ENVELOPE);
    assert_eq!(
        trace_at(&mut world, "entry-2", &sender.trail, ticket).unwrap_err().reason,
        "the trail does not lead to this node"
    );

    let unopened = sender.trail.clone();
    sender.step(&mut world).unwrap();
    assert_eq!(
        trace_at(&mut world, "entry-1", &unopened, ticket).unwrap_err().reason,
        "this envelope has been traced here before"
    );
    // The entry now knows the coins, and still cannot go on to the mix.
    assert_eq!(
        trace_at(&mut world, "mix-1", &sender.trail, ticket).unwrap_err().reason,
        "the ticket is not the one in the probe"
    );
    world.run_for(Params::DEMO.audit_ms(Default::default()));
    assert_eq!(sender.step(&mut world).unwrap_err(), "no record of this envelope is held");
}

#[test]
fn a_clock_that_jumps_ahead_for_a_moment_erases_no_audit_record() {
    let (mut world, mut stranger) = (World::new(real(4, Params::DEMO)), Stranger::new());
    let (mut sender, entry) =
        (Tracer::send(&mut world, &mut stranger, |_| {}, |_, _| {}), world.host("entry-1"));
    for skew in [3_600_000, 0] {
        world.hosts[entry].skew = skew;
        world.run_for(2 * SECOND);
    }
    assert_eq!(sender.finish(&mut world), Ok(Verdict::Passed));
}

#[test]
fn a_trace_opens_one_position_and_no_other() {
    let (mut world, mut stranger) = (World::new(real(5, Params::DEMO)), Stranger::new());
    let mut others = Vec::new();
    let mut sender = Tracer::send(
        &mut world,
        &mut stranger,
        |_| {},
        |world, _| {
            let mut neighbour = Stranger(stream(1, "neighbour", 0));
            for _ in 0..3 {
                let letter = neighbour.letter(world, "mix-1");
                let envelope = neighbour.seal(world, &letter);
                submit(world, "entry-1", &envelope);
                others.extend([envelope.digest(), letter.tagged.digest()]);
            }
        },
    );
    assert_eq!(sender.finish(&mut world), Ok(Verdict::Passed));
    let opened = (sender.trail.entry.clone(), sender.trail.mix.clone()).to_bytes();
    let shows = |digest: &[u8; 32]| opened.windows(32).any(|window| window == digest);
    assert!(
        shows(&sender.trail.receipt.unverified().envelope)
            && shows(&sender.trail.complaint.letter.tagged.digest())
    );
    assert!(!others.iter().any(shows));
}

#[test]
fn complaints_and_reports_are_limited_and_refused_with_the_reason() {
    let (mut world, mut stranger) = (World::new(real(6, Params::DEMO)), Stranger::new());
    let sender = Tracer::send(&mut world, &mut stranger, |_| {}, |_, _| {});
    let report = ProbeReport { receipt: sender.trail.receipt.clone(), verdict: Verdict::Passed };
    assert_eq!(
        ask::<()>(&mut world, "entry-2", Route::Report, &report).unwrap_err().reason,
        "this entry did not sign the receipt"
    );
    assert_eq!(ask::<()>(&mut world, "entry-1", Route::Report, &report), Ok(()));
    assert_eq!(
        ask::<()>(&mut world, "entry-1", Route::Report, &report).unwrap_err().reason,
        "this probe has been reported before"
    );
    assert_eq!(
        ask::<()>(&mut world, "entry-1", Route::Accuse, &vec![0u8; 200_000]).unwrap_err().kind,
        Refused::TooLarge
    );

    // Junk takes nothing from the rate that all share, but traces that could be real do.
    let trace = |world: &mut World, request: &[u8]| {
        world
            .with_node(world.host("entry-1"), |node, now| node.handle(now, None, Route::Trace, request))
            .map_err(|refusal| refusal.kind)
    };
    world.start_node(world.host("entry-1"));
    let request =
        TraceRequest { trail: sender.trail.clone(), ticket: sender.tickets.ticket(Role::Entry) }.encode();
    assert!((0..250).all(|_| trace(&mut world, &[1, 7]) == Err(Refused::Malformed)));
    let kinds: Vec<Refused> = (0..201).map(|_| trace(&mut world, &request).unwrap_err()).collect();
    assert_eq!((kinds[199], kinds[200]), (Refused::NotFound, Refused::RateLimited));
}

#[test]
fn forged_cut_or_repeated_evidence_is_refused() {
    let mut caught = play(real(7, SMALL), 1, Role::Mix, Cheat::Alter, 1.0, MINUTE);
    let evidence = caught.evidence.unwrap();
    let file = evidence.to_file();
    let verify = |bytes: &[u8]| Evidence::from_file(bytes).and_then(|evidence| evidence.verify());
    assert_eq!(verify(&file), Ok((caught.cheater, Charge::MixAltered)));
    assert_eq!(verify(&file[..file.len() - 9]).unwrap_err().to_string(), "it is cut short");
    assert_eq!(verify(b"hello"), Err(EvidenceError::NotEvidence));
    assert_eq!(verify(&[file.clone(), vec![0; 400_000]].concat()), Err(EvidenceError::TooLarge));
    // The board's receipt at the end plays no part in this proof.
    for at in (0..file.len() - 140).step_by(23) {
        let mut forged = file.clone();
        forged[at] ^= 1;
        assert!(verify(&forged).is_err(), "byte {at}");
    }
    caught.world.run_for(SECOND);
    let again = ask::<()>(&mut caught.world, "entry-1", Route::Accuse, &evidence.proof);
    assert_eq!(again.unwrap_err().reason, "a proof of this charge against this node is already held");
}

#[test]
fn commitments_reach_the_other_nodes_and_a_second_one_for_a_shuffle_is_proof() {
    let mut world = World::new(real(8, Params::DEMO));
    let filed =
        collect(
            &mut world,
            |event| if let Event::Filed { verdict, .. } = event { vec![*verdict] } else { vec![] },
        );
    let seen = Shared::<Option<Signed<ContainerCommit>>>::default();
    let sink = seen.clone();
    world.interpose(move |visit| {
        if visit.route == Route::Container {
            *sink.borrow_mut() = Some(Container::<Envelope>::decode(&visit.body).unwrap().commit);
        }
        visit.serve()
    });
    Stranger::new().post(&mut world, "entry-1", "mix-1");
    world.run_for(4 * SECOND);
    let (entry, first) = (world.host("entry-1"), seen.take().unwrap());
    let second = Signed::new(
        &Real,
        &world.hosts[entry].keys.signing,
        ContainerCommit { shuffle_root: [1; 32], ..first.unverified().clone() },
    );
    let signing = &world.hosts[entry].keys.signing;
    let of_another_shuffle = Signed::new(
        &Real,
        signing,
        ContainerCommit { id: Default::default(), ..second.unverified().clone() },
    );
    for (other, is_proof) in [(&first, false), (&of_another_shuffle, false), (&second, true)] {
        let [first, second] = [&first, other].map(|commit| Commitment::Container { commit: commit.clone() });
        let proof = Proof::Commitments { first: first.into(), second: second.into() };
        assert_eq!(proof.verify(&Real, world.directory()).is_ok(), is_proof);
    }
    let mut junk = second.to_bytes();
    junk[100] ^= 1;
    for (commit, proofs) in [(first, 0), (Signed::from_bytes(&junk).unwrap(), 0), (second, 1)] {
        let (caller, body) = (commit.signer, vec![Commitment::Container { commit }].encode());
        world
            .with_node(world.host("board-4"), |node, now| {
                node.handle(now, Some(caller), Route::Witness, &body)
            })
            .unwrap();
        assert_eq!(filed.borrow().len(), proofs);
    }
    assert_eq!(
        filed.borrow()[0].2,
        Verdict::Proven { node: world.id("entry-1"), charge: Charge::TwoCommitments }
    );
}
