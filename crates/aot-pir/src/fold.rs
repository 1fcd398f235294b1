//! The fold: each encrypted bit of the column number keeps one half of the columns.

use bytemuck::{Pod, Zeroable};

use crate::error::Error;
use crate::evaluation_key::EvaluationKey;
use crate::expand::LeafSink;
use crate::gadget::Decomposer;
use crate::kernel::Kernel;
use crate::params::{FOLD_GADGET, SQUARE_GADGET};
use crate::poly::Ciphertext;

/// An RGSW encryption of a bit.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct EncryptedBit {
    /// Encryptions of −s·bit times each weight.
    for_a: [Ciphertext; FOLD_GADGET.digits],
    /// Encryptions of the bit times each weight.
    for_b: [Ciphertext; FOLD_GADGET.digits],
}

/// Leaves the chosen one of `columns` in the first place.
pub struct Fold<'a> {
    pub kernel: Kernel,
    pub key: &'a EvaluationKey,
    pub bit: &'a mut EncryptedBit,
    pub columns: &'a mut [Ciphertext],
}

impl LeafSink for Fold<'_> {
    fn take(
        &mut self,
        leaf: usize,
        ciphertext: &Ciphertext,
        decomposer: &mut Decomposer,
    ) -> Result<(), Error> {
        let digit = leaf % FOLD_GADGET.digits;
        self.bit.for_b[digit].clone_from(ciphertext);

        // −s·(b − a·s) = (0 − b·s) + a·s²
        let times_secret = &mut self.bit.for_a[digit];
        times_secret.a.clone_from(&ciphertext.b);
        times_secret.b.values.fill(0);
        decomposer.add_product(self.kernel, &ciphertext.a, SQUARE_GADGET, self.key.square(), times_secret);

        if digit + 1 == FOLD_GADGET.digits {
            self.halve(self.columns.len() >> (leaf / FOLD_GADGET.digits), decomposer);
        }
        Ok(())
    }
}

impl Fold<'_> {
    fn halve(&mut self, remaining: usize, decomposer: &mut Decomposer) {
        let (lower, upper) = self.columns[..remaining].split_at_mut(remaining / 2);
        for (low, high) in lower.iter_mut().zip(upper) {
            // low + bit·(high − low)
            self.kernel.subtract(high, low);
            decomposer.add_product(self.kernel, &high.a, FOLD_GADGET, &self.bit.for_a, low);
            decomposer.add_product(self.kernel, &high.b, FOLD_GADGET, &self.bit.for_b, low);
        }
    }
}
