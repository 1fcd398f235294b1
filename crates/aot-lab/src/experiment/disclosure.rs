//! Attacks that add up many messages to find whom a user writes to.
//!
//! In the paper: section 6.2, replay, tagging, traffic analysis and intersection.

use std::cell::RefCell;
use std::rc::Rc;

use aot_wire::Millis;
use aot_wire::envelope::Tag;
use aot_wire::message::Route;
use aot_wire::params::Params;
use aot_wire::tray::Event;
use serde::Serialize;

use super::crowd::{Crowd, partner};
use super::{Experiment, Findings, parse_users};
use crate::adversary::{Posting, Sighting, Tap, View, chance_of_naming};
use crate::report::{Plot, Progress, Series, Table};
use crate::sim::{Config, Habits, MINUTE, Observation, SECOND, World};
use crate::stats::Estimate;
use crate::units::{parse_millis, show_share};

const MESSAGE_GAP: Millis = MINUTE;
/// The mean stay, and the mean absence, of users who come and go.
const STAY: Millis = 10 * MINUTE;
/// The numbers of cells after which the adversary names a user.
const CHECKPOINTS: [usize; 8] = [1, 2, 5, 10, 20, 50, 100, 200];
/// A fetch this soon after reading a feed counts as a reaction to it.
const REACTION: Millis = SECOND;
/// A little more than one visit to every board.
const AFTERMATH: Millis = 20 * SECOND;
const DELAY_BIN: Millis = 250;
/// Keeps one odd delay from ruling a user out for good.
const LEAST_LIKELIHOOD: f64 = 1e-4;

#[derive(clap::Args, Clone, Debug)]
pub struct Disclosure {
    /// Users, in pairs; each is attacked in turn
    #[arg(long, default_value = "100", value_parser = parse_users)]
    pub users: usize,
    /// Simulated time, in which a user who is online writes once a minute
    #[arg(long, default_value = "2h", value_parser = parse_millis)]
    pub duration: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Attack {
    /// Hostile nodes, told the tag of each message, keep the users who fetch just after seeing it.
    Intersection,
    /// The same nodes look for the user who fetches more than usual after those tags appear.
    Statistical,
    /// The user's own contact, who runs no node but sees when each client calls an entry. It knows
    /// the tags of the user's messages and acknowledgements, and asks whose calls fit their times.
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
    /// True for the control: the paper's client.
    pub is_eager: bool,
    pub users_come_and_go: bool,
    /// For each number of cells that at least half of the users reached.
    pub points: Vec<Point>,
}

#[derive(Debug, Serialize)]
pub struct Point {
    pub cells: usize,
    pub named: Estimate,
}

/// A finished run.
struct Study<'a> {
    view: &'a View,
    world: &'a World,
    /// Every user's messages and acknowledgements.
    mail: Vec<(usize, Tag)>,
    /// The share of cells that take each number of bins from an entry to a feed. Anyone can learn
    /// it by sending cells of their own.
    delays: Vec<f64>,
}

impl Experiment for Disclosure {
    const NAME: &'static str = "disclosure";
    type Findings = Disclosed;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Disclosed> {
        progress.expect(4 * self.duration.div_ceil(SECOND) as usize);
        let mut rows = Vec::new();
        for (is_eager, users_come_and_go) in [(true, false), (true, true), (false, false), (false, true)] {
            rows.extend(self.observe(seed, is_eager, users_come_and_go, progress)?);
        }
        anyhow::ensure!(
            rows.iter().all(|row| !row.points.is_empty()),
            "too few users wrote; raise --duration"
        );
        rows.sort_by_key(|row| row.attack as usize);
        Ok(Disclosed { users: self.users, chance: 1.0 / (self.users - 1) as f64, rows })
    }
}

impl Disclosure {
    fn observe(
        &self,
        seed: u64,
        is_eager: bool,
        users_come_and_go: bool,
        progress: &Progress,
    ) -> anyhow::Result<Vec<Row>> {
        let habits = Habits { is_eager, ..Habits::default() };
        let mut crowd = Crowd::gather(Config::new(seed, Params::STANDARD), self.users, habits)?;
        let (tap, submitted) = (Tap::passive(&mut crowd.world), Rc::new(RefCell::new(Vec::new())));
        let sink = submitted.clone();
        crowd.world.observe(move |now, observation| {
            if let Observation::User { user, event: Event::Submitted { tag, is_mail, .. } } = observation {
                sink.borrow_mut().push((*user, *tag, *is_mail, now));
            }
        });
        if users_come_and_go {
            crowd.send_half_away();
        }
        for _ in 0..self.duration.div_ceil(SECOND) {
            if users_come_and_go {
                crowd.come_and_go(STAY);
            }
            crowd.chat(MESSAGE_GAP);
            progress.advance(1);
        }
        crowd.world.run_for(2 * AFTERMATH);

        let (view, submitted) = (tap.view(), submitted.take());
        let cover = submitted.iter().filter(|(_, _, is_mail, _)| !is_mail);
        let delays = cover.filter_map(|&(user, tag, _, made)| {
            let call = view.requests_since(user, made).iter().find(|seen| seen.route == Route::Submit)?;
            view.posting(tag)?.at.checked_sub(call.at)
        });
        let study = Study {
            view: &view,
            world: &crowd.world,
            mail: submitted
                .iter()
                .filter(|(_, _, is_mail, _)| *is_mail)
                .map(|(user, tag, ..)| (*user, *tag))
                .collect(),
            delays: histogram(&delays.collect::<Vec<_>>()),
        };
        // The eager client sends as ours does, so the contact would learn the same.
        let attacks = [Attack::Intersection, Attack::Statistical, Attack::WatchingContact];
        let attacks = attacks.into_iter().filter(|attack| !is_eager || *attack != Attack::WatchingContact);
        Ok(attacks
            .map(|attack| Row {
                attack,
                is_eager,
                users_come_and_go,
                points: study.points(attack, crowd.paired),
            })
            .collect())
    }
}

fn histogram(delays: &[Millis]) -> Vec<f64> {
    let mut shares = vec![0.0; delays.iter().max().map_or(0, |longest| (longest / DELAY_BIN + 1) as usize)];
    delays.iter().for_each(|delay| shares[(delay / DELAY_BIN) as usize] += 1.0 / delays.len() as f64);
    shares
}

fn fetches<'a>(requests: impl Iterator<Item = &'a Sighting>) -> f64 {
    requests.filter(|seen| seen.route == Route::Fetch).count() as f64
}

impl Study<'_> {
    fn points(&self, attack: Attack, paired: usize) -> Vec<Point> {
        let outcomes: Vec<Vec<f64>> = (0..paired).map(|known| self.hunt(attack, known)).collect();
        let point = |cells: usize| {
            let reached: Vec<f64> =
                outcomes.iter().filter_map(|outcome| outcome.get(cells - 1)).copied().collect();
            (2 * reached.len() >= paired)
                .then(|| Point { cells, named: Estimate::share(reached.iter().sum(), reached.len()) })
        };
        CHECKPOINTS.into_iter().filter_map(point).collect()
    }

    /// The chance of naming the partner of `known`, after each cell.
    fn hunt(&self, attack: Attack, known: usize) -> Vec<f64> {
        let hidden = partner(known);
        let tags: Vec<Tag> = if attack == Attack::WatchingContact {
            self.mail.iter().filter(|(user, _)| *user == hidden).map(|(_, tag)| *tag).collect()
        } else {
            let sent = self.world.users[known].sent(&World::name(hidden));
            sent.iter().filter_map(|message| message.carriers.first()).copied().collect()
        };
        let mut scores: Vec<(usize, f64)> =
            (0..self.world.users.len()).filter(|user| *user != known).map(|user| (user, 0.0)).collect();
        let add_up = |posting: Posting| {
            scores.iter_mut().for_each(|(user, score)| *score += self.evidence(attack, *user, posting));
            let best = scores.iter().map(|(_, score)| *score).fold(f64::MIN, f64::max);
            let suspects: Vec<usize> =
                scores.iter().filter(|(_, score)| *score == best).map(|(user, _)| *user).collect();
            chance_of_naming(&hidden, &suspects)
        };
        tags.into_iter().filter_map(|tag| self.view.posting(tag)).map(add_up).collect()
    }

    /// How much one posting speaks for `user`, from the view alone.
    fn evidence(&self, attack: Attack, user: usize, posting: Posting) -> f64 {
        // A user who returns later fetches whether or not there is mail, which says nothing.
        let after = self
            .view
            .requests_since(user, posting.at)
            .iter()
            .take_while(|seen| seen.at < posting.at + AFTERMATH);
        match attack {
            Attack::Intersection => {
                let mut visit = after
                    .filter(|seen| seen.host == posting.board)
                    .skip_while(|seen| seen.route != Route::Feed);
                let read = visit.next().map_or(0, |feed| feed.at);
                fetches(visit.take_while(|seen| seen.at < read + REACTION)).min(1.0)
            }
            Attack::Statistical => {
                // Each slot reads a feed, which gives the usual count whether or not the user is
                // online. The limits keep a returning user's catching up from swamping the sum.
                let usual = after.clone().filter(|seen| seen.route == Route::Feed).count() as f64;
                (fetches(after) - usual).clamp(-1.0, 1.0)
            }
            Attack::WatchingContact => {
                let before =
                    self.view.requests_since(user, posting.at - self.delays.len() as u64 * DELAY_BIN);
                let calls = before
                    .iter()
                    .take_while(|seen| seen.at <= posting.at)
                    .filter(|seen| seen.route == Route::Submit);
                let fits =
                    calls.filter_map(|call| self.delays.get(((posting.at - call.at) / DELAY_BIN) as usize));
                (LEAST_LIKELIHOOD + fits.sum::<f64>()).ln()
            }
        }
    }
}

impl Row {
    pub fn named_after(&self, cells: usize) -> Option<Estimate> {
        self.points.iter().find(|point| point.cells == cells).map(|point| point.named)
    }

    fn labels(&self) -> [&'static str; 3] {
        let attack = match self.attack {
            Attack::Intersection => "intersection",
            Attack::Statistical => "statistical disclosure",
            Attack::WatchingContact => "a contact who watches",
        };
        let client = if self.is_eager { "eager (control)" } else { "slots" };
        [attack, client, if self.users_come_and_go { "come and go" } else { "always online" }]
    }
}

impl Findings for Disclosed {
    fn tables(&self) -> Vec<Table> {
        let row = |row: &Row| {
            let [attack, client, users] = row.labels().map(String::from);
            let after = |cells| row.named_after(cells).map_or(String::new(), |named| show_share(named.value));
            let last =
                row.points.last().map(|last| format!("{}: {}", last.cells, last.named.show(show_share)));
            [attack, client, users, after(1), after(5), after(10), after(20), last.unwrap_or_default()]
        };
        vec![Table::new(
            format!(
                "The right user named among {} after so many cells; chance is {}",
                self.users,
                show_share(self.chance)
            ),
            ["Attack", "Client", "Users", "1", "5", "10", "20", "At the most"],
            self.rows.iter().map(row),
        )]
    }

    fn plots(&self) -> Vec<Plot> {
        let line = |row: &Row| Series {
            name: row.labels()[1..].join(", "),
            points: row
                .points
                .iter()
                .map(|point| (point.cells as f64, point.named.map(|share| 100.0 * share)))
                .collect(),
        };
        let plot = |(attack, name, title)| {
            let lines = self.rows.iter().filter(|row| row.attack == attack).map(line);
            Plot::lines(name, title, ["cells observed", "right user named (%)"], lines).logarithmic()
        };
        let plots = [
            (Attack::Intersection, "intersection", "Intersection by hostile nodes"),
            (Attack::Statistical, "statistical-disclosure", "Statistical disclosure by hostile nodes"),
            (Attack::WatchingContact, "watching-contact", "A contact who watches the entries' links"),
        ];
        plots.map(plot).into()
    }
}
