//! Work that blocks, run off the async runtime from a bounded queue.

use std::sync::Arc;

use aot_wire::message::{Refusal, Refused};
use tokio::sync::Semaphore;

pub(crate) struct Workers {
    running: Arc<Semaphore>,
    places: Arc<Semaphore>,
}

impl Workers {
    pub fn new(threads: usize, queue: usize) -> Self {
        Self { running: Arc::new(Semaphore::new(threads)), places: Arc::new(Semaphore::new(threads + queue)) }
    }

    /// Refuses at once when the queue is full. Work whose caller has gone is dropped unless it has begun.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let busy = || Refused::Busy.because("the board is busy; try again soon");
        let place = self.places.clone().try_acquire_owned().map_err(|_| busy())?;
        let turn = self.running.clone().acquire_owned().await.map_err(|_| busy())?;
        let outcome = tokio::task::spawn_blocking(move || {
            let _held = (place, turn);
            work()
        });
        outcome.await.unwrap_or_else(|_| Err(Refused::Unavailable.because("the request failed")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_queue_says_busy_while_the_work_is_still_blocked() {
        let workers = Arc::new(Workers::new(1, 2));
        let gate = Arc::new(std::sync::RwLock::new(()));
        let (release, released) = std::sync::mpsc::channel::<()>();
        let (is_closed, closed) = tokio::sync::oneshot::channel();
        let keeper = gate.clone();
        std::thread::spawn(move || (keeper.write(), is_closed.send(()), released.recv()).2);
        closed.await.unwrap();

        let mut calls = tokio::task::JoinSet::new();
        for _ in 0..4 {
            let (workers, gate) = (workers.clone(), gate.clone());
            calls.spawn(async move {
                workers.run(move || Ok(gate.read().is_ok())).await.map_err(|refusal| refusal.kind)
            });
        }
        assert_eq!(calls.join_next().await.unwrap().unwrap(), Err(Refused::Busy));
        drop(release);
        assert_eq!(calls.join_all().await, [Ok(true); 3]);
    }
}
