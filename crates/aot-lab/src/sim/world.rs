//! The simulated network: a queue of deliveries and wake-ups, and a clock that jumps to the next.

use std::collections::BTreeMap;
use std::sync::Arc;

use aot_courier as courier;
use aot_mailbox::{Mailbox, Standing};
use aot_mixnet::board::{Gathered, ProcedureP, Repository, Ticket};
use aot_mixnet::{self as node, ClientId, Node};
use aot_wire::audit::Verdict;
use aot_wire::crypto::Suite;
use aot_wire::directory::{Descriptor, Directory, NodeId, SignedDirectory};
use aot_wire::keys::NodeKeys;
use aot_wire::message::{Call, CallError, CallId, Reply, Route};
use aot_wire::{Millis, tray};
use rand::RngExt;
use rand::rngs::StdRng;

use super::line::{HTTP_BYTES, framed, traced};
use super::{Config, Habits, MINUTE, MemoryDisk, SECOND, START, User, node_keys, stream};

/// How long a caller waits for a reply that was lost.
const TIMEOUT_MS: Millis = 2 * SECOND;
const JITTER_MS: Millis = 5;

/// An index into [`World::hosts`] or [`World::users`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Node(usize),
    User(usize),
}

/// What the links do to every call.
#[derive(Clone, Debug)]
pub struct Faults {
    /// One way.
    pub latency: std::ops::RangeInclusive<Millis>,
    /// The chance that a call fails: its request or its reply is lost.
    pub loss: f64,
    /// The chance that a request arrives twice.
    pub duplication: f64,
    /// These reach nobody, and nobody reaches them.
    pub cut_off: Vec<Party>,
}

/// A machine that runs a node. Its fields take effect at the node's next start.
pub struct Host {
    pub descriptor: Descriptor,
    pub keys: Arc<NodeKeys>,
    pub disk: Arc<MemoryDisk>,
    pub suite: Arc<dyn Suite>,
    pub repository: Box<dyn Fn() -> Box<dyn Repository>>,
    pub pir_key_memory: usize,
    /// How far its clock is ahead. This one takes effect at once.
    pub skew: i64,
    /// `None` while it is down.
    pub node: Option<Node>,
    life: u64,
    wake_at: Millis,
    /// Transfers that wait for key halves, and since when.
    gathering: BTreeMap<Ticket, (Millis, Arrival)>,
}

/// A request as it reaches a node. An interposer may change it, answer it, or let it through.
pub struct Visit<'a> {
    pub now: Millis,
    pub from: Party,
    /// The calling node, as the link authenticated it.
    pub caller: Option<NodeId>,
    pub host: usize,
    pub route: Route,
    pub body: Vec<u8>,
    pub node: &'a mut Node,
    /// For a transfer: the other boards' key halves, which were gathered between `arrived` and `now`.
    pub gathered: Gathered,
    pub arrived: Millis,
    /// An interposer may hold the reply back for this long.
    pub reply_delay: Millis,
    rng: &'a mut StdRng,
}

impl Visit<'_> {
    /// What the node answers to the request as it stands now.
    pub fn serve(&mut self) -> Reply {
        let client = ClientId(match self.from {
            Party::Node(host) => u64::MAX - host as u64,
            Party::User(user) => 1 + user as u64,
        });
        let answer = match self.node.library().filter(|_| self.route == Route::Transfer) {
            Some(library) => library.transfer(self.now, &self.body, &self.gathered, self.rng),
            None => self.node.handle_from(self.now, client, self.caller, self.route, &self.body),
        };
        answer.map_err(|refusal| CallError::Refused(refusal.kind))
    }
}

pub enum Observation<'a> {
    Node { host: usize, event: &'a node::Event },
    User { user: usize, event: &'a tray::Event },
    Verdict { user: usize, verdict: Verdict },
}

type Interposer = Box<dyn FnMut(&mut Visit<'_>) -> Reply>;
type Observer = Box<dyn FnMut(Millis, &Observation<'_>)>;

enum Action {
    Wake,
    Depart(Call),
    Arrive(Arrival),
    Reply(CallId, Reply),
}

struct Arrival {
    call: Call,
    from: Party,
    /// Without a life to reply to, it is a duplicate.
    life: Option<u64>,
}

pub struct World {
    pub faults: Faults,
    pub hosts: Vec<Host>,
    pub users: Vec<User>,
    config: Config,
    directory: SignedDirectory,
    now: Millis,
    rng: StdRng,
    /// For what a board draws while it answers a transfer.
    answers_rng: StdRng,
    /// By time, then by the order of scheduling. An action is for one life of one party, or any.
    queue: BTreeMap<(Millis, u64), (Party, Option<u64>, Action)>,
    scheduled: u64,
    interposer: Option<Interposer>,
    observers: Vec<Observer>,
}

impl World {
    /// All nodes running, and no users yet.
    pub fn new(config: Config) -> Self {
        let mut world = Self {
            faults: Faults { latency: 5..=25, loss: 0.0, duplication: 0.0, cut_off: Vec::new() },
            hosts: Vec::new(),
            users: Vec::new(),
            directory: super::directory(config.seed, 1, &config.params, config.shape),
            now: START,
            rng: stream(config.seed, "links", 0),
            answers_rng: stream(config.seed, "answers", 0),
            config,
            queue: BTreeMap::new(),
            scheduled: 0,
            interposer: None,
            observers: Vec::new(),
        };
        world.install(world.directory.clone());
        world.run_for(SECOND);
        world
    }

    /// Starts the nodes that are new in `directory`. They pass it on to the others.
    pub fn install(&mut self, directory: SignedDirectory) {
        self.directory = directory;
        for descriptor in self.directory.unverified().nodes.clone() {
            if self.hosts.iter().all(|host| host.descriptor.id != descriptor.id) {
                self.hosts.push(Host {
                    keys: node_keys(self.config.seed, &descriptor.name),
                    descriptor,
                    disk: Arc::default(),
                    suite: self.config.suite.clone(),
                    repository: Box::new(|| Box::new(ProcedureP::default())),
                    pir_key_memory: usize::MAX,
                    skew: 0,
                    node: None,
                    life: 0,
                    wake_at: 0,
                    gathering: BTreeMap::new(),
                });
                self.start_node(self.hosts.len() - 1);
            }
        }
    }

    pub fn now(&self) -> Millis {
        self.now
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn signed_directory(&self) -> &SignedDirectory {
        &self.directory
    }

    pub fn directory(&self) -> &Directory {
        self.directory.unverified()
    }

    /// The index of the host with a name such as `mix-1`.
    pub fn host(&self, name: &str) -> usize {
        self.hosts
            .iter()
            .position(|host| host.descriptor.name == name)
            .unwrap_or_else(|| panic!("no host {name}"))
    }

    pub fn id(&self, name: &str) -> NodeId {
        self.hosts[self.host(name)].descriptor.id
    }

    /// Puts an adversary in front of every node, in place of any before.
    pub fn interpose(&mut self, interposer: impl FnMut(&mut Visit<'_>) -> Reply + 'static) {
        self.interposer = Some(Box::new(interposer));
    }

    pub fn observe(&mut self, observer: impl FnMut(Millis, &Observation<'_>) + 'static) {
        self.observers.push(Box::new(observer));
    }

    /// Starts a node from its disk, killing it first if it runs.
    pub fn start_node(&mut self, index: usize) {
        self.kill_node(index);
        let host = &mut self.hosts[index];
        let setup = node::Setup {
            keys: host.keys.clone(),
            directory: self.directory.clone(),
            suite: host.suite.clone(),
            rng: Box::new(stream(self.config.seed, &host.descriptor.name, host.life)),
            disk: host.disk.clone(),
            pir_key_memory: host.pir_key_memory,
        };
        host.node =
            Node::start_with(setup, (host.repository)(), self.now.saturating_add_signed(host.skew)).ok();
        self.settle(Party::Node(index));
    }

    pub fn kill_node(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        (host.node, host.life, host.wake_at) = (None, host.life + 1, 0);
        for (_, arrival) in std::mem::take(&mut host.gathering).into_values() {
            self.reply(self.now, &arrival, Err(CallError::Unreachable));
        }
    }

    /// Acts on a running node directly, as a caller outside the simulation.
    pub fn with_node<T>(&mut self, index: usize, act: impl FnOnce(&mut Node, Millis) -> T) -> T {
        let now = self.time_at(Party::Node(index));
        let result = act(self.hosts[index].node.as_mut().expect("the node is running"), now);
        self.settle(Party::Node(index));
        result
    }

    /// A new user, online.
    pub fn add_user(&mut self, mut habits: Habits) -> usize {
        let (index, directory) = (self.users.len(), self.directory.clone());
        let seed = stream(self.config.seed, "user", index as u64).random();
        let drawn = self.config.user_links.clone().map(|range| stream(seed, "link", 0).random_range(range));
        habits.latency = habits.latency.or(drawn);
        self.users.push(User::new(seed, habits, self.config.suite.clone(), directory, self.now));
        self.start_user(index);
        index
    }

    /// Starts a user's client from its store, killing it first if it runs.
    pub fn start_user(&mut self, user: usize) {
        self.users[user].start(self.now);
        self.settle(Party::User(user));
    }

    pub fn stop_user(&mut self, user: usize) {
        self.users[user].stop();
    }

    /// Suspends a user's machine: nothing is sent, and no reply arrives, until it wakes.
    pub fn suspend_user(&mut self, user: usize, duration: Millis) {
        let (party, until) = (Party::User(user), self.now + duration);
        let paused: Vec<_> = self.queue.extract_if(.., |_, (to, ..)| *to == party).collect();
        for (_, (_, life, action)) in paused {
            match action {
                Action::Wake => self.schedule(until, party, life, Action::Wake),
                Action::Depart(Call { id, .. }) | Action::Reply(id, _) => {
                    self.schedule(until, party, life, Action::Reply(id, Err(CallError::Unreachable)))
                }
                Action::Arrive(_) => {}
            }
        }
        let calling: Vec<_> = self
            .queue
            .extract_if(
                ..,
                |_, (.., action)| matches!(action, Action::Arrive(Arrival { from, .. }) if *from == party),
            )
            .collect();
        for (_, (.., action)) in calling {
            if let Action::Arrive(Arrival { call, life: Some(life), .. }) = action {
                self.schedule(until, party, Some(life), Action::Reply(call.id, Err(CallError::Unreachable)));
            }
        }
        self.users[user].wake_at = until;
    }

    /// Gives a user's mailbox a command, with the user's local time. It works offline too.
    pub fn command<T>(&mut self, user: usize, act: impl FnOnce(&mut Mailbox, Millis) -> T) -> T {
        self.users[user].command(self.now, act)
    }

    /// What users call each other.
    pub fn name(user: usize) -> String {
        format!("user-{user}")
    }

    /// `host` invites `guest`, who adds the invite.
    pub fn introduce(&mut self, host: usize, guest: usize) {
        let invite =
            self.command(host, |mailbox, now| mailbox.invite(&Self::name(guest), now)).expect("a new name");
        self.command(guest, |mailbox, now| mailbox.add(&Self::name(host), &invite, now))
            .expect("a fresh invite");
    }

    /// Runs until every contact of every user is ready, for at most an hour.
    pub fn finish_pairing(&mut self) -> bool {
        let is_ready =
            |user: &User| user.mailbox().contacts().iter().all(|contact| contact.standing == Standing::Ready);
        self.run_until(60 * MINUTE, |world| world.users.iter().all(is_ready))
    }

    pub fn send(&mut self, from: usize, to: usize, text: &str) {
        self.command(from, |mailbox, now| mailbox.send(&Self::name(to), None, text.as_bytes(), now))
            .expect("a contact");
    }

    /// The complete texts that `user` is shown from `from`, in order.
    pub fn texts(&self, user: usize, from: usize) -> Vec<String> {
        self.posts(user, &Self::name(from))
    }

    /// Looks at `is_done` five times in each round, and says whether it came true within `limit`.
    pub fn run_until(&mut self, limit: Millis, mut is_done: impl FnMut(&Self) -> bool) -> bool {
        let end = self.now + limit;
        while !is_done(self) {
            if self.now >= end {
                return false;
            }
            self.run_for(Millis::from(self.config.params.send_gap_ms / 5).min(end - self.now));
        }
        true
    }

    pub fn run_for(&mut self, duration: Millis) {
        let end = self.now + duration;
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) {
            let ((time, _), (party, life, action)) = next.remove_entry();
            self.now = time;
            if life.is_none_or(|life| life == self.life(party)) {
                self.act(party, action);
            }
        }
        self.now = end;
    }

    /// Lets a long time pass at no cost. Nodes, and the users who were online, then start again.
    pub fn pass_with_all_down(&mut self, duration: Millis) {
        let online: Vec<usize> =
            (0..self.users.len()).filter(|user| self.users[*user].courier().is_some()).collect();
        online.iter().for_each(|user| self.stop_user(*user));
        (0..self.hosts.len()).for_each(|host| self.kill_node(host));
        self.run_for(duration);
        (0..self.hosts.len()).for_each(|host| self.start_node(host));
        online.into_iter().for_each(|user| self.start_user(user));
    }

    /// What a node's clock shows. A user keeps its own.
    fn time_at(&self, party: Party) -> Millis {
        match party {
            Party::Node(host) => self.now.saturating_add_signed(self.hosts[host].skew),
            Party::User(_) => self.now,
        }
    }

    fn life(&self, party: Party) -> u64 {
        match party {
            Party::Node(host) => self.hosts[host].life,
            Party::User(user) => self.users[user].life,
        }
    }

    fn schedule(&mut self, time: Millis, party: Party, life: Option<u64>, action: Action) {
        self.scheduled += 1;
        self.queue.insert((time.max(self.now), self.scheduled), (party, life, action));
    }

    fn act(&mut self, party: Party, action: Action) {
        let (now, local) = (self.now, self.time_at(party));
        match (party, action) {
            (_, Action::Depart(call)) => return self.depart(party, call),
            (Party::Node(host), Action::Arrive(arrival)) => self.arrive(host, arrival),
            (Party::Node(host), Action::Wake) if self.hosts[host].wake_at == now => {
                self.hosts[host].wake_at = 0;
                self.hosts[host].node.iter_mut().for_each(|node| node.tick(local));
            }
            (Party::User(user), Action::Wake) if self.users[user].wake_at == now => {
                self.users[user].wake_at = 0;
                self.users[user].tick(now);
            }
            (Party::Node(host), Action::Reply(id, reply)) => {
                self.hosts[host].node.as_mut().map_or((), |node| node.on_reply(local, id, reply))
            }
            (Party::User(user), Action::Reply(id, reply)) => {
                self.users[user].wire_bytes += reply.as_ref().map_or(0, |body| framed(body.len()));
                self.users[user].on_reply(now, id, reply);
            }
            _ => return,
        }
        self.settle(party);
    }

    fn depart(&mut self, from: Party, call: Call) {
        let mut queueing = 0;
        if let Party::User(user) = from {
            let user = &mut self.users[user];
            let bytes = framed(call.body.len() + HTTP_BYTES);
            user.wire_bytes += bytes;
            if let Some(rate) = user.habits.uplink {
                user.line_busy_until = user.line_busy_until.max(self.now) + bytes * SECOND / rate;
                queueing = user.line_busy_until - self.now;
            }
            user.trace.extend(user.habits.is_traced.then(|| traced(self.now, &call)));
        }
        let life = Some(self.life(from));
        let to = self.hosts.iter().position(|host| host.descriptor.id == call.to).map(Party::Node);
        let is_cut = |party: &Party| self.faults.cut_off.contains(party);
        let to = to.filter(|to| !is_cut(to) && !is_cut(&from));
        let Some(to) = to.filter(|_| !self.rng.random_bool(self.faults.loss / 2.0)) else {
            return self.schedule(
                self.now + TIMEOUT_MS,
                from,
                life,
                Action::Reply(call.id, Err(CallError::Unreachable)),
            );
        };
        if self.rng.random_bool(self.faults.duplication) {
            let time = self.after_latency(from) + queueing + self.rng.random_range(0..TIMEOUT_MS);
            self.schedule(time, to, None, Action::Arrive(Arrival { call: call.clone(), from, life: None }));
        }
        let time = self.after_latency(from) + queueing;
        self.schedule(time, to, None, Action::Arrive(Arrival { call, from, life }));
    }

    fn after_latency(&mut self, caller: Party) -> Millis {
        let own = if let Party::User(user) = caller { self.users[user].habits.latency } else { None };
        self.now + self.rng.random_range(own.map_or(self.faults.latency.clone(), |own| own..=own + JITTER_MS))
    }

    fn arrive(&mut self, host: usize, arrival: Arrival) {
        let local = self.time_at(Party::Node(host));
        let Host { node, gathering, .. } = &mut self.hosts[host];
        if arrival.call.route == Route::Transfer
            && let Some(node) = node
            && let Some(Ok(query)) = node.library().map(|library| library.read_query(&arrival.call.body))
        {
            gathering.insert(node.gather(local, &query), (self.now, arrival));
        } else {
            self.serve(host, self.now, arrival, Vec::new());
        }
    }

    fn serve(&mut self, host: usize, arrived: Millis, mut arrival: Arrival, gathered: Gathered) {
        let (from, route, body) = (arrival.from, arrival.call.route, std::mem::take(&mut arrival.call.body));
        let caller =
            if let Party::Node(caller) = from { Some(self.hosts[caller].descriptor.id) } else { None };
        let (mut delay, now) = (0, self.time_at(Party::Node(host)));
        let reply = self.hosts[host].node.as_mut().map_or(Err(CallError::Unreachable), |node| {
            let rng = &mut self.answers_rng;
            let mut visit =
                Visit { now, from, caller, host, route, body, node, gathered, arrived, reply_delay: 0, rng };
            let reply = match &mut self.interposer {
                Some(interposer) => interposer(&mut visit),
                None => visit.serve(),
            };
            delay = visit.reply_delay;
            reply
        });
        let (time, reply) = match self.rng.random_bool(self.faults.loss / (2.0 - self.faults.loss)) {
            true => (self.now + TIMEOUT_MS, Err(CallError::Unreachable)),
            false => (self.after_latency(from), reply),
        };
        self.reply(time + delay, &arrival, reply);
    }

    fn reply(&mut self, time: Millis, to: &Arrival, reply: Reply) {
        if to.life.is_some() {
            self.schedule(time, to.from, to.life, Action::Reply(to.call.id, reply));
        }
    }

    /// Carries out what a party wants done, and books its next wake-up.
    fn settle(&mut self, party: Party) {
        let (now, life) = (self.now, Some(self.life(party)));
        let (next, booked) = match party {
            Party::Node(host) => {
                for output in self.hosts[host].node.as_mut().map(Node::take_outputs).unwrap_or_default() {
                    match output {
                        node::Output::Call(call) => self.depart(party, call),
                        node::Output::Event(event) => self.tell(&Observation::Node { host, event: &event }),
                        node::Output::Gathered(ticket, gathered) => {
                            if let Some((arrived, arrival)) = self.hosts[host].gathering.remove(&ticket) {
                                self.serve(host, arrived, arrival, gathered);
                            }
                        }
                    }
                }
                let Host { node, skew, wake_at, .. } = &mut self.hosts[host];
                (node.as_ref().map(|node| node.next_tick().saturating_add_signed(-*skew)), wake_at)
            }
            Party::User(user) => {
                let (outputs, events) = self.users[user].settle(now);
                for event in &events {
                    self.tell(&Observation::User { user, event });
                }
                for output in outputs {
                    match output {
                        courier::Output::Request(request) => self.schedule(
                            self.users[user].global(request.depart),
                            party,
                            life,
                            Action::Depart(request.call),
                        ),
                        courier::Output::Verdict(verdict) => {
                            self.tell(&Observation::Verdict { user, verdict })
                        }
                        _ => {}
                    }
                }
                let user = &mut self.users[user];
                (user.courier().map(|courier| user.global(courier.next_tick())), &mut user.wake_at)
            }
        };
        if let Some(next) = next.map(|next| next.max(now)).filter(|next| *booked == 0 || next < booked) {
            *booked = next;
            self.schedule(next, party, life, Action::Wake);
        }
    }

    fn tell(&mut self, observation: &Observation<'_>) {
        self.observers.iter_mut().for_each(|observer| observer(self.now, observation));
    }
}
