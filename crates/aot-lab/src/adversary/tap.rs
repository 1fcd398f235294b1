//! Watching every link, reading every board's feed, and noting what each level of nodes is shown.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use aot_mixnet::Event;
use aot_wire::Millis;
use aot_wire::audit::TraceRequest;
use aot_wire::codec::Wire;
use aot_wire::crypto::Hash;
use aot_wire::envelope::{Envelope, RoundEnvelope, Tag};
use aot_wire::message::{Bucket, Container, Reply, Route, Transfer};
use aot_wire::rounds::Round;

use crate::sim::{Observation, Party, Visit, World};

/// A client's request and its reply, without their contents.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub at: Millis,
    pub host: usize,
    pub route: Route,
    pub request_bytes: usize,
    /// Zero for a request that was refused or lost.
    pub reply_bytes: usize,
    /// Only for attacks in which boards take part: the sum of the ends of a transfer's ranges.
    pub window_end: u64,
}

impl Sighting {
    pub fn is_answered(&self) -> bool {
        self.reply_bytes > 0
    }

    pub fn is_submission(&self) -> bool {
        matches!(self.route, Route::RoundSubmit | Route::Submit)
    }

    pub fn is_transfer(&self) -> bool {
        matches!(self.route, Route::Transfer | Route::Fetch)
    }
}

/// A tag in a board's feed.
#[derive(Clone, Copy, Debug)]
pub struct Posting {
    pub at: Millis,
    pub board: usize,
    pub tag: Tag,
}

/// What a board learns from a bucket, beyond the cells that it cannot open.
pub struct BucketSeen {
    pub at: Millis,
    pub board: usize,
    pub mix: Party,
    pub round: u64,
    pub tags: Vec<Tag>,
}

/// When something went from one level to the next, and where it lay among the others.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    pub at: Millis,
    /// From 0 for the first to almost 1 for the last.
    pub place: f64,
}

/// Every list is in the order of time.
#[derive(Default)]
pub struct View {
    requests: BTreeMap<usize, Vec<Sighting>>,
    postings: Vec<Posting>,
    first_postings: HashMap<Tag, usize>,
    /// Only for attacks in which boards take part.
    pub buckets: Vec<BucketSeen>,
    /// Only for attacks in which entries or mixes take part: each envelope on its way between them.
    pub passages: HashMap<Hash, Passage>,
    /// Only for attacks in which that host takes part: a user who traced a probe of a round through a host.
    pub traces: BTreeSet<(usize, Round, usize)>,
    /// The sizes of request that each route has carried, between any two parties.
    pub sizes: BTreeMap<Route, BTreeSet<usize>>,
}

impl View {
    pub fn requests_since(&self, user: usize, time: Millis) -> &[Sighting] {
        let all = self.requests.get(&user).map_or(&[][..], Vec::as_slice);
        &all[all.partition_point(|request| request.at < time)..]
    }

    pub fn requests_during(&self, user: usize, times: std::ops::Range<Millis>) -> &[Sighting] {
        let later = self.requests_since(user, times.start);
        &later[..later.iter().take_while(|request| request.at < times.end).count()]
    }

    pub fn postings_since(&self, time: Millis) -> &[Posting] {
        &self.postings[self.postings.partition_point(|posting| posting.at < time)..]
    }

    pub fn posting(&self, tag: Tag) -> Option<Posting> {
        self.first_postings.get(&tag).map(|index| self.postings[*index])
    }

    fn note(&mut self, visit: &Visit<'_>, reply: &Reply) {
        self.sizes.entry(visit.route).or_default().insert(visit.body.len());
        match visit.from {
            Party::User(user) => self.note_request(user, visit, reply),
            Party::Node(_) => self.note_cells(visit),
        }
    }

    fn note_request(&mut self, user: usize, visit: &Visit<'_>, reply: &Reply) {
        let Visit { now: at, host, route, ref body, .. } = *visit;
        if route == Route::Trace
            && let Some(round) = TraceRequest::decode(body).ok().and_then(|trace| trace.trail.receipt.round())
        {
            self.traces.insert((user, round, host));
        }
        let transfer = (route == Route::Transfer).then(|| Transfer::decode(body).ok()).flatten();
        let parts = transfer.iter().flat_map(|transfer| &transfer.parts);
        let window_end = parts.map(|part| part.window.position(part.window.len)).sum();
        let (request_bytes, reply_bytes) = (body.len(), reply.as_ref().map_or(0, Vec::len));
        let sighting = Sighting { at, host, route, request_bytes, reply_bytes, window_end };
        self.requests.entry(user).or_default().push(sighting);
    }

    fn note_cells(&mut self, visit: &Visit<'_>) {
        let Visit { now: at, host: board, from: mix, route, ref body, .. } = *visit;
        if matches!(route, Route::RoundBucket | Route::Bucket)
            && let Ok(Bucket { commit, cells, .. }) = Bucket::decode(body)
        {
            let (round, tags) = (commit.unverified().round, cells.iter().map(|cell| cell.tag).collect());
            self.buckets.push(BucketSeen { at, board, mix, round, tags });
        }
        let envelopes = match route {
            Route::Round => digests(body, RoundEnvelope::digest),
            Route::Container => digests(body, Envelope::digest),
            _ => return,
        };
        for (index, envelope) in envelopes.iter().enumerate() {
            self.passages.insert(*envelope, Passage { at, place: index as f64 / envelopes.len() as f64 });
        }
    }
}

fn digests<E: Wire>(container: &[u8], digest: fn(&E) -> Hash) -> Vec<Hash> {
    Container::<E>::decode(container).iter().flat_map(|container| &container.envelopes).map(digest).collect()
}

pub struct Tap(Rc<RefCell<View>>);

impl Tap {
    /// Takes the world's interposer, and leaves the nodes to answer as they should.
    pub fn passive(world: &mut World) -> Self {
        Self::active(world, |visit| visit.serve())
    }

    /// Takes the world's interposer, and lets `conduct` answer for every node.
    pub fn active(world: &mut World, mut conduct: impl FnMut(&mut Visit<'_>) -> Reply + 'static) -> Self {
        let view = Rc::new(RefCell::new(View::default()));
        let (links, feeds) = (view.clone(), view.clone());
        world.interpose(move |visit| {
            let reply = conduct(visit);
            links.borrow_mut().note(visit, &reply);
            reply
        });
        world.observe(move |at, observation| {
            if let Observation::Node { host, event: Event::Published { tags, .. } } = observation {
                let View { postings, first_postings, .. } = &mut *feeds.borrow_mut();
                for &tag in tags {
                    first_postings.entry(tag).or_insert(postings.len());
                    postings.push(Posting { at, board: *host, tag });
                }
            }
        });
        Self(view)
    }

    /// To be dropped before the world runs on.
    pub fn view(&self) -> Ref<'_, View> {
        self.0.borrow()
    }
}
