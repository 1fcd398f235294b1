//! Who is in a group, by its admin's signature, and the notes by which admin and members keep in step.

use std::collections::BTreeSet;

use aot_wire::codec::Wire;
use aot_wire::crypto::{Hash, PublicKey, Signature, SigningKey, derive, hash};
use aot_wire::{Millis, secret, wire_enum, wire_struct};

use super::item::{AuthorId, Serial};
use crate::keys::{CellKey, Chain};
use crate::names;

pub const MAX_MEMBERS: usize = 50;
/// Former members whose last items can still be mended.
pub(crate) const MAX_FORMER: usize = 50;
/// Rosters whose items can.
pub(crate) const MAX_ROSTER_KEYS: usize = 16;
pub const MAX_MEMBER_NAME_BYTES: usize = 64;
/// It sets off the mark that tells like names apart, so no member's name may hold it.
pub(crate) const MARK_SIGN: char = '~';

secret! {
    /// Opens the items of one roster. Alone it opens no cell.
    pub(crate) struct RosterKey([u8; 32]);
}

wire_struct! {
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Member {
        /// For this group alone.
        pub key: PublicKey,
        pub name: String,
        pub joined: Serial,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Former {
        pub member: Member,
        /// No item of theirs is numbered higher.
        pub last: Millis,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Roster {
        pub serial: Serial,
        /// The admin is first.
        pub members: Vec<Member>,
        /// Newest first.
        pub former: Vec<Former>,
        signature: Signature,
    }

    /// Shows that the admin signed a roster, and nothing of what is in it.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct RosterProof {
        pub serial: Serial,
        pub digest: Hash,
        signature: Signature,
    }

    /// Shows the admin that a member's key belongs to the contact who sends this.
    #[derive(Clone, Debug)]
    pub(crate) struct Claim {
        pub key: PublicKey,
        pub name: String,
        signature: Signature,
    }
}

wire_enum! {
    /// Sent inside the conversation between the admin and one member. The admin's key names the group.
    #[derive(Clone, Debug)]
    pub(crate) enum Note {
        Invitation { group: PublicKey, title: String, admin_name: String } = 0,
        // From a member: the roster that it holds, and one that it waits for. Without any, it accepts an invitation.
        CheckIn { group: PublicKey, claim: Claim, held: Option<RosterProof>, awaited: Option<RosterProof> } = 1,
        Keys { group: PublicKey, roster: Roster, secret: Chain, roster_keys: Vec<(Serial, RosterKey)> } = 2,
        // From the admin, who may have been restored from a copy; and the answer of a member who knows more.
        AdminHolds { group: PublicKey, serial: Serial } = 3,
        Reminder { group: PublicKey, claim: Claim, roster: Roster, roster_keys: Vec<(Serial, RosterKey)> } = 4,
        Leaving { group: PublicKey, key: PublicKey } = 5,
        // The member with this key was removed, or the group has ended.
        Dismissal { group: PublicKey, key: PublicKey } = 6,
    }
}

pub(crate) fn author_id(key: &PublicKey) -> AuthorId {
    AuthorId::from_be_bytes(std::array::from_fn(|index| key.0[index]))
}

pub(crate) fn is_member_name(name: &str) -> bool {
    name.len() <= MAX_MEMBER_NAME_BYTES
        && name == name.trim()
        && names::is_usable(name)
        && !names::shows(name, MARK_SIGN)
        // It ends the name in a printed line.
        && !names::shows(name, ':')
}

impl RosterKey {
    pub fn cell_key(&self) -> CellKey {
        aot_wire::crypto::Secret::new(derive(&self.0, "roster items", &[]))
    }
}

impl Member {
    pub fn id(&self) -> AuthorId {
        author_id(&self.key)
    }
}

impl RosterProof {
    fn signed_bytes(serial: Serial, digest: &Hash) -> Hash {
        hash("roster proof", &[&serial.to_be_bytes(), digest])
    }

    pub fn is_by(&self, admin: &PublicKey) -> bool {
        admin.verifies(&Self::signed_bytes(self.serial, &self.digest), &self.signature)
    }
}

impl Roster {
    pub fn sign(serial: Serial, members: Vec<Member>, former: Vec<Former>, admin: &SigningKey) -> Self {
        let unsigned = Self { serial, members, former, signature: Signature([0; 64]) };
        Self {
            signature: admin.sign(&RosterProof::signed_bytes(serial, &unsigned.proof().digest)),
            ..unsigned
        }
    }

    pub fn proof(&self) -> RosterProof {
        let digest = hash("roster", &[&(self.members.clone(), self.former.clone()).to_bytes()]);
        RosterProof { serial: self.serial, digest, signature: self.signature }
    }

    pub fn is_valid(&self, admin: &PublicKey) -> bool {
        let ids: BTreeSet<AuthorId> = self.everyone().map(Member::id).collect();
        self.members.first().is_some_and(|first| first.key == *admin)
            && self.members.len() <= MAX_MEMBERS
            && self.former.len() <= MAX_FORMER
            && ids.len() == self.everyone().count()
            && self.everyone().all(|member| is_member_name(&member.name) && member.joined <= self.serial)
            && self.proof().is_by(admin)
    }

    /// Whether these can be the keys of this roster and of earlier ones.
    pub fn fits(&self, keys: &[(Serial, RosterKey)]) -> bool {
        keys.len() <= MAX_ROSTER_KEYS
            && keys.last().is_some_and(|(serial, _)| *serial == self.serial)
            && keys.is_sorted_by_key(|(serial, _)| *serial)
    }

    /// Former members too.
    pub fn everyone(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().chain(self.former.iter().map(|former| &former.member))
    }

    pub fn member(&self, id: AuthorId) -> Option<&Member> {
        self.members.iter().find(|member| member.id() == id)
    }

    pub fn lists(&self, key: &PublicKey) -> bool {
        self.members.iter().any(|member| member.key == *key)
    }

    pub fn has_dropped(&self, key: &PublicKey) -> bool {
        self.former.iter().any(|former| former.member.key == *key)
    }
}

impl Claim {
    fn signed_bytes(group: &PublicKey, identity: &PublicKey, name: &str) -> Hash {
        hash("group claim", &[&group.0, &identity.0, name.as_bytes()])
    }

    pub fn new(group: &PublicKey, identity: &PublicKey, name: &str, key: &SigningKey) -> Self {
        Self {
            key: key.public(),
            name: name.into(),
            signature: key.sign(&Self::signed_bytes(group, identity, name)),
        }
    }

    pub fn is_of(&self, group: &PublicKey, identity: &PublicKey) -> bool {
        is_member_name(&self.name)
            && self.key.verifies(&Self::signed_bytes(group, identity, &self.name), &self.signature)
    }
}

impl Note {
    pub fn group(&self) -> PublicKey {
        match self {
            Self::Invitation { group, .. }
            | Self::CheckIn { group, .. }
            | Self::Keys { group, .. }
            | Self::AdminHolds { group, .. }
            | Self::Reminder { group, .. }
            | Self::Leaving { group, .. }
            | Self::Dismissal { group, .. } => *group,
        }
    }

    /// A note takes the place of an undelivered one of the same kind about the same group, and a dismissal
    /// that of keys.
    pub fn topic(&self) -> u64 {
        let kind = match self {
            Self::Invitation { .. } => 0,
            Self::CheckIn { .. } => 1,
            Self::Keys { .. } | Self::Dismissal { .. } => 2,
            Self::AdminHolds { .. } => 3,
            Self::Reminder { .. } => 4,
            Self::Leaving { .. } => 5,
        };
        let digest = hash("note topic", &[&self.group().0, &[kind]]);
        u64::from_be_bytes(std::array::from_fn(|index| digest[index]))
    }
}
