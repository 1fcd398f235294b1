//! Answers the queries that wait for one window: expansion, scan, fold and rounding.

use bytemuck::{Pod, Zeroable};

use crate::answer::Answer;
use crate::batch_scan::{BatchScan, BatchScratch, Member};
use crate::error::Error;
use crate::evaluation_key::EvaluationKey;
use crate::expand::{Expansion, Nodes, Workspace};
use crate::fold::{EncryptedBit, fold};
use crate::format::Format;
use crate::grid::Grid;
use crate::kernel::{Kernel, Selectors};
use crate::pages::Pages;
use crate::parts::{Part, Parts};
use crate::poly::Ciphertext;
use crate::scan::{Scan, ScanScratch};

/// The most queries in one batch.
pub const MAX_BATCH: usize = 16;

/// The answer to each query, in the format of its key, computed on the calling thread.
///
/// The window is the records of `parts`, end to end. A malformed query fails alone; a bad window, too many
/// queries or a failing source fail them all. The queries of one format share one pass over the records.
///
/// A call takes at most [`batch_memory_bytes`] of scratch memory, and returns it to the system.
pub fn answer_batch(
    parts: &[Part<'_>],
    queries: &[(&EvaluationKey, &[u8])],
) -> Result<Vec<Result<Vec<u8>, Error>>, Error> {
    answer_rounded(parts, queries, Format::answer_b_bits)
}

/// `b_bits` says how finely answers are rounded, so that the noise tests can see past that rounding.
pub(crate) fn answer_rounded(
    parts: &[Part<'_>],
    queries: &[(&EvaluationKey, &[u8])],
    b_bits: fn(Format, usize) -> u32,
) -> Result<Vec<Result<Vec<u8>, Error>>, Error> {
    let window = Parts::new(parts)?;
    if queries.len() > MAX_BATCH {
        return Err(Error::BadBatchSize(queries.len()));
    }
    let mut answers = Vec::new();
    for format in [Format::Long, Format::Short] {
        let (places, alike): (Vec<usize>, Vec<_>) =
            queries.iter().copied().enumerate().filter(|(_, (key, _))| key.format() == format).unzip();
        if !alike.is_empty() {
            let grid = Grid::new(format, window.len)?;
            let pass = Pass {
                kernel: parts[0].database.kernel,
                parts: window,
                grid,
                b_bits: b_bits(format, grid.len),
            };
            answers.extend(places.into_iter().zip(pass.answer(&alike)?));
        }
    }
    answers.sort_by_key(|&(place, _)| place);
    Ok(answers.into_iter().map(|(_, answer)| answer).collect())
}

/// The most scratch memory that [`answer_batch`] takes for this many queries over such a window.
pub fn batch_memory_bytes(format: Format, window_len: usize, queries: usize) -> Result<usize, Error> {
    if queries > MAX_BATCH {
        return Err(Error::BadBatchSize(queries));
    }
    Ok(Pages::resident_bytes(Layout::new(Grid::new(format, window_len)?, queries).total()))
}

/// One pass over a window, for queries of one format.
struct Pass<'a> {
    kernel: Kernel,
    parts: Parts<'a>,
    grid: Grid,
    b_bits: u32,
}

impl Pass<'_> {
    fn answer(self, queries: &[(&EvaluationKey, &[u8])]) -> Result<Vec<Result<Vec<u8>, Error>>, Error> {
        let Self { kernel, parts, grid, b_bits } = self;
        let layout = Layout::new(grid, queries.len());
        let mut pages = Pages::new(layout.total());
        let (shared, rest) = pages.split_at_mut(size_of::<Shared>());
        let Shared { workspace, bit } = bytemuck::from_bytes_mut(shared);
        let (own, scan) = rest.split_at_mut(queries.len() * layout.query_bytes);

        let mut members = Vec::new();
        let mut answers = Vec::new();
        for (&(key, query), own) in queries.iter().zip(own.chunks_mut(layout.query_bytes)) {
            let (nodes, columns) = own.split_at_mut(size_of::<Nodes>());
            let expansion = Expansion::new(kernel, key, grid, query, bytemuck::from_bytes_mut(nodes));
            answers.push(expansion.map(|expansion| {
                members.push(Member { expansion, columns: bytemuck::cast_slice_mut(columns) });
                Vec::new()
            }));
        }

        match &mut members[..] {
            [] => {}
            [Member { expansion, columns, .. }] => {
                let scratch = bytemuck::from_bytes_mut(&mut scan[..size_of::<ScanScratch>()]);
                Scan { kernel, parts, grid, scratch, columns }.run(expansion, workspace)?;
            }
            members => {
                let (selectors, scratch) = scan.split_at_mut(queries.len() * size_of::<Selectors>());
                let scan = BatchScan { kernel, parts, grid, scratch: bytemuck::from_bytes_mut(scratch) };
                scan.run(members, bytemuck::cast_slice_mut(selectors), workspace)?;
            }
        }

        for (Member { mut expansion, columns, .. }, answer) in
            members.into_iter().zip(answers.iter_mut().flatten())
        {
            let record = fold(kernel, &mut expansion, columns, bit, workspace);
            *answer = Answer::write(kernel, expansion.key, b_bits, record, &mut workspace.decomposer);
        }
        Ok(answers)
    }
}

/// The working memory that queries use in turn.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Shared {
    workspace: Workspace,
    bit: EncryptedBit,
}

/// The scratch memory of a pass: [`Shared`], then each query's nodes and columns, then the scan's.
struct Layout {
    queries: usize,
    query_bytes: usize,
    scan_bytes: usize,
}

impl Layout {
    fn new(grid: Grid, queries: usize) -> Self {
        let scan_bytes = if queries > 1 {
            queries * size_of::<Selectors>() + size_of::<BatchScratch>()
        } else {
            size_of::<ScanScratch>()
        };
        let query_bytes = size_of::<Nodes>() + grid.columns() * size_of::<Ciphertext>();
        Self { queries, query_bytes, scan_bytes }
    }

    fn total(&self) -> usize {
        size_of::<Shared>() + self.queries * self.query_bytes + self.scan_bytes
    }
}
