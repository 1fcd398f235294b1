//! The time from an envelope's arrival at an entry to its tag's publication.

use aot_wire::Millis;
use aot_wire::params::{Params, Shape};
use aot_wire::rounds::Rounds;
use serde::Serialize;

use super::journeys::{Journey, Journeys};
use super::{Experiment, Findings, Schedule, parse_users, seconds};
use crate::report::{Plot, Progress, Series, Table};
use crate::sim::{Config, SECOND};
use crate::stats::{Estimate, quantile};
use crate::units::{parse_millis, show_number, show_seconds, show_share};
use crate::{paper, plan};

#[derive(clap::Args, Clone, Debug)]
pub struct Publication {
    /// Users online; repeat it for several networks
    #[arg(long, default_values = ["10", "50", "100", "200", "1000"], value_parser = parse_users)]
    pub users: Vec<usize>,
    /// Simulated time for each network
    #[arg(long, default_value = "1m", value_parser = parse_millis)]
    pub duration: Millis,
}

#[derive(Debug, Serialize)]
pub struct Published {
    /// τ + Q2·τ/(2λ). It knows no wait for a tick, so it counts from the tick.
    pub paper_bound_s: f64,
    /// What clients wait before they call a cell missing.
    pub our_bound_s: f64,
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub users: usize,
    pub mean_s: Estimate,
    /// The planner's mean.
    pub predicted_s: f64,
    pub longest_s: f64,
    pub longest_after_tick_s: f64,
    pub within_paper_bound: f64,
}

impl Experiment for Publication {
    const NAME: &'static str = "publication";
    type Findings = Published;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Published> {
        progress.expect(self.users.iter().sum::<usize>() * self.duration.div_ceil(SECOND) as usize);
        let (params, shape) = (Params::STANDARD, Shape::default());
        let rounds = Rounds::new(&params, shape);
        let paper_bound_s = paper::publication_bound_s(&params, shape);
        let row = |&users: &usize| {
            let journeys = Journeys::undisturbed(
                Config::new(seed, params.clone()),
                Schedule::Rounds,
                users,
                self.duration,
                progress,
            )?;
            let times: Vec<f64> =
                journeys.all.iter().map(|cell| seconds(cell.posting.at - cell.submitted)).collect();
            let since_tick = |cell: &Journey| seconds(cell.posting.at - rounds.open_at(cell.submitted).0);
            let after_tick: Vec<f64> = journeys.all.iter().map(since_tick).collect();
            Ok(Row {
                users,
                mean_s: Estimate::mean_of_series(&times),
                predicted_s: plan::Flow::of(&params, shape, users).publication_s,
                longest_s: quantile(&times, 1.0),
                longest_after_tick_s: quantile(&after_tick, 1.0),
                within_paper_bound: after_tick.iter().filter(|time| **time <= paper_bound_s).count() as f64
                    / times.len() as f64,
            })
        };
        let rows = self.users.iter().map(row).collect::<anyhow::Result<_>>()?;
        Ok(Published { paper_bound_s, our_bound_s: seconds(rounds.publication_bound()), rows })
    }
}

impl Findings for Published {
    fn tables(&self) -> Vec<Table> {
        let row = |row: &Row| {
            [
                show_number(row.users as f64),
                row.mean_s.show(show_seconds),
                show_seconds(row.predicted_s),
                show_seconds(row.longest_s),
                show_seconds(row.longest_after_tick_s),
                show_share(row.within_paper_bound),
            ]
        };
        let [paper, ours] = [self.paper_bound_s, self.our_bound_s].map(show_seconds);
        vec![Table::new(
            format!(
                "From an entry to a feed on `standard`; our bound is {ours}, and the paper's {paper} from the tick"
            ),
            [
                "Users",
                "Mean",
                "Planner's mean",
                "Longest",
                "Longest from the tick",
                "Within the paper's bound",
            ],
            self.rows.iter().map(row),
        )]
    }

    fn plots(&self) -> Vec<Plot> {
        let line = |name: &str, value: &dyn Fn(&Row) -> Estimate| Series {
            name: name.into(),
            points: self.rows.iter().map(|row| (row.users as f64, value(row))).collect(),
        };
        let lines = [
            line("mean", &|row| row.mean_s),
            line("longest", &|row| Estimate::exact(row.longest_s)),
            line("longest from the tick", &|row| Estimate::exact(row.longest_after_tick_s)),
            line("the paper's bound", &|_| Estimate::exact(self.paper_bound_s)),
            line("our bound", &|_| Estimate::exact(self.our_bound_s)),
        ];
        vec![
            Plot::lines("publication", "From an entry to a feed", ["users online", "seconds"], lines)
                .logarithmic(),
        ]
    }
}
