//! The commands `aot lab` and `aot plan`, for the binary to mount.

use std::path::PathBuf;

use anyhow::Context;
use serde::Serialize;

use crate::experiment::{self, Experiment, Findings};
pub use crate::plan::PlanArgs;
use crate::report::{Progress, print, print_json};
use crate::tamper::Tamper;

/// Measure the paper's claims on the product's own state machines, in virtual time
#[derive(clap::Args, Debug)]
pub struct LabArgs {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand, Debug)]
enum Command {
    /// The game of Theorem 1: guess the receiver, with every node hostile
    Game(Run<experiment::game::Game>),
    /// Over many messages: intersection, statistical disclosure, and a contact who watches
    Disclosure(Run<experiment::disclosure::Disclosure>),
    /// The n − 1 attack: surround one envelope with one's own
    Blending(Run<experiment::blending::Blending>),
    /// Submit an envelope again, and look for a tag that appears twice
    Replay(Run<experiment::resubmission::Replay>),
    /// Submit a marked copy of an envelope, and look for the mark
    Tagging(Run<experiment::resubmission::Tagging>),
    /// Tell a busy client from an idle one by size and timing
    Traffic(Run<experiment::traffic::Traffic>),
    /// Sender anonymity as a set and as entropy, for each set of colluding levels, and under active attacks
    Senders(Run<experiment::senders::Senders>),
    /// Delay and entropy of procedure P and the pool mix, beside their closed forms
    Mixing(Run<experiment::mixing::Mixing>),
    /// The time to publication, beside the paper's bound
    Publication(Run<experiment::publication::Publication>),
    /// How soon a node that tampers is named
    Detection(Run<experiment::detection::Detection>),
    /// Delay, the first text after an invite, catching up after time offline, and a client's traffic
    Delivery(Run<experiment::delivery::Delivery>),
    /// What a text to a group costs and how soon it arrives; an idle group; many writers at once
    Groups(Run<experiment::groups::Groups>),
    /// How soon a late reader has a channel's posts, and how junk delays them
    Channels(Run<experiment::channels::Channels>),
    /// Tell a channel's reader from a non-reader, as its author and their contact, with every node
    Readers(Run<experiment::readers::Readers>),
    /// Random histories of what users do and suffer, each held against a model and the four promises
    Histories(Run<experiment::histories::Histories>),
    /// The planner's predictions beside the simulator's measurements
    Planner(Run<experiment::planner::Planner>),
    /// The simulator's own time and memory
    Speed(Run<experiment::speed::Speed>),
    /// Play one cheating node with real cryptography, and write the evidence against it
    Tamper {
        #[command(flatten)]
        tamper: Tamper,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args, Debug)]
struct Common {
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args, Debug)]
struct Run<E: clap::Args> {
    #[command(flatten)]
    experiment: E,
    #[command(flatten)]
    common: Common,
    /// Write SVG plots into this folder, in place of any of the same name
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
}

#[derive(Serialize)]
struct Labelled<'a, F> {
    experiment: &'static str,
    seed: u64,
    cryptography: &'static str,
    #[serde(flatten)]
    findings: &'a F,
}

impl LabArgs {
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Game(run) => run.report(),
            Command::Disclosure(run) => run.report(),
            Command::Blending(run) => run.report(),
            Command::Replay(run) => run.report(),
            Command::Tagging(run) => run.report(),
            Command::Traffic(run) => run.report(),
            Command::Senders(run) => run.report(),
            Command::Mixing(run) => run.report(),
            Command::Publication(run) => run.report(),
            Command::Detection(run) => run.report(),
            Command::Delivery(run) => run.report(),
            Command::Groups(run) => run.report(),
            Command::Channels(run) => run.report(),
            Command::Readers(run) => run.report(),
            Command::Histories(run) => run.report(),
            Command::Planner(run) => run.report(),
            Command::Speed(run) => run.report(),
            Command::Tamper { tamper, common } => tamper.run(common.seed, common.json),
        }
    }
}

impl<E: clap::Args + Experiment> Run<E> {
    fn report(self) -> anyhow::Result<()> {
        let Common { seed, json } = self.common;
        let unwritable =
            |path: &PathBuf| format!("cannot write {}; give --plots another folder", path.display());
        // Before the run, which may take minutes.
        if let Some(folder) = &self.plots {
            std::fs::create_dir_all(folder).with_context(|| unwritable(folder))?;
        }
        let findings = self.experiment.run(seed, &Progress::on_terminal(E::NAME))?;
        if json {
            let (experiment, cryptography) = (E::NAME, E::CRYPTOGRAPHY);
            print_json(&Labelled { experiment, seed, cryptography, findings: &findings })?;
        } else {
            let tables: Vec<String> = findings.tables().iter().map(ToString::to_string).collect();
            print(&format!("{}\nSeed {seed}. {}", tables.join("\n"), E::CRYPTOGRAPHY))?;
        }
        if let Some(failure) = findings.failure() {
            anyhow::bail!(failure);
        }
        let Some(folder) = self.plots else { return Ok(()) };
        findings.plots().iter().try_for_each(|plot| {
            let path = folder.join(plot.name).with_extension("svg");
            std::fs::write(&path, plot.to_svg()?).with_context(|| unwritable(&path))
        })
    }
}
