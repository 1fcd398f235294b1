//! Each round's news and transfer, from two boards in turn. What one fails to deliver stays wanted, and so
//! is asked of the other without a word.

use std::collections::BTreeMap;

use aot_wire::Millis;
use aot_wire::directory::{NodeId, Role};
use aot_wire::message::{LogNews, NewsRequest, Part, Reply, Route, Window, read_reply};
use aot_wire::statement::Cursor;
use aot_wire::tray::{Aim, LogRange};

use crate::checks::Checks;
use crate::context::{Context, Purpose};
use crate::desk::{Desk, Duty, Errand, FAILURES, Kind};
use crate::log::Log;
use crate::probes::Probes;
use crate::progress::LogProgress;
use crate::schedule::Schedule;

/// A board that takes this long over the news or a transfer has failed, though it may still answer.
const STALL_MS: Millis = 8000;

pub(crate) struct Receiving {
    pub logs: BTreeMap<NodeId, Log>,
    pub desks: BTreeMap<NodeId, Desk>,
    /// The boards that answer in even and in odd rounds.
    answering: [Option<NodeId>; 2],
    /// The boards whose news is awaited, and since when.
    asked: BTreeMap<NodeId, Millis>,
    /// Between a board's news and its transfer. Each has its own, so that a late one cannot take the other's.
    planned: BTreeMap<NodeId, Planned>,
    checks: Checks,
}

/// What the news was asked for.
pub(crate) struct Question {
    number: u64,
    serial: u64,
    /// For each log: where it was read to, and whether that was recently.
    starts: Vec<(NodeId, Option<Cursor>, bool)>,
}

struct Planned {
    due: Millis,
    ranges: Vec<LogRange>,
    is_check_round: bool,
}

impl Receiving {
    pub fn new(logs: Vec<LogProgress>) -> Self {
        let logs = logs.into_iter().map(|log| (log.board, Log::new(log))).collect();
        Self {
            logs,
            desks: BTreeMap::new(),
            answering: [None; 2],
            asked: BTreeMap::new(),
            planned: BTreeMap::new(),
            checks: Checks::default(),
        }
    }

    /// Follows the directory's list of boards.
    pub fn update_boards(&mut self, cx: &Context) {
        let boards = cx.directory.ids(Role::Board);
        self.logs.retain(|board, _| boards.contains(board));
        self.desks.retain(|board, _| boards.contains(board));
        self.planned.clear();
        // A new board may have been taking mail for as long as this client was away.
        let since = cx.now.saturating_sub(cx.params().retention_ms());
        for board in boards {
            self.logs.entry(board).or_insert_with(|| Log::new(LogProgress::new(board, since)));
            self.desks.entry(board).or_insert_with(|| Desk::new(board, cx.retrieval));
        }
    }

    pub fn trusted_logs<'a>(&'a self, cx: &'a Context) -> impl Iterator<Item = &'a Log> {
        self.logs.iter().filter(|(board, _)| !cx.is_guilty(board)).map(|(_, log)| log)
    }

    pub fn answering(&self) -> impl Iterator<Item = NodeId> {
        self.answering.into_iter().flatten()
    }

    /// Whether a transfer can be made at all.
    pub fn is_ready(&self, cx: &Context) -> bool {
        self.answering().any(|board| self.desks.get(&board).is_some_and(|desk| desk.is_ready(cx)))
    }

    /// Reads the logs that no board has told of lately, and sees to the answering boards and their keys.
    pub fn prepare(&mut self, cx: &mut Context, schedule: &mut Schedule) {
        for (board, log) in &mut self.logs {
            if !cx.is_guilty(board) && !log.is_fresh(cx) {
                log.read(cx);
            }
        }
        for place in 0..2 {
            self.choose_answering(cx, schedule, place);
        }
        // Catching up takes keys too, but they must not hold up the first one.
        let is_ready = self.is_ready(cx);
        for (board, desk) in &mut self.desks {
            let has_spans =
                !cx.is_guilty(board) && self.logs.get(board).is_some_and(|log| !log.spans.is_empty());
            if self.answering.contains(&Some(*board)) || is_ready && has_spans {
                desk.provide_key(cx);
            } else {
                desk.upload.take_if(|upload| upload.due.is_some());
            }
        }
    }

    /// A board is drawn anew when its key is worn, when it is convicted, and after transport errors.
    fn choose_answering(&mut self, cx: &Context, schedule: &mut Schedule, place: usize) {
        let (current, other) = (self.answering[place], self.answering[1 - place]);
        let desk = |board: Option<NodeId>| self.desks.get(&board.filter(|board| !cx.is_guilty(board))?);
        // The other board must be able to take all rounds while a new one gets its key.
        let can_change = desk(other).is_some_and(|other| other.is_ready(cx) && other.upload.is_none());
        let is_due = desk(current).is_none_or(|desk| {
            desk.backoff.failures() >= FAILURES || desk.is_key_worn() && desk.upload.is_none() && can_change
        });
        let is_sound = |board: &NodeId| {
            let has_recovered = |desk: &Desk| {
                desk.backoff.failures() == 0 || current != Some(*board) && desk.backoff.allows(cx.now)
            };
            Some(*board) != other
                && desk(Some(*board)).is_some_and(has_recovered)
                && self.logs.get(board).is_some_and(|log| !log.has_failed())
        };
        if is_due {
            let candidates: Vec<NodeId> =
                cx.directory.ids(Role::Board).into_iter().filter(is_sound).collect();
            self.answering[place] =
                schedule.choose(&candidates).or(current.filter(|_| desk(current).is_some()));
        }
    }

    /// Asks the board whose turn it is; or the other, if that one has no key yet or is still busy.
    pub fn ask(&mut self, cx: &mut Context, number: u64) {
        let turn = (number % 2) as usize;
        let mut free = Vec::new();
        for board in [self.answering[turn], self.answering[1 - turn]].into_iter().flatten() {
            let Some(desk) = self.desks.get_mut(&board) else { continue };
            match self.asked.get(&board).copied().or(desk.live_since) {
                None => free.push((!desk.is_ready(cx), board)),
                Some(since) if cx.now > since + STALL_MS => cx.back_off(&mut desk.backoff),
                Some(_) => {}
            }
        }
        let Some((_, board)) = free.into_iter().min_by_key(|(lacks_key, _)| *lacks_key) else { return };
        let start = |origin: NodeId| {
            let log = self.logs.get(&origin).filter(|_| !cx.is_guilty(&origin));
            (origin, log.and_then(Log::cursor), log.is_some_and(|log| log.is_fresh(cx)))
        };
        let starts: Vec<_> = cx.directory.ids(Role::Board).into_iter().map(start).collect();
        let read = starts.iter().map(|(_, cursor, _)| cursor.map(|cursor| cursor.steps as u32)).collect();
        let serial = cx.directory.serial;
        self.asked.insert(board, cx.depart);
        cx.call(
            board,
            Route::News,
            &NewsRequest { directory_serial: serial, read },
            Purpose::News(Question { number, serial, starts }),
        );
    }

    pub fn on_news(
        &mut self,
        cx: &mut Context,
        board: NodeId,
        question: Question,
        reply: Reply,
        probes: &mut Probes,
    ) {
        self.asked.remove(&board);
        let Some(desk) = self.desks.get_mut(&board).filter(|_| question.serial == cx.directory.serial) else {
            return;
        };
        let Ok(news) = read_reply::<Vec<Option<LogNews>>>(reply) else {
            return cx.back_off(&mut desk.backoff);
        };
        let (mut news, mut ranges, mut lapses) = (news.into_iter(), Vec::new(), 0);
        for (place, (origin, start, was_fresh)) in (0..).zip(question.starts) {
            let told = news.next().flatten();
            let Some((log, start)) = self.logs.get_mut(&origin).zip(start) else { continue };
            let has_moved = log.cursor() != Some(start);
            let window = told.and_then(|told| log.on_news(cx, start, told, probes));
            // To have copied less than half of what is new denies the log as surely as no news does.
            let is_whole = |window: &Window| {
                let added = window.position(window.len).saturating_sub(start.length);
                !was_fresh || 2 * u64::from(window.len) >= added.min(cx.quota().into())
            };
            if let Some(window) = window.filter(is_whole) {
                ranges.push(LogRange { board: origin, part: Part { log: place, window } });
                continue;
            }
            if was_fresh && !has_moved && !log.has_failed() {
                desk.note_service(cx, origin, Duty::Mail, false);
                lapses += 1;
            }
            if window.is_none() && !has_moved {
                log.read(cx);
            }
        }
        if ranges.is_empty() && lapses > 0 {
            cx.back_off(&mut desk.backoff);
        }
        let is_check_round = self.checks.is_due(cx, question.number, &ranges);
        self.planned.insert(board, Planned { due: cx.now + cx.rounds.scanning(), ranges, is_check_round });
    }

    pub fn on_feed(&mut self, cx: &mut Context, board: NodeId, reply: Reply, probes: &mut Probes) {
        let Some(log) = self.logs.get_mut(&board) else { return };
        log.on_feed(cx, reply, probes);
        if log.take_was_replaced() {
            probes.forget_sightings(&board);
            for desk in self.desks.values_mut() {
                desk.transfers.forget_log(&board);
            }
        }
    }

    pub fn transfer_at(&self) -> Option<Millis> {
        self.planned.values().map(|planned| planned.due).min()
    }

    pub fn transfer(&mut self, cx: &mut Context) {
        let due = self.planned.extract_if(.., |_, planned| planned.due <= cx.now).next();
        let Some((board, Planned { ranges, is_check_round, .. })) = due else { return };
        if let Some(desk) = self.desks.get_mut(&board) {
            let then_check = is_check_round.then(|| ranges.clone());
            desk.transfer(cx, ranges, Aim::Mail, Kind::Live { then_check });
        }
    }

    pub fn on_transferred(
        &mut self,
        cx: &mut Context,
        board: NodeId,
        errand: Errand,
        reply: Reply,
        probes: &mut Probes,
    ) {
        let Some(desk) = self.desks.get_mut(&board) else { return };
        match (errand.kind.clone(), desk.on_transferred(cx, errand, reply)) {
            (Kind::Live { then_check }, Ok(answered)) => {
                for (origin, is_served) in answered.served {
                    desk.note_service(cx, origin, Duty::Mail, is_served);
                }
                if let Some(ranges) = then_check {
                    let probe = probes.to_check(&ranges);
                    desk.transfer(
                        cx,
                        ranges,
                        Aim::Probe(probe),
                        Kind::Check { probe: probe.map(|(_, label)| label.tag) },
                    );
                }
            }
            (Kind::Check { probe }, Ok(answered)) => {
                for (origin, is_served) in answered.served {
                    desk.note_service(cx, origin, Duty::Check, is_served);
                }
                if let Some(tag) = probe {
                    probes.on_checked(cx, tag, board, answered.checked);
                }
            }
            (Kind::Stripe(range), Err(_)) => {
                if let Some(log) = self.logs.get_mut(&board) {
                    log.spans.repeat(range.part.window);
                }
            }
            _ => {}
        }
    }

    pub fn upload_at(&self) -> Option<Millis> {
        self.desks.values().filter_map(|desk| desk.upload.as_ref()?.due).min()
    }

    /// On a slow line one key goes up after the other, so that receiving starts in half the time.
    pub fn upload(&mut self, cx: &mut Context) {
        let mut uploads: Vec<_> =
            self.desks.iter_mut().filter_map(|(board, desk)| Some((*board, desk.upload.as_mut()?))).collect();
        uploads.sort_by_key(|(_, upload)| upload.rank());
        let mut is_line_taken = uploads.iter().any(|(_, upload)| upload.takes_the_line(cx));
        for (board, upload) in uploads {
            if upload.due.is_none_or(|due| due > cx.now) {
                continue;
            }
            if is_line_taken && upload.needs_the_line_alone() {
                upload.put_off(cx);
            } else {
                upload.send_piece(cx, board);
                is_line_taken = true;
            }
        }
    }
}
