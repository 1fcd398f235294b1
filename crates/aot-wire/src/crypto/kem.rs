//! X-Wing (ML-KEM-768 with X25519), and HPKE over it with HKDF-SHA256 and ChaCha20-Poly1305.
//!
//! The `hpke` crate does everything but decapsulation. That is a mix's largest cost, so it runs on
//! the assembly in aws-lc instead; published vectors and the crate's own encapsulation check it.

use std::convert::Infallible;
use std::sync::Arc;

use aws_lc_rs::{agreement, digest, kem};
use hpke::aead::ChaCha20Poly1305;
use hpke::hybrid_array::typenum::U32;
use hpke::kdf::HkdfSha256;
use hpke::kem::{SharedSecret, XWing};
use hpke::{Deserializable, HpkeError, Kem, OpModeR, OpModeS, Serializable};
use shake::{ExtendableOutput, Shake256, Update, XofReader};
use subtle::{Choice, ConstantTimeEq};
use zeroize::Zeroizing;

use super::Secret;

pub const PUBLIC_BYTES: usize = 1216;
pub const CIPHERTEXT_BYTES: usize = 1120;
/// What HPKE adds to a plaintext.
pub const OVERHEAD_BYTES: usize = CIPHERTEXT_BYTES + 16;

const ML_KEM_CIPHERTEXT_BYTES: usize = CIPHERTEXT_BYTES - 32;
const COMBINER_LABEL: &[u8] = br"\.//^\";

pub type KemCiphertext = Box<[u8; CIPHERTEXT_BYTES]>;

secret! {
    /// An X-Wing private key as it is stored.
    pub struct KemSeed([u8; 32]);
    /// The randomness of one encapsulation. With it anyone can repeat the encryption.
    pub struct Coins([u8; 64]);
    pub struct KemShared([u8; 32]);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KemPublic(pub Box<[u8; PUBLIC_BYTES]>);

wire_newtype!(KemPublic);

impl KemPublic {
    fn parse(&self) -> Option<<XWing as Kem>::PublicKey> {
        Deserializable::from_bytes(&self.0[..]).ok()
    }

    pub fn is_valid(&self) -> bool {
        self.parse().is_some()
    }

    /// `None` if this is not a valid key.
    pub fn encapsulate(&self, coins: &Coins) -> Option<(KemCiphertext, KemShared)> {
        let (shared, ciphertext) = XWing::encap_with_rng(&self.parse()?, None, &mut Replay(coins)).ok()?;
        Some((Box::new(ciphertext.to_bytes()[..].try_into().ok()?), KemShared(shared.0.0)))
    }

    /// HPKE in base mode: the encapsulated key, then the ciphertext. `None` if this is not a valid key.
    pub fn seal(&self, info: &[u8], aad: &[u8], plaintext: &[u8], coins: &Coins) -> Option<Vec<u8>> {
        let (encapsulated, ciphertext) =
            hpke::single_shot_seal_with_rng::<ChaCha20Poly1305, HkdfSha256, XWing>(
                &OpModeS::Base,
                &self.parse()?,
                info,
                plaintext,
                aad,
                &mut Replay(coins),
            )
            .ok()?;
        Some([&encapsulated.to_bytes()[..], &ciphertext].concat())
    }
}

/// A private key, expanded for use.
#[derive(Clone)]
pub struct KemSecret(Arc<Expanded>);

struct Expanded {
    seed: KemSeed,
    public: KemPublic,
    ml_kem: kem::DecapsulationKey,
    x25519: agreement::PrivateKey,
}

impl KemSecret {
    pub fn new(seed: &KemSeed) -> Self {
        let mut expanded = Zeroizing::new([0; 96]);
        Shake256::default().chain(seed.expose()).finalize_xof().read(&mut expanded[..]);
        let ml_kem_seed = expanded[..64].try_into().expect("the slice is 64 bytes");
        let key = ml_kem::DecapsulationKey768::from_seed(ml_kem_seed);
        #[expect(deprecated, reason = "aws-lc-rs imports ML-KEM keys only in the expanded form")]
        let ml_kem = Zeroizing::new(ml_kem::ExpandedKeyEncoding::to_expanded_bytes(&key).to_vec());
        let x25519 = agreement::PrivateKey::from_private_key(&agreement::X25519, &expanded[64..])
            .expect("any 32 bytes are an X25519 key");
        let public = [
            &ml_kem::KeyExport::to_bytes(key.encapsulation_key())[..],
            x25519.compute_public_key().expect("every X25519 key has a public half").as_ref(),
        ]
        .concat();
        Self(Arc::new(Expanded {
            seed: seed.clone(),
            public: KemPublic(public.try_into().expect("the two halves have fixed lengths")),
            ml_kem: kem::DecapsulationKey::new(&kem::ML_KEM_768, &ml_kem)
                .expect("the key was just generated"),
            x25519,
        }))
    }

    pub fn public(&self) -> &KemPublic {
        &self.0.public
    }

    /// `None` for an X25519 share of low order, which no real encapsulation makes.
    pub fn decapsulate(&self, ciphertext: &[u8; CIPHERTEXT_BYTES]) -> Option<KemShared> {
        let (ct_m, ct_x) = ciphertext.split_at(ML_KEM_CIPHERTEXT_BYTES);
        let ss_m = self.0.ml_kem.decapsulate(ct_m.into()).ok()?;
        let share = agreement::UnparsedPublicKey::new(&agreement::X25519, ct_x);
        let combine = |ss_x: &[u8]| {
            // SHA3-256(ss_M ‖ ss_X ‖ ct_X ‖ pk_X ‖ label)
            let mut combiner = digest::Context::new(&digest::SHA3_256);
            for part in [ss_m.as_ref(), ss_x, ct_x, &self.0.public.0[PUBLIC_BYTES - 32..], COMBINER_LABEL] {
                combiner.update(part);
            }
            combiner.finish().as_ref().try_into().map(KemShared).map_err(drop)
        };
        agreement::agree(&self.0.x25519, share, (), combine).ok()
    }

    /// Opens what [`KemPublic::seal`] made.
    pub fn open(&self, info: &[u8], aad: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (encapsulated, ciphertext) = sealed.split_at_checked(CIPHERTEXT_BYTES)?;
        let encapsulated = Deserializable::from_bytes(encapsulated).ok()?;
        hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, AwsLcXWing>(
            &OpModeR::Base,
            self,
            &encapsulated,
            info,
            ciphertext,
            aad,
        )
        .ok()
    }
}

/// X-Wing as the `hpke` crate has it, but for [`KemSecret::decapsulate`].
struct AwsLcXWing;

impl Kem for AwsLcXWing {
    type PublicKey = <XWing as Kem>::PublicKey;
    type PrivateKey = KemSecret;
    type EncappedKey = <XWing as Kem>::EncappedKey;
    type NSecret = U32;

    const KEM_ID: u16 = XWing::KEM_ID;

    fn sk_to_pk(secret: &KemSecret) -> Self::PublicKey {
        secret.public().parse().expect("the key was derived here")
    }

    fn derive_keypair(ikm: &[u8]) -> (KemSecret, Self::PublicKey) {
        let (secret, public) = XWing::derive_keypair(ikm);
        (KemSecret::new(&KemSeed(secret.to_bytes().0)), public)
    }

    fn decap(
        secret: &KemSecret,
        _sender: Option<&Self::PublicKey>,
        encapsulated: &Self::EncappedKey,
    ) -> Result<SharedSecret<Self>, HpkeError> {
        let mut ciphertext = [0; CIPHERTEXT_BYTES];
        encapsulated.write_exact(&mut ciphertext);
        let shared = secret.decapsulate(&ciphertext).ok_or(HpkeError::DecapError)?;
        Ok(SharedSecret(shared.0.into()))
    }

    fn encap_with_rng(
        recipient: &Self::PublicKey,
        _sender: Option<(&KemSecret, &Self::PublicKey)>,
        rng: &mut impl rand::CryptoRng,
    ) -> Result<(SharedSecret<Self>, Self::EncappedKey), HpkeError> {
        let (shared, encapsulated) = XWing::encap_with_rng(recipient, None, rng)?;
        Ok((SharedSecret(shared.0), encapsulated))
    }
}

impl ConstantTimeEq for KemSecret {
    fn ct_eq(&self, other: &Self) -> Choice {
        self.0.seed.0.ct_eq(&other.0.seed.0)
    }
}

impl Serializable for KemSecret {
    type OutputSize = U32;

    fn write_exact(&self, out: &mut [u8]) {
        out.copy_from_slice(&self.0.seed.0);
    }
}

impl Deserializable for KemSecret {
    fn from_bytes(bytes: &[u8]) -> Result<Self, HpkeError> {
        let seed = bytes.try_into().map_err(|_| HpkeError::IncorrectInputLength(32, bytes.len()))?;
        Ok(Self::new(&KemSeed(seed)))
    }
}

/// Hands `hpke` the [`Coins`] in the one draw that an X-Wing encapsulation makes.
struct Replay<'a>(&'a Coins);

impl rand::TryRng for Replay<'_> {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        rand::rand_core::utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        rand::rand_core::utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        // Any other pattern of draws would mean that the library changed, and reuse the coins.
        out.copy_from_slice(&self.0.0);
        Ok(())
    }
}

impl rand::TryCryptoRng for Replay<'_> {}
