//! The scan for several queries at once, which reads each record once for all of them.
//!
//! It goes through the grid in blocks of 64 rows by 32 columns. A block is too large for the cache, so it
//! is taken a panel at a time: the same few slots of all its records.

use std::io;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::error::Error;
use crate::expand::{Expansion, Workspace};
use crate::grid::{BAND_ROWS, Grid};
use crate::kernel::{Group, Kernel, PANEL_COLUMNS, PANEL_GROUPS, PANEL_ROWS, Panel, Selectors, Share};
use crate::params::DEGREE;
use crate::parts::Parts;
use crate::poly::{Ciphertext, Poly};

const BANDS: usize = PANEL_ROWS / BAND_ROWS;
const BAND_CELLS: usize = BAND_ROWS * PANEL_COLUMNS;

/// The working memory of a [`BatchScan`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct BatchScratch {
    panel: Panel,
    /// Room to put the sums of one block back in order.
    sums: [[Group; PANEL_COLUMNS]; DEGREE / 8],
    /// The records of the block that came from a source. The rest of this is never touched.
    encoded: [[Poly; BAND_CELLS]; BANDS],
}

/// One query of a batch.
pub struct Member<'a> {
    pub expansion: Expansion<'a>,
    /// They start as zero, and a scan leaves each holding an encryption of its record in the chosen row.
    pub columns: &'a mut [Ciphertext],
}

pub struct BatchScan<'a> {
    pub kernel: Kernel,
    pub parts: Parts<'a>,
    pub grid: Grid,
    pub scratch: &'a mut BatchScratch,
}

/// Where the earlier panels of a block found a record.
#[derive(Clone, Copy, PartialEq)]
enum Found {
    NotYet,
    /// In a database, with this value in its first slot.
    Held(u64),
    Encoded,
}

impl BatchScan<'_> {
    /// `selectors` is room for those of each member.
    pub fn run(
        mut self,
        members: &mut [Member<'_>],
        selectors: &mut [Selectors],
        workspace: &mut Workspace,
    ) -> Result<(), Error> {
        for first_row in (0..self.grid.rows()).step_by(PANEL_ROWS) {
            let rows = PANEL_ROWS.min(self.grid.rows() - first_row);
            for (member, selectors) in members.iter_mut().zip(&mut *selectors) {
                for row in 0..rows {
                    self.kernel.enter_selector(member.expansion.next_leaf(workspace), row, selectors);
                }
                // A row that only completes a band has no records, so any selector will do for it.
                self.kernel.correct_selectors(selectors, rows.div_ceil(BAND_ROWS));
            }
            for first_column in (0..self.grid.columns()).step_by(PANEL_COLUMNS) {
                let columns = first_column..self.grid.columns().min(first_column + PANEL_COLUMNS);
                let mut shares = Vec::new();
                for (member, selectors) in members.iter_mut().zip(&*selectors) {
                    shares.push(Share { selectors, sums: as_sums(&mut member.columns[columns.clone()]) });
                }
                self.add_block(first_row..first_row + rows, columns, &mut shares)?;
            }
        }
        for block in members.iter_mut().flat_map(|member| member.columns.chunks_mut(PANEL_COLUMNS)) {
            self.restore_order(block);
        }
        Ok(())
    }

    /// Turns the sums of one block, which are in the order of a [`Share`], into ciphertexts.
    fn restore_order(&mut self, block: &mut [Ciphertext]) {
        let width = block.len();
        let sums = &mut self.scratch.sums.as_flattened_mut()[..width * DEGREE / 8];
        sums.copy_from_slice(as_sums(block));
        for (column, Ciphertext { a, b }) in block.iter_mut().enumerate() {
            for group in 0..DEGREE / 8 {
                [a.values.as_chunks_mut().0[group], b.values.as_chunks_mut().0[group]] =
                    sums[group * width + column];
            }
        }
    }

    fn add_block(
        &mut self,
        rows: Range<usize>,
        columns: Range<usize>,
        shares: &mut [Share<'_>],
    ) -> Result<(), Error> {
        let cells = BAND_ROWS * columns.len();
        let mut bands = Vec::new();
        for (band, number) in (rows.start / BAND_ROWS..rows.end.div_ceil(BAND_ROWS)).enumerate() {
            let indices = self.grid.band(number);
            let first = indices.start + BAND_ROWS * columns.start;
            let count = indices.end.saturating_sub(first).min(cells);
            self.scratch.panel.clear(band, count..cells);
            bands.push((first, vec![Found::NotYet; count]));
        }
        for first_group in (0..DEGREE / 8).step_by(PANEL_GROUPS) {
            for (band, (first, found)) in bands.iter_mut().enumerate() {
                self.fill_band(first_group, band, *first, found)?;
            }
            self.kernel.add_panel(&mut self.scratch.panel, first_group, bands.len(), shares);
        }
        Ok(())
    }

    /// Fills one band of the panel from the records that start at `first_index`.
    ///
    /// No lock is held between panels, so an append may push a record out of its database meanwhile. The
    /// rest of it then comes from the source.
    fn fill_band(
        &mut self,
        first_group: usize,
        band: usize,
        first_index: usize,
        found: &mut [Found],
    ) -> Result<(), Error> {
        let Self { kernel, parts, scratch: BatchScratch { panel, encoded, .. }, .. } = self;
        let mut cell = 0;
        while cell < found.len() {
            let count = found[cell..].iter().take_while(|&&found| found == Found::Encoded).count();
            if count > 0 {
                kernel.fill_panel(&encoded[band][cell..cell + count], first_group, band, cell, panel);
                cell += count;
                continue;
            }
            let next = parts.stretch(first_index + cell, found.len() - cell);
            let held = next.with_run(|run| {
                kernel.fill_panel(run, first_group, band, cell, panel);
                if first_group == 0 {
                    for (record, found) in found[cell..cell + run.len].iter_mut().enumerate() {
                        *found = Found::Held(run.first_value(record));
                    }
                }
                run.len
            });
            if let Some(count) = held {
                cell += count;
                continue;
            }
            let record = &mut encoded[band][cell];
            next.read(0, record)?;
            // Slots of two different records add up to huge coefficients, which would spoil one column.
            if matches!(found[cell], Found::Held(value) if value != record.values[0]) {
                return Err(Error::Source(io::Error::other("a record changed during a batch")));
            }
            found[cell] = Found::Encoded;
        }
        Ok(())
    }
}

/// During the scan, the memory of a block's columns holds their sums in the order in which it visits them.
fn as_sums(block: &mut [Ciphertext]) -> &mut [Group] {
    let groups = block.len() * DEGREE / 8;
    &mut bytemuck::cast_slice_mut(block)[..groups]
}
