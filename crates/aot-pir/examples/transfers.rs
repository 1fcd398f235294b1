//! Makes many transfers of the short format over a sliding log, alone and in batches, and counts the
//! wrong records.
//!
//! `cargo run --release -p aot-pir --example transfers [-- COUNT]`

use std::io;
use std::process::ExitCode;

use aot_pir::{
    Database, Error, EvaluationKey, Format, MAX_BATCH, MAX_WINDOW, Part, RECORD_BYTES, RecordSource,
    SecretKey, Window, answer_batch,
};
use rand::rngs::ThreadRng;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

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

    let mut clients = (0..MAX_BATCH).map(|_| new_client(rng)).collect::<Result<Vec<_>, _>>()?;
    let (mut done, mut wrong) = (0, 0);
    while done < count {
        // Noise depends on the key, so one is replaced for each batch.
        clients.rotate_right(1);
        clients[0] = new_client(rng)?;
        let batch = &clients[..rng.random_range(1..=MAX_BATCH).min(count - done)];
        database.append(end, &record_at(end));
        end += 1;

        let window = random_window(end, rng);
        let indices: Vec<_> = batch.iter().map(|_| rng.random_range(0..window.len)).collect();
        let mut queries = Vec::new();
        for ((secret, key), &index) in batch.iter().zip(&indices) {
            queries.push((key, secret.query(window.len, index, rng)?));
        }
        let queries: Vec<_> = queries.iter().map(|(key, query)| (*key, &query[..])).collect();
        let answers = answer_batch(&[Part { database: &database, window, source: &Log }], &queries)?;
        for (((secret, _), index), answer) in batch.iter().zip(indices).zip(answers) {
            if *secret.decode(&answer?)? != record_at(window.first + window.stride * index as u64) {
                eprintln!("wrong record {index} of {window:?}");
                wrong += 1;
            }
            done += 1;
        }
    }
    println!("{done} transfers, {wrong} wrong");
    Ok(if wrong == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn new_client(rng: &mut ThreadRng) -> Result<(SecretKey, EvaluationKey), Error> {
    let secret = SecretKey::generate_for(Format::Short, rng);
    let key = EvaluationKey::from_bytes(&secret.evaluation_key(rng))?;
    Ok((secret, key))
}

/// A window that ends at the newest record: of a usual size or any other, and sometimes striped.
fn random_window(end: u64, rng: &mut impl Rng) -> Window {
    // 8,192 records leave the least room for noise.
    let (len, stride) = match rng.random_range(0..50) {
        0 => (MAX_WINDOW, 1),
        1..3 => (16_384, 1),
        3..11 => (8192, 1),
        11..18 => (4096, 1),
        18..21 => (rng.random_range(1..=8192), rng.random_range(2..50)),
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
