//! What the cells of groups and channels hold. An *item* is one signed piece of one author's stream; whoever
//! holds it can send it again, under a new tag and encrypted afresh.

use aot_wire::codec::{Reader, VERSION, Wire};
use aot_wire::crypto::{Hash, PublicKey, Random, Signature, SigningKey, hash};
use aot_wire::{Millis, wire_enum, wire_struct};
use zeroize::Zeroizing;

use super::mending::SignedSummary;
use super::roster::{RosterKey, RosterProof};
use crate::frame::{Header, MessageId};
use crate::keys::PLAINTEXT_BYTES;

/// A cell less its version, its kind of content and a roster's serial.
const SEALED_BYTES: usize = PLAINTEXT_BYTES - 1 - 1 - 8;

/// The start of a member's key. No two in a roster have the same.
pub type AuthorId = u32;
/// When a roster was made, so that not even a restored admin uses one twice. 0 in a channel.
pub(crate) type Serial = Millis;
pub type ItemId = u128;

wire_enum! {
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) enum Part {
        // Readers who joined after `previous_roster` are not missing the message before this one.
        Fragment { header: Header, previous_roster: Serial, index: u32, bytes: Vec<u8> } = 0,
        Cancel { message: MessageId } = 1,
    }

    pub(crate) enum Content {
        // Sealed once more, so that only the members of its own roster can read it when it is sent again.
        Item { roster: Serial, sealed: Box<[u8; SEALED_BYTES]> } = 0,
        Summary { summary: SignedSummary } = 1,
        Announcement { proof: RosterProof } = 2,
    }
}

wire_struct! {
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Item {
        pub author: AuthorId,
        /// Its number: the time, which rises strictly, also for a profile that was restored.
        pub at: Millis,
        pub part: Part,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct SignedItem {
        pub item: Item,
        signature: Signature,
    }

    /// What is remembered of an item, also once the user has deleted its message.
    #[derive(Clone, Copy, Debug)]
    pub(crate) struct Entry {
        pub id: ItemId,
        pub at: Millis,
        pub author: AuthorId,
        pub roster: Serial,
        /// As its author numbered it.
        pub message: MessageId,
        /// `None` for a cancellation.
        pub index: Option<u32>,
        /// Of what a reader is shown. An honest author signs one for each fragment.
        pub wording: u128,
    }
}

fn start_of(digest: &Hash) -> u128 {
    u128::from_be_bytes(std::array::from_fn(|index| digest[index]))
}

/// A short, salted stand-in for an item. Two differ unless they were made for this very salt.
pub(crate) fn mark(id: ItemId, salt: u128) -> u32 {
    (id.wrapping_mul(salt | 1) >> 96) as u32
}

/// Authors choose their messages' numbers, so each has a range of its own in a reader's store.
pub(crate) fn local_id(author: AuthorId, message: MessageId) -> MessageId {
    let digest = hash("stream message", &[&author.to_be_bytes(), &message.to_be_bytes()]);
    if message == 0 { 0 } else { (start_of(&digest) as u64).max(1) }
}

impl Item {
    /// `stream` is the key of the group's admin or of the channel's author.
    fn digest(&self, stream: &PublicKey, roster: Serial) -> Hash {
        hash("stream item", &[&stream.0, &roster.to_be_bytes(), &Zeroizing::new(self.to_bytes())])
    }

    pub fn sign(self, stream: &PublicKey, roster: Serial, key: &SigningKey) -> (SignedItem, Entry) {
        let digest = self.digest(stream, roster);
        let entry = self.entry(&digest, roster);
        (SignedItem { item: self, signature: key.sign(&digest) }, entry)
    }

    fn entry(&self, digest: &Hash, roster: Serial) -> Entry {
        let (message, index, wording) = match &self.part {
            Part::Fragment { header, index, bytes, .. } => {
                let shown = (header.length, header.file_name.clone()).to_bytes();
                (header.id, Some(*index), start_of(&hash("wording", &[&shown, bytes])))
            }
            Part::Cancel { message } => (*message, None, 0),
        };
        Entry { id: start_of(digest), at: self.at, author: self.author, roster, message, index, wording }
    }
}

impl Entry {
    /// A first fragment holds its message's place, so it travels as a text does.
    pub fn is_bulk(&self) -> bool {
        self.index.is_some_and(|index| index > 0)
    }
}

impl SignedItem {
    pub fn verify(&self, stream: &PublicKey, roster: Serial, author: &PublicKey) -> Option<Entry> {
        let digest = self.item.digest(stream, roster);
        author.verifies(&digest, &self.signature).then(|| self.item.entry(&digest, roster))
    }

    pub fn seal(&self, roster: Serial, key: &RosterKey, rng: &mut Random) -> Content {
        Content::Item { roster, sealed: key.cell_key().seal(&Zeroizing::new(self.to_bytes()), rng) }
    }

    pub fn open(sealed: &[u8], key: &RosterKey) -> Option<Self> {
        Self::from_padded(&key.cell_key().open(sealed)?)
    }

    pub fn from_padded(plaintext: &[u8]) -> Option<Self> {
        let signed = Self::take(&mut Reader::new(plaintext)).ok()?;
        let is_valid = match &signed.item.part {
            Part::Fragment { header, index, bytes, .. } => header.id != 0 && header.fits(*index, bytes),
            Part::Cancel { .. } => true,
        };
        is_valid.then_some(signed)
    }
}

impl Content {
    pub fn from_padded(plaintext: &[u8]) -> Option<Self> {
        let (version, content) = <(u8, Self)>::take(&mut Reader::new(plaintext)).ok()?;
        (version == VERSION).then_some(content)
    }
}
