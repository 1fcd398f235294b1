//! Envelopes made by hand, as anyone on the network can make them, and rounds as a hostile entry can.

use anyhow::Context;
use aot_wire::codec::Wire;
use aot_wire::crypto::kem::Coins;
use aot_wire::crypto::{Hash, Secret, random};
use aot_wire::envelope::{RoundEnvelope, Tag, Tagged};
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::{BulletinRequest, Container, Refusal, RoundBulletin, Route};
use aot_wire::rounds::Round;
use aot_wire::statement::{ContainerCommit, Signed};
use rand::rngs::StdRng;

use crate::sim::{World, stream};

pub struct Forger(StdRng);

impl Forger {
    pub fn new(seed: u64, purpose: &str) -> Self {
        Self(stream(seed, purpose, 0))
    }

    /// The hosts of a round's entry and mix.
    pub fn hosts_of(world: &World, round: Round) -> (usize, usize) {
        let (way, host) = (world.directory().way(round, 0), |id| world.host(&world.directory().name_of(id)));
        (host(&way.entry), host(&way.mix))
    }

    /// For the round that is open.
    pub fn envelope(&mut self, world: &mut World) -> anyhow::Result<(Tag, RoundEnvelope)> {
        let round = world.directory().rounds().open_at(world.now());
        let bulletin = call_entry(world, round, Route::RoundBulletin, &BulletinRequest::default())?;
        let (mix, epoch) = (world.directory().way(round, 0).mix, world.config().params.epoch(round.0));
        let mut keys = RoundBulletin::decode(&bulletin)?.new_keys.into_iter();
        let key = keys.find(|key| key.signer == mix && key.unverified().epoch == epoch);
        let (key, suite) = (key.context("the mix has no key")?, &*world.config().suite);
        let (tagged, coins) = (Tagged::dummy(suite, &mut self.0), Coins::random(&mut self.0));
        let envelope = RoundEnvelope::seal(suite, round, &key, &tagged, &coins);
        Ok((tagged.tag, envelope.context("the mix's key is not valid")?))
    }

    pub fn submit(world: &mut World, envelope: &RoundEnvelope) -> Result<(), Refusal> {
        call_entry(world, envelope.round, Route::RoundSubmit, envelope).map(drop)
    }

    /// Submits `count` new envelopes, and returns their tags.
    pub fn post(&mut self, world: &mut World, count: usize) -> anyhow::Result<Vec<Tag>> {
        let post = |_| {
            let (tag, envelope) = self.envelope(world)?;
            Self::submit(world, &envelope)?;
            Ok(tag)
        };
        (0..count).map(post).collect()
    }

    /// Runs to the time at which clients ask for the news of `round`.
    pub fn await_publication(world: &mut World, round: Round) {
        world.run_for(round.0 + world.directory().rounds().fetch_after - world.now());
    }

    /// With its entry's keys, offers an envelope's round to its mix again, as one container of copies.
    pub fn offer_as_entry(&mut self, world: &mut World, envelope: &RoundEnvelope) -> Result<(), Refusal> {
        let (entry, mix) = Self::hosts_of(world, envelope.round);
        let envelopes = vec![envelope.clone(); world.config().params.container_size as usize];
        let (salts, keys) = (SaltSeed::random(&mut self.0), world.hosts[entry].keys.clone());
        let commit = ContainerCommit {
            id: random(&mut self.0),
            mix: world.hosts[mix].descriptor.id,
            envelopes_root: merkle::root(&salts, &vec![envelope.digest(); envelopes.len()]),
            shuffle_root: Hash::default(),
        };
        let commit = Signed::in_round(&*world.config().suite, &keys.signing, Some(envelope.round), commit);
        let body = Container { commit, salts, envelopes }.encode();
        world.with_node(mix, |node, now| node.handle(now, Some(keys.id()), Route::Round, &body)).map(drop)
    }
}

fn call_entry(
    world: &mut World,
    round: Round,
    route: Route,
    request: &impl Wire,
) -> Result<Vec<u8>, Refusal> {
    let entry = Forger::hosts_of(world, round).0;
    world.with_node(entry, |node, now| node.handle(now, None, route, &request.encode()))
}
