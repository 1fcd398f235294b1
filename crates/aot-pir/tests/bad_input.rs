//! Malformed keys, queries, answers and windows are errors, and well-formed junk is harmless.

mod common;

use aot_pir::{
    ANSWER_BYTES, Database, Error, EvaluationKey, Format, KEY_BYTES, Kernel, MAX_WINDOW, QUERY_BYTES,
    SecretKey, Window,
};
use common::{Client, Log, NoLog, append_all, rng};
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
    for seed in 0..8 {
        let key = EvaluationKey::from_bytes(&junk(KEY_BYTES, seed)).unwrap();
        let query = junk(QUERY_BYTES, seed + 100);
        let mut answers = Kernel::available().map(|kernel| {
            let database = Database::with_kernel(35, kernel);
            append_all(&database, 0..35);
            database.answer(&key, WINDOW, &query, &Log).unwrap()
        });
        let first = answers.next().unwrap();
        assert_eq!(first.len(), ANSWER_BYTES);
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
