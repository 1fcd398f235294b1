//! Estimates with confidence intervals.

use serde::Serialize;

const Z_95: f64 = 1.96;
const Z_99: f64 = 2.576;
/// Student's t at 95% for the fewest degrees of freedom, where the expansion in `student` is poor.
const SMALL_T_95: [f64; 4] = [12.706, 4.303, 3.182, 2.776];

/// A measured value and its interval, which is at 95% unless its maker says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Estimate {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl Estimate {
    pub fn exact(value: f64) -> Self {
        Self { value, low: value, high: value }
    }

    /// The mean of independent samples that cannot be negative. One sample gives no interval.
    pub fn mean(samples: &[f64]) -> Self {
        let (value, count) = (mean(samples), samples.len() as f64);
        if samples.len() < 2 {
            return Self::exact(value);
        }
        let margin = student(samples.len() - 1) * (variance(samples) / (count - 1.0)).sqrt();
        Self { value, low: (value - margin).max(0.0), high: value + margin }
    }

    /// The mean of a series whose neighbours are alike, with the interval from ten stretches of it.
    pub fn mean_of_series(series: &[f64]) -> Self {
        let means: Vec<f64> = series.chunks(series.len().div_ceil(10).max(1)).map(mean).collect();
        Self::mean(&means).centred_on(mean(series))
    }

    /// The same interval around a better value.
    pub fn centred_on(self, value: f64) -> Self {
        self.map(|bound| (bound + value - self.value).max(0.0))
    }

    /// The median, between the order statistics that hold it whatever the distribution.
    pub fn median(samples: &[f64]) -> Self {
        let margin = Z_95 * 0.5 / (samples.len() as f64).sqrt();
        let [low, value, high] = [0.5 - margin, 0.5, 0.5 + margin].map(|share| quantile(samples, share));
        Self { value, low, high }
    }

    /// Wilson's interval. A guess among k equals counts as 1/k of a success.
    pub fn share(successes: f64, trials: usize) -> Self {
        wilson(successes, trials, Z_95)
    }

    /// The share of right guesses of a fair coin, less one half. At 99%, because a table holds
    /// several that should all be zero.
    pub fn advantage(wins: usize, trials: usize) -> Self {
        wilson(wins as f64, trials, Z_99).map(|share| share - 0.5)
    }

    pub fn contains(&self, value: f64) -> bool {
        (self.low..=self.high).contains(&value)
    }

    /// `rising` must keep the order of its arguments.
    pub fn map(self, rising: impl Fn(f64) -> f64) -> Self {
        Self { value: rising(self.value), low: rising(self.low), high: rising(self.high) }
    }

    pub fn show(&self, unit: fn(f64) -> String) -> String {
        let [value, low, high] = [self.value, self.low, self.high].map(unit);
        if low == high { value } else { format!("{value} ({low} to {high})") }
    }
}

fn wilson(successes: f64, trials: usize, z: f64) -> Estimate {
    let (trials, value) = (trials as f64, successes / trials as f64);
    let centre = (successes + z * z / 2.0) / (trials + z * z);
    let margin = z * (trials * value * (1.0 - value) + z * z / 4.0).sqrt() / (trials + z * z);
    Estimate { value, low: (centre - margin).max(0.0), high: (centre + margin).min(1.0) }
}

/// By the Cornish-Fisher expansion.
fn student(freedom: usize) -> f64 {
    let expansion = Z_95 + 2.372 / freedom as f64 + 2.823 / (freedom as f64).powi(2);
    SMALL_T_95.get(freedom - 1).copied().unwrap_or(expansion)
}

pub fn mean(samples: &[f64]) -> f64 {
    samples.iter().sum::<f64>() / samples.len() as f64
}

pub fn variance(samples: &[f64]) -> f64 {
    let centre = mean(samples);
    samples.iter().map(|sample| (sample - centre).powi(2)).sum::<f64>() / samples.len() as f64
}

/// Not a number if there are no samples.
pub fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (share.clamp(0.0, 1.0) * (sorted.len() as f64 - 1.0)).round();
    sorted.get(rank as usize).copied().unwrap_or(f64::NAN)
}

/// In bits, of the distribution in proportion to `weights`.
pub fn entropy(weights: impl Iterator<Item = f64> + Clone) -> f64 {
    let total: f64 = weights.clone().sum();
    weights.filter(|weight| *weight > 0.0).map(|weight| weight / total * (total / weight).log2()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rounded(estimate: Estimate) -> [f64; 3] {
        [estimate.low, estimate.value, estimate.high].map(|bound| (bound * 1000.0).round() / 1000.0)
    }

    #[test]
    fn intervals_match_textbook_values() {
        assert_eq!(rounded(Estimate::share(50.0, 100)), [0.404, 0.5, 0.596]);
        assert_eq!(rounded(Estimate::share(0.0, 10)), [0.0, 0.0, 0.278]);
        assert_eq!(rounded(Estimate::mean(&[1.0, 2.0, 3.0, 4.0, 5.0])), [1.037, 3.0, 4.963]);
        assert!((student(9) - 2.262).abs() < 0.005);
        let ranks: Vec<f64> = (0..=100).map(f64::from).collect();
        assert_eq!(rounded(Estimate::median(&ranks)), [40.0, 50.0, 60.0]);
        assert_eq!(entropy([2.0, 1.0, 1.0, 0.0].into_iter()), 1.5);
    }
}
