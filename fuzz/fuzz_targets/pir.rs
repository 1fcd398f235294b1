//! PIR keys, queries, batches and answers. They have fixed lengths, so the input is also laid over valid ones.
#![no_main]

use std::sync::LazyLock;

use aot_pir::{
    Database, EvaluationKey, Format, MAX_WINDOW, Part, RECORD_BYTES, RecordSource, SecretKey, Window,
};

/// The window that the valid queries are for, which has two columns, and the index that they ask for.
const WINDOW_LEN: usize = 19;
const INDEX: usize = 17;

struct Client {
    secret: SecretKey,
    key_bytes: Vec<u8>,
    key: EvaluationKey,
    query: Vec<u8>,
}

static CLIENTS: LazyLock<[Client; 2]> = LazyLock::new(|| {
    let rng = &mut aot_lab::sim::stream(1, "pir", 0);
    [Format::Long, Format::Short].map(|format| {
        let secret = SecretKey::generate_for(format, rng);
        let (key_bytes, query) = (secret.evaluation_key(rng), secret.query(WINDOW_LEN, INDEX, rng).unwrap());
        Client { key: EvaluationKey::from_bytes(&key_bytes).unwrap(), secret, key_bytes, query }
    })
});

static DATABASE: LazyLock<Database> = LazyLock::new(|| {
    let database = Database::new(8);
    for position in 0..8 {
        database.append(position, &record_at(position));
    }
    database
});

fn record_at(position: u64) -> [u8; RECORD_BYTES] {
    [position as u8; RECORD_BYTES]
}

struct Log;

impl RecordSource for Log {
    fn read(&self, position: u64, record: &mut [u8; RECORD_BYTES]) -> std::io::Result<()> {
        *record = record_at(position);
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, u8, u32, u64, u64, &[u8])| {
    let (choice, shape, at, first, stride, patch) = input;
    let patched = |valid: &[u8]| {
        let mut bytes = valid.to_vec();
        bytes.iter_mut().skip(at as usize % valid.len()).zip(patch).for_each(|(byte, new)| *byte = *new);
        if choice >= 224 { patch.to_vec() } else { bytes }
    };
    let [client, other] = [8, 16].map(|bit| &CLIENTS[usize::from(choice & bit != 0)]);
    let part = |window| Part { database: &DATABASE, window, source: &Log };
    match choice % 8 {
        0 => _ = EvaluationKey::from_bytes(&patched(&client.key_bytes)),
        1..=3 => {
            let len = client.key.format().answer_bytes(if shape < 128 { 1 } else { MAX_WINDOW }).unwrap();
            let answer = patched(&vec![0; len]);
            assert!(client.secret.decode(&answer).is_ok() || answer.len() != len);
        }
        4 | 5 => {
            let window = Window { first, stride, len: usize::from(shape % 24) };
            let answer = DATABASE.answer(&client.key, window, &patched(&client.query), &Log);
            assert!(answer.map_or(true, |answer| client.secret.decode(&answer).is_ok()));
        }
        _ => {
            // Whatever shares its batch, a valid query gets its record from the second part.
            let len = usize::from(shape) % (INDEX + 1);
            let parts =
                [Window { first, stride, len }, Window { first: 0, stride: 1, len: WINDOW_LEN - len }];
            let queries = [(&client.key, &patched(&client.query)[..]), (&other.key, &other.query)];
            if let Ok(answers) = aot_pir::answer_batch(&parts.map(part), &queries) {
                let record = other.secret.decode(answers[1].as_ref().unwrap()).unwrap();
                assert!(*record == record_at((INDEX - len) as u64));
            }
        }
    }
});
