//! The open connections. When there is no room, the address that has the most loses its least useful
//! one, so that nobody can be locked out.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use aot_net::lock;
use aot_wire::pass::PassDigest;
use tokio::sync::Notify;

use crate::Limits;
use crate::throttle::{Caller, ClientKey, ConnectionUsage, Share};

/// For the handshake and the first request together.
const FIRST_REQUEST: Duration = Duration::from_secs(15);
/// From one request to the next. It also bounds slow headers, and slow reading of a reply.
const IDLE: Duration = Duration::from_secs(180);
/// Connections of one member that are safe from eviction and from the limit for each client.
const PER_MEMBER: usize = 32;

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
    /// How many connections its address has.
    siblings: Arc<AtomicUsize>,
    member: std::sync::OnceLock<aot_wire::directory::NodeId>,
    has_asked: AtomicBool,
    /// Milliseconds after `started`.
    last: AtomicU64,
    evicted: Arc<Notify>,
}

/// A connection's place; dropping it gives the place up.
pub(crate) struct Place {
    connections: Arc<Connections>,
    id: u64,
    activity: Arc<Activity>,
    opened: Instant,
    used: ConnectionUsage,
    pass: Mutex<Option<PassDigest>>,
}

impl Open {
    fn remove(&mut self, id: u64) -> Option<Arc<Activity>> {
        self.all.remove(&id).inspect(|activity| _ = activity.siblings.fetch_sub(1, Relaxed))
    }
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
                let siblings = Reverse(activity.siblings.load(Relaxed));
                (siblings, activity.has_asked.load(Relaxed), activity.last.load(Relaxed), **id)
            })
            .map(|(id, _)| *id);
        let evicted = worst.and_then(|id| open.remove(id)).inspect(|activity| activity.evicted.notify_one());

        let sibling = open.all.values().find(|activity| activity.client == client);
        let siblings = sibling.map(|sibling| sibling.siblings.clone()).unwrap_or_default();
        siblings.fetch_add(1, Relaxed);
        let activity = Arc::new(Activity {
            client,
            siblings,
            member: Default::default(),
            has_asked: false.into(),
            last: self.now().into(),
            evicted: Arc::default(),
        });
        open.next_id += 1;
        let id = open.next_id;
        open.all.insert(id, activity.clone());
        (
            Place {
                connections: self.clone(),
                id,
                activity,
                opened: Instant::now(),
                used: Default::default(),
                pass: Mutex::default(),
            },
            evicted.is_some(),
        )
    }

    pub fn close_all(&self) {
        lock(&self.open).all.values().for_each(|activity| activity.evicted.notify_one());
    }
}

impl Place {
    pub fn caller(&self) -> Caller {
        Caller { client: self.activity.client, connection: self.id }
    }

    pub fn share(&self) -> Share<'_> {
        let Activity { client, siblings, .. } = &*self.activity;
        Share {
            client: *client,
            connections: siblings.load(Relaxed),
            age: self.opened.elapsed(),
            used: &self.used,
        }
    }

    /// Closes the connection when it is notified.
    pub fn eviction(&self) -> Arc<Notify> {
        self.activity.evicted.clone()
    }

    pub fn show(&self, pass: Option<PassDigest>) {
        *lock(&self.pass) = pass;
    }

    pub fn pass(&self) -> Option<PassDigest> {
        *lock(&self.pass)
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
        lock(&self.connections.open).remove(self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn busy_connections_of_one_address_do_not_push_out_the_idle_one_of_another() {
        let limits = Limits { connections: 8.try_into().unwrap(), ..Limits::default() };
        let connections = Arc::new(Connections::new(limits));
        let is_open = |place: &Place| lock(&connections.open).all.contains_key(&place.id);
        let (lone, _) = connections.admit(ClientKey(1));
        let crowd: Vec<Place> =
            (0..50).map(|_| connections.admit(ClientKey(2)).0).inspect(Place::note_request).collect();
        assert!(is_open(&lone));
        assert_eq!(crowd.iter().filter(|place| is_open(place)).count(), 7);
        assert_eq!(crowd[49].share().connections, 7);
    }
}
