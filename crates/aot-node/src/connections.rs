//! The open connections. When there is no room the least useful is closed, so that idle ones cannot
//! lock anybody out.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use aot_net::lock;
use tokio::sync::{Notify, Semaphore};

use crate::Limits;
use crate::throttle::{Caller, ClientKey};

/// For the handshake and the first request together.
const FIRST_REQUEST: Duration = Duration::from_secs(15);
/// From one request to the next. It also bounds slow headers, and slow reading of a reply.
const IDLE: Duration = Duration::from_secs(180);
/// Connections of one member that are safe from eviction and from the limit for each client.
const PER_MEMBER: usize = 32;
/// What one address may hold of the budget for large bodies: as a client, and as a member.
const SHARES_KIB: [usize; 2] = [12 * 1024, 48 * 1024];

pub(crate) struct Connections {
    limits: Limits,
    started: Instant,
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    all: HashMap<u64, Arc<Activity>>,
    next_id: u64,
}

struct Activity {
    client: ClientKey,
    /// Common to all of one address's connections.
    shares: [Arc<Semaphore>; 2],
    member: std::sync::OnceLock<aot_wire::directory::NodeId>,
    has_asked: AtomicBool,
    /// Milliseconds after `started`.
    last: AtomicU64,
    evicted: Notify,
}

/// A connection's place; dropping it gives the place up.
pub(crate) struct Place {
    connections: Arc<Connections>,
    id: u64,
    activity: Arc<Activity>,
}

impl Connections {
    pub fn new(limits: Limits) -> Self {
        Self { limits, started: Instant::now(), open: Mutex::default() }
    }

    pub fn len(&self) -> usize {
        lock(&self.open).all.len()
    }

    fn now(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// Also says whether another connection had to go.
    pub fn admit(self: &Arc<Self>, client: ClientKey) -> (Place, bool) {
        let mut open = lock(&self.open);
        let strangers = open.all.iter().filter(|(_, activity)| activity.member.get().is_none());
        let is_client_full = strangers.clone().filter(|(_, activity)| activity.client == client).count()
            >= self.limits.connections_per_client.get() as usize;
        let is_full = open.all.len() >= self.limits.connections.get() as usize;
        let candidates = strangers
            .filter(|(_, activity)| if is_client_full { activity.client == client } else { is_full });
        let worst = candidates
            .min_by_key(|(id, activity)| {
                (activity.has_asked.load(Relaxed), activity.last.load(Relaxed), **id)
            })
            .map(|(id, _)| *id);
        let evicted =
            worst.and_then(|id| open.all.remove(&id)).inspect(|activity| activity.evicted.notify_one());

        let sibling = open.all.values().find(|activity| activity.client == client);
        let activity = Arc::new(Activity {
            client,
            shares: sibling.map_or_else(
                || SHARES_KIB.map(|share| Arc::new(Semaphore::new(share))),
                |sibling| sibling.shares.clone(),
            ),
            member: Default::default(),
            has_asked: false.into(),
            last: self.now().into(),
            evicted: Notify::new(),
        });
        open.next_id += 1;
        let id = open.next_id;
        open.all.insert(id, activity.clone());
        (Place { connections: self.clone(), id, activity }, evicted.is_some())
    }

    pub fn close_all(&self) {
        lock(&self.open).all.values().for_each(|activity| activity.evicted.notify_one());
    }
}

impl Place {
    pub fn caller(&self) -> Caller {
        Caller { client: self.activity.client, connection: self.id }
    }

    pub fn share(&self, as_member: bool) -> &Arc<Semaphore> {
        &self.activity.shares[usize::from(as_member)]
    }

    pub fn note_member(&self, member: aot_wire::directory::NodeId) {
        if self.activity.member.get().is_none() {
            let open = lock(&self.connections.open);
            if open.all.values().filter(|activity| activity.member.get() == Some(&member)).count()
                < PER_MEMBER
            {
                self.activity.member.get_or_init(|| member);
            }
        }
    }

    pub fn note_request(&self) {
        self.activity.has_asked.store(true, Relaxed);
        self.activity.last.store(self.connections.now(), Relaxed);
    }

    /// Resolves when the connection is to be closed.
    pub async fn expired(&self) {
        loop {
            let patience = if self.activity.has_asked.load(Relaxed) { IDLE } else { FIRST_REQUEST };
            let deadline =
                self.connections.started + Duration::from_millis(self.activity.last.load(Relaxed)) + patience;
            if Instant::now() >= deadline
                || tokio::time::timeout_at(deadline.into(), self.activity.evicted.notified()).await.is_ok()
            {
                return;
            }
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        lock(&self.connections.open).all.remove(&self.id);
    }
}
