//! One group among other users on `standard`: what a text costs, what silence costs, and a rush of writers.

use std::cell::Cell;
use std::rc::Rc;

use anyhow::ensure;
use aot_mailbox::streams::MAX_MEMBERS;
use aot_wire::Millis;
use aot_wire::params::Params;
use aot_wire::tray::Event;
use rand::RngExt;
use serde::Serialize;

use super::{Experiment, Findings, parse_users, seconds};
use crate::report::{Plot, Progress, Table};
use crate::sim::{Config, Habits, MINUTE, Observation, World, stream};
use crate::stats::{Estimate, mean};
use crate::units::{parse_count, parse_duration, show_number, show_share};

const GROUP: &str = "group";
const WRITERS: usize = 20;
const ROUND: Millis = Params::STANDARD.send_gap_ms as Millis;

#[derive(clap::Args, Clone, Debug)]
pub struct Groups {
    /// Online throughout, the members among them
    #[arg(long, default_value = "100", value_parser = parse_users)]
    pub users: usize,
    #[arg(long, default_value = "50", value_parser = parse_count)]
    pub members: usize,
    /// Texts to the group, and as many to a contact
    #[arg(long, default_value = "100", value_parser = parse_count)]
    pub texts: usize,
    /// How long the group then stays silent; each member posts a summary every six hours
    #[arg(long, default_value = "7h", value_parser = parse_duration)]
    pub idle: std::time::Duration,
}

#[derive(Debug, Serialize)]
pub struct Costs {
    /// From the first invite, with every member a stranger to the admin until then.
    pub forming_s: f64,
    pub cells_per_text: f64,
    pub group_median_s: Estimate,
    pub conversation_median_s: Estimate,
    /// Of the members' transfers, those that fetched something.
    pub idle_share: f64,
    pub writers: usize,
    /// Until the last member has every writer's text; `None` if that never happened.
    pub rush_rounds: Option<u64>,
    /// From a removal until every other member has the new secret.
    pub removal_s: f64,
}

/// From each message that `from` sent under `name` to its arrival at each reader under `seen_as`.
fn delays(world: &World, from: usize, name: &str, readers: &[usize], seen_as: &str) -> Vec<f64> {
    let arrivals = |reader: &usize| world.users[*reader].inbox(seen_as);
    let sent = world.users[from].sent(name);
    let delay = |got: &crate::sim::Message| {
        let written =
            sent.iter().find(|sent| sent.header.sent_at == got.header.sent_at && sent.body == got.body)?;
        Some(seconds(got.at? - written.at?))
    };
    readers.iter().flat_map(arrivals).filter_map(delay).collect()
}

impl Experiment for Groups {
    const NAME: &'static str = "groups";
    type Findings = Costs;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Costs> {
        ensure!(
            (4..=MAX_MEMBERS.min(self.users)).contains(&self.members),
            "give 4 to {MAX_MEMBERS} --members, and no more than --users"
        );
        let (mut world, mut rng) =
            (World::new(Config::new(seed, Params::STANDARD)), stream(seed, "texts", 0));
        (0..self.users).for_each(|_| _ = world.add_user(Habits::default()));
        progress.expect(self.texts + self.idle_minutes() as usize);
        let (started, members) = (world.now(), Vec::from_iter(1..self.members));
        ensure!(world.form_group(GROUP, 0, &members), "the group did not form; try another --seed");
        let forming_s = seconds(world.now() - started);
        world.run_for(10 * MINUTE);

        for text in 0..self.texts {
            for to_group in [true, false] {
                world.run_for(2 * ROUND + rng.random_range(0..ROUND));
                world.post(1, &if to_group { GROUP.into() } else { World::name(0) }, &text.to_string());
            }
            progress.advance(1);
        }
        world.run_for(5 * MINUTE);
        let readers: Vec<usize> = (0..self.members).filter(|member| *member != 1).collect();
        let in_group = delays(&world, 1, GROUP, &readers, GROUP);
        ensure!(
            in_group.len() == self.texts * readers.len(),
            "only {} of the group's texts arrived",
            in_group.len()
        );
        let cells: Vec<f64> =
            world.users[1].sent(GROUP).iter().map(|sent| sent.carriers.len() as f64).collect();
        // The readers of one text get it in the same round, so each text counts once.
        let in_group: Vec<f64> =
            (0..self.texts).map(|text| in_group[text % readers.len() * self.texts + text]).collect();
        let in_conversation = delays(&world, 1, &World::name(0), &[0], &World::name(1));

        let idle_share = self.idle_share(&mut world, progress);
        let writers = WRITERS.min(self.members);
        let rush_rounds = self.rush(&mut world, writers);
        let removed_at = world.now();
        world.command(0, |mailbox, now| mailbox.remove_member(GROUP, &World::name(1), now))?;
        let has_heard = |world: &World| {
            (2..self.members).all(|member| world.users[member].mailbox().groups()[0].members < self.members)
        };
        ensure!(
            world.run_until(60 * MINUTE, has_heard),
            "the new secret did not reach everyone; try another --seed"
        );
        Ok(Costs {
            forming_s,
            cells_per_text: mean(&cells),
            group_median_s: Estimate::median(&in_group),
            conversation_median_s: Estimate::median(&in_conversation),
            idle_share,
            writers,
            rush_rounds,
            removal_s: seconds(world.now() - removed_at),
        })
    }
}

impl Groups {
    fn idle_minutes(&self) -> u64 {
        self.idle.as_secs() / 60
    }

    fn idle_share(&self, world: &mut World, progress: &Progress) -> f64 {
        let (counts, members) = (Rc::new(Cell::new((0u64, 0u64))), self.members);
        let sink = counts.clone();
        world.observe(move |_, observation| {
            if let Observation::User { user, event: Event::Transferred { mail, .. } } = observation
                && *user < members
            {
                sink.update(|(used, all)| (used + u64::from(mail.is_some()), all + 1));
            }
        });
        for _ in 0..self.idle_minutes() {
            world.run_for(MINUTE);
            progress.advance(1);
        }
        let (used, all) = counts.get();
        used as f64 / all.max(1) as f64
    }

    fn rush(&self, world: &mut World, writers: usize) -> Option<u64> {
        let (started, first) = (world.now(), self.members - writers);
        (first..self.members).for_each(|writer| world.post(writer, GROUP, "at once"));
        let has_all = |world: &World, member: usize| {
            let got = world.users[member].inbox(GROUP).iter().filter(|message| message.body == b"at once");
            got.count() == writers - usize::from(member >= first)
        };
        let has_ended =
            world.run_until(60 * MINUTE, |world| (0..self.members).all(|member| has_all(world, member)));
        has_ended.then(|| (world.now() - started).div_ceil(ROUND))
    }
}

impl Findings for Costs {
    fn tables(&self) -> Vec<Table> {
        let in_seconds = |value: f64| format!("{value:.1} s");
        let rows = [
            ["Forming the group, with its admin's conversations".into(), in_seconds(self.forming_s)],
            ["Cells for a text".into(), show_number(self.cells_per_text)],
            ["Median delay of a text to the group".into(), self.group_median_s.show(in_seconds)],
            ["Median delay of a text to a contact".into(), self.conversation_median_s.show(in_seconds)],
            ["Members' transfers that an idle group takes".into(), show_share(self.idle_share)],
            [
                format!("Rounds until all have {} texts written at once", self.writers),
                self.rush_rounds.map_or("never".into(), |rounds| rounds.to_string()),
            ],
            ["From a removal until all have the new secret".into(), in_seconds(self.removal_s)],
        ];
        vec![Table::new("One group on standard", ["", "Measured"], rows)]
    }

    fn plots(&self) -> Vec<Plot> {
        Vec::new()
    }
}
