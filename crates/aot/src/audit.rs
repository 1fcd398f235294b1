//! `aot audit`.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use aot_net::files;
use aot_wire::audit::{Evidence, MAX_EVIDENCE_FILE_BYTES, Verdict};
use serde_json::json;

use crate::output::say_json;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a proof offline; exits 0 only if it holds
    Verify {
        file: PathBuf,
        /// Also require that the proof is about the network of this directory file
        #[arg(long, value_name = "FILE")]
        network: Option<PathBuf>,
    },
}

impl Command {
    pub fn run(self, json: bool) -> Result<()> {
        let Self::Verify { file, network } = self;
        let bytes = files::read_file_up_to(&file, MAX_EVIDENCE_FILE_BYTES)?;
        let checked = Evidence::from_file(&bytes).and_then(|evidence| Ok((evidence.verify()?, evidence)));
        let ((node, charge), evidence) =
            checked.map_err(|why| anyhow!("{} proves nothing: {why}", file.display()))?;
        let directory = evidence.directory.unverified();
        if let Some(path) = network {
            let expected = files::read_directory(&path)?.unverified().network_id();
            ensure!(
                directory.network_id() == expected,
                "the proof is about network {}, not that of {}",
                directory.network_name(),
                path.display()
            );
        }
        if json {
            let (name, network, charge) =
                (directory.name_of(&node), directory.network_name(), charge.describe());
            return say_json(
                &json!({ "verdict": "proven", "node": name, "key": node, "network": network, "charge": charge }),
            );
        }
        say!("{}", Verdict::Proven { node, charge }.describe(directory));
        say!("node key: {node}");
        say!("network:  {}", directory.network_name());
        note!(
            "Anyone can make a network and choose its names: compare the network and the key with yours, or pass --network."
        );
        Ok(())
    }
}
