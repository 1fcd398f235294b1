//! Hostile nodes who are told the tags of a user's messages, and look for the receiver among those who
//! fetch more than the schedule explains.
//!
//! In the paper: section 6.2, replay, tagging, traffic analysis and intersection.

use aot_wire::message::Route;

use super::condition::Record;
use crate::stats::quantile;

/// The rounds after a tag's publication over which statistical disclosure adds up.
const AFTERMATH_ROUNDS: usize = 2;

pub struct Reactions<'a> {
    record: &'a Record,
    /// For each round and user, the transfers beyond the usual number for one who asked for the news.
    excess: Vec<Vec<f64>>,
}

impl<'a> Reactions<'a> {
    pub fn of(record: &'a Record) -> Self {
        let (view, users) = (record.tap.view(), record.crowd.world.users.len());
        let in_round = |round: usize| {
            let transfers = |user: usize| {
                let requests = view.requests_during(user, record.tick(round)..record.tick(round + 1));
                let is_online = requests.iter().any(|seen| seen.route == Route::News);
                is_online.then(|| requests.iter().filter(|seen| seen.is_transfer()).count() as f64)
            };
            let counts: Vec<Option<f64>> = (0..users).map(transfers).collect();
            // The lower quarter, since in a busy round even most users may have mail.
            let usual = quantile(&Vec::from_iter(counts.iter().copied().flatten()), 0.25);
            counts.into_iter().map(|count| count.map_or(0.0, |count| count - usual)).collect()
        };
        Self { record, excess: (0..record.round_count()).map(in_round).collect() }
    }

    /// For each message of `sender`, who made an extra transfer in the round in which its tag appeared.
    pub fn intersection(&self, sender: usize) -> Vec<Vec<f64>> {
        let reacted = |round: usize| self.excess[round].iter().map(|excess| excess.clamp(0.0, 1.0)).collect();
        self.rounds_of(sender).into_iter().map(reacted).collect()
    }

    /// For each message of `sender`, how much more than usual each user fetched afterwards. The limits keep
    /// a returning user's catching up from swamping the sum.
    pub fn statistical(&self, sender: usize) -> Vec<Vec<f64>> {
        let after = |round: usize| {
            let sum = |user: usize| {
                self.excess[round..].iter().take(AFTERMATH_ROUNDS).map(|all| all[user]).sum::<f64>()
            };
            (0..self.excess[round].len()).map(|user| sum(user).clamp(-1.0, 1.0)).collect()
        };
        self.rounds_of(sender).into_iter().map(after).collect()
    }

    fn rounds_of(&self, sender: usize) -> Vec<usize> {
        let view = self.record.tap.view();
        let postings = self.record.messages(sender).filter_map(|tags| view.posting(*tags.first()?));
        postings.map(|posting| self.record.round_at(posting.at)).collect()
    }
}
