//! The arithmetic on whole polynomials, where all the time goes.
//!
//! Each algorithm is written once, over the [`Lanes`] trait, and compiled for each instruction set. All
//! results are fully reduced, so every kernel gives the same bits.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx512;
#[cfg(target_arch = "x86_64")]
mod doubles;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod ifma;
mod lanes;
mod ntt;
mod panel;
mod pointwise;
mod portable;
#[cfg(test)]
mod tests;
mod tiles;
mod twiddles;

use crate::poly::{Ciphertext, Poly};
use lanes::Job;
pub use lanes::PACKED_PADDING;
pub use ntt::Digit;
use ntt::{Coefficients, Forward, Inverse};
use panel::{AddPanel, CorrectSelectors, EnterSelector, FillPanel};
pub use panel::{Group, PANEL_COLUMNS, PANEL_GROUPS, PANEL_ROWS, Panel, Selectors, Share};
use pointwise::{Accumulate, Separate, Subtract};
pub use portable::Portable;
use tiles::{AddTiles, Records, SetSelector};
pub use tiles::{Band, PackedRun};

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug)]
pub struct Kernel(InstructionSet);

#[derive(Clone, Copy, Debug)]
enum InstructionSet {
    #[cfg(target_arch = "x86_64")]
    Ifma(avx512::Avx512<ifma::Ifma>),
    #[cfg(all(test, target_arch = "x86_64"))]
    EmulatedIfma(avx512::Avx512<ifma::Emulated>),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512<avx512::Plain>),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    Portable,
}

impl Kernel {
    /// Every kernel that this CPU can run, from the fastest to the portable one.
    pub fn available() -> impl Iterator<Item = Self> {
        let detected = [
            #[cfg(target_arch = "x86_64")]
            ifma::Ifma::detect().and_then(avx512::Avx512::detect).map(InstructionSet::Ifma),
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect(avx512::Plain).map(InstructionSet::Avx512),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(InstructionSet::Avx2),
            Some(InstructionSet::Portable),
        ];
        detected.into_iter().flatten().map(Self)
    }

    /// The name of the instruction set.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Ifma(_) => "avx512-ifma",
            #[cfg(all(test, target_arch = "x86_64"))]
            InstructionSet::EmulatedIfma(_) => "emulated avx512-ifma",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(_) => "avx2",
            InstructionSet::Portable => "portable",
        }
    }

    pub(crate) fn fastest() -> Self {
        Self::available().next().unwrap_or(Self::portable())
    }

    pub(crate) fn portable() -> Self {
        Self(InstructionSet::Portable)
    }

    /// Puts the polynomial with these coefficients in NTT form.
    pub(crate) fn forward(self, coefficients: impl Coefficients, output: &mut Poly) {
        self.run(Forward::<_, true> { coefficients, output });
    }

    /// The same for a digit, but unreduced and in the kernel's own form, as [`Self::accumulate`] takes it.
    pub(crate) fn forward_digit(self, coefficients: Digit<'_>, output: &mut Poly) {
        self.run(Forward::<_, false> { coefficients, output });
    }

    /// Recovers the coefficients from NTT form, and adds `offset` to each, modulo Q.
    pub(crate) fn inverse(self, input: &Poly, offset: u64, output: &mut Poly) {
        self.run(Inverse { input, offset, output });
    }

    /// Adds each of at most 32 `ciphertexts`, times its factor from [`Self::forward_digit`], to `sum`.
    pub(crate) fn accumulate(self, factors: &[Poly], ciphertexts: &[Ciphertext], sum: &mut Ciphertext) {
        self.run(Accumulate { factors, ciphertexts, sum });
    }

    pub(crate) fn set_selector(self, band: &mut Band, row: usize, selector: &Ciphertext) {
        self.run(SetSelector { band, row, selector });
    }

    /// Adds an equal share of `records` to each column, each times its selector from `first_row` on.
    pub(crate) fn add_tiles<const COLUMNS: usize>(
        self,
        records: impl Records,
        band: &Band,
        first_row: usize,
        columns: &mut [Ciphertext; COLUMNS],
    ) {
        self.run(AddTiles { records, band, first_row, columns });
    }

    pub(crate) fn enter_selector(self, selector: &Ciphertext, row: usize, selectors: &mut Selectors) {
        self.run(EnterSelector { selector, row, selectors });
    }

    /// Makes `selectors` ready for [`Self::add_panel`] with the same number of bands.
    pub(crate) fn correct_selectors(self, selectors: &mut Selectors, bands: usize) {
        self.run(CorrectSelectors { selectors, bands });
    }

    /// Copies the slots of `records` from `first_group` on to one band of `panel`, from `first_cell` on.
    pub(crate) fn fill_panel(
        self,
        records: impl Records,
        first_group: usize,
        band: usize,
        first_cell: usize,
        panel: &mut Panel,
    ) {
        self.run(FillPanel { records, first_group, band, first_cell, panel });
    }

    /// Adds the records of `panel`, each times its row's selector, to the columns of every share.
    pub(crate) fn add_panel(
        self,
        panel: &mut Panel,
        first_group: usize,
        bands: usize,
        shares: &mut [Share<'_>],
    ) {
        self.run(AddPanel { panel, first_group, bands, shares });
    }

    /// Replaces x with x − y.
    pub(crate) fn subtract(self, x: &mut Ciphertext, y: &Ciphertext) {
        self.run(Subtract { x: &mut x.a, y: &y.a });
        self.run(Subtract { x: &mut x.b, y: &y.b });
    }

    /// Replaces x with x + y, and writes (x − y) / X^(2^level) to `odd`.
    pub(crate) fn separate(self, level: usize, x: &mut Ciphertext, y: &Ciphertext, odd: &mut Ciphertext) {
        self.run(Separate { level, x: &mut x.a, y: &y.a, odd: &mut odd.a });
        self.run(Separate { level, x: &mut x.b, y: &y.b, odd: &mut odd.b });
    }

    fn run(self, job: impl Job) {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Ifma(lanes) => lanes.run(job),
            #[cfg(all(test, target_arch = "x86_64"))]
            InstructionSet::EmulatedIfma(lanes) => job.run(lanes),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(lanes) => lanes.run(job),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(lanes) => lanes.run(job),
            InstructionSet::Portable => Portable::new().run(job),
        }
    }
}
