//! All that could tie a cell to a client in a round, besides that the client made the round.

use aot_wire::Millis;
use aot_wire::envelope::Tag;
use aot_wire::message::Route;

use super::condition::Record;
use super::contact::Side;
use crate::adversary::{Passage, Sighting, View};

/// Places and times are compared by the quarter that they fall in. This stands for none.
const NO_QUARTER: usize = 4;
const NO_BOARD: usize = usize::MAX;

/// A cell whose tag the contact knows.
#[derive(Clone)]
pub struct Cell {
    pub tag: Tag,
    /// When the contact's side first saw the tag.
    pub seen_at: Millis,
    pub round: usize,
    /// The step of the round in which it was published, and where.
    pub step: usize,
    pub board: usize,
    pub at_mix: Passage,
    pub at_board: Passage,
    /// For an acknowledgement.
    pub answers: Option<Answered>,
}

/// When and where a message of the contact's was published.
#[derive(Clone, Copy)]
pub struct Answered {
    pub round: usize,
    pub board: usize,
}

/// What each user did in each round.
pub struct Conduct {
    rounds: Vec<Vec<Shown>>,
    /// From a probe's round to the one in which it is traced if it fails.
    rounds_to_trace: usize,
}

#[derive(Clone, Copy)]
struct Shown {
    /// The quarter of the round's envelopes in which its own reached the entry, and left it.
    arrival: usize,
    departure: usize,
    /// The quarter of the round's transfers in which its own was answered.
    transfer: usize,
    answering_board: usize,
    /// Whether its window ended before another's.
    is_behind: bool,
    requests: usize,
    audit_requests: usize,
}

/// Each pairs something about the cell with something about a user.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clue {
    StepAndArrival,
    BoardAndAnsweringBoard,
    Requests,
    /// Requests that a failed probe of the cell's round would cause.
    AuditRequests,
    /// An acknowledgement's delay, and how early the user's transfer was answered in the message's round.
    DelayAndTransfer,
    /// The same delay, and whether the message's own board answered the user.
    DelayAndAnsweringBoard,
    StepAndDeparture,
    PlaceAtMixAndArrival,
    PlaceInBucketAndArrival,
    DelayAndWindow,
}

fn quarter(place: f64) -> usize {
    (place * 4.0) as usize
}

/// For each user's time, its quarter among all.
fn quarters(times: &[Option<Millis>]) -> Vec<usize> {
    let mut sorted: Vec<Millis> = times.iter().copied().flatten().collect();
    sorted.sort_unstable();
    let of =
        |time: Millis| quarter(sorted.partition_point(|other| *other < time) as f64 / sorted.len() as f64);
    times.iter().map(|time| time.map_or(NO_QUARTER, of)).collect()
}

impl Conduct {
    pub fn of(record: &Record, view: &View) -> Self {
        let mut rounds: Vec<Vec<Shown>> =
            (0..record.round_count()).map(|round| Self::in_round(record, view, round)).collect();
        for sent in &record.sent {
            if let Some((passage, all)) =
                view.passages.get(&sent.envelope).zip(rounds.get_mut(record.round_at(sent.round.0)))
            {
                all[sent.user].departure = quarter(passage.place);
            }
        }
        let timing = record.rounds;
        Self { rounds, rounds_to_trace: ((timing.probe_deadline() - timing.lead) / timing.length) as usize }
    }

    fn in_round(record: &Record, view: &View, round: usize) -> Vec<Shown> {
        let (users, tick, length) =
            (0..record.crowd.world.users.len(), record.tick(round), record.rounds.length);
        let first = |user: usize, from: Millis, is_it: fn(&Sighting) -> bool| {
            view.requests_during(user, from..from + length)
                .iter()
                .find(|seen| is_it(seen) && seen.is_answered())
        };
        let arrivals =
            users.clone().map(|user| Some(first(user, tick - length, Sighting::is_submission)?.at));
        let arrivals = quarters(&arrivals.collect::<Vec<_>>());
        let transfers: Vec<_> = users.clone().map(|user| first(user, tick, Sighting::is_transfer)).collect();
        let answered =
            quarters(&Vec::from_iter(transfers.iter().map(|transfer| transfer.map(|seen| seen.at))));
        let newest = transfers.iter().flatten().map(|seen| seen.window_end).max();
        let shown = |user: usize| {
            let requests = view.requests_during(user, tick..tick + length);
            let is_audit =
                |seen: &&Sighting| matches!(seen.route, Route::Trace | Route::Record | Route::Report);
            Shown {
                arrival: arrivals[user],
                departure: NO_QUARTER,
                transfer: answered[user],
                answering_board: transfers[user].map_or(NO_BOARD, |seen| seen.host),
                is_behind: transfers[user].map(|seen| seen.window_end) < newest,
                requests: requests.len(),
                audit_requests: requests.iter().filter(is_audit).count(),
            }
        };
        users.map(shown).collect()
    }
}

impl Clue {
    pub fn open_to(side: Side) -> impl Iterator<Item = Self> {
        let on_links = [
            Self::StepAndArrival,
            Self::BoardAndAnsweringBoard,
            Self::Requests,
            Self::AuditRequests,
            Self::DelayAndTransfer,
            Self::DelayAndAnsweringBoard,
        ];
        let in_nodes: &[Self] = match side {
            Side::Alone => &[],
            Side::Entries => &[Self::StepAndDeparture],
            Side::Mixes => &[Self::PlaceAtMixAndArrival],
            Side::Boards => &[Self::PlaceInBucketAndArrival, Self::DelayAndWindow],
        };
        on_links.into_iter().chain(in_nodes.iter().copied())
    }

    pub fn of_cell(self, cell: &Cell) -> usize {
        match self {
            Self::StepAndArrival | Self::StepAndDeparture => cell.step,
            Self::BoardAndAnsweringBoard => cell.board,
            Self::Requests | Self::AuditRequests => 0,
            Self::PlaceAtMixAndArrival => quarter(cell.at_mix.place),
            Self::PlaceInBucketAndArrival => quarter(cell.at_board.place),
            Self::DelayAndTransfer | Self::DelayAndAnsweringBoard | Self::DelayAndWindow => {
                cell.answers.map_or(0, |message| cell.round - message.round)
            }
        }
    }

    pub fn of_user(self, conduct: &Conduct, cell: &Cell, user: usize) -> usize {
        let shown = &conduct.rounds[cell.round][user];
        let at_message = || cell.answers.map(|message| (message, &conduct.rounds[message.round][user]));
        match self {
            Self::StepAndArrival | Self::PlaceAtMixAndArrival | Self::PlaceInBucketAndArrival => {
                shown.arrival
            }
            Self::StepAndDeparture => shown.departure,
            Self::BoardAndAnsweringBoard => shown.answering_board,
            Self::Requests => shown.requests,
            Self::AuditRequests => conduct
                .rounds
                .get(cell.round + conduct.rounds_to_trace)
                .map_or(0, |later| later[user].audit_requests),
            Self::DelayAndTransfer => at_message().map_or(0, |(_, then)| then.transfer),
            Self::DelayAndAnsweringBoard => {
                at_message().map_or(0, |(message, then)| usize::from(then.answering_board == message.board))
            }
            Self::DelayAndWindow => at_message().map_or(0, |(_, then)| usize::from(then.is_behind)),
        }
    }
}
