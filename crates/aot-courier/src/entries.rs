//! What the courier knows of the entries, and the choice of a way for each envelope.

use std::collections::BTreeMap;

use crate::context::{Context, Purpose};
use crate::schedule::Schedule;
use aot_wire::Millis;
use aot_wire::backoff::Backoff;
use aot_wire::directory::{NodeId, Role};
use aot_wire::message::{Bulletin, CallError, Refused, Route};
use aot_wire::statement::{MixKey, Signed};

/// Send gaps between two bulletins from an entry; and between two while a mix is missing from it.
const BULLETIN_GAPS: u64 = 24;
const INCOMPLETE_GAPS: u64 = 3;
const MAX_SUBMISSIONS: u32 = 4;

#[derive(Default)]
pub(crate) struct Entries {
    links: BTreeMap<NodeId, EntryLink>,
}

#[derive(Default)]
struct EntryLink {
    /// Used only through this entry: a mix and another entry cannot mark us with a key of our own.
    keys: Vec<Signed<MixKey>>,
    next_bulletin: Millis,
    is_asking: bool,
    submissions: u32,
    backoff: Backoff,
}

impl EntryLink {
    fn key(&self, mix: &NodeId, epoch: u64) -> Option<&Signed<MixKey>> {
        self.keys.iter().find(|key| key.signer == *mix && key.unverified().epoch == epoch)
    }

    fn is_usable(&self) -> bool {
        self.backoff.failures() == 0 && self.submissions < MAX_SUBMISSIONS
    }
}

impl Entries {
    /// Asks for the bulletins that are due. One also shows that a failed entry is back.
    pub fn refresh(&mut self, cx: &mut Context) {
        let entries = cx.trusted(Role::Entry);
        self.links.retain(|entry, _| entries.contains(entry));
        for entry in entries {
            let link = self.links.entry(entry).or_default();
            if !link.is_asking && cx.now >= link.next_bulletin && link.backoff.allows(cx.now) {
                link.is_asking = true;
                cx.call(entry, Route::Bulletin, &(), Purpose::Bulletin);
            }
        }
    }

    pub fn on_bulletin(&mut self, cx: &Context, entry: NodeId, bulletin: Option<&Bulletin>) {
        let Some(link) = self.links.get_mut(&entry) else { return };
        link.is_asking = false;
        let Some(bulletin) = bulletin else { return cx.back_off(&mut link.backoff) };
        let mixes = cx.directory.ids(Role::Mix);
        let is_valid = |key: &&Signed<MixKey>| {
            let is_signed = || key.by(&*cx.suite, &key.signer).is_some_and(|key| key.public.is_valid());
            mixes.contains(&key.signer) && (link.keys.contains(key) || is_signed())
        };
        link.keys = bulletin.mix_keys.iter().take(3 * mixes.len()).filter(is_valid).cloned().collect();
        link.backoff.succeed();
        let is_complete = mixes.iter().all(|mix| link.keys.iter().any(|key| key.signer == *mix));
        let gaps = if is_complete { BULLETIN_GAPS } else { INCOMPLETE_GAPS };
        link.next_bulletin =
            cx.now + (gaps * Millis::from(cx.params().send_gap_ms)).min(cx.params().epoch_ms() / 3);
    }

    /// An entry and a mix's key. The mix is drawn first, so an entry that offers only its accomplice
    /// gets no more traffic for it.
    pub fn choose(
        &mut self,
        cx: &Context,
        schedule: &mut Schedule,
        epoch: u64,
    ) -> Option<(NodeId, Signed<MixKey>)> {
        let entries_to = |mix: &NodeId| -> Vec<NodeId> {
            let serves = |entry: &NodeId| {
                self.links.get(entry).is_some_and(|link| link.is_usable() && link.key(mix, epoch).is_some())
            };
            cx.trusted(Role::Entry).into_iter().filter(serves).collect()
        };
        let mixes: Vec<NodeId> =
            cx.trusted(Role::Mix).into_iter().filter(|mix| !entries_to(mix).is_empty()).collect();
        let mix = schedule.choose(&mixes)?;
        let entry = schedule.choose(&entries_to(&mix))?;
        let link = self.links.get_mut(&entry)?;
        link.submissions += 1;
        Some((entry, link.key(&mix, epoch)?.clone()))
    }

    pub fn on_submitted(&mut self, cx: &Context, entry: NodeId, mix: NodeId, error: Option<CallError>) {
        let Some(link) = self.links.get_mut(&entry) else { return };
        link.submissions = link.submissions.saturating_sub(1);
        match error {
            None => return,
            Some(CallError::Refused(Refused::Unavailable | Refused::UnknownKey | Refused::NotFound)) => {
                link.keys.retain(|key| key.signer != mix);
            }
            Some(_) => cx.back_off(&mut link.backoff),
        }
        link.next_bulletin = cx.now;
    }

    /// After a sleep, any key may be out of date.
    pub fn distrust_keys(&mut self) {
        self.links.values_mut().for_each(|link| link.next_bulletin = 0);
    }

    pub fn reachable(&self) -> usize {
        self.links.values().filter(|link| link.backoff.failures() == 0 && !link.keys.is_empty()).count()
    }
}
