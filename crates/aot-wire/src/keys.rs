//! A node's long-term keys, all derived from one seed.

use crate::crypto::{Hash, Secret, Signature, SigningKey, SigningSeed, derive};
use crate::directory::{Descriptor, NodeId, Role};

secret! {
    /// The one secret that an operator must keep.
    pub struct NodeSeed([u8; 32]);
}

pub struct NodeKeys {
    pub signing: SigningKey,
    pub transfer: aot_ot::Sender,
    seed: NodeSeed,
}

impl NodeKeys {
    pub fn new(seed: &NodeSeed) -> Self {
        let transfer_seed = zeroize::Zeroizing::new(derive(seed.expose(), "node transfer", &[]));
        Self {
            signing: SigningKey::new(&SigningSeed::new(derive(seed.expose(), "node signing", &[]))),
            transfer: aot_ot::Sender::from_seed(&transfer_seed, b"aot1").expect("the description is short"),
            seed: seed.clone(),
        }
    }

    pub fn id(&self) -> NodeId {
        self.signing.public()
    }

    pub fn tls_seed(&self) -> SigningSeed {
        SigningSeed::new(derive(self.seed.expose(), "node tls", &[]))
    }

    /// A board's part of the seed of `epoch`. Being derived, it is the same after a restart.
    pub fn seed_share(&self, epoch: u64) -> Hash {
        derive(self.seed.expose(), "seed share", &epoch.to_be_bytes())
    }

    pub fn describe(&self, name: &str, role: Role, address: &str) -> Descriptor {
        let mut descriptor = Descriptor {
            name: name.into(),
            role,
            address: address.into(),
            id: self.id(),
            tls_key: SigningKey::new(&self.tls_seed()).public(),
            transfer_key: self.transfer.public_key(),
            signature: Signature([0; 64]),
        };
        descriptor.signature = self.signing.sign(&descriptor.signed_bytes());
        descriptor
    }
}
