//! `aot lab tamper`: one cheating node, and the evidence against it as a file.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use aot_wire::audit::Verdict;
use aot_wire::crypto::Real;
use aot_wire::directory::Role;
use aot_wire::params::Params;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::Serialize;

use crate::cheat::{Cheat, play};
use crate::report::{print, print_json};
use crate::sim::{Config, MINUTE};
use crate::units::{parse_share, show_seconds};

/// Real cryptography is slow, so windows are small, probes frequent and fetches rare.
const PARAMS: Params = Params { window: 16, probe_one_in: 2, fetch_gap_ms: 400, ..Params::DEMO };
const USERS: usize = 2;
const LIMIT: u64 = 5 * MINUTE;

#[derive(clap::Args, Clone, Debug)]
#[group(skip)]
pub struct Tamper {
    /// The level of the node that cheats
    #[arg(long, ignore_case = true, value_parser = level_parser())]
    pub node: Role,
    /// Where to write the evidence; the file must not exist
    #[arg(long, value_name = "FILE")]
    pub evidence: PathBuf,
    /// What the node does
    #[arg(long, value_enum, default_value = "alter")]
    pub cheat: Cheat,
    /// The share of its cells that it hits, such as 0.1 or 10%
    #[arg(long, default_value = "50%", value_parser = parse_share)]
    pub share: f64,
}

#[derive(Serialize)]
struct Outcome {
    node: String,
    cheat: &'static str,
    /// `proven`, `suspected` or `none`.
    verdict: &'static str,
    description: String,
    after_s: Option<f64>,
    evidence: Option<String>,
}

fn level_parser() -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(["entry", "mix", "board"]).map(|name| match &*name.to_lowercase() {
        "entry" => Role::Entry,
        "mix" => Role::Mix,
        _ => Role::Board,
    })
}

impl Tamper {
    pub fn run(&self, seed: u64, as_json: bool) -> anyhow::Result<()> {
        let (cheat, file) = (self.cheat.name(), self.evidence.display());
        ensure!(self.cheat.is_open_to(self.node), "only a board can play `{cheat}`; use --node board");
        if self.evidence.symlink_metadata().is_ok() {
            let message = format!("{file} exists already; remove it, or give --evidence another name");
            return Err(std::io::Error::new(std::io::ErrorKind::AlreadyExists, message).into());
        }
        let config = Config { suite: Arc::new(Real), ..Config::new(seed, PARAMS) };
        let caught = play(config, USERS, self.node, self.cheat, self.share, LIMIT);
        if let Some(evidence) = &caught.evidence {
            evidence.verify().context("the evidence does not verify, which is a bug; please report it")?;
            write_new(&self.evidence, &evidence.to_file())
                .with_context(|| format!("cannot write {file}; choose a folder that you can write to"))?;
        }
        let (directory, verdict) = (caught.world.directory(), caught.verdict.map(|(verdict, _)| verdict));
        let outcome = Outcome {
            node: directory.name_of(&caught.cheater),
            cheat,
            verdict: match verdict {
                Some(Verdict::Proven { .. }) => "proven",
                Some(_) => "suspected",
                None => "none",
            },
            description: verdict.map_or("no verdict".into(), |verdict| verdict.describe(directory)),
            after_s: caught.verdict.map(|(_, after)| after as f64 / 1000.0),
            evidence: caught.evidence.is_some().then(|| file.to_string()),
        };
        if as_json { print_json(&outcome) } else { print(&outcome.to_text()) }?;
        match (&outcome.evidence, verdict) {
            (Some(_), _) => Ok(()),
            (None, Some(_)) => bail!(
                "{} is only suspected, since `{cheat}` looks like a crash, so no evidence was written; \
                 --cheat alter ends in a proof",
                outcome.node
            ),
            (None, None) => bail!(
                "no probe was hit in {} simulated minutes, so no evidence was written; raise --share",
                LIMIT / MINUTE
            ),
        }
    }
}

impl Outcome {
    fn to_text(&self) -> String {
        let after = self.after_s.map(|after| format!(" (after {} of simulated time)", show_seconds(after)));
        let file = self.evidence.as_ref().map(|file| format!("\nCheck it with: aot audit verify {file}"));
        format!("{}{}{}", self.description, after.unwrap_or_default(), file.unwrap_or_default())
    }
}

fn write_new(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let written = std::fs::File::create_new(path)?.write_all(bytes);
    // Half a file would only stand in the way of the next try.
    written.inspect_err(|_| _ = std::fs::remove_file(path))
}
