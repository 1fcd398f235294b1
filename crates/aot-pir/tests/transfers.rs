//! Whole transfers bring the record that a direct read of the log would.

mod common;

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering};

use aot_pir::{Database, Kernel, MAX_WINDOW, Window};
use common::{Client, FORMATS, Log, NoLog, Watched, append_all, record_at};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use rand::RngExt;

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_window_over_any_ring_gives_the_record(
        seed: u64,
        format in proptest::sample::select(&FORMATS),
        start in prop_oneof![Just(0), 0..u64::MAX / 2],
        capacity in 0..900usize,
        appended in 0..1200u64,
        offset in 0..600u64,
        stride in prop_oneof![Just(1), 2..9u64, 600..700u64],
        len in 1..600usize,
        index: Index,
    ) {
        let database = Database::new(capacity);
        append_all(&database, start..start + appended);
        let window = Window { first: start + offset, stride, len };
        Client::of(format, seed).check_transfer(&database, window, index.index(len), &Log);
    }
}

#[test]
fn every_index_of_a_ragged_window_is_reachable() {
    let database = Database::new(83);
    append_all(&database, 5..88);
    for mut client in FORMATS.map(|format| Client::of(format, 2)) {
        for index in 0..83 {
            client.check_transfer(&database, Window { first: 5, stride: 1, len: 83 }, index, &NoLog);
        }
    }
}

#[test]
fn both_ends_are_reachable_on_each_side_of_a_change_of_shape() {
    let database = Database::new(2049);
    append_all(&database, 0..2049);
    for mut client in FORMATS.map(|format| Client::of(format, 3)) {
        for len in (0..=11).flat_map(|bits| [1 << bits, (1 << bits) + 1]) {
            for index in [0, len - 1] {
                client.check_transfer(&database, Window { first: 0, stride: 1, len }, index, &NoLog);
            }
        }
    }
}

#[test]
fn the_largest_window_gives_its_last_record() {
    let window = Window { first: 9, stride: 13, len: MAX_WINDOW };
    Client::new(4).check_transfer(&Database::new(0), window, MAX_WINDOW - 1, &Log);
}

#[test]
fn a_window_may_end_at_the_last_position() {
    let database = Database::new(4);
    database.append(u64::MAX, &record_at(u64::MAX));
    let mut client = Client::new(5);
    client.check_transfer(&database, Window { first: u64::MAX - 19, stride: 1, len: 20 }, 19, &Log);
    client.check_transfer(&database, Window { first: 0, stride: u64::MAX, len: 2 }, 1, &Log);
}

#[test]
fn every_kernel_gives_the_same_answer() {
    let mut client = Client::new(6);
    let window = Window { first: 0, stride: 1, len: 300 };
    let query = client.secret.query(window.len, 123, &mut client.rng).unwrap();
    let answers: Vec<_> = Kernel::available()
        .map(|kernel| {
            let database = Database::with_kernel(170, kernel);
            append_all(&database, 0..300);
            database.answer(&client.key, window, &query, &Log).unwrap()
        })
        .collect();
    assert!(answers.iter().all(|answer| *answer == answers[0]));
    assert_eq!(*client.secret.decode(&answers[0]).unwrap(), record_at(123));
}

#[test]
fn only_positions_that_the_ring_lacks_are_read_and_in_order() {
    let database = Database::new(700);
    append_all(&database, 0..903);
    append_all(&database, 910..1000);
    let reads = RefCell::new(Vec::new());
    let source = Watched(|position| reads.borrow_mut().push(position));
    Client::new(7).check_transfer(&database, Window { first: 290, stride: 1, len: 715 }, 400, &source);
    assert_eq!(reads.into_inner(), (290..300).chain(903..910).chain(1000..1005).collect::<Vec<_>>());
}

#[test]
fn a_sliding_ring_always_holds_the_newest_window() {
    let database = Database::new(50);
    append_all(&database, 1000..1050);
    let mut client = Client::new(8);
    for end in (1050..1200).step_by(7) {
        for index in [0, 49] {
            client.check_transfer(&database, Window { first: end - 50, stride: 1, len: 50 }, index, &NoLog);
        }
        append_all(&database, end..end + 7);
    }
}

#[test]
fn records_overwritten_during_an_answer_come_from_the_source() {
    let database = Database::new(64);
    append_all(&database, 1..65);
    // Appending from inside a read also shows that no lock is held there.
    let source = Watched(|position| {
        if position == 0 {
            append_all(&database, 65..100);
        }
    });
    Client::new(9).check_transfer(&database, Window { first: 0, stride: 1, len: 65 }, 20, &source);
}

#[test]
fn answers_are_right_while_another_thread_appends() {
    let database = &Database::new(100);
    append_all(database, 0..100);
    let end = &AtomicU64::new(100);
    std::thread::scope(|scope| {
        let clients = [10, 11].map(|seed| {
            scope.spawn(move || {
                let mut client = Client::new(seed);
                for _ in 0..25 {
                    let window = Window { first: end.load(Ordering::Acquire) - 100, stride: 1, len: 100 };
                    let index = client.rng.random_range(0..100);
                    client.check_transfer(database, window, index, &Log);
                }
            })
        });
        while !clients.iter().all(|client| client.is_finished()) {
            let position = end.load(Ordering::Acquire);
            database.append(position, &record_at(position));
            end.store(position + 1, Ordering::Release);
        }
    });
}
