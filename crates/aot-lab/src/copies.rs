//! Junk under other people's tags, as a mix can post it.

use aot_wire::crypto::{Random, Secret, Suite, random};
use aot_wire::envelope::{Tag, Tagged};
use aot_wire::keys::NodeKeys;
use aot_wire::merkle::{self, SaltSeed};
use aot_wire::message::Bucket;
use aot_wire::rounds::Round;
use aot_wire::statement::{BatchCommit, Signed};

/// A bucket signed by `mix`, with a dummy cell under each of `tags`.
pub fn junk_bucket(
    suite: &dyn Suite,
    mix: &NodeKeys,
    round: Option<Round>,
    tags: impl Iterator<Item = Tag>,
    rng: &mut Random,
) -> Bucket {
    let cells: Vec<Tagged> = tags.map(|tag| Tagged { tag, ..Tagged::dummy(suite, rng) }).collect();
    let salts = SaltSeed::random(rng);
    let root = merkle::root(&salts, &cells.iter().map(Tagged::digest).collect::<Vec<_>>());
    let commit = BatchCommit {
        id: random(rng),
        epoch: 0,
        round: round.map_or(0, |round| round.0),
        revealers: Vec::new(),
        bucket_roots: vec![root],
        shuffle_root: Default::default(),
    };
    Bucket { commit: Signed::in_round(suite, &mix.signing, round, commit), number: 0, salts, cells }
}
