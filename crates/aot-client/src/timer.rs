//! A conversation's timer for disappearing messages, and how its two sides come to agree on it.

use std::ops::RangeInclusive;

use aot_wire::{Millis, wire_struct};

const DAY: u32 = 24 * 3600;
pub(crate) const SECONDS: RangeInclusive<u32> = 10..=365 * DAY;

wire_struct! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Timer {
        /// When it was set, in seconds; but more than that of any setting that its writer knew.
        pub version: u32,
        /// 0 is off.
        pub seconds: u32,
    }
}

impl Timer {
    pub fn changed_to(self, seconds: u32, now: Millis) -> Self {
        Self { version: self.believed(now).version.saturating_add(1).max((now / 1000) as u32), seconds }
    }

    /// A version from the future counts as the oldest.
    pub fn believed(self, now: Millis) -> Self {
        Self { version: if self.is_from_the_future(now) { 0 } else { self.version }, ..self }
    }

    /// No later setting could overrule such a one.
    pub fn is_from_the_future(self, now: Millis) -> bool {
        Millis::from(self.version) > now / 1000 + Millis::from(DAY)
    }

    pub fn lifetime(self) -> Option<u32> {
        (self.seconds > 0).then(|| self.seconds.clamp(*SECONDS.start(), *SECONDS.end()))
    }

    pub fn lifetime_ms(self) -> Option<Millis> {
        self.lifetime().map(|seconds| Millis::from(seconds) * 1000)
    }

    fn is_shorter_than(self, other: Self) -> bool {
        self.lifetime().unwrap_or(u32::MAX) < other.lifetime().unwrap_or(u32::MAX)
    }

    /// The later setting wins, and the shorter of two that were made at once. A timer grows longer or stops only
    /// by a notice; any message can bring a shorter one, as it must to a newcomer.
    pub fn gives_way_to(self, theirs: Self, is_notice: bool) -> bool {
        let is_shorter = theirs.is_shorter_than(self);
        theirs.version >= self.version && is_shorter || theirs.version > self.version && is_notice
    }

    /// The timer for a message that came with `theirs`. Its writer may not have heard of ours yet.
    pub fn for_arrival(self, theirs: Self) -> Self {
        if theirs.version > self.version || theirs.is_shorter_than(self) { theirs } else { self }
    }

    pub fn notice(self) -> String {
        let Some(seconds) = self.lifetime() else { return "Messages no longer disappear.".into() };
        let units = [(7 * DAY, "week"), (DAY, "day"), (3600, "hour"), (60, "minute")];
        let (unit, word) =
            units.into_iter().find(|(unit, _)| seconds.is_multiple_of(*unit)).unwrap_or((1, "second"));
        format!(
            "Messages now disappear after {} {word}{}.",
            seconds / unit,
            if seconds == unit { "" } else { "s" }
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timer(version: u32, seconds: u32) -> Timer {
        Timer { version, seconds }
    }

    #[test]
    fn two_settings_that_cross_end_the_same_on_both_sides() {
        let all = [timer(1, 0), timer(1, 60), timer(1, 90), timer(2, 0), timer(2, 90), timer(u32::MAX, 0)];
        let after = |ours: Timer, theirs| if ours.gives_way_to(theirs, true) { theirs } else { ours };
        for (one, other) in all.iter().flat_map(|one| all.map(|other| (*one, other))) {
            assert_eq!(after(one, other), after(other, one));
        }
        assert_eq!(after(timer(u32::MAX, 0), timer(u32::MAX, 60)).seconds, 60);
    }

    #[test]
    fn only_a_notice_lengthens_or_stops_a_timer() {
        assert!(
            !timer(1, 60).gives_way_to(timer(2, 0), false) && !timer(1, 60).gives_way_to(timer(2, 90), false)
        );
        assert!(Timer::default().gives_way_to(timer(5, 90), false));
        assert!(!timer(2, 0).gives_way_to(timer(1, 60), false));
    }
}
