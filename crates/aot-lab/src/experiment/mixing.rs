//! Procedure P beside the pool mix of the paper's appendix, on a board that gets one bucket a step.
//!
//! In the paper: section A.3, a pool mix.

use std::collections::BTreeMap;

use aot_mixnet::board::{Held, ProcedureP, Repository};
use aot_mixnet::{self as node, Event, Node, Output};
use aot_wire::codec::Wire;
use aot_wire::crypto::{Hash, Random, Secret, random};
use aot_wire::envelope::{Tag, Tagged};
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::{Bucket, Route};
use aot_wire::params::{Params, Shape};
use aot_wire::rounds::{Round, RoundParams};
use aot_wire::statement::{BatchCommit, Signed};
use rand::RngExt;
use serde::Serialize;

use super::{Experiment, Findings};
use crate::report::{Plot, Progress, Series, Table};
use crate::sim::{self, Ideal, MemoryDisk, SECOND, START, node_keys, stream};
use crate::stats::{Estimate, entropy, mean, variance};
use crate::units::{parse_count, show_number, show_share};

/// Cells that leave each bucket at each step of procedure P.
const CELLS_PER_STEP: u32 = 2;
/// Further rounds, for each unit of depth, after which the pool holds a measured cell with a
/// chance under 10⁻¹⁷.
const DRAINING_ROUNDS: usize = 40;
const STRETCHES: usize = 10;
/// Each cell's wait is kept in memory.
const MOST_CELLS: usize = 50_000_000;

#[derive(clap::Args, Clone, Debug)]
pub struct Mixing {
    /// λ, the mixing depth
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(2..=64))]
    pub depth: u32,
    /// Buckets whose cells are followed
    #[arg(long, default_value = "20,000", value_parser = parse_count)]
    pub rounds: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Strategy {
    ProcedureP,
    Pool,
    /// The control: each bucket leaves whole at the next step.
    NoHolding,
}

#[derive(Debug, Serialize)]
pub struct Mixed {
    pub depth: u32,
    pub bucket_size: usize,
    pub rows: Vec<Row>,
    #[serde(skip)]
    delays: Vec<(Strategy, Vec<f64>)>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub strategy: Strategy,
    pub figure: &'static str,
    pub paper: Option<f64>,
    pub closed_form: f64,
    pub measured: Estimate,
}

/// Publishes as many cells as have come in, drawn from all that it holds.
struct Pool {
    cells: Vec<Held>,
    /// ω: what it is primed with, and what each step leaves.
    residue: usize,
}

impl Pool {
    fn primed(residue: usize, rng: &mut Random) -> Self {
        Self { cells: (0..residue).map(|_| Held::own(Tagged::dummy(&Ideal, rng))).collect(), residue }
    }
}

impl Repository for Pool {
    fn add(&mut self, bucket: Vec<Held>, _: usize) {
        self.cells.extend(bucket);
    }

    fn step(&mut self, rng: &mut Random) -> Vec<Held> {
        (self.residue..self.cells.len())
            .map(|_| self.cells.swap_remove(rng.random_range(..self.cells.len())))
            .collect()
    }

    fn len(&self) -> usize {
        self.cells.len()
    }
}

impl Experiment for Mixing {
    const NAME: &'static str = "mixing";
    type Findings = Mixed;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Mixed> {
        let most = MOST_CELLS / self.bucket_size();
        anyhow::ensure!(
            self.rounds <= most,
            "so many cells would not fit in memory; lower --rounds to {most}"
        );
        let strategies = [Strategy::ProcedureP, Strategy::Pool, Strategy::NoHolding];
        progress.expect(strategies.len() * self.rounds);
        let (mut rows, mut delays) = (Vec::new(), Vec::new());
        for strategy in strategies {
            let rounds = self.follow(seed, strategy, progress)?;
            rows.extend(self.compare(strategy, &rounds));
            delays.push((strategy, rounds));
        }
        Ok(Mixed { depth: self.depth, bucket_size: self.bucket_size(), rows, delays })
    }
}

impl Mixing {
    fn bucket_size(&self) -> usize {
        (CELLS_PER_STEP * self.depth) as usize
    }

    /// The rounds that each cell waited, in the order of arrival. The next step counts as one.
    fn follow(&self, seed: u64, strategy: Strategy, progress: &Progress) -> anyhow::Result<Vec<f64>> {
        let (size, depth) =
            (self.bucket_size(), if strategy == Strategy::NoHolding { 1 } else { self.depth });
        let params = Params {
            batch_size: size as u32 * Params::STANDARD.active_boards,
            mixing_depth: depth,
            send_gap_ms: SECOND as u32,
            rounds: Some(RoundParams {
                round_hold_ms: depth * SECOND as u32,
                ..Params::STANDARD.round_params(Shape::default().boards)
            }),
            retention_s: 600,
            ..Params::STANDARD
        };
        let setup = node::Setup {
            keys: node_keys(seed, "board-1"),
            directory: sim::directory(seed, 1, &params, Shape::default()),
            suite: std::sync::Arc::new(Ideal),
            rng: Box::new(stream(seed, "board", strategy as u64)),
            disk: std::sync::Arc::new(MemoryDisk::default()),
            pir_key_memory: 0,
        };
        let repository: Box<dyn Repository> = match strategy {
            Strategy::Pool => {
                Box::new(Pool::primed(size * (depth as usize - 1) / 2, &mut stream(seed, "pool", 0)))
            }
            _ => Box::new(ProcedureP::default()),
        };
        let mut board = Node::start_with(setup, repository, START)?;
        let (mix, mut rng) = (node_keys(seed, "mix-1"), stream(seed, "mix", 0));
        let mut waits = vec![None; self.rounds * size];
        for round in 0..self.rounds + DRAINING_ROUNDS * depth as usize {
            // A cell's tag is its number; the pool's own dummies have random ones.
            let numbers = round * size..(round + 1) * size;
            let cells: Vec<Tagged> = numbers
                .map(|number| Tagged { tag: Tag(number as u64), ..Tagged::dummy(&Ideal, &mut rng) })
                .collect();
            let (salts, digests) =
                (SaltSeed::random(&mut rng), cells.iter().map(Tagged::digest).collect::<Vec<_>>());
            let commit = BatchCommit {
                id: random(&mut rng),
                epoch: 0,
                round: round as u64,
                revealers: Vec::new(),
                bucket_roots: vec![merkle::root(&salts, &digests)],
                shuffle_root: Hash::default(),
            };
            let now = START + round as u64 * SECOND;
            let commit = Signed::in_round(&Ideal, &mix.signing, Some(Round(now)), commit);
            let bucket = Bucket { commit, number: 0, salts, cells };
            board.handle(now, Some(mix.id()), Route::RoundBucket, &bucket.encode())?;
            board.tick(now + SECOND);
            for output in board.take_outputs() {
                let Output::Event(Event::Published { tags, .. }) = output else { continue };
                for number in tags.into_iter().filter_map(|tag| usize::try_from(tag.0).ok()) {
                    if let Some(wait) = waits.get_mut(number) {
                        *wait = Some((round + 1 - number / size) as f64);
                    }
                }
            }
            progress.advance(usize::from(round < self.rounds));
        }
        waits
            .into_iter()
            .collect::<Option<_>>()
            .ok_or_else(|| anyhow::anyhow!("the board kept a cell, which is a bug"))
    }

    fn compare(&self, strategy: Strategy, waits: &[f64]) -> Vec<Row> {
        let (depth, size) = (f64::from(self.depth), self.bucket_size() as f64);
        // Cells of one bucket are alike, so all that is left to guess is which of them it was.
        let bits = |waits: &[f64]| entropy(shares(waits).values().copied()) + size.log2();
        let estimate = |figure: &dyn Fn(&[f64]) -> f64| {
            let stretches: Vec<f64> =
                waits.chunks(self.rounds.div_ceil(STRETCHES) * self.bucket_size()).map(figure).collect();
            // Entropy reads low on a short stretch, so the value comes from the whole run.
            Estimate::mean(&stretches).centred_on(figure(waits))
        };
        let row =
            |figure, paper, closed_form, measured| Row { strategy, figure, paper, closed_form, measured };
        let (means, variances, entropies) = (estimate(&mean), estimate(&variance), estimate(&bits));
        let (middle, plain_bits) = ((depth + 1.0) / 2.0, (depth * size).log2());
        match strategy {
            Strategy::ProcedureP => {
                let spread = (depth * depth - 1.0) / 12.0;
                vec![
                    row("mean rounds", Some(depth / 2.0), middle, means),
                    row("variance", Some(spread), spread, variances),
                    row("entropy (bits)", Some(plain_bits), plain_bits, entropies),
                ]
            }
            Strategy::Pool => {
                // The wait is geometric with this chance a round, since ω = Ω(λ − 1)/2.
                let chance = 1.0 / middle;
                let pool_bits = entropy([chance, 1.0 - chance].into_iter()) / chance + size.log2();
                // The paper's (λ+1)^((λ+1)/2) / (2λ (λ−1)^((λ−1)/2)).
                let gain = (depth + 1.0).powf(middle) / (2.0 * depth * (depth - 1.0).powf(middle - 1.0));
                let over_plain = |bits: f64| (bits - plain_bits).exp2();
                vec![
                    row("mean rounds", Some(middle), middle, means),
                    row(
                        "variance",
                        Some((depth + 1.0).powi(2) * (depth - 1.0) / 8.0),
                        (depth * depth - 1.0) / 4.0,
                        variances,
                    ),
                    row("entropy (bits)", Some(plain_bits + gain.log2()), pool_bits, entropies),
                    row("set, over that of P", Some(gain), over_plain(pool_bits), entropies.map(over_plain)),
                ]
            }
            Strategy::NoHolding => {
                vec![
                    row("mean rounds", None, 1.0, means),
                    row("entropy (bits)", None, size.log2(), entropies),
                ]
            }
        }
    }
}

/// The share of cells for each number of rounds.
fn shares(waits: &[f64]) -> BTreeMap<u32, f64> {
    let mut shares = BTreeMap::new();
    waits.iter().for_each(|wait| *shares.entry(*wait as u32).or_default() += 1.0 / waits.len() as f64);
    shares
}

impl Strategy {
    fn describe(self) -> &'static str {
        match self {
            Self::ProcedureP => "procedure P",
            Self::Pool => "pool mix",
            Self::NoHolding => "no holding (control)",
        }
    }
}

impl Row {
    /// The measured value's distance from the closed form, as a share of it.
    pub fn error(&self) -> f64 {
        (self.measured.value / self.closed_form - 1.0).abs()
    }
}

impl Findings for Mixed {
    fn tables(&self) -> Vec<Table> {
        let digits = |value: f64| format!("{value:.3}");
        let row = |row: &Row| {
            [
                row.strategy.describe().into(),
                row.figure.into(),
                row.paper.map_or(String::new(), digits),
                digits(row.closed_form),
                row.measured.show(digits),
                show_share(row.error()),
            ]
        };
        vec![Table::new(
            format!(
                "One board at λ = {}, with buckets of {}",
                self.depth,
                show_number(self.bucket_size as f64)
            ),
            ["Strategy", "Figure", "The paper", "Closed form", "Measured", "Off by"],
            self.rows.iter().map(row),
        )]
    }

    fn plots(&self) -> Vec<Plot> {
        let line = |(strategy, waits): &(Strategy, Vec<f64>)| {
            let shares = shares(waits);
            let point = |rounds: u32| {
                let count = shares.get(&rounds).unwrap_or(&0.0) * waits.len() as f64;
                (f64::from(rounds), Estimate::share(count, waits.len()).map(|share| 100.0 * share))
            };
            Series { name: strategy.describe().into(), points: (1..=3 * self.depth).map(point).collect() }
        };
        let lines = self.delays.iter().filter(|(strategy, _)| *strategy != Strategy::NoHolding).map(line);
        vec![Plot::lines("mixing", "How long a board holds a cell", ["rounds", "cells (%)"], lines)]
    }
}
