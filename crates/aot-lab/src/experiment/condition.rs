//! A crowd that writes for a long time, undisturbed or not, and the record that attacks on many messages study.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

use aot_wire::Millis;
use aot_wire::crypto::Hash;
use aot_wire::envelope::Tag;
use aot_wire::message::{CallError, Route};
use aot_wire::rounds::{Round, Rounds};
use aot_wire::tray::Event;
use rand::RngExt;
use serde::Serialize;

use super::crowd::{Crowd, partner};
use crate::adversary::Tap;
use crate::cheat::{Aim, Cheat, corrupt};
use crate::report::Progress;
use crate::sim::{MINUTE, Observation, SECOND, World, stream};

/// The mean stay, and the mean absence, of users who come and go.
const STAY: Millis = 10 * MINUTE;
const MISSED_SHARE: f64 = 0.01;
/// Little enough that clients seldom take the node for dead.
const REFUSED_SHARE: f64 = 0.1;
/// Long enough for the last cells to come out, and the last probes to be traced.
const AFTERMATH: Millis = 40 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    AlwaysOnline,
    ComeAndGo,
    /// Each envelope is lost on its way to the entry with a small chance.
    MissedRounds,
    /// In each of its rounds, the first entry refuses the envelopes of clients that it draws.
    EntryDrops,
    /// The first mix passes on only the cells whose tags the contact knows, and answers no trace.
    ProbesFail,
    /// In each round, the boards refuse the transfers of clients that they draw.
    BoardsRefuse,
}

/// An envelope, as only its sender knows it.
pub struct Sent {
    pub user: usize,
    pub made: Millis,
    pub round: Round,
    pub envelope: Hash,
    pub tag: Tag,
    pub is_mail: bool,
}

pub struct Record {
    pub crowd: Crowd,
    pub tap: Tap,
    /// In the order in which they were made.
    pub sent: Vec<Sent>,
    pub rounds: Rounds,
    pub start: Millis,
}

impl Condition {
    pub(super) fn record(
        self,
        mut crowd: Crowd,
        duration: Millis,
        message_gap: Millis,
        progress: &Progress,
    ) -> Record {
        let (tap, sent) = (self.disturb(&mut crowd.world), Rc::new(RefCell::new(Vec::new())));
        let (start, sink) = (crowd.world.now(), sent.clone());
        crowd.world.observe(move |made, observation| {
            if let Observation::User {
                user,
                event: &Event::Submitted { round, envelope, tag, is_mail, .. },
            } = *observation
            {
                sink.borrow_mut().push(Sent { user, made, round, envelope, tag, is_mail });
            }
        });
        if self == Self::ComeAndGo {
            crowd.send_half_away();
        }
        for _ in 0..duration.div_ceil(SECOND) {
            if self == Self::ComeAndGo {
                crowd.come_and_go(STAY);
            }
            crowd.chat(message_gap);
            progress.advance(1);
        }
        let sent_in_time = sent.take();
        crowd.world.run_for(AFTERMATH);
        Record { rounds: crowd.world.directory().rounds(), crowd, tap, sent: sent_in_time, start }
    }

    fn disturb(self, world: &mut World) -> Tap {
        let (entry, mix) = (world.host("entry-1"), world.host("mix-1"));
        if self == Self::ProbesFail {
            drop_all_but_mail(world, mix);
        }
        let mut rng = stream(world.config().seed, "disturbance", 0);
        Tap::active(world, move |visit| {
            let is_refused = match (self, visit.route) {
                (Self::MissedRounds, Route::RoundSubmit) => rng.random_bool(MISSED_SHARE),
                (Self::EntryDrops, Route::RoundSubmit) => {
                    visit.host == entry && rng.random_bool(REFUSED_SHARE)
                }
                (Self::BoardsRefuse, Route::Transfer) => rng.random_bool(REFUSED_SHARE),
                (Self::ProbesFail, Route::Trace) => visit.host == mix,
                _ => false,
            };
            if is_refused { Err(CallError::Unreachable) } else { visit.serve() }
        })
    }

    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::AlwaysOnline => "always online",
            Self::ComeAndGo => "come and go",
            Self::MissedRounds => "each misses 1% of rounds",
            Self::EntryDrops => "an entry drops 10%",
            Self::ProbesFail => "a mix makes probes fail",
            Self::BoardsRefuse => "boards refuse 10% of transfers",
        }
    }
}

/// Every user is attacked in one run, so the mix knows the tags of everyone's mail.
fn drop_all_but_mail(world: &mut World, mix: usize) {
    let known = Arc::new(Mutex::new(HashSet::new()));
    let sink = known.clone();
    world.observe(move |_, observation| {
        if let Observation::User { event: Event::Submitted { tag, is_mail: true, .. }, .. } = observation {
            sink.lock().unwrap_or_else(PoisonError::into_inner).insert(*tag);
        }
    });
    let is_known = move |tag: Tag| known.lock().unwrap_or_else(PoisonError::into_inner).contains(&tag);
    corrupt(world, mix, Cheat::Drop, Aim::new(move |tag| !tag.is_some_and(&is_known)));
}

impl Record {
    /// Counts from the first round whose tick is in the record.
    pub fn round_at(&self, time: Millis) -> usize {
        (time.saturating_sub(self.tick(0)) / self.rounds.length) as usize
    }

    pub fn tick(&self, round: usize) -> Millis {
        self.rounds.open_at(self.start).0 + round as Millis * self.rounds.length
    }

    pub fn round_count(&self) -> usize {
        self.round_at(self.crowd.world.now()) + 1
    }

    /// For each message of `user`, the tags of the cells that were made of it.
    pub fn messages(&self, user: usize) -> impl Iterator<Item = &[Tag]> {
        let sent = self.crowd.world.users[user].sent(&World::name(partner(user)));
        sent.iter().map(|message| &message.carriers[..])
    }
}
