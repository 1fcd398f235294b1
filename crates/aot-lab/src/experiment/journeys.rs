//! The way of every cell from its sender to a feed, and what colluding levels can work out of it.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;

use aot_mixnet::Event;
use aot_wire::Millis;
use aot_wire::crypto::Hash;
use aot_wire::directory::NodeId;
use aot_wire::envelope::Tag;
use aot_wire::params::Params;
use aot_wire::tray;
use serde::Serialize;

use crate::adversary::{Posting, Tap};
use crate::report::Progress;
use crate::sim::{Config, Habits, Observation, Party, SECOND, World};

/// Until every client has found its pace.
const WARM_UP: Millis = 20 * SECOND;

/// The levels whose nodes all work with an adversary who also watches every link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Coalition {
    pub entries: bool,
    pub mixes: bool,
    pub boards: bool,
}

/// One user's cell, mail or cover: no node can tell which.
pub struct Journey {
    pub user: usize,
    pub submitted: Millis,
    pub posting: Posting,
    envelope: Hash,
}

pub struct Journeys {
    /// In the order of submission.
    pub all: Vec<Journey>,
    log: Log,
    tap: Tap,
    max_hold: Millis,
}

#[derive(Default)]
struct Log {
    made: HashMap<Hash, (usize, Tag)>,
    /// For each entry, its submissions in order.
    arrivals: BTreeMap<usize, Vec<(Millis, Hash)>>,
    /// For each entry and mix, how many submissions the entry had taken at their last container.
    closed: BTreeMap<(usize, NodeId), usize>,
    /// For each envelope, the submissions to its entry that a watcher cannot rule out of its container.
    containers: HashMap<Hash, (usize, Range<usize>)>,
    batches: BTreeMap<(Party, u64), Vec<Hash>>,
    batch_of: HashMap<Hash, (Party, u64)>,
}

impl Log {
    fn note(&mut self, now: Millis, observation: &Observation<'_>, params: &Params) {
        match *observation {
            Observation::User { user, event: tray::Event::Submitted { envelope, tag, .. } } => {
                self.made.insert(*envelope, (user, *tag));
            }
            Observation::Node { host, event: Event::Submitted { envelope, .. } } => {
                self.arrivals.entry(host).or_default().push((now, *envelope));
            }
            Observation::Node { host, event: Event::ContainerSent { mix, envelopes, .. } } => {
                let arrivals = &self.arrivals[&host];
                let recent =
                    arrivals.partition_point(|(at, _)| at + Millis::from(params.container_wait_ms) < now);
                let since = self.closed.insert((host, *mix), arrivals.len()).unwrap_or(0).max(recent);
                self.containers
                    .extend(envelopes.iter().map(|envelope| (*envelope, (host, since..arrivals.len()))));
            }
            Observation::Node { host, event: Event::BatchSent { round, envelopes, .. } } => {
                let batch = (Party::Node(host), *round);
                self.batch_of.extend(envelopes.iter().map(|envelope| (*envelope, batch)));
                self.batches.insert(batch, envelopes.clone());
            }
            _ => {}
        }
    }
}

impl Journeys {
    pub fn record(
        config: Config,
        users: usize,
        duration: Millis,
        progress: &Progress,
    ) -> anyhow::Result<Self> {
        let (params, log) = (config.params.clone(), Rc::new(RefCell::new(Log::default())));
        let (max_hold, bound) = (params.max_hold_ms.into(), params.publication_bound());
        let (mut world, sink) = (World::new(config), log.clone());
        let tap = Tap::passive(&mut world);
        world.observe(move |now, observation| sink.borrow_mut().note(now, observation, &params));
        (0..users).for_each(|_| _ = world.add_user(Habits::default()));
        world.run_for(WARM_UP);
        let measured = world.now()..world.now() + duration;
        while world.now() < measured.end {
            world.run_for(SECOND);
            progress.advance(users);
        }
        world.run_for(bound);

        let log = log.take();
        let journey = |&(submitted, envelope): &(Millis, Hash)| {
            let (user, tag) = log.made[&envelope];
            Some(Journey { user, submitted, posting: tap.view().posting(tag)?, envelope })
        };
        let arrivals = log.arrivals.values().flatten().filter(|(at, _)| measured.contains(at));
        let all: Option<Vec<Journey>> = arrivals.map(journey).collect();
        let mut all =
            all.ok_or_else(|| anyhow::anyhow!("a cell was not published within the bound, which is a bug"))?;
        anyhow::ensure!(!all.is_empty(), "no cell was sent in so short a run; raise --duration");
        all.sort_by_key(|journey| journey.submitted);
        Ok(Self { all, log, tap, max_hold })
    }

    /// How likely each user is to have sent this cell, up to a factor. An honest level hides its
    /// shuffle and nothing else, and dummies count for nobody.
    pub fn suspects(&self, journey: &Journey, coalition: Coalition) -> BTreeMap<usize, f64> {
        let log = &self.log;
        let envelopes = match coalition {
            Coalition { mixes: true, .. } => vec![&journey.envelope],
            Coalition { boards: true, .. } => log.batches[&log.batch_of[&journey.envelope]].iter().collect(),
            _ => self.batches_behind(journey.posting).iter().flat_map(|batch| &log.batches[batch]).collect(),
        };
        let mut weights = BTreeMap::new();
        for (envelope, (user, _)) in
            envelopes.into_iter().filter_map(|envelope| log.made.get_key_value(envelope))
        {
            if coalition.entries {
                *weights.entry(*user).or_default() += 1.0;
                continue;
            }
            let (entry, range) = &log.containers[envelope];
            for (_, other) in &log.arrivals[entry][range.clone()] {
                *weights.entry(log.made[other].0).or_default() += 1.0 / range.len() as f64;
            }
        }
        weights
    }

    /// The batches whose buckets were in the board's repository at a posting.
    fn batches_behind(&self, posting: Posting) -> Vec<(Party, u64)> {
        let buckets = &self.tap.view().buckets;
        let recent = &buckets[buckets.partition_point(|bucket| bucket.at + self.max_hold < posting.at)..];
        let held = recent.iter().take_while(|bucket| bucket.at < posting.at);
        held.filter(|bucket| bucket.board == posting.board).map(|bucket| (bucket.mix, bucket.round)).collect()
    }
}
