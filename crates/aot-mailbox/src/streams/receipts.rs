//! A member's word that it has stored a message: a tag on a cover cell, which costs nobody a fetch. Only that
//! member and the author can compute it, so no other member can forge one.

use std::collections::BTreeMap;

use aot_wire::crypto::{PublicKey, Secret, SigningSeed, derive, hash};
use aot_wire::envelope::Tag;
use aot_wire::secret;
use curve25519_dalek::edwards::CompressedEdwardsY;
use sha2::{Digest, Sha512};
use zeroize::Zeroizing;

use super::item::AuthorId;
use crate::MessageId;

secret! {
    struct PairKey([u8; 32]);
}

#[derive(Clone, Default)]
pub(crate) struct PairKeys(BTreeMap<PublicKey, Option<PairKey>>);

/// X25519 between two Ed25519 keys, whose scalars are made alike (RFC 8032, section 5.1.5).
fn agree(ours: &SigningSeed, theirs: &PublicKey) -> Option<PairKey> {
    let expanded: Zeroizing<[u8; 64]> = Zeroizing::new(Sha512::digest(ours.expose()).into());
    let point = CompressedEdwardsY(theirs.0).decompress().filter(|point| !point.is_small_order())?;
    let shared =
        Zeroizing::new(point.to_montgomery().mul_clamped(std::array::from_fn(|index| expanded[index])).0);
    Some(PairKey(hash("member pair", &[&shared[..]])))
}

impl PairKeys {
    /// The tag by which `reader`, who is one of the two, says that it has stored the other's message.
    pub fn receipt(
        &mut self,
        ours: &SigningSeed,
        theirs: &PublicKey,
        reader: AuthorId,
        message: MessageId,
    ) -> Option<Tag> {
        let key = self.0.entry(*theirs).or_insert_with(|| agree(ours, theirs)).as_ref()?;
        let context = [&reader.to_be_bytes()[..], &message.to_be_bytes()].concat();
        Some(Tag(u64::from_be_bytes(derive(&key.0, "receipt", &context))))
    }
}
