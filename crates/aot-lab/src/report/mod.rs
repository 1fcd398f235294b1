//! How results reach the user: tables, JSON, plots and a progress bar.

mod plot;
mod progress;
mod table;

use std::io::{ErrorKind, Write};

use anyhow::Context;
pub use plot::{Plot, Series};
pub use progress::Progress;
use serde::Serialize;
pub use table::Table;

/// Writes to standard output. A reader that has gone away is no error.
pub fn print(text: &str) -> anyhow::Result<()> {
    let mut out = std::io::stdout().lock();
    match writeln!(out, "{}", text.trim_end()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    print(&serde_json::to_string_pretty(value)?)
}
