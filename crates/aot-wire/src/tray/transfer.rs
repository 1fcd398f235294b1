//! Oblivious transfers through one board: the client's side of both halves.
//!
//! In the paper: section 4.3, publishing messages.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use aot_ot::{Blind, RECORD_BYTES};
use aot_pir::Format;

use super::spoilage::{MAX_MAIL_FAILURES, MAX_PROBE_FAILURES, Spoilage};
use super::{Event, Fetched, Hatch, Parcel, Want};
use crate::crypto::{PirClient, random};
use crate::directory::NodeId;
use crate::envelope::{Tag, Tagged};
use crate::message::{MAX_DIRECT_RECORDS, Part, PirKeyId, RecordHalf, Transfer, Transferred, Window};
use crate::record::{Label, Record};

/// How a client gets the sealed record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Retrieval {
    #[default]
    Pir,
    /// Download all of the window that is not held yet.
    Direct,
}

impl Retrieval {
    /// How many of `len` records one transfer can cover in each of `logs` logs.
    pub fn limit(self, len: u32, logs: usize) -> u32 {
        if self == Self::Direct { len.min(MAX_DIRECT_RECORDS / logs as u32) } else { len }
    }
}

/// A [`Part`], with the board whose log it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogRange {
    pub board: NodeId,
    pub part: Part,
}

/// What the courier allows a transfer to fetch.
#[derive(Clone, Copy, Debug)]
pub enum Aim {
    /// A record that the mailbox wants, if the window has one.
    Mail,
    /// This probe if there is one, and never mail.
    Probe(Option<(NodeId, Label)>),
}

/// What a transfer for a probe brought.
#[derive(Debug)]
pub enum Checked {
    Holds(Tagged),
    /// The answer, the key half or the record is bad.
    DoesNotOpen,
    /// The board did not serve it, or the key no longer believes such answers.
    Unknown,
}

/// The transfers through one board, under one key after another.
pub struct Transfers {
    board: NodeId,
    retrieval: Retrieval,
    key: Option<Arc<Key>>,
    next_key: Option<Arc<Key>>,
    /// In `direct` mode, each log's live range as downloaded from this board so far.
    held: BTreeMap<NodeId, BTreeMap<u64, Box<Record>>>,
}

struct Key {
    id: PirKeyId,
    secret: Arc<dyn PirClient>,
    /// Kept apart, since what happens to probes shows on the wire and must not depend on mail.
    mail: Mutex<Spoilage>,
    probes: Mutex<Spoilage>,
}

/// A transfer under way.
pub struct Pending {
    /// As asked for: in `direct` mode, without what is held.
    ranges: Vec<LogRange>,
    is_live: bool,
    /// Which range, and which record in it.
    target: (usize, Label),
    purpose: Purpose,
    blind: Blind,
    key: Option<Arc<Key>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Mail,
    Probe,
    /// Nobody can learn the outcome of these two, so they spoil nothing.
    Channel,
    Cover,
}

fn lock(spoilage: &Mutex<Spoilage>) -> MutexGuard<'_, Spoilage> {
    spoilage.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The range that holds a position of `board`'s log, and the record's index in the whole window.
fn locate(ranges: &[LogRange], board: &NodeId, position: u64) -> Option<(usize, usize)> {
    let range = ranges.iter().position(|range| range.board == *board)?;
    let before: usize = ranges[..range].iter().map(|range| range.part.window.len as usize).sum();
    Some((range, before + ranges[range].part.window.index_of(position)? as usize))
}

fn records(ranges: &[LogRange]) -> usize {
    ranges.iter().map(|range| range.part.window.len as usize).sum()
}

impl Pending {
    pub fn ranges(&self) -> &[LogRange] {
        &self.ranges
    }

    pub fn key(&self) -> Option<PirKeyId> {
        self.key.as_ref().map(|key| key.id)
    }
}

impl Transfers {
    pub fn new(board: NodeId, retrieval: Retrieval) -> Self {
        Self { board, retrieval, key: None, next_key: None, held: BTreeMap::new() }
    }

    /// Draws the next secret, and returns the id and the evaluation key to upload.
    pub fn make_key(&mut self, hatch: &mut Hatch) -> (PirKeyId, Vec<u8>) {
        let ((secret, public), id) =
            (hatch.suite.pir().client(Format::Short, &mut *hatch.rng), random(&mut *hatch.rng));
        let (mail, probes) =
            (Spoilage::new(MAX_MAIL_FAILURES).into(), Spoilage::new(MAX_PROBE_FAILURES).into());
        self.next_key = Some(Arc::new(Key { id, secret, mail, probes }));
        (id, public)
    }

    /// The board has all of the key that was made last.
    pub fn use_new_key(&mut self) {
        self.key = self.next_key.take();
    }

    /// The one place where mail bears on a fetch: it picks the index, and nothing else. `None` if the
    /// window is empty, or PIR lacks a key. A live window is the newest records of each log.
    pub fn request(
        &mut self,
        hatch: &mut Hatch,
        directory_serial: u64,
        mut ranges: Vec<LogRange>,
        is_live: bool,
        aim: Aim,
    ) -> Option<(Transfer, Pending)> {
        ranges.retain(|range| range.part.window.len > 0);
        let first = ranges.first()?;
        let cover = (Purpose::Cover, first.board, Label { position: first.part.window.first, tag: Tag(0) });
        let chosen = match aim {
            Aim::Mail => self.most_wanted(hatch, &ranges),
            Aim::Probe(probe) => probe.map(|(board, label)| (Purpose::Probe, board, label)),
        };
        let is_inside =
            |(_, board, label): &(Purpose, NodeId, Label)| locate(&ranges, board, label.position).is_some();
        let (purpose, board, label) = chosen.filter(is_inside).unwrap_or(cover);
        let (range, index) = locate(&ranges, &board, label.position)?;

        let record_half = match self.retrieval {
            Retrieval::Pir => {
                let key = self.key.as_ref()?;
                RecordHalf::Pir {
                    key: key.id,
                    query: key.secret.query(records(&ranges), index, &mut *hatch.rng)?,
                }
            }
            Retrieval::Direct => {
                if is_live {
                    self.leave_out_held(&mut ranges);
                }
                RecordHalf::Direct
            }
        };
        let (blind, parts) =
            (Blind::new(random(&mut *hatch.rng)), ranges.iter().map(|range| range.part).collect());
        let transfer =
            Transfer { directory_serial, parts, key_half: label.request(&*hatch.suite, &blind), record_half };
        Some((
            transfer,
            Pending { ranges, is_live, target: (range, label), purpose, blind, key: self.key.clone() },
        ))
    }

    fn most_wanted(&self, hatch: &mut Hatch, ranges: &[LogRange]) -> Option<(Purpose, NodeId, Label)> {
        let is_inside = |want: &Want| locate(ranges, &want.board, want.position).is_some();
        let is_believed =
            |want: &Want| self.key.as_ref().is_none_or(|key| lock(&key.mail).believes(&want.board));
        let mail =
            hatch.tray.find_want(|want| (is_inside(want) && is_believed(want)).then(|| hatch.tries.of(want)));
        let (purpose, want, tries) = match mail {
            Some(want) => (Purpose::Mail, want, &mut hatch.tries),
            None => {
                let want = hatch
                    .tray
                    .find_channel_want(|want| is_inside(want).then(|| hatch.channel_tries.of(want)))?;
                (Purpose::Channel, want, &mut hatch.channel_tries)
            }
        };
        tries.count(&want);
        Some((purpose, want.board, Label { position: want.position, tag: want.tag }))
    }

    fn leave_out_held(&mut self, ranges: &mut [LogRange]) {
        self.held.retain(|board, _| ranges.iter().any(|range| range.board == *board));
        for LogRange { board, part: Part { window, .. } } in ranges {
            let (held, end) = (self.held.entry(*board).or_default(), window.position(window.len));
            *held = held.split_off(&window.first);
            let unheld = held.last_key_value().map_or(window.first, |(last, _)| end.min(last + 1));
            *window = Window::over(unheld..end);
        }
    }

    /// Returns a parcel for the mailbox, and for a probe what its record held. Mail takes a signature check
    /// more than cover, which no later request waits for: each leaves at a time that was fixed before.
    pub fn finish(
        &mut self,
        hatch: &Hatch,
        pending: Pending,
        answer: &Transferred,
    ) -> (Parcel, Option<Checked>) {
        let (range, label) = pending.target;
        let LogRange { board, part } = pending.ranges[range];
        let record = match &pending.key {
            Some(key) => key.secret.decode(&answer.record_half),
            None => self.downloaded(&pending, &answer.record_half),
        };
        // The zeros that stand for uncopied records must not be kept as if they were those records.
        let has_gap = |range: &&LogRange| answer.uncopied.iter().any(|(log, _)| *log == range.part.log);
        pending.ranges.iter().filter(has_gap).for_each(|range| self.forget_log(&range.board));
        let is_uncopied = |&(log, count): &(u8, u32)| {
            log == part.log && part.window.index_of(label.position).is_some_and(|index| index < count)
        };
        let key_half = answer.key_halves.get(range).copied().flatten();
        let key_half = key_half.filter(|_| !answer.uncopied.iter().any(is_uncopied));
        let opened = key_half.zip(record).and_then(|(key_half, record)| {
            label.open_relayed(&*hatch.suite, &board, &pending.blind, &key_half, &record)
        });

        let mut checked = match opened {
            Some(tagged) => Checked::Holds(tagged),
            None if key_half.is_some() => Checked::DoesNotOpen,
            None => Checked::Unknown,
        };
        if let Some(key) =
            pending.key.as_ref().filter(|_| matches!(pending.purpose, Purpose::Mail | Purpose::Probe))
        {
            let mut spoilage = lock(if pending.purpose == Purpose::Mail { &key.mail } else { &key.probes });
            if !spoilage.believes(&board) {
                checked = Checked::Unknown;
            } else if matches!(checked, Checked::DoesNotOpen) {
                spoilage.spoil(board);
            }
        }
        let (mail, probe) = match (pending.purpose, checked) {
            (Purpose::Mail | Purpose::Channel, Checked::Holds(tagged)) => {
                let is_only_for_a_channel = pending.purpose == Purpose::Channel;
                (Some(Fetched { board, position: label.position, tagged, is_only_for_a_channel }), None)
            }
            (Purpose::Probe, checked) => (None, Some(checked)),
            _ => (None, None),
        };
        let (records, bytes) = (records(&pending.ranges), answer.record_half.len());
        (hatch.tray.wrap(Event::Transferred { board: self.board, records, bytes, mail }), probe)
    }

    fn downloaded(&mut self, pending: &Pending, bytes: &[u8]) -> Option<Box<Record>> {
        let (all, []) = bytes.as_chunks::<RECORD_BYTES>() else { return None };
        if all.len() != records(&pending.ranges) {
            return None;
        }
        let (board, position) = (pending.ranges[pending.target.0].board, pending.target.1.position);
        if !pending.is_live {
            return Some(Box::new(all[locate(&pending.ranges, &board, position)?.1]));
        }
        let mut all = all.iter().copied().map(Box::new);
        for LogRange { board, part } in &pending.ranges {
            let positions = (0..part.window.len).map(|index| part.window.position(index));
            self.held.entry(*board).or_default().extend(positions.zip(&mut all));
        }
        self.held.get(&board)?.get(&position).cloned()
    }

    /// The positions of `board`'s log mean something else from now on.
    pub fn forget_log(&mut self, board: &NodeId) {
        self.held.remove(board);
    }
}
