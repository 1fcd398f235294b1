//! How soon probes name a node that tampers.

use aot_wire::Millis;
use aot_wire::audit::Verdict;
use aot_wire::directory::Role;
use aot_wire::params::Params;
use rand::RngExt;
use serde::Serialize;

use super::{Experiment, Findings, parse_users, seconds};
use crate::cheat::{Cheat, play};
use crate::report::{Plot, Progress, Series, Table};
use crate::sim::{Config, stream};
use crate::stats::Estimate;
use crate::units::{parse_count, parse_millis, parse_share, show_seconds, show_share};

const LEVELS: [Role; 3] = [Role::Entry, Role::Mix, Role::Board];
/// How long a control runs, in probe deadlines. With probes, one is enough.
const CONTROL_DEADLINES: u64 = 4;

#[derive(clap::Args, Clone, Debug)]
pub struct Detection {
    /// Users online
    #[arg(long, default_value = "100", value_parser = parse_users)]
    pub users: usize,
    /// What the node does to the cells that it hits
    #[arg(long, value_enum, default_value = "alter")]
    pub cheat: Cheat,
    /// A share of the node's cells to hit; repeat it for several
    #[arg(long = "share", value_name = "SHARE", default_values = ["1%", "10%", "100%"], value_parser = parse_share)]
    pub shares: Vec<f64>,
    /// Runs for each level and share, each from its own seed
    #[arg(long, default_value = "20", value_parser = parse_count)]
    pub runs: usize,
    /// Simulated time after which a run gives up
    #[arg(long, default_value = "2h", value_parser = parse_millis)]
    pub limit: Millis,
}

#[derive(Debug, Serialize)]
pub struct Detected {
    pub users: usize,
    pub cheat: &'static str,
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub level: Role,
    pub share: f64,
    /// False for the control.
    pub has_probes: bool,
    pub runs: usize,
    pub proven: usize,
    pub suspected: usize,
    /// Runs in which some verdict left the cheater out.
    pub misdirected: usize,
    /// Over the runs that reached a verdict.
    pub mean_s: Option<Estimate>,
    pub longest_s: Option<f64>,
}

impl Experiment for Detection {
    const NAME: &'static str = "detection";
    type Findings = Detected;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Detected> {
        let levels: Vec<Role> = LEVELS.into_iter().filter(|level| self.cheat.is_open_to(*level)).collect();
        progress.expect(levels.len() * (self.shares.len() * self.runs + 1));
        let mut rows = Vec::new();
        for level in levels {
            rows.extend(self.shares.iter().map(|share| self.row(seed, level, *share, true, progress)));
            rows.push(self.row(seed, level, 1.0, false, progress));
        }
        Ok(Detected { users: self.users, cheat: self.cheat.name(), rows })
    }
}

impl Detection {
    fn row(&self, seed: u64, level: Role, share: f64, has_probes: bool, progress: &Progress) -> Row {
        let mut config = Config::new(seed, Params::STANDARD);
        let (mut runs, mut limit) = (self.runs, self.limit);
        if !has_probes {
            config.params.probe_one_in = u32::MAX;
            (runs, limit) = (
                1,
                CONTROL_DEADLINES * aot_wire::rounds::Rounds::new(&config.params, config.shape).probe_life(),
            );
        }
        let (mut times, mut proven, mut misdirected) = (Vec::new(), 0, 0);
        for run in 0..runs as u64 {
            config.seed = stream(seed, &format!("{level} {share}"), run).random();
            let caught = play(config.clone(), self.users, level, self.cheat, share, limit);
            times.extend(caught.first_verdict_after.map(seconds));
            proven += usize::from(matches!(caught.verdict, Some((Verdict::Proven { .. }, _))));
            misdirected +=
                usize::from(caught.all.iter().any(|verdict| !verdict.nodes().contains(&caught.cheater)));
            progress.advance(1);
        }
        Row {
            level,
            share,
            has_probes,
            runs,
            proven,
            suspected: times.len() - proven,
            misdirected,
            mean_s: (!times.is_empty()).then(|| Estimate::mean(&times)),
            longest_s: times.into_iter().reduce(f64::max),
        }
    }
}

impl Findings for Detected {
    fn tables(&self) -> Vec<Table> {
        let row = |row: &Row| {
            [
                row.level.to_string(),
                show_share(row.share) + if row.has_probes { "" } else { ", no probes (control)" },
                row.mean_s.map_or("no verdict".into(), |mean| mean.show(show_seconds)),
                row.longest_s.map_or(String::new(), show_seconds),
                format!("{} of {}", row.proven, row.runs),
                row.suspected.to_string(),
                row.misdirected.to_string(),
            ]
        };
        vec![Table::new(
            format!("Time to the first verdict: cheat `{}`, `standard`, {} users", self.cheat, self.users),
            ["Level", "Cells hit", "Mean", "Longest", "Proven", "Suspected", "Wrong node"],
            self.rows.iter().map(row),
        )]
    }

    fn plots(&self) -> Vec<Plot> {
        let line = |rows: &[Row]| Series {
            name: rows[0].level.to_string(),
            points: rows.iter().filter_map(|row| Some((100.0 * row.share, row.mean_s?))).collect(),
        };
        let lines = self.rows.chunk_by(|a, b| a.level == b.level).map(line);
        let axes = ["cells hit (%)", "mean seconds"];
        vec![Plot::lines("detection", "Time to the first verdict", axes, lines).logarithmic()]
    }
}
