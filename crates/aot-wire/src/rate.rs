//! Token buckets.

use crate::Millis;

#[derive(Clone, Copy, Debug)]
pub struct Rate {
    pub per_second: f64,
    pub burst: f64,
}

/// What one caller has used of a [`Rate`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    used: f64,
    at: Millis,
}

impl Usage {
    /// Takes one token if there is one.
    pub fn admit(&mut self, rate: Rate, now: Millis) -> bool {
        self.admit_many(1, rate, now)
    }

    /// Takes all of `tokens`, or none.
    pub fn admit_many(&mut self, tokens: usize, rate: Rate, now: Millis) -> bool {
        *self = Self { used: self.outstanding(rate, now), at: now };
        let admitted = self.used + tokens as f64 <= rate.burst;
        self.used += if admitted { tokens as f64 } else { 0.0 };
        admitted
    }

    /// Tokens not yet refilled. At zero, this value may be forgotten.
    pub fn outstanding(&self, rate: Rate, now: Millis) -> f64 {
        (self.used - now.saturating_sub(self.at) as f64 * rate.per_second / 1000.0).max(0.0)
    }
}
