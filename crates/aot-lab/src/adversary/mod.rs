//! What attacks are built from.
//!
//! The ideal stand-in's ciphertexts hide nothing, so no attack is handed one. An attack draws its
//! conclusions from a [`View`], which has room only for what real encryption leaves visible.

mod clues;
mod forger;
mod guesser;
mod tap;

pub use clues::{RULED_OUT, Weights};
pub use forger::Forger;
pub use guesser::{Trial, advantage, chance_of_naming};
pub use tap::{Passage, Posting, Sighting, Tap, View};
