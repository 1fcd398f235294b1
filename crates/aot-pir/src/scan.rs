//! The scan for a lone query: every record times its row's selector, summed down each column.

use std::array;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::error::Error;
use crate::expand::{Expansion, Workspace};
use crate::grid::{BAND_ROWS, Grid};
use crate::kernel::{Band, Kernel, PackedRun};
use crate::parts::{Part, Parts};
use crate::poly::{Ciphertext, Poly};

/// The working memory of a [`Scan`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct ScanScratch {
    band: Band,
    /// Room for one tile of records from a source.
    encoded: [Poly; BAND_ROWS],
}

/// Leaves each of `columns`, which start as zero, holding an encryption of its record in the chosen row.
pub struct Scan<'a> {
    pub kernel: Kernel,
    pub parts: Parts<'a>,
    pub grid: Grid,
    pub scratch: &'a mut ScanScratch,
    pub columns: &'a mut [Ciphertext],
}

impl Scan<'_> {
    pub fn run(mut self, expansion: &mut Expansion<'_>, workspace: &mut Workspace) -> Result<(), Error> {
        for row in 0..self.grid.rows() {
            self.kernel.set_selector(&mut self.scratch.band, row % BAND_ROWS, expansion.next_leaf(workspace));
            if (row + 1).is_multiple_of(BAND_ROWS) || row + 1 == self.grid.rows() {
                self.add_band(self.grid.band(row / BAND_ROWS))?;
            }
        }
        Ok(())
    }

    fn add_band(&mut self, mut indices: Range<usize>) -> Result<(), Error> {
        while !indices.is_empty() {
            let next = self.parts.stretch(indices.start, indices.len().min(2 * BAND_ROWS));
            let (row, column) = self.grid.locate(indices.start);
            let top = row % BAND_ROWS;
            indices.start += match next.with_run(|run| self.add_held(run, top, column)) {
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
            self.kernel.add_tiles(run, &self.scratch.band, top, pair);
            return run.len;
        }
        let run = PackedRun { len: run.len.min(BAND_ROWS - top), ..run };
        self.kernel.add_tiles(run, &self.scratch.band, top, array::from_mut(&mut self.columns[column]));
        run.len
    }

    /// Adds records from the source until the tile ends or the ring holds the next. Returns their number.
    fn add_missing(&mut self, next: Part<'_>, top: usize, column: usize) -> Result<usize, Error> {
        let ScanScratch { band, encoded } = self.scratch;
        let mut count = 0;
        while count < next.window.len.min(BAND_ROWS - top) && (count == 0 || !next.holds(count)) {
            next.read(count, &mut encoded[count])?;
            count += 1;
        }
        self.kernel.add_tiles(&encoded[..count], band, top, array::from_mut(&mut self.columns[column]));
        Ok(count)
    }
}
