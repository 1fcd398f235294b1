//! Memory for large bodies. It is charged as their bytes arrive, and when it runs short, whoever holds
//! the most gives way: the address that does, and within it the largest body.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use aot_net::lock;
use aot_wire::message::{Refusal, Refused};
use tokio::sync::Notify;

use crate::throttle::ClientKey;

pub(crate) struct Budget {
    total: usize,
    per_address: usize,
    holds: Mutex<Holds>,
}

#[derive(Default)]
struct Holds {
    all: HashMap<u64, Hold>,
    next_id: u64,
}

struct Hold {
    client: ClientKey,
    bytes: usize,
    /// Closes its connection. `None` once that would free nothing.
    evict: Option<Arc<Notify>>,
}

/// One body's part of a budget, until it is dropped.
pub(crate) struct Charge {
    budget: Arc<Budget>,
    id: u64,
}

fn no_room() -> Refusal {
    Refused::Busy.because("the node has no room for a body of this size now; try again soon")
}

impl Budget {
    pub fn new(total: usize, per_address: usize) -> Arc<Self> {
        Arc::new(Self { total, per_address, holds: Mutex::default() })
    }

    pub fn open(self: &Arc<Self>, client: ClientKey, evict: Arc<Notify>) -> Charge {
        let mut holds = lock(&self.holds);
        holds.next_id += 1;
        let id = holds.next_id;
        holds.all.insert(id, Hold { client, bytes: 0, evict: Some(evict) });
        Charge { budget: self.clone(), id }
    }
}

impl Charge {
    pub fn raise_to(&self, bytes: usize) -> Result<(), Refusal> {
        let (budget, holds) = (&self.budget, &mut lock(&self.budget.holds).all);
        let client = holds.get(&self.id).ok_or_else(no_room)?.client;
        loop {
            let others = || holds.iter().filter(|(id, _)| **id != self.id);
            let mut held = HashMap::from([(client, bytes)]);
            others().for_each(|(_, hold)| *held.entry(hold.client).or_default() += hold.bytes);
            let is_over_share = held[&client] > budget.per_address;
            if !is_over_share && held.values().sum::<usize>() <= budget.total {
                holds.entry(self.id).and_modify(|hold| hold.bytes = bytes);
                return Ok(());
            }
            let gives_way = |hold: &Hold| match hold.client == client {
                true => hold.bytes > bytes,
                false => !is_over_share && held[&hold.client] > held[&client],
            };
            let largest = others()
                .filter(|(_, hold)| hold.evict.is_some() && hold.bytes > 0 && gives_way(hold))
                .max_by_key(|(_, hold)| (held[&hold.client], hold.bytes));
            let largest = *largest.ok_or_else(no_room)?.0;
            holds.remove(&largest).and_then(|hold| hold.evict).inspect(|evict| evict.notify_one());
        }
    }

    /// The body is whole, and goes on to work that closing its connection would not stop.
    pub fn settle(&self) {
        lock(&self.budget.holds).all.entry(self.id).and_modify(|hold| hold.evict = None);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        lock(&self.budget.holds).all.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hold(budget: &Arc<Budget>, client: u64, bytes: usize) -> Result<Charge, Refusal> {
        let charge = budget.open(ClientKey(client), Arc::default());
        charge.raise_to(bytes).map(|()| charge)
    }

    fn is_evicted(charge: &Charge) -> bool {
        !lock(&charge.budget.holds).all.contains_key(&charge.id)
    }

    #[test]
    fn the_address_that_holds_the_most_gives_way_to_one_that_holds_less_and_never_the_reverse() {
        let budget = Budget::new(100, 60);
        let held = [(1, 30), (1, 25), (2, 40)].map(|(client, bytes)| hold(&budget, client, bytes).unwrap());
        assert!(hold(&budget, 1, 31).is_err() && hold(&budget, 3, 56).is_err());
        assert!(!held.iter().any(is_evicted));
        assert!(hold(&budget, 3, 10).is_ok());
        assert_eq!(held.each_ref().map(is_evicted), [true, false, false]);
    }

    #[test]
    fn within_one_address_a_larger_body_gives_way_unless_it_is_being_worked_on() {
        let budget = Budget::new(100, 60);
        let large = hold(&budget, 1, 58).unwrap();
        drop(hold(&budget, 1, 5).unwrap());
        assert!(is_evicted(&large) && large.raise_to(59).is_err());
        let settled = hold(&budget, 1, 58).unwrap();
        settled.settle();
        assert!(hold(&budget, 1, 5).is_err());
    }
}
