//! Attackers who act, to mark one sender's envelopes or to steer everyone's to a colluding pair.
//!
//! In the paper: section 7.1, anonymity sets.

use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::message::{CallError, Reply, Route, Time};
use aot_wire::params::Params;
use aot_wire::rounds::Way;
use serde::Serialize;

use super::Schedule;
use super::journeys::{Coalition, Journey, Journeys};
use crate::report::{Progress, Table};
use crate::sim::{Config, Party, SECOND, UNEVEN_LINKS, Visit, World};
use crate::stats::mean;
use crate::units::{show_number, show_share};

const TARGET: usize = 0;
/// Only the entries are honest.
const HOSTILE: Coalition = Coalition { entries: false, mixes: true, boards: true };

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Interference {
    Nothing,
    /// The boards tell the target a time so far ahead that it still makes its rounds.
    TimeShiftedSlightly,
    TimeShifted,
    /// Honest boards' answers about the time reach the target late.
    TimeDelayed,
    /// The colluding mix refuses its keys to the honest entry.
    KeysWithheld,
    /// No client reaches the honest entry.
    EntryBlocked,
    /// Every other client but the target reaches no entry.
    UsersBlocked,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub interference: Interference,
    pub schedule: Schedule,
    /// The target's cells that were published.
    pub target_cells: usize,
    /// Those of them that hostile mixes and boards pin on the target alone, behind honest entries.
    pub named: usize,
    /// For the target's cells, the mean number of users who may have sent one.
    pub set: Option<f64>,
    /// On rounds, the cells of all users whose set is not everyone who made the round.
    pub narrowed: Option<usize>,
    /// The published cells that went through the first entry and the first mix, which collude: as a share
    /// of all users' slots, and of all published cells.
    pub pair_share_of_rounds: f64,
    pub pair_share_of_delivered: f64,
    /// On rounds, the users whose status names a missing way.
    pub warned: Option<usize>,
}

impl Interference {
    pub const ALL: [Self; 7] = [
        Self::Nothing,
        Self::TimeShiftedSlightly,
        Self::TimeShifted,
        Self::TimeDelayed,
        Self::KeysWithheld,
        Self::EntryBlocked,
        Self::UsersBlocked,
    ];

    pub(super) fn measure(
        self,
        seed: u64,
        schedule: Schedule,
        users: usize,
        duration: Millis,
        progress: &Progress,
    ) -> anyhow::Result<Row> {
        let world =
            World::new(Config { user_links: Some(UNEVEN_LINKS), ..Config::new(seed, Params::STANDARD) });
        let pair = Way { entry: world.id("entry-1"), mix: world.id("mix-1") };
        let (honest_entry, mix) = (world.host("entry-2"), world.host("mix-1"));
        let conduct = move |visit: &mut Visit<'_>| self.conduct(visit, honest_entry, mix);
        let journeys = Journeys::record(world, conduct, schedule, users, duration, progress)?;

        let set = |journey: &Journey| journeys.suspects(journey, HOSTILE).len();
        let of_target = journeys.all.iter().filter(|journey| journey.user == TARGET);
        let sets: Vec<f64> = of_target.map(|journey| set(journey) as f64).collect();
        let narrowed = journeys.all.iter().filter(|journey| set(journey) != journeys.made_the_round(journey));
        let through_pair = journeys.all.iter().filter(|journey| journey.way == pair).count() as f64;
        let rounds = (journeys.measured.end - journeys.measured.start) as f64
            / f64::from(Params::STANDARD.send_gap_ms);
        let couriers = journeys.world.users.iter().filter_map(|user| user.courier());
        let warned = couriers.filter(|courier| !courier.status().missing_ways.is_empty());
        Ok(Row {
            interference: self,
            schedule,
            target_cells: sets.len(),
            named: sets.iter().filter(|set| **set == 1.0).count(),
            set: (!sets.is_empty()).then(|| mean(&sets)),
            narrowed: (schedule == Schedule::Rounds).then(|| narrowed.count()),
            pair_share_of_rounds: through_pair / (rounds * users as f64),
            pair_share_of_delivered: through_pair / journeys.all.len() as f64,
            warned: (schedule == Schedule::Rounds).then(|| warned.count()),
        })
    }

    fn conduct(self, visit: &mut Visit<'_>, honest_entry: usize, mix: usize) -> Reply {
        let is_blocked = match (self, visit.from) {
            (Self::KeysWithheld, Party::Node(caller)) => {
                (caller, visit.host, visit.route) == (honest_entry, mix, Route::MixKeys)
            }
            (Self::EntryBlocked, Party::User(_)) => visit.host == honest_entry,
            (Self::UsersBlocked, Party::User(user)) => {
                user % 2 != TARGET && matches!(visit.route, Route::RoundSubmit | Route::Submit)
            }
            _ => false,
        };
        if is_blocked {
            return Err(CallError::Unreachable);
        }
        let reply = visit.serve()?;
        if (visit.from, visit.route) != (Party::User(TARGET), Route::Time) {
            return Ok(reply);
        }
        let mut time = Time::decode(&reply).map_err(|_| CallError::Unreachable)?;
        match self {
            Self::TimeShiftedSlightly => time.now += 2 * SECOND,
            Self::TimeShifted => time.now += 60 * SECOND,
            Self::TimeDelayed => visit.reply_delay = 18 * SECOND,
            _ => {}
        }
        Ok(time.encode())
    }

    fn describe(self) -> &'static str {
        match self {
            Self::Nothing => "nothing",
            Self::TimeShiftedSlightly => "time shifted by 2 s",
            Self::TimeShifted => "time shifted by 60 s",
            Self::TimeDelayed => "time delayed by 18 s",
            Self::KeysWithheld => "keys withheld from the honest entry",
            Self::EntryBlocked => "the honest entry blocked",
            Self::UsersBlocked => "half of the users blocked",
        }
    }
}

pub(super) fn tables(rows: &[Row], users: usize) -> [Table; 2] {
    let count = |count: Option<usize>| count.map_or(String::new(), |count| count.to_string());
    let marking = |row: &Row| {
        [
            row.interference.describe().into(),
            row.schedule.describe().into(),
            format!("{} of {}", row.named, row.target_cells),
            row.set.map_or(String::new(), show_number),
            count(row.narrowed),
        ]
    };
    let steering = |row: &Row| {
        [
            row.interference.describe().into(),
            row.schedule.describe().into(),
            show_share(row.pair_share_of_rounds),
            show_share(row.pair_share_of_delivered),
            count(row.warned),
        ]
    };
    let steers = |row: &&Row| {
        matches!(
            row.interference,
            Interference::Nothing | Interference::KeysWithheld | Interference::EntryBlocked
        )
    };
    [
        Table::new(
            format!("Hostile mixes and boards behind honest entries, against one of {users} users"),
            ["Attack", "Schedule", "Its cells named", "Its set", "Sets smaller than the round"],
            rows.iter().map(marking),
        ),
        Table::new(
            "What one entry and one mix, of two each, see together",
            ["Attack", "Schedule", "Of all rounds", "Of delivered envelopes", "Users warned"],
            rows.iter().filter(steers).map(steering),
        ),
    ]
}
