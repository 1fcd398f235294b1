//! Work that blocks, run off the async runtime from a bounded queue.
//!
//! The address that has lately had the least time goes next, and within it the connection that has. When
//! the queue is full, the address with the most in it gives way. Transfers that wait for one window are
//! answered together.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use aot_mixnet::board::{Library, Query, Served};
use aot_net::{clock, lock};
use aot_wire::crypto::SystemRandom;
use aot_wire::message::{Refusal, Refused};
use tokio::sync::oneshot;

use crate::throttle::{Caller, ClientKey};

/// Work that has waited this long is refused: its round is over.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// The time that callers have had counts half as much after each of these.
const HALF_LIFE: Duration = Duration::from_secs(10);

type Answer<T> = oneshot::Sender<Result<T, Refusal>>;

pub(crate) struct Workers {
    threads: usize,
    capacity: usize,
    queue: Arc<Mutex<Queue>>,
}

struct Queue {
    /// Oldest first.
    jobs: Vec<Job>,
    running: usize,
    /// Of each address under `None`, and of each of its connections.
    had: HashMap<(ClientKey, Option<u64>), Duration>,
    halved: Instant,
}

struct Job {
    caller: Caller,
    since: Instant,
    work: Work,
}

enum Work {
    Alone(Box<dyn FnOnce() -> Result<Vec<u8>, Refusal> + Send>, Answer<Vec<u8>>),
    Transfer(Arc<Library>, Query, Answer<Served>),
}

fn busy() -> Refusal {
    Refused::Busy.because("the board is busy; try again soon")
}

impl Workers {
    pub fn new(threads: usize, capacity: usize) -> Self {
        let queue = Queue { jobs: Vec::new(), running: 0, had: HashMap::new(), halved: Instant::now() };
        Self { threads, capacity, queue: Arc::new(Mutex::new(queue)) }
    }

    /// Work whose caller has gone is dropped unless it has begun.
    pub async fn run(
        &self,
        caller: Caller,
        work: impl FnOnce() -> Result<Vec<u8>, Refusal> + Send + 'static,
    ) -> Result<Vec<u8>, Refusal> {
        let (answer, answered) = oneshot::channel();
        self.enqueue(caller, Work::Alone(Box::new(work), answer))?;
        answered.await.unwrap_or_else(|_| Err(busy()))
    }

    /// Refuses at once, so that no key halves are gathered for a transfer that finds no room.
    pub fn transfer(
        &self,
        caller: Caller,
        library: Arc<Library>,
        query: Query,
    ) -> Result<impl Future<Output = Result<Served, Refusal>>, Refusal> {
        let (answer, answered) = oneshot::channel();
        self.enqueue(caller, Work::Transfer(library, query, answer))?;
        Ok(async { answered.await.unwrap_or_else(|_| Err(busy())) })
    }

    fn enqueue(&self, caller: Caller, work: Work) -> Result<(), Refusal> {
        let mut queue = lock(&self.queue);
        if queue.jobs.len() >= self.capacity && !queue.make_room(caller) {
            return Err(busy());
        }
        queue.jobs.push(Job { caller, since: Instant::now(), work });
        if queue.running < self.threads {
            // Taken here, so that the job leaves the queue's room at once.
            let (first, shared) = (queue.next_batch(), self.queue.clone());
            queue.running += 1;
            tokio::task::spawn_blocking(move || work_off(&shared, first));
        }
        Ok(())
    }
}

fn work_off(queue: &Mutex<Queue>, mut batch: Vec<Job>) {
    loop {
        let (callers, started): (Vec<Caller>, _) =
            (batch.iter().map(|job| job.caller).collect(), Instant::now());
        // A panic drops the batch's answers, and must not cost the pool a thread.
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| carry_out(batch))).ok();
        let mut queue = lock(queue);
        queue.charge(&callers, started.elapsed());
        batch = queue.next_batch();
        if batch.is_empty() {
            queue.running -= 1;
            return;
        }
    }
}

fn carry_out(batch: Vec<Job>) {
    let (mut shared, mut queries, mut answers) = (None, Vec::new(), Vec::new());
    for job in batch {
        match job.work {
            Work::Alone(work, answer) => _ = answer.send(work()),
            Work::Transfer(library, query, answer) => {
                shared = Some(library);
                queries.push(query);
                answers.push(answer);
            }
        }
    }
    let served = shared.map(|library| library.answer(clock::wall(), &queries, &mut SystemRandom));
    for (answer, served) in answers.into_iter().zip(served.unwrap_or_default()) {
        answer.send(served).ok();
    }
}

impl Queue {
    /// Drops the newest job of whoever has the most waiting, if that is more than `caller` would have.
    fn make_room(&mut self, caller: Caller) -> bool {
        let mut waiting = HashMap::<_, usize>::new();
        for share in self.jobs.iter().map(|job| job.caller).chain([caller]).flat_map(Caller::shares) {
            *waiting.entry(share).or_default() += 1;
        }
        let load = |caller: Caller| caller.shares().map(|share| waiting[&share]);
        let heaviest = (0..self.jobs.len()).max_by_key(|index| load(self.jobs[*index].caller));
        heaviest
            .filter(|index| load(self.jobs[*index].caller) > load(caller))
            .map(|index| self.jobs.remove(index))
            .is_some()
    }

    fn next_batch(&mut self) -> Vec<Job> {
        self.jobs.retain(|job| {
            let is_awaited = match &job.work {
                Work::Alone(_, answer) => !answer.is_closed(),
                Work::Transfer(.., answer) => !answer.is_closed(),
            };
            is_awaited && job.since.elapsed() < MAX_WAIT
        });
        let had =
            |job: &Job| job.caller.shares().map(|share| self.had.get(&share).copied().unwrap_or_default());
        let Some(next) = (0..self.jobs.len()).min_by_key(|index| had(&self.jobs[*index])) else {
            return Vec::new();
        };
        let first = self.jobs.remove(next);
        let goes_along = |job: &mut Job| matches!((&first.work, &job.work), (Work::Transfer(_, first, _), Work::Transfer(_, other, _)) if first.goes_with(other));
        let mut batch: Vec<Job> = self.jobs.extract_if(.., goes_along).take(aot_pir::MAX_BATCH - 1).collect();
        batch.push(first);
        batch
    }

    fn charge(&mut self, callers: &[Caller], time: Duration) {
        if self.halved.elapsed() >= HALF_LIFE {
            self.halved = Instant::now();
            self.had.retain(|_, had| {
                *had /= 2;
                *had > Duration::from_millis(1)
            });
        }
        for share in callers.iter().copied().flat_map(Caller::shares) {
            *self.had.entry(share).or_default() += time / callers.len() as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;
    use crate::Limits;
    use crate::throttle::Throttle;

    #[tokio::test]
    async fn a_full_queue_refuses_its_heaviest_caller_and_serves_the_lightest_first() {
        let (workers, throttle) = (Workers::new(1, 3), Throttle::new(Limits::default()));
        let caller = |address: &str| Caller {
            client: throttle.key(std::net::SocketAddr::new(address.parse().unwrap(), 1)),
            connection: 0,
        };
        let (greedy, modest) = (caller("192.0.2.1"), caller("192.0.2.2"));
        let (release, released) = std::sync::mpsc::channel::<()>();
        let order = Arc::new(Mutex::new(Vec::new()));
        let job = |caller, number: u8| {
            let order = order.clone();
            Box::pin(workers.run(caller, move || {
                lock(&order).push(number);
                Ok(vec![number])
            }))
        };
        let mut context = Context::from_waker(Waker::noop());
        let mut blocking = pin!(workers.run(greedy, move || Ok(vec![u8::from(released.recv().is_ok())])));
        assert!(blocking.as_mut().poll(&mut context).is_pending());

        let mut jobs = [job(greedy, 1), job(greedy, 2), job(greedy, 3), job(greedy, 4), job(modest, 5)];
        let at_once = jobs.each_mut().map(|job| job.as_mut().poll(&mut context));
        assert_eq!(
            at_once,
            [Poll::Pending, Poll::Pending, Poll::Pending, Poll::Ready(Err(busy())), Poll::Pending]
        );
        drop(release);
        let [first, second, third, _, fifth] = jobs;
        assert_eq!(
            tokio::join!(first, second, third, fifth),
            (Ok(vec![1]), Ok(vec![2]), Err(busy()), Ok(vec![5]))
        );
        assert_eq!(*lock(&order), [5, 1, 2]);
    }
}
