//! The options of `aot plan`.

use std::path::PathBuf;

use aot_wire::Millis;
use aot_wire::params::Shape;

use super::{Costs, Flow, Plan, Preset, Storage, Wishes};
use crate::report::{print, print_json};
use crate::units::{parse_bytes, parse_count, parse_millis, show_number};

/// Size a network: parameters for `aot net init`, with their delay, anonymity and costs
#[derive(clap::Args, Debug)]
pub struct PlanArgs {
    /// Users online at once
    #[arg(long, default_value = "100", value_parser = parse_count)]
    users: usize,
    /// The longest mean time from `send` to the inbox
    #[arg(long, default_value = "20s", value_parser = parse_millis)]
    delay: Millis,
    /// How long boards keep mail for users who are away
    #[arg(long, default_value = "24h", value_parser = parse_millis)]
    retention: Millis,
    /// The most that a client may move in a day, such as 1GB
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    traffic: Option<u64>,
    /// Predict for a preset as it is, instead of choosing parameters
    #[arg(long, value_enum, conflicts_with_all = ["delay", "retention", "traffic"])]
    preset: Option<Preset>,
    /// Nodes that take envelopes from clients
    #[arg(long, default_value_t = Shape::default().entries, value_parser = parse_count)]
    entries: usize,
    /// Nodes that open and shuffle envelopes
    #[arg(long, default_value_t = Shape::default().mixes, value_parser = parse_count)]
    mixes: usize,
    /// Nodes that publish cells and serve them
    #[arg(long, default_value_t = Shape::default().boards, value_parser = parse_count)]
    boards: usize,
    /// The output of `aot bench ot --json` or `aot bench net --json`; repeat it to give both
    #[arg(long, value_name = "FILE")]
    costs: Vec<PathBuf>,
    /// Do only the paper's storage sum, for this many messages a second
    #[arg(long, value_parser = parse_count, conflicts_with_all = ["users", "delay", "traffic", "preset", "entries", "mixes", "costs"])]
    rate: Option<usize>,
    /// The size of a message in that sum [default: a record's 2048]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes, requires = "rate")]
    message_bytes: Option<u64>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl PlanArgs {
    pub fn run(self) -> anyhow::Result<()> {
        if let Some(rate) = self.rate {
            let bytes = self.message_bytes.unwrap_or(aot_ot::RECORD_BYTES as u64);
            let sum = Storage::sum(rate, bytes, self.retention as f64 / 1000.0, self.boards)?;
            return if self.json { print_json(&sum) } else { print(&sum.to_text()) };
        }
        let plan = self.plan()?;
        if self.json { print_json(&plan) } else { print(&plan.to_text()) }
    }

    pub fn plan(&self) -> anyhow::Result<Plan> {
        let mut costs = Costs::default();
        self.costs.iter().try_for_each(|file| costs.load(file))?;
        let Self { users, delay, retention, entries, mixes, boards, .. } = *self;
        let shape = Shape { entries, mixes, boards };
        let params = match self.preset {
            Some(preset) => preset.params().fitted_to(boards),
            None => Wishes { users, delay, retention, client_bytes_per_day: self.traffic, shape }.meet()?,
        };
        params.validate(shape)?;
        anyhow::ensure!(
            Flow::of(&params, shape, users).is_workable(),
            "this preset's window is too small for {} users; lower --users, or leave out --preset",
            show_number(users as f64)
        );
        Ok(Plan::of(params, shape, users, costs))
    }
}
