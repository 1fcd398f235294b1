//! Making the next cells, and putting them in the tray once all that they use up is stored.

use aot_wire::codec::Wire;
use aot_wire::directory::NodeId;
use aot_wire::envelope::{Tag, Tagged};
use zeroize::Zeroizing;

use crate::contact::Sealed;
use crate::frame::CallId;
use crate::handshake::decoy;
use crate::{Archive, Change, ContactId, Mailbox, MessageId};

#[derive(Default)]
pub(crate) struct Staging {
    /// Made, but not in the tray before its counter is stored. With a node that it should avoid.
    cell: Option<(Tagged, Option<NodeId>)>,
    ack: Option<Tagged>,
    handshake: Option<Tagged>,
    /// Whose cell is staged or in the tray.
    pub offered: Option<Offered>,
    /// Whose call is, unless it is a decoy.
    offered_call: Option<(ContactId, CallId)>,
    /// Contacts take turns.
    last_served: Option<ContactId>,
}

#[derive(Clone, Copy)]
pub(crate) struct Offered {
    pub contact: ContactId,
    pub tag: Tag,
    pairing: CallId,
    message: Option<MessageId>,
}

impl Mailbox {
    /// Makes the next cell if the tray is empty, and returns all that must be stored.
    pub fn take_changes(&mut self, archive: &dyn Archive) -> Vec<Change> {
        self.recall_what_is_void();
        let has_room = self.staging.handshake.is_none() && self.tray.lock().handshake.is_none();
        if has_room && self.cx.timing.now > 0 {
            let (handshake, call) = self.next_handshake().unzip();
            (self.staging.handshake, self.staging.offered_call) = (handshake, call.flatten());
        }
        // A fragment that was queued just now is not in the archive yet.
        if !self.cx.changes.iter().any(|change| matches!(change, Change::Queued { .. })) {
            self.stage_next_cell(archive);
        }
        let mut changes = std::mem::take(&mut self.cx.changes);
        let dirty = std::mem::take(&mut self.cx.dirty).into_iter().filter_map(|id| self.contacts.get(&id));
        changes.extend(
            dirty.map(|contact| Change::Contact {
                contact: contact.id,
                state: Zeroizing::new(contact.encode()),
            }),
        );
        if std::mem::take(&mut self.is_shared_dirty) {
            changes.push(Change::Shared { state: Zeroizing::new(self.shared.encode()) });
        }
        changes
    }

    /// A cell can wait in the tray for as long as the entries are away. If its message, its contact or its
    /// keys are gone meanwhile, it must not leave.
    fn recall_what_is_void(&mut self) {
        let is_void = |offered: &mut Offered| {
            self.contacts.get(&offered.contact).is_none_or(|contact| {
                contact.ratchet.pairing != offered.pairing
                    || offered.message.is_some_and(|message| !contact.outbox.holds(message))
            })
        };
        if self.staging.offered.take_if(is_void).is_some() {
            (self.staging.cell, self.tray.lock().ready) = (None, None);
        }
        let is_void = |(contact, call): &mut (ContactId, CallId)| {
            self.contacts.get(contact).and_then(|contact| contact.own_call(call)).is_none()
        };
        if self.staging.offered_call.take_if(is_void).is_some() {
            self.recall_handshake();
        }
    }

    /// A decoy takes its place, so that the number of handshakes stays what it would have been.
    fn recall_handshake(&mut self) {
        let waiting = self.staging.handshake.take().or_else(|| self.tray.lock().handshake.take());
        self.staging.handshake = waiting.and_then(|waiting| decoy(waiting.tag, &mut *self.cx.rng));
    }

    /// For a mailbox that was opened anew beside a running courier, and cannot tell whose cells these are.
    pub(crate) fn recall_all(&mut self) {
        self.tray.lock().ready = None;
        self.recall_handshake();
    }

    fn stage_next_cell(&mut self, archive: &dyn Archive) {
        // Until the feeds are read, a restored profile does not know which tags it has used.
        if self.cx.timing.read_until == 0 || self.staging.cell.is_some() || self.tray.lock().ready.is_some() {
            return;
        }
        self.staging.offered = None;
        let busy = self.contacts.values().filter(|contact| contact.is_busy(self.cx.timing.now));
        let (earlier, later): (Vec<_>, Vec<_>) =
            busy.map(|contact| contact.id).partition(|id| Some(*id) <= self.staging.last_served);
        for id in later.into_iter().chain(earlier) {
            let Some(contact) = self.contacts.get_mut(&id) else { continue };
            if let Some(Sealed { tagged, replaces, message }) = contact.next_cell(&mut self.cx, archive) {
                self.watch.cover(contact, self.cx.oldest_epoch(), self.cx.epoch());
                self.cx.dirty.insert(id);
                let pairing = contact.ratchet.pairing;
                self.staging.offered = Some(Offered { contact: id, tag: tagged.tag, pairing, message });
                self.staging.cell = Some((tagged, self.node_to_avoid(replaces)));
                self.staging.last_served = Some(id);
                return;
            }
            if self.staging.ack.is_none()
                && self.tray.lock().ack.is_none()
                && let Some(ack) = contact.bare_ack(&mut self.cx)
            {
                self.cx.dirty.insert(id);
                (self.staging.last_served, self.staging.ack) = (Some(id), Some(ack));
            }
        }
    }

    /// A node on the way that lost the cell with this tag, if there is another way.
    fn node_to_avoid(&self, lost: Option<Tag>) -> Option<NodeId> {
        let (_, way) = self.ways.iter().find(|(tag, _)| Some(*tag) == lost)?;
        let shape = self.cx.directory.shape();
        (shape.entries * shape.mixes > 1).then_some(if shape.mixes > 1 { way.mix } else { way.entry })
    }

    /// The changes last taken are stored.
    pub fn committed(&mut self) {
        let wants = std::mem::take(&mut self.are_wants_new).then(|| self.wants_in_order());
        let mut tray = self.tray.lock();
        if let Some((tagged, avoid)) = self.staging.cell.take() {
            (tray.ready, tray.avoid) = (Some(tagged), avoid);
        }
        tray.ack = self.staging.ack.take().or(tray.ack.take());
        tray.handshake = self.staging.handshake.take().or(tray.handshake.take());
        if let Some(wants) = wants {
            (tray.wants, tray.doubtful) = wants;
        }
    }
}
