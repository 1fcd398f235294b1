//! Merkle trees of salted leaves: one leaf can be opened while the others stay hidden.

use crate::codec::Wire;
use crate::crypto::{Hash, Secret, hash};

secret! {
    /// Yields the salt of every leaf in one tree.
    pub struct SaltSeed([u8; 32]);
}

impl SaltSeed {
    /// For trees whose leaves are public anyway.
    pub const PUBLIC: Self = Self([0; 32]);

    fn salt(&self, index: u32) -> Hash {
        hash("salt", &[self.expose(), &index.to_be_bytes()])
    }
}

wire_struct! {
    /// One leaf, and what ties it to a root.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Opening<T> {
        pub leaf: T,
        pub index: u32,
        count: u32,
        salt: Hash,
        path: Vec<Hash>,
    }
}

pub fn root<T: Wire>(seed: &SaltSeed, leaves: &[T]) -> Hash {
    let mut level = leaf_hashes(seed, leaves);
    while level.len() > 1 {
        level = parents(&level);
    }
    bind_count(leaves.len() as u32, &level.first().copied().unwrap_or_default())
}

pub fn open<T: Wire + Clone>(seed: &SaltSeed, leaves: &[T], index: u32) -> Option<Opening<T>> {
    let leaf = leaves.get(index as usize)?.clone();
    let (mut level, mut at, mut path) = (leaf_hashes(seed, leaves), index as usize, Vec::new());
    while level.len() > 1 {
        path.extend(level.get(at ^ 1));
        level = parents(&level);
        at /= 2;
    }
    Some(Opening { leaf, index, count: leaves.len() as u32, salt: seed.salt(index), path })
}

impl<T: Wire> Opening<T> {
    /// The leaf, if the tree with this root has it at `index`.
    pub fn at(&self, root: &Hash, index: u32) -> Option<&T> {
        if self.index != index || index >= self.count {
            return None;
        }
        let mut node = hash("leaf", &[&self.salt, &self.leaf.to_bytes()]);
        let (mut at, mut width, mut path) = (index, self.count, self.path.iter());
        while width > 1 {
            if at % 2 == 1 {
                node = hash("node", &[path.next()?, &node]);
            } else if at + 1 < width {
                node = hash("node", &[&node, path.next()?]);
            }
            (at, width) = (at / 2, width.div_ceil(2));
        }
        (path.next().is_none() && bind_count(self.count, &node) == *root).then_some(&self.leaf)
    }
}

fn leaf_hashes<T: Wire>(seed: &SaltSeed, leaves: &[T]) -> Vec<Hash> {
    let mut bytes = Vec::new();
    let hash_leaf = |(index, leaf): (u32, &T)| {
        bytes.clear();
        leaf.put(&mut bytes);
        hash("leaf", &[&seed.salt(index), &bytes])
    };
    (0..).zip(leaves).map(hash_leaf).collect()
}

/// A node without a sibling moves up unchanged.
fn parents(level: &[Hash]) -> Vec<Hash> {
    level
        .chunks(2)
        .map(|pair| pair.get(1).map_or(pair[0], |right| hash("node", &[&pair[0], right])))
        .collect()
}

fn bind_count(count: u32, top: &Hash) -> Hash {
    hash("root", &[&count.to_be_bytes(), top])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_leaf_opens_at_its_own_index_and_no_other() {
        let seed = SaltSeed([3; 32]);
        for count in 1..20u32 {
            let leaves: Vec<u32> = (100..100 + count).collect();
            let root = root(&seed, &leaves);
            for index in 0..count {
                let opening = open(&seed, &leaves, index).unwrap();
                assert_eq!(opening.at(&root, index), Some(&(100 + index)));
                assert_eq!(Opening { leaf: 7, ..opening.clone() }.at(&root, index), None);
                for other in (0..count + 2).filter(|other| *other != index) {
                    assert_eq!(Opening { index: other, ..opening.clone() }.at(&root, other), None);
                }
            }
        }
    }

    #[test]
    fn an_opening_does_not_confirm_a_guess_of_its_neighbour_unless_the_seed_is_known() {
        let confirms = |seed: &SaltSeed| {
            let opening = open(seed, &[1u32, 2], 0).unwrap();
            let salts = [opening.salt, SaltSeed::PUBLIC.salt(1)];
            salts.iter().any(|salt| opening.path[0] == hash("leaf", &[salt, &2u32.to_bytes()]))
        };
        assert!(!confirms(&SaltSeed([3; 32])));
        assert!(confirms(&SaltSeed::PUBLIC));
    }
}
