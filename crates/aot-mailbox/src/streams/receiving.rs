//! The tags and cells that come from one group or channel.

use aot_wire::Millis;
use aot_wire::envelope::Cell;
use aot_wire::tray::Want;

use super::item::{AuthorId, Content, Entry, Part, Serial, SignedItem, local_id};
use super::mending::SignedSummary;
use super::roster::{MAX_FORMER, MAX_MEMBERS, Member};
use super::stream::{Audience, Stream, is_overdue};
use super::tags::{Kind, Sighting, StreamWatch};
use crate::inbox::{Inbox, Sink};
use crate::{Archive, Author, Change, Context, Header};

/// Records of one stream that wait to be fetched.
pub(super) const MAX_WANTS: usize = 256;
/// An item that is dated further ahead is taken when its time has come. Such items would push today's off the shelf.
const MAX_AHEAD_MS: Millis = 600_000;
const MAX_MISSING: usize = 64;
/// A first sending is compared with this many of its author's newest items.
const RECENT_ITEMS: usize = 64;

impl Stream {
    /// Says whether the cell is wanted.
    pub fn on_tag(
        &mut self,
        sighting: &Sighting,
        want: Want,
        watch: &mut StreamWatch,
        cx: &mut Context,
    ) -> bool {
        let is_own = Some(sighting.lane.sender) == self.own_id();
        if let Audience::Group { group } = &mut self.audience {
            let is_current = sighting.lane.serial == group.serial();
            if let Some(secret) = group.secret(sighting.lane.serial) {
                secret.note_posted(sighting.lane, sighting.counter, watch, cx);
            }
            group.announcement.take_if(|announcement| announcement.tag == Some(want.tag));
            if sighting.kind.is_mending() && !is_own && is_current {
                group.mending.note_sent_by_other(|entry| sighting.may_hold(entry.id), &cx.timing);
            }
            cx.dirty.insert(self.id);
        }
        if is_own {
            if let Some(report) = self.writer.posted(want.tag, cx.timing.now) {
                self.report(report, cx);
                self.settle_posts(cx);
            }
            return false;
        }
        let is_listed =
            self.wants.iter().any(|other| (other.board, other.position) == (want.board, want.position));
        let is_outdated = sighting.kind == Kind::Summary && sighting.lane.epoch + 1 < cx.epoch();
        if is_listed || is_outdated || self.holds(sighting) {
            return false;
        }
        self.wants.push(want);
        if self.wants.len() > MAX_WANTS {
            self.drop_a_want(watch, cx);
        }
        true
    }

    pub fn holds(&self, sighting: &Sighting) -> bool {
        let is_it = |entry: &Entry| sighting.may_hold(entry.id);
        match sighting.kind {
            Kind::Summary | Kind::Announcement => false,
            // Nothing brings a group's first sending again by itself, so a false match must be rarer.
            Kind::Text | Kind::Bulk if self.group().is_some() => self
                .shelf
                .entries()
                .rev()
                .filter(|entry| entry.author == sighting.lane.sender)
                .take(RECENT_ITEMS)
                .any(is_it),
            _ => self.shelf.entries().rev().any(is_it),
        }
    }

    /// The oldest of the sender who has the most waiting, and bulk before texts.
    fn drop_a_want(&mut self, watch: &StreamWatch, cx: &Context) {
        let sightings: Vec<_> = self
            .wants
            .iter()
            .map(|want| watch.find(self.id, want.tag).map(|seen| (seen.kind.is_bulk(), seen.lane.sender)))
            .collect();
        let mut counts = std::collections::BTreeMap::<_, usize>::new();
        sightings.iter().for_each(|kind| *counts.entry(kind).or_default() += 1);
        let weight = |index: &usize| {
            (sightings[*index].is_none_or(|(is_bulk, _)| is_bulk), counts[&sightings[*index]])
        };
        if let Some(heaviest) = (0..sightings.len()).rev().max_by_key(weight) {
            self.wants.remove(heaviest);
        }
        self.doubt(cx);
    }

    pub fn doubt(&mut self, cx: &Context) {
        if let Some(group) = self.group_mut() {
            group.mending.doubt(&cx.timing);
        }
    }

    pub fn on_cell(&mut self, sighting: &Sighting, cell: &Cell, cx: &mut Context, archive: &dyn Archive) {
        let lane = sighting.lane;
        let key = match &mut self.audience {
            Audience::Group { group } => {
                group.secret(lane.serial).and_then(|secret| secret.lane_key(lane.epoch, lane.sender))
            }
            Audience::Channel { channel } => Some(channel.link.secret.lane_key(lane.epoch)),
        };
        let plaintext = key.and_then(|key| key.cell_key(sighting.counter).open(&cell[..]));
        match plaintext.and_then(|plaintext| Content::from_padded(&plaintext)) {
            Some(Content::Item { roster, sealed }) => {
                // Without its roster's key, it is from before this member joined.
                if let Some(item) = self.item_key(roster).and_then(|key| SignedItem::open(&sealed[..], &key))
                {
                    self.on_item(sighting, roster, item, cx, archive);
                }
            }
            Some(Content::Summary { summary }) => self.on_summary(&summary, cx),
            Some(Content::Announcement { proof }) => {
                if let Some(group) = self.group_mut().filter(|group| group.is_signed(&proof, cx)) {
                    group.note_roster(&proof);
                    *self.revision += u64::from(self.group().is_some_and(|group| group.awaited.is_some()));
                }
            }
            None => self.doubt(cx),
        }
    }

    fn on_item(
        &mut self,
        sighting: &Sighting,
        roster: Serial,
        signed: SignedItem,
        cx: &mut Context,
        archive: &dyn Archive,
    ) {
        let author = match &self.audience {
            Audience::Group { group } => {
                group.author(signed.item.author, roster, signed.item.at, sighting.lane.serial).cloned()
            }
            Audience::Channel { channel } => (signed.item.author == 0).then(|| Member {
                key: channel.link.key,
                name: String::new(),
                joined: 0,
            }),
        };
        let Some((entry, author)) =
            author.and_then(|author| Some((signed.verify(&self.key(), roster, &author.key)?, author)))
        else {
            return self.doubt(cx);
        };
        if self.shelf.holds(&entry) || !(self.floor..cx.timing.now + MAX_AHEAD_MS).contains(&entry.at) {
            return;
        }
        let is_contradiction = self.shelf.entries().any(|held| {
            (held.author, held.message, held.index) == (entry.author, entry.message, entry.index)
                && held.wording != entry.wording
        });
        // A restored profile gets back items of its own that it had forgotten. It only lists them.
        let is_for_inbox = !is_contradiction && Some(entry.author) != self.own_id();
        if is_for_inbox && !self.show(&signed, &author, cx, archive) {
            return;
        }
        let message = entry.index.map(|_| (true, local_id(entry.author, entry.message)));
        cx.changes.push(self.shelf.add(self.id, entry, &signed, message));
        self.floor = self.shelf.trim(self.id, self.floor, &mut cx.changes);
        cx.dirty.insert(self.id);
        if let Some(group) = self.group_mut() {
            if is_contradiction {
                group.distrust(entry.author);
            }
            if sighting.kind.is_mending() {
                group.mending.note_mended(&cx.timing);
            }
        }
    }

    fn inbox(&mut self, author: AuthorId) -> &mut Inbox {
        let known = self.inboxes.iter().position(|(whose, _)| *whose == author);
        let inbox = known.map_or_else(|| (author, Inbox::default()), |index| self.inboxes.remove(index));
        self.inboxes.truncate(MAX_MEMBERS + MAX_FORMER - 1);
        self.inboxes.insert(0, inbox);
        &mut self.inboxes[0].1
    }

    /// `false` if there is no room for it now.
    fn show(
        &mut self,
        signed: &SignedItem,
        member: &Member,
        cx: &mut Context,
        archive: &dyn Archive,
    ) -> bool {
        let (id, before) = (signed.item.author, cx.changes.len());
        let (author, joined) =
            (Author { id, name: member.name.clone() }, self.group().map_or(0, |group| group.joined()));
        let mut sink = Sink {
            contact: self.id,
            author: Some(&author),
            archive,
            timing: &cx.timing,
            changes: &mut cx.changes,
        };
        let (header, previous_roster, index, bytes) = match &signed.item.part {
            Part::Fragment { header, previous_roster, index, bytes } => {
                (header, *previous_roster, *index, bytes)
            }
            Part::Cancel { message } => {
                self.inbox(id).cancel(&mut sink, local_id(id, *message));
                return true;
            }
        };
        let previous = if previous_roster < joined { 0 } else { local_id(id, header.previous) };
        let local = Header { id: local_id(id, header.id), previous, ..header.clone() };
        self.missing.retain(|(message, _)| *message != local.id);
        if !self.inbox(id).store(&mut sink, local, index, bytes.clone()) {
            return false;
        }
        let happened = |is_it: fn(&Change) -> bool| cx.changes[before..].iter().any(is_it);
        let (is_new, is_complete) = (
            happened(|change| matches!(change, Change::Begun { .. })),
            happened(|change| matches!(change, Change::Completed { .. })),
        );
        let is_listed = |entry: &Entry| entry.author == id && entry.message == header.previous;
        if is_new
            && previous != 0
            && !archive.holds(self.id, previous)
            && !self.shelf.entries().any(is_listed)
        {
            self.missing.truncate(MAX_MISSING - 1);
            self.missing.insert(0, (previous, signed.item.at));
        }
        if is_complete && let Some(group) = self.group_mut() {
            group.owe_receipt(&member.key, header.id);
        }
        true
    }

    fn on_summary(&mut self, signed: &SignedSummary, cx: &mut Context) {
        let (Audience::Group { group }, summary) = (&mut self.audience, &signed.summary) else { return };
        let Some(joined) = group
            .member(summary.member)
            .filter(|member| signed.is_by(&group.key, &member.key))
            .map(|member| member.joined)
        else {
            return;
        };
        if group.is_signed(&summary.roster, cx) {
            group.note_roster(&summary.roster);
        }
        let (own, found) =
            (group.own_id(), summary.compare(&self.shelf, joined, self.floor.max(group.joined())));
        let turn = summary.turn_of(own, group.members().iter().map(Member::id));
        // The others have answered an old one long ago.
        if cx.timing.now < summary.until.saturating_add(4 * cx.timing.timeout) {
            if found.holds_others {
                group.mending.hear_of_more(turn, &cx.timing);
            }
            group.mending.owe(summary.member, found.lacking, turn, &cx.timing);
        }
        let is_whole = |header: &Header| {
            let parts = found.held.iter().filter(|entry| (entry.author, entry.message) == (own, header.id));
            parts.filter_map(|entry| entry.index).collect::<std::collections::BTreeSet<_>>().len()
                == header.fragments() as usize
        };
        let stored: Vec<_> = self
            .writer
            .posts
            .iter()
            .filter(|post| is_whole(&post.header))
            .map(|post| post.header.id)
            .collect();
        for message in stored {
            self.note_stored(summary.member, message, cx);
        }
    }

    /// Does what time alone brings about.
    pub fn tick(&mut self, cx: &mut Context, archive: &dyn Archive) {
        let (now, timing) = (cx.timing.now, cx.timing);
        for (_, inbox) in self.inboxes.iter_mut().filter(|(_, inbox)| inbox.is_holding()) {
            if inbox.release(&mut Sink {
                contact: self.id,
                author: None,
                archive,
                timing: &timing,
                changes: &mut cx.changes,
            }) {
                cx.dirty.insert(self.id);
            }
        }
        self.settle_posts(cx);
        // The admin may be gone for good, or have removed our conversation.
        if self.group().is_some_and(|group| group.awaited.is_some() || group.roster.is_none()) {
            let held =
                self.writer.posts.iter().filter(|post| !post.is_out() && is_overdue(post.header.sent_at, cx));
            for message in held.map(|post| post.header.id).collect::<Vec<_>>() {
                self.give_up(message, cx);
            }
        }
        let is_late = |since: Millis| now > since + timing.timeout;
        let lacks_something = self.missing.iter().any(|(_, since)| now > since + timing.patience)
            || self.inboxes.iter().any(|(_, inbox)| inbox.oldest_partial().is_some_and(is_late))
            || self.wants.first().is_some_and(|oldest| is_late(oldest.seen_at));
        if lacks_something || self.group().is_some_and(|group| !group.mending.has_asked()) {
            self.doubt(cx);
        }
    }
}
