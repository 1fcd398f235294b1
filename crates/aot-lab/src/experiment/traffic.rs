//! Size and timing: whether a watcher can tell that a client is sending.
//!
//! In the paper: section 6.2, replay, tagging, traffic analysis and intersection.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use aot_wire::Millis;
use aot_wire::envelope::CELL_BYTES;
use aot_wire::message::Route;
use aot_wire::params::Params;
use aot_wire::tray::Event;
use rand::RngExt;
use serde::Serialize;

use super::crowd::Crowd;
use super::{Experiment, Findings};
use crate::adversary::{Sighting, Tap, Trial, advantage};
use crate::report::{Plot, Progress, Table};
use crate::sim::{Config, Habits, Observation, SECOND, stream};
use crate::stats::Estimate;
use crate::units::{parse_count, show_number};

const SENDER: usize = 0;
const WATCH: Millis = 20 * SECOND;
/// Keeps the boards' logs, which live in memory, short.
const TRIALS_PER_NETWORK: usize = 200;
/// The routes that carry mail, each under the name that scripts know its job by.
const CARRIERS_OF_MAIL: [(&str, Route); 4] = [
    ("submit", Route::RoundSubmit),
    ("container", Route::Round),
    ("bucket", Route::RoundBucket),
    ("fetch", Route::Transfer),
];

#[derive(clap::Args, Clone, Debug)]
pub struct Traffic {
    /// Scored trials, in each of which a coin decides whether the client sends a message
    #[arg(long, default_value = "2,000", value_parser = parse_count)]
    pub trials: usize,
}

/// The product has no switch for these, so each control edits the record of the product's run into
/// what a client without that defence would have shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Client {
    Product,
    NoPadding,
    NoCover,
    NoWaiting,
}

#[derive(Debug, Serialize)]
pub struct Analysed {
    pub trials: usize,
    pub rows: Vec<Row>,
    /// Every size of request that was seen on each route that carries mail.
    pub request_bytes: BTreeMap<&'static str, Vec<usize>>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub client: Client,
    /// With a 99% interval.
    pub advantage: Estimate,
}

/// The sender's submissions in one trial, each with whether it held mail.
struct Record {
    is_busy: bool,
    start: Millis,
    text_bytes: usize,
    submissions: Vec<(Sighting, bool)>,
}

impl Experiment for Traffic {
    const NAME: &'static str = "traffic";
    type Findings = Analysed;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Analysed> {
        let (practice, mut rng) = ((self.trials / 5).max(30), stream(seed, "traffic", 0));
        let (total, mut records) = (practice + self.trials, Vec::new());
        let mut request_bytes = BTreeMap::<_, Vec<usize>>::new();
        progress.expect(total);
        while records.len() < total {
            let mut crowd = Crowd::gather(Config::new(rng.random(), Params::STANDARD), 2, Habits::default())?;
            crowd.fill_windows();
            let mut world = crowd.world;
            let (tap, mail_times) = (Tap::passive(&mut world), Rc::new(RefCell::new(Vec::new())));
            let sink = mail_times.clone();
            world.observe(move |now, observation| {
                if let Observation::User { user: SENDER, event: Event::Submitted { is_mail: true, .. } } =
                    observation
                {
                    sink.borrow_mut().push(now);
                }
            });
            for _ in 0..TRIALS_PER_NETWORK.min(total - records.len()) {
                let (is_busy, start, text_bytes) = (rng.random(), world.now(), rng.random_range(1..1500));
                if is_busy {
                    world.send(SENDER, 1, &"x".repeat(text_bytes));
                }
                world.run_for(WATCH);
                // An envelope arrives well within a second of being made, and rounds are further apart.
                let (view, made) = (tap.view(), mail_times.take());
                let is_mail =
                    |seen: &Sighting| made.iter().any(|made| (*made..made + SECOND).contains(&seen.at));
                let submissions =
                    view.requests_since(SENDER, start).iter().filter(|seen| seen.route == Route::RoundSubmit);
                let submissions = submissions.map(|seen| (*seen, is_mail(seen))).collect();
                records.push(Record { is_busy, start, text_bytes, submissions });
                progress.advance(1);
            }
            for (name, route) in CARRIERS_OF_MAIL {
                let sizes = request_bytes.entry(name).or_default();
                sizes.extend(tap.view().sizes.get(&route).into_iter().flatten());
                sizes.sort_unstable();
                sizes.dedup();
            }
        }
        let row = |client: Client| {
            let trials: Vec<Trial> = records.iter().map(|record| client.trial(record)).collect();
            Row { client, advantage: advantage(&trials[..practice], &trials[practice..]) }
        };
        let rows = [Client::Product, Client::NoPadding, Client::NoCover, Client::NoWaiting].map(row).into();
        Ok(Analysed { trials: self.trials, rows, request_bytes })
    }
}

impl Client {
    fn trial(self, record: &Record) -> Trial {
        let shown = |&(seen, is_mail): &(Sighting, bool)| match (self, is_mail) {
            (Self::NoCover, false) => None,
            (Self::NoPadding, true) => {
                Some(Sighting { request_bytes: seen.request_bytes - CELL_BYTES + record.text_bytes, ..seen })
            }
            (Self::NoWaiting, true) => Some(Sighting { at: record.start, ..seen }),
            _ => Some(seen),
        };
        let seen: Vec<Sighting> = record.submissions.iter().filter_map(shown).collect();
        Trial { coin: record.is_busy, features: measures(&seen, record.start) }
    }

    fn describe(self) -> &'static str {
        match self {
            Self::Product => "the product",
            Self::NoPadding => "cells not padded (control)",
            Self::NoCover => "no cover (control)",
            Self::NoWaiting => "mail does not wait for a round (control)",
        }
    }
}

fn measures(submissions: &[Sighting], start: Millis) -> Vec<f64> {
    let sizes = submissions.iter().map(|seen| seen.request_bytes as u64);
    let gaps = submissions.windows(2).map(|pair| pair[1].at.abs_diff(pair[0].at));
    let measures = [
        Some(submissions.len() as u64),
        sizes.clone().min(),
        sizes.max(),
        submissions.iter().map(|seen| seen.reply_bytes as u64).max(),
        submissions.iter().map(|seen| seen.at - start).min(),
        gaps.clone().min(),
        gaps.max(),
    ];
    measures.map(|measure| measure.map_or(-1.0, |measure| measure as f64)).into()
}

impl Findings for Analysed {
    fn tables(&self) -> Vec<Table> {
        let row =
            |row: &Row| [row.client.describe().into(), row.advantage.show(|value| format!("{value:.3}"))];
        let sizes = self.request_bytes.iter().map(|(route, sizes)| {
            let sizes: Vec<String> = sizes.iter().map(|size| show_number(*size as f64)).collect();
            [route.to_string(), sizes.join("; ")]
        });
        vec![
            Table::new(
                format!(
                    "Guessing whether a client has just sent, over {} trials",
                    show_number(self.trials as f64)
                ),
                ["Client", "Advantage (99%)"],
                self.rows.iter().map(row),
            ),
            Table::new("Every size of request that was seen", ["Request", "Bytes"], sizes),
        ]
    }

    fn plots(&self) -> Vec<Plot> {
        let bars = self.rows.iter().map(|row| (row.client.describe().into(), row.advantage));
        vec![Plot::bars(
            "traffic",
            "Guessing whether a client has just sent",
            "advantage (0.5 is certainty)",
            bars,
        )]
    }
}
