//! The client's whole side, in both formats, for `drills/constant_time.sh` to watch under valgrind.
//!
//! Every secret here comes from standard input, which the drill marks as undefined. An argument adds a
//! deliberate leak, to show that valgrind follows the secrets as far as that value.

use std::convert::Infallible;
use std::hint::black_box;
use std::io::{self, Read};

use aot_pir::{Format, MAX_WINDOW, SecretKey};
use rand::{Rng, SeedableRng, TryCryptoRng, TryRng};
use rand_chacha::ChaCha8Rng;

/// The seed of the masks is sent in the clear, and is the only draw of this length.
const SEED_BYTES: usize = 32;

struct Randomness {
    secret: ChaCha8Rng,
    public: ChaCha8Rng,
}

impl TryRng for Randomness {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.secret.try_next_u32()
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.secret.try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        if bytes.len() == SEED_BYTES { &mut self.public } else { &mut self.secret }.try_fill_bytes(bytes)
    }
}

impl TryCryptoRng for Randomness {}

fn main() -> io::Result<()> {
    let leak = std::env::args().nth(1).unwrap_or_default();
    let observe = |name: &str, byte: u8| match leak.split_once('-') {
        Some(("branch", of)) if of == name && black_box(byte) & 1 == 1 => println!("odd"),
        Some(("address", of)) if of == name => _ = black_box(black_box(&[0u8; 256])[usize::from(byte)]),
        _ => _ = black_box(byte),
    };
    let mut seed = [0; 32];
    io::stdin().read_exact(&mut seed)?;
    let rng = &mut Randomness { secret: ChaCha8Rng::from_seed(seed), public: ChaCha8Rng::seed_from_u64(1) };

    for format in [Format::Long, Format::Short] {
        let secret = SecretKey::generate_for(format, rng);
        observe("key", black_box(secret.evaluation_key(rng))[format.key_bytes() - 1]);
        for len in [1, 16, 300, 4096, 8192, 20_000, MAX_WINDOW] {
            let index = rng.next_u32() as usize & ((1 << len.ilog2()) - 1);
            observe("index", index as u8);
            observe("query", black_box(ask(&secret, len, index, rng))[SEED_BYTES]);

            let mut answer = vec![0; format.answer_bytes(len).unwrap()];
            rng.public.fill_bytes(&mut answer);
            observe("record", black_box(secret.decode(&answer).unwrap())[0]);
        }
    }
    Ok(())
}

/// Out of line, so that the drill can name the one branch that it allows: refusing a bad index.
#[inline(never)]
fn ask(secret: &SecretKey, len: usize, index: usize, rng: &mut Randomness) -> Vec<u8> {
    secret.query(len, index, rng).unwrap()
}
