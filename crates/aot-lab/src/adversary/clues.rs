//! Learning, from cells whose senders are known, how much each thing that can be seen speaks for a user.

/// The weight of what cannot be so. No sum of other evidence makes up for it.
pub const RULED_OUT: f64 = -1e6;
/// What no true sender ever showed is ruled out, if chance would have had so many show it.
const EXPECTED_TO_RULE_OUT: f64 = 15.0;
/// A count nearer to chance than so many standard deviations weighs nothing, or noise would drown real clues.
const DEVIATIONS: f64 = 3.0;
/// The values that a clue tells apart. Larger ones count as the last.
const VALUES: usize = 16;

/// One clue's tally. A clue is a pair: something seen of the cell, and something seen of a user.
#[derive(Default)]
pub struct Weights([[Tally; VALUES]; VALUES]);

#[derive(Clone, Copy, Default)]
struct Tally {
    senders: f64,
    /// How many senders would have shown it if it meant nothing.
    expected: f64,
}

fn index(value: usize) -> usize {
    value.min(VALUES - 1)
}

impl Weights {
    /// One cell, with what each of `users` showed. The sender must be among them.
    pub fn learn(&mut self, cell: usize, sender: usize, users: impl ExactSizeIterator<Item = usize>) {
        let (tallies, share) = (&mut self.0[index(cell)], 1.0 / users.len() as f64);
        tallies[index(sender)].senders += 1.0;
        for shown in users {
            tallies[index(shown)].expected += share;
        }
    }

    /// For what a user shows, the logarithm of how much likelier this cell's sender is to show it than anyone.
    pub fn for_cell(&self, cell: usize) -> impl Fn(usize) -> f64 + use<> {
        let weights = self.0[index(cell)].map(|Tally { senders, expected }| {
            if senders == 0.0 && expected >= EXPECTED_TO_RULE_OUT {
                RULED_OUT
            } else if (senders - expected).abs() > DEVIATIONS * (expected + 1.0).sqrt() {
                ((senders + 1.0) / (expected + 1.0)).ln()
            } else {
                0.0
            }
        });
        move |shown| weights[index(shown)]
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::sim::stream;

    #[test]
    fn a_clue_that_follows_the_sender_one_time_in_five_names_it_after_200_cells() {
        let mut rng = stream(1, "test", 0);
        let mut cell = |leak: f64| {
            let users: Vec<usize> = (0..100).map(|_| rng.random_range(0..4)).collect();
            (if rng.random_bool(leak) { users[0] } else { rng.random_range(0..4) }, users)
        };
        let mut named = |leak: f64| {
            let mut weights = Weights::default();
            for (seen, users) in (0..5000).map(|_| cell(leak)) {
                weights.learn(seen, users[0], users.iter().copied());
            }
            let hunt = |_: &u32| {
                let cells: Vec<_> = (0..200).map(|_| cell(leak)).collect();
                let score = |user: usize| {
                    cells.iter().map(|(seen, users)| weights.for_cell(*seen)(users[user])).sum::<f64>()
                };
                (1..100).all(|other| score(other) < score(0))
            };
            (0..20).filter(hunt).count()
        };
        assert!(named(0.2) >= 17);
        assert!(named(0.0) <= 2);
    }
}
