//! A user's own contact, who watches every link and may run a level of nodes. It knows the tags of the
//! user's messages and acknowledgements, and asks which client sent them.
//!
//! Two kinds of evidence add up. One is whose calls to an entry fit the time at which the cell was seen. The
//! other is every further [`Clue`] that the contact's side can see, weighed by what it showed for clients
//! whose cells are known: half of the pairs stand in for the contact's own clients while the other half is hunted.
//!
//! In the paper: section 6.2, replay, tagging, traffic analysis and intersection.

use std::collections::{HashMap, HashSet};

use aot_wire::Millis;
use aot_wire::directory::Role;
use aot_wire::envelope::Tag;
use aot_wire::message::Route;
use aot_wire::rounds::Round;
use serde::Serialize;

use super::clue::{Answered, Cell, Clue, Conduct};
use super::condition::{Record, Sent};
use super::crowd::partner;
use crate::adversary::{Passage, RULED_OUT, Sighting, View, Weights};

const DELAY_BIN: Millis = 250;
/// Keeps one odd delay from ruling a user out for good.
const LEAST_LIKELIHOOD: f64 = 1e-4;

/// Who works with the contact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Side {
    Alone,
    Entries,
    Mixes,
    Boards,
}

impl Side {
    pub const ALL: [Self; 4] = [Self::Alone, Self::Entries, Self::Mixes, Self::Boards];

    fn role(self) -> Option<Role> {
        match self {
            Self::Alone => None,
            Self::Entries => Some(Role::Entry),
            Self::Mixes => Some(Role::Mix),
            Self::Boards => Some(Role::Board),
        }
    }

    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Alone => "alone",
            Self::Entries => "with the entries",
            Self::Mixes => "with the mixes",
            Self::Boards => "with the boards",
        }
    }
}

pub(super) struct Contact<'a> {
    record: &'a Record,
    view: &'a View,
    conduct: Conduct,
    /// For each user, the cells that its contact can link.
    cells: Vec<Vec<Cell>>,
    /// The share of cells that take each number of bins from an entry to where this side first sees their
    /// tags. Anyone can learn it by sending cells of their own.
    delays: Vec<f64>,
    /// The probes that users traced through this side's nodes, which showed that the round held no mail.
    probes: HashSet<(usize, Round)>,
    /// For each half of the pairs, the clues as the other half showed them.
    clues: [Vec<(Clue, Weights)>; 2],
}

fn half(user: usize) -> usize {
    user / 2 % 2
}

impl<'a> Contact<'a> {
    /// Follows at most `most_cells` of each user.
    pub fn new(record: &'a Record, view: &'a View, side: Side, most_cells: usize) -> Self {
        let (world, buckets) = (&record.crowd.world, bucket_places(view));
        let cell = |sent: &Sent| {
            let (posting, at_mix, at_board) =
                (view.posting(sent.tag)?, *view.passages.get(&sent.envelope)?, *buckets.get(&sent.tag)?);
            let seen_at = match side {
                Side::Alone | Side::Entries => posting.at,
                Side::Mixes => at_mix.at,
                Side::Boards => at_board.at,
            };
            let round = record.round_at(seen_at);
            let step = (posting.at.saturating_sub(record.tick(round)) / record.rounds.step) as usize;
            Some(Cell {
                tag: sent.tag,
                seen_at,
                round,
                step,
                board: posting.board,
                at_mix,
                at_board,
                answers: None,
            })
        };
        let (mut cells, mut delays) = (vec![Vec::new(); world.users.len()], Vec::new());
        for (sent, cell) in record.sent.iter().filter_map(|sent| Some((sent, cell(sent)?))) {
            if !sent.is_mail {
                let call = view.requests_since(sent.user, sent.made).iter().find(|seen| seen.is_submission());
                delays.extend(call.and_then(|call| cell.seen_at.checked_sub(departure(record, call))));
            } else if cells[sent.user].len() < most_cells {
                cells[sent.user].push(cell);
            }
        }
        for (user, cells) in cells.iter_mut().enumerate().take(record.crowd.paired) {
            mark_acknowledgements(record, view, user, cells);
        }
        let is_ours = |host: usize| Some(world.hosts[host].descriptor.role) == side.role();
        let traces = view.traces.iter().filter(|(.., host)| is_ours(*host));
        let mut contact = Self {
            record,
            view,
            conduct: Conduct::of(record, view),
            cells,
            delays: histogram(&delays),
            probes: traces.map(|(user, round, _)| (*user, *round)).collect(),
            clues: Default::default(),
        };
        contact.clues =
            [1, 0].map(|known| Clue::open_to(side).map(|clue| (clue, contact.learn(clue, known))).collect());
        contact
    }

    fn learn(&self, clue: Clue, known_half: usize) -> Weights {
        let known: Vec<usize> =
            (0..self.record.crowd.paired).filter(|user| half(*user) == known_half).collect();
        let mut weights = Weights::default();
        for &sender in &known {
            for cell in &self.cells[sender] {
                let shown = |user: &usize| clue.of_user(&self.conduct, cell, *user);
                weights.learn(clue.of_cell(cell), shown(&sender), known.iter().map(shown));
            }
        }
        weights
    }

    /// For each cell that `known` gets from its partner, how much it speaks for each user.
    pub fn evidence(&self, known: usize) -> Vec<Vec<f64>> {
        let weigh = |cell: &Cell| {
            let mut scores: Vec<f64> = (0..self.cells.len()).map(|user| self.fit(cell, user)).collect();
            for (clue, weights) in &self.clues[half(known)] {
                let weight = weights.for_cell(clue.of_cell(cell));
                for (user, score) in scores.iter_mut().enumerate() {
                    *score += weight(clue.of_user(&self.conduct, cell, user));
                }
            }
            scores
        };
        self.cells[partner(known)].iter().map(weigh).collect()
    }

    /// How well the calls that an entry took from `user` fit the time at which the cell was seen.
    fn fit(&self, cell: &Cell, user: usize) -> f64 {
        let longest = (self.delays.len() as Millis + 1) * DELAY_BIN;
        let calls =
            self.view.requests_during(user, cell.seen_at - longest - self.record.rounds.length..cell.seen_at);
        let taken = calls.iter().filter(|seen| seen.is_submission() && seen.is_answered());
        let delays = taken.filter_map(|call| cell.seen_at.checked_sub(departure(self.record, call)));
        let share = |delay: Millis| self.delays.get((delay / DELAY_BIN) as usize).copied().unwrap_or(0.0);
        let likelihood = delays.filter(|delay| *delay < longest).map(share).reduce(|one, other| one + other);
        let was_probe = self.probes.contains(&(user, Round(self.record.tick(cell.round))));
        likelihood.filter(|_| !was_probe).map_or(RULED_OUT, |likelihood| (LEAST_LIKELIHOOD + likelihood).ln())
    }
}

/// From when an envelope's way to a feed is counted. In a round, all wait for the tick.
fn departure(record: &Record, call: &Sighting) -> Millis {
    if call.route == Route::RoundSubmit { record.rounds.open_at(call.at).0 } else { call.at }
}

fn bucket_places(view: &View) -> HashMap<Tag, Passage> {
    let mut places = HashMap::new();
    for bucket in &view.buckets {
        for (index, tag) in bucket.tags.iter().enumerate() {
            places.insert(*tag, Passage { at: bucket.at, place: index as f64 / bucket.tags.len() as f64 });
        }
    }
    places
}

/// A cell that carries no message is taken to acknowledge the contact's latest.
fn mark_acknowledgements(record: &Record, view: &View, user: usize, cells: &mut [Cell]) {
    let messages: HashSet<&Tag> = record.messages(user).flatten().collect();
    let written = record.messages(partner(user)).flatten().filter_map(|tag| view.posting(*tag));
    let written: Vec<Answered> = written
        .map(|posting| Answered { round: record.round_at(posting.at), board: posting.board })
        .collect();
    for cell in cells.iter_mut().filter(|cell| !messages.contains(&cell.tag)) {
        let earlier = written.iter().filter(|message| message.round < cell.round);
        cell.answers = earlier.max_by_key(|message| message.round).copied();
    }
}

fn histogram(delays: &[Millis]) -> Vec<f64> {
    let mut shares = vec![0.0; delays.iter().max().map_or(0, |longest| (longest / DELAY_BIN + 1) as usize)];
    for delay in delays {
        shares[(delay / DELAY_BIN) as usize] += 1.0 / delays.len() as f64;
    }
    shares
}
