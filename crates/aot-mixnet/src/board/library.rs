//! All that clients read from a board. It needs no state machine, so any thread can serve it.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use aot_ot::{Blind, RECORD_BYTES};
use aot_pir::RecordSource;

use super::log::{Log, Snapshot};
use super::pir_keys::PirKeys;
use crate::context::Context;
use crate::disk::unreadable;
use crate::no_such_route;
use aot_wire::codec::Wire;
use aot_wire::crypto::{PirServer, Random, Suite, random};
use aot_wire::directory::Directory;
use aot_wire::keys::NodeKeys;
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::{
    FeedPage, FeedStart, Fetch, Fetched, MAX_DIRECT_RECORDS, ProvenRecord, RecordHalf, RecordRequest,
    Refusal, Refused, Route, pir_key_id,
};
use aot_wire::record::{KeyAnswer, KeyRequest};
use aot_wire::statement::{Cursor, Head, Signed};
use aot_wire::{Millis, record};

const NUMBER_FILE: &str = "log-number";
/// A head this fresh is served again instead of signed again.
const HEAD_REUSE_MS: Millis = 100;
/// Keys, and the window kept ready for PIR, are dropped when unused for this long and four rotations.
const UNUSED_MS: Millis = 60_000;

pub struct Library {
    pub(super) log: Log,
    /// Higher at each start. Whatever a crash, a bad disk or a restored backup did to the data, the
    /// board then never signs two histories under one number.
    pub(super) number: u64,
    keys: Arc<NodeKeys>,
    suite: Arc<dyn Suite>,
    directory: Mutex<Arc<Directory>>,
    last_head: Mutex<Option<Signed<Head>>>,
    pir_keys: Mutex<PirKeys>,
    live: Mutex<Option<LiveWindow>>,
}

/// The newest records, encoded for PIR when first asked for.
struct LiveWindow {
    server: Arc<dyn PirServer>,
    capacity: u64,
    ready_to: u64,
    used_at: Millis,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn unreadable_log(_: io::Error) -> Refusal {
    Refused::Unavailable.because("the board cannot read its log")
}

impl Library {
    pub(crate) fn open(cx: &Context, pir_key_memory: usize) -> io::Result<Self> {
        let last = cx
            .disk
            .read(NUMBER_FILE)?
            .filter(|bytes| !bytes.is_empty())
            .map(|bytes| u64::decode(&bytes))
            .transpose();
        let last = last.map_err(|cause| unreadable(NUMBER_FILE, cause))?;
        let number = last.map_or(cx.now, |last| last.saturating_add(1).max(cx.now));
        let log = Log::open(cx.disk.clone())?;
        // In place, which a full disk allows: the board must start to let old records expire.
        cx.disk.open(NUMBER_FILE)?.append(0, &number.encode())?;
        Ok(Self {
            log,
            number,
            keys: cx.keys.clone(),
            suite: cx.suite.clone(),
            directory: Mutex::new(cx.directory.clone()),
            last_head: Mutex::default(),
            pir_keys: Mutex::new(PirKeys::new(pir_key_memory)),
            live: Mutex::default(),
        })
    }

    pub fn serves(route: Route) -> bool {
        matches!(route, Route::Head | Route::Feed | Route::PirKey | Route::Fetch | Route::Record)
    }

    /// How many records the board serves.
    pub fn records(&self) -> u64 {
        self.log.tip().length.saturating_sub(self.log.oldest())
    }

    pub fn handle(
        &self,
        now: Millis,
        route: Route,
        body: &[u8],
        rng: &mut Random,
    ) -> Result<Vec<u8>, Refusal> {
        Ok(match route {
            Route::Head => <()>::decode(body).map(|()| self.head(now, self.log.tip()).encode())?,
            Route::Feed => self.feed(now, Wire::decode(body)?)?.encode(),
            Route::PirKey => self.store_key(now, &Vec::<u8>::decode(body)?).map(|()| ().encode())?,
            Route::Fetch => self.fetch(now, Wire::decode(body)?, rng)?.encode(),
            Route::Record => self.proven_record(now, Wire::decode(body)?, rng)?.encode(),
            _ => return Err(no_such_route()),
        })
    }

    pub(super) fn upkeep(&self, cx: &Context) -> io::Result<()> {
        *lock(&self.directory) = cx.directory.clone();
        let unused = UNUSED_MS + 4 * cx.params().rotation_ms(cx.directory.shape().boards);
        let since = cx.now.saturating_sub(unused);
        lock(&self.pir_keys).forget_unused_since(since);
        // A query may hold this lock for a while, and publication must not wait for it.
        if let Ok(mut live) = self.live.try_lock() {
            live.take_if(|live| live.used_at < since);
        }
        self.log.expire(cx.now, cx.params())
    }

    fn head(&self, now: Millis, at: Cursor) -> Signed<Head> {
        let is_fresh = |head: &Head| head.cursor() == at && now.abs_diff(head.time) < HEAD_REUSE_MS;
        if let Some(head) = lock(&self.last_head).as_ref().filter(|head| is_fresh(head.unverified())) {
            return head.clone();
        }
        let Cursor { steps, length, chain } = at;
        let head = Head { log: self.number, steps, length, chain, oldest: self.log.oldest(), time: now };
        lock(&self.last_head).insert(Signed::new(&*self.suite, &self.keys.signing, head)).clone()
    }

    fn feed(&self, now: Millis, from: FeedStart) -> Result<FeedPage, Refusal> {
        let tip = self.log.tip();
        let (start, stored) = self.log.page(from, now).map_err(unreadable_log)?;
        let end = stored.last().map_or(start, |last| last.before.after(&last.step));
        let steps = stored.into_iter().map(|stored| stored.step).collect();
        Ok(FeedPage { start, steps, head: self.head(now, end), more: end.steps < tip.steps })
    }

    fn store_key(&self, now: Millis, bytes: &[u8]) -> Result<(), Refusal> {
        let key =
            self.suite.pir_key(bytes).ok_or_else(|| Refused::Malformed.because("that is not a PIR key"))?;
        lock(&self.pir_keys).insert(now, pir_key_id(bytes), key);
        Ok(())
    }

    fn key_half(&self, request: &KeyRequest, rng: &mut Random) -> Result<KeyAnswer, Refusal> {
        let answer = self.suite.answer_key(&self.keys.transfer, request, &Blind::new(random(rng)));
        answer.map_err(|_| Refused::Malformed.because("the key request is not a group element"))
    }

    fn fetch(&self, now: Millis, fetch: Fetch, rng: &mut Random) -> Result<Fetched, Refusal> {
        let Fetch { window, key_half, record_half } = fetch;
        let (records, params) = (self.log.snapshot(), lock(&self.directory).params.clone());
        let longest = match record_half {
            RecordHalf::Direct => MAX_DIRECT_RECORDS,
            RecordHalf::Pir { .. } => params.window.max(params.catch_up_window),
        };
        if window.stride == 0
            || window.len > longest
            || (window.len > 0 && window.position(window.len - 1) >= records.length)
        {
            return Err(Refused::Invalid
                .because(format!("a window is at most {longest} positions that the log has reached")));
        }
        let key_half = self.key_half(&key_half, rng)?;
        let record_half = match record_half {
            RecordHalf::Direct => {
                let mut all = vec![[0; RECORD_BYTES]; window.len as usize];
                let mut places = (0..).zip(&mut all);
                places
                    .try_for_each(|(index, record)| records.read(window.position(index), record))
                    .map_err(unreadable_log)?;
                all.into_flattened()
            }
            RecordHalf::Pir { key, query } => {
                let key = lock(&self.pir_keys).use_key(now, &key);
                let key = key
                    .ok_or_else(|| Refused::UnknownKey.because("that PIR key is not held; send a new one"))?;
                let server = self.live_window(now, params.window, &records).map_err(unreadable_log)?;
                let window = aot_pir::Window {
                    first: window.first,
                    stride: window.stride.into(),
                    len: window.len as usize,
                };
                let answer = server.answer(&key, window, &query, &records);
                answer.ok_or_else(|| Refused::Malformed.because("that is not a PIR query for this window"))?
            }
        };
        Ok(Fetched { key_half, record_half })
    }

    fn live_window(&self, now: Millis, window: u32, records: &Snapshot) -> io::Result<Arc<dyn PirServer>> {
        // A client's window lags the log by the time between its feed and its fetch.
        let capacity = u64::from(window + (window / 16).max(64));
        let mut live = lock(&self.live);
        live.take_if(|live| live.capacity != capacity);
        let server = || self.suite.pir_server(capacity as usize);
        let live =
            live.get_or_insert_with(|| LiveWindow { server: server(), capacity, ready_to: 0, used_at: now });
        let from = live.ready_to.max(records.length.saturating_sub(capacity));
        live.server.ready(from..records.length, records)?;
        (live.ready_to, live.used_at) = (from.max(records.length), now);
        Ok(live.server.clone())
    }

    fn proven_record(
        &self,
        now: Millis,
        request: RecordRequest,
        rng: &mut Random,
    ) -> Result<ProvenRecord, Refusal> {
        let not_held = || Refused::NotFound.because("the log holds no record at that position");
        let (stored, records) =
            self.log.step_at(request.position).map_err(unreadable_log)?.ok_or_else(not_held)?;
        let index = (request.position - stored.before.length) as u32;
        let digests: Vec<_> = records.iter().map(record::digest).collect();
        Ok(ProvenRecord {
            head: self.head(now, stored.before.after(&stored.step)),
            opening: merkle::open(&SaltSeed::PUBLIC, &digests, index).ok_or_else(not_held)?,
            record: Box::new(records[index as usize]),
            key_half: self.key_half(&request.key_half, rng)?,
            before: stored.before,
            step: stored.step,
        })
    }
}
