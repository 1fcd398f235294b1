//! Network time: the median of the boards' signed heads.

use std::collections::BTreeMap;

use crate::Millis;
use crate::directory::NodeId;

/// A larger gap between the network and the local clock stops the client.
pub const MAX_SKEW_MS: Millis = 24 * 3600 * 1000;

#[derive(Default)]
pub(super) struct Clock {
    /// Each board's time less the local time.
    offsets: BTreeMap<NodeId, i64>,
    /// The median, once enough boards have answered.
    offset: Option<i64>,
    /// Network time never goes back behind this.
    pub floor: Millis,
}

impl Clock {
    pub fn observe(&mut self, board: NodeId, board_time: Millis, local: Millis) {
        let offset = (i128::from(board_time) - i128::from(local)).clamp(i64::MIN.into(), i64::MAX.into());
        self.offsets.insert(board, offset as i64);
    }

    /// Takes the median over `boards` if most have answered, or if all have had their chance.
    pub fn settle(&mut self, boards: &[NodeId], all_tried: bool) {
        let mut offsets: Vec<i64> =
            boards.iter().filter_map(|board| self.offsets.get(board).copied()).collect();
        offsets.sort_unstable();
        if 2 * offsets.len() > boards.len() || all_tried && !offsets.is_empty() {
            self.offset = Some(offsets[(offsets.len() - 1) / 2]);
        }
    }

    pub fn has_heard(&self, board: &NodeId) -> bool {
        self.offsets.contains_key(board)
    }

    /// After a sleep the local clock may have jumped by anything.
    pub fn forget(&mut self) {
        *self = Self { floor: self.floor, ..Self::default() };
    }

    /// How far the network is ahead of the local clock.
    pub fn offset(&self) -> Option<i64> {
        self.offset
    }

    /// `None` until the time is known, and while it is too far from the local clock to be trusted.
    pub fn now(&mut self, local: Millis) -> Option<Millis> {
        let offset = self.offset.filter(|offset| offset.unsigned_abs() <= MAX_SKEW_MS)?;
        self.floor = self.floor.max(local.saturating_add_signed(offset));
        Some(self.floor)
    }
}
