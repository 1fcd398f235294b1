//! The planner's predictions beside the simulator's measurements.

use aot_wire::Millis;
use aot_wire::params::{Params, Shape};
use serde::Serialize;

use super::delivery::online;
use super::{Experiment, Findings, parse_users};
use crate::plan::{Costs, Plan, Wishes};
use crate::report::{Plot, Progress, Table};
use crate::sim::{Config, HOUR, SECOND};
use crate::stats::Estimate;
use crate::units::{show_bytes, show_number, show_seconds};

/// A run is a multiple of this many rounds, in which a client makes each of its regular requests.
const CYCLE_ROUNDS: u64 = 48;
/// Users write so rarely that a message seldom waits behind another, which the planner leaves out.
const MESSAGE_ROUNDS: u64 = 24;
/// A run is long enough for this many messages.
const MESSAGES: u64 = 300;

#[derive(clap::Args, Clone, Debug)]
pub struct Planner {
    /// Users online, on `standard` and on the network planned for them; repeat it for several
    #[arg(long, default_values = ["5", "100", "300"], value_parser = parse_users)]
    pub users: Vec<usize>,
}

#[derive(Debug, Serialize)]
pub struct Compared {
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub network: &'static str,
    pub users: usize,
    pub predicted_delay_s: f64,
    pub mean_delay_s: Estimate,
    pub predicted_bytes_per_day: f64,
    pub bytes_per_day: Estimate,
    /// What one board adds to its disk.
    pub predicted_stored_bytes_per_day: f64,
    pub stored_bytes_per_day: f64,
}

impl Experiment for Planner {
    const NAME: &'static str = "planner";
    type Findings = Compared;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Compared> {
        let (shape, mut networks) = (Shape::default(), Vec::new());
        for &users in &self.users {
            let wishes =
                Wishes { users, delay: 20 * SECOND, retention: 24 * HOUR, client_bytes_per_day: None, shape };
            networks.extend([("standard", users, Params::STANDARD), ("planned", users, wishes.meet()?)]);
        }
        let round = |params: &Params| Millis::from(params.send_gap_ms);
        let duration = |users: usize, params: &Params| {
            (MESSAGES * MESSAGE_ROUNDS).div_ceil(users as u64).next_multiple_of(CYCLE_ROUNDS) * round(params)
        };
        progress.expect(
            networks.iter().map(|(_, users, params)| (duration(*users, params) / SECOND) as usize).sum(),
        );
        let row = |(network, users, params): (_, _, Params)| {
            let measured = online(
                Config::new(seed, params.clone()),
                users,
                duration(users, &params),
                MESSAGE_ROUNDS * round(&params),
                progress,
            )?;
            let plan = Plan::of(params, shape, users, Costs::default());
            Ok(Row {
                network,
                users,
                predicted_delay_s: plan.delay_s,
                mean_delay_s: measured.mean_s,
                predicted_bytes_per_day: plan.client_bytes_per_day,
                bytes_per_day: measured.client_bytes_per_day,
                predicted_stored_bytes_per_day: plan.board_bytes_per_day,
                stored_bytes_per_day: measured.board_bytes_per_day,
            })
        };
        Ok(Compared { rows: networks.into_iter().map(row).collect::<anyhow::Result<_>>()? })
    }
}

impl Findings for Compared {
    fn tables(&self) -> Vec<Table> {
        let row = |row: &Row| {
            [
                row.network.into(),
                show_number(row.users as f64),
                show_seconds(row.predicted_delay_s),
                row.mean_delay_s.show(show_seconds),
                show_bytes(row.predicted_bytes_per_day),
                row.bytes_per_day.show(show_bytes),
                show_bytes(row.predicted_stored_bytes_per_day),
                show_bytes(row.stored_bytes_per_day),
            ]
        };
        vec![Table::new(
            "The planner beside the simulator",
            [
                "Network",
                "Users",
                "Predicted delay",
                "Mean delay",
                "Predicted traffic",
                "Traffic a day",
                "Predicted disk",
                "A board's disk a day",
            ],
            self.rows.iter().map(row),
        )]
    }

    fn plots(&self) -> Vec<Plot> {
        let bars = self.rows.iter().flat_map(|row| {
            let bar = |figure, measured: Estimate, predicted: f64| {
                let label = format!("{}, {} users: {figure}", row.network, row.users);
                (label, measured.map(|measured| 100.0 * (measured / predicted - 1.0)))
            };
            [
                bar("delay", row.mean_delay_s, row.predicted_delay_s),
                bar("traffic", row.bytes_per_day, row.predicted_bytes_per_day),
            ]
        });
        vec![Plot::bars("planner", "The simulator beside the planner", "measured above predicted (%)", bars)]
    }
}
