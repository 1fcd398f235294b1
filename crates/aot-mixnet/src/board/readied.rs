//! The newest records of one log, encoded for PIR when they are first asked for.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use aot_pir::RecordSource;
use aot_wire::Millis;
use aot_wire::crypto::{PirServer, Suite};

use super::library::lock;

#[derive(Default)]
pub(super) struct Readied(Mutex<Option<Live>>);

struct Live {
    server: Arc<dyn PirServer>,
    capacity: u64,
    ready_to: u64,
    used_at: Millis,
}

/// The records to keep for a window of `len`, which lags the log by the time between news and transfer.
pub(super) fn with_slack(len: u32) -> u64 {
    u64::from(len + (len / 8).max(64))
}

impl Readied {
    /// A server that has the newest `window` of the `held` positions ready.
    pub fn server(
        &self,
        suite: &dyn Suite,
        now: Millis,
        window: u32,
        held: Range<u64>,
        source: &dyn RecordSource,
    ) -> io::Result<Arc<dyn PirServer>> {
        let (capacity, mut live) = (with_slack(window), lock(&self.0));
        live.take_if(|live| live.capacity != capacity);
        let server = || suite.pir().server(capacity as usize);
        let live = live.get_or_insert_with(|| Live { server: server(), capacity, ready_to: 0, used_at: now });
        let from = live.ready_to.max(held.end.saturating_sub(capacity)).max(held.start);
        live.server.ready(from..held.end, source)?;
        (live.ready_to, live.used_at) = (from.max(held.end), now);
        Ok(live.server.clone())
    }

    pub fn forget_if_unused_since(&self, time: Millis) {
        // A query may hold this lock for a while, and publication must not wait for it.
        if let Ok(mut live) = self.0.try_lock() {
            live.take_if(|live| live.used_at < time);
        }
    }
}
