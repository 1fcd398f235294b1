//! A user's long-term keys, and the handshake that starts a conversation from an address alone.
//!
//! In the paper: section 5, handshake.

use aot_wire::{secret, wire_struct};
use zeroize::Zeroizing;

use crate::code::Address;
use crate::frame::CallId;
use crate::keys::PairingSecret;
use aot_wire::Millis;
use aot_wire::codec::{Reader, Wire};
use aot_wire::crypto::kem::{self, Coins, KemSecret, KemSeed};
use aot_wire::crypto::{Hash, PublicKey, Random, Secret, Signature, SigningKey, SigningSeed, derive, hash};
use aot_wire::directory::Directory;
use aot_wire::envelope::{CELL_BYTES, Cell, Tag, Tagged};

const HPKE_INFO: &[u8] = b"aot1 handshake";

secret! {
    pub struct IdentitySeed([u8; 32]);
}

pub(crate) struct Identity {
    pub signing: SigningKey,
    kem: KemSecret,
}

wire_struct! {
    /// The content of a handshake.
    #[derive(Clone, Debug)]
    pub(crate) struct Call {
        pub caller: PublicKey,
        pub secret: PairingSecret,
        pub first_epoch: u64,
        pub sent_at: Millis,
    }
}

/// The tag under which `recipient` is called. With one tag in the network it says nothing of them.
pub fn handshake_tag(directory: &Directory, recipient: &PublicKey) -> Tag {
    let number = u32::from(hash("handshake lane", &[&recipient.0])[0]) % directory.params.handshake_tags;
    Tag(u64::from_be_bytes(derive(&directory.network_id(), "handshake tag", &number.to_be_bytes())))
}

/// Sixty digits that two users compare to know that nobody stands between them.
pub(crate) fn safety_number(ours: &PublicKey, theirs: &PublicKey) -> String {
    let digest = hash("safety number", &[&ours.min(theirs).0, &ours.max(theirs).0]);
    let bytes: [u8; 96] = derive(&digest, "digits", &[]);
    let groups =
        bytes.as_chunks::<8>().0.iter().map(|group| format!("{:05}", u64::from_be_bytes(*group) % 100_000));
    groups.collect::<Vec<_>>().join(" ")
}

/// A handshake to nobody. X-Wing ciphertexts do not show whose key they are for.
pub(crate) fn decoy(tag: Tag, rng: &mut Random) -> Option<Tagged> {
    let nobody = KemSecret::new(&KemSeed::random(rng));
    let cell =
        nobody.public().seal(HPKE_INFO, &[], &[0; CELL_BYTES - kem::OVERHEAD_BYTES], &Coins::random(rng))?;
    Some(Tagged { tag, cell: cell.try_into().ok()? })
}

pub(crate) fn call_id(secret: &PairingSecret) -> CallId {
    derive(secret.expose(), "call id", &[])
}

impl IdentitySeed {
    /// A random number that a profile keeps for life, for the courier's choice among ways side by side.
    pub fn lane(&self) -> u32 {
        u32::from_be_bytes(derive(self.expose(), "lane", &[]))
    }
}

impl Identity {
    pub fn new(seed: &IdentitySeed) -> Self {
        Self {
            signing: SigningKey::new(&SigningSeed::new(derive(&seed.0, "identity signing", &[]))),
            kem: KemSecret::new(&KemSeed::new(derive(&seed.0, "identity kem", &[]))),
        }
    }

    pub fn public(&self) -> PublicKey {
        self.signing.public()
    }

    pub fn address(&self) -> Address {
        Address { identity: self.public(), key: self.kem.public().clone() }
    }

    /// `None` if the address holds no valid key.
    pub fn seal_call(
        &self,
        directory: &Directory,
        to: &Address,
        call: &Call,
        rng: &mut Random,
    ) -> Option<Tagged> {
        let coins = Coins::random(rng);
        let (encapsulated, _) = to.key.encapsulate(&coins)?;
        let signature = self.signing.sign(&signed_bytes(directory, to, &encapsulated[..], call));
        let mut plaintext = Zeroizing::new((call.clone(), signature).encode());
        plaintext.resize(CELL_BYTES - kem::OVERHEAD_BYTES, 0);
        let cell = to.key.seal(HPKE_INFO, &[], &plaintext, &coins)?.try_into().ok()?;
        Some(Tagged { tag: handshake_tag(directory, &to.identity), cell })
    }

    /// `None` if the cell is for someone else, or its signature was made for another ciphertext.
    pub fn open_call(&self, directory: &Directory, cell: &Cell) -> Option<Call> {
        let plaintext = Zeroizing::new(self.kem.open(HPKE_INFO, &[], &cell[..])?);
        let (version, (call, signature)) =
            <(u8, (Call, Signature))>::take(&mut Reader::new(&plaintext)).ok()?;
        let message = signed_bytes(directory, &self.address(), &cell[..kem::CIPHERTEXT_BYTES], &call);
        (version == aot_wire::codec::VERSION && call.caller.verifies(&message, &signature)).then_some(call)
    }
}

fn signed_bytes(directory: &Directory, to: &Address, encapsulated: &[u8], call: &Call) -> Hash {
    hash(
        "handshake",
        &[&directory.network_id(), &to.to_bytes(), encapsulated, &Zeroizing::new(call.to_bytes())],
    )
}
