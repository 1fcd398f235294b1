//! The noise analysis of `docs/pir.md` as code, checked against real answers.
//!
//! `cargo test -p aot-pir noise -- --nocapture` prints the tables.

use std::f64::consts::LOG2_E;
use std::io;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::answer::Answer;
use crate::batch::answer_rounded;
use crate::gadget::Gadget;
use crate::grid::{Grid, Leaf};
use crate::params::{
    ANSWER_A_BITS, BYTE_CENTRE, BYTE_SCALE, DEGREE, ERROR_COINS, Gadgets, MODULUS_BITS, QUIET_WINDOW,
    SHORT_QUERY_BITS, SMALL_GADGET, SMALL_MODULUS_BITS, SQUARE_GADGET,
};
use crate::{
    Database, EvaluationKey, Format, MAX_WINDOW, Part, RECORD_BYTES, RecordSource, SecretKey, Window,
};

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

/// The variance of rounding a coefficient to its top `bits` bits.
fn rounding_to(bits: u32) -> f64 {
    rounding(1 << (MODULUS_BITS - bits))
}

fn leaf(format: Format, leaf: Leaf) -> f64 {
    let gadgets = format.gadgets().levels;
    let switch = |level: usize| gadgets[level].map(|gadget| product(gadget, ERROR_VARIANCE, SECRET_NORM));
    let query = match format {
        Format::Long => ERROR_VARIANCE,
        Format::Short => ERROR_VARIANCE + rounding_to(SHORT_QUERY_BITS),
    };
    (0..leaf.levels).fold(query, |node, level| {
        2.0 * node + switch(level).unwrap_or_else(|| 2.0 * switch(level + 1).unwrap())
    })
}

/// The noise of an answer when every bit of the column is 1.
struct Noise {
    /// The variance from the scan, the fold, the switch to the small ring, and the final rounding.
    stages: [f64; 4],
    /// The step to which a short answer's `b` is rounded. That error is too large to count as Gaussian,
    /// but it is at most half a step.
    coarse_step: u64,
}

impl Noise {
    fn predict(grid: Grid, bytes: Bytes) -> Self {
        let format = grid.format;
        let scan = grid.rows() as f64 * N * bytes.mean_square() * leaf(format, grid.leaf(0));

        let &Gadgets { fold_a, fold_b, .. } = format.gadgets();
        let for_b = leaf(format, grid.leaf(grid.leaves() - 1));
        let for_a = SECRET_NORM * for_b + product(SQUARE_GADGET, ERROR_VARIANCE, SQUARE_NORM);
        let halving = product(fold_a, for_a, SECRET_NORM) + product(fold_b, for_b, 1.0);
        let fold = f64::from(grid.column_bits) * halving;

        let b_bits = format.answer_b_bits(grid.len);
        let of_a = SECRET_NORM * format.answer_degree() as f64 / N * rounding_to(ANSWER_A_BITS);
        match format {
            Format::Long => Self { stages: [scan, fold, 0.0, of_a + rounding_to(b_bits)], coarse_step: 0 },
            Format::Short => {
                // Two halves of N/2 coefficients meet as many errors as one factor of N.
                let scale = f64::from(1 << (MODULUS_BITS - SMALL_MODULUS_BITS));
                let switch = product(SMALL_GADGET, ERROR_VARIANCE * scale * scale, SECRET_NORM);
                Self { stages: [scan, fold, switch, of_a], coarse_step: 1 << (MODULUS_BITS - b_bits) }
            }
        }
    }

    fn variance(&self) -> f64 {
        self.stages.iter().sum()
    }

    /// log₂ of the chance that any coefficient's noise reaches half a step, by the sub-Gaussian tail
    /// bound, if the variance is `excess` times the prediction.
    fn failure_bits(&self, excess: f64) -> f64 {
        // Decoding sees the noise in whole units of the small modulus, which can cost one of them.
        let limit = (BYTE_SCALE / 2 - self.coarse_step / 2 - (1 << (MODULUS_BITS - ANSWER_A_BITS))) as f64;
        (2.0 * N).log2() - LOG2_E * limit * limit / (2.0 * excess * self.variance())
    }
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

/// The noise of each coefficient of answers for the last record of a window, each under a new key.
fn measure(grid: Grid, bytes: Bytes, b_bits: fn(Format, usize) -> u32) -> Vec<f64> {
    const KEYS: u64 = 4;
    let Grid { format, len, .. } = grid;
    let mut record = [0; RECORD_BYTES];
    bytes.read(len as u64 - 1, &mut record).unwrap();
    let clients: Vec<_> = (0..KEYS)
        .map(|seed| {
            let rng = &mut ChaCha8Rng::seed_from_u64(u64::MAX - seed);
            let secret = SecretKey::generate_for(format, rng);
            let key = EvaluationKey::from_bytes(&secret.evaluation_key(rng)).unwrap();
            let query = secret.query(len, len - 1, rng).unwrap();
            (secret, key, query)
        })
        .collect();
    let queries: Vec<_> = clients.iter().map(|(_, key, query)| (key, &query[..])).collect();
    let part =
        Part { database: &Database::new(0), window: Window { first: 0, stride: 1, len }, source: &bytes };

    let mut noises = Vec::new();
    for ((secret, ..), answer) in clients.iter().zip(answer_rounded(&[part], &queries, b_bits).unwrap()) {
        let answer = Answer::read_rounded(format, b_bits(format, len), &answer.unwrap()).unwrap();
        for (&phase, byte) in secret.answer_phase(&answer).values.iter().zip(record) {
            // At the top of a word, the difference wraps as the modulus does.
            let message = u64::from(byte).wrapping_sub(BYTE_CENTRE) << (u64::BITS - u8::BITS);
            let noise = (phase << (u64::BITS - ANSWER_A_BITS)).wrapping_sub(message).cast_signed();
            noises.push((noise >> (u64::BITS - MODULUS_BITS)) as f64);
        }
    }
    noises
}

/// Leaves out the coarse rounding of a short answer's `b`, which would drown the noise that is predicted.
fn without_coarse_rounding(format: Format, len: usize) -> u32 {
    match format {
        Format::Long => format.answer_b_bits(len),
        Format::Short => ANSWER_A_BITS,
    }
}

fn sigma_bits(variance: f64) -> f64 {
    variance.log2() / 2.0
}

fn check_agreement(format: Format, lens: &[usize]) {
    let mut table = format!(
        "{format:?}\n| Window | Bytes | Scan | Fold | Switch | Rounding | Predicted | Measured | Failure |\n"
    );
    for &len in lens {
        for bytes in [Bytes::Uniform, Bytes::Extreme, Bytes::Flat] {
            let grid = Grid::new(format, len).unwrap();
            let noise = Noise::predict(grid, bytes);
            let [scan, fold, switch, rounding] = noise.stages.map(sigma_bits);
            let (predicted, failure) = (sigma_bits(noise.variance()), noise.failure_bits(1.0));
            let samples = measure(grid, bytes, without_coarse_rounding);
            let measured = sigma_bits(samples.iter().map(|x| x * x).sum::<f64>() / samples.len() as f64);
            table += &format!(
                "| {len} | {bytes:?} | {scan:.2} | {fold:.2} | {switch:.2} | {rounding:.2} | {predicted:.2} \
                 | {measured:.2} | 2^{failure:.0} |\n"
            );
            // The noise of a flat record is close to one sine wave, so an answer is only a few samples.
            let tolerance = if matches!(bytes, Bytes::Flat) { 0.25 } else { 0.05 };
            assert!((measured - predicted).abs() < tolerance, "{table}");
        }
    }
    println!("{table}");
}

#[test]
fn every_window_fails_less_than_once_in_2_to_the_60() {
    for format in [Format::Long, Format::Short] {
        for len in 1..=MAX_WINDOW {
            let noise = Noise::predict(Grid::new(format, len).unwrap(), Bytes::Extreme);
            assert!(noise.failure_bits(1.0) < -60.0, "{format:?}, {len} records");
            // The prediction is for an average key, so an unlucky one needs room too.
            assert!(noise.failure_bits(1.4) < -40.0, "{format:?}, {len} records");
        }
    }
}

#[test]
fn the_noise_of_long_answers_agrees_with_the_analysis() {
    check_agreement(Format::Long, &[16, 4096, 16_384, MAX_WINDOW]);
}

#[test]
fn the_noise_of_short_answers_agrees_with_the_analysis() {
    check_agreement(Format::Short, &[16, 4096, QUIET_WINDOW, 16_384, MAX_WINDOW]);
}

#[test]
fn coarse_rounding_moves_a_short_answer_by_at_most_half_a_step() {
    for len in [16, QUIET_WINDOW + 1] {
        let grid = Grid::new(Format::Short, len).unwrap();
        let [fine, sent] = [without_coarse_rounding, Format::answer_b_bits]
            .map(|b_bits| measure(grid, Bytes::Uniform, b_bits));
        let largest = fine.iter().zip(sent).map(|(fine, sent)| (fine - sent).abs()).fold(0.0, f64::max);
        let half_step = Noise::predict(grid, Bytes::Uniform).coarse_step as f64 / 2.0;
        assert!((0.99 * half_step..=half_step).contains(&largest), "{len} records");
    }
}
