//! Every kernel, the portable one included, against plain modular arithmetic.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::lanes::MAX_TERMS;
use super::{
    Band, Digit, Group, Kernel, PACKED_PADDING, PANEL_GROUPS, PANEL_ROWS, PackedRun, Panel, Selectors, Share,
};
use crate::field::multiply;
use crate::grid::BAND_ROWS;
use crate::params::{BYTE_CENTRE, DEGREE, MAX_LEVELS, MODULUS_BITS, Q, RECORD_BYTES};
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

/// The kernels of this CPU, and the IFMA one with its two instructions emulated.
fn kernels() -> impl Iterator<Item = Kernel> {
    #[cfg(target_arch = "x86_64")]
    let emulated =
        super::avx512::Avx512::detect(super::ifma::Emulated).map(super::InstructionSet::EmulatedIfma);
    #[cfg(not(target_arch = "x86_64"))]
    let emulated = None;
    Kernel::available().chain(emulated.map(Kernel))
}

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

/// Columns in the order of a [`Share`].
fn interleaved(columns: &[Ciphertext]) -> Vec<Group> {
    let of = |group| {
        columns.iter().map(move |Ciphertext { a, b }| [a, b].map(|poly| poly.values.as_chunks().0[group]))
    };
    (0..DEGREE / 8).flat_map(of).collect()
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
        for kernel in kernels() {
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
            for kernel in kernels() {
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
        for kernel in kernels() {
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
        for terms in [0, 1, 3, 4, 6, MAX_TERMS] {
            let (inputs, ciphertexts) = (values.polys(terms), values.ciphertexts(terms));
            let digits: Vec<_> = inputs.iter().map(|of| Digit { of, shift: 37, bits: 13 }).collect();
            let start = values.ciphertexts(1)[0];
            let mut factors = vec![Poly::ZERO; terms];
            for (&digit, factor) in digits.iter().zip(&mut factors) {
                Kernel::portable().forward(digit, factor);
            }
            let expected = sum_of_products(&start, &factors, &ciphertexts);
            for kernel in kernels() {
                for (&digit, factor) in digits.iter().zip(&mut factors) {
                    kernel.forward_digit(digit, factor);
                }
                let mut sum = start;
                kernel.accumulate(&factors, &ciphertexts, &mut sum);
                assert_same(kernel, &sum, &expected);
            }
        }
    }
}

#[test]
fn panels_are_exact_whether_full_or_ragged() {
    for mut values in Values::each_kind() {
        for (rows, columns, missing) in [(PANEL_ROWS, 2, 0), (BAND_ROWS, 1, 5), (2 * BAND_ROWS, 4, 21)] {
            let cells = BAND_ROWS * columns;
            let mut records = values.polys(rows * columns);
            let held = records.len() - missing;
            records[held..].fill(Poly::ZERO);
            let selectors = [values.ciphertexts(rows), values.ciphertexts(rows)];
            let start = values.ciphertexts(columns);
            let expected = selectors.each_ref().map(|selectors| {
                let tile = |band: usize, column| &records[band * cells + column * BAND_ROWS..][..BAND_ROWS];
                let column = |column| {
                    let add =
                        |sum, band| sum_of_products(&sum, tile(band, column), &selectors[band * BAND_ROWS..]);
                    (0..rows / BAND_ROWS).fold(start[column], add)
                };
                (0..columns).map(column).collect::<Vec<_>>()
            });

            let mut bytes = vec![0xff; records.len() * POLY_BYTES + PACKED_PADDING];
            for (record, place) in records.iter().zip(bytes.chunks_mut(POLY_BYTES)) {
                pack::<MODULUS_BITS>(record, place);
            }

            for kernel in kernels() {
                let bands = rows / BAND_ROWS;
                let mut entered: Vec<Selectors> = bytemuck::zeroed_vec(2);
                for (selectors, entered) in selectors.iter().zip(&mut entered) {
                    for (row, selector) in selectors.iter().enumerate() {
                        kernel.enter_selector(selector, row, entered);
                    }
                    kernel.correct_selectors(entered, bands);
                }
                let mut sums = [interleaved(&start), interleaved(&start)];
                let mut shares: Vec<_> = entered
                    .iter()
                    .zip(&mut sums)
                    .map(|(selectors, sums)| Share { selectors, sums })
                    .collect();
                let mut panel: Box<Panel> = bytemuck::zeroed_box();
                // An earlier block leaves its records behind.
                for band in 0..rows / BAND_ROWS {
                    kernel.fill_panel(&vec![Poly::from_fn(|_| 1); cells][..], 0, band, 0, &mut panel);
                }
                panel.clear(rows / BAND_ROWS - 1, cells - missing..cells);
                for first_group in (0..DEGREE / 8).step_by(PANEL_GROUPS) {
                    for (band, records) in records[..held].chunks(cells).enumerate() {
                        let run = PackedRun {
                            bytes: &bytes[band * cells * POLY_BYTES..],
                            step: POLY_BYTES,
                            len: 7,
                        };
                        kernel.fill_panel(run, first_group, band, 0, &mut panel);
                        kernel.fill_panel(&records[run.len..], first_group, band, run.len, &mut panel);
                    }
                    kernel.add_panel(&mut panel, first_group, bands, &mut shares);
                }
                assert!(
                    sums == expected.each_ref().map(|columns| interleaved(columns)),
                    "{} differs",
                    kernel.name()
                );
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

        for kernel in kernels() {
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
        let zero = Ciphertext { a: Poly::ZERO, b: Poly::ZERO };
        for kernel in kernels() {
            let mut alone = x;
            kernel.subtract(&mut alone, &y);
            assert_same(kernel, &alone, &difference);
            for level in 0..MAX_LEVELS {
                let (mut even, mut odd) = (x, zero);
                kernel.separate(level, &mut even, &y, &mut odd);
                assert_same(kernel, &even, &sum);
                assert!(odd.a.values.iter().chain(&odd.b.values).all(|&value| value < Q));
                let power = Poly::from_fn(|slot| root_power(exponent_of(slot) << level));
                assert_same(kernel, &sum_of_products(&zero, &[power], &[odd]), &difference);
            }
        }
    }
}
