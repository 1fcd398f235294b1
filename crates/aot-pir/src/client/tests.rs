//! Transfers would still succeed with a weak secret or no errors at all, so these look at them directly.

use std::collections::HashSet;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::EvaluationKey;
use crate::field::multiply;
use crate::poly::Ciphertext;
use crate::wire::Reader;

fn signed_coefficients(poly: &Poly) -> Vec<i64> {
    let lifted = coefficients(poly, Q / 2);
    lifted.values.iter().map(|value| value.cast_signed() - (Q / 2).cast_signed()).collect()
}

/// The low `bits` bits of `value`, as a signed number.
fn wrapped(value: i64, bits: u32) -> i64 {
    value << (i64::BITS - bits) >> (i64::BITS - bits)
}

/// The coefficients of the phase of `ciphertext`, less `scale · message`.
fn error_of(ciphertext: &Ciphertext, secret: &Poly, message: &Poly, scale: u64) -> Vec<i64> {
    signed_coefficients(&Poly::from_fn(|slot| {
        let masked = multiply(ciphertext.a.values[slot], secret.values[slot]);
        (ciphertext.b.values[slot] + 2 * Q - masked - multiply(message.values[slot], scale)) % Q
    }))
}

/// The mask and the error of each ciphertext.
#[derive(Default)]
struct Seen(Vec<(Poly, Vec<i64>)>);

impl Seen {
    fn add(&mut self, ciphertext: &Ciphertext, error: Vec<i64>) {
        assert!(error.iter().all(|value| value.abs() <= ERROR_COINS.into()));
        let variance = error.iter().map(|value| value * value).sum::<i64>() as f64 / DEGREE as f64;
        assert!((9.0..12.0).contains(&variance), "variance {variance}");
        self.0.push((ciphertext.a, error));
    }

    fn assert_distinct(&self, count: usize) {
        assert_eq!(self.0.iter().map(|(mask, _)| &mask.values).collect::<HashSet<_>>().len(), count);
        assert_eq!(self.0.iter().map(|(_, error)| error).collect::<HashSet<_>>().len(), count);
    }
}

#[test]
fn the_secrets_are_evenly_ternary_and_unrelated() {
    let key = SecretKey::generate_for(Format::Short, &mut ChaCha8Rng::seed_from_u64(1));
    let secrets = [&key.secret, key.small_secret.as_ref().unwrap()].map(|secret| signed_coefficients(secret));
    for secret in &secrets {
        let counts = [-1, 0, 1].map(|value| secret.iter().filter(|&&found| found == value).count());
        assert_eq!(counts.iter().sum::<usize>(), DEGREE);
        assert!(counts.iter().all(|count| count.abs_diff(DEGREE / 3) < 80), "{counts:?}");
    }
    let equal = secrets[0].iter().zip(&secrets[1]).filter(|(large, small)| large == small).count();
    assert!(equal.abs_diff(DEGREE / 3) < 80, "{equal}");
}

#[test]
fn every_row_of_a_key_has_its_own_mask_and_error() {
    for format in [Format::Long, Format::Short] {
        let rng = &mut ChaCha8Rng::seed_from_u64(2);
        let key = SecretKey::generate_for(format, rng);
        let parsed = EvaluationKey::from_bytes(&key.evaluation_key(rng)).unwrap();
        let mut seen = Seen::default();

        let mut image = Poly::ZERO;
        for (level, gadget) in format.gadgets().levels.iter().enumerate() {
            Automorphism::of_level(level).apply([&key.secret], [&mut image]);
            for (digit, row) in parsed.level(level).iter().enumerate() {
                seen.add(row, error_of(row, &key.secret, &image, Q - gadget.unwrap().weight(digit)));
            }
        }
        let square = Poly::from_fn(|slot| multiply(key.secret.values[slot], key.secret.values[slot]));
        for (digit, row) in parsed.square().iter().enumerate() {
            seen.add(row, error_of(row, &key.secret, &square, SQUARE_GADGET.weight(digit)));
        }
        for (number, row) in parsed.small().iter().enumerate() {
            let power = transformed(&Poly::from_fn(|at| u64::from(at == number / SMALL_GADGET.digits)));
            let weight = SMALL_GADGET.weight(number % SMALL_GADGET.digits) >> 25;
            let message = product(&key.secret, &power);
            let error = error_of(row, key.small_secret.as_ref().unwrap(), &message, Q - weight);
            seen.add(row, error.into_iter().map(|value| wrapped(value, SMALL_MODULUS_BITS)).collect());

            let mask = coefficients(&row.a, 0);
            let high = mask.values.iter().filter(|&&value| value >> (SMALL_MODULUS_BITS - 1) == 1).count();
            assert!(high.abs_diff(DEGREE / 4) < 80, "{high} high coefficients");
        }
        seen.assert_distinct(format.large_rows() + format.small_rows());
    }
}

#[test]
fn every_long_query_has_its_own_mask_and_error() {
    let rng = &mut ChaCha8Rng::seed_from_u64(3);
    let key = SecretKey::generate(rng);
    let message = transformed(&selection(Grid::new(Format::Long, 4096).unwrap(), 77));
    let mut seen = Seen::default();
    for _ in 0..2 {
        let bytes = key.query(4096, 77, rng).unwrap();
        let mut reader = Reader::new(&bytes, crate::QUERY_BYTES).unwrap();
        let mut query = Ciphertext { a: Poly::ZERO, b: Poly::ZERO };
        reader.masks().fill(&mut query.a);
        reader.poly(&mut query.b).unwrap();
        seen.add(&query, error_of(&query, &key.secret, &message, 1));
    }
    seen.assert_distinct(2);
}

/// Rounding hides a short query's error, so this makes the whole ciphertext again from the same randomness.
#[test]
fn a_short_query_is_part_of_a_ciphertext_with_its_own_mask_and_error() {
    let key = SecretKey::generate_for(Format::Short, &mut ChaCha8Rng::seed_from_u64(4));
    let grid = Grid::new(Format::Short, 4096).unwrap();
    let message = transformed(&selection(grid, 77));
    let mut seen = Seen::default();
    for seed in 0..100 {
        let bytes = key.query(grid.len, 77, &mut ChaCha8Rng::seed_from_u64(seed)).unwrap();
        let mut reader = Reader::new(&bytes, bytes.len()).unwrap();
        let mut a = Poly::ZERO;
        reader.masks().fill(&mut a);
        let mut sent = vec![0; grid.leaves()];
        reader.values(SHORT_QUERY_BITS, &mut sent).unwrap();

        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let whole =
            Ciphertext { a, b: *key.encrypt(&message, 1, &mut Masks::begin(rng, &mut Vec::new()), rng) };
        let b = coefficients(&whole.b, 1 << 13);
        assert!((0..grid.leaves()).map(|number| b.values[grid.leaf(number).coefficient] >> 14).eq(sent));
        seen.add(&whole, error_of(&whole, &key.secret, &message, 1));
    }
    seen.assert_distinct(100);
}
