//! A progress bar on standard error, drawn only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub struct Progress(ProgressBar);

impl Progress {
    pub fn on_terminal(name: &'static str) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left")
            .expect("the template is well formed");
        Self(ProgressBar::new(1).with_style(style).with_message(name).with_finish(ProgressFinish::AndClear))
    }

    pub fn hidden() -> Self {
        Self(ProgressBar::hidden())
    }

    /// Says how much work there is, in any unit.
    pub fn expect(&self, work: usize) {
        self.0.set_length(work as u64);
    }

    pub fn advance(&self, work: usize) {
        self.0.inc(work as u64);
    }
}
