//! The only place that reads the time of day.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use aot_wire::Millis;

/// The wall clock must be this far ahead before it counts as a jump.
const JUMP_MS: Millis = 2000;

pub fn wall() -> Millis {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as Millis)
}

/// The wall clock, except that it never runs backwards. It does jump forwards, since the monotonic
/// clock of most systems stands still during a sleep.
pub struct SteadyClock {
    started: Instant,
    base: AtomicU64,
}

impl SteadyClock {
    pub fn start() -> Self {
        Self { started: Instant::now(), base: AtomicU64::new(wall()) }
    }

    pub fn now(&self) -> Millis {
        let elapsed = self.started.elapsed().as_millis() as Millis;
        let by_wall = wall().saturating_sub(elapsed);
        if by_wall > self.base.load(Ordering::Relaxed) + JUMP_MS {
            self.base.fetch_max(by_wall, Ordering::Relaxed);
        }
        self.base.load(Ordering::Relaxed) + elapsed
    }

    /// Exactly when this clock will show `time`, whenever it is asked.
    pub fn instant(&self, time: Millis) -> Instant {
        self.started + Duration::from_millis(time.saturating_sub(self.base.load(Ordering::Relaxed)))
    }
}
