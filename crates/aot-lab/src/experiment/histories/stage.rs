//! A small network, and what fate does to it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use aot_courier::Progress;
use aot_mailbox::handshake_tag;
use aot_mixnet::Event;
use aot_mixnet::board::ProcedureP;
use aot_wire::audit::Verdict;
use aot_wire::crypto::{Hash, PublicKey};
use aot_wire::directory::{NodeId, Role};
use aot_wire::envelope::Tag;
use aot_wire::params::{Params, Shape};
use aot_wire::rounds::{Round, Way};
use aot_wire::{Millis, tray};

use super::step::{Fate, USERS};
use crate::cheat::{Aim, corrupt};
use crate::sim::{self, Config, HOUR, Habits, MemoryStore, Observation, World, stream};

const SHAPE: Shape = Shape { entries: 2, mixes: 2, boards: 3 };
/// The standard pace, with few dummies, and a retention that a history can outlast.
const PARAMS: Params = Params {
    retention_s: 1200,
    epoch_s: 120,
    period_s: 20,
    window: 256,
    catch_up_window: 1024,
    container_size: 4,
    batch_size: 12,
    mixing_depth: 1,
    probe_one_in: 8,
    ..Params::STANDARD
};
pub const ROUND: Millis = PARAMS.send_gap_ms as Millis;

/// What the users have done on the network.
#[derive(Default)]
pub struct Seen {
    pub ways: BTreeMap<Round, Vec<(Hash, Way)>>,
    /// The envelopes that entries have passed on.
    pub taken: BTreeSet<Hash>,
    pub tags: BTreeSet<(usize, Tag)>,
    /// Those who have sent under one tag twice, a handshake's apart.
    pub repeaters: BTreeSet<usize>,
    pub proven: BTreeSet<NodeId>,
}

pub struct Stage {
    pub world: World,
    pub seen: Rc<RefCell<Seen>>,
    pub cheat: Option<usize>,
    pub has_new_ways: bool,
    shape: Shape,
    backups: [Option<(MemoryStore, Progress)>; USERS],
}

impl Stage {
    pub fn new(seed: u64, habits: Habits) -> Self {
        let mut world =
            World::new(Config { shape: SHAPE, ..Config::new(seed, PARAMS.fitted_to(SHAPE.boards)) });
        let seen = Rc::<RefCell<Seen>>::default();
        let (noted, handshakes) = (seen.clone(), handshake_tag(world.directory(), &PublicKey([0; 32])));
        world.observe(move |_, observation| match *observation {
            Observation::User { user, event: &tray::Event::Submitted { round, way, envelope, tag, .. } } => {
                let mut seen = noted.borrow_mut();
                seen.ways.entry(round).or_default().push((envelope, way));
                if !seen.tags.insert((user, tag)) && tag != handshakes {
                    seen.repeaters.insert(user);
                }
            }
            Observation::Node { event: Event::ContainerSent { envelopes, .. }, .. } => {
                noted.borrow_mut().taken.extend(envelopes)
            }
            Observation::Verdict { verdict: Verdict::Proven { node, .. }, .. } => {
                _ = noted.borrow_mut().proven.insert(node)
            }
            _ => {}
        });
        for _ in 0..USERS {
            world.add_user(Habits { is_traced: true, ..habits });
        }
        Self { world, seen, cheat: None, has_new_ways: false, shape: SHAPE, backups: Default::default() }
    }

    pub fn has_backup(&self, user: usize) -> bool {
        self.backups[user].is_some()
    }

    pub fn suffer(&mut self, fate: Fate) {
        let world = &mut self.world;
        match fate {
            Fate::Rounds(rounds) => world.run_for(rounds * ROUND),
            Fate::Hours(hours) => world.pass_with_all_down(hours * HOUR),
            Fate::Offline(user) => world.stop_user(user),
            Fate::Start(user) => world.start_user(user),
            Fate::Clock { user, ahead } => self.while_stopped(user, |user| user.habits.skew = ahead),
            Fate::BackUp(user) => {
                self.backups[user] =
                    Some((world.users[user].store.clone(), world.users[user].progress.clone()))
            }
            Fate::Restore(user) => {
                if let Some(backup) = self.backups[user].clone() {
                    self.while_stopped(user, |user| (user.store, user.progress) = backup);
                }
            }
            Fate::Loss { percent } => world.faults.loss = f64::from(percent) / 100.0,
            Fate::NewDirectory { entries, mixes } => {
                let Config { seed, params, .. } = world.config().clone();
                self.shape = Shape { entries, mixes, ..SHAPE };
                self.has_new_ways |= self.shape != SHAPE;
                world.install(sim::directory(seed, world.directory().serial + 1, &params, self.shape));
                world.start_node(0);
                // A node that was restarted while it was not listed has stayed down.
                for node in 0..world.hosts.len() {
                    if world.hosts[node].node.is_none() {
                        world.start_node(node);
                    }
                }
            }
            Fate::RestartNode(node) => world.start_node(node),
            Fate::Cheat { node, cheat }
                if self.cheat.is_none() && cheat.is_open_to(world.hosts[node].descriptor.role) =>
            {
                self.cheat = Some(node);
                corrupt(world, node, cheat, Aim::at_random(0.5, stream(world.config().seed, "aim", 0)));
            }
            Fate::Cheat { .. } => {}
        }
    }

    fn while_stopped(&mut self, user: usize, change: impl FnOnce(&mut sim::User)) {
        let was_online = self.world.users[user].courier().is_some();
        change(&mut self.world.users[user]);
        if was_online { self.world.start_user(user) } else { self.world.stop_user(user) }
    }

    /// From now on nothing is lost, nobody cheats, and everyone is online. Clocks stay wrong.
    pub fn calm(&mut self) {
        // No mail goes by a convicted node, so where it is on every way, the authorities must list another.
        let Shape { entries, mixes, .. } = self.shape;
        match self.cheat.map(|node| self.world.hosts[node].descriptor.role) {
            Some(Role::Entry) if entries == 1 => self.suffer(Fate::NewDirectory { entries: 2, mixes }),
            Some(Role::Mix) if mixes == 1 => self.suffer(Fate::NewDirectory { entries, mixes: 2 }),
            _ => {}
        }
        let world = &mut self.world;
        world.faults.loss = 0.0;
        if let Some(node) = self.cheat {
            world.interpose(|visit| visit.serve());
            world.hosts[node].suite = world.config().suite.clone();
            world.hosts[node].repository = Box::new(|| Box::new(ProcedureP::default()));
            world.start_node(node);
        }
        for user in 0..USERS {
            if world.users[user].courier().is_none() {
                world.start_user(user);
            }
        }
    }
}
