//! The server: keeps the newest records ready, and answers queries.

use std::fmt;

use bytemuck::{Pod, Zeroable};

use crate::error::Error;
use crate::evaluation_key::EvaluationKey;
use crate::expand::{ExpandScratch, Expander};
use crate::fold::{EncryptedBit, Fold};
use crate::grid::{BAND_ROWS, Grid};
use crate::kernel::{Band, Kernel};
use crate::pages::Pages;
use crate::params::{LEVELS, RECORD_BYTES};
use crate::poly::{Ciphertext, Poly};
use crate::ring::Ring;
use crate::scan::Scan;
use crate::window::{RecordSource, Window};
use crate::wire::{self, QUERY_BYTES};

/// The newest records of a log, ready to be scanned. Any number of threads may append and answer at once.
pub struct Database {
    kernel: Kernel,
    ring: Ring,
}

impl Database {
    /// An empty database that will keep the newest `capacity` records. It takes memory as they arrive.
    pub fn new(capacity: usize) -> Self {
        Self::with_kernel(capacity, Kernel::fastest())
    }

    /// For tests and benchmarks: a database that uses `kernel` even if there is a faster one.
    #[doc(hidden)]
    pub fn with_kernel(capacity: usize, kernel: Kernel) -> Self {
        Self { kernel, ring: Ring::new(capacity) }
    }

    /// The memory of a full database, apart from answers in progress.
    pub fn memory_bytes(capacity: usize) -> usize {
        Ring::memory_bytes(capacity)
    }

    /// Keeps `record`, in place of the one whose position is the same modulo the capacity.
    pub fn append(&self, position: u64, record: &[u8; RECORD_BYTES]) {
        let mut encoded = Poly::ZERO;
        self.kernel.forward(record, &mut encoded);
        self.ring.insert(position, &encoded);
    }

    /// The [`ANSWER_BYTES`](crate::ANSWER_BYTES) that answer `query`, computed on the calling thread.
    ///
    /// Records that the database does not hold are read from `source`, with no lock held. A call uses at
    /// most 10 MiB of scratch memory, and returns it to the system.
    pub fn answer(
        &self,
        key: &EvaluationKey,
        window: Window,
        query: &[u8],
        source: &dyn RecordSource,
    ) -> Result<Vec<u8>, Error> {
        window.check()?;
        wire::check_length(query, QUERY_BYTES)?;
        let Self { kernel, ref ring } = *self;
        let grid = Grid::new(window.len)?;

        let mut pages = Pages::new(size_of::<Scratch>() + grid.columns() * size_of::<Ciphertext>());
        let (scratch, columns) = pages.split_at_mut(size_of::<Scratch>());
        let Scratch { expand, even, odd, path, band, encoded, bit } = bytemuck::from_bytes_mut(scratch);
        let columns = bytemuck::cast_slice_mut(columns);
        wire::read_seeded(query, std::slice::from_mut(even))?;

        let mut expander = Expander { kernel, key, scratch: expand };
        expander.split(0, even, odd);
        let mut scan = Scan { kernel, ring, source, window, grid, band, encoded, columns };
        expander.expand(grid.row_tree(), even, path, &mut scan)?;
        expander.expand(grid.column_tree(), odd, path, &mut Fold { kernel, key, bit, columns })?;
        Ok(wire::write_answer(kernel, &columns[0]))
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Database").field("kernel", &self.kernel.name()).finish_non_exhaustive()
    }
}

/// The working memory of one answer, apart from the sum of each column.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Scratch {
    expand: ExpandScratch,
    even: Ciphertext,
    odd: Ciphertext,
    path: [Ciphertext; LEVELS - 1],
    band: Band,
    encoded: [Poly; BAND_ROWS],
    bit: EncryptedBit,
}
