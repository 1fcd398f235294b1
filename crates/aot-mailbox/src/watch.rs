//! Every tag that the mailbox is looking out for.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasherDefault, Hasher};

use crate::ContactId;
use crate::contact::Contact;
use crate::keys::{Chain, Generation, TAGS_PER_BLOCK, watched};
use crate::ratchet::Beacon;
use aot_wire::envelope::Tag;

/// Names the key of one cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    pub generation: u32,
    pub epoch: u64,
    pub counter: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Meaning {
    Incoming(Slot),
    /// Also those that we have not used yet: a restored profile learns from them how far it had come.
    Outgoing(Slot),
    /// One of our cells from an earlier epoch.
    Sent,
    Ack,
    Beacon(Beacon, u64),
    /// From someone whose request we accepted, and who has taken our own call instead.
    CallTaken(Slot),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Incoming,
    Outgoing,
    Sent,
    Ack,
    Unanswered,
    Diverged,
    CallTaken,
}

/// What a run of tags has in common. The table refers to it by index, to stay small.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Lane {
    contact: ContactId,
    kind: Kind,
    generation: u32,
    epoch: u64,
}

#[derive(Default)]
pub(crate) struct Watch {
    /// The lane and the counter of each tag.
    tags: HashMap<Tag, (u32, u32), BuildHasherDefault<TagHasher>>,
    lanes: Vec<Lane>,
    /// Each lane's index, and how many of its blocks of tags are in the table.
    extents: BTreeMap<Lane, (u32, u32)>,
}

/// The table holds only outputs of our own keys, which nobody else can make collide.
#[derive(Default)]
pub(crate) struct TagHasher(u64);

impl Hasher for TagHasher {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |sum, byte| sum.rotate_left(8) ^ u64::from(*byte));
    }

    fn write_u64(&mut self, tag: u64) {
        self.0 = tag;
    }
}

impl Watch {
    pub fn clear(&mut self) {
        self.tags.clear();
        self.lanes.clear();
        self.extents.clear();
    }

    pub fn find(&self, tag: Tag) -> Option<(ContactId, Meaning)> {
        let &(lane, counter) = self.tags.get(&tag)?;
        let Lane { contact, kind, generation, epoch } = self.lanes[lane as usize];
        let meaning = match kind {
            Kind::Incoming => Meaning::Incoming(Slot { generation, epoch, counter }),
            Kind::Outgoing => Meaning::Outgoing(Slot { generation, epoch, counter }),
            Kind::Sent => Meaning::Sent,
            Kind::Ack => Meaning::Ack,
            Kind::Unanswered => Meaning::Beacon(Beacon::Unanswered, epoch),
            Kind::Diverged => Meaning::Beacon(Beacon::Diverged, epoch),
            Kind::CallTaken => Meaning::CallTaken(Slot { generation, epoch, counter }),
        };
        Some((contact, meaning))
    }

    /// Adds whatever is missing for `contact`, from the epoch `oldest` to the one after `epoch`.
    pub fn cover(&mut self, contact: &Contact, oldest: u64, epoch: u64) {
        if contact.is_broken() {
            return;
        }
        let lane = |kind, generation, epoch| Lane { contact: contact.id, kind, generation, epoch };
        for generation in &contact.ratchet.generations {
            let mut chain = generation.incoming.clone();
            for epoch in chain.epoch.max(oldest)..=generation.last_epoch(epoch).min(epoch + 1) {
                self.extend(
                    lane(Kind::Incoming, generation.number, epoch),
                    &mut chain,
                    watched(generation.reach_in(epoch)),
                );
            }
            if generation.number >= contact.ratchet.sending {
                let outgoing = lane(Kind::Outgoing, generation.number, generation.outgoing.epoch);
                self.extend(outgoing, &mut generation.outgoing.clone(), watched(generation.reach));
            }
        }
        if let Some(call) = &*contact.spare_call {
            let mut chain = Generation::first(&call.secret, call.first_epoch, false).incoming;
            for epoch in chain.epoch.max(oldest)..=epoch + 1 {
                self.extend(lane(Kind::CallTaken, 0, epoch), &mut chain, watched(0));
            }
        }
        for epoch in oldest..=epoch + 1 {
            for (kind, beacon) in [(Kind::Unanswered, Beacon::Unanswered), (Kind::Diverged, Beacon::Diverged)]
            {
                if !self.extents.contains_key(&lane(kind, 0, epoch))
                    && let Some(tag) = contact.ratchet.beacon_tag(false, epoch, beacon)
                {
                    self.add(lane(kind, 0, epoch), tag);
                }
            }
        }
        for (sent, ack) in contact.outbox.tags() {
            self.add(lane(Kind::Sent, 0, 0), sent);
            self.add(lane(Kind::Ack, 0, 0), ack);
        }
    }

    fn extent(&mut self, lane: Lane) -> &mut (u32, u32) {
        self.extents.entry(lane).or_insert_with(|| {
            self.lanes.push(lane);
            (self.lanes.len() as u32 - 1, 0)
        })
    }

    fn add(&mut self, lane: Lane, tag: Tag) {
        let index = self.extent(lane).0;
        self.tags.entry(tag).or_insert((index, 0));
    }

    fn extend(&mut self, lane: Lane, chain: &mut Chain, counters: u32) {
        let (index, blocks) = self.extent(lane);
        let (index, missing) = (*index, *blocks..counters.div_ceil(TAGS_PER_BLOCK));
        if missing.is_empty() {
            return;
        }
        *blocks = missing.end;
        chain.advance_to(lane.epoch);
        let key = chain.epoch_key();
        self.tags
            .extend(missing.flat_map(|block| key.tags(block)).map(|(counter, tag)| (tag, (index, counter))));
    }
}
