//! Oblivious transfers from one board: the client's side of both halves (the paper's section 4.3).

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use aot_ot::{Blind, RECORD_BYTES};

use super::{Event, Hatch, Parcel};
use crate::crypto::{PirClient, random};
use crate::directory::{Descriptor, NodeId};
use crate::envelope::Tag;
use crate::message::{
    Fetch, Fetched, MAX_DIRECT_RECORDS, MAX_QUERIES_PER_KEY, PirKeyId, QUERIES_PER_KEY, RecordHalf, Reply,
    Window, pir_key_id, read_reply,
};
use crate::record::{Label, Record};

/// Positions just fetched, which the mailbox may not have crossed off yet.
const RECENTLY_ASKED: usize = 8;

/// How a client gets the sealed record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Retrieval {
    #[default]
    Pir,
    /// Download all of the window that is not held yet.
    Direct,
}

impl Retrieval {
    /// The part of a window of `len` records that one transfer can cover.
    pub fn limit(self, len: u32) -> u32 {
        if self == Self::Direct { len.min(MAX_DIRECT_RECORDS) } else { len }
    }
}

/// What a fetch slot is used for.
#[derive(Clone, Copy, Debug)]
enum Choice {
    Wanted(Label),
    /// A record whose tag is known, so that the answer can be checked.
    Cover(Label),
    /// The window's first record, whatever its tag.
    Blind,
}

pub struct Transfers {
    board: NodeId,
    retrieval: Retrieval,
    key: Option<Arc<Key>>,
    queries: u32,
    uploading: Option<Arc<Key>>,
    /// In `direct` mode, the live window as downloaded so far.
    held: BTreeMap<u64, Box<Record>>,
    asked: VecDeque<u64>,
}

struct Key {
    id: PirKeyId,
    secret: Arc<dyn PirClient>,
    /// Set by the first bad answer. A board that learnt which answers decode could work out the
    /// secret, so from then on all answers under this key are ignored. Its schedule does not change.
    spoiled: AtomicBool,
}

/// A transfer under way.
pub struct Pending {
    window: Window,
    choice: Choice,
    label: Label,
    blind: Blind,
    key: Option<Arc<Key>>,
}

impl Pending {
    pub fn window(&self) -> Window {
        self.window
    }
}

impl Transfers {
    pub fn new(board: NodeId, retrieval: Retrieval) -> Self {
        Self {
            board,
            retrieval,
            key: None,
            queries: 0,
            uploading: None,
            held: BTreeMap::new(),
            asked: VecDeque::new(),
        }
    }

    /// A new evaluation key to upload, if the count of queries says that one is due.
    pub fn next_key(&mut self, hatch: &mut Hatch) -> Option<Vec<u8>> {
        let is_due =
            self.retrieval == Retrieval::Pir && (self.key.is_none() || self.queries >= QUERIES_PER_KEY);
        (is_due && self.uploading.is_none()).then(|| {
            let (secret, public) = hatch.suite.pir_client(&mut *hatch.rng);
            self.uploading =
                Some(Arc::new(Key { id: pir_key_id(&public), secret, spoiled: AtomicBool::new(false) }));
            public
        })
    }

    pub fn key_uploaded(&mut self, accepted: bool) {
        if let Some(key) = self.uploading.take().filter(|_| accepted) {
            (self.key, self.queries) = (Some(key), 0);
        }
    }

    /// The board says that it does not hold the key of this transfer.
    pub fn key_lost(&mut self, pending: &Pending) {
        self.key.take_if(|key| pending.key.as_ref().is_some_and(|used| used.id == key.id));
    }

    pub fn is_ready(&self) -> bool {
        self.retrieval == Retrieval::Direct || self.key.is_some() && self.queries < MAX_QUERIES_PER_KEY
    }

    /// Whether asking for this position now could bring anything.
    fn may_want(&self, position: u64) -> bool {
        !self.asked.contains(&position)
            && self.key.as_ref().is_none_or(|key| !key.spoiled.load(Ordering::Relaxed))
    }

    /// The one place where mail bears on a fetch: it picks the index, and nothing else. `cover` is any
    /// record of the window whose tag is known.
    pub fn request(
        &mut self,
        hatch: &mut Hatch,
        window: Window,
        is_live: bool,
        cover: Option<Label>,
    ) -> Option<(Fetch, Pending)> {
        let Hatch { tray, suite, rng } = hatch;
        let (suite, rng) = (&**suite, &mut **rng);
        let is_inside = |position| window.index_of(position).is_some();
        let wanted = tray.find_want(|want| {
            want.board == self.board && is_inside(want.position) && self.may_want(want.position)
        });
        let choice = match (wanted, cover.filter(|label| is_inside(label.position))) {
            (Some(want), _) => Choice::Wanted(Label { position: want.position, tag: want.tag }),
            (None, Some(label)) => Choice::Cover(label),
            (None, None) => Choice::Blind,
        };
        let label = match choice {
            Choice::Wanted(label) | Choice::Cover(label) => label,
            Choice::Blind => Label { position: window.first, tag: Tag(0) },
        };
        let index = window.index_of(label.position)?;
        let (window, record_half) = match (self.retrieval, &self.key) {
            (Retrieval::Pir, key) => {
                let key = key.as_ref()?;
                self.queries += 1;
                (
                    window,
                    RecordHalf::Pir {
                        key: key.id,
                        query: key.secret.query(window.len as usize, index as usize, rng)?,
                    },
                )
            }
            (Retrieval::Direct, _) if is_live => {
                self.held = self.held.split_off(&window.first);
                let end = window.position(window.len);
                let unheld = self.held.last_key_value().map_or(window.first, |(last, _)| end.min(last + 1));
                (Window::over(unheld..end), RecordHalf::Direct)
            }
            (Retrieval::Direct, _) => (window, RecordHalf::Direct),
        };
        if let Choice::Wanted(label) = choice {
            self.asked.truncate(RECENTLY_ASKED - 1);
            self.asked.push_front(label.position);
        }
        let blind = Blind::new(random(rng));
        let fetch = Fetch { window, key_half: label.request(suite, &blind), record_half };
        Some((fetch, Pending { window, choice, label, blind, key: self.key.clone() }))
    }

    /// Cover answers get the same work as wanted ones, and are dropped.
    pub fn finish(
        &mut self,
        hatch: &Hatch,
        board: &Descriptor,
        pending: Pending,
        is_live: bool,
        reply: Reply,
    ) -> Parcel {
        let (suite, bytes) = (&*hatch.suite, reply.as_ref().map_or(0, Vec::len));
        let fetched = read_reply::<Fetched>(reply).ok();
        let Pending { window, choice, label, blind, key } = pending;
        let is_answered = fetched.is_some();
        let tagged = fetched.and_then(|fetched| {
            let record = match &key {
                Some(key) => key.secret.decode(&fetched.record_half),
                None => self.downloaded(window, is_live, &fetched.record_half, label.position),
            };
            label.open(suite, board, &blind, &fetched.key_half, &*record?).ok()
        });
        let has_failed = is_answered && tagged.is_none() && !matches!(choice, Choice::Blind);
        let is_spoiled =
            key.is_some_and(|key| key.spoiled.fetch_or(has_failed, Ordering::Relaxed) || has_failed);
        if !is_answered || is_spoiled && !has_failed {
            self.asked.retain(|position| *position != label.position);
        }
        let mail = tagged
            .filter(|_| matches!(choice, Choice::Wanted(_)) && !is_spoiled)
            .map(|tagged| (label.position, tagged));
        hatch.tray.wrap(Event::Transferred { board: self.board, window, bytes, mail })
    }

    fn downloaded(
        &mut self,
        window: Window,
        is_live: bool,
        bytes: &[u8],
        position: u64,
    ) -> Option<Box<Record>> {
        let (records, []) = bytes.as_chunks::<RECORD_BYTES>() else { return None };
        if records.len() != window.len as usize {
            return None;
        }
        if !is_live {
            return Some(Box::new(records[window.index_of(position)? as usize]));
        }
        self.held.extend((window.first..).zip(records.iter().copied().map(Box::new)));
        self.held.get(&position).cloned()
    }

    pub fn forget_log(&mut self) {
        self.held.clear();
        self.asked.clear();
    }
}
