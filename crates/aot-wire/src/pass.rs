//! The member's pass: one secret for all users of a closed network.
//!
//! The directory holds only its digest. A client shows the pass that its directory names and no other,
//! so whoever hands out passes cannot tell members apart by them.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::codec::hex;
use crate::crypto::{Hash, Secret, hash};

/// The HTTP header that shows the pass, in hexadecimal. It holds for the rest of its connection.
pub const PASS_HEADER: &str = "aot-pass";

secret! {
    pub struct MemberPass([u8; 16]);
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PassDigest(#[serde(with = "hex")] Hash);

wire_newtype!(PassDigest);

impl fmt::Debug for PassDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&data_encoding::HEXLOWER.encode(&self.0[..4]))
    }
}

impl MemberPass {
    pub fn digest(&self) -> PassDigest {
        PassDigest(hash("member's pass", &[self.expose()]))
    }

    pub fn to_header(&self) -> zeroize::Zeroizing<String> {
        data_encoding::HEXLOWER.encode(self.expose()).into()
    }

    pub fn from_header(value: &[u8]) -> Option<Self> {
        let bytes = zeroize::Zeroizing::new(data_encoding::HEXLOWER.decode(value).ok()?);
        bytes[..].try_into().ok().map(Self::new)
    }
}
