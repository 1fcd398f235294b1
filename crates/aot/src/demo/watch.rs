//! What the demo sees: the events of every node and of both users together, which nobody in a real
//! network can.

use std::sync::Arc;
use std::time::{Duration, Instant};

use aot_client::Observed;
use aot_mixnet as node;
use aot_wire::directory::NodeId;
use tokio::sync::broadcast;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};

/// Several minutes of the demo's traffic.
const CAPACITY: usize = 16_384;

#[derive(Clone, Debug)]
pub enum Source {
    Node(NodeId, node::Event),
    User(usize, Observed),
    /// The demo is stopping.
    End,
}

#[derive(Clone, Debug)]
pub struct Happening {
    /// Since the demo began.
    pub at: Duration,
    pub source: Source,
}

#[derive(Clone)]
pub struct Watch {
    started: Instant,
    sender: broadcast::Sender<Arc<Happening>>,
}

pub struct Recording(broadcast::Receiver<Arc<Happening>>);

impl Watch {
    pub fn new() -> Self {
        Self { started: Instant::now(), sender: broadcast::Sender::new(CAPACITY) }
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn tell(&self, source: Source) {
        self.sender.send(Arc::new(Happening { at: self.elapsed(), source })).ok();
    }

    pub fn node(&self, id: NodeId) -> aot_node::Observer {
        let watch = self.clone();
        Arc::new(move |event| watch.tell(Source::Node(id, event.clone())))
    }

    pub fn user(&self, user: usize) -> Arc<dyn Fn(Observed) + Send + Sync> {
        let watch = self.clone();
        Arc::new(move |event| watch.tell(Source::User(user, event)))
    }

    pub fn end(&self) {
        self.tell(Source::End);
    }

    pub fn record(&self) -> Recording {
        Recording(self.sender.subscribe())
    }
}

impl Recording {
    /// `None` at the demo's end. A reader that falls behind skips ahead.
    pub async fn next(&mut self) -> Option<Arc<Happening>> {
        loop {
            match self.0.recv().await {
                Ok(happening) => return (!matches!(happening.source, Source::End)).then_some(happening),
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return None,
            }
        }
    }

    /// All that has happened since the last call.
    pub fn drain(&mut self) -> Vec<Arc<Happening>> {
        let results = std::iter::repeat_with(|| self.0.try_recv());
        results
            .take_while(|result| !matches!(result, Err(TryRecvError::Empty | TryRecvError::Closed)))
            .flatten()
            .collect()
    }
}
