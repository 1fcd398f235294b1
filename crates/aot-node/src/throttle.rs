//! Rates for each client. Addresses are held only as keyed hashes, and only while a bucket refills.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Mutex;

use aot_net::lock;
use aot_wire::Millis;
use aot_wire::message::Route;
use aot_wire::rate::{Rate, Usage};

use crate::Limits;

const BURST_SECONDS: f64 = 10.0;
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
    Other,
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

    pub fn key(&self, address: IpAddr) -> ClientKey {
        ClientKey(match address.to_canonical() {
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
            Class::Other => of(self.limits.requests_per_second, 1.0),
        }
    }

    pub fn admit(&self, client: ClientKey, route: Route, now: Millis) -> bool {
        let class = match route {
            Route::RoundSubmit | Route::Submit => Class::Submission,
            Route::Transfer | Route::Fetch | Route::Record => Class::Transfer,
            Route::KeyPiece => Class::KeyPiece,
            Route::PirKey => Class::KeyUpload,
            Route::Trace | Route::Accuse | Route::Publish => Class::Complaint,
            _ => Class::Other,
        };
        let mut state = lock(&self.state);
        if now.abs_diff(state.swept) >= SWEEP_MS {
            state.swept = now;
            state.usage.retain(|(_, class), usage| usage.outstanding(self.rate(*class), now) > 0.0);
        }
        let has_room = state.usage.len() < MAX_TRACKED || state.usage.contains_key(&(client, class));
        state
            .usage
            .entry((if has_room { client } else { ClientKey(0) }, class))
            .or_default()
            .admit(self.rate(class), now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_gets_its_burst_then_its_rate_and_others_are_untouched() {
        let throttle = Throttle::new(Limits::default());
        let admitted = |address: &str, route, now| {
            let client = throttle.key(address.parse().unwrap());
            (0..5000).filter(|_| throttle.admit(client, route, now)).count()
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
        let exit = throttle.key("192.0.2.1".parse().unwrap());
        // Even if one entry and one board take all of their traffic, and each round's comes at one moment.
        for route in [Route::RoundSubmit, Route::News, Route::Transfer] {
            assert!((0..25_000).all(|request| throttle.admit(exit, route, request / 250 * 5000)));
        }
    }
}
