//! The one binary: client, nodes, demo, benchmarks and lab.
#![forbid(unsafe_code)]

#[macro_use]
mod output;

mod api;
mod audit;
mod bench;
mod cli;
mod demo;
mod exit;
mod network;
mod process;
mod remote;
#[cfg_attr(unix, path = "system/unix.rs")]
#[cfg_attr(windows, path = "system/windows.rs")]
mod system;
mod user;
mod web;

use std::io::IsTerminal;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use crate::cli::{Cli, Command};

fn main() -> ExitCode {
    system::set_process_limits();
    exit::report(run(if is_started_by_hand() { Cli::parse_from(["aot", "open"]) } else { Cli::parse() }))
}

/// With no arguments, at a terminal or from a desktop. A script gets the help.
fn is_started_by_hand() -> bool {
    let is_set = |name| std::env::var_os(name).is_some();
    let is_from_desktop = !is_set("TERM") && (is_set("DISPLAY") || is_set("WAYLAND_DISPLAY"));
    std::env::args_os().len() == 1 && (std::io::stdout().is_terminal() || is_from_desktop)
}

fn run(cli: Cli) -> Result<()> {
    match cli.command {
        Command::User(command) => process::block_on(command.run(user::profile_path(cli.profile)?, cli.json)),
        Command::Demo(args) => process::block_on_all_cores(demo::run(args)),
        Command::Net(command) => process::block_on_all_cores(command.run(cli.json)),
        Command::Node(command) => process::block_on(command.run(cli.json)),
        Command::Audit(command) => command.run(cli.json),
        Command::Lab(args) => args.run(),
        Command::Plan(args) => args.run(),
        Command::Bench(command) => command.run(cli.json),
        Command::Manuals { folder } => Ok(clap_mangen::generate_to(Cli::command(), folder)?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "aot", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
            Ok(())
        }
    }
}
