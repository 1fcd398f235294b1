//! Keys, hashes and the public-key operations, all from libraries.

/// Declares a secret byte string with a type of its own: wiped on drop, and never printed.
#[macro_export]
macro_rules! secret {
    ($($(#[$meta:meta])* $vis:vis struct $name:ident([u8; $length:literal]);)*) => {$(
        $(#[$meta])*
        #[derive(Clone, zeroize::Zeroize, zeroize::ZeroizeOnDrop)]
        $vis struct $name([u8; $length]);

        impl $crate::crypto::Secret<$length> for $name {
            fn new(bytes: [u8; $length]) -> Self {
                Self(bytes)
            }

            fn expose(&self) -> &[u8; $length] {
                &self.0
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(concat!(stringify!($name), "(..)"))
            }
        }

        $crate::wire_newtype!($name);
    )*};
}

mod hash;
pub mod kem;
mod pir;
mod relayed;
mod signing;
mod suite;

pub use hash::{Hash, derive, hash};
pub use pir::{Pir, PirClient, PirKey, PirPart, PirServer};
pub use relayed::RelayedKeys;
pub use signing::{PublicKey, Signature, SigningKey, SigningSeed};
pub use suite::{Real, Suite};

/// A source of randomness that the caller supplies.
pub type Random = dyn rand::CryptoRng + Send;

/// What the types made by `secret!` share.
pub trait Secret<const N: usize>: Sized {
    fn new(bytes: [u8; N]) -> Self;

    fn expose(&self) -> &[u8; N];

    fn random(rng: &mut Random) -> Self {
        Self::new(random(rng))
    }
}

pub fn random<const N: usize>(rng: &mut Random) -> [u8; N] {
    let mut bytes = [0; N];
    rng.fill_bytes(&mut bytes);
    bytes
}

/// The operating system's randomness, through `rand`'s reseeded per-thread generator. Only the
/// runtimes construct it.
pub struct SystemRandom;

impl rand::TryRng for SystemRandom {
    type Error = std::convert::Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Self::Error> {
        rand::rng().try_next_u32()
    }

    fn try_next_u64(&mut self) -> Result<u64, Self::Error> {
        rand::rng().try_next_u64()
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Self::Error> {
        rand::rng().try_fill_bytes(out)
    }
}

impl rand::TryCryptoRng for SystemRandom {}
