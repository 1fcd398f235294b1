//! Answering transfers over all logs. Those that wait for one window are answered together.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use aot_ot::{Blind, Element, RECORD_BYTES};
use aot_pir::{Format, RecordSource};
use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::crypto::{PirKey, PirPart, Random, random};
use aot_wire::directory::{NodeId, Role};
use aot_wire::message::{
    MAX_DIRECT_RECORDS, Part, PirKeyId, RecordHalf, Refusal, Refused, Transfer, Transferred, Window,
    records_in,
};

use super::Gathered;
use super::library::{Library, lock, unreadable_log};
use super::readied::Readied;

/// A transfer that has passed every cheap check.
#[derive(Clone)]
pub struct Query {
    /// With the board of each.
    parts: Vec<(NodeId, Part)>,
    key_half: Element,
    /// `None` for `direct`.
    pir: Option<(PirKeyId, PirKey, Vec<u8>)>,
}

/// The answer to a [`Query`], but for the other boards' key halves.
pub struct Served {
    boards: Vec<NodeId>,
    own_half: (NodeId, Element),
    uncopied: Vec<(u8, u32)>,
    record_half: Vec<u8>,
}

/// Where the records of one part come from.
struct Shelf {
    part: Part,
    records: Box<dyn RecordSource>,
    held: Range<u64>,
    readied: Arc<Readied>,
}

impl Query {
    pub(super) fn boards(&self) -> impl Iterator<Item = NodeId> {
        self.parts.iter().map(|(board, _)| *board)
    }

    pub(super) fn key_half(&self) -> Element {
        self.key_half
    }

    pub fn records(&self) -> usize {
        self.parts.iter().map(|(_, part)| part.window.len as usize).sum()
    }

    /// Whether one pass over the records can answer both.
    pub fn goes_with(&self, other: &Self) -> bool {
        self.pir.is_some() && other.pir.is_some() && self.parts == other.parts
    }
}

impl Served {
    pub fn with(self, gathered: &Gathered) -> Transferred {
        let Self { boards, own_half, uncopied, record_half } = self;
        let half = |board: &NodeId| {
            gathered.iter().chain([&own_half]).find(|(from, _)| from == board).map(|(_, half)| *half)
        };
        Transferred { key_halves: boards.iter().map(half).collect(), uncopied, record_half }
    }
}

impl Shelf {
    /// How many of the part's first records are missing; all, if any later one is.
    fn uncopied(&self) -> u32 {
        let Window { first, stride, len } = self.part.window;
        if len > 0 && self.part.window.position(len - 1) >= self.held.end {
            return len;
        }
        self.held.start.saturating_sub(first).div_ceil(stride.into()).min(len.into()) as u32
    }
}

pub(super) fn pir_window(window: Window) -> aot_pir::Window {
    aot_pir::Window { first: window.first, stride: window.stride.into(), len: window.len as usize }
}

pub(super) fn read_all(windows: &[(Window, &dyn RecordSource)]) -> io::Result<Vec<u8>> {
    let (mut all, mut record) = (Vec::new(), [0; RECORD_BYTES]);
    for (window, source) in windows {
        all.reserve_exact(window.len as usize * RECORD_BYTES);
        for index in 0..window.len {
            source.read(window.position(index), &mut record)?;
            all.extend(record);
        }
    }
    Ok(all)
}

impl Library {
    /// Changes nothing, and is quick enough for any thread.
    pub fn read_query(&self, body: &[u8]) -> Result<Query, Refusal> {
        let Transfer { directory_serial, parts, key_half, record_half } = Transfer::decode(body)?;
        let directory = self.directory_numbered(directory_serial)?;
        let (boards, quota, records) =
            (directory.ids(Role::Board), directory.rounds().quota, records_in(&parts));
        let longest = match record_half {
            RecordHalf::Direct => MAX_DIRECT_RECORDS,
            RecordHalf::Pir { .. } => (quota * boards.len() as u32).max(directory.params.catch_up_window),
        };
        let with_board = |part: &Part| {
            let (board, Window { stride, len, .. }) = (*boards.get(usize::from(part.log))?, part.window);
            let is_served = match board == self.id() {
                true => stride > 0 && (len == 0 || part.window.position(len - 1) < self.log.tip().length),
                false => stride == 1 && len <= quota && part.window.first < u64::MAX / 2,
            };
            is_served.then_some((board, *part))
        };
        let is_orderly = records <= longest as usize && parts.is_sorted_by(|one, next| one.log < next.log);
        let parts = parts.iter().map(with_board).collect::<Option<Vec<_>>>().filter(|_| is_orderly);
        let parts = parts.ok_or_else(|| {
            Refused::Invalid.because(format!(
            "a window is at most {longest} records: of this board's log, and the newest {quota} of each other"
        ))
        })?;
        if !self.suite.relayed_keys().is_request(&key_half) {
            return Err(Refused::Malformed.because("the key request is not a group element"));
        }
        let pir = match record_half {
            RecordHalf::Direct => None,
            RecordHalf::Pir { query, .. } if Format::Short.query_bytes(records).ok() != Some(query.len()) => {
                return Err(not_a_query());
            }
            RecordHalf::Pir { key, query } => {
                Some((key, lock(&self.pir_keys).get(&key, Format::Short)?, query))
            }
        };
        Ok(Query { parts, key_half, pir })
    }

    /// One result for each query. Each must [go with](Query::goes_with) the first.
    pub fn answer(&self, now: Millis, queries: &[Query], rng: &mut Random) -> Vec<Result<Served, Refusal>> {
        let Some(first) = queries.first() else { return Vec::new() };
        let shelves: Vec<Shelf> = first.parts.iter().map(|(board, part)| self.shelf(board, *part)).collect();
        let uncopied = shelves.iter().map(|shelf| (shelf.part.log, shelf.uncopied()));
        let uncopied: Vec<(u8, u32)> = uncopied.filter(|(_, count)| *count > 0).collect();
        let record_halves = match self.record_halves(now, &shelves, queries) {
            Ok(record_halves) => record_halves,
            Err(cause) => {
                let refusal = unreadable_log(cause);
                return queries.iter().map(|_| Err(refusal.clone())).collect();
            }
        };
        let requests: Vec<Element> = queries.iter().map(Query::key_half).collect();
        let own_halves =
            self.suite.relayed_keys().answer(&self.keys.transfer, &requests, &Blind::new(random(rng)));
        let serve = |(index, record_half): (usize, Option<Vec<u8>>)| {
            let ((own_halves, _), record_half) =
                own_halves.as_ref().zip(record_half).ok_or_else(not_a_query)?;
            if let Some((id, ..)) = &queries[index].pir {
                lock(&self.pir_keys).note_answer(now, id);
            }
            let own_half = (self.id(), own_halves[index]);
            Ok(Served { boards: first.boards().collect(), own_half, uncopied: uncopied.clone(), record_half })
        };
        record_halves.into_iter().enumerate().map(serve).collect()
    }

    /// One whole transfer, for callers that do not batch.
    pub fn transfer(
        &self,
        now: Millis,
        body: &[u8],
        gathered: &Gathered,
        rng: &mut Random,
    ) -> Result<Vec<u8>, Refusal> {
        let served = self.answer(now, &[self.read_query(body)?], rng).pop().ok_or_else(not_a_query)??;
        Ok(served.with(gathered).encode())
    }

    fn shelf(&self, board: &NodeId, part: Part) -> Shelf {
        let replica = self.replica(board);
        let readied = replica.readied.clone();
        if *board == self.id() {
            let records = self.log.snapshot();
            Shelf { part, held: records.held.clone(), records: Box::new(records), readied }
        } else {
            Shelf { part, held: replica.held(), records: Box::new(replica), readied }
        }
    }

    fn record_halves(
        &self,
        now: Millis,
        shelves: &[Shelf],
        queries: &[Query],
    ) -> io::Result<Vec<Option<Vec<u8>>>> {
        let encrypted = queries.iter().filter_map(|query| query.pir.as_ref());
        let encrypted: Vec<(&PirKey, &[u8])> = encrypted.map(|(_, key, query)| (key, &query[..])).collect();
        if encrypted.is_empty() {
            let windows: Vec<_> = shelves.iter().map(|shelf| (shelf.part.window, &*shelf.records)).collect();
            return Ok(vec![Some(read_all(&windows)?)]);
        }
        let quota = self.directory().rounds().quota;
        let ready = |shelf: &Shelf| {
            shelf.readied.server(&*self.suite, now, quota, shelf.held.clone(), &*shelf.records)
        };
        let servers = shelves.iter().map(ready).collect::<io::Result<Vec<_>>>()?;
        let parts = shelves.iter().zip(&servers).map(|(shelf, server)| PirPart {
            server: &**server,
            window: pir_window(shelf.part.window),
            source: &*shelf.records,
        });
        Ok(self.suite.pir().answer(&parts.collect::<Vec<_>>(), &encrypted))
    }
}

fn not_a_query() -> Refusal {
    Refused::Malformed.because("that is not a PIR query for this window")
}
