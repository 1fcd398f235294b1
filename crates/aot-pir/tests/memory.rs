//! What a database costs in resident memory. Only one test measures, because that covers the whole process.
#![cfg(target_os = "linux")]

mod common;

use aot_pir::{Database, Format, MAX_BATCH, MAX_WINDOW, Part, Window, answer_batch, batch_memory_bytes};
use common::{Client, Log, NoLog, append_all};

const MIB: usize = 1 << 20;

fn status_bytes(field: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() * 1024
}

#[test]
fn memory_follows_the_records_held_and_scratch_is_returned() {
    let mut client = Client::new(1);
    client.check_transfer(&Database::new(0), Window { first: 0, stride: 1, len: 64 }, 0, &Log);
    let start = status_bytes("VmRSS:");
    let growth = |field| status_bytes(field).saturating_sub(start);

    let nearly_empty = Database::new(MAX_WINDOW);
    append_all(&nearly_empty, 5000..5010);
    assert!(growth("VmRSS:") < 5 * MIB);

    client.check_transfer(&nearly_empty, Window { first: 0, stride: 1, len: MAX_WINDOW }, 5005, &Log);
    assert!(growth("VmHWM:") < 15 * MIB);
    assert!(growth("VmRSS:") < 5 * MIB);
    drop(nearly_empty);

    let full = Database::new(4096);
    append_all(&full, 0..6000);
    client.check_transfer(&full, Window { first: 6000 - 4096, stride: 1, len: 4096 }, 0, &NoLog);
    assert!(growth("VmRSS:").abs_diff(Database::memory_bytes(4096)) < 3 * MIB);
    drop(full);

    let window = Window { first: 0, stride: 1, len: 8192 };
    let query = client.secret.query(window.len, 0, &mut client.rng).unwrap();
    let part = Part { database: &Database::new(0), window, source: &Log };
    answer_batch(&[part], &[(&client.key, &query[..]); MAX_BATCH]).unwrap();
    let stated = batch_memory_bytes(Format::Short, window.len, MAX_BATCH).unwrap();
    assert!(growth("VmHWM:").abs_diff(stated) < 5 * MIB);
    assert!(growth("VmRSS:") < 5 * MIB);
}

#[test]
fn scratch_memory_is_as_documented() {
    let mib = |len, queries| batch_memory_bytes(Format::Short, len, queries).unwrap() / MIB;
    assert_eq!([4096, 8192, 16_384, MAX_WINDOW].map(|len| mib(len, MAX_BATCH)), [106, 106, 138, 202]);
    assert_eq!(mib(MAX_WINDOW, 1), 10);
}
