//! One channel among other users on `standard`: a reader who comes a week late, and link holders who post junk.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use anyhow::ensure;
use aot_wire::Millis;
use aot_wire::envelope::Tag;
use aot_wire::params::Params;
use aot_wire::tray::Event;
use rand::RngExt;
use rand::rngs::StdRng;
use serde::Serialize;

use super::{Experiment, Findings, parse_users, seconds};
use crate::report::{Plot, Progress, Table};
use crate::sim::{Config, HOUR, Habits, MINUTE, Observation, SECOND, World, stream};
use crate::stats::quantile;
use crate::units::parse_count;

const CHANNEL: &str = "channel";
const AUTHOR: usize = 0;
const EARLIER_POSTS: usize = 80;
const WANTED_POSTS: usize = 50;
const POST_GAP: Millis = 2 * MINUTE;
/// The link holders who post junk in each round, in each part of the run.
const JUNK: [usize; 3] = [0, 1, 4];
const FIRST_READER: usize = 1 + JUNK[2];
const READERS: usize = 3;

#[derive(clap::Args, Clone, Debug)]
pub struct Channels {
    /// Online throughout
    #[arg(long, default_value = "100", value_parser = parse_users)]
    pub users: usize,
    /// New posts at each level of junk
    #[arg(long, default_value = "15", value_parser = parse_count)]
    pub posts: usize,
}

#[derive(Debug, Serialize)]
pub struct Reading {
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub junk_posters: usize,
    /// Until the slowest of the new readers has the last 50 posts; `None` if one never does.
    pub late_reader_s: Option<f64>,
    /// Of new posts, counted for each reader.
    pub sent: usize,
    pub arrived: usize,
    pub median_s: Option<f64>,
    pub worst_s: Option<f64>,
}

/// Users who post junk under a channel's tags in every round. A link holder can compute those; these take the
/// author's last one and change the item that it names, which comes to the same for a reader.
pub struct Junk {
    last: Rc<Cell<Option<Tag>>>,
    rng: StdRng,
}

impl Junk {
    pub fn against(world: &mut World, author: usize) -> Self {
        let last = Rc::new(Cell::new(None));
        let sink = last.clone();
        world.observe(move |_, observation| {
            if let Observation::User { user, event: Event::Submitted { tag, is_mail: true, .. } } =
                observation
                && *user == author
            {
                sink.set(Some(*tag));
            }
        });
        Self { last, rng: stream(world.config().seed, "junk", 0) }
    }

    pub fn run_for(&mut self, world: &mut World, posters: Range<usize>, duration: Millis) {
        for _ in 0..duration / SECOND {
            for (poster, tag) in posters.clone().zip(self.last.get().into_iter().cycle()) {
                world.users[poster].post_junk(Tag(tag.0 ^ self.rng.random_range(1..1 << 22)));
            }
            world.run_for(SECOND);
        }
    }
}

impl Experiment for Channels {
    const NAME: &'static str = "channels";
    type Findings = Reading;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Reading> {
        let needed = FIRST_READER + READERS * JUNK.len();
        ensure!(self.users >= needed, "the author, its readers and their enemies are {needed} --users");
        let mut world = World::new(Config::new(seed, Params::STANDARD));
        world.add_user(Habits::default());
        let link = world.open_channel(CHANNEL, AUTHOR);
        (0..EARLIER_POSTS).for_each(|post| world.post(AUTHOR, CHANNEL, &format!("earlier {post}")));
        world.run_for(10 * MINUTE);
        world.pass_with_all_down(7 * 24 * HOUR);
        (1..self.users).for_each(|_| _ = world.add_user(Habits::default()));
        let mut junk = Junk::against(&mut world, AUTHOR);
        progress.expect(JUNK.len());
        let rows = JUNK.iter().enumerate().map(|(part, &posters)| {
            let first = FIRST_READER + READERS * part;
            let row = self.read(&mut world, &mut junk, posters, first..first + READERS, &link);
            progress.advance(1);
            row
        });
        Ok(Reading { rows: rows.collect() })
    }
}

impl Channels {
    fn read(
        &self,
        world: &mut World,
        junk: &mut Junk,
        junk_posters: usize,
        readers: Range<usize>,
        link: &str,
    ) -> Row {
        let (posters, followed_at) = (1..1 + junk_posters, world.now());
        readers.clone().for_each(|reader| world.follow(CHANNEL, reader, link));
        // For each reader, how long after its writing it had each of the author's last posts.
        let waits = |world: &World, count: usize, since: Millis| -> Vec<f64> {
            let sent = world.users[AUTHOR].sent(CHANNEL).iter().rev().take(count);
            let wait = |reader: usize, sent: &crate::sim::Message| {
                let got = world.users[reader].inbox(CHANNEL).iter().find(|got| got.body == sent.body)?;
                Some(seconds(got.at? - sent.at?.max(since)))
            };
            sent.flat_map(|sent| readers.clone().filter_map(move |reader| wait(reader, sent))).collect()
        };
        let wait_for = |world: &mut World, count: usize, junk: &mut Junk| {
            let end = world.now() + 2 * HOUR;
            while waits(world, count, 0).len() < count * READERS && world.now() < end {
                junk.run_for(world, posters.clone(), MINUTE / 2);
            }
        };
        wait_for(world, WANTED_POSTS, junk);
        let late = Some(waits(world, WANTED_POSTS, followed_at))
            .filter(|waits| waits.len() == WANTED_POSTS * READERS);
        for post in 0..self.posts {
            world.post(AUTHOR, CHANNEL, &format!("new {junk_posters} {post}"));
            junk.run_for(world, posters.clone(), POST_GAP + post as Millis % 5 * SECOND);
        }
        wait_for(world, self.posts, junk);
        let new = waits(world, self.posts, 0);
        Row {
            junk_posters,
            late_reader_s: late.and_then(|waits| waits.into_iter().reduce(f64::max)),
            sent: self.posts * READERS,
            arrived: new.len(),
            median_s: (!new.is_empty()).then(|| quantile(&new, 0.5)),
            worst_s: new.into_iter().reduce(f64::max),
        }
    }
}

impl Findings for Reading {
    fn tables(&self) -> Vec<Table> {
        let show = |value: Option<f64>| value.map_or("over 2 h".into(), |value| format!("{value:.0} s"));
        let row = |row: &Row| {
            [
                row.junk_posters.to_string(),
                show(row.late_reader_s),
                format!("{} of {}", row.arrived, row.sent),
                show(row.median_s),
                show(row.worst_s),
            ]
        };
        let heads =
            ["Junk in each round", "A late reader's last 50 posts", "New posts arrived", "Median", "Worst"];
        vec![Table::new("One channel on standard", heads, self.rows.iter().map(row))]
    }

    fn plots(&self) -> Vec<Plot> {
        Vec::new()
    }
}
