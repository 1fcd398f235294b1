//! Labelled SHA-256 and HKDF. Within one label, every part but the last has a fixed length.

use hkdf::Hkdf;
use sha2::{Digest, Sha256};

pub type Hash = [u8; 32];

/// SHA-256 of `"aot1 " ‖ label ‖ 0 ‖ parts`.
pub fn hash(label: &str, parts: &[&[u8]]) -> Hash {
    let mut hasher = Sha256::new_with_prefix(b"aot1 ");
    hasher.update(label);
    hasher.update([0]);
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize().into()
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
