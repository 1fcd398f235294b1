//! A whole network and its users in one thread. The same seed gives the same run.

mod disk;
mod eager;
mod groups;
mod ideal;
pub mod line;
mod own_gaps;
mod store;
mod user;
mod world;

use std::ops::RangeInclusive;
use std::sync::Arc;

use aot_wire::Millis;
use aot_wire::crypto::{Secret, SigningKey, SigningSeed, Suite};
use aot_wire::directory::{Directory, Role, SignedDirectory};
use aot_wire::keys::{NodeKeys, NodeSeed};
use aot_wire::params::{Params, Shape};
pub use disk::MemoryDisk;
pub use ideal::Ideal;
use rand::SeedableRng;
use rand::rngs::StdRng;
pub use store::{MemoryStore, Message};
pub use user::{Habits, Traced, User};
pub use world::{Faults, Host, Observation, Party, Visit, World};

/// Where virtual time begins: 2027-01-15 08:00 UTC.
pub const START: Millis = 1_800_000_000_000;
pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
/// One-way latencies from a neighbour's to a Tor circuit's.
pub const UNEVEN_LINKS: RangeInclusive<Millis> = 20..=300;

#[derive(Clone)]
pub struct Config {
    pub seed: u64,
    /// Not validated, so that a control can switch a defence off.
    pub params: Params,
    pub shape: Shape,
    pub suite: Arc<dyn Suite>,
    /// Each user who has no latency of their own draws one from this range, and keeps it.
    pub user_links: Option<RangeInclusive<Millis>>,
}

impl Config {
    /// Two entries, two mixes and five boards, with the [`Ideal`] stand-in.
    pub fn new(seed: u64, params: Params) -> Self {
        Self { seed, params, shape: Shape::default(), suite: Arc::new(Ideal), user_links: None }
    }
}

/// An independent generator for one purpose in one run.
pub fn stream(seed: u64, purpose: &str, index: u64) -> StdRng {
    StdRng::from_seed(aot_wire::crypto::hash(purpose, &[&seed.to_be_bytes(), &index.to_be_bytes()]))
}

/// The keys of the node with this name.
pub fn node_keys(seed: u64, name: &str) -> Arc<NodeKeys> {
    Arc::new(NodeKeys::new(&NodeSeed::random(&mut stream(seed, name, 0))))
}

/// The directory of a simulated network, signed by its one authority.
pub fn directory(seed: u64, serial: u64, params: &Params, shape: Shape) -> SignedDirectory {
    let authority = SigningKey::new(&SigningSeed::random(&mut stream(seed, "authority", 0)));
    let levels = [(Role::Entry, shape.entries), (Role::Mix, shape.mixes), (Role::Board, shape.boards)];
    let names = levels
        .into_iter()
        .flat_map(|(role, count)| (1..=count).map(move |number| (role, format!("{role}-{number}"))));
    let nodes = names
        .map(|(role, name)| node_keys(seed, &name).describe(&name, role, &format!("{name}.invalid:1")))
        .collect();
    let expires = (START + 365 * 24 * HOUR) / 1000;
    let authorities = vec![authority.public()];
    let mut signed = SignedDirectory::unsigned(Directory {
        serial,
        expires,
        authorities,
        threshold: 1,
        params: params.clone(),
        nodes,
    });
    signed.endorse(&authority);
    signed
}
