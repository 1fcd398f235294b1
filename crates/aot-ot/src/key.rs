//! The key half: one blinded evaluation yields one record's key.

use std::fmt;

use curve25519_dalek::Scalar;
use voprf::{BlindedElement, EvaluationElement, Group, Proof, Ristretto255, VoprfClient, VoprfServer};
use zeroize::{Zeroize, ZeroizeOnDrop, Zeroizing};

use crate::evaluate::evaluate;
use crate::{Element, Error, PROOF_BYTES, RecordKey};

/// Length of a sender's public key.
pub const PUBLIC_KEY_BYTES: usize = 32;
/// Length of a blinded request.
pub const REQUEST_BYTES: usize = 32;
/// Length of an answer: the evaluated element, then the proof.
pub const ANSWER_BYTES: usize = 32 + 64;

/// The party that seals records and answers requests. Its key is wiped on drop.
pub struct Sender {
    server: VoprfServer<Ristretto255>,
    key: Zeroizing<Scalar>,
}

impl Sender {
    /// Derives the key pair as in RFC 9497, section 3.2.1.
    pub fn from_seed(seed: &[u8; 32], info: &[u8]) -> Result<Self, Error> {
        let server = VoprfServer::<Ristretto255>::new_from_seed(seed, info).map_err(|_| Error::Label)?;
        let pair = Zeroizing::new(<[u8; 64]>::from(server.serialize()));
        let key = Zeroizing::new(Scalar::from_bytes_mod_order(std::array::from_fn(|index| pair[index])));
        Ok(Self { server, key })
    }

    /// The key that receivers check answers against.
    pub fn public_key(&self) -> [u8; PUBLIC_KEY_BYTES] {
        Ristretto255::serialize_elem(self.server.get_public_key()).into()
    }

    /// The key of the record with this label.
    pub fn record_key(&self, label: &[u8]) -> Result<RecordKey, Error> {
        evaluate(&self.key, label).map(RecordKey::new)
    }

    /// Answers one request. `nonce` must be fresh and secret: using one twice reveals the key.
    pub fn answer(&self, request: &[u8; REQUEST_BYTES], nonce: &Blind) -> Result<[u8; ANSWER_BYTES], Error> {
        let element = BlindedElement::deserialize(request).map_err(|_| Error::Encoding)?;
        let evaluated = self.server.blind_evaluate(&mut ScalarSource::new(nonce), &element);
        let mut answer = [0; ANSWER_BYTES];
        answer[..32].copy_from_slice(&evaluated.message.serialize());
        answer[32..].copy_from_slice(&evaluated.proof.serialize());
        Ok(answer)
    }

    /// Answers many requests under one proof, for [`check_batch`](crate::check_batch). The same holds
    /// for `nonce` as in [`Self::answer`].
    pub fn answer_batch(
        &self,
        requests: &[Element],
        nonce: &Blind,
    ) -> Result<(Vec<Element>, [u8; PROOF_BYTES]), Error> {
        let elements = requests.iter().map(|request| BlindedElement::deserialize(request));
        let elements: Vec<_> = elements.collect::<Result<_, _>>().map_err(|_| Error::Encoding)?;
        let evaluated = self.server.batch_blind_evaluate(&mut ScalarSource::new(nonce), &elements);
        let evaluated = evaluated.map_err(|_| Error::Encoding)?;
        let answers = evaluated.messages.iter().map(|message| message.serialize().into()).collect();
        Ok((answers, evaluated.proof.serialize().into()))
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sender(..)")
    }
}

/// 64 random bytes that stand for one secret scalar. Whoever learns a request's blind learns its label.
#[derive(Clone, Zeroize, ZeroizeOnDrop)]
pub struct Blind([u8; 64]);

impl Blind {
    /// Wraps uniformly random bytes.
    pub fn new(random: [u8; 64]) -> Self {
        Self(random)
    }

    /// The bytes, for a receiver that chooses to show others what it was answered.
    pub fn reveal(&self) -> [u8; 64] {
        self.0
    }

    /// The scalar that [`request`] multiplies by.
    pub(crate) fn scalar(&self) -> Zeroizing<Scalar> {
        Zeroizing::new(Scalar::from_bytes_mod_order_wide(&self.0))
    }
}

impl fmt::Debug for Blind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Blind(..)")
    }
}

/// Asks for the key of `label` without showing it.
pub fn request(label: &[u8], blind: &Blind) -> Result<[u8; REQUEST_BYTES], Error> {
    Ok(blinded(label, blind)?.message.serialize().into())
}

/// Checks the answer to [`request`] against the sender's public key and unblinds it.
pub fn finish(
    label: &[u8],
    blind: &Blind,
    answer: &[u8; ANSWER_BYTES],
    public_key: &[u8; PUBLIC_KEY_BYTES],
) -> Result<RecordKey, Error> {
    let element = EvaluationElement::deserialize(&answer[..32]).map_err(|_| Error::Encoding)?;
    let proof = Proof::deserialize(&answer[32..]).map_err(|_| Error::Encoding)?;
    let public_key = Ristretto255::deserialize_elem(public_key).map_err(|_| Error::Encoding)?;
    let output = blinded(label, blind)?.state.finalize(label, &element, &proof, public_key);
    output.map(|output| RecordKey::new(output.into())).map_err(|_| Error::Proof)
}

fn blinded(label: &[u8], blind: &Blind) -> Result<voprf::VoprfClientBlindResult<Ristretto255>, Error> {
    VoprfClient::blind(label, &mut ScalarSource::new(blind)).map_err(|_| Error::Label)
}

/// Hands `voprf` the bytes of a [`Blind`] where it would draw a scalar.
struct ScalarSource<'a> {
    blind: &'a Blind,
    draws: u8,
}

impl<'a> ScalarSource<'a> {
    fn new(blind: &'a Blind) -> Self {
        Self { blind, draws: 0 }
    }
}

impl rand_core::RngCore for ScalarSource<'_> {
    fn next_u32(&mut self) -> u32 {
        rand_core::impls::next_u32_via_fill(self)
    }

    fn next_u64(&mut self) -> u64 {
        rand_core::impls::next_u64_via_fill(self)
    }

    fn fill_bytes(&mut self, out: &mut [u8]) {
        // `voprf` draws again after a zero scalar, so a hostile blind must not repeat for ever.
        for (byte, source) in out.iter_mut().zip(self.blind.0.iter().cycle()) {
            *byte = source.wrapping_add(self.draws);
        }
        self.draws = self.draws.wrapping_add(1);
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), rand_core::Error> {
        self.fill_bytes(out);
        Ok(())
    }
}

impl rand_core::CryptoRng for ScalarSource<'_> {}
