//! Every kernel, the portable one included, against plain modular arithmetic.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Band, Digit, Kernel, PACKED_PADDING, PackedRun};
use crate::field::multiply;
use crate::grid::BAND_ROWS;
use crate::params::{BYTE_CENTRE, DEGREE, MODULUS_BITS, Q, RECORD_BYTES};
use crate::poly::{Ciphertext, Poly};
use crate::slots::{exponent_of, root_power};
use crate::wire::{POLY_BYTES, pack};

/// Ways to draw a value. The extremes are the ones that would overflow a lazy reduction.
const DRAWS: [fn(&mut ChaCha8Rng) -> u64; 4] = [
    |rng| rng.random_range(0..Q),
    |_| Q - 1,
    |_| 0,
    |rng| [0, 1, Q / 2, Q / 2 + 1, Q - 1][rng.random_range(0..5)],
];

struct Values(ChaCha8Rng, fn(&mut ChaCha8Rng) -> u64);

impl Values {
    fn each_kind() -> impl Iterator<Item = Self> {
        DRAWS.into_iter().map(|draw| Self(ChaCha8Rng::seed_from_u64(1), draw))
    }

    fn poly(&mut self) -> Poly {
        Poly::from_fn(|_| (self.1)(&mut self.0))
    }

    fn polys(&mut self, count: usize) -> Vec<Poly> {
        (0..count).map(|_| self.poly()).collect()
    }

    fn ciphertexts(&mut self, count: usize) -> Vec<Ciphertext> {
        (0..count).map(|_| Ciphertext { a: self.poly(), b: self.poly() }).collect()
    }
}

fn evaluate(coefficients: &Poly) -> Poly {
    Poly::from_fn(|slot| {
        let point = root_power(exponent_of(slot));
        coefficients.values.iter().rfold(0, |sum, &coefficient| (multiply(sum, point) + coefficient) % Q)
    })
}

fn sum_of_products(start: &Ciphertext, factors: &[Poly], ciphertexts: &[Ciphertext]) -> Ciphertext {
    let half = |of: fn(&Ciphertext) -> &Poly| {
        Poly::from_fn(|slot| {
            let products =
                factors.iter().zip(ciphertexts).map(|(x, y)| multiply(x.values[slot], of(y).values[slot]));
            (of(start).values[slot] + products.sum::<u64>()) % Q
        })
    };
    Ciphertext { a: half(|ciphertext| &ciphertext.a), b: half(|ciphertext| &ciphertext.b) }
}

#[track_caller]
fn assert_same<T: bytemuck::Pod>(kernel: Kernel, actual: &T, expected: &T) {
    assert!(bytemuck::bytes_of(actual) == bytemuck::bytes_of(expected), "{} differs", kernel.name());
}

#[test]
fn the_root_has_the_order_that_the_ring_needs() {
    assert_eq!(root_power(DEGREE), Q - 1);
}

#[test]
fn forward_evaluates_at_the_documented_points() {
    for mut values in Values::each_kind() {
        let input = values.poly();
        let expected = evaluate(&input);
        for kernel in Kernel::available() {
            let mut output = Poly::ZERO;
            kernel.forward(&input, &mut output);
            assert_same(kernel, &output, &expected);
        }
    }
}

#[test]
fn inverse_undoes_forward_and_adds_the_offset() {
    for mut values in Values::each_kind() {
        for offset in [0, 1, Q / 3, Q - 1] {
            let slots = values.poly();
            for kernel in Kernel::available() {
                let (mut shifted, mut again) = (Poly::ZERO, Poly::ZERO);
                kernel.inverse(&slots, offset, &mut shifted);
                assert!(shifted.values.iter().all(|&value| value < Q));
                kernel.forward(&Poly::from_fn(|at| (shifted.values[at] + Q - offset) % Q), &mut again);
                assert_same(kernel, &again, &slots);
            }
        }
    }
}

#[test]
fn records_and_digits_are_centred_as_they_are_read() {
    for mut values in Values::each_kind() {
        let input = values.poly();
        let record: [u8; RECORD_BYTES] = input.values.map(|value| (value >> 42) as u8);
        let of_record = evaluate(&Poly::from_fn(|at| (u64::from(record[at]) + Q - BYTE_CENTRE) % Q));
        let of_digit = evaluate(&Poly::from_fn(|at| ((input.values[at] >> 26) % 4096 + Q - 2048) % Q));
        for kernel in Kernel::available() {
            let mut output = Poly::ZERO;
            kernel.forward(&record, &mut output);
            assert_same(kernel, &output, &of_record);
            kernel.forward(Digit { of: &input, shift: 26, bits: 12 }, &mut output);
            assert_same(kernel, &output, &of_digit);
        }
    }
}

#[test]
fn sums_of_products_are_exact_up_to_the_most_terms() {
    for mut values in Values::each_kind() {
        for terms in [0, 1, 5, 16] {
            let (factors, ciphertexts) = (values.polys(terms), values.ciphertexts(terms));
            let start = values.ciphertexts(1)[0];
            let expected = sum_of_products(&start, &factors, &ciphertexts);
            for kernel in Kernel::available() {
                let mut sum = start;
                kernel.accumulate(&factors, &ciphertexts, &mut sum);
                assert_same(kernel, &sum, &expected);
            }
        }
    }
}

#[test]
fn tiles_are_exact_whether_packed_paired_or_partial() {
    for mut values in Values::each_kind() {
        let (records, selectors) = (values.polys(2 * BAND_ROWS), values.ciphertexts(BAND_ROWS));
        let start = values.ciphertexts(1)[0];
        let pair = [0, BAND_ROWS].map(|first| sum_of_products(&start, &records[first..], &selectors));
        let partial = [sum_of_products(&start, &records[..5], &selectors[9..])];

        // Every other place holds ones, which a load that strayed would pick up.
        let step = 2 * POLY_BYTES;
        let mut bytes = vec![0xff; records.len() * step - POLY_BYTES + PACKED_PADDING];
        for (record, place) in records.iter().zip(bytes.chunks_mut(step)) {
            pack::<MODULUS_BITS>(record, &mut place[..POLY_BYTES]);
        }
        let run = PackedRun { bytes: &bytes, step, len: records.len() };

        for kernel in Kernel::available() {
            let mut band: Box<Band> = bytemuck::zeroed_box();
            selectors
                .iter()
                .enumerate()
                .for_each(|(row, selector)| kernel.set_selector(&mut band, row, selector));
            let (mut both, mut packed, mut plain) = ([start; 2], [start], [start]);
            kernel.add_tiles(run, &band, 0, &mut both);
            kernel.add_tiles(PackedRun { len: 5, ..run }, &band, 9, &mut packed);
            kernel.add_tiles(&records[..5], &band, 9, &mut plain);
            assert_same(kernel, &both, &pair);
            assert_same(kernel, &packed, &partial);
            assert_same(kernel, &plain, &partial);
        }
    }
}

#[test]
fn sums_and_differences_are_reduced() {
    for mut values in Values::each_kind() {
        let operands = values.ciphertexts(2);
        let (x, y) = (operands[0], operands[1]);
        let sum = sum_of_products(&x, &[Poly::from_fn(|_| 1)], &[y]);
        let difference = sum_of_products(&x, &[Poly::from_fn(|_| Q - 1)], &[y]);
        for kernel in Kernel::available() {
            let (mut first, mut second, mut alone) = (x, y, x);
            kernel.sum_and_difference(&mut first, &mut second);
            kernel.subtract(&mut alone, &y);
            assert_same(kernel, &first, &sum);
            assert_same(kernel, &second, &difference);
            assert_same(kernel, &alone, &difference);
        }
    }
}
