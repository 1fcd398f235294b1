//! From what an adversary measured to its guess.

use crate::stats::Estimate;

/// One toss of the challenger's coin, and what the adversary measured afterwards.
pub struct Trial {
    pub coin: bool,
    pub features: Vec<f64>,
}

/// Guesses `above` when a feature exceeds a threshold, and the opposite otherwise.
#[derive(Clone, Copy, Default)]
struct Rule {
    feature: usize,
    threshold: f64,
    above: bool,
}

/// The advantage, over `scored`, of the rule that does best over `practice`. The two must not
/// overlap: some rule always fits the trials that it was chosen on.
pub fn advantage(practice: &[Trial], scored: &[Trial]) -> Estimate {
    let Rule { feature, threshold, above } = best_rule(practice);
    let is_won = |trial: &&Trial| ((trial.features[feature] > threshold) == above) == trial.coin;
    Estimate::advantage(scored.iter().filter(is_won).count(), scored.len())
}

fn best_rule(practice: &[Trial]) -> Rule {
    let (mut best, mut most_wins) = (Rule::default(), 0);
    for feature in 0..practice.first().map_or(0, |trial| trial.features.len()) {
        let mut sorted: Vec<(f64, bool)> =
            practice.iter().map(|trial| (trial.features[feature], trial.coin)).collect();
        sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
        // Of guessing true above the threshold, as that rises through the values.
        let mut wins = sorted.iter().filter(|(_, coin)| *coin).count();
        for (index, &(value, coin)) in sorted.iter().enumerate() {
            wins = if coin { wins - 1 } else { wins + 1 };
            let Some((next, _)) = sorted.get(index + 1).filter(|(next, _)| *next > value) else { continue };
            for (above, wins) in [(true, wins), (false, sorted.len() - wins)] {
                if wins > most_wins {
                    (best, most_wins) = (Rule { feature, threshold: value.midpoint(*next), above }, wins);
                }
            }
        }
    }
    best
}

/// The chance that a pick at random among `suspects` is `target`.
pub fn chance_of_naming<T: PartialEq>(target: &T, suspects: &[T]) -> f64 {
    suspects.iter().filter(|suspect| *suspect == target).count() as f64 / suspects.len().max(1) as f64
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::sim::stream;

    #[test]
    fn a_faint_leak_among_noise_is_found_and_noise_alone_gives_nothing() {
        let with_leak = |leak: f64| {
            let mut rng = stream(1, "test", 0);
            let trial = |_| {
                let (coin, mut features) = (rng.random(), rng.random::<[f64; 20]>().to_vec());
                features[7] -= if coin { leak } else { 0.0 };
                Trial { coin, features }
            };
            let trials: Vec<Trial> = (0..12_000).map(trial).collect();
            advantage(&trials[..2000], &trials[2000..])
        };
        assert!(with_leak(0.0).contains(0.0));
        assert!(with_leak(0.1).contains(0.05) && !with_leak(0.1).contains(0.0));
    }
}
