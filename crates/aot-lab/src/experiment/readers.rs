//! A coin decides whether a user follows a channel. The adversary is the channel's author, that user's contact
//! and every node. It keeps the user's fetches busy with texts, times the acknowledgements, and guesses the coin.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use anyhow::ensure;
use aot_mailbox::Delivery;
use aot_wire::Millis;
use aot_wire::message::{CallError, Route};
use aot_wire::tray::Event;
use rand::RngExt;
use serde::Serialize;

use super::channels::Junk;
use super::game::{PARAMS, SHAPE, measures, practice_for};
use super::{Experiment, Findings};
use crate::adversary::{Tap, Trial, advantage};
use crate::cheat::{Aim, Cheat, corrupt};
use crate::report::{Plot, Progress, Table};
use crate::sim::{Config, Habits, Observation, SECOND, World, stream};
use crate::stats::Estimate;
use crate::units::{parse_count, show_number, show_share};

const CHANNEL: &str = "channel";
const USER: usize = 0;
/// The adversary has a profile for each of its parts, so that none takes another's rounds.
const CONTACT: usize = 1;
const AUTHOR: usize = 2;
const JUNK_POSTER: usize = 3;
const TEXTS: usize = 8;
const TEXT_GAP: Millis = 10 * SECOND;

#[derive(clap::Args, Clone, Debug)]
pub struct Readers {
    /// Scored trials for each tactic; controls get a tenth, at least 25
    #[arg(long, default_value = "1,000", value_parser = parse_count)]
    pub trials: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Tactic {
    /// A new post and a cell of junk in every round.
    Flood,
    /// The same, and every board seals the author's cells into records that do not open.
    FloodAndSpoil,
}

#[derive(Debug, Serialize)]
pub struct Guessed {
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub tactic: Tactic,
    /// True for a client that fetches a channel's cells as it does mail.
    pub is_control: bool,
    pub trials: usize,
    /// The share of readers who got a post.
    pub read: f64,
    /// With a 99% interval.
    pub advantage: Estimate,
}

impl Experiment for Readers {
    const NAME: &'static str = "readers";
    type Findings = Guessed;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Guessed> {
        let rounds = [Tactic::Flood, Tactic::FloodAndSpoil]
            .map(|tactic| [(tactic, false, self.trials), (tactic, true, (self.trials / 10).max(25))]);
        progress
            .expect(rounds.as_flattened().iter().map(|(.., trials)| trials + practice_for(*trials)).sum());
        let play = |&(tactic, is_control, scored): &(Tactic, bool, usize)| {
            let (mut rng, mut trials, mut reads) =
                (stream(seed, &format!("{tactic:?}"), is_control.into()), Vec::new(), 0);
            for _ in 0..practice_for(scored) + scored {
                let (trial, has_read) = trial(rng.random(), tactic, is_control, rng.random())?;
                reads += usize::from(has_read);
                trials.push(trial);
                progress.advance(1);
            }
            let read = reads as f64 / trials.iter().filter(|trial| trial.coin).count().max(1) as f64;
            let (practice, rest) = trials.split_at(practice_for(scored));
            Ok(Row { tactic, is_control, trials: scored, read, advantage: advantage(practice, rest) })
        };
        Ok(Guessed { rows: rounds.as_flattened().iter().map(play).collect::<anyhow::Result<_>>()? })
    }
}

/// Also says whether the user got a post.
fn trial(seed: u64, tactic: Tactic, is_control: bool, is_reader: bool) -> anyhow::Result<(Trial, bool)> {
    let mut world = World::new(Config { shape: SHAPE, ..Config::new(seed, PARAMS) });
    if tactic == Tactic::FloodAndSpoil {
        spoil_the_authors_records(&mut world);
    }
    for user in 0..=JUNK_POSTER {
        world.add_user(Habits { takes_channels_for_mail: is_control && user == USER, ..Habits::default() });
    }
    // Nodes that answer no audit are suspected but never proven guilty, so clients stay.
    let tap = Tap::active(&mut world, |visit| {
        if matches!(visit.route, Route::Trace | Route::Record) {
            Err(CallError::Unreachable)
        } else {
            visit.serve()
        }
    });
    world.introduce(USER, CONTACT);
    ensure!(world.finish_pairing(), "the players could not pair; try another --seed");
    let (link, mut junk, started) =
        (world.open_channel(CHANNEL, AUTHOR), Junk::against(&mut world, AUTHOR), world.now());
    if is_reader {
        world.follow(CHANNEL, USER, &link);
    }
    (0..4 * TEXTS).for_each(|post| world.post(AUTHOR, CHANNEL, &post.to_string()));
    // For each text, the seconds for which it was not acknowledged.
    let mut waits = [0.0; TEXTS];
    for second in 0..(TEXTS as Millis + 3) * TEXT_GAP / SECOND {
        if (second * SECOND).is_multiple_of(TEXT_GAP)
            && (1..=TEXTS as Millis).contains(&(second * SECOND / TEXT_GAP))
        {
            world.send(CONTACT, USER, "are you there?");
        }
        junk.run_for(&mut world, JUNK_POSTER..JUNK_POSTER + 1, SECOND);
        for (wait, sent) in waits.iter_mut().zip(world.users[CONTACT].sent(&World::name(USER))) {
            *wait += f64::from(sent.delivery != Delivery::Delivered);
        }
    }
    let on_the_wire = measures(tap.view().requests_since(USER, started), started, world.host("board-1"));
    let features = [&on_the_wire[..], &waits, &[waits.iter().sum()]].concat();
    Ok((Trial { coin: is_reader, features }, is_reader && !world.users[USER].inbox(CHANNEL).is_empty()))
}

fn spoil_the_authors_records(world: &mut World) {
    let tags = Arc::new(Mutex::new(HashSet::new()));
    for board in 1..=SHAPE.boards {
        let (host, tags) = (world.host(&format!("board-{board}")), tags.clone());
        let aim =
            Aim::new(move |tag| tags.lock().is_ok_and(|tags| tag.is_some_and(|tag| tags.contains(&tag))));
        corrupt(world, host, Cheat::Alter, aim);
    }
    world.observe(move |_, observation| {
        if let Observation::User { user: AUTHOR, event: Event::Submitted { tag, is_mail: true, .. } } =
            observation
            && let Ok(mut tags) = tags.lock()
        {
            tags.insert(*tag);
        }
    });
}

impl Findings for Guessed {
    fn tables(&self) -> Vec<Table> {
        let row = |row: &Row| {
            [
                if row.tactic == Tactic::Flood {
                    "flood the channel"
                } else {
                    "flood it, and spoil its records"
                }
                .into(),
                if row.is_control { "takes channels for mail (control)" } else { "today's" }.into(),
                show_number(row.trials as f64),
                show_share(row.read),
                row.advantage.show(|advantage| format!("{advantage:.3}")),
            ]
        };
        let title = "Telling a reader from a non-reader: an advantage of 0 is chance, 0.5 is certainty";
        vec![Table::new(
            title,
            ["Tactic", "Client", "Trials", "Readers who got a post", "Advantage (99%)"],
            self.rows.iter().map(row),
        )]
    }

    fn plots(&self) -> Vec<Plot> {
        Vec::new()
    }
}
