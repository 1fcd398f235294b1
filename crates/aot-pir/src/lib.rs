//! Single-server private information retrieval over a sliding window of 2 KiB records.
//!
//! A client asks for one record of a [`Window`], and the server answers without learning which.
//! [`answer_batch`] answers many queries in one pass over the records. The construction is that of Spiral
//! and OnionPIRv2, with the query compression of Respire; `docs/pir.md` has the parameters, formats and
//! noise analysis. This lattice code is our own and unaudited.
//!
//! An answer is not authenticated, and a server that learns whether crafted answers decoded can recover
//! the secret key. Callers must authenticate records, hide the outcome, and replace keys on a schedule.
//!
//! ```
//! use aot_pir::{Database, EvaluationKey, Format, RECORD_BYTES, RecordSource, SecretKey, Window};
//!
//! struct Log(Vec<[u8; RECORD_BYTES]>);
//!
//! impl RecordSource for Log {
//!     fn read(&self, position: u64, record: &mut [u8; RECORD_BYTES]) -> std::io::Result<()> {
//!         *record = *self.0.get(position as usize).ok_or(std::io::ErrorKind::NotFound)?;
//!         Ok(())
//!     }
//! }
//!
//! let log = Log((0..100).map(|byte| [byte; RECORD_BYTES]).collect());
//! let database = Database::new(64);
//! for (position, record) in (0..).zip(&log.0) {
//!     database.append(position, record);
//! }
//!
//! let mut rng = rand::rng();
//! let secret = SecretKey::generate_for(Format::Short, &mut rng);
//! let key = EvaluationKey::from_bytes(&secret.evaluation_key(&mut rng))?;
//!
//! let window = Window { first: 10, stride: 2, len: 45 };
//! let query = secret.query(window.len, 7, &mut rng)?;
//! let answer = database.answer(&key, window, &query, &log)?;
//! assert_eq!(*secret.decode(&answer)?, log.0[24]);
//! # Ok::<(), aot_pir::Error>(())
//! ```

mod answer;
mod batch;
mod batch_scan;
mod client;
mod database;
mod error;
mod evaluation_key;
mod expand;
mod field;
mod fold;
mod format;
mod gadget;
mod grid;
mod kernel;
#[cfg(test)]
mod noise;
mod pages;
mod params;
mod parts;
mod poly;
mod ring;
mod scan;
mod slots;
mod small_ring;
mod window;
mod wire;

pub use batch::{MAX_BATCH, answer_batch, batch_memory_bytes};
pub use client::SecretKey;
pub use database::Database;
pub use error::Error;
pub use evaluation_key::EvaluationKey;
pub use format::{ANSWER_BYTES, Format, KEY_BYTES, QUERY_BYTES};
#[doc(hidden)]
pub use kernel::Kernel;
pub use params::{MAX_WINDOW, RECORD_BYTES};
pub use parts::Part;
pub use window::{RecordSource, Window};

/// The kernel that answers queries on this CPU: `"avx512-ifma"`, `"avx512"`, `"avx2"` or `"portable"`.
pub fn kernel_name() -> &'static str {
    Kernel::fastest().name()
}
