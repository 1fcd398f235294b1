//! What the program does its own way on Windows.

use std::path::PathBuf;

use anyhow::Result;
use tokio::signal::windows::{self, CtrlBreak, CtrlC, CtrlClose, CtrlShutdown};

/// The program that shows a file as a double click would.
pub const OPENER: &str = "explorer.exe";
pub const END_OF_INPUT: &str = "Ctrl-Z and Enter";

/// Not the roaming folder: two copies of one profile would spoil its keys.
pub fn default_profile() -> Option<PathBuf> {
    std::env::var_os("LOCALAPPDATA").map(|data| PathBuf::from(data).join("aot"))
}

/// Windows has no limit on handles to raise, and its crash reports are a setting of the machine.
pub fn set_process_limits() {}

/// Ctrl-C, Ctrl-Break, a closed window and a shutdown, caught from the moment that this is made.
pub struct StopSignal(CtrlC, CtrlBreak, CtrlClose, CtrlShutdown);

impl StopSignal {
    pub fn listen() -> Result<Self> {
        Ok(Self(
            windows::ctrl_c()?,
            windows::ctrl_break()?,
            windows::ctrl_close()?,
            windows::ctrl_shutdown()?,
        ))
    }

    pub async fn received(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
            _ = self.2.recv() => {}
            _ = self.3.recv() => {}
        }
    }
}
