//! The top of the command line. Each group of commands is declared beside its code.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::{audit, bench, demo, exit, network, user};

/// Private messaging that hides who talks to whom. Try `aot demo`.
#[derive(Parser)]
#[command(name = "aot", version, after_long_help = exit::HELP)]
pub struct Cli {
    /// The folder with your keys, contacts and messages [default: ~/.local/share/aot, or the system's like]
    #[arg(long, global = true, env = "AOT_PROFILE", value_name = "FOLDER")]
    pub profile: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a whole network and two users on this machine
    Demo(demo::Args),
    #[command(flatten)]
    User(user::Command),
    /// Make, sign and run networks
    #[command(subcommand)]
    Net(Box<network::NetCommand>),
    /// Make and run one node
    #[command(subcommand)]
    Node(network::NodeCommand),
    /// Check evidence against a node
    #[command(subcommand)]
    Audit(audit::Command),
    /// Check the paper's claims and ours in a simulated network
    Lab(aot_lab::cli::LabArgs),
    /// Size a network from its users, delay and retention
    Plan(aot_lab::cli::PlanArgs),
    /// Measure what transfers, mixing and search cost on this machine
    #[command(subcommand)]
    Bench(bench::Command),
    /// Print a completion script for your shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manuals { folder: PathBuf },
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_declarations_agree_with_each_other() {
        <super::Cli as clap::CommandFactory>::command().debug_assert();
    }

    /// A default whose parser gives another type than its field's panics only here.
    #[test]
    fn every_experiment_takes_its_defaults() {
        let command = <super::Cli as clap::CommandFactory>::command();
        for experiment in command.find_subcommand("lab").unwrap().get_subcommands() {
            let refusal =
                <super::Cli as clap::Parser>::try_parse_from(["aot", "lab", experiment.get_name()]).err();
            assert!(
                refusal.is_none_or(|error| error.kind() == clap::error::ErrorKind::MissingRequiredArgument)
            );
        }
    }
}
