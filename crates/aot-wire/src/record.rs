//! Records: a cell and its board's signature, sealed for oblivious transfer.
//!
//! In the paper: section 4.3, publishing messages.

use aot_ot::{Blind, Element, PAYLOAD_BYTES, RECORD_BYTES};

use crate::codec::Wire;
use crate::crypto::{Hash, Random, Signature, Suite, hash, random};
use crate::directory::{Descriptor, NodeId};
use crate::envelope::{CELL_BYTES, Cell, Tag, Tagged};
use crate::keys::NodeKeys;
use crate::merkle::{self, SaltSeed};

pub type Record = [u8; RECORD_BYTES];
pub type KeyRequest = [u8; aot_ot::REQUEST_BYTES];
pub type KeyAnswer = [u8; aot_ot::ANSWER_BYTES];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenError {
    /// The key half was not answered with the board's published key.
    Proof,
    /// The key is right, but the record's seal or signature is not.
    Record,
}

/// Which record: the input of the VOPRF.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub position: u64,
    pub tag: Tag,
}

impl Label {
    fn bytes(&self) -> [u8; 16] {
        ((u128::from(self.position) << 64) | u128::from(self.tag.0)).to_be_bytes()
    }

    pub fn request(&self, suite: &dyn Suite, blind: &Blind) -> KeyRequest {
        suite.request_key(&self.bytes(), blind)
    }

    /// Unblinds `answer`, opens `record` with it and checks the signature inside.
    pub fn open(
        &self,
        suite: &dyn Suite,
        board: &Descriptor,
        blind: &Blind,
        answer: &KeyAnswer,
        record: &Record,
    ) -> Result<Tagged, OpenError> {
        let payload = match suite.open_record(&self.bytes(), blind, answer, &board.transfer_key, record) {
            Ok(payload) => payload,
            Err(aot_ot::Error::Seal) => return Err(OpenError::Record),
            Err(_) => return Err(OpenError::Proof),
        };
        self.signed_cell(suite, &board.id, &payload).ok_or(OpenError::Record)
    }

    /// The same with an answer that another board relayed, so that a failure may be either one's fault.
    pub fn open_relayed(
        &self,
        suite: &dyn Suite,
        board: &NodeId,
        blind: &Blind,
        answer: &Element,
        record: &Record,
    ) -> Option<Tagged> {
        self.signed_cell(suite, board, &suite.relayed_keys().open(&self.bytes(), blind, answer, record)?)
    }

    fn signed_cell(
        &self,
        suite: &dyn Suite,
        board: &NodeId,
        payload: &[u8; PAYLOAD_BYTES],
    ) -> Option<Tagged> {
        let (signature, cell) = <(Signature, Cell)>::from_bytes(payload).ok()?;
        let tagged = Tagged { tag: self.tag, cell };
        suite.verify(board, &signed_bytes(self.position, &tagged.digest()), &signature).then_some(tagged)
    }
}

/// `digest` is that of `tagged`, which the board has already computed.
pub fn seal(
    suite: &dyn Suite,
    keys: &NodeKeys,
    position: u64,
    tagged: &Tagged,
    digest: &Hash,
    rng: &mut Random,
) -> Record {
    let mut payload = [0; PAYLOAD_BYTES];
    let (signature, cell) = payload.split_at_mut(PAYLOAD_BYTES - CELL_BYTES);
    signature.copy_from_slice(&suite.sign(&keys.signing, &signed_bytes(position, digest)).0);
    cell.copy_from_slice(&tagged.cell[..]);
    suite.seal_record(&keys.transfer, &Label { position, tag: tagged.tag }.bytes(), &payload, random(rng))
}

pub fn digest(record: &Record) -> Hash {
    hash("record", &[record])
}

/// What a step commits to.
pub fn root(records: &[Record]) -> Hash {
    merkle::root(&SaltSeed::PUBLIC, &records.iter().map(digest).collect::<Vec<_>>())
}

fn signed_bytes(position: u64, cell_digest: &Hash) -> Hash {
    hash("published", &[&position.to_be_bytes(), cell_digest])
}
