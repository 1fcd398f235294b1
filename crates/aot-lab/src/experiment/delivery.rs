//! How long messages take, to a receiver who is online and to one who was away, and what a day costs.

use aot_wire::Millis;
use aot_wire::params::Params;
use serde::Serialize;

use super::crowd::{Crowd, partner};
use super::{Experiment, Findings, parse_users, seconds};
use crate::report::{Plot, Progress, Series, Table};
use crate::sim::{Config, HOUR, Habits, MINUTE, SECOND};
use crate::stats::{Estimate, quantile};
use crate::units::{parse_count, parse_millis, show_bytes, show_seconds, show_share};

const MESSAGE_GAP: Millis = 2 * MINUTE;
/// What counts as soon after returning.
const SOON: Millis = 5 * MINUTE;
/// How long stragglers are waited for.
const PATIENCE: Millis = 4 * HOUR;

#[derive(clap::Args, Clone, Debug)]
pub struct Delivery {
    /// Users online
    #[arg(long, default_value = "100", value_parser = parse_users)]
    pub users: usize,
    /// Simulated time for which users who are online write to each other. Traffic is only right
    /// over a multiple of 32 minutes, the life of a PIR key
    #[arg(long, default_value = "64m", value_parser = parse_millis)]
    pub duration: Millis,
    /// How long the absent receivers stay away
    #[arg(long, default_value = "8h", value_parser = parse_millis)]
    pub offline: Millis,
    /// Messages to each absent receiver
    #[arg(long, default_value = "50", value_parser = parse_count)]
    pub messages: usize,
    /// Absent receivers for each pattern of sending, on top of the users online
    #[arg(long, default_value = "10", value_parser = parse_count)]
    pub receivers: usize,
}

#[derive(Debug, Serialize)]
pub struct Delivered {
    pub users: usize,
    pub online: Online,
    pub offline_s: f64,
    pub returns: Vec<Return>,
}

#[derive(Debug, Serialize)]
pub struct Online {
    pub sent: usize,
    pub arrived: usize,
    pub mean_s: Estimate,
    pub median_s: Estimate,
    pub percentile_95_s: f64,
    /// Up and down, with HTTP and TLS framing.
    pub client_bytes_per_day: Estimate,
    #[serde(skip)]
    delays: Vec<f64>,
}

#[derive(Debug, Serialize)]
pub struct Return {
    pub pattern: &'static str,
    pub sent: usize,
    pub arrived: usize,
    pub within_5_minutes: Estimate,
    pub worst_receiver_within_5_minutes: f64,
    /// Over those that arrived, if any did.
    pub median_s: Option<f64>,
    pub last_s: Option<f64>,
    #[serde(skip)]
    delays: Vec<f64>,
}

impl Experiment for Delivery {
    const NAME: &'static str = "delivery";
    type Findings = Delivered;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Delivered> {
        let most = self.users / 2;
        anyhow::ensure!(
            self.receivers <= most,
            "each receiver needs a sender; use --receivers {most} or fewer"
        );
        anyhow::ensure!(self.messages <= 1000, "a sender queues at most 1,000 messages; lower --messages");
        progress.expect(((self.duration + self.offline) / SECOND) as usize);
        let online = online(Config::new(seed, Params::STANDARD), self.users, self.duration, progress)?;
        let returns = self.returns(seed, progress)?;
        Ok(Delivered { users: self.users, online, offline_s: seconds(self.offline), returns })
    }
}

/// Delay and traffic among users who stay online, on any network.
pub fn online(config: Config, users: usize, duration: Millis, progress: &Progress) -> anyhow::Result<Online> {
    let mut crowd = Crowd::gather(config, users, Habits::default())?;
    let (start, before): (_, Vec<u64>) =
        (crowd.world.now(), crowd.world.users.iter().map(|user| user.wire_bytes).collect());
    for _ in 0..duration.div_ceil(SECOND) {
        crowd.chat(MESSAGE_GAP);
        progress.advance(1);
    }
    let days = (crowd.world.now() - start) as f64 / (24 * HOUR) as f64;
    let users = crowd.world.users.iter().zip(before);
    let bytes: Vec<f64> = users.map(|(user, before)| (user.wire_bytes - before) as f64 / days).collect();
    crowd.world.run_for(2 * MINUTE);
    let deliveries: Vec<_> = (0..crowd.paired).flat_map(|user| crowd.deliveries(user)).collect();
    let delays: Vec<f64> = deliveries.iter().filter_map(|(sent, at)| Some(seconds((*at)? - sent))).collect();
    anyhow::ensure!(!delays.is_empty(), "no message was delivered in so short a run; raise --duration");
    Ok(Online {
        sent: deliveries.len(),
        arrived: delays.len(),
        mean_s: Estimate::mean(&delays),
        median_s: Estimate::median(&delays),
        percentile_95_s: quantile(&delays, 0.95),
        client_bytes_per_day: Estimate::mean(&bytes),
        delays,
    })
}

impl Delivery {
    fn returns(&self, seed: u64, progress: &Progress) -> anyhow::Result<Vec<Return>> {
        let senders: Vec<usize> = (0..2 * self.receivers).map(|pair| 2 * pair).collect();
        let (steady, bursting) = senders.split_at(self.receivers);
        let config = Config::new(seed, Params::STANDARD);
        let mut crowd = Crowd::gather(config, self.users + senders.len(), Habits::default())?;
        senders.iter().for_each(|sender| crowd.world.stop_user(partner(*sender)));
        let gap = self.offline / self.messages as u64;
        for message in 0..self.messages {
            let burst = bursting.iter().filter(|_| message == self.messages / 2);
            for sender in steady.iter().chain(burst.flat_map(|sender| vec![sender; self.messages])) {
                crowd.world.send(*sender, partner(*sender), "while you were away");
            }
            crowd.world.run_for(gap);
            progress.advance((gap / SECOND) as usize);
        }
        for &sender in &senders {
            crowd.world.stop_user(sender);
            crowd.world.start_user(partner(sender));
        }
        let back = crowd.world.now();
        crowd.world.run_until(PATIENCE, |world| {
            senders.iter().all(|sender| world.texts(partner(*sender), *sender).len() == self.messages)
        });
        Ok(vec![
            self.tally(&crowd, "spread out", steady, back),
            self.tally(&crowd, "in one burst", bursting, back),
        ])
    }

    fn tally(&self, crowd: &Crowd, pattern: &'static str, senders: &[usize], back: Millis) -> Return {
        let waits = |sender: &usize| -> Vec<f64> {
            crowd.deliveries(*sender).filter_map(|(_, at)| Some(seconds(at? - back))).collect()
        };
        let soon = |waits: &Vec<f64>| waits.iter().filter(|wait| **wait <= seconds(SOON)).count() as f64;
        let each: Vec<Vec<f64>> = senders.iter().map(waits).collect();
        let (delays, sent) = (each.concat(), senders.len() * self.messages);
        Return {
            pattern,
            sent,
            arrived: delays.len(),
            within_5_minutes: Estimate::share(soon(&delays), sent),
            worst_receiver_within_5_minutes: each.iter().map(soon).fold(f64::MAX, f64::min)
                / self.messages as f64,
            median_s: (!delays.is_empty()).then(|| quantile(&delays, 0.5)),
            last_s: delays.iter().copied().reduce(f64::max),
            delays,
        }
    }
}

impl Findings for Delivered {
    fn tables(&self) -> Vec<Table> {
        let online = &self.online;
        let figures = [
            ("Messages that arrived", format!("{} of {}", online.arrived, online.sent)),
            ("Median from `send` to the inbox", online.median_s.show(show_seconds)),
            ("95th percentile", show_seconds(online.percentile_95_s)),
            ("A client's traffic a day", online.client_bytes_per_day.show(show_bytes)),
        ];
        let row = |back: &Return| {
            [
                back.pattern.into(),
                format!("{} of {}", back.arrived, back.sent),
                back.within_5_minutes.show(show_share),
                show_share(back.worst_receiver_within_5_minutes),
                back.median_s.map(show_seconds).unwrap_or_default(),
                back.last_s.map(show_seconds).unwrap_or_default(),
            ]
        };
        vec![
            Table::new(
                format!("Both online: `standard`, {} users", self.users),
                ["Figure", "Measured"],
                figures.map(|(name, value)| [name.into(), value]),
            ),
            Table::new(
                format!("From returning after {}, with the sender now offline", show_seconds(self.offline_s)),
                ["Sent", "Arrived", "Within 5 minutes", "Worst receiver", "Median", "Last"],
                self.returns.iter().map(row),
            ),
        ]
    }

    fn plots(&self) -> Vec<Plot> {
        let curve = |name: String, delays: &[f64], sent: usize| {
            let point = |percentile: u32| {
                let wait = quantile(delays, f64::from(percentile) / 100.0);
                let arrived = delays.iter().filter(|delay| **delay <= wait).count();
                (wait.max(1.0), Estimate::share(arrived as f64, sent).map(|share| 100.0 * share))
            };
            Series { name, points: (0..95).step_by(5).chain(95..=100).map(point).collect() }
        };
        let online = curve("online".into(), &self.online.delays, self.online.sent);
        let returns =
            self.returns.iter().map(|back| curve(format!("away, {}", back.pattern), &back.delays, back.sent));
        let axes = ["seconds from sending, or from returning", "in the inbox (%)"];
        vec![Plot::lines("delivery", "Delivery", axes, [online].into_iter().chain(returns)).logarithmic()]
    }
}
