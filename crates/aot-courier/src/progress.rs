//! What a courier keeps between runs. All of it follows from public data and probes.

use aot_wire::audit::Verdict;
use aot_wire::directory::{NodeId, Role, SignedDirectory};
use aot_wire::statement::{Head, Signed};
use aot_wire::{Millis, wire_struct};

use crate::spans::Spans;

wire_struct! {
    #[derive(Clone, Debug)]
    pub struct Progress {
        pub directory: SignedDirectory,
        /// The latest network time seen.
        pub time: Millis,
        /// How probes and checks of the boards' histories ended, and how often.
        pub verdicts: Vec<(Verdict, u64)>,
        pub(crate) logs: Vec<LogProgress>,
    }

    #[derive(Clone, Debug)]
    pub(crate) struct LogProgress {
        pub board: NodeId,
        pub head: Option<Signed<Head>>,
        pub since: Millis,
        pub missed_from: Option<u64>,
        pub spans: Spans,
    }
}

impl Progress {
    /// For a profile made at the local time `now`, with a verified directory.
    pub fn new(directory: SignedDirectory, now: Millis) -> Self {
        let logs =
            directory.unverified().level(Role::Board).map(|board| LogProgress::new(board.id, now)).collect();
        Self { directory, time: 0, verdicts: Vec::new(), logs }
    }
}

impl LogProgress {
    pub fn new(board: NodeId, since: Millis) -> Self {
        Self { board, head: None, since, missed_from: None, spans: Spans::default() }
    }
}
