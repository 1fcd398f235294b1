//! Proofs of guilt, and the file that carries one.

use super::{Charge, Exhibit, Finding, Invalid, Trail, Verdict};
use crate::codec::{DecodeError, Wire};
use crate::crypto::{Hash, Real, Suite};
use crate::directory::{Directory, DirectoryError, MAX_DIRECTORY_BYTES, NodeId, Role, SignedDirectory};
use crate::message::Commitment;
use crate::statement::{Head, ShuffleId, Signed, extend_chain};

/// The largest proof or trace request.
pub const MAX_EVIDENCE_BYTES: usize = 128 * 1024;
pub const MAX_EVIDENCE_FILE_BYTES: usize = MAX_EVIDENCE_BYTES + MAX_DIRECTORY_BYTES;
const MAGIC: &[u8] = b"AOT evidence\n";

wire_struct! {
    /// Two heads of one log that cannot both be true.
    #[derive(Clone, Debug)]
    pub struct Fork {
        pub earlier: Signed<Head>,
        pub later: Signed<Head>,
        /// The chain that `later` descends from at the step of `earlier`.
        pub chain: Hash,
        pub links: Vec<Hash>,
    }

    /// A proof with the directory that names its nodes: all that a verifier needs.
    #[derive(Clone, Debug)]
    pub struct Evidence {
        pub directory: SignedDirectory,
        pub proof: Proof,
    }
}

wire_enum! {
    #[derive(Clone, Debug)]
    pub enum Proof {
        Trail { trail: Box<Trail> } = 1,
        Record { exhibit: Box<Exhibit> } = 2,
        Fork { fork: Box<Fork> } = 3,
        Commitments { first: Box<Commitment>, second: Box<Commitment> } = 4,
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EvidenceError {
    #[error("it is not an AOT evidence file")]
    NotEvidence,
    #[error("it is larger than the {MAX_EVIDENCE_FILE_BYTES} bytes that evidence can take")]
    TooLarge,
    #[error(transparent)]
    Decode(#[from] DecodeError),
    #[error("the directory inside is not valid: {0}")]
    Directory(#[from] DirectoryError),
    #[error(transparent)]
    Invalid(#[from] Invalid),
}

impl Proof {
    /// The guilty node and what it did.
    pub fn verify(&self, suite: &dyn Suite, directory: &Directory) -> Result<(NodeId, Charge), Invalid> {
        match self {
            Self::Trail { trail } => match trail.judge(suite, directory)? {
                Finding::Done(Verdict::Proven { node, charge }) => Ok((node, charge)),
                Finding::Done(Verdict::Passed) => {
                    Err(Invalid("the trace shows that the cell arrived unaltered"))
                }
                _ => Err(Invalid("the trace ends in a suspicion, which is no proof")),
            },
            Self::Record { exhibit } => {
                let located = exhibit.locate(suite, directory)?;
                match located.content(suite)? {
                    None => Ok((located.board.id, Charge::BadRecord)),
                    Some(_) => Err(Invalid("the record opens as it should")),
                }
            }
            Self::Fork { fork } => fork.verify(suite, directory).map(|board| (board, Charge::TwoHistories)),
            Self::Commitments { first, second } => {
                let (node, _) = first.key();
                if directory.node(&node).is_none() || !first.is_signed(suite) || !second.is_signed(suite) {
                    Err(Invalid("a commitment is not signed by a node of this network"))
                } else if first.key() != second.key() || first.digest() == second.digest() {
                    Err(Invalid("the commitments do not contradict each other"))
                } else {
                    Ok((node, Charge::TwoCommitments))
                }
            }
        }
    }
}

impl Fork {
    fn verify(&self, suite: &dyn Suite, directory: &Directory) -> Result<NodeId, Invalid> {
        let board = self.earlier.signer;
        let heads = self.earlier.by(suite, &board).zip(self.later.by(suite, &board));
        let heads = heads.filter(|_| directory.role_of(&board) == Some(Role::Board));
        let (earlier, later) =
            heads.ok_or(Invalid("the heads are not both signed by one board of this network"))?;
        if earlier.log != later.log {
            Err(Invalid("the heads are of different logs"))
        } else if earlier.steps.checked_add(self.links.len() as u64) != Some(later.steps)
            || self.links.iter().fold(self.chain, |chain, link| extend_chain(&chain, link)) != later.chain
        {
            Err(Invalid("the links do not lead to the later head"))
        } else if self.chain == earlier.chain {
            Err(Invalid("the heads agree"))
        } else {
            Ok(board)
        }
    }
}

impl Commitment {
    /// Who committed, and to which shuffle.
    pub fn key(&self) -> (NodeId, ShuffleId) {
        match self {
            Self::Container { commit } => (commit.signer, commit.unverified().id),
            Self::Batch { commit } => (commit.signer, commit.unverified().id),
        }
    }

    pub fn digest(&self) -> Hash {
        match self {
            Self::Container { commit } => commit.digest(),
            Self::Batch { commit } => commit.digest(),
        }
    }

    pub fn is_signed(&self, suite: &dyn Suite) -> bool {
        match self {
            Self::Container { commit } => commit.by_in(suite, &commit.signer, commit.round()).is_some(),
            Self::Batch { commit } => commit.by_in(suite, &commit.signer, commit.round()).is_some(),
        }
    }
}

impl Evidence {
    pub fn to_file(&self) -> Vec<u8> {
        [MAGIC, &self.encode()].concat()
    }

    pub fn from_file(bytes: &[u8]) -> Result<Self, EvidenceError> {
        if bytes.len() > MAX_EVIDENCE_FILE_BYTES {
            return Err(EvidenceError::TooLarge);
        }
        Ok(Self::decode(bytes.strip_prefix(MAGIC).ok_or(EvidenceError::NotEvidence)?)?)
    }

    pub fn verify(&self) -> Result<(NodeId, Charge), EvidenceError> {
        Ok(self.proof.verify(&Real, self.directory.verify()?)?)
    }
}
