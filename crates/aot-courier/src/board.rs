//! The courier's dealings with one board: its feed, and the windows that fetch slots cover.

use rand::seq::IteratorRandom;

use crate::BoardProgress;
use crate::context::{Context, Purpose};
use crate::feed::{Conflict, Feed, PageError};
use crate::spans::Spans;
use aot_wire::Millis;
use aot_wire::audit::{Doubt, Proof, Verdict};
use aot_wire::backoff::Backoff;
use aot_wire::directory::NodeId;
use aot_wire::envelope::Tag;
use aot_wire::message::{CallError, FeedPage, Refused, Reply, Route, Window, read_reply};
use aot_wire::statement::{Head, Signed};
use aot_wire::tray::{Notice, Pending, Retrieval, Transfers};

/// One ordinary slot in this many goes to a missed span.
const SPAN_SLOT: u64 = 8;
/// An absence of this many rotations may have let records slide out of the live window unfetched.
const ABSENT_ROTATIONS: u64 = 4;
/// Feed pages asked for one after another, before waiting for the board's next turn.
const MAX_PAGES: u32 = 128;
const MAX_FETCHES: u32 = 2;

pub(crate) struct BoardLink {
    id: NodeId,
    retrieval: Retrieval,
    feed: Feed,
    spans: Spans,
    /// Where a span starts whose end is not known yet, because the feed is still being read.
    missed_from: Option<u64>,
    transfers: Transfers,
    backoff: Backoff,
    is_reading: bool,
    pages: u32,
    fetches: u32,
    visits: u64,
    /// When the feed was last read to its end: by the board's clock, and by the local one.
    read_until: Option<(Millis, Millis)>,
}

impl BoardLink {
    pub fn new(progress: BoardProgress, retrieval: Retrieval) -> Self {
        let BoardProgress { board, head, since, missed_from, spans } = progress;
        Self {
            id: board,
            retrieval,
            feed: Feed::new(head, since),
            spans,
            missed_from,
            transfers: Transfers::new(board, retrieval),
            backoff: Backoff::default(),
            is_reading: false,
            pages: 0,
            fetches: 0,
            visits: 0,
            read_until: None,
        }
    }

    pub fn progress(&self) -> BoardProgress {
        let (head, since) = (self.feed.head.clone(), self.feed.since);
        BoardProgress {
            board: self.id,
            head,
            since,
            missed_from: self.missed_from,
            spans: self.spans.clone(),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.backoff.failures() > 0
    }

    /// The board's time when its feed was last read to the end.
    pub fn read_until(&self) -> Option<Millis> {
        self.read_until.map(|(board_time, _)| board_time)
    }

    pub fn was_read_after(&self, local: Millis) -> bool {
        !self.has_failed() && self.read_until.is_some_and(|(_, read)| read >= local)
    }

    pub fn quick_left(&self, cx: &Context) -> u64 {
        self.spans.quick_left(self.retrieval.limit(cx.params().catch_up_window))
    }

    /// Asks for the news: just the head until the time is known, since tags mean nothing without it.
    pub fn read(&mut self, cx: &mut Context, knows_time: bool) {
        if self.is_reading || !self.backoff.allows(cx.now) {
            return;
        }
        (self.is_reading, self.pages) = (true, 0);
        if knows_time {
            cx.call(self.id, Route::Feed, &self.feed.start(cx.now), Purpose::Feed);
            self.renew_key(cx);
        } else {
            cx.call(self.id, Route::Head, &(), Purpose::Time);
        }
    }

    fn renew_key(&mut self, cx: &mut Context) {
        if let Some(key) = (!self.has_failed()).then(|| self.transfers.next_key(&mut cx.hatch)).flatten() {
            cx.call(self.id, Route::PirKey, &key, Purpose::PirKey);
        }
    }

    pub fn on_key_reply(&mut self, reply: Reply) {
        self.transfers.key_uploaded(reply.is_ok());
    }

    /// Returns the board's time.
    pub fn on_head(&mut self, cx: &Context, reply: Reply) -> Option<Millis> {
        let time =
            read_reply::<Signed<Head>>(reply).ok().and_then(|head| Some(head.by(&*cx.suite, &self.id)?.time));
        self.note_reading(cx, time.is_some());
        time
    }

    fn note_reading(&mut self, cx: &Context, succeeded: bool) {
        self.is_reading = false;
        if succeeded { self.backoff.succeed() } else { cx.back_off(&mut self.backoff) }
    }

    /// Returns the board's time, and the new tags with the position of the first.
    pub fn on_feed(&mut self, cx: &mut Context, reply: Reply) -> Option<(Millis, u64, Vec<Tag>)> {
        let before = self.feed.latest().map(|head| (head.length, head.time));
        let page = read_reply::<FeedPage>(reply).map_err(|_| PageError::Invalid);
        let accepted = page.and_then(|page| Ok((self.feed.accept(&*cx.suite, &self.id, &page)?, page)));
        self.note_reading(cx, accepted.is_ok());
        let (tags, page) = match accepted {
            Ok(accepted) => accepted,
            Err(PageError::Invalid) => return None,
            Err(PageError::Conflict(conflict)) => {
                self.judge(cx, conflict);
                self.start_over(cx);
                return None;
            }
        };
        let (head, window) = (page.head.unverified(), u64::from(self.retrieval.limit(cx.params().window)));
        if before.is_none_or(|(_, time)| head.time.saturating_sub(time) > ABSENT_ROTATIONS * cx.rotation_ms())
        {
            self.missed_from.get_or_insert(page.start.length);
        }
        if page.more && self.pages < MAX_PAGES {
            (self.is_reading, self.pages) = (true, self.pages + 1);
            cx.call(self.id, Route::Feed, &self.feed.start(cx.now), Purpose::Feed);
        } else if !page.more {
            self.read_until = Some((head.time, cx.now));
            if let Some(missed) =
                self.missed_from.take().filter(|from| head.length.saturating_sub(*from) > window / 2)
            {
                // The last window before the absence may hold mail that there was no time to fetch.
                self.spans.add(missed.saturating_sub(window).max(head.oldest)..head.length);
            }
            self.spans.expire(head.oldest);
            if let Some(conflict) = self.feed.check_ahead() {
                self.judge(cx, conflict);
            }
        }
        Some((head.time, page.start.length, tags))
    }

    pub fn witness(&mut self, cx: &mut Context, head: Signed<Head>) {
        if let Some(conflict) = self.feed.witness(&*cx.suite, head) {
            self.judge(cx, conflict);
        }
    }

    fn judge(&self, cx: &mut Context, conflict: Conflict) {
        let proven = match conflict {
            Conflict::Proven(fork) => cx.accuse(Proof::Fork { fork }),
            Conflict::Unprovable => None,
        };
        if proven.is_none() {
            cx.count(Verdict::suspect(self.id, Doubt::LostHistory));
        }
    }

    /// The board lost data, so its new log is read from where the old one was left.
    fn start_over(&mut self, cx: &mut Context) {
        let since =
            self.read_until.map_or(cx.now.saturating_sub(cx.params().retention_ms()), |(_, local)| local);
        (self.feed, self.spans, self.missed_from) = (Feed::new(None, since), Spans::default(), None);
        self.transfers.forget_log();
        cx.notify(Notice::LogReplaced { board: self.id });
    }

    fn can_fetch(&self) -> bool {
        !self.has_failed() && self.fetches < MAX_FETCHES && self.transfers.is_ready()
    }

    /// An ordinary fetch slot.
    pub fn fetch(&mut self, cx: &mut Context) {
        let Some(oldest) = self.feed.latest().filter(|_| self.can_fetch()).map(|head| head.oldest) else {
            return;
        };
        self.visits += 1;
        let width = self.retrieval.limit(cx.params().catch_up_window);
        match self.visits.is_multiple_of(SPAN_SLOT).then(|| self.spans.next_slow(width, oldest)).flatten() {
            Some(stripe) => self.transfer(cx, stripe, false),
            None => self.transfer(
                cx,
                Window::over(self.feed.live(self.retrieval.limit(cx.params().window))),
                true,
            ),
        }
    }

    /// One query of the quick passes, if this board has any left and can take it now.
    pub fn catch_up(&mut self, cx: &mut Context) -> bool {
        let Some(oldest) = self.feed.latest().filter(|_| self.quick_left(cx) > 0).map(|head| head.oldest)
        else {
            return false;
        };
        self.renew_key(cx);
        let width = self.retrieval.limit(cx.params().catch_up_window);
        let stripe =
            (self.can_fetch() && self.fetches == 0).then(|| self.spans.next_quick(width, oldest)).flatten();
        stripe.map(|stripe| self.transfer(cx, stripe, false)).is_some()
    }

    fn transfer(&mut self, cx: &mut Context, window: Window, is_live: bool) {
        let is_inside = |position| window.index_of(position).is_some();
        let cover = self.feed.recent_labels().filter(|label| is_inside(label.position)).choose(&mut *cx.rng);
        if let Some((fetch, pending)) = self.transfers.request(&mut cx.hatch, window, is_live, cover) {
            self.fetches += 1;
            cx.call(self.id, Route::Fetch, &fetch, Purpose::Fetch { pending: Box::new(pending), is_live });
        }
    }

    pub fn on_fetched(&mut self, cx: &mut Context, pending: Pending, is_live: bool, reply: Reply) {
        self.fetches = self.fetches.saturating_sub(1);
        let window = pending.window();
        if let Err(error) = reply {
            if error == CallError::Refused(Refused::UnknownKey) {
                self.transfers.key_lost(&pending);
            }
            if !is_live && error != CallError::Refused(Refused::Invalid) {
                self.spans.repeat(window);
            }
        }
        let Some(board) = cx.directory.node(&self.id) else { return };
        let parcel = self.transfers.finish(&cx.hatch, board, pending, is_live, reply);
        cx.notify(Notice::Parcel(parcel));
    }
}
