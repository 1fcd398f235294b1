//! Rates for each client. Addresses are held only as keyed hashes, and only while a bucket refills.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Mutex;
use std::time::Duration;

use aot_net::lock;
use aot_wire::Millis;
use aot_wire::message::Route;
use aot_wire::rate::{Rate, Usage};

use crate::Limits;

const BURST_SECONDS: f64 = 10.0;
/// Requests at once that still count as within a connection's part of its address's rate.
const FAIR_BURST: f64 = 3.0;
/// Beyond this many clients at once, newcomers share one bucket.
const MAX_TRACKED: usize = 100_000;
const SWEEP_MS: Millis = 10_000;

/// Stands for an IPv4 address or an IPv6 /64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClientKey(pub u64);

/// One connection of one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Caller {
    pub client: ClientKey,
    pub connection: u64,
}

impl Caller {
    /// What it does counts against its address, and within that against its connection.
    pub fn shares(self) -> [(ClientKey, Option<u64>); 2] {
        [(self.client, None), (self.client, Some(self.connection))]
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Class {
    Submission,
    Transfer,
    KeyPiece,
    /// Costly to take in, and rare for honest clients.
    KeyUpload,
    Complaint,
    Connection,
    Other,
}

pub(crate) type ConnectionUsage = Mutex<[Usage; Class::Other as usize + 1]>;

/// One of an address's `connections`, among which its rates are divided.
#[derive(Clone, Copy)]
pub(crate) struct Share<'a> {
    pub client: ClientKey,
    pub connections: usize,
    pub age: Duration,
    pub used: &'a ConnectionUsage,
}

pub(crate) struct Throttle {
    limits: Limits,
    hasher: RandomState,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    usage: HashMap<(ClientKey, Class), Usage>,
    swept: Millis,
}

impl Throttle {
    pub fn new(limits: Limits) -> Self {
        Self { limits, hasher: RandomState::new(), state: Mutex::default() }
    }

    pub fn key(&self, peer: SocketAddr) -> ClientKey {
        ClientKey(match peer.ip().to_canonical() {
            _ if self.limits.by_connection => self.hasher.hash_one(peer),
            IpAddr::V4(address) => self.hasher.hash_one(address),
            IpAddr::V6(address) => self.hasher.hash_one(address.to_bits() >> 64),
        })
    }

    fn rate(&self, class: Class) -> Rate {
        let of = |limit: NonZeroU32, part: f64| {
            let per_second = f64::from(limit.get()) * part;
            Rate { per_second, burst: (per_second * BURST_SECONDS).max(1.0) }
        };
        match class {
            Class::Submission => of(self.limits.submissions_per_second, 1.0),
            Class::Transfer | Class::KeyPiece => of(self.limits.transfers_per_second, 1.0),
            Class::KeyUpload => of(self.limits.transfers_per_second, 0.2),
            Class::Complaint => of(self.limits.requests_per_second, 0.025),
            Class::Connection => of(self.limits.requests_per_second, 0.5),
            Class::Other => of(self.limits.requests_per_second, 1.0),
        }
    }

    pub fn admit(&self, share: Share<'_>, route: Route, now: Millis) -> bool {
        let class = match route {
            Route::RoundSubmit | Route::Submit => Class::Submission,
            Route::Transfer | Route::Fetch | Route::Record => Class::Transfer,
            Route::KeyPiece => Class::KeyPiece,
            Route::PirKey => Class::KeyUpload,
            Route::Trace | Route::Accuse | Route::Publish => Class::Complaint,
            _ => Class::Other,
        };
        let rate = self.rate(class);
        let per_second = rate.per_second / share.connections.max(1) as f64;
        // A new connection has earned nothing yet, or reconnecting would be a way to more.
        let fair = Rate { per_second, burst: FAIR_BURST.min(per_second * share.age.as_secs_f64()) };
        // Connections that want more than their part never get at the second half of the bucket.
        let is_fair = lock(share.used)[class as usize].admit(fair, now) && share.connections > 1;
        self.take(
            share.client,
            class,
            Rate { burst: rate.burst * if is_fair { 2.0 } else { 1.0 }, ..rate },
            now,
        )
    }

    /// A handshake is costly too.
    pub fn admit_connection(&self, client: ClientKey, now: Millis) -> bool {
        self.take(client, Class::Connection, self.rate(Class::Connection), now)
    }

    fn take(&self, client: ClientKey, class: Class, rate: Rate, now: Millis) -> bool {
        let mut state = lock(&self.state);
        if now.abs_diff(state.swept) >= SWEEP_MS {
            state.swept = now;
            state.usage.retain(|(_, class), usage| usage.outstanding(self.rate(*class), now) > 0.0);
        }
        let has_room = state.usage.len() < MAX_TRACKED || state.usage.contains_key(&(client, class));
        state.usage.entry((if has_room { client } else { ClientKey(0) }, class)).or_default().admit(rate, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(throttle: &Throttle, address: &str) -> ClientKey {
        throttle.key(SocketAddr::new(address.parse().unwrap(), 1))
    }

    #[test]
    fn a_client_gets_its_burst_then_its_rate_and_others_are_untouched() {
        let throttle = Throttle::new(Limits::default());
        let admitted = |address: &str, route, now| {
            let share = Share {
                client: key(&throttle, address),
                connections: 1,
                age: Duration::MAX,
                used: &Default::default(),
            };
            (0..5000).filter(|_| throttle.admit(share, route, now)).count()
        };
        assert_eq!(admitted("2001:db8::1", Route::Submit, 0), 1000);
        assert_eq!(admitted("2001:db8::2", Route::Submit, 1000), 100);
        assert_eq!(admitted("2001:db8::2", Route::Fetch, 1000), 500);
        assert_eq!(admitted("2001:db8:0:1::1", Route::Submit, 1000), 1000);
        assert_eq!(admitted("192.0.2.1", Route::Trace, 1000), 50);
        assert_eq!(admitted("::ffff:192.0.2.1", Route::Trace, 1000), 0);
    }

    #[test]
    fn two_hundred_and_fifty_standard_clients_fit_behind_one_address() {
        let throttle = Throttle::new(Limits::default());
        let (client, used) = (key(&throttle, "192.0.2.1"), [(); 250].map(|()| ConnectionUsage::default()));
        // Even if one entry and one board take all of their traffic, and each round's comes at one moment.
        for route in [Route::RoundSubmit, Route::News, Route::Transfer] {
            assert!((0..25_000).all(|request| {
                let share =
                    Share { client, connections: 250, age: Duration::MAX, used: &used[request % 250] };
                throttle.admit(share, route, request as Millis / 250 * 5000)
            }));
        }
    }

    #[test]
    fn greedy_connections_do_not_use_up_the_share_of_a_modest_one_at_their_address() {
        let served = |is_own_connection: bool| {
            let throttle = Throttle::new(Limits::default());
            let (client, used) = (key(&throttle, "192.0.2.1"), [(); 21].map(|()| ConnectionUsage::default()));
            let ask = |connection: usize, now| {
                throttle.admit(
                    Share { client, connections: 21, age: Duration::MAX, used: &used[connection] },
                    Route::Transfer,
                    now,
                )
            };
            let round = |round: &Millis| {
                for now in (round * 5000..=(round + 1) * 5000).step_by(100) {
                    (0..200).for_each(|request| _ = ask(request % 20, now));
                }
                ask(if is_own_connection { 20 } else { 0 }, (round + 1) * 5000)
            };
            (0..50).filter(round).count()
        };
        assert_eq!(served(false), 0, "the control: the address's rate is used up");
        assert_eq!(served(true), 50);
    }

    #[test]
    fn reconnecting_does_not_get_at_the_reserve() {
        let admitted = |age| {
            let throttle = Throttle::new(Limits::default());
            let client = key(&throttle, "192.0.2.1");
            let ask = |_: &u32| {
                throttle.admit(
                    Share { client, connections: 20, age, used: &Default::default() },
                    Route::Transfer,
                    0,
                )
            };
            (0..5000).filter(ask).count()
        };
        assert_eq!([Duration::from_millis(10), Duration::from_secs(10)].map(admitted), [500, 1000]);
    }
}
