//! The n − 1 attack: let one envelope into a round that is otherwise one's own, and find its tag.
//!
//! In the paper: section 6.1, blending attacks.

use std::collections::BTreeMap;

use aot_wire::Millis;
use aot_wire::envelope::Tag;
use aot_wire::params::Params;
use serde::Serialize;

use super::{Experiment, Findings};
use crate::adversary::{Forger, Tap, View, chance_of_naming};
use crate::report::{Plot, Progress, Table};
use crate::sim::{Config, World};
use crate::stats::{Estimate, mean};
use crate::units::{parse_count, show_number, show_share};

#[derive(clap::Args, Clone, Debug)]
pub struct Blending {
    /// Attacks for each row
    #[arg(long, default_value = "1,000", value_parser = parse_count)]
    pub trials: usize,
}

/// Each keeps all other users out of a round, whose mix is honest, and fills it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Attacker {
    /// Reads the public feeds.
    Network,
    /// Its board is lucky: it gets the target's bucket.
    EntryAndBoard,
    /// Sees every bucket.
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
    /// False for the control. The product has no switch for the mix's dummies, so it leaves them out of the record.
    pub is_defended: bool,
    /// The mean number of tags that the attacker is left with.
    pub suspects: f64,
    pub named: Estimate,
}

impl Experiment for Blending {
    const NAME: &'static str = "blending";
    type Findings = Blended;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Blended> {
        let cases = [Attacker::Network, Attacker::EntryAndBoard, Attacker::AllButTheMix]
            .map(|attacker| [(attacker, true), (attacker, false)]);
        let mut tallies: Vec<_> = cases.as_flattened().iter().map(|case| (*case, Vec::new(), 0.0)).collect();
        progress.expect(self.trials);
        let mut world = World::new(Config::new(seed, Params::STANDARD));
        let (tap, mut forger) = (Tap::passive(&mut world), Forger::new(seed, "blending"));
        for _ in 0..self.trials {
            let flood = Flood::run(&mut world, &mut forger)?;
            for ((attacker, is_defended), counts, named) in &mut tallies {
                let suspects = flood.suspects(&tap.view(), *attacker, *is_defended);
                counts.push(suspects.len() as f64);
                *named += chance_of_naming(&flood.target, &suspects);
            }
            progress.advance(1);
        }
        let rows = tallies.into_iter().map(|((attacker, is_defended), counts, named)| Row {
            attacker,
            is_defended,
            suspects: mean(&counts),
            named: Estimate::share(named, self.trials),
        });
        Ok(Blended { trials: self.trials, rows: rows.collect() })
    }
}

/// A round of one victim's envelope and the attacker's own.
struct Flood {
    tick: Millis,
    target: Tag,
    own: Vec<Tag>,
}

impl Flood {
    fn run(world: &mut World, forger: &mut Forger) -> anyhow::Result<Self> {
        let (params, round) = (&world.config().params, world.directory().rounds().open_at(world.now()));
        // Whole containers leave the entry no room for dummies, and the right number of them the mix least.
        let sizes = (1..=params.batch_size).map(|containers| (containers * params.container_size) as usize);
        let size = sizes.min_by_key(|size| params.round_cells(*size) - size).unwrap_or(1);
        // The mix cannot tell whose envelope is whose, so the first one plays the victim's.
        let mut own = forger.post(world, size)?;
        let target = own.remove(0);
        Forger::await_publication(world, round);
        Ok(Self { tick: round.0, target, own })
    }

    /// The unknown tags on the boards where the attacker's own came out, which were the active ones.
    fn suspects(&self, view: &View, attacker: Attacker, is_defended: bool) -> Vec<Tag> {
        let mut boards = BTreeMap::<usize, Vec<Tag>>::new();
        if attacker == Attacker::Network {
            for posting in view.postings_since(self.tick) {
                boards.entry(posting.board).or_default().push(posting.tag);
            }
        } else {
            let buckets = view.buckets.iter().rev().take_while(|bucket| bucket.round == self.tick);
            boards.extend(buckets.map(|bucket| (bucket.board, bucket.tags.clone())));
        }
        let mut suspects = Vec::new();
        for tags in boards.into_values() {
            let has_target = tags.contains(&self.target);
            let is_real = |tag: &Tag| *tag == self.target || self.own.contains(tag);
            let is_active = tags.iter().any(|tag| self.own.contains(tag));
            // The control's record lacks the dummies that the mix put among real cells.
            let shown = tags.iter().filter(|tag| is_defended || is_real(tag));
            if is_active && (attacker != Attacker::EntryAndBoard || has_target) {
                suspects.extend(shown.filter(|tag| !self.own.contains(tag)));
            }
        }
        suspects
    }
}

impl Attacker {
    fn describe(self, is_defended: bool) -> String {
        let name = match self {
            Self::Network => "the network",
            Self::EntryAndBoard => "an entry and a board",
            Self::AllButTheMix => "every entry and board",
        };
        format!("{name}{}", if is_defended { "" } else { ", no dummies (control)" })
    }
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
