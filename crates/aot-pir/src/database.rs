//! The server: keeps the newest records ready, and answers queries.

use std::fmt;

use crate::batch::answer_batch;
use crate::error::Error;
use crate::evaluation_key::EvaluationKey;
use crate::kernel::Kernel;
use crate::params::RECORD_BYTES;
use crate::parts::Part;
use crate::poly::Poly;
use crate::ring::Ring;
use crate::window::{RecordSource, Window};

/// The newest records of a log, ready to be scanned. Any number of threads may append and answer at once.
pub struct Database {
    pub(crate) kernel: Kernel,
    pub(crate) ring: Ring,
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

    /// For benchmarks: all kernels keep the same bits, so they can be timed on the same memory.
    #[doc(hidden)]
    pub fn set_kernel(&mut self, kernel: Kernel) {
        self.kernel = kernel;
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

    /// The answer to `query`, in the format of `key`, computed on the calling thread.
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
        answer_batch(&[Part { database: self, window, source }], &[(key, query)])?.remove(0)
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Database").field("kernel", &self.kernel.name()).finish_non_exhaustive()
    }
}
