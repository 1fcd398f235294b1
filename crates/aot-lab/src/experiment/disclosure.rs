//! Attacks that add up many messages to find whom a user writes to.
//!
//! In the paper: section 6.2, replay, tagging, traffic analysis and intersection.

use aot_wire::Millis;
use aot_wire::params::Params;
use serde::Serialize;

pub use super::condition::Condition;
use super::contact::Contact;
pub use super::contact::Side;
use super::crowd::{Crowd, partner};
use super::reactions::Reactions;
use super::{Experiment, Findings, Schedule, parse_users};
use crate::adversary::{RULED_OUT, chance_of_naming};
use crate::report::{Plot, Progress, Series, Table};
use crate::sim::{Config, Habits, SECOND, UNEVEN_LINKS};
use crate::stats::{Estimate, mean};
use crate::units::{parse_millis, show_number, show_share};

const MOST_CELLS: usize = 200;
/// The numbers of cells after which the adversary names a user.
const CHECKPOINTS: [usize; 8] = [1, 2, 5, 10, 20, 50, 100, MOST_CELLS];

#[derive(clap::Args, Clone, Debug)]
pub struct Disclosure {
    /// Users, in pairs; each is attacked in turn
    #[arg(long, default_value = "100", value_parser = parse_users)]
    pub users: usize,
    /// Simulated time for each network
    #[arg(long, default_value = "40m", value_parser = parse_millis)]
    pub duration: Millis,
    /// The mean time between two messages of a user who is online
    #[arg(long, default_value = "20s", value_parser = parse_millis)]
    pub message_gap: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Attack {
    /// Hostile nodes, told the tag of each message, keep the users who fetch more than others in its round.
    Intersection,
    /// The same nodes look for the user who fetches more than usual after those tags appear.
    Statistical,
    /// The user's own contact, who watches every link. It knows the tags of the user's messages and
    /// acknowledgements, and asks who sent them.
    WatchingContact,
}

#[derive(Debug, Serialize)]
pub struct Disclosed {
    pub users: usize,
    /// Of naming the right user without looking.
    pub chance: f64,
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub attack: Attack,
    /// For a contact who watches.
    pub side: Option<Side>,
    /// True for the control of the attacks on receivers: the paper's client.
    pub is_eager: bool,
    pub schedule: Schedule,
    pub condition: Condition,
    pub users_come_and_go: bool,
    /// For each number of cells that at least half of the users reached.
    pub points: Vec<Point>,
}

#[derive(Debug, Serialize)]
pub struct Point {
    pub cells: usize,
    pub named: Estimate,
    /// The mean number of users who are not ruled out.
    pub suspects: f64,
}

/// One simulated network, and the contacts who study it.
struct Setting {
    is_eager: bool,
    schedule: Schedule,
    condition: Condition,
    sides: &'static [Side],
}

const fn on_rounds(condition: Condition, sides: &'static [Side]) -> Setting {
    Setting { is_eager: false, schedule: Schedule::Rounds, condition, sides }
}

const SETTINGS: [Setting; 9] = [
    // The eager client sends as ours does, so a contact would learn the same.
    Setting { is_eager: true, ..on_rounds(Condition::AlwaysOnline, &[]) },
    Setting { is_eager: true, ..on_rounds(Condition::ComeAndGo, &[]) },
    Setting { schedule: Schedule::OwnGaps, ..on_rounds(Condition::AlwaysOnline, &Side::ALL) },
    on_rounds(Condition::AlwaysOnline, &Side::ALL),
    on_rounds(Condition::ComeAndGo, &[Side::Alone]),
    on_rounds(Condition::MissedRounds, &[Side::Alone]),
    on_rounds(Condition::EntryDrops, &[Side::Entries]),
    on_rounds(Condition::ProbesFail, &[Side::Mixes]),
    on_rounds(Condition::BoardsRefuse, &[Side::Boards]),
];

impl Experiment for Disclosure {
    const NAME: &'static str = "disclosure";
    type Findings = Disclosed;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Disclosed> {
        progress.expect(SETTINGS.len() * self.duration.div_ceil(SECOND) as usize);
        let mut rows = Vec::new();
        for setting in SETTINGS {
            rows.extend(self.study(seed, setting, progress)?);
        }
        anyhow::ensure!(
            rows.iter().all(|row| row.users_come_and_go || !row.points.is_empty()),
            "too few users wrote; raise --duration"
        );
        rows.sort_by_key(|row| row.attack as usize);
        Ok(Disclosed { users: self.users, chance: 1.0 / (self.users - 1) as f64, rows })
    }
}

impl Disclosure {
    fn study(&self, seed: u64, setting: Setting, progress: &Progress) -> anyhow::Result<Vec<Row>> {
        let Setting { is_eager, schedule, condition, sides } = setting;
        let config = Config { user_links: Some(UNEVEN_LINKS), ..Config::new(seed, Params::STANDARD) };
        let crowd = Crowd::gather(config, self.users, Habits { is_eager, ..schedule.habits() })?;
        let record = condition.record(crowd, self.duration, self.message_gap, progress);
        let (view, users_come_and_go) = (record.tap.view(), condition == Condition::ComeAndGo);
        let row = |attack, side, evidence: &dyn Fn(usize) -> Vec<Vec<f64>>| {
            let points = points(record.crowd.paired, evidence);
            Row { attack, side, is_eager, schedule, condition, users_come_and_go, points }
        };
        let mut rows = Vec::new();
        if schedule == Schedule::Rounds && (condition == Condition::AlwaysOnline || users_come_and_go) {
            let reactions = Reactions::of(&record);
            rows.push(row(Attack::Intersection, None, &|known| reactions.intersection(known)));
            rows.push(row(Attack::Statistical, None, &|known| reactions.statistical(known)));
        }
        for &side in sides {
            let contact = Contact::new(&record, &view, side, MOST_CELLS);
            rows.push(row(Attack::WatchingContact, Some(side), &|known| contact.evidence(known)));
        }
        Ok(rows)
    }
}

/// `evidence` gives, for a known user, how much each of its cells speaks for each user as its partner.
fn points(paired: usize, evidence: &dyn Fn(usize) -> Vec<Vec<f64>>) -> Vec<Point> {
    let hunts: Vec<Vec<(f64, f64)>> = (0..paired).map(|known| hunt(known, &evidence(known))).collect();
    let point = |cells: usize| {
        let (named, suspects): (Vec<f64>, Vec<f64>) =
            hunts.iter().filter_map(|hunt| hunt.get(cells - 1)).copied().unzip();
        (2 * named.len() >= paired).then(|| Point {
            cells,
            named: Estimate::share(named.iter().sum(), named.len()),
            suspects: mean(&suspects),
        })
    };
    CHECKPOINTS.into_iter().filter_map(point).collect()
}

/// After each cell: the chance of naming the partner of `known`, and how many users are not ruled out.
fn hunt(known: usize, evidence: &[Vec<f64>]) -> Vec<(f64, f64)> {
    let users = 0..evidence.first().map_or(0, Vec::len);
    let mut scores: Vec<(usize, f64)> = users.filter(|user| *user != known).map(|user| (user, 0.0)).collect();
    let add_up = |cell: &Vec<f64>| {
        for (user, score) in &mut scores {
            *score += cell[*user];
        }
        let best = scores.iter().map(|(_, score)| *score).fold(f64::MIN, f64::max);
        let likeliest: Vec<usize> =
            scores.iter().filter(|(_, score)| *score == best).map(|(user, _)| *user).collect();
        let suspects = scores.iter().filter(|(_, score)| *score > RULED_OUT / 2.0).count();
        (chance_of_naming(&partner(known), &likeliest), suspects as f64)
    };
    evidence.iter().map(add_up).collect()
}

impl Row {
    pub fn named_after(&self, cells: usize) -> Option<Estimate> {
        self.points.iter().find(|point| point.cells == cells).map(|point| point.named)
    }

    fn labels(&self) -> [&'static str; 3] {
        let attacker = match (self.attack, self.side) {
            (_, Some(side)) => side.describe(),
            (Attack::Intersection, None) => "intersection",
            (_, None) => "statistical disclosure",
        };
        let client = if self.is_eager { "eager (control)" } else { self.schedule.describe() };
        [attacker, client, self.condition.describe()]
    }

    fn after(&self, cells: usize) -> String {
        self.named_after(cells).map_or(String::new(), |named| show_share(named.value))
    }

    fn at_the_most(&self) -> String {
        self.points
            .last()
            .map_or(String::new(), |last| format!("{}: {}", last.cells, last.named.show(show_share)))
    }
}

impl Findings for Disclosed {
    fn tables(&self) -> Vec<Table> {
        let title = |who: &str| {
            format!(
                "The {who} named among {} after so many cells; chance is {}",
                self.users,
                show_share(self.chance)
            )
        };
        let receiver = |row: &Row| {
            let [attack, client, users] = row.labels().map(String::from);
            [
                attack,
                client,
                users,
                row.after(1),
                row.after(5),
                row.after(10),
                row.after(20),
                row.at_the_most(),
            ]
        };
        let sender = |row: &Row| {
            let [side, client, users] = row.labels().map(String::from);
            let left = row.points.last().map_or(String::new(), |last| show_number(last.suspects));
            [side, client, users, row.after(10), row.after(50), row.at_the_most(), left]
        };
        vec![
            Table::new(
                title("receiver"),
                ["Attack", "Client", "Users", "1", "5", "10", "20", "At the most"],
                self.rows.iter().filter(|row| row.side.is_none()).map(receiver),
            ),
            Table::new(
                title("sender"),
                ["A contact who watches", "Schedule", "Users", "10", "50", "At the most", "Not ruled out"],
                self.rows.iter().filter(|row| row.side.is_some()).map(sender),
            ),
        ]
    }

    fn plots(&self) -> Vec<Plot> {
        let plot = |name, title, is_shown: &dyn Fn(&Row) -> bool, labels: std::ops::Range<usize>| {
            let line = |row: &Row| Series {
                name: row.labels()[labels.clone()].join(", "),
                points: row
                    .points
                    .iter()
                    .map(|point| (point.cells as f64, point.named.map(|share| 100.0 * share)))
                    .collect(),
            };
            let lines = self.rows.iter().filter(|row| is_shown(row)).map(line);
            Plot::lines(name, title, ["cells observed", "right user named (%)"], lines).logarithmic()
        };
        let is_contact = |row: &Row, is_undisturbed: bool| {
            row.side.is_some() && (row.condition == Condition::AlwaysOnline) == is_undisturbed
        };
        vec![
            plot(
                "intersection",
                "Intersection by hostile nodes",
                &|row| row.attack == Attack::Intersection,
                1..3,
            ),
            plot(
                "statistical-disclosure",
                "Statistical disclosure by hostile nodes",
                &|row| row.attack == Attack::Statistical,
                1..3,
            ),
            plot(
                "watching-contact",
                "A contact who watches, with all users online",
                &|row| is_contact(row, true),
                0..2,
            ),
            plot(
                "watching-contact-leaks",
                "A contact who watches, when rounds are disturbed",
                &|row| is_contact(row, false),
                2..3,
            ),
        ]
    }
}
