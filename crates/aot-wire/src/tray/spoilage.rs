//! Which answers under a PIR key are still believed.
//!
//! A board that learnt which of its crafted answers decoded could work out the key's secret, and with it
//! every query. A client cannot tell such an answer from a bad record of another board. So a record that
//! fails to open spoils the key for that record's log only, and a few such logs spoil it for all.

use crate::directory::NodeId;

/// Failures that a key can show through mail, and through probes. Each tells a board which query it was.
pub const MAX_MAIL_FAILURES: usize = 3;
pub const MAX_PROBE_FAILURES: usize = 2;

pub(super) struct Spoilage {
    logs: Vec<NodeId>,
    limit: usize,
}

impl Spoilage {
    pub fn new(limit: usize) -> Self {
        Self { logs: Vec::new(), limit }
    }

    pub fn believes(&self, log: &NodeId) -> bool {
        self.logs.len() < self.limit && !self.logs.contains(log)
    }

    pub fn spoil(&mut self, log: NodeId) {
        if self.believes(&log) {
            self.logs.push(log);
        }
    }
}
