//! The record half of a transfer, behind traits so that the lab can stand in for the lattice code.

use std::any::Any;
use std::sync::Arc;

use aot_ot::RECORD_BYTES;
use aot_pir::{Database, EvaluationKey, Format, RecordSource, SecretKey, Window};

use super::{Random, Real};

/// A client's evaluation key as a board holds it.
pub type PirKey = Arc<dyn Any + Send + Sync>;

pub trait Pir: Send + Sync {
    /// A fresh secret, and the evaluation key that goes to the board.
    fn client(&self, format: Format, rng: &mut Random) -> (Arc<dyn PirClient>, Vec<u8>);

    fn key(&self, format: Format, bytes: &[u8]) -> Option<PirKey>;

    /// Keeps the newest `capacity` records of one log ready.
    fn server(&self, capacity: usize) -> Arc<dyn PirServer>;

    /// Answers every query over the records of `parts`, end to end, reading each record once.
    fn answer(&self, parts: &[PirPart<'_>], queries: &[(&PirKey, &[u8])]) -> Vec<Option<Vec<u8>>>;
}

pub struct PirPart<'a> {
    pub server: &'a dyn PirServer,
    pub window: Window,
    /// For the records that `server` does not have ready.
    pub source: &'a dyn RecordSource,
}

pub trait PirClient: Send + Sync {
    fn query(&self, window_len: usize, index: usize, rng: &mut Random) -> Option<Vec<u8>>;

    fn decode(&self, answer: &[u8]) -> Option<Box<[u8; RECORD_BYTES]>>;
}

pub trait PirServer: Any + Send + Sync {
    /// Readies these positions, which are newer than any readied before.
    fn ready(&self, positions: std::ops::Range<u64>, source: &dyn RecordSource) -> std::io::Result<()>;
}

impl Pir for Real {
    fn client(&self, format: Format, rng: &mut Random) -> (Arc<dyn PirClient>, Vec<u8>) {
        let secret = SecretKey::generate_for(format, rng);
        let evaluation_key = secret.evaluation_key(rng);
        (Arc::new(secret), evaluation_key)
    }

    fn key(&self, format: Format, bytes: &[u8]) -> Option<PirKey> {
        Some(Arc::new(EvaluationKey::from_bytes(bytes).ok().filter(|key| key.format() == format)?))
    }

    fn server(&self, capacity: usize) -> Arc<dyn PirServer> {
        Arc::new(Database::new(capacity))
    }

    fn answer(&self, parts: &[PirPart<'_>], queries: &[(&PirKey, &[u8])]) -> Vec<Option<Vec<u8>>> {
        answer_in_batches(parts, queries).unwrap_or_else(|| vec![None; queries.len()])
    }
}

fn answer_in_batches(parts: &[PirPart<'_>], queries: &[(&PirKey, &[u8])]) -> Option<Vec<Option<Vec<u8>>>> {
    let mut real_parts = Vec::new();
    for &PirPart { server, window, source } in parts {
        real_parts.push(aot_pir::Part { database: (server as &dyn Any).downcast_ref()?, window, source });
    }
    let queries = queries.iter().map(|(key, query)| Some((key.downcast_ref::<EvaluationKey>()?, *query)));
    let mut answers = Vec::new();
    for batch in queries.collect::<Option<Vec<_>>>()?.chunks(aot_pir::MAX_BATCH) {
        answers.extend(aot_pir::answer_batch(&real_parts, batch).ok()?.into_iter().map(Result::ok));
    }
    Some(answers)
}

impl PirClient for SecretKey {
    fn query(&self, window_len: usize, index: usize, rng: &mut Random) -> Option<Vec<u8>> {
        SecretKey::query(self, window_len, index, rng).ok()
    }

    fn decode(&self, answer: &[u8]) -> Option<Box<[u8; RECORD_BYTES]>> {
        SecretKey::decode(self, answer).ok()
    }
}

impl PirServer for Database {
    fn ready(&self, positions: std::ops::Range<u64>, source: &dyn RecordSource) -> std::io::Result<()> {
        let mut record = [0; RECORD_BYTES];
        for position in positions {
            source.read(position, &mut record)?;
            self.append(position, &record);
        }
        Ok(())
    }
}
