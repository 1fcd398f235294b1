//! The items of one group or channel that this client knows of. Their bytes stay in the archive.

use std::collections::BTreeMap;
use std::ops::Range;

use aot_wire::Millis;
use aot_wire::codec::Wire;
use zeroize::Zeroizing;

use super::item::{Entry, ItemId, SignedItem};
use crate::{Change, ContactId, MessageId};

/// Enough for the largest file and much talk beside it.
pub(crate) const MAX_ITEMS: usize = 4096;

#[derive(Clone, Default)]
pub(crate) struct Shelf {
    entries: BTreeMap<(Millis, ItemId), Entry>,
}

impl Shelf {
    /// Oldest first.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> + Clone {
        self.entries.values()
    }

    pub fn between(&self, times: Range<Millis>) -> impl Iterator<Item = &Entry> + Clone {
        self.entries.range((times.start, 0)..(times.end.max(times.start), 0)).map(|(_, entry)| entry)
    }

    pub fn holds(&self, entry: &Entry) -> bool {
        self.entries.contains_key(&(entry.at, entry.id))
    }

    pub fn restore(&mut self, entry: Entry) {
        self.entries.insert((entry.at, entry.id), entry);
    }

    /// The item's bytes go when `message` is deleted: whether it is incoming, and its id in the store.
    pub fn add(
        &mut self,
        stream: ContactId,
        entry: Entry,
        item: &SignedItem,
        message: Option<(bool, MessageId)>,
    ) -> Change {
        self.restore(entry);
        let (id, entry, bytes) = (entry.id, entry.encode(), Zeroizing::new(item.encode()));
        Change::Item { stream, id, entry, message, bytes }
    }

    pub fn remove(&mut self, stream: ContactId, is_gone: impl Fn(&Entry) -> bool, changes: &mut Vec<Change>) {
        let gone = self.entries.extract_if(.., |_, entry| is_gone(entry));
        changes.extend(gone.map(|(_, entry)| Change::ItemDropped { stream, id: entry.id }));
    }

    /// Drops what is older than `floor`, and the oldest of what is too much. Returns the new floor.
    pub fn trim(&mut self, stream: ContactId, mut floor: Millis, changes: &mut Vec<Change>) -> Millis {
        loop {
            let is_full = self.entries.len() > MAX_ITEMS;
            let Some(oldest) = self.entries.first_entry().filter(|oldest| is_full || oldest.key().0 < floor)
            else {
                return floor;
            };
            floor = floor.max(oldest.key().0 + 1);
            changes.push(Change::ItemDropped { stream, id: oldest.remove().id });
        }
    }
}
