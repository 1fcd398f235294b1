//! What a group's members are called here. Each chooses its own name, so one that could pass for a contact,
//! a channel, another member or the user gets a mark from its key.

use aot_wire::crypto::PublicKey;

use super::group::{Group, Role};
use super::item::AuthorId;
use super::roster::{MARK_SIGN, author_id};
use crate::names::LookAlikes;
use crate::{Author, ContactId, Mailbox};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberStanding {
    Member,
    /// Only the admin sees these: a contact who has accepted and is not in a roster yet; one who has been
    /// asked; and one who has not shown that their client knows groups.
    Joining,
    Invited,
    MustUpgrade,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberInfo {
    pub name: String,
    /// The contact that this member is known to be.
    pub contact: Option<String>,
    pub standing: MemberStanding,
    pub is_admin: bool,
    pub is_self: bool,
    pub is_two_faced: bool,
    pub(crate) key: Option<PublicKey>,
    pub(crate) contact_id: Option<ContactId>,
}

#[derive(Clone, Copy, PartialEq)]
enum Bearer {
    Contact(ContactId),
    Member(AuthorId),
}

pub struct Labels {
    names: LookAlikes<Bearer>,
    /// Members who are known to be contacts.
    known: Vec<(AuthorId, ContactId)>,
    own: AuthorId,
}

impl Labels {
    pub fn of(&self, author: &Author) -> String {
        let contact =
            self.known.iter().find(|(id, _)| *id == author.id).map(|(_, contact)| Bearer::Contact(*contact));
        let is_other = |bearer: &Bearer| *bearer != Bearer::Member(author.id) && Some(*bearer) != contact;
        if author.id != self.own && self.names.bearers(&author.name).any(is_other) {
            format!("{} {MARK_SIGN}{:08x}", author.name, author.id)
        } else {
            author.name.clone()
        }
    }
}

fn known_contacts(group: &Group) -> Vec<(AuthorId, ContactId)> {
    match &group.role {
        Role::Admin { seats } => seats
            .seats
            .iter()
            .filter_map(|seat| Some((author_id(&seat.member.as_ref()?.0), seat.contact)))
            .collect(),
        Role::Member { admin } => vec![(author_id(&group.key), *admin)],
        Role::Former => Vec::new(),
    }
}

impl Mailbox {
    /// `None` for anything but a group.
    pub fn labels(&self, id: ContactId) -> Option<Labels> {
        let group = self.streams.all.get(&id)?.group()?;
        let contacts =
            self.contacts.values().map(|contact| (contact.name.as_str(), Bearer::Contact(contact.id)));
        let streams =
            self.streams.all.values().map(|stream| (stream.name.as_str(), Bearer::Contact(stream.id)));
        let members = group.roster.iter().flat_map(|roster| roster.everyone());
        let members = members.map(|member| (member.name.as_str(), Bearer::Member(member.id())));
        Some(Labels {
            names: LookAlikes::among(
                contacts.chain(streams).chain(members).chain([("You", Bearer::Member(group.own_id()))]),
            ),
            known: known_contacts(group),
            own: group.own_id(),
        })
    }

    pub fn members(&self, id: ContactId) -> Vec<MemberInfo> {
        let Some((group, labels)) =
            self.streams.all.get(&id).and_then(|stream| stream.group()).zip(self.labels(id))
        else {
            return Vec::new();
        };
        let describe =
            |key: Option<PublicKey>, name: String, contact_id: Option<ContactId>, standing| MemberInfo {
                name,
                contact: contact_id.and_then(|contact| self.name_of(contact)).map(String::from),
                standing,
                is_admin: key == Some(group.key),
                is_self: key == Some(group.own_key),
                is_two_faced: key.is_some_and(|key| group.two_faced.contains(&author_id(&key))),
                key,
                contact_id,
            };
        let label =
            |key: &PublicKey, name: &str| labels.of(&Author { id: author_id(key), name: name.into() });
        let listed = group.members().iter().map(|member| {
            let contact = labels.known.iter().find(|(id, _)| *id == member.id()).map(|(_, contact)| *contact);
            describe(Some(member.key), label(&member.key, &member.name), contact, MemberStanding::Member)
        });
        let unlisted =
            group.seats().into_iter().flat_map(|seats| &seats.seats).filter_map(|seat| match &seat.member {
                Some((key, _)) if group.member(author_id(key)).is_some() => None,
                Some((key, name)) => {
                    Some(describe(Some(*key), label(key, name), Some(seat.contact), MemberStanding::Joining))
                }
                None => {
                    let standing =
                        if seat.is_invited { MemberStanding::Invited } else { MemberStanding::MustUpgrade };
                    Some(describe(None, self.name_of(seat.contact)?.into(), Some(seat.contact), standing))
                }
            });
        listed.chain(unlisted).collect()
    }
}
