//! The fold: each encrypted bit of the column number keeps one half of the columns.

use bytemuck::{Pod, Zeroable};

use crate::expand::{Expansion, Workspace};
use crate::kernel::Kernel;
use crate::params::{FOLD_DIGITS, Gadgets, SQUARE_GADGET};
use crate::poly::Ciphertext;

/// An RGSW encryption of a bit: −s·bit times each weight of the gadget for `a`, and then the bit times each
/// weight of the gadget for `b`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct EncryptedBit([Ciphertext; FOLD_DIGITS]);

/// The chosen one of `columns`. The expansion has made the leaves of all rows, and no more.
pub fn fold<'a>(
    kernel: Kernel,
    expansion: &mut Expansion<'_>,
    mut columns: &'a mut [Ciphertext],
    bit: &mut EncryptedBit,
    workspace: &mut Workspace,
) -> &'a Ciphertext {
    let &Gadgets { fold_a, fold_b, .. } = expansion.key.format().gadgets();
    while columns.len() > 1 {
        bit.take_next(kernel, expansion, workspace);
        let (lower, upper) = columns.split_at_mut(columns.len() / 2);
        for (low, high) in lower.iter_mut().zip(upper) {
            // low + bit·(high − low)
            kernel.subtract(high, low);
            workspace.decomposer.add_products(kernel, &[(&high.a, fold_a), (&high.b, fold_b)], &bit.0, low);
        }
        columns = lower;
    }
    &columns[0]
}

impl EncryptedBit {
    fn take_next(&mut self, kernel: Kernel, expansion: &mut Expansion<'_>, workspace: &mut Workspace) {
        let key = expansion.key;
        let &Gadgets { fold_a, fold_b, .. } = key.format().gadgets();
        let (for_a, for_b) = self.0.split_at_mut(fold_a.digits);
        for (digit, times_secret) in for_a.iter_mut().enumerate() {
            let leaf = expansion.next_leaf(workspace);
            if let Some(same) = (0..fold_b.digits).find(|&other| fold_b.weight(other) == fold_a.weight(digit))
            {
                for_b[same].clone_from(leaf);
            }
            // −s·(b − a·s) = (0 − b·s) + a·s²
            times_secret.a.clone_from(&leaf.b);
            times_secret.b.values.fill(0);
            workspace.decomposer.add_products(
                kernel,
                &[(&leaf.a, SQUARE_GADGET)],
                key.square(),
                times_secret,
            );
        }
    }
}
