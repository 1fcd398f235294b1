//! The inner loops of a batch's scan. In each slot it is a product of two matrices: records and selectors.
//!
//! Winograd's identity halves its multiplications. For records x and selectors y in two rows,
//!
//! ```text
//! x₀·y₀ + x₁·y₁ = (x₀ + y₁)·(x₁ + y₀) − x₀·x₁ − y₀·y₁
//! ```
//!
//! where all queries share x₀·x₁, and all columns share y₀·y₁.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::lanes::{Job, Lanes, MAX_TERMS};
use super::tiles::Records;
use crate::grid::BAND_ROWS;
use crate::params::{DEGREE, Q};
use crate::poly::Ciphertext;

/// Each sum is read, reduced and written once for this many rows.
pub const PANEL_ROWS: usize = 64;

/// Each selector is fetched from memory once for this many columns.
pub const PANEL_COLUMNS: usize = 32;

/// The groups of eight slots in a panel, which then fills half of a 1 MiB cache.
pub const PANEL_GROUPS: usize = 4;

/// How many records ahead a panel's part of each is fetched.
const PREFETCH_RECORDS: usize = 6;

const _: () = assert!(PANEL_ROWS / 2 <= MAX_TERMS && PANEL_ROWS.is_multiple_of(BAND_ROWS));

/// A few slots of every record in a block of the grid, in one kernel's working form.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Panel([[Strip; PANEL_COLUMNS]; PANEL_GROUPS]);

/// Eight slots of the records in one column.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Strip {
    rows: [[u64; 8]; PANEL_ROWS],
    /// The sum of −x₀·x₁ over the pairs of rows, as integers up to Q.
    correction: [u64; 8],
}

impl Panel {
    /// Zeroes the places of records that the window lacks. Cells are numbered as in [`FillPanel`].
    pub fn clear(&mut self, band: usize, cells: Range<usize>) {
        for cell in cells {
            for strips in &mut self.0 {
                strips[cell / BAND_ROWS].rows[band * BAND_ROWS + cell % BAND_ROWS] = [0; 8];
            }
        }
    }
}

/// One query's side of a block.
pub struct Share<'a> {
    /// In the kernel's working form, one for each row of the block. Their number is even.
    pub selectors: &'a [Ciphertext],
    /// The sum so far of each column of the block.
    pub columns: &'a mut [Ciphertext],
}

/// Copies a selector, in the kernel's working form.
pub struct EnterSelector<'a> {
    pub selector: &'a Ciphertext,
    pub output: &'a mut Ciphertext,
}

impl Job for EnterSelector<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { selector, output } = self;
        for (input, output) in [(&selector.a, &mut output.a), (&selector.b, &mut output.b)] {
            for vector in 0..DEGREE / L::WIDTH {
                let at = vector * L::WIDTH;
                lanes.store(lanes.enter(lanes.load(&input.values[at..])), &mut output.values[at..]);
            }
        }
    }
}

/// Copies the slots of `records` from `first_group` on to one band of the panel, from `first_cell` on.
/// Cells go down a column and then on to the next, as the records of a window do.
pub struct FillPanel<'a, R> {
    pub records: R,
    pub first_group: usize,
    pub band: usize,
    pub first_cell: usize,
    pub panel: &'a mut Panel,
}

impl<R: Records> Job for FillPanel<'_, R> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { records, first_group, band, first_cell, panel } = self;
        for record in 0..records.count() {
            records.prefetch_groups(lanes, record + PREFETCH_RECORDS, first_group, PANEL_GROUPS);
            let cell = first_cell + record;
            for (group, strips) in panel.0.iter_mut().enumerate() {
                let place = &mut strips[cell / BAND_ROWS].rows[band * BAND_ROWS + cell % BAND_ROWS];
                for vector in 0..8 / L::WIDTH {
                    let lane = vector * L::WIDTH;
                    let values = records.load(lanes, record, first_group + group, lane);
                    lanes.store(lanes.enter(values), &mut place[lane..]);
                }
            }
        }
    }
}

/// Adds the records of the panel, each times its row's selector, to the columns of every share.
pub struct AddPanel<'a, 'b> {
    pub panel: &'a mut Panel,
    pub first_group: usize,
    /// At least one, and all of the same shape.
    pub shares: &'a mut [Share<'b>],
}

impl Job for AddPanel<'_, '_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { panel, first_group, shares } = self;
        let (rows, columns) = (shares[0].selectors.len(), shares[0].columns.len());
        for (group, strips) in (first_group..).zip(&mut panel.0) {
            for strip in &mut strips[..columns] {
                strip.correct(lanes, rows);
            }
            for number in 0..shares.len() {
                // The selectors that come next are fetched a few at a time, while these are multiplied.
                let next = shares[(number + 1) % shares.len()].selectors;
                let next_slot = 8 * (group + (number + 1) / shares.len());
                let mut upcoming = next.chunks(rows.div_ceil(columns.div_ceil(2)));

                let Share { selectors, columns: sums } = &mut shares[number];
                let slots = Slots::new(lanes, selectors, group);
                for (sums, strips) in sums.chunks_mut(2).zip(strips.as_chunks::<2>().0) {
                    for selector in upcoming.next().unwrap_or_default() {
                        prefetch_slot(lanes, selector, next_slot);
                    }
                    slots.add_strips(lanes, strips, sums);
                }
            }
        }
    }
}

impl Strip {
    #[inline(always)]
    fn correct<L: Lanes>(&mut self, lanes: L, rows: usize) {
        for vector in 0..8 / L::WIDTH {
            let lane = vector * L::WIDTH;
            let mut sum = lanes.begin_sum(lanes.splat(0));
            for [x0, x1] in self.rows[..rows].as_chunks::<2>().0 {
                sum = lanes.multiply_add(sum, lanes.load(&x0[lane..]), lanes.load(&x1[lane..]));
            }
            lanes.store(negated(lanes, sum, rows / 2), &mut self.correction[lane..]);
        }
    }
}

/// Eight slots of one query's selectors, copied side by side.
#[repr(align(64))]
struct Slots {
    /// For each row, `a` and `b`.
    rows: [[[u64; 8]; 2]; PANEL_ROWS],
    /// The sum of −y₀·y₁ over the pairs of rows, as integers up to Q.
    corrections: [[u64; 8]; 2],
    pairs: usize,
    first_slot: usize,
}

impl Slots {
    #[inline(always)]
    fn new<L: Lanes>(lanes: L, selectors: &[Ciphertext], group: usize) -> Self {
        let (pairs, first_slot) = (selectors.len() / 2, 8 * group);
        let mut slots = Self { rows: [[[0; 8]; 2]; PANEL_ROWS], corrections: [[0; 8]; 2], pairs, first_slot };
        for (row, Ciphertext { a, b }) in slots.rows.iter_mut().zip(selectors) {
            *row = [a.values.as_chunks().0[group], b.values.as_chunks().0[group]];
        }
        for half in 0..2 {
            for vector in 0..8 / L::WIDTH {
                let lane = vector * L::WIDTH;
                let mut sum = lanes.begin_sum(lanes.splat(0));
                for [y0, y1] in &slots.rows.as_chunks::<2>().0[..pairs] {
                    sum =
                        lanes.multiply_add(sum, lanes.load(&y0[half][lane..]), lanes.load(&y1[half][lane..]));
                }
                lanes.store(negated(lanes, sum, pairs), &mut slots.corrections[half][lane..]);
            }
        }
        slots
    }

    /// Adds each of two strips, times the selectors, to its column. A lone column ignores the second.
    #[inline(always)]
    fn add_strips<L: Lanes>(&self, lanes: L, strips: &[Strip; 2], columns: &mut [Ciphertext]) {
        // The columns are needed only at the end, so they have time to arrive.
        for column in &*columns {
            prefetch_slot(lanes, column, self.first_slot);
        }
        for vector in 0..8 / L::WIDTH {
            let lane = vector * L::WIDTH;
            let mut sums = [[lanes.begin_sum(lanes.splat(0)); 2]; 2];
            for pair in 0..self.pairs.min(PANEL_ROWS / 2) {
                let (y0, y1) = (&self.rows[2 * pair], &self.rows[2 * pair + 1]);
                for (sums, strip) in sums.iter_mut().zip(strips) {
                    let x0 = lanes.load(&strip.rows[2 * pair][lane..]);
                    let x1 = lanes.load(&strip.rows[2 * pair + 1][lane..]);
                    for (half, sum) in sums.iter_mut().enumerate() {
                        let left = lanes.add_entered(x0, lanes.load(&y1[half][lane..]));
                        let right = lanes.add_entered(x1, lanes.load(&y0[half][lane..]));
                        *sum = lanes.multiply_add(*sum, left, right);
                    }
                }
            }
            for (number, (sums, strip)) in sums.iter().zip(strips).enumerate() {
                let Some(Ciphertext { a, b }) = columns.get_mut(number) else { break };
                for ((&sum, total), correction) in sums.iter().zip([a, b]).zip(&self.corrections) {
                    let total = &mut total.values[self.first_slot + lane..];
                    let corrections =
                        lanes.add(lanes.load(&strip.correction[lane..]), lanes.load(&correction[lane..]));
                    let sum = lanes.add_to_sum(sum, lanes.add(lanes.load(total), corrections));
                    lanes.store(lanes.finish_sum(sum, self.pairs), total);
                }
            }
        }
    }
}

#[inline(always)]
fn negated<L: Lanes>(lanes: L, sum: L::Sum, terms: usize) -> L::Vector {
    lanes.sub(lanes.splat(Q), lanes.finish_sum(sum, terms))
}

#[inline(always)]
fn prefetch_slot<L: Lanes>(lanes: L, ciphertext: &Ciphertext, slot: usize) {
    lanes.prefetch(bytemuck::bytes_of(&ciphertext.a), slot * size_of::<u64>());
    lanes.prefetch(bytemuck::bytes_of(&ciphertext.b), slot * size_of::<u64>());
}
