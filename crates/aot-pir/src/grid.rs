//! How a window is arranged in rows and columns, and where a query carries the choice of each.

use std::ops::Range;

use crate::error::Error;
use crate::field::{inverse_power_of_two, multiply, reverse_bits};
use crate::params::{FOLD_GADGET, LEVELS, MAX_WINDOW};

/// Records fill a band of this many rows, column by column, before they start the next band. The scan
/// then reads the window from first to last while one band's selectors stay in the cache. One
/// column of one band is a tile.
pub const BAND_ROWS: usize = 16;

const MAX_ROW_BITS: u32 = LEVELS as u32 - 1;

/// The shape of a window, which both sides derive from its length.
#[derive(Clone, Copy)]
pub struct Grid {
    len: usize,
    pub column_bits: u32,
}

impl Grid {
    pub fn new(len: usize) -> Result<Self, Error> {
        if !(1..=MAX_WINDOW).contains(&len) {
            return Err(Error::BadWindowSize(len));
        }
        let index_bits = len.next_power_of_two().ilog2();
        // A column costs more than a row, so rows outnumber columns until they reach the key's limit.
        let balanced = if len <= BAND_ROWS { 0 } else { index_bits / 2 - 1 };
        Ok(Self { len, column_bits: balanced.max(index_bits.saturating_sub(MAX_ROW_BITS)) })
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

    /// One leaf for each row.
    pub fn row_tree(self) -> Tree {
        Tree { parity: 0, leaves: self.rows() }
    }

    /// One leaf for each bit of the column and each weight of the gadget, both most significant first.
    pub fn column_tree(self) -> Tree {
        Tree { parity: 1, leaves: self.column_bits as usize * FOLD_GADGET.digits }
    }
}

/// The even or the odd coefficients of a query, which expand into one ciphertext for each leaf.
#[derive(Clone, Copy)]
pub struct Tree {
    parity: usize,
    pub leaves: usize,
}

impl Tree {
    /// The levels below the one that parts even from odd.
    pub fn depth(self) -> u32 {
        self.leaves.next_power_of_two().ilog2()
    }

    /// The coefficient that a leaf comes from. Reversed, so that a depth-first walk meets leaves in order.
    pub fn coefficient(self, leaf: usize) -> usize {
        2 * reverse_bits(leaf, self.depth()) + self.parity
    }

    /// What to put in a coefficient for its leaf to hold `value`: every level doubles it.
    pub fn prescaled(self, value: u64) -> u64 {
        multiply(value, inverse_power_of_two(self.depth() + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_window_fits_the_levels_of_the_key() {
        for len in 1..=MAX_WINDOW {
            let grid = Grid::new(len).unwrap();
            assert!(grid.row_tree().depth().max(grid.column_tree().depth()) <= MAX_ROW_BITS, "{len}");
            assert!(grid.locate(len - 1).0 < grid.rows(), "{len}");
            assert_eq!(grid.band((grid.rows() - 1) / BAND_ROWS).end, len);
        }
    }

    #[test]
    fn every_index_has_its_own_cell() {
        for len in (1..600).chain([4095, 4097, 40_000, MAX_WINDOW]) {
            let grid = Grid::new(len).unwrap();
            let mut taken = vec![vec![false; grid.columns()]; grid.rows()];
            for (row, column) in (0..len).map(|index| grid.locate(index)) {
                assert!(!std::mem::replace(&mut taken[row][column], true), "{len}");
            }
        }
    }
}
