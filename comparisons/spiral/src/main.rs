//! Times one server thread of `aot-pir`, on each kernel, beside `spiral-rs`.
//!
//! Run `cargo run --release [-- WINDOW…]` in this folder, so that `.cargo/config.toml` applies. The
//! contenders take turns, so a change in the machine's load falls on all alike, and each finds the cache
//! filled by another. Times are the thread's CPU time, and every answer is decoded and checked.

use std::cell::RefCell;
use std::io;
use std::time::Duration;

use aot_pir::{
    Database, EvaluationKey, Format, Kernel, Part, RECORD_BYTES, RecordSource, SecretKey, Window,
    answer_batch,
};
use rand::seq::SliceRandom;
use rand::{Rng, RngExt};
use rustix::time::{ClockId, clock_gettime};
use spiral_rs::client::{Client, Query};
use spiral_rs::params::Params;
use spiral_rs::server::{generate_random_db_and_get_item, process_query};

const ROUNDS: usize = 9;

/// Each format and batch size that is timed.
const MODES: [(Format, usize); 3] = [(Format::Short, 16), (Format::Short, 1), (Format::Long, 1)];

/// Each window size, with the bits of the two dimensions of spiral-rs's grid.
const SHAPES: [(usize, u32, u32); 3] = [(4096, 6, 6), (16_384, 8, 6), (65_536, 8, 8)];

struct Contender<'a> {
    name: String,
    query_bytes: usize,
    key_bytes: usize,
    /// Makes one batch of transfers, and returns the server's time for each and the length of an answer.
    transfer: Box<dyn FnMut() -> (Duration, usize) + 'a>,
}

fn main() {
    #[cfg(target_arch = "x86_64")]
    assert!(
        cfg!(target_feature = "avx2") || !is_x86_feature_detected!("avx2"),
        "not built for the native CPU: run cargo in comparisons/spiral"
    );
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap();

    let chosen: Vec<String> = std::env::args().skip(1).collect();
    println!("| Window | Server | Median ms | Fastest ms | Speed-up | Query + answer | Key |");
    println!("|---:|---|---:|---:|---:|---:|---:|");
    for (len, first_bits, second_bits) in SHAPES {
        if chosen.is_empty() || chosen.contains(&len.to_string()) {
            compare(len, &spiral_params(first_bits, second_bits));
        }
    }
}

fn compare(len: usize, params: &Params) {
    let mut records = vec![[0; RECORD_BYTES]; len];
    rand::rng().fill_bytes(records.as_flattened_mut());
    let database = RefCell::new(filled(&records));
    let mut contenders = vec![spiral(params, len)];
    for kernel in Kernel::available() {
        for (format, batch) in MODES {
            // A portable batch would take longer than all the other contenders together.
            if batch > 1 && kernel.name() == "portable" {
                continue;
            }
            contenders.push(ours(kernel, format, batch, &database, &records));
        }
    }

    let mut results = vec![Vec::new(); contenders.len()];
    let mut order: Vec<usize> = (0..contenders.len()).collect();
    for _ in 0..ROUNDS {
        // What one contender leaves in the cache and among the free pages must not always fall on the same other.
        order.shuffle(&mut rand::rng());
        for &index in &order {
            results[index].push((contenders[index].transfer)());
        }
    }
    results.iter_mut().for_each(|runs| runs.sort());

    let millis = |time: Duration| time.as_secs_f64() * 1e3;
    let baseline = millis(results[0][ROUNDS / 2].0);
    for (Contender { name, query_bytes, key_bytes, .. }, runs) in contenders.iter().zip(&results) {
        let (median, fastest) = (millis(runs[ROUNDS / 2].0), millis(runs[0].0));
        let (speed_up, answer_bytes) = (baseline / median, runs[0].1);
        println!(
            "| {len} | {name} | {median:.1} | {fastest:.1} | {speed_up:.1}× \
             | {query_bytes} + {answer_bytes} | {key_bytes} |"
        );
    }
}

fn spiral_params(first_bits: u32, second_bits: u32) -> Params {
    spiral_rs::util::params_from_json(&format!(
        r#"{{"n": 1, "p": 256, "nu_1": {first_bits}, "nu_2": {second_bits}, "q2_bits": 20,
            "t_gsw": 5, "t_conv": 4, "t_exp_left": 4, "t_exp_right": 8}}"#
    ))
}

fn spiral(params: &Params, len: usize) -> Contender<'_> {
    let index = rand::rng().random_range(0..len);
    let (record, database) = generate_random_db_and_get_item(params, index);
    let record = record.to_vec(8, RECORD_BYTES);
    let mut client = Client::init(params);
    let key = client.generate_keys();
    Contender {
        name: "spiral-rs".into(),
        query_bytes: client.generate_query(index).serialize().len(),
        key_bytes: key.serialize().len(),
        transfer: Box::new(move || {
            let query = client.generate_query(index).serialize();
            let (time, answer) = timed(|| {
                process_query(params, &key, &Query::deserialize(params, &query), database.as_slice())
            });
            assert!(client.decode_response(&answer) == record, "spiral-rs gave a wrong record");
            (time, answer.len())
        }),
    }
}

fn filled(records: &[[u8; RECORD_BYTES]]) -> Database {
    let database = Database::new(records.len());
    for (position, record) in (0..).zip(records) {
        database.append(position, record);
    }
    database
}

/// Each query of a batch is a different client's, under its own key.
fn ours<'a>(
    kernel: Kernel,
    format: Format,
    batch: usize,
    database: &'a RefCell<Database>,
    records: &'a [[u8; RECORD_BYTES]],
) -> Contender<'a> {
    let len = records.len();
    let mut rng = rand::rng();
    let secrets: Vec<_> = (0..batch).map(|_| SecretKey::generate_for(format, &mut rng)).collect();
    let keys: Vec<_> = secrets
        .iter()
        .map(|secret| EvaluationKey::from_bytes(&secret.evaluation_key(&mut rng)).unwrap())
        .collect();
    Contender {
        name: format!("aot-pir, {}, {format:?} × {batch}", kernel.name()),
        query_bytes: format.query_bytes(len).unwrap(),
        key_bytes: format.key_bytes(),
        transfer: Box::new(move || {
            let mut database = database.borrow_mut();
            database.set_kernel(kernel);
            let part =
                Part { database: &database, window: Window { first: 0, stride: 1, len }, source: &NoSource };
            let indices: Vec<_> = (0..batch).map(|_| rng.random_range(0..len)).collect();
            let queries: Vec<_> = secrets
                .iter()
                .zip(&indices)
                .map(|(secret, &index)| secret.query(len, index, &mut rng).unwrap())
                .collect();
            let queries: Vec<_> = keys.iter().zip(queries.iter().map(Vec::as_slice)).collect();
            let (time, answers) = timed(|| answer_batch(&[part], &queries).unwrap());
            let answers: Vec<_> = answers.into_iter().map(Result::unwrap).collect();
            for ((secret, answer), index) in secrets.iter().zip(&answers).zip(indices) {
                assert!(*secret.decode(answer).unwrap() == records[index], "aot-pir gave a wrong record");
            }
            (time / batch as u32, answers[0].len())
        }),
    }
}

/// The CPU time that `work` takes on this thread, which leaves out the turns of other processes.
fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap();
    let start = now();
    let result = work();
    (now() - start, result)
}

/// The whole window is in memory, as it is for spiral-rs.
struct NoSource;

impl RecordSource for NoSource {
    fn read(&self, _: u64, _: &mut [u8; RECORD_BYTES]) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }
}
