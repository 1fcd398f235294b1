//! Cells, their tags, and the envelopes that carry them to a mix.
//!
//! In the paper: section 4.2, sending and processing messages.

use crate::codec::Wire;
use crate::crypto::kem::{self, Coins, KemSecret};
use crate::crypto::{Hash, Random, Suite, hash, random};
use crate::directory::NodeId;
use crate::statement::MixKey;

/// A record holds a cell and the board's signature.
pub const CELL_BYTES: usize = aot_ot::PAYLOAD_BYTES - 64;
const LETTER_BYTES: usize = 8 + CELL_BYTES + 8 + 32;
const SEALED_BYTES: usize = LETTER_BYTES + kem::OVERHEAD_BYTES;
pub const ENVELOPE_BYTES: usize = 32 + 8 + SEALED_BYTES;
pub const TAGGED_BYTES: usize = 8 + CELL_BYTES;

const HPKE_INFO: &[u8] = b"aot1 envelope";

pub type Cell = Box<[u8; CELL_BYTES]>;
/// The start of the hash of a mix's key.
pub type MixKeyId = [u8; 8];

/// What a board publishes about a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u64);

wire_newtype!(Tag);

wire_struct! {
    /// The paper's (M, k).
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Tagged {
        pub tag: Tag,
        pub cell: Cell,
    }

    /// What a mix finds in an envelope.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Letter {
        pub tagged: Tagged,
        /// The start of the period in which it was made, in Unix seconds.
        pub period: u64,
        pub mix: NodeId,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Envelope {
        pub mix: NodeId,
        pub key: MixKeyId,
        pub sealed: Box<[u8; SEALED_BYTES]>,
    }
}

impl Tagged {
    pub fn dummy(suite: &dyn Suite, rng: &mut Random) -> Self {
        let mut cell = Box::new([0; CELL_BYTES]);
        suite.noise(rng, &mut cell[..]);
        Self { tag: Tag(u64::from_be_bytes(random(rng))), cell }
    }

    pub fn digest(&self) -> Hash {
        hash("cell", &[&self.tag.0.to_be_bytes(), &self.cell[..]])
    }
}

impl Envelope {
    /// The same arguments always give the same envelope. `None` if the mix's key is not valid.
    pub fn seal(suite: &dyn Suite, key: &MixKey, letter: &Letter, coins: &Coins) -> Option<Self> {
        let sealed = suite.seal(&key.public, HPKE_INFO, &letter.to_bytes(), coins)?.try_into().ok()?;
        Some(Self { mix: letter.mix, key: key.id(), sealed })
    }

    pub fn open(&self, suite: &dyn Suite, key: &KemSecret) -> Option<Letter> {
        let letter = Letter::from_bytes(&suite.open(key, HPKE_INFO, &self.sealed[..])?).ok()?;
        (letter.mix == self.mix).then_some(letter)
    }

    pub fn digest(&self) -> Hash {
        hash("envelope", &[&self.mix.0, &self.key, &self.sealed[..]])
    }
}
