//! Level 2: opens envelopes, and sends every board an equal bucket each round.

mod batch;
mod dispatch;
mod keyring;
mod replay;
mod seed;

use std::io;

pub use seed::{Seed, active_boards};

use self::batch::{Backlog, Opened, Shuffled};
use self::dispatch::Dispatch;
use self::keyring::Keyring;
use self::replay::ReplayGuard;
use self::seed::Seeds;
use crate::context::{Context, Event};
use crate::ledger::Ledger;
use crate::{Level, no_such_route, witness};
use aot_wire::Millis;
use aot_wire::audit::{MixOpening, TraceAnswer, Trail};
use aot_wire::codec::Wire;
use aot_wire::crypto::{Hash, Secret};
use aot_wire::directory::NodeId;
use aot_wire::envelope::Envelope;
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::{CallId, Commitment, Container, Refusal, Refused, Reply, Route};
use aot_wire::statement::{ContainerReceipt, Intake, Signed};

/// Cells that a mix holds, opened or in buckets, before entries are told "busy".
const MAX_HELD_CELLS: usize = 32_768;
/// How soon a batch that could not leave is tried again.
const RETRY_MS: Millis = 100;

pub(crate) struct Mix {
    keyring: Keyring,
    replays: ReplayGuard,
    seeds: Seeds,
    backlog: Backlog,
    dispatch: Dispatch,
    /// Starts at the time in milliseconds, so that no restart repeats a round.
    round: u64,
    containers: Ledger<Hash, Taken>,
    batches: Ledger<Hash, Shuffled>,
    disk_failed: bool,
}

/// What an audit of one container's intake needs.
struct Taken {
    at: Millis,
    receipt: Signed<ContainerReceipt>,
    salts: SaltSeed,
    intakes: Vec<Intake>,
}

impl Mix {
    pub fn start(cx: &mut Context) -> io::Result<Self> {
        Ok(Self {
            keyring: Keyring::load(cx)?,
            replays: ReplayGuard::load(&*cx.disk)?,
            seeds: Seeds::default(),
            backlog: Backlog::default(),
            dispatch: Dispatch::default(),
            round: cx.now,
            containers: Ledger::default(),
            batches: Ledger::default(),
            disk_failed: false,
        })
    }

    fn take(&mut self, cx: &mut Context, entry: NodeId, container: Container) -> Result<Vec<u8>, Refusal> {
        let Container { commit, salts, envelopes } = container;
        if let Some(taken) = self.containers.get(&commit.digest()) {
            return Ok(taken.receipt.encode());
        }
        cx.ensure_running()?;
        if self.held() >= MAX_HELD_CELLS || self.replays.is_full() {
            return Err(Refused::Busy.because("the boards are not keeping up; try again soon"));
        }
        if !cx.is_size(envelopes.len(), |params| params.container_size as usize) {
            return Err(Refused::Invalid.because("the container is not of the network's size"));
        }
        let digests: Vec<Hash> = envelopes.iter().map(Envelope::digest).collect();
        let signed = commit.by(&*cx.suite, &entry).filter(|signed| signed.mix == cx.keys.id());
        if signed.map(|signed| signed.envelopes_root) != Some(merkle::root(&salts, &digests)) {
            return Err(Refused::Invalid.because("the caller did not sign for these envelopes and this mix"));
        }

        let periods = self.replays.accepted_periods(cx);
        let mut intakes = Vec::with_capacity(envelopes.len());
        for (envelope, digest) in envelopes.iter().zip(digests) {
            let intake = self
                .open_envelope(cx, envelope, digest, &periods)
                .map(|cell| self.backlog.push(cx, entry, cell));
            intakes.push(
                intake
                    .inspect_err(|why| cx.emit(Event::Rejected { why: *why }))
                    .err()
                    .unwrap_or(Intake::Accepted),
            );
        }
        let salts = SaltSeed::random(&mut *cx.rng);
        let receipt = cx.sign(ContainerReceipt {
            commit: commit.digest(),
            oldest_period: *periods.start(),
            newest_period: *periods.end(),
            intake_root: merkle::root(&salts, &intakes),
        });
        let answer = receipt.encode();
        self.containers.insert(
            cx.now,
            commit.digest(),
            intakes.len(),
            Taken { at: cx.now, receipt, salts, intakes },
        );
        witness::observe(cx, Commitment::Container { commit });
        Ok(answer)
    }

    fn open_envelope(
        &mut self,
        cx: &Context,
        envelope: &Envelope,
        digest: Hash,
        periods: &std::ops::RangeInclusive<u64>,
    ) -> Result<Opened, Intake> {
        let key = self.keyring.secret(&envelope.key).filter(|_| envelope.mix == cx.keys.id());
        let letter =
            envelope.open(&*cx.suite, key.ok_or(Intake::UnknownKey)?).ok_or(Intake::Undecryptable)?;
        if !periods.contains(&letter.period) {
            return Err(Intake::Stale);
        }
        let opened = Opened { envelope: digest, digest: letter.tagged.digest(), tagged: letter.tagged };
        let period = cx.params().period(letter.period * 1000);
        if self.replays.is_new(period, &opened.digest) { Ok(opened) } else { Err(Intake::Replayed) }
    }

    /// Sends one batch, unless there is no seed yet or its cells cannot be noted on disk first.
    fn send_batch(&mut self, cx: &mut Context) -> bool {
        let Some(seed) = self.seeds.current(cx) else { return false };
        let flushed = self.replays.flush(&*cx.disk);
        if let (Err(cause), false) = (&flushed, self.disk_failed) {
            cx.disk_failed(cause);
        }
        self.disk_failed = flushed.is_err();
        if self.disk_failed {
            return false;
        }
        self.round += 1;
        let cells = self.backlog.take_batch(cx.params());
        let (buckets, shuffled) = batch::shuffle(cx, seed, self.round, cells);
        cx.witness.announce(Commitment::Batch { commit: shuffled.commit.clone() });
        self.batches.insert(cx.now, shuffled.commit.digest(), cx.params().batch_size as usize, shuffled);
        self.dispatch.enqueue(cx, buckets);
        true
    }
}

impl Level for Mix {
    fn handle(
        &mut self,
        cx: &mut Context,
        caller: Option<NodeId>,
        route: Route,
        body: &[u8],
    ) -> Result<Vec<u8>, Refusal> {
        match (route, caller) {
            (Route::Container, Some(entry)) => self.take(cx, entry, Wire::decode(body)?),
            (Route::MixKeys, _) => {
                <()>::decode(body)?;
                cx.ensure_running().map(|()| self.keyring.published().encode())
            }
            _ => Err(no_such_route()),
        }
    }

    fn on_reply(&mut self, cx: &mut Context, id: CallId, reply: Reply) {
        if !self.dispatch.awaits(id) {
            return self.seeds.on_reply(cx, id, reply);
        }
        if let Some(receipt) = self.dispatch.on_reply(cx, id, reply)
            && let Some(batch) = self.batches.get_mut(&receipt.unverified().commit)
        {
            batch.receipts.push(receipt);
        }
    }

    fn advance(&mut self, cx: &mut Context) -> Option<Millis> {
        while self.backlog.due_at(cx).is_some_and(|due| due <= cx.now) && self.send_batch(cx) {}
        let batch = self.backlog.due_at(cx).map(|due| if due <= cx.now { cx.now + RETRY_MS } else { due });
        batch.into_iter().chain(self.dispatch.send(cx)).min()
    }

    fn upkeep(&mut self, cx: &mut Context) {
        if let Err(cause) = self.keyring.rotate(cx).and(self.replays.forget_stale(cx)) {
            cx.disk_failed(&cause);
        }
        self.seeds.upkeep(cx);
        self.containers.expire(cx);
        self.batches.expire(cx);
    }

    fn open(&mut self, _: &Context, trail: &Trail) -> Option<TraceAnswer> {
        let entry = trail.entry.as_ref()?;
        let taken = self.containers.get(&entry.commit.digest())?;
        let intake = merkle::open(&taken.salts, &taken.intakes, entry.shuffled.leaf.index)?;
        let mut batches = self.batches.since(taken.at).filter(|_| intake.leaf == Intake::Accepted);
        let batch = batches.find_map(|batch| batch.open(&entry.shuffled.leaf.envelope));
        drop(batches);
        Some(TraceAnswer::Mix { opening: Box::new(MixOpening { intake, batch }) })
    }

    fn held(&self) -> usize {
        self.backlog.len() + self.dispatch.cells()
    }

    fn trouble(&self, cx: &Context) -> Option<String> {
        if self.disk_failed || !self.keyring.has_epoch(cx.params().epoch(cx.now)) {
            Some("the data folder cannot be written".into())
        } else {
            self.dispatch.is_cut_off(cx).then(|| "no board can be reached".into())
        }
    }
}
