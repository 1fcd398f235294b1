//! Answers the queries that wait for one window: expansion, scan, fold and rounding.

use bytemuck::{Pod, Zeroable};

use crate::answer::Answer;
use crate::error::Error;
use crate::evaluation_key::EvaluationKey;
use crate::expand::{Expansion, Nodes, Workspace};
use crate::fold::{EncryptedBit, fold};
use crate::format::Format;
use crate::grid::Grid;
use crate::pages::Pages;
use crate::parts::{Part, Parts};
use crate::poly::Ciphertext;
use crate::scan::{Scan, ScanScratch};

/// The most queries in one batch.
pub const MAX_BATCH: usize = 16;

/// The answer to each query, in the format of its key, computed on the calling thread.
///
/// The window is the records of `parts`, end to end. A malformed query fails alone; a bad window, too many
/// queries or a failing source fail them all.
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
    let kernel = parts[0].database.kernel;
    let mut answers = Vec::new();
    for &(key, query) in queries {
        let grid = Grid::new(key.format(), window.len)?;
        let mut pages = Pages::new(size_of::<Scratch>() + grid.columns() * size_of::<Ciphertext>());
        let (scratch, columns) = pages.split_at_mut(size_of::<Scratch>());
        let Scratch { workspace, nodes, scan, bit } = bytemuck::from_bytes_mut(scratch);
        let columns = bytemuck::cast_slice_mut(columns);
        answers.push(match Expansion::new(kernel, key, grid, query, nodes) {
            Ok(mut expansion) => {
                Scan { kernel, parts: window, grid, scratch: scan, columns }
                    .run(&mut expansion, workspace)?;
                let record = fold(kernel, &mut expansion, columns, bit, workspace);
                Ok(Answer::write(
                    kernel,
                    key,
                    b_bits(grid.format, grid.len),
                    record,
                    &mut workspace.decomposer,
                ))
            }
            Err(error) => Err(error),
        });
    }
    Ok(answers)
}

/// The working memory of one answer, apart from the sum of each column.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Scratch {
    workspace: Workspace,
    nodes: Nodes,
    scan: ScanScratch,
    bit: EncryptedBit,
}
