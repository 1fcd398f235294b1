//! Finding the parameters that meet a set of wishes with the least traffic for a client.

use anyhow::{bail, ensure};
use aot_pir::MAX_WINDOW;
use aot_wire::Millis;
use aot_wire::params::{MAX_BATCH, MAX_CONTAINER, Params, Shape};

use super::figures::{ClientTraffic, LEAST_WINDOW_ROTATIONS, records_per_rotation};
use super::{Flow, seconds};
use crate::sim::{HOUR, MINUTE};
use crate::units::{show_bytes, show_number, show_seconds};

/// The gaps that are tried rise from the shortest that is of any use to the longest that is allowed.
const GAPS_MS: std::ops::RangeInclusive<f64> = 100.0..=600_000.0;
const GAP_RATIO: f64 = 1.06;
/// The waits of `standard` grow and shrink with the wanted delay, from this one.
const STANDARD_DELAY_S: f64 = 20.0;
/// Of the envelopes that arrive within its deadline, the part that a container or a batch is sized
/// for, as in `standard`. Most then leave full.
const CONTAINER_FILL: f64 = 0.64;
const BATCH_FILL: f64 = 0.8;
/// A record must outlast the wait for it, and a resend or two.
const DELAYS_RETAINED: u64 = 10;
const RETENTIONS: std::ops::RangeInclusive<Millis> = 10 * MINUTE..=30 * 24 * HOUR;

#[derive(Clone, Copy, Debug)]
pub struct Wishes {
    pub users: usize,
    /// The longest mean time from `send` to the inbox.
    pub delay: Millis,
    pub retention: Millis,
    pub client_bytes_per_day: Option<u64>,
    pub shape: Shape,
}

struct Candidate {
    params: Params,
    delay_s: f64,
    bytes_per_day: f64,
}

impl Wishes {
    /// The error says which wish to relax, and how far.
    pub fn meet(&self) -> anyhow::Result<Params> {
        Params::STANDARD.fitted_to(self.shape.boards).validate(self.shape)?;
        let show = |millis: Millis| show_seconds(millis as f64 / 1000.0);
        ensure!(
            RETENTIONS.contains(&self.retention),
            "a retention of {} cannot be planned; give --retention from 10 minutes to 30 days",
            show(self.retention)
        );
        ensure!(
            self.retention >= DELAYS_RETAINED * self.delay,
            "mail could expire before it is fetched; lower --delay to {}, or raise --retention",
            show(self.retention / DELAYS_RETAINED)
        );
        match self.cheapest() {
            Some(best) if self.is_affordable(&best) => Ok(best.params),
            best => bail!(self.advise(best)),
        }
    }

    fn is_affordable(&self, candidate: &Candidate) -> bool {
        self.client_bytes_per_day.is_none_or(|most| candidate.bytes_per_day <= most as f64)
    }

    fn can_be_met(&self) -> bool {
        self.cheapest().is_some_and(|best| self.is_affordable(&best))
    }

    fn advise(&self, cheapest: Option<Candidate>) -> String {
        // Two digits, so that the advice can be typed back as it is shown.
        let delays = (0..5).flat_map(|power| {
            [10, 12, 15, 20, 25, 30, 40, 50, 60, 80].map(|lead| lead * 10u64.pow(power) * 100)
        });
        let mut longer =
            delays.filter(|delay| (self.delay + 1..=self.retention / DELAYS_RETAINED).contains(delay));
        let delay = longer.find(|&delay| Self { delay, ..*self }.can_be_met());
        let mut fewer = (0..self.users.ilog10() + 1)
            .rev()
            .flat_map(|power| [5, 2, 1].map(|lead| lead * 10usize.pow(power)));
        let users = fewer.find(|&users| users < self.users && Self { users, ..*self }.can_be_met());
        let ways: Vec<String> = [
            cheapest.map(|best| format!("raise --traffic to {}", show_bytes(best.bytes_per_day * 1.01))),
            delay.map(|delay| format!("raise --delay to {}s", delay as f64 / 1000.0)),
            users.map(|users| format!("lower --users to {}", show_number(users as f64))),
        ]
        .into_iter()
        .flatten()
        .collect();
        let advice = if ways.is_empty() {
            "raise --delay and lower --users together".into()
        } else {
            ways.join(", or ")
        };
        format!(
            "no network serves {} users within {}{}; {advice}",
            show_number(self.users as f64),
            show_seconds(self.delay as f64 / 1000.0),
            self.client_bytes_per_day
                .map_or(String::new(), |most| format!(" and {} a day", show_bytes(most as f64)))
        )
    }

    fn cheapest(&self) -> Option<Candidate> {
        let gaps = std::iter::successors(Some(*GAPS_MS.end()), |gap| Some(gap / GAP_RATIO));
        let gaps: Vec<u32> =
            gaps.take_while(|gap| GAPS_MS.contains(gap)).map(|gap| (gap / 10.0) as u32 * 10).collect();
        // For each send gap, the longest fetch gap that will do. A receiver must keep up with a sender.
        let best_at = |&send_gap: &u32| {
            let fetch_gaps =
                gaps.iter().filter(|gap| **gap <= send_gap && !self.is_hopeless(send_gap, **gap));
            let mut candidates = fetch_gaps.filter_map(|fetch_gap| self.candidate(send_gap, *fetch_gap));
            candidates.find(|candidate| candidate.delay_s * 1000.0 <= self.delay as f64)
        };
        gaps.iter().filter_map(best_at).min_by(|a, b| a.bytes_per_day.total_cmp(&b.bytes_per_day))
    }

    /// Spares the search the gaps whose waits alone, or whose users' cells alone, are too much.
    fn is_hopeless(&self, send_gap: u32, fetch_gap: u32) -> bool {
        let waits = (u64::from(send_gap) + u64::from(fetch_gap) * self.shape.boards as u64) / 2;
        // Fewer than half of the boards are active, so each cell brings over two records.
        let records = 2.0 * self.users as f64 * f64::from(fetch_gap) / f64::from(send_gap);
        waits > self.delay || LEAST_WINDOW_ROTATIONS * records > MAX_WINDOW as f64
    }

    /// `None` if no window is wide enough, or the parameters break a rule.
    fn candidate(&self, send_gap_ms: u32, fetch_gap_ms: u32) -> Option<Candidate> {
        let (standard, shape) = (Params::STANDARD.fitted_to(self.shape.boards), self.shape);
        let scale = (self.delay as f64 / 1000.0 / STANDARD_DELAY_S).clamp(0.02, 24.0);
        let scaled = |millis: u32| ((f64::from(millis) * scale) as u32).next_multiple_of(20);
        let (container_wait_ms, batch_wait_ms) =
            (scaled(standard.container_wait_ms), scaled(standard.batch_wait_ms));
        let mix_rate = self.users as f64 / seconds(send_gap_ms) / shape.mixes as f64;
        let unit = standard.active_boards * standard.mixing_depth;
        // No smaller than in `standard`: fewer dummies would make blending easier.
        let batch_size = ((mix_rate * seconds(batch_wait_ms) * BATCH_FILL) as u32)
            .clamp(standard.batch_size, MAX_BATCH / unit * unit)
            .next_multiple_of(unit);
        let in_time = mix_rate / shape.entries as f64 * seconds(container_wait_ms) * CONTAINER_FILL;
        let retention_s = (self.retention / 1000) as u32;
        let epoch_s = (retention_s / 24).max(2 * standard.period_s);
        let mut params = Params {
            container_size: (in_time as u32).clamp(2, MAX_CONTAINER.min(batch_size / 2)),
            container_wait_ms,
            batch_size,
            batch_wait_ms,
            mix_dummies: batch_size * standard.mix_dummies / Params::STANDARD.batch_size,
            max_hold_ms: scaled(standard.max_hold_ms),
            retention_s,
            epoch_s,
            send_gap_ms,
            fetch_gap_ms,
            ..standard
        }
        .fitted_to(shape.boards);
        let flow = Flow::of(&params, shape, self.users);
        let needed = LEAST_WINDOW_ROTATIONS * records_per_rotation(&params, shape, &flow);
        if needed > MAX_WINDOW as f64 {
            return None;
        }
        // Twice that where it fits, for a receiver whom several contacts write to at once.
        params.window = ((2.0 * needed) as u32).next_power_of_two().clamp(standard.window, MAX_WINDOW as u32);
        params.catch_up_window = (4 * params.window).clamp(standard.catch_up_window, MAX_WINDOW as u32);
        params.validate(shape).ok()?;
        let bytes_per_day = ClientTraffic::of(&params, shape, &flow).per_day();
        Some(Candidate { params, delay_s: flow.delay_s, bytes_per_day })
    }
}
