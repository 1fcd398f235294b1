//! The (tag, cell) pairs that a mix has let through, kept for as long as their envelopes are fresh.
//!
//! In the paper: section 6.2, replay, tagging, traffic analysis and intersection.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::RangeInclusive;

use crate::context::Context;
use crate::disk::{Disk, numbered_name, unreadable};
use aot_wire::codec::{VERSION, Wire};
use aot_wire::crypto::Hash;

/// An envelope may be this many periods old, or one ahead.
pub(super) const PERIODS_BACK: u64 = 2;
/// About 140 MB. Beyond it the mix takes no containers until a period has passed.
const MAX_REMEMBERED: usize = 4 << 20;
const SUFFIX: &str = ".seen";
const FLOOR_FILE: &str = "seen-floor";

type Mark = [u8; 16];

pub(super) struct ReplayGuard {
    periods: BTreeMap<u64, Period>,
    /// Periods before this were forgotten, so they stay stale even if the clock is set back.
    floor: u64,
}

#[derive(Default)]
struct Period {
    marks: HashSet<Mark>,
    unwritten: Vec<u8>,
    written: u64,
}

impl ReplayGuard {
    pub fn load(disk: &dyn Disk) -> io::Result<Self> {
        let floor = disk.read(FLOOR_FILE)?.map(|bytes| u64::decode(&bytes)).transpose();
        let floor = floor.map_err(|cause| unreadable(FLOOR_FILE, cause))?.unwrap_or(0);
        let mut periods = BTreeMap::new();
        for number in disk.numbered(SUFFIX)? {
            let name = numbered_name(number, SUFFIX);
            let bytes = disk.read(&name)?.unwrap_or_default();
            let period = match bytes.split_first() {
                // A mark that a crash tore is of a cell that never left.
                None | Some((0, _)) => Period::default(),
                Some((&VERSION, rest)) => {
                    let (marks, _torn) = rest.as_chunks::<16>();
                    let written = 1 + size_of_val(marks) as u64;
                    Period { marks: marks.iter().copied().collect(), unwritten: Vec::new(), written }
                }
                Some(_) => return Err(unreadable(&name, "it is in an unknown format version")),
            };
            periods.insert(number, period);
        }
        Ok(Self { periods, floor })
    }

    pub fn accepted_periods(&self, cx: &Context) -> RangeInclusive<u64> {
        let (current, length) = (cx.params().period(cx.now), u64::from(cx.params().period_s));
        current.saturating_sub(PERIODS_BACK * length).max(self.floor)..=current + length
    }

    pub fn is_full(&self) -> bool {
        self.periods.values().map(|period| period.marks.len()).sum::<usize>() >= MAX_REMEMBERED
    }

    /// Remembers the pair, and says whether this is the first sight of it.
    pub fn is_new(&mut self, period: u64, digest: &Hash) -> bool {
        let mark: Mark = std::array::from_fn(|index| digest[index]);
        if self.periods.values().any(|period| period.marks.contains(&mark)) {
            return false;
        }
        let period = self.periods.entry(period).or_default();
        if period.written == 0 && period.unwritten.is_empty() {
            period.unwritten.push(VERSION);
        }
        period.unwritten.extend(mark);
        period.marks.insert(mark)
    }

    pub fn flush(&mut self, disk: &dyn Disk) -> io::Result<()> {
        for (number, period) in self.periods.iter_mut().filter(|(_, period)| !period.unwritten.is_empty()) {
            disk.open(&numbered_name(*number, SUFFIX))?.append(period.written, &period.unwritten)?;
            period.written += std::mem::take(&mut period.unwritten).len() as u64;
        }
        Ok(())
    }

    pub fn forget_stale(&mut self, cx: &Context) -> io::Result<()> {
        let length = u64::from(cx.params().period_s);
        let oldest =
            cx.params().period(cx.erasing_time()).saturating_sub(PERIODS_BACK * length).max(self.floor);
        while let Some(stale) = self.periods.first_entry().filter(|period| *period.key() < oldest) {
            self.floor = self.floor.max(stale.key() + length);
            cx.disk.replace(FLOOR_FILE, &self.floor.encode())?;
            cx.disk.remove(&numbered_name(*stale.key(), SUFFIX))?;
            stale.remove();
        }
        Ok(())
    }
}
