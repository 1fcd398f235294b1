//! Makes many transfers over a sliding log and counts the wrong records.
//!
//! `cargo run --release -p aot-pir --example transfers [-- COUNT]`

use std::io;
use std::process::ExitCode;

use aot_pir::{Database, Error, EvaluationKey, MAX_WINDOW, RECORD_BYTES, RecordSource, SecretKey, Window};
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const QUERIES_PER_KEY: usize = 128;

struct Log;

impl RecordSource for Log {
    fn read(&self, position: u64, record: &mut [u8; RECORD_BYTES]) -> io::Result<()> {
        *record = record_at(position);
        Ok(())
    }
}

fn main() -> Result<ExitCode, Error> {
    let Ok(count) = std::env::args().nth(1).map_or(Ok(10_000), |count| count.parse::<usize>()) else {
        eprintln!("usage: transfers [COUNT]");
        return Ok(ExitCode::FAILURE);
    };
    let rng = &mut rand::rng();
    let database = Database::new(MAX_WINDOW);
    let mut end = 1 << 20;
    (end - MAX_WINDOW as u64..end).for_each(|position| database.append(position, &record_at(position)));

    let mut wrong = 0;
    for done in (0..count).step_by(QUERIES_PER_KEY) {
        let secret = SecretKey::generate(rng);
        let key = EvaluationKey::from_bytes(&secret.evaluation_key(rng))?;
        for _ in 0..QUERIES_PER_KEY.min(count - done) {
            database.append(end, &record_at(end));
            end += 1;
            let window = random_window(end, rng);
            let index = rng.random_range(0..window.len);
            let answer = database.answer(&key, window, &secret.query(window.len, index, rng)?, &Log)?;
            if *secret.decode(&answer)? != record_at(window.first + window.stride * index as u64) {
                eprintln!("wrong record {index} of {window:?}");
                wrong += 1;
            }
        }
    }
    println!("{count} transfers, {wrong} wrong");
    Ok(if wrong == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// A window that ends at the newest record: of a usual size or any other, and sometimes striped.
fn random_window(end: u64, rng: &mut impl Rng) -> Window {
    let (len, stride) = match rng.random_range(0..10) {
        0 => (MAX_WINDOW, 1),
        1 => (16_384, 1),
        2..5 => (4096, 1),
        5 => (rng.random_range(1..=16_384), rng.random_range(2..50)),
        _ => {
            let longest = 1 << rng.random_range(0..=MAX_WINDOW.ilog2());
            (rng.random_range(1..=longest), 1)
        }
    };
    Window { first: end - 1 - stride * (len as u64 - 1), stride, len }
}

fn record_at(position: u64) -> [u8; RECORD_BYTES] {
    let mut record = [0; RECORD_BYTES];
    ChaCha8Rng::seed_from_u64(position).fill_bytes(&mut record);
    record
}
