//! `aot net` and `aot node`.

mod authority;
mod design;
pub mod local;
mod node;
mod pass;
mod renewal;
#[cfg(target_os = "linux")]
mod service;

use std::path::PathBuf;

use anyhow::Result;
pub use node::{NodeCommand, shut_down};

#[derive(clap::Subcommand)]
pub enum NetCommand {
    /// Make a whole network on this machine: DIR/network.json, DIR/entry-1, DIR/mix-1, ...
    Init(local::InitArgs),
    /// Run all of DIR's nodes in the foreground
    Up { dir: PathBuf },
    /// Extend the directory of a network that `net init` made, running or not
    Renew {
        dir: PathBuf,
        /// Days from now until it expires
        #[arg(long, value_name = "DAYS", default_value_t = 365, value_parser = clap::value_parser!(u64).range(1..=3650))]
        valid_days: u64,
    },
    /// Make an authority's key in FILE, or read it, and print its public half
    Authority { file: PathBuf },
    /// Make a member's pass in FILE, or read it, and print it
    Pass { file: PathBuf },
    /// Write a directory for the authorities to sign: a first one, or the next after --from
    Draft(authority::DraftArgs),
    /// Add an authority's signature to a directory
    Sign {
        file: PathBuf,
        /// The authority's key file
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
    /// Show a directory; exits 0 only if it is valid and in force
    Show { file: PathBuf },
    /// Hand a signed directory to its nodes, who pass it on to each other and to clients
    Publish {
        file: PathBuf,
        /// Connect only through this SOCKS5 proxy
        #[arg(long, value_name = "socks5h://HOST:PORT", env = "AOT_PROXY", hide_env_values = true)]
        proxy: Option<String>,
    },
}

impl NetCommand {
    pub async fn run(self, json: bool) -> Result<()> {
        match self {
            Self::Init(args) => local::init(args),
            Self::Up { dir } => node::serve(local::folders(&dir)?).await,
            Self::Renew { dir, valid_days } => renewal::renew(&dir, valid_days),
            Self::Authority { file } => authority::key(&file, json),
            Self::Pass { file } => pass::show(&file, json),
            Self::Draft(args) => authority::draft(args),
            Self::Sign { file, key } => authority::sign(&file, &key),
            Self::Show { file } => authority::show(&file, json),
            Self::Publish { file, proxy } => authority::publish(&file, proxy).await,
        }
    }
}
