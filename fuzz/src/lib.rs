//! What the fuzz targets share: one small network, and cryptography that believes every signature,
//! so that inputs reach the code that only a hostile signer could.

use std::sync::{Arc, LazyLock};

use aot_lab::sim::{self, Ideal, MemoryDisk};
use aot_mixnet::{Node, Setup};
use aot_wire::crypto::kem::{Coins, KemPublic, KemSecret};
use aot_wire::crypto::{Pir, PublicKey, RelayedKeys, Signature, SigningKey, Suite};
use aot_wire::directory::SignedDirectory;
use aot_wire::keys::NodeKeys;
use aot_wire::params::{Params, Shape};

pub const SEED: u64 = 1;
pub const PARAMS: Params =
    Params { container_size: 1, batch_size: 6, mix_dummies: 1, window: 16, probe_one_in: 2, ..Params::DEMO };
pub const NAMES: [&str; 3] = ["entry-1", "mix-1", "board-1"];

pub static DIRECTORY: LazyLock<SignedDirectory> =
    LazyLock::new(|| sim::directory(SEED, 1, &PARAMS, Shape::default()));
pub static KEYS: LazyLock<[Arc<NodeKeys>; 3]> =
    LazyLock::new(|| NAMES.map(|name| sim::node_keys(SEED, name)));

/// One of [`NAMES`], on this disk.
pub fn node(index: usize, disk: Arc<MemoryDisk>) -> std::io::Result<Node> {
    let rng = Box::new(sim::stream(SEED, NAMES[index], 1));
    let setup = Setup {
        keys: KEYS[index].clone(),
        directory: DIRECTORY.clone(),
        suite: Arc::new(Gullible),
        rng,
        disk,
        pir_key_memory: 1 << 22,
    };
    Node::start(setup, sim::START)
}

/// Splits an input into pieces, each behind a 16-bit length.
pub fn pieces(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = input.split_first_chunk()?;
        let piece;
        (piece, input) = rest.split_at(rest.len().min(u16::from_be_bytes(*length).into()));
        Some(piece)
    })
}

pub struct Gullible;

impl Suite for Gullible {
    fn verify(&self, _: &PublicKey, _: &[u8], _: &Signature) -> bool {
        true
    }

    fn sign(&self, key: &SigningKey, message: &[u8]) -> Signature {
        Ideal.sign(key, message)
    }

    fn seal(&self, key: &KemPublic, info: &[u8], plaintext: &[u8], coins: &Coins) -> Option<Vec<u8>> {
        Ideal.seal(key, info, plaintext, coins)
    }

    fn open(&self, key: &KemSecret, info: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        Suite::open(&Ideal, key, info, sealed)
    }

    fn relayed_keys(&self) -> &dyn RelayedKeys {
        &Ideal
    }

    fn pir(&self) -> &dyn Pir {
        &Ideal
    }
}
