//! Labelled SHA-256 and HKDF. Within one label, every part but the last has a fixed length.

use aws_lc_rs::digest;
use hkdf::Hkdf;
use sha2::{Digest, Sha256};

pub type Hash = [u8; 32];

/// From here on AWS-LC's vector code repays its setup. Without SHA instructions it is twice as fast.
const LONG_BYTES: usize = 512;

/// SHA-256 of `"aot1 " ‖ label ‖ 0 ‖ parts`.
pub fn hash(label: &str, parts: &[&[u8]]) -> Hash {
    if parts.last().is_some_and(|last| last.len() >= LONG_BYTES) {
        return hash_long(label, parts);
    }
    let mut hasher = Sha256::new_with_prefix(b"aot1 ");
    hasher.update(label);
    hasher.update([0]);
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize().into()
}

fn hash_long(label: &str, parts: &[&[u8]]) -> Hash {
    let mut hasher = digest::Context::new(&digest::SHA256);
    [b"aot1 ", label.as_bytes(), &[0]].iter().chain(parts).for_each(|part| hasher.update(part));
    hasher.finish().as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// HKDF-Expand of a uniform `key` with the info `"aot1 " ‖ label ‖ 0 ‖ context`.
pub fn derive<const N: usize>(key: &[u8; 32], label: &str, context: &[u8]) -> [u8; N] {
    const { assert!(N <= 255 * 32) };
    let mut out = [0; N];
    Hkdf::<Sha256>::from_prk(key)
        .expect("the key is as long as the hash")
        .expand_multi_info(&[b"aot1 ", label.as_bytes(), &[0], context], &mut out)
        .expect("the length was checked at compile time");
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_libraries_give_one_hash() {
        let bytes: Vec<u8> = (0..=255).cycle().take(2 * LONG_BYTES).collect();
        assert_eq!(hash("test", &[&bytes]), hash("test", &[&bytes[..bytes.len() - 1], &[255]]));
    }
}
