//! PIR keys, queries and answers. They have fixed lengths, so the input is also laid over valid ones.
#![no_main]

use std::sync::LazyLock;

use aot_pir::{ANSWER_BYTES, Database, EvaluationKey, RECORD_BYTES, RecordSource, SecretKey, Window};

struct Fixture {
    secret: SecretKey,
    key_bytes: Vec<u8>,
    key: EvaluationKey,
    query: Vec<u8>,
}

static FIXTURE: LazyLock<Fixture> = LazyLock::new(|| {
    let rng = &mut aot_lab::sim::stream(1, "pir", 0);
    let secret = SecretKey::generate(rng);
    let (key_bytes, query) = (secret.evaluation_key(rng), secret.query(4, 1, rng).unwrap());
    Fixture { key: EvaluationKey::from_bytes(&key_bytes).unwrap(), secret, key_bytes, query }
});

struct Ones;

impl RecordSource for Ones {
    fn read(&self, _: u64, record: &mut [u8; RECORD_BYTES]) -> std::io::Result<()> {
        record.fill(1);
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, u32, u64, u64, &[u8])| {
    let (choice, at, first, stride, patch) = input;
    let patched = |valid: &[u8]| {
        let mut bytes = valid.to_vec();
        bytes.iter_mut().skip(at as usize % valid.len()).zip(patch).for_each(|(byte, new)| *byte = *new);
        if choice >= 224 { patch.to_vec() } else { bytes }
    };
    let window = Window { first, stride, len: usize::from(choice / 8 % 6) };
    match choice % 8 {
        0 => _ = EvaluationKey::from_bytes(&patched(&FIXTURE.key_bytes)),
        1..=3 => _ = FIXTURE.secret.decode(&patched(&[0; ANSWER_BYTES])),
        _ => {
            let answer = Database::new(0).answer(&FIXTURE.key, window, &patched(&FIXTURE.query), &Ones);
            assert!(answer.map_or(true, |answer| FIXTURE.secret.decode(&answer).is_ok()));
        }
    }
});
