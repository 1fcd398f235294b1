//! Which records a query chooses among, and where the server finds them.

use crate::error::Error;
use crate::params::RECORD_BYTES;

/// The positions `first`, `first + stride`, … of `len` records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// The position of the record with index 0.
    pub first: u64,
    /// The distance between neighbouring positions, at least 1.
    pub stride: u64,
    /// The number of records, from 1 to [`MAX_WINDOW`](crate::MAX_WINDOW). One part of a window may have none.
    pub len: usize,
}

impl Window {
    pub(crate) fn check_positions(self) -> Result<(), Error> {
        let Some(steps) = self.len.checked_sub(1) else { return Ok(()) };
        let last = self.stride.checked_mul(steps as u64).and_then(|span| span.checked_add(self.first));
        if self.stride == 0 || last.is_none() {
            return Err(Error::BadWindowPositions);
        }
        Ok(())
    }

    /// Cannot overflow for an index inside a checked window.
    pub(crate) fn position(self, index: usize) -> u64 {
        self.first + self.stride * index as u64
    }
}

/// The raw records, for positions that a [`Database`](crate::Database) does not hold.
pub trait RecordSource {
    /// Fills `record` with the record at `position`. A query or batch reads a position at most once,
    /// and a lone query reads in rising order.
    fn read(&self, position: u64, record: &mut [u8; RECORD_BYTES]) -> std::io::Result<()>;
}
