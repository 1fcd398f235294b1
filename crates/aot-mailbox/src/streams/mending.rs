//! Members mend each other's gaps. One who may have missed something posts a summary of the items that it
//! holds, and whoever holds more sends those again. Items are signed, so anyone can.

use std::ops::Range;

use aot_wire::codec::Wire;
use aot_wire::crypto::{Hash, PublicKey, Random, Signature, SigningKey, hash, random};
use aot_wire::{Millis, wire_struct};

use super::item::{AuthorId, Entry, Serial, mark};
use super::roster::{MAX_MEMBERS, RosterProof};
use super::shelf::Shelf;
use crate::Timing;

/// The newest items have a span each, and all older ones share as many again.
const EXACT_SPANS: usize = 56;
/// Items that wait to be sent again for one member.
const MAX_OWED: usize = 256;
/// Between one member's turn and the next's: time for a tag to come out.
const TURN_ROUNDS: u64 = 3;
/// With no cause for doubt, all members together post a summary in at most one round of this many.
const IDLE_ROUNDS: u64 = 40;

wire_struct! {
    /// The items numbered from `from` up to the next span.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    struct Span {
        from: Millis,
        count: u16,
        /// Of their marks.
        sum: u32,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Summary {
        pub member: AuthorId,
        pub roster: RosterProof,
        salt: u128,
        /// Where the last span ends. What is newer may still be on its way.
        pub until: Millis,
        spans: Vec<Span>,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct SignedSummary {
        pub summary: Summary,
        signature: Signature,
    }
}

/// What a summary says beside one's own shelf.
#[derive(Default)]
pub(crate) struct Comparison {
    /// Items that its member may lack, and those that it is known to hold.
    pub lacking: Vec<Entry>,
    pub held: Vec<Entry>,
    pub holds_others: bool,
}

fn span_of<'a>(from: Millis, entries: impl Iterator<Item = &'a Entry>, salt: u128) -> Span {
    let add = |span: Span, entry: &Entry| Span {
        count: span.count + 1,
        sum: span.sum.wrapping_add(mark(entry.id, salt)),
        ..span
    };
    entries.fold(Span { from, count: 0, sum: 0 }, add)
}

impl Summary {
    pub fn new(
        member: AuthorId,
        roster: RosterProof,
        shelf: &Shelf,
        times: Range<Millis>,
        rng: &mut Random,
    ) -> Self {
        let numbers: Vec<Millis> = shelf.between(times.clone()).map(|entry| entry.at).collect();
        let (older, newest) = numbers.split_at(numbers.len().saturating_sub(EXACT_SPANS));
        let older = older.iter().step_by(older.len().div_ceil(EXACT_SPANS).max(1));
        let mut edges: Vec<Millis> =
            [times.start].iter().chain(older).chain(newest).chain([&times.end]).copied().collect();
        edges.dedup();
        let salt = u128::from_be_bytes(random(rng));
        let spans =
            edges.windows(2).map(|edge| span_of(edge[0], shelf.between(edge[0]..edge[1]), salt)).collect();
        Self { member, roster, salt, until: times.end, spans }
    }

    fn digest(&self, group: &PublicKey) -> Hash {
        hash("summary", &[&group.0, &self.to_bytes()])
    }

    pub fn sign(self, group: &PublicKey, key: &SigningKey) -> SignedSummary {
        SignedSummary { signature: key.sign(&self.digest(group)), summary: self }
    }

    /// Its member `joined` with that roster, and this shelf holds nothing from before `floor`.
    pub fn compare(&self, shelf: &Shelf, joined: Serial, floor: Millis) -> Comparison {
        let ends = self.spans.iter().skip(1).map(|span| span.from).chain([self.until]);
        let mut found = Comparison::default();
        for (theirs, end) in self.spans.iter().zip(ends) {
            let entries = shelf.between(theirs.from..end).filter(|entry| entry.roster >= joined);
            let ours = span_of(theirs.from, entries.clone(), self.salt);
            let is_their_one = |entry: &&Entry| theirs.count == 1 && mark(entry.id, self.salt) == theirs.sum;
            if ours == *theirs {
                found.held.extend(entries);
            } else {
                let (held, others): (Vec<&Entry>, Vec<_>) = entries.partition(is_their_one);
                found.holds_others |=
                    held.is_empty() && theirs.count >= ours.count.max(1) && theirs.from >= floor;
                found.held.extend(held);
                if ours.count >= theirs.count {
                    found.lacking.extend(others);
                }
            }
        }
        found
    }

    /// Members take turns in an order that each summary draws anew.
    pub fn turn_of(&self, member: AuthorId, all: impl Iterator<Item = AuthorId>) -> u64 {
        let lot = |id: AuthorId| mark(u128::from(id), self.salt);
        all.filter(|other| *other != self.member && lot(*other) < lot(member)).count() as u64
    }
}

impl SignedSummary {
    pub fn is_by(&self, group: &PublicKey, member: &PublicKey) -> bool {
        self.summary.spans.is_sorted_by_key(|span| span.from)
            && member.verifies(&self.summary.digest(group), &self.signature)
    }
}

/// When to ask, and what to send for others. None of it is stored: a client asks at every start.
#[derive(Clone, Default)]
pub(crate) struct Mending {
    ask_at: Option<Millis>,
    /// Whether the only cause for asking is what another member's summary showed.
    is_hearsay: bool,
    asked_at: Option<Millis>,
    /// Summaries in a row that brought nothing.
    in_vain: u32,
    /// The member whose turn is next comes first.
    owed: Vec<Debt>,
}

/// What one member lacks.
#[derive(Clone)]
struct Debt {
    asker: AuthorId,
    entries: Vec<Entry>,
    /// Our place among those who can send them.
    turn: u64,
    send_from: Millis,
}

impl Debt {
    fn give_way(&mut self, timing: &Timing) {
        self.send_from = timing.now + self.turn * TURN_ROUNDS * timing.round;
    }
}

impl Mending {
    /// Something may be missing. The pauses between summaries double while they bring nothing.
    pub fn doubt(&mut self, timing: &Timing) {
        self.ask_after(TURN_ROUNDS * timing.round, timing);
        self.is_hearsay = false;
    }

    /// Many members may learn this at once, and one of them asking is enough.
    pub fn hear_of_more(&mut self, turn: u64, timing: &Timing) {
        self.is_hearsay |= self.ask_at.is_none();
        self.ask_after((1 + turn) * 3 * TURN_ROUNDS * timing.round, timing);
    }

    fn ask_after(&mut self, wait: Millis, timing: &Timing) {
        let pause = (timing.timeout << self.in_vain.saturating_sub(1).min(16))
            .min(timing.retention / 4)
            .max(timing.timeout);
        let earliest = self.asked_at.map_or(0, |asked_at| asked_at + pause).max(timing.now + wait);
        self.ask_at = Some(self.ask_at.map_or(earliest, |planned| planned.min(earliest)));
    }

    /// An item that was missing has come from another member.
    pub fn note_mended(&mut self, timing: &Timing) {
        self.in_vain = 0;
        if self.is_hearsay {
            self.ask_at = None;
        } else if self.asked_at.is_some() {
            // Whoever sent it may have stopped short, so this member asks until nothing more comes.
            self.ask_at = Some(timing.now + timing.timeout);
        }
    }

    pub fn is_due(&self, members: usize, timing: &Timing) -> bool {
        let idle_gap = (timing.retention / 4).max(members as u64 * IDLE_ROUNDS * timing.round);
        self.ask_at.or(self.asked_at.map(|asked_at| asked_at + idle_gap)).is_some_and(|due| timing.now >= due)
    }

    pub fn has_asked(&self) -> bool {
        self.asked_at.is_some()
    }

    pub fn asked(&mut self, timing: &Timing) {
        (self.ask_at, self.asked_at, self.is_hearsay, self.in_vain) =
            (None, Some(timing.now), false, self.in_vain + 1);
    }

    /// A member's summary takes the place of its last.
    pub fn owe(&mut self, asker: AuthorId, mut entries: Vec<Entry>, turn: u64, timing: &Timing) {
        entries.sort_by_key(|entry| (entry.is_bulk(), entry.at, entry.id));
        entries.truncate(MAX_OWED);
        let mut debt = Debt { asker, entries, turn, send_from: 0 };
        debt.give_way(timing);
        self.owed.retain(|older| older.asker != asker);
        self.owed.truncate(MAX_MEMBERS);
        self.owed.extend(Some(debt).filter(|debt| !debt.entries.is_empty()));
    }

    /// Another member is sending. The one who asked fetches only one cell a round.
    pub fn note_sent_by_other(&mut self, is_sent: impl Fn(&Entry) -> bool, timing: &Timing) {
        for debt in &mut self.owed {
            if debt.entries.extract_if(.., |entry| is_sent(entry)).count() > 0 {
                debt.give_way(timing);
            }
        }
        self.owed.retain(|debt| !debt.entries.is_empty());
    }

    pub fn take_owed(&mut self, now: Millis) -> Option<Entry> {
        let debt = self.owed.remove(self.owed.iter().position(|debt| now >= debt.send_from)?);
        let sent = *debt.entries.first()?;
        self.owed.push(debt);
        self.owed.iter_mut().for_each(|debt| debt.entries.retain(|entry| entry.id != sent.id));
        self.owed.retain(|debt| !debt.entries.is_empty());
        Some(sent)
    }
}
