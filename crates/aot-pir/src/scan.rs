//! The scan: every record times its row's selector, summed down each column.

use std::array;
use std::ops::Range;

use crate::error::Error;
use crate::expand::LeafSink;
use crate::gadget::Decomposer;
use crate::grid::{BAND_ROWS, Grid};
use crate::kernel::{Band, Kernel, PackedRun};
use crate::params::RECORD_BYTES;
use crate::poly::{Ciphertext, Poly};
use crate::ring::Ring;
use crate::window::{RecordSource, Window};

/// Leaves each of `columns` holding an encryption of its record in the chosen row.
pub struct Scan<'a> {
    pub kernel: Kernel,
    pub ring: &'a Ring,
    pub source: &'a dyn RecordSource,
    pub window: Window,
    pub grid: Grid,
    pub band: &'a mut Band,
    /// Room for one tile of records from the source.
    pub encoded: &'a mut [Poly; BAND_ROWS],
    pub columns: &'a mut [Ciphertext],
}

impl LeafSink for Scan<'_> {
    fn take(&mut self, row: usize, selector: &Ciphertext, _: &mut Decomposer) -> Result<(), Error> {
        self.kernel.set_selector(self.band, row % BAND_ROWS, selector);
        if (row + 1).is_multiple_of(BAND_ROWS) || row + 1 == self.grid.rows() {
            self.add_band(self.grid.band(row / BAND_ROWS))?;
        }
        Ok(())
    }
}

impl Scan<'_> {
    fn add_band(&mut self, mut indices: Range<usize>) -> Result<(), Error> {
        while !indices.is_empty() {
            let first = self.window.position(indices.start);
            let next = Window { first, len: indices.len().min(2 * BAND_ROWS), ..self.window };
            let (row, column) = self.grid.locate(indices.start);
            let top = row % BAND_ROWS;
            indices.start += match self.ring.with_run(next, |run| self.add_held(run, top, column)) {
                Some(count) => count,
                None => self.add_missing(next, top, column)?,
            };
        }
        Ok(())
    }

    /// Adds two whole tiles if `run` has them, or else what it has of one. Returns the number of records.
    fn add_held(&mut self, run: PackedRun<'_>, top: usize, column: usize) -> usize {
        if top == 0
            && run.len == 2 * BAND_ROWS
            && let Some(pair) = self.columns[column..].first_chunk_mut::<2>()
        {
            self.kernel.add_tiles(run, self.band, top, pair);
            return run.len;
        }
        let run = PackedRun { len: run.len.min(BAND_ROWS - top), ..run };
        self.kernel.add_tiles(run, self.band, top, array::from_mut(&mut self.columns[column]));
        run.len
    }

    /// Adds records from the source until the tile ends or the ring holds the next. Returns their number.
    fn add_missing(&mut self, next: Window, top: usize, column: usize) -> Result<usize, Error> {
        let mut record = [0; RECORD_BYTES];
        let mut count = 0;
        while count < next.len.min(BAND_ROWS - top) && (count == 0 || !self.ring.holds(next.position(count)))
        {
            self.source.read(next.position(count), &mut record).map_err(Error::Source)?;
            self.kernel.forward(&record, &mut self.encoded[count]);
            count += 1;
        }
        let column = array::from_mut(&mut self.columns[column]);
        self.kernel.add_tiles(&self.encoded[..count], self.band, top, column);
        Ok(count)
    }
}
