//! Malformed keys, queries, answers and windows are errors, and well-formed junk is harmless.

mod common;

use aot_pir::{
    ANSWER_BYTES, Database, Error, EvaluationKey, Format, KEY_BYTES, Kernel, MAX_WINDOW, QUERY_BYTES,
    SecretKey, Window,
};
use common::{Client, FORMATS, Log, NoLog, append_all, rng};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::Rng;

const MODULUS: u64 = (1 << 50) - (1 << 14) + 1;
const WINDOW: Window = Window { first: 0, stride: 1, len: 40 };

fn junk(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng(seed).fill_bytes(&mut bytes);
    bytes
}

fn with_first_value(mut bytes: Vec<u8>, value: u64) -> Vec<u8> {
    bytes[32..40].copy_from_slice(&value.to_le_bytes());
    bytes
}

fn with_last_value(mut bytes: Vec<u8>, value: u64) -> Vec<u8> {
    *bytes.last_chunk_mut().unwrap() = (value << 14).to_le_bytes();
    bytes
}

#[test]
fn the_sizes_are_those_of_the_documented_formats() {
    let Client { secret, key, mut rng } = Client::of(Format::Long, 1);
    assert_eq!((KEY_BYTES, QUERY_BYTES, ANSWER_BYTES), (486_432, 12_832, 7680));
    assert_eq!(secret.evaluation_key(&mut rng).len(), KEY_BYTES);
    for len in [1, 17, 1000] {
        let query = secret.query(len, len - 1, &mut rng).unwrap();
        let answer = Database::new(0).answer(&key, Window { len, ..WINDOW }, &query, &Log).unwrap();
        assert_eq!((query.len(), answer.len()), (QUERY_BYTES, ANSWER_BYTES));
    }
}

#[test]
fn the_short_sizes_are_as_documented() {
    let Client { secret, key, mut rng } = Client::of(Format::Short, 1);
    assert_eq!((secret.evaluation_key(&mut rng).len(), Format::Short.key_bytes()), (652_832, 652_832));
    assert_eq!((key.format(), Format::Short.key_memory_bytes()), (Format::Short, 1_907_968));
    for (len, query, answer) in
        [(1, 37, 4608), (4096, 428, 4608), (8192, 716, 4608), (16_384, 734, 4864), (MAX_WINDOW, 1328, 4864)]
    {
        assert_eq!(secret.query(len, 0, &mut rng).unwrap().len(), query);
        assert_eq!(
            (Format::Short.query_bytes(len).unwrap(), Format::Short.answer_bytes(len).unwrap()),
            (query, answer)
        );
    }
    assert!((1..=8192).all(|len| Format::Short.query_bytes(len).unwrap() <= 716));
    for (format, len) in FORMATS.into_iter().zip([0, MAX_WINDOW + 1]) {
        assert!(format.query_bytes(len).is_err() && format.answer_bytes(len).is_err());
    }
}

#[test]
fn a_short_query_is_refused_unless_its_padding_is_zero() {
    let Client { secret, key, mut rng } = Client::of(Format::Short, 1);
    let mut query = secret.query(1, 0, &mut rng).unwrap();
    *query.last_mut().unwrap() |= 0x10;
    let answer = Database::new(0).answer(&key, Window { len: 1, ..WINDOW }, &query, &Log);
    assert!(matches!(answer, Err(Error::ValueOutOfRange)));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn short_bytes_of_any_value_are_taken_at_the_right_length_only(
        seed: u64,
        fill in prop_oneof![Just(None), Just(Some(0)), Just(Some(0xff))],
        extra in prop_oneof![2 => Just(0), 1 => -2..=2isize, 1 => -5000..5000isize],
        len in (1..40usize).prop_map(|half| 2 * half),
    ) {
        let format = Format::Short;
        let bytes = |right: usize| {
            let len = right.saturating_add_signed(extra);
            fill.map_or_else(|| junk(len, seed), |byte| vec![byte; len])
        };
        let refused = |error: Option<Error>| matches!(error, Some(Error::WrongLength { .. }));
        let secret = SecretKey::generate_for(format, &mut rng(seed));
        let answer = bytes(format.answer_bytes(len).unwrap());
        prop_assert_eq!(secret.decode(&answer).is_ok(), [4608, 4864].contains(&answer.len()));

        let parsed = EvaluationKey::from_bytes(&bytes(format.key_bytes())).err();
        prop_assert_eq!(refused(parsed), extra != 0);
        let key = EvaluationKey::from_bytes(&junk(format.key_bytes(), seed)).unwrap();
        let query = bytes(format.query_bytes(len).unwrap());
        match Database::new(0).answer(&key, Window { len, ..WINDOW }, &query, &Log) {
            Ok(answer) => prop_assert!(extra == 0 && secret.decode(&answer).is_ok()),
            Err(error) => prop_assert!(extra != 0 && refused(Some(error))),
        }
    }
}

#[test]
fn wrong_lengths_are_refused() {
    let client = Client::of(Format::Long, 2);
    let check = |right: usize, parse: &dyn Fn(&[u8]) -> Option<Error>| {
        for len in [0, 1, 31, 32, right - 1, right + 1, right + 1000] {
            let error = parse(&junk(len, 2));
            assert!(
                matches!(error, Some(Error::WrongLength { expected, actual }) if (expected, actual) == (right, len)),
                "{error:?} for {len} bytes"
            );
        }
    };
    check(KEY_BYTES, &|bytes| EvaluationKey::from_bytes(bytes).err());
    check(QUERY_BYTES, &|bytes| Database::new(0).answer(&client.key, WINDOW, bytes, &Log).err());
    check(ANSWER_BYTES, &|bytes| client.secret.decode(bytes).err());
}

#[test]
fn values_are_refused_from_the_modulus_up() {
    let client = Client::of(Format::Long, 3);
    for place in [with_first_value, with_last_value] {
        let key = |value| EvaluationKey::from_bytes(&place(vec![0; KEY_BYTES], value));
        let query =
            |value| Database::new(0).answer(&client.key, WINDOW, &place(vec![0; QUERY_BYTES], value), &Log);
        assert!(key(MODULUS - 1).is_ok() && query(MODULUS - 1).is_ok());
        for value in [MODULUS, (1 << 50) - 1] {
            assert!(matches!(key(value), Err(Error::ValueOutOfRange)));
            assert!(matches!(query(value), Err(Error::ValueOutOfRange)));
        }
    }
}

#[test]
fn junk_in_range_gets_the_same_meaningless_answer_from_every_kernel() {
    for (seed, format) in (0..8).zip(FORMATS.into_iter().cycle()) {
        let key = EvaluationKey::from_bytes(&junk(format.key_bytes(), seed)).unwrap();
        let query = junk(format.query_bytes(WINDOW.len).unwrap(), seed + 100);
        let mut answers = Kernel::available().map(|kernel| {
            let database = Database::with_kernel(35, kernel);
            append_all(&database, 0..35);
            database.answer(&key, WINDOW, &query, &Log).unwrap()
        });
        let first = answers.next().unwrap();
        assert_eq!(first.len(), format.answer_bytes(WINDOW.len).unwrap());
        assert!(answers.all(|answer| answer == first));
    }
}

#[test]
fn any_answer_of_the_right_length_decodes() {
    // A refusal that depended on the secret would tell the server about it.
    let secret = SecretKey::generate(&mut rng(5));
    let answers =
        (0..50).map(|seed| junk(ANSWER_BYTES, seed)).chain([0, 0xff].map(|byte| vec![byte; ANSWER_BYTES]));
    for answer in answers {
        assert!(secret.decode(&answer).is_ok());
    }
}

#[test]
fn bad_windows_and_indices_are_refused() {
    let Client { secret, key, mut rng } = Client::of(Format::Long, 6);
    let query = secret.query(1, 0, &mut rng).unwrap();
    let answer = |window| Database::new(0).answer(&key, window, &query, &Log);
    for len in [0, MAX_WINDOW + 1, usize::MAX] {
        assert!(matches!(secret.query(len, 0, &mut rng), Err(Error::BadWindowSize(size)) if size == len));
        assert!(matches!(answer(Window { len, ..WINDOW }), Err(Error::BadWindowSize(size)) if size == len));
    }
    for (first, stride) in [(0, 0), (u64::MAX - 38, 1), (0, u64::MAX / 38)] {
        assert!(matches!(answer(Window { first, stride, ..WINDOW }), Err(Error::BadWindowPositions)));
    }
    for index in [40, usize::MAX] {
        assert!(matches!(secret.query(40, index, &mut rng), Err(Error::BadIndex)));
    }
}

#[test]
fn a_failing_source_is_reported_and_the_database_still_works() {
    let mut client = Client::of(Format::Long, 7);
    let database = Database::new(64);
    append_all(&database, 0..39);
    let query = client.secret.query(WINDOW.len, 0, &mut client.rng).unwrap();
    let failed = database.answer(&client.key, WINDOW, &query, &NoLog);
    assert!(matches!(failed, Err(Error::Source(error)) if error.kind() == std::io::ErrorKind::NotFound));
    append_all(&database, 39..40);
    client.check_transfer(&database, WINDOW, 39, &NoLog);
}

#[test]
fn a_secret_key_prints_nothing_of_itself() {
    fn shared_between_threads<T: Send + Sync>(value: T) -> T {
        value
    }
    assert_eq!(
        format!("{:?}", shared_between_threads(Client::of(Format::Long, 8)).secret),
        "SecretKey(<redacted>)"
    );
}
