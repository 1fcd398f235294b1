//! Replay and tagging. Both hand in a captured envelope again, as it was or with a bit flipped to get
//! past the check for replays, and look for a tag that is published twice. An honest entry takes nothing
//! for a round that is over, so after the tick the attacker is the round's entry itself.
//!
//! In the paper: section 6.2, replay, tagging, traffic analysis and intersection.

use std::collections::BTreeMap;
use std::sync::Arc;

use aot_mixnet::disk::Disk;
use aot_wire::Millis;
use aot_wire::crypto::kem::{CIPHERTEXT_BYTES, Coins, KemPublic, KemSecret, OVERHEAD_BYTES};
use aot_wire::crypto::{Real, Suite};
use aot_wire::envelope::Tag;
use aot_wire::params::Params;
use serde::Serialize;

use super::{Experiment, Findings};
use crate::adversary::{Forger, Tap, View, chance_of_naming};
use crate::report::{Plot, Progress, Table};
use crate::sim::{Config, Ideal, MINUTE, SECOND, World};
use crate::stats::Estimate;
use crate::units::{parse_count, show_number, show_share};

/// A byte of the sealed envelope that lies over the cell.
const MARKED_BYTE: usize = CIPHERTEXT_BYTES + 500;

#[derive(clap::Args, Clone, Debug)]
pub struct Replay {
    /// Attacks for each row
    #[arg(long, default_value = "200", value_parser = parse_count)]
    pub trials: usize,
}

#[derive(clap::Args, Clone, Debug)]
pub struct Tagging {
    /// Attacks for each row
    #[arg(long, default_value = "200", value_parser = parse_count)]
    pub trials: usize,
}

#[derive(Debug, Serialize)]
pub struct Resubmitted {
    #[serde(skip)]
    name: &'static str,
    #[serde(skip)]
    title: &'static str,
    pub trials: usize,
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub case: &'static str,
    pub is_control: bool,
    /// Trials in which the envelope's tag was published once, and more often.
    pub published_once: usize,
    pub published_again: usize,
    pub named: Estimate,
}

struct Case {
    name: &'static str,
    is_control: bool,
    suite: Arc<dyn Suite>,
    is_marked: bool,
    /// `None` if the copy goes into the round while it is open.
    meanwhile: Option<Meanwhile>,
}

/// What happens to the mix on a host between the round and its replay.
type Meanwhile = fn(&mut World, usize) -> std::io::Result<()>;

impl Experiment for Replay {
    const NAME: &'static str = "replay";
    type Findings = Resubmitted;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Resubmitted> {
        let case = |name, is_control, meanwhile: Option<Meanwhile>| Case {
            name,
            is_control,
            suite: Arc::new(Ideal),
            is_marked: false,
            meanwhile,
        };
        let cases = [
            case("in the same round", false, None),
            case("while it is fresh", false, Some(carry_on)),
            case("after the mix restarts", false, Some(restart)),
            case("after the mix has forgotten it", false, Some(outlast_memory)),
            case("to a mix with no memory (control)", true, Some(wipe_memory)),
        ];
        let rows = attack_all(&cases, seed, self.trials, progress)?;
        Ok(Resubmitted {
            name: Self::NAME,
            title: "Finding an envelope's tag by replaying it",
            trials: self.trials,
            rows,
        })
    }
}

impl Experiment for Tagging {
    const NAME: &'static str = "tagging";
    const CRYPTOGRAPHY: &'static str = "All cryptography is real, but for the control's envelopes.";
    type Findings = Resubmitted;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Resubmitted> {
        let case =
            |name, is_control, suite| Case { name, is_control, suite, is_marked: true, meanwhile: None };
        let cases = [
            case("authenticated envelopes", false, Arc::new(Real) as Arc<dyn Suite>),
            case("malleable envelopes (control)", true, Arc::new(Malleable)),
        ];
        let rows = attack_all(&cases, seed, self.trials, progress)?;
        Ok(Resubmitted {
            name: Self::NAME,
            title: "Finding an envelope's tag with a marked copy",
            trials: self.trials,
            rows,
        })
    }
}

fn carry_on(_: &mut World, _: usize) -> std::io::Result<()> {
    Ok(())
}

fn restart(world: &mut World, mix: usize) -> std::io::Result<()> {
    world.start_node(mix);
    world.run_for(2 * SECOND);
    Ok(())
}

fn outlast_memory(world: &mut World, _: usize) -> std::io::Result<()> {
    world.run_for(3 * world.config().params.period_ms() + MINUTE);
    Ok(())
}

fn wipe_memory(world: &mut World, mix: usize) -> std::io::Result<()> {
    let disk = &world.hosts[mix].disk;
    disk.list()?.iter().filter(|name| name.ends_with(".seen")).try_for_each(|name| disk.remove(name))?;
    restart(world, mix)
}

/// Envelopes in which a flipped bit flips the same bit inside, as under a bare stream cipher.
struct Malleable;

impl Suite for Malleable {
    fn seal(&self, _: &KemPublic, _: &[u8], plaintext: &[u8], _: &Coins) -> Option<Vec<u8>> {
        Some([&[0; OVERHEAD_BYTES], plaintext].concat())
    }

    fn open(&self, _: &KemSecret, _: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        sealed.get(OVERHEAD_BYTES..).map(<[u8]>::to_vec)
    }
}

fn attack_all(cases: &[Case], seed: u64, trials: usize, progress: &Progress) -> anyhow::Result<Vec<Row>> {
    progress.expect(cases.len() * trials);
    cases.iter().map(|case| case.attack(seed, trials, progress)).collect()
}

impl Case {
    fn attack(&self, seed: u64, trials: usize, progress: &Progress) -> anyhow::Result<Row> {
        let mut world =
            World::new(Config { suite: self.suite.clone(), ..Config::new(seed, Params::STANDARD) });
        let (tap, mut victim) = (Tap::passive(&mut world), Forger::new(seed, "victim"));
        let (bound, mut named, mut appearances) =
            (world.directory().rounds().publication_bound(), 0.0, Vec::new());
        for _ in 0..trials {
            let (start, (target, mut envelope)) = (world.now(), victim.envelope(&mut world)?);
            Forger::submit(&mut world, &envelope)?;
            envelope.sealed[MARKED_BYTE] ^= u8::from(self.is_marked);
            if self.meanwhile.is_none() {
                Forger::submit(&mut world, &envelope)?;
            }
            Forger::await_publication(&mut world, envelope.round);
            let first_end = world.now();
            if let Some(meanwhile) = self.meanwhile {
                let mix = Forger::hosts_of(&world, envelope.round).1;
                meanwhile(&mut world, mix)?;
                // A refusal only fails the attack.
                _ = victim.offer_as_entry(&mut world, &envelope);
                world.run_for(bound);
            }
            let view = tap.view();
            named += chance_of_naming(&target, &most_published(&view, start, first_end));
            appearances
                .push(view.postings_since(start).iter().filter(|posting| posting.tag == target).count());
            progress.advance(1);
        }
        Ok(Row {
            case: self.name,
            is_control: self.is_control,
            published_once: appearances.iter().filter(|count| **count == 1).count(),
            published_again: appearances.iter().filter(|count| **count > 1).count(),
            named: Estimate::share(named, trials),
        })
    }
}

/// Of the tags that followed the first submission, those that have appeared most often since.
fn most_published(view: &View, start: Millis, first_end: Millis) -> Vec<Tag> {
    let mut counts = BTreeMap::<Tag, usize>::new();
    for posting in view.postings_since(start + 1) {
        if posting.at <= first_end || counts.contains_key(&posting.tag) {
            *counts.entry(posting.tag).or_default() += 1;
        }
    }
    let most = counts.values().copied().max();
    counts.into_iter().filter(|(_, count)| Some(*count) == most).map(|(tag, _)| tag).collect()
}

impl Findings for Resubmitted {
    fn tables(&self) -> Vec<Table> {
        let row = |row: &Row| {
            [
                row.case.into(),
                row.published_once.to_string(),
                row.published_again.to_string(),
                row.named.show(show_share),
            ]
        };
        vec![Table::new(
            format!(
                "{}: `standard` with no other users, {} trials",
                self.title,
                show_number(self.trials as f64)
            ),
            ["Case", "Published once", "Published again", "Named the tag"],
            self.rows.iter().map(row),
        )]
    }

    fn plots(&self) -> Vec<Plot> {
        let bars = self.rows.iter().map(|row| (row.case.into(), row.named.map(|share| 100.0 * share)));
        vec![Plot::bars(self.name, self.title, "named the tag (%)", bars)]
    }
}
