//! A published record, with all that a third party needs to open it.

use aot_ot::Blind;

use super::Invalid;
use crate::crypto::Suite;
use crate::directory::{Descriptor, Directory, Role};
use crate::envelope::Tagged;
use crate::message::ProvenRecord;
use crate::record::{self, Label, OpenError};

wire_struct! {
    #[derive(Clone, Debug)]
    pub struct Exhibit {
        pub proven: ProvenRecord,
        /// Of the key request. It is no secret: the record was asked for by its position.
        pub blind: [u8; 64],
    }
}

/// An [`Exhibit`] whose board has been shown to commit to it.
pub struct Located<'a> {
    pub board: &'a Descriptor,
    pub log: u64,
    pub label: Label,
    exhibit: &'a Exhibit,
}

impl Exhibit {
    pub fn locate<'a>(&'a self, suite: &dyn Suite, directory: &'a Directory) -> Result<Located<'a>, Invalid> {
        let ProvenRecord { before, step, head, opening, record, .. } = &self.proven;
        let board = directory.node(&head.signer).filter(|node| node.role == Role::Board);
        let board = board.ok_or(Invalid("the head is not from a board of this network"))?;
        let head = head.by(suite, &board.id).ok_or(Invalid("the head's signature is wrong"))?;
        if before.after(step) != head.cursor() {
            return Err(Invalid("the head does not commit to the step"));
        }
        let tag = step.tags.get(opening.index as usize).copied();
        let tag = tag
            .filter(|_| opening.at(&step.records_root, opening.index) == Some(&record::digest(record)))
            .ok_or(Invalid("the step does not commit to the record"))?;
        let label = Label { position: before.length.wrapping_add(opening.index.into()), tag };
        Ok(Located { board, log: head.log, label, exhibit: self })
    }
}

impl Located<'_> {
    /// `None` if the record does not open under the board's own key, which no honest board causes.
    pub fn content(&self, suite: &dyn Suite) -> Result<Option<Tagged>, Invalid> {
        let Exhibit { proven, blind } = self.exhibit;
        match self.label.open(suite, self.board, &Blind::new(*blind), &proven.key_half, &proven.record) {
            Ok(tagged) => Ok(Some(tagged)),
            Err(OpenError::Record) => Ok(None),
            Err(OpenError::Proof) => Err(Invalid("the record's key has no valid proof")),
        }
    }
}
