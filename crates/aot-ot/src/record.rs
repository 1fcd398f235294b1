//! Sealed records: version, nonce, then the payload under ChaCha20-Poly1305.

use std::fmt;

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::Error;

/// Length of a sealed record.
pub const RECORD_BYTES: usize = 2048;
/// Length of the nonce that [`RecordKey::seal`] takes.
pub const NONCE_BYTES: usize = 12;
/// Length of what a record holds.
pub const PAYLOAD_BYTES: usize = RECORD_BYTES - HEADER_BYTES - MAC_BYTES;

const VERSION: u8 = 1;
const HEADER_BYTES: usize = 1 + NONCE_BYTES;
const MAC_BYTES: usize = 16;

/// The VOPRF output for one label. Its first 32 bytes key the record.
#[derive(Zeroize, ZeroizeOnDrop)]
pub struct RecordKey([u8; 64]);

impl RecordKey {
    pub(crate) fn new(output: [u8; 64]) -> Self {
        Self(output)
    }

    /// The whole output, to compare with published test vectors.
    pub fn reveal(&self) -> &[u8; 64] {
        &self.0
    }

    /// Seals `payload` under a random `nonce`.
    pub fn seal(&self, payload: &[u8; PAYLOAD_BYTES], nonce: [u8; NONCE_BYTES]) -> [u8; RECORD_BYTES] {
        let mut record = [0; RECORD_BYTES];
        record[0] = VERSION;
        record[1..HEADER_BYTES].copy_from_slice(&nonce);
        let (body, mac) = record[HEADER_BYTES..].split_at_mut(PAYLOAD_BYTES);
        body.copy_from_slice(payload);
        let computed = self
            .cipher()
            .seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), Aad::from([VERSION]), body)
            .expect("a payload is far below the cipher's length limit");
        mac.copy_from_slice(computed.as_ref());
        record
    }

    /// Opens a record that was sealed under this key.
    pub fn open(&self, record: &[u8; RECORD_BYTES]) -> Result<[u8; PAYLOAD_BYTES], Error> {
        let nonce = Nonce::try_assume_unique_for_key(&record[1..HEADER_BYTES]).map_err(|_| Error::Seal)?;
        let mut body = record[HEADER_BYTES..].to_vec();
        let payload = self.cipher().open_in_place(nonce, Aad::from([record[0]]), &mut body);
        <[u8; PAYLOAD_BYTES]>::try_from(&*payload.map_err(|_| Error::Seal)?).map_err(|_| Error::Seal)
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &self.0[..32]).expect("the key is 32 bytes"))
    }
}

impl fmt::Debug for RecordKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RecordKey(..)")
    }
}
