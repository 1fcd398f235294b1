//! Network time: the median of the boards' signed heads.

use std::collections::BTreeMap;

use aot_wire::Millis;
use aot_wire::directory::NodeId;
use aot_wire::tray::MAX_SKEW_MS;

const AGREEMENT_MS: Millis = 10_000;
const PLAUSIBLE_MS: Millis = 120_000;

#[derive(Default)]
pub(crate) struct Clock {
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

    /// Time that has moved forward erases keys, so a few quick liars must not decide it. The median is
    /// taken when most of all `boards` agree, or when all have answered. If the rest cannot be
    /// reached, an answer counts only if the local clock bears it out.
    pub fn settle(&mut self, boards: &[NodeId], all_tried: bool) {
        let mut offsets: Vec<i64> =
            boards.iter().filter_map(|board| self.offsets.get(board).copied()).collect();
        offsets.sort_unstable();
        let median = |sorted: &[i64]| sorted.get(sorted.len().saturating_sub(1) / 2).copied();
        let agree = |most: &&[i64]| most[0].abs_diff(most[most.len() - 1]) <= AGREEMENT_MS;
        let settled = match offsets.windows(boards.len() / 2 + 1).find(agree) {
            _ if offsets.len() == boards.len() => median(&offsets),
            Some(most) => median(most),
            None => offsets
                .into_iter()
                .min_by_key(|offset| offset.unsigned_abs())
                .filter(|offset| all_tried && offset.unsigned_abs() <= PLAUSIBLE_MS),
        };
        self.offset = settled.or(self.offset);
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

#[cfg(test)]
mod tests {
    use super::*;
    use aot_wire::crypto::PublicKey;

    const HOUR: i64 = 3_600_000;

    /// The offset after each answer of five boards.
    fn offsets(answers: &[i64], all_tried: bool) -> Vec<Option<i64>> {
        let (boards, mut clock) = ([0, 1, 2, 3, 4].map(|byte| PublicKey([byte; 32])), Clock::default());
        let after = |(board, offset): (&NodeId, &i64)| {
            clock.observe(*board, (100 * HOUR + offset) as Millis, 100 * HOUR as Millis);
            clock.settle(&boards, all_tried);
            clock.offset()
        };
        boards.iter().zip(answers).map(after).collect()
    }

    #[test]
    fn two_liars_who_answer_first_do_not_set_the_time() {
        assert_eq!(
            offsets(&[23 * HOUR, 23 * HOUR, HOUR, HOUR, HOUR], false),
            [None, None, None, None, Some(HOUR)]
        );
        assert_eq!(offsets(&[HOUR, HOUR, HOUR, -30 * HOUR, -30 * HOUR], false)[2..], [Some(HOUR); 3]);
    }

    #[test]
    fn with_most_boards_away_only_a_time_near_the_local_one_is_taken() {
        assert_eq!(offsets(&[23 * HOUR, 23 * HOUR, 40], true), [None, None, Some(40)]);
    }
}
