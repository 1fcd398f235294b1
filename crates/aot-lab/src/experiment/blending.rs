//! The n − 1 attack: let one envelope into a batch that is otherwise one's own, and find its tag.
//!
//! In the paper: section 6.1, blending attacks.

use std::collections::HashSet;

use aot_wire::Millis;
use aot_wire::envelope::Tag;
use aot_wire::params::Params;
use serde::Serialize;

use super::{Experiment, Findings};
use crate::adversary::{Forger, Posting, Tap, View, chance_of_naming};
use crate::report::{Plot, Progress, Table};
use crate::sim::{Config, SECOND, World};
use crate::stats::{Estimate, mean};
use crate::units::{parse_count, show_number, show_share};

/// More than a container needs to reach its mix, so that containers keep their order.
const HEAD_START: Millis = 30;

#[derive(clap::Args, Clone, Debug)]
pub struct Blending {
    /// Attacks for each row
    #[arg(long, default_value = "1,000", value_parser = parse_count)]
    pub trials: usize,
}

/// Each keeps all other users' envelopes away from the mix, which is honest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Attacker {
    /// Floods through both entries, and reads the public feeds.
    Network,
    /// Floods through itself. Its board is lucky: it gets the target's bucket.
    EntryAndBoard,
    /// Floods through both entries, and sees every bucket.
    AllButTheMix,
}

#[derive(Debug, Serialize)]
pub struct Blended {
    pub trials: usize,
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub attacker: Attacker,
    /// False for the control, in which the mix adds no dummies and the attacker may fill the batch.
    pub is_defended: bool,
    /// The mean number of tags that the attacker is left with.
    pub suspects: f64,
    pub named: Estimate,
}

impl Experiment for Blending {
    const NAME: &'static str = "blending";
    type Findings = Blended;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Blended> {
        let attackers = [Attacker::Network, Attacker::EntryAndBoard, Attacker::AllButTheMix];
        progress.expect(2 * attackers.len() * self.trials);
        let mut rows = Vec::new();
        for (attacker, is_defended) in
            attackers.into_iter().flat_map(|attacker| [(attacker, true), (attacker, false)])
        {
            let mix_dummies = if is_defended { Params::STANDARD.mix_dummies } else { 0 };
            let mut world = World::new(Config::new(seed, Params { mix_dummies, ..Params::STANDARD }));
            let (tap, mut forger) = (Tap::passive(&mut world), Forger::new(seed, "blending"));
            let (mut counts, mut named) = (Vec::new(), 0.0);
            for _ in 0..self.trials {
                let (target, suspects) = attacker.attack(&mut world, &tap, &mut forger, is_defended)?;
                counts.push(suspects.len() as f64);
                named += chance_of_naming(&target, &suspects);
                progress.advance(1);
            }
            rows.push(Row {
                attacker,
                is_defended,
                suspects: mean(&counts),
                named: Estimate::share(named, self.trials),
            });
        }
        Ok(Blended { trials: self.trials, rows })
    }
}

impl Attacker {
    /// Returns the target's tag, and the tags that the attacker takes it to be among.
    fn attack(
        self,
        world: &mut World,
        tap: &Tap,
        forger: &mut Forger,
        is_defended: bool,
    ) -> anyhow::Result<(Tag, Vec<Tag>)> {
        let params = world.config().params.clone();
        let (size, step) = (params.container_size as usize, params.step_ms());
        // An entry's share of a batch has no switch, so the control gives it the other entry's too.
        let entries = match self == Self::EntryAndBoard && is_defended {
            true => vec!["entry-1"; (2 * params.entry_share()).div_ceil(size)],
            false => ["entry-1", "entry-2"]
                .into_iter()
                .cycle()
                .take((params.batch_size as usize).div_ceil(size))
                .collect(),
        };
        let mut flood = |world: &mut World| {
            let container =
                |entry: &&str| forger.post(world, entry, size).inspect(|_| world.run_for(HEAD_START));
            entries.iter().map(container).collect::<anyhow::Result<Vec<_>>>().map(|tags| tags.concat())
        };

        // A first batch keeps the boards from priming their repositories around the second.
        world.run_for(step - world.now() % step);
        let first_batch = world.now();
        let earlier = if self == Self::Network { flood(world)? } else { Vec::new() };
        let start = first_batch + Millis::from(params.max_hold_ms) - step;
        world.run_for(start - world.now());
        // The mix cannot tell whose envelope is whose, so the first one plays the victim's.
        let mut own = flood(world)?;
        let target = own.remove(0);
        world.run_for(params.max_hold_ms.into());

        let own: HashSet<Tag> = own.into_iter().collect();
        let mut suspects = match self {
            Self::Network => from_feeds(&tap.view(), start, step, &own, &earlier),
            _ => from_buckets(&tap.view(), start, &own, (self == Self::EntryAndBoard).then_some(target)),
        };
        suspects.retain(|tag| !own.contains(tag));
        world.run_for(params.publication_bound() - 5 * SECOND);
        Ok((target, suspects))
    }

    fn describe(self, is_defended: bool) -> String {
        let name = match self {
            Self::Network => "the network",
            Self::EntryAndBoard => "an entry and a board",
            Self::AllButTheMix => "every entry and board",
        };
        format!("{name}{}", if is_defended { "" } else { ", no dummies (control)" })
    }
}

/// The attacker's own tags show which boards were active. The first step also holds the last of the
/// earlier batch, so an unknown tag from a later step is the better guess.
fn from_feeds(view: &View, start: Millis, step: Millis, own: &HashSet<Tag>, earlier: &[Tag]) -> Vec<Tag> {
    let postings = view.postings_since(start + 1).iter();
    let active: HashSet<usize> =
        postings.clone().filter(|posted| own.contains(&posted.tag)).map(|posted| posted.board).collect();
    let unknown = postings.filter(|posted| {
        active.contains(&posted.board) && !own.contains(&posted.tag) && !earlier.contains(&posted.tag)
    });
    let (first, later): (Vec<&Posting>, Vec<_>) = unknown.partition(|posted| posted.at <= start + step);
    (if later.is_empty() { first } else { later }).into_iter().map(|posted| posted.tag).collect()
}

/// The first batch's active buckets; or, for one lucky board, only that which holds `lucky`.
fn from_buckets(view: &View, start: Millis, own: &HashSet<Tag>, lucky: Option<Tag>) -> Vec<Tag> {
    let buckets = &view.buckets[view.buckets.partition_point(|bucket| bucket.at < start)..];
    let batch = buckets.iter().filter(|bucket| bucket.round == buckets[0].round);
    let active = batch.filter(|bucket| bucket.tags.iter().any(|tag| own.contains(tag)));
    let seen = active.filter(|bucket| lucky.is_none_or(|target| bucket.tags.contains(&target)));
    seen.flat_map(|bucket| bucket.tags.iter().copied()).collect()
}

impl Findings for Blended {
    fn tables(&self) -> Vec<Table> {
        let row = |row: &Row| {
            [row.attacker.describe(row.is_defended), show_number(row.suspects), row.named.show(show_share)]
        };
        vec![Table::new(
            format!(
                "Finding one envelope's tag by blending: `standard`, {} trials",
                show_number(self.trials as f64)
            ),
            ["Attacker", "Tags left", "Named the tag"],
            self.rows.iter().map(row),
        )]
    }

    fn plots(&self) -> Vec<Plot> {
        let bar = |row: &Row| (row.attacker.describe(row.is_defended), row.named.map(|share| 100.0 * share));
        vec![Plot::bars(
            "blending",
            "Finding one envelope's tag by blending",
            "named the tag (%)",
            self.rows.iter().map(bar),
        )]
    }
}
