//! A window made of ranges of several logs, end to end.

use crate::database::Database;
use crate::error::Error;
use crate::kernel::PackedRun;
use crate::params::{MAX_WINDOW, RECORD_BYTES};
use crate::poly::Poly;
use crate::window::{RecordSource, Window};

/// The records that one log contributes to a window.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    /// The newest records of the log.
    pub database: &'a Database,
    /// The positions in the log. There may be none.
    pub window: Window,
    /// Supplies the records that `database` does not hold.
    pub source: &'a dyn RecordSource,
}

impl Part<'_> {
    /// Lends some leading records, unless the database lacks the first.
    pub(crate) fn with_run<T>(self, visit: impl FnOnce(PackedRun<'_>) -> T) -> Option<T> {
        self.database.ring.with_run(self.window, visit)
    }

    pub(crate) fn holds(self, index: usize) -> bool {
        self.database.ring.holds(self.window.position(index))
    }

    /// Reads a record from the source, and puts it in NTT form.
    pub(crate) fn read(self, index: usize, encoded: &mut Poly) -> Result<(), Error> {
        let mut record = [0; RECORD_BYTES];
        self.source.read(self.window.position(index), &mut record).map_err(Error::Source)?;
        self.database.kernel.forward(&record, encoded);
        Ok(())
    }
}

/// Parts whose positions and total length have been checked.
#[derive(Clone, Copy)]
pub struct Parts<'a> {
    parts: &'a [Part<'a>],
    pub len: usize,
}

impl<'a> Parts<'a> {
    pub fn new(parts: &'a [Part<'a>]) -> Result<Self, Error> {
        let len = parts.iter().map(|part| part.window.len).fold(0, usize::saturating_add);
        if !(1..=MAX_WINDOW).contains(&len) {
            return Err(Error::BadWindowSize(len));
        }
        parts.iter().try_for_each(|part| part.window.check_positions())?;
        Ok(Self { parts, len })
    }

    /// At most `most` records from `index` on, as far as the end of the part that has the first.
    pub fn stretch(self, mut index: usize, most: usize) -> Part<'a> {
        for &part in self.parts {
            let Window { stride, len, .. } = part.window;
            if index < len {
                let window =
                    Window { first: part.window.position(index), stride, len: most.min(len - index) };
                return Part { window, ..part };
            }
            index -= len;
        }
        unreachable!("scans stay inside the window")
    }
}
