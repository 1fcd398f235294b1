//! How long a call may take: for as long as its bytes keep moving, however slowly.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::{Instant, timeout};

#[derive(Clone, Copy)]
pub(crate) struct Patience {
    /// For a connection, with its handshakes.
    pub connecting: Duration,
    /// With no byte sent or received.
    silence: Duration,
    /// The slowest usable rate, in bytes a second. Below it a peer could hold a call for ever.
    slowest: u64,
}

impl Patience {
    pub const NODE: Self =
        Self { connecting: Duration::from_secs(5), silence: Duration::from_secs(10), slowest: 64 * 1024 };
    /// A client's calls may share a line of 8 kB a second.
    pub const CLIENT: Self =
        Self { connecting: Duration::from_secs(30), silence: Duration::from_secs(20), slowest: 1024 };

    /// Tor itself gives up on a circuit after two minutes, and then says why.
    pub const PROXIED: Self = Self { connecting: Duration::from_secs(130), ..Self::CLIENT };

    /// `None` if `work` fell silent, or its rate stayed too low. `moved` counts the connection's bytes.
    /// The system takes a request's `sent` bytes at once, so the silence in which it sends them is allowed for.
    pub async fn wait<T>(self, moved: &AtomicU64, sent: usize, work: impl Future<Output = T>) -> Option<T> {
        let at_rate = |bytes: u64, rate: u64| Duration::from_millis(bytes * 1000 / rate);
        let (started, first) = (Instant::now(), moved.load(Ordering::Relaxed));
        let silence = self.silence + at_rate(sent as u64, 4 * self.slowest);
        let (mut work, mut last) = (std::pin::pin!(work), (started, first));
        loop {
            if let Ok(done) = timeout(self.silence / 8, &mut work).await {
                return Some(done);
            }
            let total = moved.load(Ordering::Relaxed);
            if total > last.1 {
                last = (Instant::now(), total);
            }
            if last.0.elapsed() >= silence
                || started.elapsed() >= silence + at_rate(total - first, self.slowest)
            {
                return None;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a reply that brings `bytes` every `gap` seconds for ten minutes is waited for.
    async fn is_awaited(bytes: u64, gap: u64) -> bool {
        let moved = AtomicU64::new(0);
        let reply = async {
            for _ in 0..600 / gap {
                tokio::time::sleep(Duration::from_secs(gap)).await;
                moved.fetch_add(bytes, Ordering::Relaxed);
            }
        };
        Patience::CLIENT.wait(&moved, 0, reply).await.is_some()
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_reply_is_awaited_but_not_a_silent_or_a_dripping_one() {
        assert!(is_awaited(16_000, 10).await);
        assert!(!is_awaited(1_000_000, 30).await);
        assert!(!is_awaited(100, 1).await);
    }
}
