//! The game of the paper's Theorem 1. A coin decides which of two users a message is for, and an
//! adversary who runs every node guesses the coin.
//!
//! In the paper: section 7.2, receiver anonymity with corrupted nodes.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, ensure};
use aot_mailbox::{Standing, handshake_tag};
use aot_mixnet::board::{Held, ProcedureP, Repository};
use aot_wire::Millis;
use aot_wire::crypto::Random;
use aot_wire::envelope::Tag;
use aot_wire::message::Route;
use aot_wire::params::{Params, Shape};
use aot_wire::tray;
use rand::RngExt;
use serde::Serialize;

pub use super::tactic::Tactic;
use super::{Experiment, Findings};
use crate::adversary::{Sighting, Tap, Trial, View, advantage};
use crate::cheat::{Aim, Cheat, corrupt};
use crate::report::{Plot, Progress, Table};
use crate::sim::{Config, Habits, MINUTE, Observation, SECOND, World, stream};
use crate::stats::Estimate;
use crate::units::{parse_count, show_number, show_share};

/// Hostile nodes have no reason to mix, so their rounds are as small as can be. Clients keep the
/// schedule of `standard`.
pub(super) const PARAMS: Params = Params {
    container_size: 1,
    batch_size: 2,
    mix_dummies: 0,
    active_boards: 1,
    mixing_depth: 1,
    retention_s: 2 * 3600,
    ..Params::STANDARD
};
pub(super) const SHAPE: Shape = Shape { entries: 1, mixes: 1, boards: 3 };
const SENDER: usize = 0;
/// By the coin.
const CANDIDATES: [usize; 2] = [1, 2];
/// Long enough for the fetch and its acknowledgement.
const WATCH: Millis = 20 * SECOND;
/// Long enough for a handshake to be sent again.
const HANDSHAKE_WATCH: Millis = 330 * SECOND;
/// Long enough for both sides to finish pairing.
const INVITE_WATCH: Millis = 60 * SECOND;
/// Fewer than a sender may have unacknowledged, so that one whose receiver is starved still sends.
const TRIALS_PER_NETWORK: usize = 50;

#[derive(clap::Args, Clone, Debug)]
pub struct Game {
    /// Scored trials for each tactic against a message; controls and meetings get a tenth, at least 25
    #[arg(long, default_value = "2,000", value_parser = parse_count)]
    pub trials: usize,
}

#[derive(Debug, Serialize)]
pub struct Played {
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub tactic: Tactic,
    /// True for the control: the paper's client, or a caller who stops once it is answered.
    pub is_control: bool,
    pub trials: usize,
    /// The share of trials in which the receiver got the message, or the two met.
    pub completed: f64,
    /// With a 99% interval.
    pub advantage: Estimate,
}

impl Experiment for Game {
    const NAME: &'static str = "game";
    type Findings = Played;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Played> {
        let fewer = (self.trials / 10).max(25);
        let messages =
            Tactic::AGAINST_MESSAGES.map(|tactic| [(tactic, false, self.trials), (tactic, true, fewer)]);
        let meetings = [Tactic::SpoilInvite, Tactic::SpoilHandshake]
            .map(|tactic| [(tactic, false, fewer), (tactic, true, fewer)]);
        let rounds = [messages.as_flattened(), meetings.as_flattened()].concat();
        progress.expect(rounds.iter().map(|(.., trials)| trials + practice_for(*trials)).sum());
        let rows = rounds
            .into_iter()
            .map(|(tactic, is_control, trials)| play(seed, tactic, is_control, trials, progress));
        Ok(Played { rows: rows.collect::<anyhow::Result<_>>()? })
    }
}

/// Trials whose coins the adversary is shown first.
pub(super) fn practice_for(trials: usize) -> usize {
    (trials / 5).max(20)
}

fn play(
    seed: u64,
    tactic: Tactic,
    is_control: bool,
    scored: usize,
    progress: &Progress,
) -> anyhow::Result<Row> {
    let mut rng = stream(seed, &format!("{tactic:?}"), is_control.into());
    let (total, mut trials, mut completed) = (practice_for(scored) + scored, Vec::new(), 0);
    while trials.len() < total {
        let mut arena = Arena::new(rng.random(), tactic, is_control)?;
        for _ in 0..if tactic.is_meeting() { 1 } else { TRIALS_PER_NETWORK.min(total - trials.len()) } {
            let coin: bool = rng.random();
            let receiver = CANDIDATES[usize::from(coin)];
            let (features, is_complete) = if tactic.is_meeting() {
                arena.meeting(receiver, is_control && tactic == Tactic::SpoilHandshake)?
            } else {
                arena.message(receiver)?
            };
            trials.push(Trial { coin, features });
            completed += usize::from(is_complete);
            progress.advance(1);
        }
    }
    let (practice, rest) = trials.split_at(total - scored);
    let completed = completed as f64 / total as f64;
    Ok(Row { tactic, is_control, trials: scored, completed, advantage: advantage(practice, rest) })
}

/// What the hostile nodes know together, and have agreed on.
#[derive(Default)]
struct Plan {
    /// The entry and the mix together know which tags came from users.
    submitted: HashSet<Tag>,
    /// While it is set, no other cell from a user is published.
    isolated: Option<HashSet<Tag>>,
}

#[derive(Clone, Default)]
struct SharedPlan(Arc<Mutex<Plan>>);

impl SharedPlan {
    fn lock(&self) -> MutexGuard<'_, Plan> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Isolating {
    honest: ProcedureP,
    held_back: Vec<Held>,
    plan: SharedPlan,
}

impl Repository for Isolating {
    fn add(&mut self, bucket: Vec<Held>, steps: usize) {
        self.honest.add(bucket, steps);
    }

    fn step(&mut self, rng: &mut Random) -> Vec<Held> {
        self.held_back.extend(self.honest.step(rng));
        let Plan { submitted, isolated } = &*self.plan.lock();
        let may_leave = |held: &mut Held| {
            let tag = held.tagged.tag;
            isolated.as_ref().is_none_or(|targets| targets.contains(&tag) || !submitted.contains(&tag))
        };
        self.held_back.extract_if(.., may_leave).collect()
    }

    fn len(&self) -> usize {
        self.honest.len() + self.held_back.len()
    }
}

struct Arena {
    world: World,
    tap: Tap,
    tactic: Tactic,
    plan: SharedPlan,
}

impl Arena {
    fn new(seed: u64, tactic: Tactic, is_control: bool) -> anyhow::Result<Self> {
        let (mut world, plan) =
            (World::new(Config { shape: SHAPE, ..Config::new(seed, PARAMS) }), SharedPlan::default());
        if tactic == Tactic::AmongFakes {
            Self::corrupt_boards(&mut world, &plan);
        }
        for _ in 0..3 {
            world.add_user(Habits {
                is_eager: is_control && tactic != Tactic::SpoilHandshake,
                ..Habits::default()
            });
        }
        if !tactic.is_meeting() {
            CANDIDATES.into_iter().for_each(|candidate| world.introduce(SENDER, candidate));
            ensure!(world.finish_pairing(), "the players could not pair; try another --seed");
        }
        let first_board = world.host("board-1");
        if tactic == Tactic::BadRecords {
            corrupt(&mut world, first_board, Cheat::Alter, Aim::new(|_| true));
        }
        let tap = Tap::active(&mut world, move |visit| tactic.conduct(visit, CANDIDATES[0], first_board));
        Ok(Self { world, tap, tactic, plan })
    }

    fn corrupt_boards(world: &mut World, plan: &SharedPlan) {
        for number in 1..=SHAPE.boards {
            let (host, plan) = (world.host(&format!("board-{number}")), plan.clone());
            world.hosts[host].repository = Box::new(move || {
                Box::new(Isolating {
                    honest: ProcedureP::default(),
                    held_back: Vec::new(),
                    plan: plan.clone(),
                })
            });
            world.start_node(host);
        }
        let plan = plan.clone();
        world.observe(move |_, observation| {
            if let Observation::User { event: tray::Event::Submitted { tag, .. }, .. } = observation {
                plan.lock().submitted.insert(*tag);
            }
        });
    }

    /// The adversary is told the message's tag, as in the paper.
    fn message(&mut self, receiver: usize) -> anyhow::Result<(Vec<f64>, bool)> {
        self.world.send(SENDER, receiver, "the challenge");
        let name = World::name(receiver);
        let sent = |world: &World| world.users[SENDER].sent(&name).last().cloned();
        let carriers = |world: &World| sent(world).map(|sent| sent.carriers).unwrap_or_default();
        let deadline = self.world.now() + 10 * MINUTE;
        let target = loop {
            let tags = carriers(&self.world);
            if let Some(posting) = tags.iter().find_map(|tag| self.tap.view().posting(*tag)) {
                break posting;
            }
            ensure!(self.world.now() < deadline, "the challenge was never published; try another --seed");
            // Until the sender has made the cell, it may be waiting for earlier ones to appear.
            self.plan.lock().isolated = (!tags.is_empty()).then(|| tags.into_iter().collect());
            self.world.run_for(SECOND / 2);
        };
        let isolated_since = self.world.now() + 1;
        self.plan.lock().isolated = Some([target.tag].into());
        self.world.run_for(target.at + WATCH - self.world.now());
        self.end_isolation(isolated_since)?;
        let features = features(&self.tap.view(), target.at, target.board);
        self.world.run_for(SECOND);
        let id = sent(&self.world).context("the challenge is not in the sender's store")?.header.id;
        let inbox = self.world.users[receiver].inbox(&World::name(SENDER));
        Ok((features, inbox.iter().any(|message| message.header.id == id)))
    }

    /// Under the other tactics the plan knows no user's tag, and holds nothing back.
    fn end_isolation(&self, since: Millis) -> anyhow::Result<()> {
        let (mut plan, view) = (self.plan.lock(), self.tap.view());
        plan.isolated = None;
        let has_slipped =
            view.postings_since(since).iter().any(|posting| plan.submitted.contains(&posting.tag));
        ensure!(!has_slipped, "the boards posted a user's cell beside the target, which is a bug in the lab");
        Ok(())
    }

    /// The product has no switch for its decoys, so the control leaves them out of the record.
    fn meeting(&mut self, receiver: usize, lacks_decoys: bool) -> anyhow::Result<(Vec<f64>, bool)> {
        let (start, world) = (self.world.now(), &mut self.world);
        if self.tactic == Tactic::SpoilInvite {
            world.introduce(receiver, SENDER);
        } else {
            let address = world.users[receiver].mailbox().address();
            world.command(SENDER, |mailbox, now| mailbox.add(&World::name(receiver), &address, now))?;
        }
        let has_met = |world: &World| {
            world.users[SENDER].mailbox().contacts().iter().any(|contact| contact.standing == Standing::Ready)
        };
        let mut counted_until = start;
        let watch = if self.tactic == Tactic::SpoilInvite { INVITE_WATCH } else { HANDSHAKE_WATCH };
        while world.now() < start + watch {
            world.run_for(SECOND);
            counted_until = if lacks_decoys && has_met(world) { counted_until } else { world.now() };
            for request in world.users[receiver].mailbox().requests() {
                world.command(receiver, |mailbox, _| mailbox.accept(&request.id, &World::name(SENDER)))?;
            }
        }
        // With one handshake tag, any key leads to it.
        let (view, public_tag) = (self.tap.view(), handshake_tag(world.directory(), &world.id("board-1")));
        let mut features = features(&view, start, world.host("board-1"));
        features.push(
            view.postings_since(start)
                .iter()
                .filter(|posting| posting.tag == public_tag && posting.at <= counted_until)
                .count() as f64,
        );
        Ok((features, has_met(world)))
    }
}

/// Each measure of the sender and of both candidates, and the candidates' differences.
fn features(view: &View, since: Millis, board: usize) -> Vec<f64> {
    let [sender, first, second] = [SENDER, CANDIDATES[0], CANDIDATES[1]]
        .map(|user| measures(view.requests_since(user, since), since, board));
    [sender, first, second, std::array::from_fn(|index| second[index] - first[index])].concat()
}

pub(super) fn measures(requests: &[Sighting], since: Millis, board: usize) -> [f64; 14] {
    let count =
        |is_counted: &dyn Fn(&Sighting) -> bool| requests.iter().filter(|seen| is_counted(seen)).count();
    let first = |from: Millis, is_it: &dyn Fn(&Sighting) -> bool| {
        requests.iter().find(|seen| seen.at >= from && is_it(seen)).map_or(from + WATCH, |seen| seen.at)
    };
    let read = first(since, &|seen| seen.route == Route::News);
    let fetched = first(read, &Sighting::is_transfer);
    let submitted = first(fetched, &Sighting::is_submission);
    [
        requests.len(),
        count(&Sighting::is_transfer),
        count(&|seen| seen.is_transfer() && seen.host == board),
        // Transfers beyond the one that follows each round's news.
        count(&Sighting::is_transfer).saturating_sub(count(&|seen| seen.route == Route::News)),
        count(&|seen| seen.route == Route::News),
        count(&|seen| seen.route == Route::Feed),
        count(&Sighting::is_submission),
        count(&|seen| seen.route == Route::KeyPiece),
        count(&|seen| matches!(seen.route, Route::Report | Route::Trace | Route::Record | Route::Accuse)),
        requests.iter().map(|seen| seen.request_bytes).sum(),
        requests.iter().map(|seen| seen.reply_bytes).sum(),
        (read - since) as usize,
        (fetched - read) as usize,
        (submitted - fetched) as usize,
    ]
    .map(|measure| measure as f64)
}

impl Row {
    fn client(&self) -> &'static str {
        match (self.is_control, self.tactic == Tactic::SpoilHandshake) {
            (false, _) => "rounds",
            (true, false) => "eager (control)",
            (true, true) => "no decoys (control)",
        }
    }
}

impl Findings for Played {
    fn tables(&self) -> Vec<Table> {
        let row = |row: &Row| {
            [
                row.tactic.describe().into(),
                row.client().into(),
                show_number(row.trials as f64),
                show_share(row.completed),
                row.advantage.show(|advantage| format!("{advantage:.3}")),
            ]
        };
        vec![Table::new(
            "Guessing the receiver with every node hostile: an advantage of 0 is chance, 0.5 is certainty",
            ["Tactic", "Client", "Trials", "Completed", "Advantage (99%)"],
            self.rows.iter().map(row),
        )]
    }

    fn plots(&self) -> Vec<Plot> {
        let bar = |row: &Row| (format!("{}: {}", row.tactic.describe(), row.client()), row.advantage);
        let title = "Guessing the receiver with every node hostile";
        vec![Plot::bars("game", title, "advantage (0.5 is certainty)", self.rows.iter().map(bar))]
    }
}
