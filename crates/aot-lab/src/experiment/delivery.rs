//! How long messages take, to a receiver who is online and to one who was away, and what a day costs.

use aot_wire::Millis;
use rand::RngExt;
use serde::Serialize;

use super::absence::Absence;
pub use super::absence::Return;
use super::crowd::{Crowd, partner};
use super::meter::Meter;
use super::{Experiment, Findings, parse_users, seconds};
use crate::plan::Preset;
use crate::report::{Plot, Progress, Series, Table};
use crate::sim::{Config, Habits, MINUTE, SECOND, UNEVEN_LINKS, World, stream};
use crate::stats::{Estimate, quantile};
use crate::units::{parse_count, parse_millis, show_bytes, show_seconds, show_share};

const MESSAGE_GAP: Millis = 2 * MINUTE;
/// The rounds over which the invites are spread.
const INVITING_ROUNDS: u64 = 16;
/// The rounds for which the last messages are waited for.
const DRAINING_ROUNDS: u64 = 8;

#[derive(clap::Args, Clone, Debug)]
pub struct Delivery {
    /// Users online
    #[arg(long, default_value = "100", value_parser = parse_users)]
    pub users: usize,
    /// The network's parameters
    #[arg(long, value_enum, default_value = "standard")]
    pub preset: Preset,
    /// Give each user a link of its own, of 20 to 300 ms one way, in place of 5 to 25 ms for all
    #[arg(long)]
    pub uneven_links: bool,
    /// Simulated time for which users who are online write to each other
    #[arg(long, default_value = "36m", value_parser = parse_millis)]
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
    /// Leave out the absent receivers, who take most of the time
    #[arg(long, conflicts_with_all = ["offline", "messages", "receivers"])]
    pub online_only: bool,
}

#[derive(Debug, Serialize)]
pub struct Delivered {
    pub users: usize,
    pub preset: Preset,
    pub uneven_links: bool,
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
    /// Up and down, with HTTP and TLS framing, and with keys.
    pub client_bytes_per_day: Estimate,
    /// The keys' part of that. A key outlives the run, so this is the measured bytes of one upload, times
    /// the share of a key that the measured transfers use up.
    pub client_key_bytes_per_day: f64,
    /// What one board adds to its disk.
    pub board_bytes_per_day: f64,
    pub first_texts: Vec<FirstText>,
    #[serde(skip)]
    delays: Vec<f64>,
}

/// From adding an invite to the inbox, for a text that is written at once, between users who are online.
#[derive(Debug, Serialize)]
pub struct FirstText {
    /// `guest`, who adds the invite, or `host`, who made it.
    pub from: &'static str,
    pub sent: usize,
    pub arrived: usize,
    pub median_s: f64,
    pub longest_s: f64,
}

impl Experiment for Delivery {
    const NAME: &'static str = "delivery";
    type Findings = Delivered;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Delivered> {
        let Self { users, preset, uneven_links, offline, messages, receivers, .. } = *self;
        let absence =
            (!self.online_only).then(|| Absence::new(users, offline, messages, receivers)).transpose()?;
        let offline = if self.online_only { 0 } else { offline };
        progress.expect(((self.duration + offline) / SECOND) as usize);
        let config =
            Config { user_links: uneven_links.then_some(UNEVEN_LINKS), ..Config::new(seed, preset.params()) };
        let online = online(config.clone(), users, self.duration, MESSAGE_GAP, progress)?;
        let returns = absence.map_or(Ok(Vec::new()), |absence| absence.run(config, progress))?;
        Ok(Delivered { users, preset, uneven_links, online, offline_s: seconds(offline), returns })
    }
}

/// Delay and traffic among users who stay online, and who each write once in `message_gap`, on any network.
pub fn online(
    config: Config,
    users: usize,
    duration: Millis,
    message_gap: Millis,
    progress: &Progress,
) -> anyhow::Result<Online> {
    let mut world = World::new(config);
    let (meter, round) = (Meter::attach(&mut world), world.directory().rounds().length);
    let mut crowd = Crowd::of_strangers(world, users, Habits::default());
    crowd.fill_windows();
    let first_texts = meet(&mut crowd)?;

    let (start, before) = (crowd.world.now(), meter.read(&crowd.world)?);
    for _ in 0..duration.div_ceil(SECOND) {
        crowd.chat(message_gap);
        progress.advance(1);
    }
    let daily = meter.read(&crowd.world)?.daily_since(&before);
    crowd.world.run_for(DRAINING_ROUNDS * round);
    let deliveries = (0..crowd.paired).flat_map(|user| crowd.deliveries(user));
    let deliveries: Vec<_> = deliveries.filter(|(sent, _)| *sent >= start).collect();
    let delays = delays_of(&deliveries);
    anyhow::ensure!(!delays.is_empty(), "no message was delivered in so short a run; raise --duration");
    Ok(Online {
        sent: deliveries.len(),
        arrived: delays.len(),
        mean_s: Estimate::mean(&delays),
        median_s: Estimate::median(&delays),
        percentile_95_s: quantile(&delays, 0.95),
        client_bytes_per_day: Estimate::mean(&daily.clients),
        client_key_bytes_per_day: daily.keys,
        board_bytes_per_day: daily.board,
        first_texts,
        delays,
    })
}

fn delays_of(deliveries: &[(Millis, Option<Millis>)]) -> Vec<f64> {
    deliveries.iter().filter_map(|(sent, at)| Some(seconds((*at)? - sent))).collect()
}

/// Introduces each pair at a random moment. In every other pair the guest writes at once, and else the host.
fn meet(crowd: &mut Crowd) -> anyhow::Result<Vec<FirstText>> {
    let (mut rng, round) =
        (stream(crowd.world.config().seed, "invites", 0), crowd.world.directory().rounds().length);
    let hosts: Vec<usize> = (0..crowd.paired).step_by(2).collect();
    let writer = |host: usize| if host.is_multiple_of(4) { partner(host) } else { host };
    for &host in &hosts {
        crowd.world.run_for(rng.random_range(0..=2 * INVITING_ROUNDS * round / hosts.len() as u64));
        crowd.world.introduce(host, partner(host));
        crowd.world.send(writer(host), partner(writer(host)), "nice to meet you");
    }
    crowd.finish_pairing()?;
    crowd.world.run_for(DRAINING_ROUNDS * round);
    let tally = |(from, is_host): (&'static str, bool)| {
        let writers =
            hosts.iter().filter(|host| (writer(**host) == **host) == is_host).map(|host| writer(*host));
        let deliveries: Vec<_> = writers.flat_map(|writer| crowd.deliveries(writer)).collect();
        let delays = delays_of(&deliveries);
        let [median_s, longest_s] = [0.5, 1.0].map(|share| quantile(&delays, share));
        (!deliveries.is_empty()).then_some(FirstText {
            from,
            sent: deliveries.len(),
            arrived: delays.len(),
            median_s,
            longest_s,
        })
    };
    Ok([("guest", false), ("host", true)].into_iter().filter_map(tally).collect())
}

impl Findings for Delivered {
    fn tables(&self) -> Vec<Table> {
        let online = &self.online;
        let figures = [
            ("Messages that arrived", format!("{} of {}", online.arrived, online.sent)),
            ("Median from `send` to the inbox", online.median_s.show(show_seconds)),
            ("95th percentile", show_seconds(online.percentile_95_s)),
            ("A client's traffic a day", online.client_bytes_per_day.show(show_bytes)),
            ("Of that, keys, by their share of a key's life", show_bytes(online.client_key_bytes_per_day)),
        ];
        let first = |text: &FirstText| {
            let arrived = format!("{} of {}", text.arrived, text.sent);
            [text.from.into(), arrived, show_seconds(text.median_s), show_seconds(text.longest_s)]
        };
        let row = |back: &Return| {
            [
                back.pattern.into(),
                format!("{} of {}", back.arrived, back.sent),
                back.within_5_minutes.show(show_share),
                show_share(back.worst_receiver_within_5_minutes),
                back.median_s.map(show_seconds).unwrap_or_default(),
                back.last_s.map(show_seconds).unwrap_or_default(),
                show_bytes(back.bytes_within_5_minutes),
            ]
        };
        let links = if self.uneven_links { ", uneven links" } else { "" };
        let mut tables = vec![
            Table::new(
                format!("Both online: `{}`, {} users{links}", self.preset.name(), self.users),
                ["Figure", "Measured"],
                figures.map(|(name, value)| [name.into(), value]),
            ),
            Table::new(
                "The first text, from adding the invite",
                ["Written by", "Arrived", "Median", "Longest"],
                online.first_texts.iter().map(first),
            ),
        ];
        if !self.returns.is_empty() {
            tables.push(Table::new(
                format!("From returning after {}, with the sender now offline", show_seconds(self.offline_s)),
                [
                    "Sent",
                    "Arrived",
                    "Within 5 minutes",
                    "Worst receiver",
                    "Median",
                    "Last",
                    "Traffic in 5 minutes",
                ],
                self.returns.iter().map(row),
            ));
        }
        tables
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
