//! A batch over a window of several parts gives each query the answer that it would get alone.

mod common;

use std::cell::RefCell;

use aot_pir::{
    Database, Error, Format, Kernel, MAX_BATCH, MAX_WINDOW, Part, RECORD_BYTES, Window, answer_batch,
};
use common::{Client, FORMATS, Log, NoLog, Watched, append_all, record_at};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::RngExt;

fn positions(parts: &[Part<'_>]) -> Vec<u64> {
    let of = |Window { first, stride, len }| (0..len as u64).map(move |index| first + stride * index);
    parts.iter().flat_map(|part| of(part.window)).collect()
}

/// Asks for a random record for each client in one batch, checks each, and returns queries and answers.
fn check_batch(parts: &[Part<'_>], clients: &mut [Client]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let positions = positions(parts);
    let ask = |Client { secret, rng, .. }: &mut Client| {
        let index = rng.random_range(0..positions.len());
        (positions[index], secret.query(positions.len(), index, rng).unwrap())
    };
    let asked: Vec<_> = clients.iter_mut().map(ask).collect();
    let queries: Vec<_> =
        clients.iter().zip(&asked).map(|(client, (_, query))| (&client.key, &query[..])).collect();
    let answers = answer_batch(parts, &queries).unwrap();
    assert_eq!(answers.len(), clients.len());

    let mut transfers = Vec::new();
    for ((client, (position, query)), answer) in clients.iter().zip(asked).zip(answers) {
        let answer = answer.unwrap();
        assert!(*client.secret.decode(&answer).unwrap() == record_at(position), "wrong record {position}");
        transfers.push((query, answer));
    }
    transfers
}

fn clients(format: Format, count: usize) -> Vec<Client> {
    (0..count as u64).map(|seed| Client::of(format, seed)).collect()
}

fn first(len: usize) -> Window {
    Window { first: 0, stride: 1, len }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_parts_and_formats_give_the_answers_of_lone_queries(
        seed: u32,
        formats in prop::collection::vec(prop::sample::select(&FORMATS), 1..7),
        logs in prop::collection::vec((0..300usize, 0..100u64, 1..3u64, prop_oneof![Just(0), 1..250usize]), 1..6),
    ) {
        let mut databases = Vec::new();
        for (start, (capacity, offset, stride, len)) in (0..).step_by(1000).zip(logs) {
            let database = Database::new(capacity);
            append_all(&database, start..start + 300);
            databases.push((database, Window { first: start + offset, stride, len }));
        }
        let parts: Vec<_> =
            databases.iter().map(|(database, window)| Part { database, window: *window, source: &Log }).collect();
        prop_assume!(!positions(&parts).is_empty());
        let mut clients: Vec<_> =
            formats.into_iter().zip(seed.into()..).map(|(format, seed)| Client::of(format, seed)).collect();
        for ((query, answer), client) in check_batch(&parts, &mut clients).into_iter().zip(&clients) {
            let alone = answer_batch(&parts, &[(&client.key, &query)]).unwrap().remove(0).unwrap();
            prop_assert!(alone == answer);
        }
    }
}

#[test]
fn every_kernel_gives_the_same_full_batch() {
    let batches: Vec<_> = Kernel::available()
        .map(|kernel| {
            let database = Database::with_kernel(700, kernel);
            append_all(&database, 0..1100);
            let part = Part { database: &database, window: first(1100), source: &Log };
            check_batch(&[part], &mut clients(Format::Short, MAX_BATCH))
        })
        .collect();
    assert!(batches.iter().all(|batch| *batch == batches[0]));
}

#[test]
fn a_batch_reads_each_missing_record_once() {
    // The grid has two blocks each way, and the last band is ragged.
    let database = Database::new(4000);
    append_all(&database, 0..4400);
    let reads = RefCell::new(Vec::new());
    let source = Watched(|position| reads.borrow_mut().push(position));
    check_batch(
        &[Part { database: &database, window: first(4500), source: &source }],
        &mut clients(Format::Short, 3),
    );
    reads.borrow_mut().sort();
    assert_eq!(reads.into_inner(), (0..400).chain(4400..4500).collect::<Vec<_>>());
}

#[test]
fn records_pushed_out_halfway_through_a_batch_come_from_the_source() {
    let database = Database::new(64);
    append_all(&database, 0..64);
    // By the time that this is read, the batch has taken the first slots of all the other records.
    let source = Watched(|position| {
        if position == 64 {
            append_all(&database, 65..120);
        }
    });
    check_batch(
        &[Part { database: &database, window: first(65), source: &source }],
        &mut clients(Format::Short, 3),
    );
}

#[test]
fn a_record_that_changes_halfway_through_a_batch_fails_it() {
    let database = Database::new(64);
    append_all(&database, 0..64);
    database.append(1, &[7; RECORD_BYTES]);
    let source = Watched(|_| append_all(&database, 65..66));
    let Client { secret, key, mut rng } = Client::new(1);
    let query = secret.query(65, 0, &mut rng).unwrap();
    let part = Part { database: &database, window: first(65), source: &source };
    assert!(matches!(answer_batch(&[part], &[(&key, &query[..]); 2]), Err(Error::Source(_))));
}

#[test]
fn a_bad_query_fails_alone() {
    let part = Part { database: &Database::new(0), window: first(50), source: &Log };
    let Client { secret, key, mut rng } = Client::new(1);
    let long = Client::of(Format::Long, 2);
    let good = secret.query(50, 49, &mut rng).unwrap();
    let out_of_range = vec![0xff; aot_pir::QUERY_BYTES];
    let queries =
        [(&key, &good[1..]), (&key, &good), (&long.key, &out_of_range), (&long.key, &good), (&key, &good)];
    let answers = answer_batch(&[part], &queries).unwrap();
    let [
        Err(Error::WrongLength { .. }),
        Ok(one),
        Err(Error::ValueOutOfRange),
        Err(Error::WrongLength { .. }),
        Ok(other),
    ] = &answers[..]
    else {
        panic!("{answers:?}")
    };
    assert!(one == other && *secret.decode(one).unwrap() == record_at(49));
}

#[test]
fn a_bad_window_size_or_source_fails_the_batch() {
    let Client { secret, key, mut rng } = Client::new(1);
    let query = secret.query(50, 0, &mut rng).unwrap();
    let queries = [(&key, &query[..]); MAX_BATCH + 1];
    let database = &Database::new(0);
    let part = |len| Part { database, window: first(len), source: &NoLog };
    for (lens, total) in
        [(&[][..], 0), (&[0, 0], 0), (&[MAX_WINDOW, 1], MAX_WINDOW + 1), (&[usize::MAX, 51], usize::MAX)]
    {
        let parts: Vec<_> = lens.iter().copied().map(part).collect();
        assert!(
            matches!(answer_batch(&parts, &queries[..1]), Err(Error::BadWindowSize(len)) if len == total)
        );
    }
    let overflowing = Part { window: Window { first: u64::MAX, stride: 1, len: 2 }, ..part(0) };
    assert!(matches!(answer_batch(&[part(48), overflowing], &queries[..1]), Err(Error::BadWindowPositions)));
    assert!(
        matches!(answer_batch(&[part(50)], &queries), Err(Error::BadBatchSize(len)) if len == MAX_BATCH + 1)
    );
    assert!(matches!(answer_batch(&[part(50)], &queries[1..]), Err(Error::Source(_))));
    assert!(answer_batch(&[part(50)], &[]).unwrap().is_empty());
}
