//! The inner loop of the scan: records times the selectors of one band, summed by column.

use bytemuck::{Pod, Zeroable};

use super::lanes::{Job, Lanes, MAX_TERMS, PACKED_PADDING};
use super::pointwise::add_sums;
use crate::grid::BAND_ROWS;
use crate::params::{DEGREE, MODULUS_BITS};
use crate::poly::{Ciphertext, Poly};
use crate::wire::{POLY_BYTES, read_bits};

pub const CACHE_LINE: usize = 64;

/// How far ahead each record is fetched. A tile has more streams than the CPU follows by itself.
const PREFETCH_BYTES: usize = 384;

const _: () = assert!(BAND_ROWS <= MAX_TERMS);

/// The selectors of one band, in one kernel's working form, interleaved so that the scan reads one stream.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Band([[SelectorGroup; BAND_ROWS]; DEGREE / 8]);

/// Eight slots of one selector.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct SelectorGroup {
    a: [u64; 8],
    b: [u64; 8],
}

pub struct SetSelector<'a> {
    pub band: &'a mut Band,
    pub row: usize,
    pub selector: &'a Ciphertext,
}

impl Job for SetSelector<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { band, row, selector: Ciphertext { a, b } } = self;
        for (group, rows) in band.0.iter_mut().enumerate() {
            for vector in 0..8 / L::WIDTH {
                let lane = vector * L::WIDTH;
                lanes.store(lanes.enter(lanes.load(&a.values[8 * group + lane..])), &mut rows[row].a[lane..]);
                lanes.store(lanes.enter(lanes.load(&b.values[8 * group + lane..])), &mut rows[row].b[lane..]);
            }
        }
    }
}

/// Records in NTT form.
pub trait Records: Copy {
    fn count(self) -> usize;
    /// The slots of one record from `8 · group + lane` on.
    fn load<L: Lanes>(self, lanes: L, record: usize, group: usize, lane: usize) -> L::Vector;
    /// Hints that a scan in step with `count()` records will soon reach what follows this group.
    fn prefetch_onward<L: Lanes>(self, lanes: L, record: usize, group: usize);
    /// Hints that `count` groups of a record, which may lie beyond the last, will soon be read.
    fn prefetch_groups<L: Lanes>(self, lanes: L, record: usize, first_group: usize, count: usize);
}

impl Records for &[Poly] {
    #[inline(always)]
    fn count(self) -> usize {
        self.len()
    }

    #[inline(always)]
    fn load<L: Lanes>(self, lanes: L, record: usize, group: usize, lane: usize) -> L::Vector {
        lanes.load(&self[record].values[8 * group + lane..])
    }

    /// One tile of these was just written, and is in the cache.
    #[inline(always)]
    fn prefetch_onward<L: Lanes>(self, _: L, _: usize, _: usize) {}

    #[inline(always)]
    fn prefetch_groups<L: Lanes>(self, lanes: L, record: usize, first_group: usize, count: usize) {
        for group in first_group..first_group + count {
            lanes.prefetch_far(
                bytemuck::cast_slice(self),
                record * size_of::<Poly>() + group * size_of::<[u64; 8]>(),
            );
        }
    }
}

/// `len` records packed to 50 bits a value, `step` bytes apart, with padding after the last.
#[derive(Clone, Copy)]
pub struct PackedRun<'a> {
    pub bytes: &'a [u8],
    pub step: usize,
    pub len: usize,
}

impl PackedRun<'_> {
    pub fn first_value(self, record: usize) -> u64 {
        read_bits(&self.bytes[record * self.step..], 0, MODULUS_BITS)
    }
}

impl Records for PackedRun<'_> {
    #[inline(always)]
    fn count(self) -> usize {
        self.len
    }

    #[inline(always)]
    fn load<L: Lanes>(self, lanes: L, record: usize, group: usize, lane: usize) -> L::Vector {
        let start = record * self.step + group * MODULUS_BITS as usize;
        let group = self.bytes[start..start + PACKED_PADDING].try_into().expect("the range has that length");
        lanes.load_packed(group, lane)
    }

    #[inline(always)]
    fn prefetch_onward<L: Lanes>(self, lanes: L, record: usize, group: usize) {
        let ahead = group * MODULUS_BITS as usize + PREFETCH_BYTES;
        // Near the end of a record, fetch the start of the one that takes its place in the next run.
        let leap = if ahead < POLY_BYTES { 0 } else { self.len * self.step - POLY_BYTES };
        lanes.prefetch(self.bytes, record * self.step + ahead + leap);
    }

    #[inline(always)]
    fn prefetch_groups<L: Lanes>(self, lanes: L, record: usize, first_group: usize, count: usize) {
        let (start, len) =
            (record * self.step + first_group * MODULUS_BITS as usize, count * MODULUS_BITS as usize);
        for line in 0..len.div_ceil(CACHE_LINE) {
            lanes.prefetch_far(self.bytes, start + line * CACHE_LINE);
        }
        lanes.prefetch_far(self.bytes, start + len);
    }
}

/// Adds an equal share of `records` to each column, starting at `first_row` of the band.
///
/// A selector is two and a half times the size of a packed record, so it pays to load it once for two.
pub struct AddTiles<'a, R, const COLUMNS: usize> {
    pub records: R,
    pub band: &'a Band,
    pub first_row: usize,
    pub columns: &'a mut [Ciphertext; COLUMNS],
}

impl<R: Records, const COLUMNS: usize> Job for AddTiles<'_, R, COLUMNS> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Self { records, band, first_row, columns } = self;
        let rows = records.count() / COLUMNS;
        for (group, selectors) in band.0.iter().enumerate() {
            for vector in 0..8 / L::WIDTH {
                let lane = vector * L::WIDTH;
                let at = 8 * group + lane;
                let mut sums = [[lanes.empty_sum(); 2]; COLUMNS];
                for (row, selector) in selectors[first_row..][..rows].iter().enumerate() {
                    let selector = (lanes.load(&selector.a[lane..]), lanes.load(&selector.b[lane..]));
                    for (column, [a, b]) in sums.iter_mut().enumerate() {
                        if lane == 0 {
                            records.prefetch_onward(lanes, column * rows + row, group);
                        }
                        let record = lanes.enter(records.load(lanes, column * rows + row, group, lane));
                        *a = lanes.multiply_add(*a, record, selector.0);
                        *b = lanes.multiply_add(*b, record, selector.1);
                    }
                }
                for (column, &sums) in sums.iter().enumerate() {
                    add_sums(lanes, sums, rows, &mut columns[column], at);
                }
            }
        }
    }
}
