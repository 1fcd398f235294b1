//! The scan: every record times its row's selector, summed down each column.

use std::ops::Range;

use crate::error::Error;
use crate::expand::LeafSink;
use crate::gadget::Decomposer;
use crate::grid::{BAND_ROWS, Grid};
use crate::kernel::Kernel;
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
    /// The selectors of the current band.
    pub selectors: &'a mut [Ciphertext],
    /// Room for one tile of records from the source.
    pub encoded: &'a mut [Poly],
    pub columns: &'a mut [Ciphertext],
}

impl LeafSink for Scan<'_> {
    fn take(&mut self, row: usize, selector: &Ciphertext, _: &mut Decomposer) -> Result<(), Error> {
        self.selectors[row % BAND_ROWS].clone_from(selector);
        if (row + 1).is_multiple_of(BAND_ROWS) || row + 1 == self.grid.rows() {
            for column in 0..self.columns.len() {
                self.add_tile(self.grid.tile(row / BAND_ROWS, column), column)?;
            }
        }
        Ok(())
    }
}

impl Scan<'_> {
    fn add_tile(&mut self, mut indices: Range<usize>, column: usize) -> Result<(), Error> {
        while !indices.is_empty() {
            indices.start += match self.add_held(indices.clone(), column) {
                Some(count) => count,
                None => self.add_missing(indices.clone(), column)?,
            };
        }
        Ok(())
    }

    /// Adds the leading records that the ring holds, if any, and counts them.
    fn add_held(&mut self, indices: Range<usize>, column: usize) -> Option<usize> {
        let wanted = Window { first: self.window.position(indices.start), len: indices.len(), ..self.window };
        self.ring.with_run(wanted, |run| {
            let selectors = &self.selectors[indices.start % BAND_ROWS..][..run.len];
            self.kernel.accumulate(run, selectors, &mut self.columns[column]);
            run.len
        })
    }

    /// Adds records from the source, at least one, until the ring holds the next, and counts them.
    fn add_missing(&mut self, indices: Range<usize>, column: usize) -> Result<usize, Error> {
        let mut record = [0; RECORD_BYTES];
        let mut count = 0;
        for position in indices.clone().map(|index| self.window.position(index)) {
            if count > 0 && self.ring.holds(position) {
                break;
            }
            self.source.read(position, &mut record).map_err(Error::Source)?;
            self.kernel.forward(&record, &mut self.encoded[count]);
            count += 1;
        }
        let selectors = &self.selectors[indices.start % BAND_ROWS..][..count];
        self.kernel.accumulate(&self.encoded[..count], selectors, &mut self.columns[column]);
        Ok(count)
    }
}
