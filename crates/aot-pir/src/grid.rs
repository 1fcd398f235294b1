//! How a window is arranged in rows and columns, and where a query carries the choice of each.

use std::ops::Range;

use crate::error::Error;
use crate::field::{inverse_power_of_two, multiply, reverse_bits};
use crate::format::Format;
use crate::params::{LONG_GADGETS, MAX_LEVELS, MAX_WINDOW};

/// Records fill a band of this many rows, column by column, before they start the next band. The scan
/// then reads the window from first to last while one band's selectors stay in the cache. One
/// column of one band is a tile.
pub const BAND_ROWS: usize = 16;

/// Level 0 of a long query parts rows from column bits, and each further level doubles the rows.
const LONG_ROW_BITS: u32 = LONG_GADGETS.levels.len() as u32 - 1;

/// The shape of a window, which both sides derive from its length.
#[derive(Clone, Copy)]
pub struct Grid {
    pub format: Format,
    pub len: usize,
    pub column_bits: u32,
}

impl Grid {
    pub fn new(format: Format, len: usize) -> Result<Self, Error> {
        if !(1..=MAX_WINDOW).contains(&len) {
            return Err(Error::BadWindowSize(len));
        }
        let index_bits = len.next_power_of_two().ilog2();
        let column_bits = match format {
            _ if len <= BAND_ROWS => 0,
            // A column costs more than a row, so rows outnumber columns until they reach the key's limit.
            Format::Long => (index_bits / 2 - 1).max(index_bits.saturating_sub(LONG_ROW_BITS)),
            // Each row also costs bytes here, so the grid is as square as whole bands allow.
            Format::Short => (index_bits / 2).min(index_bits - BAND_ROWS.ilog2()),
        };
        Ok(Self { format, len, column_bits })
    }

    pub fn columns(self) -> usize {
        1 << self.column_bits
    }

    pub fn rows(self) -> usize {
        let band_len = BAND_ROWS * self.columns();
        self.len / band_len * BAND_ROWS + (self.len % band_len).min(BAND_ROWS)
    }

    /// The row and column of an index. Only shifts and masks touch it, because it is secret.
    pub fn locate(self, index: usize) -> (usize, usize) {
        let tile = index >> BAND_ROWS.ilog2();
        let row = (tile >> self.column_bits) << BAND_ROWS.ilog2() | index & (BAND_ROWS - 1);
        (row, tile & (self.columns() - 1))
    }

    /// The indices in one band.
    pub fn band(self, band: usize) -> Range<usize> {
        let band_len = BAND_ROWS * self.columns();
        band * band_len..self.len.min((band + 1) * band_len)
    }

    /// A query expands into a leaf for each row, and then one for each bit of the column and each weight
    /// of the fold's gadget, both most significant first.
    pub fn leaves(self) -> usize {
        self.rows() + self.column_bits as usize * self.format.gadgets().fold_a.digits
    }

    /// Places are bit-reversed, so that a depth-first walk of the tree meets the leaves in order.
    pub fn leaf(self, number: usize) -> Leaf {
        let rows = self.rows();
        let in_half = |parity, number, count: usize| {
            let depth = count.next_power_of_two().ilog2();
            Leaf { coefficient: 2 * reverse_bits(number, depth) + parity, levels: depth as usize + 1 }
        };
        match self.format {
            Format::Long if number < rows => in_half(0, number, rows),
            Format::Long => in_half(1, number - rows, self.leaves() - rows),
            // Only the full depth parts a coefficient from all those that the query left out.
            Format::Short => {
                Leaf { coefficient: reverse_bits(number, MAX_LEVELS as u32), levels: MAX_LEVELS }
            }
        }
    }
}

/// One of the ciphertexts that a query expands into.
#[derive(Clone, Copy)]
pub struct Leaf {
    /// The coefficient of the query that it comes from. Bit j says whether it is an odd child at level j.
    pub coefficient: usize,
    /// The levels of the expansion between the query and the leaf.
    pub levels: usize,
}

impl Leaf {
    /// What to put in the coefficient for the leaf to hold `value`: every level doubles it.
    pub fn prescaled(self, value: u64) -> u64 {
        multiply(value, inverse_power_of_two(self.levels as u32))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn grids(lens: impl Iterator<Item = usize>) -> impl Iterator<Item = Grid> {
        lens.flat_map(|len| [Format::Long, Format::Short].map(|format| Grid::new(format, len).unwrap()))
    }

    #[test]
    fn every_window_fits_the_levels_of_the_key() {
        for grid in grids(1..=MAX_WINDOW) {
            let len = grid.len;
            let levels = grid.leaf(0).levels.max(grid.leaf(grid.leaves() - 1).levels);
            assert!(levels <= grid.format.gadgets().levels.len(), "{len}");
            assert!(grid.locate(len - 1).0 < grid.rows(), "{len}");
            assert_eq!(grid.band((grid.rows() - 1) / BAND_ROWS).end, len);
        }
    }

    #[test]
    fn every_index_has_its_own_cell() {
        for grid in grids((1..600).chain([4095, 4097, 40_000, MAX_WINDOW])) {
            let mut taken = vec![vec![false; grid.columns()]; grid.rows()];
            for (row, column) in (0..grid.len).map(|index| grid.locate(index)) {
                assert!(!std::mem::replace(&mut taken[row][column], true), "{}", grid.len);
            }
        }
    }
}
