//! Envelopes made by hand, as anyone on the network can make them.

use anyhow::Context;
use aot_wire::codec::Wire;
use aot_wire::crypto::Secret;
use aot_wire::crypto::kem::Coins;
use aot_wire::envelope::{Envelope, Letter, Tag, Tagged};
use aot_wire::message::{Bulletin, Refusal, Route};
use rand::rngs::StdRng;

use crate::sim::{World, stream};

pub struct Forger(StdRng);

impl Forger {
    /// The mix that all its envelopes are for.
    pub const MIX: &str = "mix-1";

    pub fn new(seed: u64, purpose: &str) -> Self {
        Self(stream(seed, purpose, 0))
    }

    pub fn envelope(&mut self, world: &mut World) -> anyhow::Result<(Tag, Envelope)> {
        let bulletin = Bulletin::decode(&call(world, "entry-1", Route::Bulletin, &())?)?;
        let (mix, params, suite) = (world.id(Self::MIX), &world.config().params, &*world.config().suite);
        let mut keys = bulletin.mix_keys.iter().filter(|key| key.signer == mix).map(|key| key.unverified());
        let key = keys.find(|key| key.epoch == params.epoch(world.now())).context("the mix has no key")?;
        let letter =
            Letter { tagged: Tagged::dummy(suite, &mut self.0), period: params.period(world.now()), mix };
        let envelope = Envelope::seal(suite, key, &letter, &Coins::random(&mut self.0));
        Ok((letter.tagged.tag, envelope.context("the mix's key is not valid")?))
    }

    pub fn submit(world: &mut World, entry: &str, envelope: &Envelope) -> Result<(), Refusal> {
        call(world, entry, Route::Submit, envelope).map(drop)
    }

    /// Submits `count` new envelopes, and returns their tags.
    pub fn post(&mut self, world: &mut World, entry: &str, count: usize) -> anyhow::Result<Vec<Tag>> {
        let post = |_| {
            let (tag, envelope) = self.envelope(world)?;
            Self::submit(world, entry, &envelope)?;
            Ok(tag)
        };
        (0..count).map(post).collect()
    }
}

fn call(world: &mut World, node: &str, route: Route, request: &impl Wire) -> Result<Vec<u8>, Refusal> {
    world.with_node(world.host(node), |node, now| node.handle(now, None, route, &request.encode()))
}
