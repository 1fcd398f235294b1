//! The half of the client that faces the network (the paper's section 4.4).
//!
//! When it calls, whom, with how many bytes and about which window follows from the directory, the
//! boards' feeds, transport errors and its own schedule. It cannot depend on mail: all that this crate
//! has of the mailbox is a [`Hatch`], through which nothing readable comes back.
//!
//! This crate is a part of AOT with no stable interface of its own.
#![forbid(unsafe_code)]

mod board;
mod clock;
mod context;
mod entries;
mod feed;
mod probes;
mod schedule;
mod spans;

use aot_wire::wire_struct;
use std::collections::BTreeMap;
use std::sync::Arc;

use self::board::BoardLink;
use self::clock::Clock;
use self::context::{Context, Purpose};
use self::entries::Entries;
use self::probes::Probes;
use self::schedule::{Schedule, catch_up_gap_ms, feed_lead_ms, preparation_ms};
use self::spans::Spans;
use aot_wire::Millis;
use aot_wire::audit::{Complaint, Evidence, TicketSeed, Verdict};
use aot_wire::crypto::kem::Coins;
use aot_wire::crypto::{Hash, Random, Secret, Suite};
use aot_wire::directory::{Directory, NodeId, Role, SignedDirectory};
use aot_wire::envelope::{Letter, Tag, Tagged};
use aot_wire::message::{Bulletin, Call, CallError, CallId, Reply, Route, read_reply};
use aot_wire::statement::{EntryReceipt, Head, Signed};
use aot_wire::tray::{Hatch, Load, Notice, Retrieval, Stub};

/// Fetch slots between two checkpoints.
const CHECKPOINT_SLOTS: usize = 10;
/// Waking this much too late means that the machine slept, or that its clock was set.
const SLEEP_MS: Millis = 5000;
/// Rotations after which a board whose feed never ends no longer holds up the mailbox.
const PATIENCE_ROTATIONS: u64 = 8;

wire_struct! {
    /// What a courier keeps between runs. All of it follows from public data and probes.
    #[derive(Clone, Debug)]
    pub struct Progress {
        pub directory: SignedDirectory,
        /// The latest network time seen.
        pub time: Millis,
        /// How probes and checks of the boards' histories ended, and how often.
        pub verdicts: Vec<(Verdict, u64)>,
        boards: Vec<BoardProgress>,
    }

    #[derive(Clone, Debug)]
    struct BoardProgress {
        board: NodeId,
        head: Option<Signed<Head>>,
        since: Millis,
        missed_from: Option<u64>,
        spans: Spans,
    }
}

impl Progress {
    /// For a profile made at the local time `now`, with a verified directory.
    pub fn new(directory: SignedDirectory, now: Millis) -> Self {
        let boards = directory
            .unverified()
            .level(Role::Board)
            .map(|board| BoardProgress::new(board.id, now))
            .collect();
        Self { directory, time: 0, verdicts: Vec::new(), boards }
    }
}

impl BoardProgress {
    fn new(board: NodeId, since: Millis) -> Self {
        Self { board, head: None, since, missed_from: None, spans: Spans::default() }
    }
}

pub struct Setup {
    pub progress: Progress,
    pub retrieval: Retrieval,
    pub suite: Arc<dyn Suite>,
    /// The schedule's own stream.
    pub schedule_rng: Box<Random>,
    pub rng: Box<Random>,
    pub hatch: Hatch,
}

/// A call that is ready early. Its runner sends it at `depart`, however long making it took.
#[derive(Clone, Debug)]
pub struct Request {
    pub call: Call,
    pub depart: Millis,
}

#[derive(Debug)]
pub enum Output {
    Request(Request),
    Notice(Notice),
    /// To be stored once every notice before it has been. It comes on a fixed schedule, because the
    /// next start shows the boards where it stands.
    Checkpoint(Box<Progress>),
    /// To be stored.
    Proof(Box<Evidence>),
    Verdict(Verdict),
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    /// How far the network's clock is ahead of the local one, once that is known.
    pub clock_offset: Option<i64>,
    pub entries_reachable: usize,
    pub boards_reachable: usize,
    /// Queries left in the quick passes over what was missed.
    pub catch_up_queries: u64,
    pub catch_up_ms: Millis,
    pub verdicts: Vec<(Verdict, u64)>,
}

/// An envelope that waits for its receipt.
struct Submission {
    mix: NodeId,
    envelope: Hash,
    probe: Option<Tag>,
    stub: Stub,
}

pub struct Courier {
    cx: Context,
    retrieval: Retrieval,
    schedule: Schedule,
    clock: Clock,
    entries: Entries,
    boards: BTreeMap<NodeId, BoardLink>,
    probes: Probes,
    /// The board of the coming fetch slot, once its feed has been asked for.
    visiting: Option<Option<NodeId>>,
    catch_up_turn: usize,
    /// The local time at which the network's time became known.
    synced_at: Option<Millis>,
}

impl Courier {
    pub fn start(setup: Setup, now: Millis) -> Self {
        let Setup { progress, retrieval, suite, schedule_rng, rng, hatch } = setup;
        let mut clock = Clock::default();
        clock.floor = progress.time;
        let mut courier = Self {
            cx: Context {
                now,
                depart: now,
                directory: Arc::new(progress.directory.unverified().clone()),
                signed_directory: progress.directory,
                suite,
                rng,
                hatch,
                verdicts: progress.verdicts.into_iter().collect(),
                outputs: Vec::new(),
                calls: BTreeMap::new(),
                next_call: 0,
            },
            retrieval,
            schedule: Schedule::new(schedule_rng),
            clock,
            entries: Entries::default(),
            boards: progress
                .boards
                .into_iter()
                .map(|board| (board.board, BoardLink::new(board, retrieval)))
                .collect(),
            probes: Probes::default(),
            visiting: None,
            catch_up_turn: 0,
            synced_at: None,
        };
        courier.wake(now);
        courier
    }

    pub fn directory(&self) -> &Arc<Directory> {
        &self.cx.directory
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.cx.outputs)
    }

    pub fn progress(&self) -> Progress {
        Progress {
            directory: self.cx.signed_directory.clone(),
            time: self.clock.floor,
            verdicts: self.cx.verdicts.clone().into_iter().collect(),
            boards: self.boards.values().map(BoardLink::progress).collect(),
        }
    }

    pub fn status(&self) -> Status {
        let catch_up_queries = self.trusted_boards().map(|board| board.quick_left(&self.cx)).sum();
        Status {
            clock_offset: self.clock.offset(),
            entries_reachable: self.entries.reachable(),
            boards_reachable: self
                .trusted_boards()
                .filter(|board| board.was_read_after(self.synced_at.unwrap_or(Millis::MAX)))
                .count(),
            catch_up_queries,
            catch_up_ms: catch_up_queries.saturating_mul(catch_up_gap_ms(self.cx.params()).into()),
            verdicts: self.cx.verdicts.clone().into_iter().collect(),
        }
    }

    pub fn next_tick(&self) -> Millis {
        self.slots().into_iter().flatten().min().unwrap_or(Millis::MAX)
    }

    /// When to prepare the next send, feed or fetch, catch-up query and probe check.
    fn slots(&self) -> [Option<Millis>; 4] {
        let (schedule, early) = (&self.schedule, preparation_ms(self.cx.params()));
        let lead = if self.visiting.is_none() { feed_lead_ms(self.cx.params()) } else { 0 };
        [
            Some(schedule.send_at - early),
            Some(schedule.fetch_at - lead - early),
            self.is_catching_up().then_some(schedule.catch_up_at - early),
            self.probes.next_due(),
        ]
    }

    pub fn tick(&mut self, now: Millis) {
        if self.has_slept(now) {
            return self.wake(now);
        }
        while let Some((due, slot)) = (0..)
            .zip(self.slots())
            .filter_map(|(slot, due)| Some((due?, slot)))
            .min()
            .filter(|(due, _)| *due <= now)
        {
            // Departures follow the schedule, not the moment at which this code came to run.
            self.cx.begin(due);
            match slot {
                0 => self.send_slot(now),
                1 => self.fetch_slot(now),
                2 => self.catch_up_slot(now),
                _ => {
                    let boards = (&self.boards, self.cx.trusted(Role::Board));
                    self.probes.check_due(&mut self.cx, |since| most_were_read(boards.0, &boards.1, since));
                }
            }
        }
    }

    /// Judged by the slots that no node can move, since waking abandons the probes.
    fn has_slept(&self, now: Millis) -> bool {
        now > self.schedule.send_at.min(self.schedule.fetch_at) + SLEEP_MS
    }

    /// Begins anew, at the start and after a sleep.
    fn wake(&mut self, now: Millis) {
        self.cx.begin(now);
        self.clock.forget();
        self.probes.abandon();
        self.entries.distrust_keys();
        (self.visiting, self.synced_at) = (None, None);
        self.schedule.restart(self.cx.params(), self.cx.depart);
        self.entries.refresh(&mut self.cx);
        self.read_all(false);
    }

    fn read_all(&mut self, knows_time: bool) {
        for board in self.cx.trusted(Role::Board) {
            self.boards.entry(board).and_modify(|link| link.read(&mut self.cx, knows_time));
        }
    }

    fn trusted_boards(&self) -> impl Iterator<Item = &BoardLink> {
        self.cx.trusted(Role::Board).into_iter().filter_map(|board| self.boards.get(&board))
    }

    /// The network's time, while it is known and the directory is in force.
    fn network_time(&mut self) -> Option<Millis> {
        self.clock.now(self.cx.now).filter(|time| !self.cx.directory.is_expired(*time))
    }

    fn send_slot(&mut self, now: Millis) {
        self.schedule.send_at = self.schedule.after(self.schedule.send_at, now, self.cx.params().send_gap_ms);
        self.entries.refresh(&mut self.cx);
        let is_probe = self.schedule.one_in(self.cx.params().probe_one_in);
        let Some(time) = self.network_time() else { return };
        let Some((entry, key)) =
            self.entries.choose(&self.cx, &mut self.schedule, self.cx.params().epoch(time))
        else {
            return;
        };

        let cx = &mut self.cx;
        let cover = Tagged::dummy(&*cx.suite, &mut *cx.rng);
        let mut letter = Letter { tagged: cover, period: cx.params().period(time), mix: key.signer };
        let (mix, probe) = (letter.mix, (is_probe && self.probes.has_room()).then_some(letter.tagged.tag));
        let load = if probe.is_some() {
            let (tickets, coins) = (TicketSeed::random(&mut *cx.rng), Coins::random(&mut *cx.rng));
            tickets.stamp(&mut letter.tagged);
            let complaint = Complaint { key: key.clone(), letter: letter.clone(), coins: coins.clone() };
            self.probes.submitted(complaint, tickets);
            Load::Probe(letter, coins)
        } else {
            Load::Cover(letter)
        };
        let (envelope, stub) = cx.hatch.seal(key.unverified(), load);
        let parcel = cx.hatch.submitted(&stub, entry);
        let submission = Submission { mix, envelope: envelope.digest(), probe, stub };
        cx.call(entry, Route::Submit, &envelope, Purpose::Submit(submission));
        cx.notify(Notice::Parcel(parcel));
        self.tell_time();
    }

    /// A fetch slot has two parts: its board's feed, and a little later the fetch.
    fn fetch_slot(&mut self, now: Millis) {
        let knows_time = self.network_time().is_some();
        let Some(board) = self.visiting.take() else {
            let boards = self.cx.trusted(Role::Board);
            self.schedule.turn += 1;
            let board = self.schedule.turn.checked_rem(boards.len()).map(|index| boards[index]);
            if let Some(link) = board.and_then(|board| self.boards.get_mut(&board)) {
                link.read(&mut self.cx, knows_time);
            }
            self.visiting = Some(board);
            return;
        };
        self.schedule.fetch_at =
            self.schedule.after(self.schedule.fetch_at, now, self.cx.params().fetch_gap_ms);
        if let Some(link) = board.filter(|_| knows_time).and_then(|board| self.boards.get_mut(&board)) {
            link.fetch(&mut self.cx);
        }
        if self.schedule.turn.is_multiple_of(CHECKPOINT_SLOTS) {
            self.cx.outputs.push(Output::Checkpoint(Box::new(self.progress())));
        }
    }

    fn catch_up_slot(&mut self, now: Millis) {
        self.schedule.catch_up_at =
            self.schedule.after(self.schedule.catch_up_at, now, catch_up_gap_ms(self.cx.params()));
        let boards = self.network_time().map(|_| self.cx.trusted(Role::Board)).unwrap_or_default();
        for _ in 0..boards.len() {
            self.catch_up_turn += 1;
            if self
                .boards
                .get_mut(&boards[self.catch_up_turn % boards.len()])
                .is_some_and(|link| link.catch_up(&mut self.cx))
            {
                break;
            }
        }
    }

    /// `now` is when the reply arrived.
    pub fn on_reply(&mut self, now: Millis, id: CallId, reply: Reply) {
        let Some((node, purpose)) = self.cx.calls.remove(&id) else { return };
        if self.has_slept(now) {
            self.wake(now);
        }
        self.cx.begin(now);
        let was_catching_up = self.is_catching_up();
        match (purpose, self.boards.get_mut(&node)) {
            (Purpose::Time, Some(link)) => {
                let time = link.on_head(&self.cx, reply);
                self.on_board_time(node, time);
                // Its answer came after the others had settled the time.
                if time.is_some() && self.network_time().is_some() {
                    self.boards.entry(node).and_modify(|link| link.read(&mut self.cx, true));
                }
            }
            (Purpose::Feed, Some(_)) => self.on_feed(node, reply),
            (Purpose::PirKey, Some(link)) => link.on_key_reply(reply),
            (Purpose::Fetch { pending, is_live }, Some(link)) => {
                link.on_fetched(&mut self.cx, *pending, is_live, reply)
            }
            (Purpose::Bulletin, _) => self.on_bulletin(node, read_reply(reply).ok()),
            (Purpose::Directory, _) => read_reply::<Option<SignedDirectory>>(reply)
                .into_iter()
                .flatten()
                .for_each(|offered| self.adopt(offered)),
            (Purpose::Submit(submission), _) => self.on_receipt(node, submission, reply),
            (Purpose::Probe { tag }, _) => {
                let is_online = most_were_read(
                    &self.boards,
                    &self.cx.trusted(Role::Board),
                    now.saturating_sub(2 * self.cx.rotation_ms()),
                );
                self.probes.on_reply(&mut self.cx, node, tag, reply, is_online);
            }
            _ => {}
        }
        // The first query waits a fetch gap, in which the mailbox reads the tags.
        if !was_catching_up && self.is_catching_up() {
            self.schedule.catch_up_at =
                self.schedule.after(self.cx.depart, now, self.cx.params().fetch_gap_ms);
        }
    }

    fn is_catching_up(&self) -> bool {
        self.boards.values().any(|board| board.quick_left(&self.cx) > 0)
    }

    fn on_board_time(&mut self, board: NodeId, time: Option<Millis>) {
        if let Some(time) = time {
            self.clock.observe(board, time, self.cx.now);
        }
        let boards = self.cx.trusted(Role::Board);
        let was_tried = |board: &NodeId| {
            self.clock.has_heard(board) || self.boards.get(board).is_some_and(BoardLink::has_failed)
        };
        let all_tried = boards.iter().all(was_tried);
        self.clock.settle(&boards, all_tried);
        if self.network_time().is_none() {
            return;
        }
        let is_news = self.synced_at.is_none();
        self.synced_at.get_or_insert(self.cx.now);
        self.tell_time();
        if is_news {
            self.read_all(true);
        }
    }

    fn on_feed(&mut self, board: NodeId, reply: Reply) {
        let news = self.boards.get_mut(&board).and_then(|link| link.on_feed(&mut self.cx, reply));
        let time = news.map(|(time, first, tags)| {
            self.probes.scan(board, first, &tags);
            self.cx.notify(Notice::Tags { board, first, tags });
            time
        });
        self.on_board_time(board, time);
    }

    fn tell_time(&mut self) {
        let Some((now, synced_at)) = self.network_time().zip(self.synced_at) else { return };
        let patience = PATIENCE_ROTATIONS * self.cx.rotation_ms();
        let reachable = self.trusted_boards().filter(|board| !board.has_failed());
        let read_until = reachable.map(|board| board.read_until().unwrap_or(0)).min();
        let at_least = if self.cx.now > synced_at + patience { now.saturating_sub(patience) } else { 0 };
        self.cx.notify(Notice::Time {
            now,
            read_until: read_until.map_or(0, |until| until.clamp(at_least, now)),
        });
    }

    fn on_bulletin(&mut self, entry: NodeId, bulletin: Option<Bulletin>) {
        self.entries.on_bulletin(&self.cx, entry, bulletin.as_ref());
        let Some(bulletin) = bulletin else { return };
        let serial = self.cx.directory.serial;
        if bulletin.directory_serial > serial {
            self.cx.call(entry, Route::Directory, &serial, Purpose::Directory);
        }
        for head in bulletin.heads.into_iter().take(self.boards.len()) {
            if let Some(link) = self.boards.get_mut(&head.signer) {
                link.witness(&mut self.cx, head);
            }
        }
    }

    fn on_receipt(&mut self, entry: NodeId, submission: Submission, reply: Reply) {
        let Submission { mix, envelope, probe, stub } = submission;
        // Every receipt is checked, so that an entry cannot find the probes by spoiling some.
        let receipt = read_reply::<Signed<EntryReceipt>>(reply).and_then(|receipt| {
            let is_ours =
                receipt.by(&*self.cx.suite, &entry).is_some_and(|signed| signed.envelope == envelope);
            if is_ours { Ok(receipt) } else { Err(CallError::Unreachable) }
        });
        self.entries.on_submitted(&self.cx, entry, mix, receipt.as_ref().err().copied());
        if receipt.is_err() {
            self.cx.notify(Notice::Parcel(self.cx.hatch.unsent(stub)));
        }
        if let Some(tag) = probe {
            self.probes.on_receipt(&self.cx, tag, receipt.ok());
        }
    }

    fn adopt(&mut self, offered: SignedDirectory) {
        let now = self.clock.now(self.cx.now).unwrap_or(self.clock.floor);
        let Ok(directory) = offered.verify_successor(&self.cx.directory, now) else { return };
        self.cx.directory = Arc::new(directory.clone());
        self.cx.signed_directory = offered;
        let boards = self.cx.directory.ids(Role::Board);
        self.boards.retain(|board, _| boards.contains(board));
        // A new board may have been taking mail for as long as this client was away.
        let since = self.cx.now.saturating_sub(self.cx.params().retention_ms());
        for board in boards {
            self.boards
                .entry(board)
                .or_insert_with(|| BoardLink::new(BoardProgress::new(board, since), self.retrieval));
        }
        self.schedule.restart(self.cx.params(), self.cx.depart + feed_lead_ms(self.cx.params()));
        self.entries.distrust_keys();
        self.cx.notify(Notice::Directory(self.cx.directory.clone()));
    }
}

fn most_were_read(links: &BTreeMap<NodeId, BoardLink>, boards: &[NodeId], since: Millis) -> bool {
    2 * boards.iter().filter_map(|board| links.get(board)).filter(|link| link.was_read_after(since)).count()
        > boards.len()
}
