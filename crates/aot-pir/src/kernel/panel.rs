//! The inner loops of a batch's scan. In each slot it is a product of two matrices: records and selectors.
//!
//! Winograd's identity halves its multiplications. For records x and selectors y in two rows,
//!
//! ```text
//! x₀·y₀ + x₁·y₁ = (x₀ + y₁)·(x₁ + y₀) − x₀·x₁ − y₀·y₁
//! ```
//!
//! where all queries share x₀·x₁, and all columns share y₀·y₁.

use std::hint::black_box;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::lanes::{Job, Lanes, MAX_TERMS};
use super::tiles::{CACHE_LINE, Records};
use crate::grid::BAND_ROWS;
use crate::params::{DEGREE, Q};
use crate::poly::Ciphertext;

/// Each sum is read, reduced and written once for this many rows.
pub const PANEL_ROWS: usize = 64;

/// Each selector is fetched from memory once for this many columns.
pub const PANEL_COLUMNS: usize = 32;

/// The groups of eight slots in a panel, which then fills half of a 1 MiB cache.
pub const PANEL_GROUPS: usize = 4;

/// How many steps ahead a loop fetches what lies scattered in memory.
const PREFETCH_AHEAD: usize = 12;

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

/// Eight slots of the `a` and of the `b` of a ciphertext.
pub type Group = [[u64; 8]; 2];

/// One query's selectors for the rows of a block, in one kernel's working form and in the order of the scan.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Selectors([SelectorStrip; DEGREE / 8]);

/// Eight slots of each selector.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct SelectorStrip {
    rows: [Group; PANEL_ROWS],
    /// The sum of −y₀·y₁ over the pairs of rows, as integers up to Q.
    correction: Group,
}

/// One query's side of a block.
pub struct Share<'a> {
    pub selectors: &'a Selectors,
    /// The sums so far: the first group of every column of the block, then the second, and so on.
    pub sums: &'a mut [Group],
}

/// Copies a selector to its row.
pub struct EnterSelector<'a> {
    pub selector: &'a Ciphertext,
    pub row: usize,
    pub selectors: &'a mut Selectors,
}

impl Job for EnterSelector<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { selector: Ciphertext { a, b }, row, selectors } = self;
        for group in 0..DEGREE / 8 {
            let later = (group + PREFETCH_AHEAD) * size_of::<SelectorStrip>() + row * size_of::<Group>();
            prefetch_lines(lanes, bytemuck::bytes_of(selectors), later, 2);
            let [place_a, place_b] = &mut selectors.0[group].rows[row];
            for vector in 0..8 / L::WIDTH {
                let lane = vector * L::WIDTH;
                lanes.store(lanes.enter(lanes.load(&a.values[8 * group + lane..])), &mut place_a[lane..]);
                lanes.store(lanes.enter(lanes.load(&b.values[8 * group + lane..])), &mut place_b[lane..]);
            }
        }
    }
}

/// Works out the corrections of the selectors, once those of `bands` bands are entered.
pub struct CorrectSelectors<'a> {
    pub selectors: &'a mut Selectors,
    pub bands: usize,
}

impl Job for CorrectSelectors<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let pairs = self.bands * BAND_ROWS / 2;
        for strip in &mut self.selectors.0 {
            for vector in 0..8 / L::WIDTH {
                let lane = vector * L::WIDTH;
                let [mut a, mut b] = [lanes.empty_sum(); 2];
                for [y0, y1] in &strip.rows.as_chunks::<2>().0[..pairs] {
                    a = lanes.multiply_add(a, lanes.load(&y0[0][lane..]), lanes.load(&y1[0][lane..]));
                    b = lanes.multiply_add(b, lanes.load(&y0[1][lane..]), lanes.load(&y1[1][lane..]));
                }
                lanes.store(negated(lanes, a, pairs), &mut strip.correction[0][lane..]);
                lanes.store(negated(lanes, b, pairs), &mut strip.correction[1][lane..]);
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
            records.prefetch_groups(lanes, record + PREFETCH_AHEAD, first_group, PANEL_GROUPS);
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
    pub bands: usize,
    /// At least one, and all of the same shape.
    pub shares: &'a mut [Share<'b>],
}

impl Job for AddPanel<'_, '_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { panel, first_group, bands, shares } = self;
        let columns = shares[0].sums.len() / (DEGREE / 8);
        for (offset, strips) in panel.0.iter_mut().enumerate() {
            let group = first_group + offset;
            for strip in &mut strips[..columns] {
                strip.correct(lanes, bands * BAND_ROWS);
            }
            for number in 0..shares.len() {
                let (next, next_group) =
                    if number + 1 < shares.len() { (number + 1, group) } else { (0, group + 1) };
                let selectors = &shares[number].selectors.0[group];
                for (column, strip) in strips[..columns].iter().enumerate() {
                    // The next share is fetched a little with each column, because a burst would stall.
                    let lines = size_of::<[Group; PANEL_ROWS]>() / CACHE_LINE / PANEL_COLUMNS;
                    let later = next_group * size_of::<SelectorStrip>() + column * lines * CACHE_LINE;
                    prefetch_lines(lanes, bytemuck::bytes_of(shares[next].selectors), later, lines);
                    let later = (next_group * columns + column) * size_of::<Group>();
                    prefetch_lines(lanes, bytemuck::cast_slice(shares[next].sums), later, 2);

                    let total = &mut shares[number].sums[group * columns + column];
                    if bands == PANEL_ROWS / BAND_ROWS {
                        // A copy for the usual count, which it knows as a constant.
                        strip.add_to(lanes, total, selectors, PANEL_ROWS / BAND_ROWS);
                    } else {
                        strip.add_to(lanes, total, selectors, bands);
                    }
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
            let mut sum = lanes.empty_sum();
            for [x0, x1] in self.rows[..rows].as_chunks::<2>().0 {
                sum = lanes.multiply_add(sum, lanes.load(&x0[lane..]), lanes.load(&x1[lane..]));
            }
            lanes.store(negated(lanes, sum, rows / 2), &mut self.correction[lane..]);
        }
    }

    /// Adds these records, each times its selector, to `total`.
    #[inline(always)]
    fn add_to<L: Lanes>(&self, lanes: L, total: &mut Group, selectors: &SelectorStrip, bands: usize) {
        for vector in 0..8 / L::WIDTH {
            let lane = vector * L::WIDTH;
            let mut sums = [lanes.empty_sum(); 2];
            for band in 0..bands {
                // Opaque starts and a loop written out leave one register and a constant in each address.
                // Otherwise a third of the work goes on addresses.
                let x = black_box(&self.rows.as_flattened()[8 * BAND_ROWS * band + lane..]);
                let y =
                    black_box(&selectors.rows.as_flattened().as_flattened()[16 * BAND_ROWS * band + lane..]);
                let (x, y) = (&x[..8 * (BAND_ROWS - 1) + L::WIDTH], &y[..16 * BAND_ROWS - 8 + L::WIDTH]);
                sums = add_pair(lanes, sums, x, y, 0);
                sums = add_pair(lanes, sums, x, y, 2);
                sums = add_pair(lanes, sums, x, y, 4);
                sums = add_pair(lanes, sums, x, y, 6);
                sums = add_pair(lanes, sums, x, y, 8);
                sums = add_pair(lanes, sums, x, y, 10);
                sums = add_pair(lanes, sums, x, y, 12);
                sums = add_pair(lanes, sums, x, y, 14);
            }
            for (half, &sum) in sums.iter().enumerate() {
                let total = &mut total[half][lane..];
                let corrections = lanes.add(
                    lanes.load(&self.correction[lane..]),
                    lanes.load(&selectors.correction[half][lane..]),
                );
                let addend = lanes.add(lanes.load(total), corrections);
                lanes.store(lanes.finish_sum(sum, bands * BAND_ROWS / 2, addend), total);
            }
        }
    }
}

/// Adds (x₀ + y₁)·(x₁ + y₀) for `row` and the next, with the `a` and with the `b` of the selectors.
#[inline(always)]
fn add_pair<L: Lanes>(lanes: L, mut sums: [L::Sum; 2], x: &[u64], y: &[u64], row: usize) -> [L::Sum; 2] {
    let (x0, x1) = (lanes.load(&x[8 * row..]), lanes.load(&x[8 * (row + 1)..]));
    for (half, sum) in sums.iter_mut().enumerate() {
        let (y0, y1) = (lanes.load(&y[16 * row + 8 * half..]), lanes.load(&y[16 * (row + 1) + 8 * half..]));
        *sum = lanes.multiply_add(*sum, lanes.add_entered(x0, y1), lanes.add_entered(x1, y0));
    }
    sums
}

#[inline(always)]
fn negated<L: Lanes>(lanes: L, sum: L::Sum, terms: usize) -> L::Vector {
    lanes.sub(lanes.splat(Q), lanes.finish_sum(sum, terms, lanes.splat(0)))
}

#[inline(always)]
fn prefetch_lines<L: Lanes>(lanes: L, bytes: &[u8], offset: usize, lines: usize) {
    for line in 0..lines {
        lanes.prefetch_far(bytes, offset + line * CACHE_LINE);
    }
}
