//! A log whose records follow from their positions, and a client with its key.
#![allow(dead_code, reason = "each test file uses a different part")]

use std::io;
use std::ops::Range;

use aot_pir::{Database, EvaluationKey, Format, RECORD_BYTES, RecordSource, SecretKey, Window};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub const FORMATS: [Format; 2] = [Format::Long, Format::Short];

pub fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

pub fn record_at(position: u64) -> [u8; RECORD_BYTES] {
    let mut record = [0; RECORD_BYTES];
    rng(position).fill_bytes(&mut record);
    record
}

pub fn append_all(database: &Database, positions: Range<u64>) {
    positions.for_each(|position| database.append(position, &record_at(position)));
}

/// Has every position.
pub struct Log;

impl RecordSource for Log {
    fn read(&self, position: u64, record: &mut [u8; RECORD_BYTES]) -> io::Result<()> {
        *record = record_at(position);
        Ok(())
    }
}

/// Has no position.
pub struct NoLog;

impl RecordSource for NoLog {
    fn read(&self, _: u64, _: &mut [u8; RECORD_BYTES]) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }
}

/// Calls its function before each read of the log.
pub struct Watched<F>(pub F);

impl<F: Fn(u64)> RecordSource for Watched<F> {
    fn read(&self, position: u64, record: &mut [u8; RECORD_BYTES]) -> io::Result<()> {
        (self.0)(position);
        Log.read(position, record)
    }
}

pub struct Client {
    pub secret: SecretKey,
    pub key: EvaluationKey,
    pub rng: ChaCha8Rng,
}

impl Client {
    pub fn new(seed: u64) -> Self {
        Self::of(Format::Short, seed)
    }

    pub fn of(format: Format, seed: u64) -> Self {
        let mut rng = rng(seed);
        let secret = SecretKey::generate_for(format, &mut rng);
        let key = EvaluationKey::from_bytes(&secret.evaluation_key(&mut rng)).unwrap();
        Self { secret, key, rng }
    }

    /// Makes a whole transfer, and panics unless it brings the record that the log has there.
    pub fn check_transfer(
        &mut self,
        database: &Database,
        window: Window,
        index: usize,
        source: &dyn RecordSource,
    ) {
        let query = self.secret.query(window.len, index, &mut self.rng).unwrap();
        let answer = database.answer(&self.key, window, &query, source).unwrap();
        let expected = record_at(window.first + window.stride * index as u64);
        assert!(*self.secret.decode(&answer).unwrap() == expected, "wrong record {index} of {window:?}");
    }
}
