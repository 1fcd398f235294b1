//! Watching every link, and reading every board's feed.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use aot_mixnet::Event;
use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::envelope::Tag;
use aot_wire::message::{Bucket, Reply, Route};

use crate::sim::{Observation, Party, Visit, World};

/// A client's request and its reply, without their contents.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub at: Millis,
    pub host: usize,
    pub route: Route,
    pub request_bytes: usize,
    pub reply_bytes: usize,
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

/// Every list is in the order of time.
#[derive(Default)]
pub struct View {
    requests: BTreeMap<usize, Vec<Sighting>>,
    postings: Vec<Posting>,
    first_postings: HashMap<Tag, usize>,
    /// Only for attacks in which boards take part.
    pub buckets: Vec<BucketSeen>,
    /// The sizes of request that each route has carried, between any two parties.
    pub sizes: BTreeMap<Route, BTreeSet<usize>>,
}

impl View {
    pub fn requests_since(&self, user: usize, time: Millis) -> &[Sighting] {
        let all = self.requests.get(&user).map_or(&[][..], Vec::as_slice);
        &all[all.partition_point(|request| request.at < time)..]
    }

    pub fn postings_since(&self, time: Millis) -> &[Posting] {
        &self.postings[self.postings.partition_point(|posting| posting.at < time)..]
    }

    pub fn posting(&self, tag: Tag) -> Option<Posting> {
        self.first_postings.get(&tag).map(|index| self.postings[*index])
    }

    fn note(&mut self, visit: &Visit<'_>, reply: &Reply) {
        let (at, host, route, request_bytes) = (visit.now, visit.host, visit.route, visit.body.len());
        self.sizes.entry(route).or_default().insert(request_bytes);
        if let Party::User(user) = visit.from {
            let reply_bytes = reply.as_ref().map_or(0, Vec::len);
            self.requests.entry(user).or_default().push(Sighting {
                at,
                host,
                route,
                request_bytes,
                reply_bytes,
            });
        } else if route == Route::Bucket
            && let Ok(Bucket { commit, cells, .. }) = Bucket::decode(&visit.body)
        {
            let (round, tags) = (commit.unverified().round, cells.iter().map(|cell| cell.tag).collect());
            self.buckets.push(BucketSeen { at, board: host, mix: visit.from, round, tags });
        }
    }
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
