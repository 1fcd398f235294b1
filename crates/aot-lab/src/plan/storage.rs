//! The paper's sum for what a board stores.
//!
//! In the paper: section 9.2, storage.

use aot_wire::params::{Params, Shape};
use serde::Serialize;

use crate::report::Table;
use crate::units::{show_bytes, show_number, show_seconds};

#[derive(Clone, Debug, Serialize)]
pub struct Storage {
    pub messages_per_second: usize,
    pub message_bytes: u64,
    pub retention_s: f64,
    pub boards: usize,
    pub active_boards: u32,
    pub board_storage_bytes: u64,
    pub total_storage_bytes: u64,
}

impl Storage {
    /// Boards publish v + ρv/α cells a second between them, which is v/α each.
    pub fn sum(rate: usize, message_bytes: u64, retention_s: f64, boards: usize) -> anyhow::Result<Self> {
        let params = Params::STANDARD.fitted_to(boards);
        params.validate(Shape { boards, ..Shape::default() })?;
        let each = rate as f64 / f64::from(params.active_boards) * message_bytes as f64 * retention_s;
        let total = each * boards as f64;
        anyhow::ensure!(
            total < u64::MAX as f64,
            "that is over 18 exabytes; lower --rate, --message-bytes or --retention"
        );
        Ok(Self {
            messages_per_second: rate,
            message_bytes,
            retention_s,
            boards,
            active_boards: params.active_boards,
            board_storage_bytes: each.round() as u64,
            total_storage_bytes: total.round() as u64,
        })
    }

    pub(super) fn to_text(&self) -> String {
        let title = format!(
            "{} messages a second of {}, kept for {}",
            show_number(self.messages_per_second as f64),
            show_bytes(self.message_bytes as f64),
            show_seconds(self.retention_s)
        );
        let [each, all] =
            [self.board_storage_bytes, self.total_storage_bytes].map(|bytes| show_bytes(bytes as f64));
        let row = [self.boards.to_string(), self.active_boards.to_string(), each, all];
        Table::new(title, ["Boards", "Active", "Each board", "All boards"], [row]).to_string()
    }
}
