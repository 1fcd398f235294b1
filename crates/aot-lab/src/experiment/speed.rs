//! What the simulator itself costs. The only experiment whose result depends on the machine.

use std::time::Instant;

use aot_wire::Millis;
use aot_wire::params::Params;
use serde::Serialize;

use super::crowd::Crowd;
use super::{Experiment, Findings, parse_users, seconds};
use crate::report::{Plot, Progress, Series, Table};
use crate::sim::{Config, Habits, MINUTE, SECOND};
use crate::stats::Estimate;
use crate::units::{parse_millis, show_bytes, show_number, show_seconds};

#[derive(clap::Args, Clone, Debug)]
pub struct Speed {
    /// Users online, each writing once a minute
    #[arg(long, default_value = "1000", value_parser = parse_users)]
    pub users: usize,
    /// Simulated time, after the users have paired
    #[arg(long, default_value = "10m", value_parser = parse_millis)]
    pub duration: Millis,
}

#[derive(Debug, Serialize)]
pub struct Timed {
    pub users: usize,
    pub simulated_s: f64,
    pub messages_delivered: usize,
    /// Pairing included.
    pub wall_s: f64,
    /// Of the whole process, where the system tells it.
    pub peak_memory_bytes: Option<u64>,
    #[serde(skip)]
    course: Vec<(f64, Estimate)>,
}

impl Experiment for Speed {
    const NAME: &'static str = "speed";
    type Findings = Timed;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Timed> {
        let (began, total, mut course) = (Instant::now(), self.duration.div_ceil(SECOND), Vec::new());
        progress.expect(total as usize);
        let mut crowd = Crowd::gather(Config::new(seed, Params::STANDARD), self.users, Habits::default())?;
        for second in 1..=total {
            crowd.chat(MINUTE);
            progress.advance(1);
            if second.is_multiple_of(total.div_ceil(20)) {
                course.push((second as f64, Estimate::exact(began.elapsed().as_secs_f64())));
            }
        }
        let deliveries = (0..crowd.paired).flat_map(|user| crowd.deliveries(user));
        Ok(Timed {
            users: self.users,
            simulated_s: seconds(total * SECOND),
            messages_delivered: deliveries.filter(|(_, arrived)| arrived.is_some()).count(),
            wall_s: began.elapsed().as_secs_f64(),
            peak_memory_bytes: peak_memory(),
            course,
        })
    }
}

fn peak_memory() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    line.split_whitespace().next()?.parse().ok().map(|kib: u64| kib * 1024)
}

impl Findings for Timed {
    fn tables(&self) -> Vec<Table> {
        let row = [
            show_number(self.users as f64),
            show_seconds(self.simulated_s),
            show_number(self.messages_delivered as f64),
            show_seconds(self.wall_s),
            self.peak_memory_bytes.map_or("not known here".into(), |bytes| show_bytes(bytes as f64)),
        ];
        let heading = ["Users", "Simulated", "Messages delivered", "Wall time", "Peak memory"];
        vec![Table::new("The simulator on `standard`, in one thread", heading, [row])]
    }

    fn plots(&self) -> Vec<Plot> {
        let line = Series { name: format!("{} users", self.users), points: self.course.clone() };
        vec![Plot::lines("speed", "The simulator's pace", ["simulated seconds", "wall seconds"], [line])]
    }
}
