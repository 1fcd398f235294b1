//! The notes that pass between a group's admin and its members, inside their conversations.

use aot_wire::codec::Wire;
use aot_wire::crypto::PublicKey;
use aot_wire::{Millis, wire_struct};
use zeroize::Zeroizing;

use super::admin::Notes;
use super::group::Role;
use super::roster::{MAX_ROSTER_KEYS, Note, is_member_name};
use super::stream::Stream;
use crate::keys::MAX_CHAIN_STEPS;
use crate::{ContactId, Mailbox, names};

pub const MAX_GROUP_REQUESTS: usize = 64;
const REQUESTS_OF_A_CONTACT: usize = 8;

wire_struct! {
    /// A contact's invitation to a group, which waits for the user.
    #[derive(Clone, Debug)]
    pub(crate) struct GroupRequest {
        pub from: ContactId,
        pub group: PublicKey,
        pub title: String,
        pub admin_name: String,
        pub received_at: Millis,
    }
}

impl Mailbox {
    /// A contact that is gone, or is not known to understand notes, gets none.
    pub(crate) fn send_notes(&mut self, notes: Notes) {
        for (id, note) in notes {
            if let Some(contact) = self.contacts.get_mut(&id) {
                contact.send_note(note.topic(), &Zeroizing::new(note.encode()), &mut self.cx);
            }
        }
    }

    pub(crate) fn on_note(&mut self, from: ContactId, bytes: &[u8]) {
        let (Ok(note), Some(identity)) =
            (Note::decode(bytes), self.contacts.get(&from).and_then(|contact| contact.identity))
        else {
            return;
        };
        let (key, mut notes) = (note.group(), Notes::new());
        let is_about =
            |stream: &&mut Stream| stream.group().is_some_and(|group| group.key == key && !group.has_ended());
        let Some(stream) = self.streams.all.values_mut().find(is_about) else {
            return self.on_note_without_group(from, note);
        };
        let (id, own_identity, cx) = (stream.id, self.cx.identity.public(), &mut self.cx);
        let Some(group) = stream.group_mut() else { return };
        let is_from_admin = matches!(group.role, Role::Member { admin } if admin == from);
        let reminder =
            is_from_admin.then(|| group.reminder(&own_identity)).flatten().map(|note| (from, note));
        let (is_admin, mut has_new_keys) = (group.seats().is_some(), false);
        match note {
            Note::CheckIn { claim, held, awaited, .. }
                if is_admin
                    && claim.is_of(&key, &identity)
                    && held.iter().chain(&awaited).all(|proof| proof.is_by(&key)) =>
            {
                group.on_check_in(from, claim, [held, awaited], cx, &mut notes)
            }
            Note::Reminder { claim, roster, roster_keys, .. }
                if is_admin
                    && claim.is_of(&key, &identity)
                    && roster.is_valid(&key)
                    && roster.fits(&roster_keys) =>
            {
                let proof = roster.proof();
                group.on_reminder(roster, roster_keys, cx);
                group.on_check_in(from, claim, [Some(proof), None], cx, &mut notes);
            }
            // Whoever is not in the group answers the same.
            Note::CheckIn { .. } | Note::Reminder { .. } => return self.on_note_without_group(from, note),
            Note::Leaving { key, .. } => group.on_leaving(from, key),
            Note::AdminHolds { serial, .. } if is_from_admin && serial < group.serial() => {
                notes.extend(reminder)
            }
            Note::AdminHolds { serial, .. }
                if is_from_admin && (serial > group.serial() || group.awaited.is_some()) =>
            {
                *group.check_in_at = 0
            }
            // The admin has forgotten that we accepted.
            Note::Invitation { .. } if is_from_admin => *group.check_in_at = 0,
            Note::Keys { roster, secret, roster_keys, .. }
                if is_from_admin && roster.is_valid(&key) && group.is_signed(&roster.proof(), cx) =>
            {
                let is_usable = roster.serial > group.serial()
                    && roster.lists(&group.own_key)
                    && secret.epoch.abs_diff(cx.epoch()) < MAX_CHAIN_STEPS
                    && roster.fits(&roster_keys);
                // An admin that was restored from a copy has forgotten a roster, and may let a removed member back in.
                let forgets = roster_keys.len() < MAX_ROSTER_KEYS
                    && roster_keys.iter().all(|(serial, _)| *serial != group.serial());
                let revives = group
                    .roster
                    .as_ref()
                    .is_some_and(|held| roster.members.iter().any(|member| held.has_dropped(&member.key)));
                notes.extend(reminder.filter(|_| is_usable && (forgets || revives)));
                if is_usable && !revives {
                    group.install(roster, secret, roster_keys, cx.epoch());
                    has_new_keys = true;
                } else if roster.serial == group.serial() {
                    group.note_roster(&roster.proof());
                }
            }
            Note::Dismissal { key, .. } if is_from_admin && key == group.own_key => {
                stream.end(cx);
                has_new_keys = true;
            }
            _ => {}
        }
        cx.dirty.insert(id);
        self.send_notes(notes);
        if has_new_keys {
            self.on_new_keys(id);
        }
        self.tend_group(id, self.cx.timing.now);
    }

    fn on_note_without_group(&mut self, from: ContactId, note: Note) {
        match note {
            Note::Invitation { group, title, admin_name }
                if names::is_usable(&title) && is_member_name(&admin_name) =>
            {
                let requests = &mut *self.shared.group_requests;
                requests.retain(|older| (older.from, older.group) != (from, group));
                let is_crowding =
                    requests.iter().filter(|older| older.from == from).count() >= REQUESTS_OF_A_CONTACT;
                if is_crowding || requests.len() >= MAX_GROUP_REQUESTS {
                    requests.remove(requests.iter().position(|older| older.from == from).unwrap_or(0));
                }
                requests.push(GroupRequest {
                    from,
                    group,
                    title,
                    admin_name,
                    received_at: self.cx.timing.now,
                });
                self.is_shared_dirty = true;
            }
            Note::CheckIn { group, claim, .. } | Note::Reminder { group, claim, .. } => {
                self.send_notes(vec![(from, Note::Dismissal { group, key: claim.key })])
            }
            _ => {}
        }
    }

    /// Sends the invitations, rosters and check-ins that are due.
    pub(crate) fn tend_group(&mut self, id: ContactId, now: Millis) {
        let Some(stream) = self.streams.all.get_mut(&id) else { return };
        let (title, mut notes, cx) =
            (stream.first_name.as_ref().unwrap_or(&stream.name).clone(), Notes::new(), &mut self.cx);
        let Some(group) = stream.group_mut() else { return };
        let (key, admin_name) = (group.key, group.own_name.clone());
        for seat in
            group.seats_mut().into_iter().flat_map(|seats| &mut seats.seats).filter(|seat| !seat.is_invited)
        {
            if let Some(contact) = self.contacts.get_mut(&seat.contact)
                && contact.knows_notes(cx)
            {
                seat.is_invited = true;
                notes.push((
                    seat.contact,
                    Note::Invitation { group: key, title: title.clone(), admin_name: admin_name.clone() },
                ));
                cx.dirty.insert(id);
            }
        }
        // Only the first roster, which nobody else gets, does not wait for the network's time.
        let is_issuing = (cx.timing.now > 0 || now > 0 && group.roster.is_none()) && group.is_roster_due(now);
        if is_issuing {
            group.issue_roster(now, cx, &mut notes);
            cx.dirty.insert(id);
        }
        // At every start, since either side may have been restored from a copy.
        if cx.timing.now > 0 && now >= *group.check_in_at {
            *group.check_in_at = now + cx.timing.retention / 2;
            match group.role {
                Role::Member { admin } => notes.push((admin, group.check_in(&cx.identity.public()))),
                _ if !is_issuing => group.ask_witnesses(cx, &mut notes),
                _ => {}
            }
        }
        self.send_notes(notes);
        if is_issuing {
            self.on_new_keys(id);
        }
    }

    /// A group cannot go on for a member without its admin, nor a member for the admin without a conversation.
    pub(crate) fn on_contact_removed(&mut self, contact: ContactId, now: Millis) {
        self.is_shared_dirty |=
            self.shared.group_requests.extract_if(.., |request| request.from == contact).count() > 0;
        for id in self.streams.all.keys().copied().collect::<Vec<_>>() {
            let Some(stream) = self.streams.all.get_mut(&id) else { continue };
            let Some(group) = stream.group_mut() else { continue };
            group.unseat(contact, &mut Notes::new());
            if matches!(group.role, Role::Member { admin } if admin == contact) {
                stream.end(&mut self.cx);
                self.on_new_keys(id);
            }
            self.cx.dirty.insert(id);
            self.tend_group(id, now);
        }
    }
}
