//! Receivers who return after a time offline, to mail whose senders have left.
//!
//! In the paper: section 9.3, messages in each transfer.

use aot_wire::Millis;
use serde::Serialize;

use super::crowd::{Crowd, partner};
use super::seconds;
use crate::report::Progress;
use crate::sim::{Config, HOUR, Habits, MINUTE, SECOND};
use crate::stats::{Estimate, mean, quantile};

/// What counts as soon after returning.
const SOON: Millis = 5 * MINUTE;
/// How long stragglers are waited for.
const PATIENCE: Millis = 4 * HOUR;

pub(super) struct Absence {
    /// Online throughout, the senders among them.
    users: usize,
    offline: Millis,
    messages: usize,
    /// For each pattern of sending.
    receivers: usize,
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
    /// All that a receiver moved in that time: the missed feeds, keys, queries, and its rounds.
    pub bytes_within_5_minutes: f64,
    #[serde(skip)]
    pub(super) delays: Vec<f64>,
}

impl Absence {
    pub fn new(users: usize, offline: Millis, messages: usize, receivers: usize) -> anyhow::Result<Self> {
        let most = users / 2;
        anyhow::ensure!(receivers <= most, "each receiver needs a sender; use --receivers {most} or fewer");
        anyhow::ensure!(messages <= 1000, "a sender queues at most 1,000 messages; lower --messages");
        Ok(Self { users, offline, messages, receivers })
    }

    pub fn run(&self, config: Config, progress: &Progress) -> anyhow::Result<Vec<Return>> {
        let senders: Vec<usize> = (0..2 * self.receivers).map(|pair| 2 * pair).collect();
        let (steady, bursting) = senders.split_at(self.receivers);
        let mut crowd = Crowd::gather(config, 2 * senders.len(), Habits::default())?;
        // The others only fill the logs, for which they need no contact.
        for _ in senders.len()..self.users {
            crowd.world.add_user(Habits::default());
        }
        for &sender in &senders {
            crowd.world.stop_user(partner(sender));
        }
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

        let moved = |crowd: &Crowd, senders: &[usize]| {
            mean(&Vec::from_iter(
                senders.iter().map(|sender| crowd.world.users[partner(*sender)].wire_bytes as f64),
            ))
        };
        let (back, before) = (crowd.world.now(), [steady, bursting].map(|senders| moved(&crowd, senders)));
        crowd.world.run_for(SOON);
        let after = [steady, bursting].map(|senders| moved(&crowd, senders));
        crowd.world.run_until(PATIENCE, |world| {
            senders.iter().all(|sender| world.texts(partner(*sender), *sender).len() == self.messages)
        });
        Ok(vec![
            self.tally(&crowd, "spread out", steady, back, after[0] - before[0]),
            self.tally(&crowd, "in one burst", bursting, back, after[1] - before[1]),
        ])
    }

    fn tally(
        &self,
        crowd: &Crowd,
        pattern: &'static str,
        senders: &[usize],
        back: Millis,
        bytes: f64,
    ) -> Return {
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
            bytes_within_5_minutes: bytes,
            delays,
        }
    }
}
