//! The way of every cell from its sender to a feed, and what colluding levels can work out of it.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;

use aot_mixnet::Event;
use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::crypto::kem::CIPHERTEXT_BYTES;
use aot_wire::crypto::{Hash, hash};
use aot_wire::directory::NodeId;
use aot_wire::envelope::{Envelope, RoundEnvelope, TAGGED_BYTES, Tag};
use aot_wire::message::{Reply, Route};
use aot_wire::rounds::Way;
use aot_wire::tray;
use serde::Serialize;

use super::Schedule;
use crate::adversary::{Posting, Tap};
use crate::report::Progress;
use crate::sim::{Config, Observation, Party, SECOND, Visit, World};

/// Until every client knows the time and the mixes' keys.
const WARM_UP: Millis = 25 * SECOND;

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
    pub way: Way,
    pub posting: Posting,
    envelope: Hash,
}

pub struct Journeys {
    /// Those that were published, in the order of submission.
    pub all: Vec<Journey>,
    /// Cells that an entry took, and that were not published in time.
    pub lost: usize,
    /// The time in which the journeys began.
    pub measured: Range<Millis>,
    pub world: World,
    log: Log,
    tap: Tap,
    max_hold: Millis,
}

#[derive(Default)]
struct Log {
    made: HashMap<Hash, (usize, Tag, Way)>,
    /// For each envelope, all that its mix can read of it besides the cell.
    marks: HashMap<Hash, Hash>,
    /// For each entry, the submissions that it took, in order.
    arrivals: BTreeMap<usize, Vec<(Millis, Hash)>>,
    /// For each entry and mix, how many submissions the entry had taken at their last container.
    closed: BTreeMap<(usize, NodeId), usize>,
    /// For each envelope, the submissions to its entry that a watcher cannot rule out of its container.
    containers: HashMap<Hash, (usize, Range<usize>)>,
    batches: BTreeMap<(Party, u64), Vec<Hash>>,
    batch_of: HashMap<Hash, (Party, u64)>,
}

impl Log {
    /// `filling` is the longest that an envelope waits at an entry.
    fn note(&mut self, now: Millis, observation: &Observation<'_>, filling: Millis) {
        match *observation {
            Observation::User { user, event: tray::Event::Submitted { envelope, tag, way, .. } } => {
                self.made.insert(*envelope, (user, *tag, *way));
            }
            Observation::Node { host, event: Event::Submitted { envelope, .. } } => {
                self.arrivals.entry(host).or_default().push((now, *envelope));
            }
            Observation::Node { host, event: Event::ContainerSent { mix, envelopes, .. } } => {
                let arrivals = &self.arrivals[&host];
                let recent = arrivals.partition_point(|(at, _)| at + filling < now);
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

/// An envelope's digest, and a hash of its clear fields and of whatever is sealed after the cell. A mix has
/// the key for that, so reading the stand-in's plaintext is fair.
fn mark(route: Route, body: &[u8]) -> Option<(Hash, Hash)> {
    const MAC_BYTES: usize = 16;
    let beside_the_cell =
        |sealed: &[u8]| sealed[CIPHERTEXT_BYTES + TAGGED_BYTES..sealed.len() - MAC_BYTES].to_vec();
    match route {
        Route::RoundSubmit => {
            let envelope = RoundEnvelope::decode(body).ok()?;
            let fields =
                [&envelope.round.to_bytes()[..], &envelope.key, &beside_the_cell(&envelope.sealed[..])];
            Some((envelope.digest(), hash("mark", &fields)))
        }
        Route::Submit => {
            let envelope = Envelope::decode(body).ok()?;
            Some((envelope.digest(), hash("mark", &[&envelope.key, &beside_the_cell(&envelope.sealed[..])])))
        }
        _ => None,
    }
}

impl Journeys {
    /// On a network where nobody interferes, so that every cell must come out.
    pub fn undisturbed(
        config: Config,
        schedule: Schedule,
        users: usize,
        duration: Millis,
        progress: &Progress,
    ) -> anyhow::Result<Self> {
        let journeys =
            Self::record(World::new(config), |visit| visit.serve(), schedule, users, duration, progress)?;
        anyhow::ensure!(journeys.lost == 0, "a cell was not published within the bound, which is a bug");
        Ok(journeys)
    }

    /// `conduct` answers for every node.
    pub fn record(
        mut world: World,
        mut conduct: impl FnMut(&mut Visit<'_>) -> Reply + 'static,
        schedule: Schedule,
        users: usize,
        duration: Millis,
        progress: &Progress,
    ) -> anyhow::Result<Self> {
        let (params, rounds) = (world.config().params.clone(), world.directory().rounds());
        let (filling, max_hold, bound) = match schedule {
            Schedule::Rounds => {
                (rounds.length, rounds.step * u64::from(params.mixing_depth), rounds.publication_bound())
            }
            Schedule::OwnGaps => {
                (params.container_wait_ms.into(), params.max_hold_ms.into(), params.publication_bound())
            }
        };
        let log = Rc::new(RefCell::new(Log::default()));
        let (marks, events) = (log.clone(), log.clone());
        let tap = Tap::active(&mut world, move |visit| {
            marks.borrow_mut().marks.extend(mark(visit.route, &visit.body));
            conduct(visit)
        });
        world.observe(move |now, observation| events.borrow_mut().note(now, observation, filling));
        for _ in 0..users {
            world.add_user(schedule.habits());
        }
        world.run_for(WARM_UP);
        let measured = world.now()..world.now() + duration;
        while world.now() < measured.end {
            world.run_for(SECOND);
            progress.advance(users);
        }
        world.run_for(bound);

        let log = log.take();
        let journey = |&(submitted, envelope): &(Millis, Hash)| {
            let (user, tag, way) = log.made[&envelope];
            Some(Journey { user, submitted, way, posting: tap.view().posting(tag)?, envelope })
        };
        let arrivals = log.arrivals.values().flatten().filter(|(at, _)| measured.contains(at));
        let mut all: Vec<Journey> = arrivals.clone().filter_map(journey).collect();
        anyhow::ensure!(!all.is_empty(), "no cell was sent in so short a run; raise --duration");
        all.sort_by_key(|journey| journey.submitted);
        Ok(Self { lost: arrivals.count() - all.len(), all, measured, world, log, tap, max_hold })
    }

    /// How many users' envelopes the entries took in the round that was open when this one came.
    pub fn made_the_round(&self, journey: &Journey) -> usize {
        let rounds = self.world.directory().rounds();
        let tick = rounds.open_at(journey.submitted).0;
        let taken = |arrivals: &Vec<(Millis, Hash)>| {
            let before = |time: Millis| arrivals.partition_point(|(at, _)| *at < time);
            before(tick) - before(tick - rounds.length)
        };
        self.log.arrivals.values().map(taken).sum()
    }

    /// How likely each user is to have sent this cell, up to a factor. An honest level hides its
    /// shuffle and nothing else, and dummies count for nobody. Hostile mixes are told what each user's
    /// envelope would look like to them, as if they had arranged it.
    pub fn suspects(&self, journey: &Journey, coalition: Coalition) -> BTreeMap<usize, f64> {
        let log = &self.log;
        let envelopes = match coalition {
            Coalition { mixes: true, .. } => vec![&journey.envelope],
            Coalition { boards: true, .. } => log.batches[&log.batch_of[&journey.envelope]].iter().collect(),
            _ => self.batches_behind(journey.posting).iter().flat_map(|batch| &log.batches[batch]).collect(),
        };
        let (mut weights, mut containers) = (BTreeMap::new(), HashMap::<_, f64>::new());
        for (envelope, (user, ..)) in
            envelopes.into_iter().filter_map(|envelope| log.made.get_key_value(envelope))
        {
            if coalition.entries {
                *weights.entry(*user).or_default() += 1.0;
            } else {
                *containers.entry(&log.containers[envelope]).or_default() += 1.0;
            }
        }
        let mut containers = Vec::from_iter(containers);
        containers.sort_by_key(|((entry, range), _)| (*entry, range.start, range.end));
        for ((entry, range), cells) in containers {
            let fits = |other: &&Hash| !coalition.mixes || log.marks[*other] == log.marks[&journey.envelope];
            for other in log.arrivals[entry][range.clone()].iter().map(|(_, other)| other).filter(fits) {
                *weights.entry(log.made[other].0).or_default() += cells / range.len() as f64;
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
