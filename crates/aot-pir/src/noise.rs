//! The noise analysis of `docs/pir.md` as code, checked against real answers.
//!
//! `cargo test -p aot-pir noise -- --nocapture` prints the tables.

use std::f64::consts::LOG2_E;
use std::io;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::gadget::Gadget;
use crate::grid::{Grid, Tree};
use crate::params::{
    ANSWER_A_BITS, ANSWER_B_BITS, BYTE_CENTRE, BYTE_SCALE, DEGREE, ERROR_COINS, FOLD_GADGET, LEVEL_GADGETS,
    MODULUS_BITS, SQUARE_GADGET,
};
use crate::{Database, EvaluationKey, MAX_WINDOW, RECORD_BYTES, RecordSource, SecretKey, Window};

const N: f64 = DEGREE as f64;
const ERROR_VARIANCE: f64 = ERROR_COINS as f64 / 2.0;

/// The expected squared lengths of s and of s².
const SECRET_NORM: f64 = N * 2.0 / 3.0;
const SQUARE_NORM: f64 = 2.0 * SECRET_NORM * SECRET_NORM;

/// The variance of rounding to a multiple of `step`.
fn rounding(step: u64) -> f64 {
    (step as f64).powi(2) / 12.0
}

/// What a gadget product adds, given the variance of its rows and the squared length of their message.
fn product(gadget: Gadget, row_variance: f64, message_norm: f64) -> f64 {
    let digit_square = (f64::from(1 << gadget.bits).powi(2) + 2.0) / 12.0;
    gadget.digits as f64 * N * digit_square * row_variance
        + message_norm * rounding(gadget.weight(gadget.digits - 1))
}

fn leaf(tree: Tree) -> f64 {
    let levels = &LEVEL_GADGETS[..=tree.depth() as usize];
    levels
        .iter()
        .fold(ERROR_VARIANCE, |node, &gadget| 2.0 * node + product(gadget, ERROR_VARIANCE, SECRET_NORM))
}

/// The variance from the scan, the fold and the final rounding, when every bit of the column is 1.
fn stages(grid: Grid, byte_square: f64) -> [f64; 3] {
    let scan = grid.rows() as f64 * N * byte_square * leaf(grid.row_tree());
    let for_b = leaf(grid.column_tree());
    let for_a = SECRET_NORM * for_b + product(SQUARE_GADGET, ERROR_VARIANCE, SQUARE_NORM);
    let halving = product(FOLD_GADGET, for_a, SECRET_NORM) + product(FOLD_GADGET, for_b, 1.0);
    let switch = SECRET_NORM * rounding(1 << (MODULUS_BITS - ANSWER_A_BITS))
        + rounding(1 << (MODULUS_BITS - ANSWER_B_BITS));
    [scan, f64::from(grid.column_bits) * halving, switch]
}

/// log₂ of the chance that any coefficient's noise reaches half a step, by the sub-Gaussian tail bound.
fn failure_bits(variance: f64) -> f64 {
    // Decoding sees the noise in whole units of the small modulus, which can cost one of them.
    let limit = (BYTE_SCALE / 2 - (1 << (MODULUS_BITS - ANSWER_A_BITS))) as f64;
    (2.0 * N).log2() - LOG2_E * limit * limit / (2.0 * variance)
}

#[derive(Clone, Copy, Debug)]
enum Bytes {
    Uniform,
    /// Each byte is 0 or 255: the largest magnitude.
    Extreme,
    /// Each record is all 0 or all 255: the largest magnitude, nearly all at one frequency.
    Flat,
}

impl Bytes {
    fn mean_square(self) -> f64 {
        let largest = (BYTE_CENTRE * BYTE_CENTRE) as f64;
        if matches!(self, Self::Uniform) { largest / 3.0 } else { largest }
    }
}

impl RecordSource for Bytes {
    fn read(&self, position: u64, record: &mut [u8; RECORD_BYTES]) -> io::Result<()> {
        ChaCha8Rng::seed_from_u64(position).fill_bytes(record);
        let extreme = |byte: u8| (byte & 1) * u8::MAX;
        match self {
            Self::Uniform => {}
            Self::Extreme => *record = record.map(extreme),
            Self::Flat => *record = [extreme(record[0]); RECORD_BYTES],
        }
        Ok(())
    }
}

/// The mean square of the noise in answers for the last record of a window, each under a new key.
fn measure(len: usize, bytes: Bytes) -> f64 {
    const KEYS: u64 = 4;
    let mut record = [0; RECORD_BYTES];
    bytes.read(len as u64 - 1, &mut record).unwrap();
    let mut total = 0.0;
    for seed in 0..KEYS {
        let rng = &mut ChaCha8Rng::seed_from_u64(u64::MAX - seed);
        let secret = SecretKey::generate(rng);
        let key = EvaluationKey::from_bytes(&secret.evaluation_key(rng)).unwrap();
        let query = secret.query(len, len - 1, rng).unwrap();
        let answer =
            Database::new(0).answer(&key, Window { first: 0, stride: 1, len }, &query, &bytes).unwrap();
        for (&phase, byte) in secret.answer_phase(&answer).unwrap().values.iter().zip(record) {
            // At the top of a word, the difference wraps as the modulus does.
            let message = u64::from(byte).wrapping_sub(BYTE_CENTRE) << (u64::BITS - u8::BITS);
            let noise = (phase << (u64::BITS - ANSWER_A_BITS)).wrapping_sub(message).cast_signed();
            total += ((noise >> (u64::BITS - MODULUS_BITS)) as f64).powi(2);
        }
    }
    total / (KEYS as f64 * N)
}

fn sigma_bits(variance: f64) -> f64 {
    variance.log2() / 2.0
}

#[test]
fn every_window_fails_less_than_once_in_2_to_the_60() {
    for len in 1..=MAX_WINDOW {
        let variance = stages(Grid::new(len).unwrap(), Bytes::Extreme.mean_square()).iter().sum();
        assert!(failure_bits(variance) < -60.0, "{len} records");
    }
}

#[test]
fn measured_noise_agrees_with_the_analysis() {
    println!("| Window | Bytes | Scan | Fold | Rounding | Predicted | Measured | Failure |");
    for len in [16, 4096, 16_384, MAX_WINDOW] {
        for bytes in [Bytes::Uniform, Bytes::Extreme, Bytes::Flat] {
            let parts = stages(Grid::new(len).unwrap(), bytes.mean_square());
            let [scan, fold, switch] = parts.map(sigma_bits);
            let failure = failure_bits(parts.iter().sum());
            let (predicted, measured) = (sigma_bits(parts.iter().sum()), sigma_bits(measure(len, bytes)));
            println!(
                "| {len} | {bytes:?} | {scan:.2} | {fold:.2} | {switch:.2} | {predicted:.2} | {measured:.2} \
                 | 2^{failure:.0} |"
            );
            // The noise of a flat record is close to one sine wave, so an answer is only a few samples.
            let tolerance = if matches!(bytes, Bytes::Flat) { 0.25 } else { 0.05 };
            assert!((measured - predicted).abs() < tolerance, "{len} records of {bytes:?} bytes");
        }
    }
}
