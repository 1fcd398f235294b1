//! What can go wrong, and whose fault it is.

use crate::batch::MAX_BATCH;
use crate::params::MAX_WINDOW;

/// Why a key, query or answer was refused, or could not be made.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The peer sent a key, query or answer whose length is not that of its format.
    #[error("expected {expected} bytes, got {actual}")]
    WrongLength {
        /// The length of the format, or the nearest if several would do.
        expected: usize,
        /// The length received.
        actual: usize,
    },
    /// The peer sent a key or query with a value that is not below the modulus, or padding that is not zero.
    #[error("a value is not below the modulus")]
    ValueOutOfRange,
    /// The window is empty or holds more than [`MAX_WINDOW`] records.
    #[error("a window holds 1 to {MAX_WINDOW} records, not {0}")]
    BadWindowSize(usize),
    /// The window's stride is zero, or its last position does not fit in 64 bits.
    #[error("the window's stride is zero or its positions overflow")]
    BadWindowPositions,
    /// The caller put more than [`MAX_BATCH`] queries in one batch.
    #[error("a batch holds at most {MAX_BATCH} queries, not {0}")]
    BadBatchSize(usize),
    /// The caller asked for a record outside the window. The index is secret, so it is not kept here.
    #[error("the index is outside the window")]
    BadIndex,
    /// The server's own [`RecordSource`](crate::RecordSource) failed.
    #[error("a record could not be read")]
    Source(#[source] std::io::Error),
}
