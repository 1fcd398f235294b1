//! Erasing the messages whose time is up.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use aot_wire::Millis;

use super::Keeper;
use crate::store::Touched;

/// In one commit.
const BATCH: usize = 256;
/// The clock can jump, as after a sleep.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const SHORTEST_WAIT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Expiries {
    times: HashMap<u64, Millis>,
    in_order: BTreeSet<(Millis, u64)>,
}

impl Expiries {
    pub fn new(timed: Vec<(u64, Millis)>) -> Self {
        let mut expiries = Self::default();
        timed.into_iter().for_each(|(id, at)| expiries.set(id, Some(at)));
        expiries
    }

    fn set(&mut self, id: u64, at: Option<Millis>) {
        if let Some(earlier) = self.times.remove(&id) {
            self.in_order.remove(&(earlier, id));
        }
        self.times.extend(at.map(|at| (id, at)));
        self.in_order.extend(at.map(|at| (at, id)));
    }

    pub fn note(&mut self, touched: &Touched) {
        touched.timed.iter().for_each(|&(id, at)| self.set(id, Some(at)));
        touched.deleted.iter().for_each(|&id| self.set(id, None));
    }
}

impl Keeper {
    pub(super) fn until_expiry(&self) -> Duration {
        let wait = |(at, _): &(Millis, u64)| {
            Duration::from_millis(at.saturating_sub(self.now())).clamp(SHORTEST_WAIT, LONGEST_WAIT)
        };
        self.expiries.in_order.first().map_or(Duration::MAX, wait)
    }

    /// If the profile cannot be written, `commit` tells the user, and this is tried again.
    pub(super) fn expire(&mut self) {
        while !self.expiries.in_order.is_empty() && !self.is_pausing() {
            let due = self.expiries.in_order.range(..=(self.now(), u64::MAX)).take(BATCH);
            let due: Vec<u64> = due.map(|(_, id)| *id).collect();
            let Ok(rows) = due.iter().map(|id| self.store.any_message(*id)).collect::<Result<Vec<_>, _>>()
            else {
                return;
            };
            if due.is_empty() || self.delete(&rows.into_iter().flatten().collect::<Vec<_>>()).is_err() {
                return;
            }
            due.into_iter().for_each(|id| self.expiries.set(id, None));
        }
    }
}
