//! Erasing the messages whose time is up.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use aot_wire::Millis;

use super::Keeper;
use crate::Event;
use crate::store::Touched;

/// In one commit.
const BATCH: usize = 256;
/// The clock can jump, as after a sleep.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const SHORTEST_WAIT: Duration = Duration::from_millis(200);
const RETRY_MS: Millis = 60_000;
const STUCK: &str = "a file that should have disappeared cannot be removed, and is tried again each minute; close any program that has it open";

#[derive(Default)]
pub(super) struct Expiries {
    times: HashMap<u64, Millis>,
    in_order: BTreeSet<(Millis, u64)>,
    /// Those whose files could not be removed.
    stuck: BTreeSet<u64>,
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
        if at.is_none() {
            self.stuck.remove(&id);
        }
        self.times.extend(at.map(|at| (id, at)));
        self.in_order.extend(at.map(|at| (at, id)));
    }

    pub fn problem(&self) -> Option<String> {
        (!self.stuck.is_empty()).then(|| STUCK.into())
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

    /// What cannot be erased now is tried again later, and holds up nothing else.
    pub(super) fn expire(&mut self) {
        while !self.expiries.in_order.is_empty() && !self.is_pausing() {
            let now = self.now();
            let due: Vec<u64> =
                self.expiries.in_order.range(..=(now, u64::MAX)).take(BATCH).map(|(_, id)| *id).collect();
            if due.is_empty() {
                return;
            }
            let mut rows = Vec::new();
            for id in due {
                let begun = self.store.begin_erasing(id);
                self.expiries.set(id, (!matches!(begun, Ok(None))).then_some(now + RETRY_MS));
                match begun {
                    Ok(row) => rows.extend(row),
                    Err(_) if self.expiries.stuck.insert(id) => {
                        self.emit(Event::Warning { text: STUCK.into() })
                    }
                    Err(_) => {}
                }
            }
            // `commit` tells the user of a failure.
            self.delete(&rows).ok();
        }
    }
}
