//! Evidence, and the rules by which anyone judges it.

mod evidence;
mod exhibit;
mod trail;

pub use evidence::{Evidence, EvidenceError, Fork, MAX_EVIDENCE_BYTES, MAX_EVIDENCE_FILE_BYTES, Proof};
pub use exhibit::{Exhibit, Located};
pub use trail::{
    BatchOpening, Complaint, EntryOpening, Finding, MixOpening, TicketSeed, TraceAnswer, TraceRequest, Trail,
};

use crate::directory::{Directory, NodeId};

wire_enum! {
    /// What signed evidence shows that a node did.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Charge {
        EntryAltered = 1,
        MixRejected = 2,
        MixAltered = 3,
        BoardAltered = 4,
        BadRecord = 5,
        TwoHistories = 6,
        TwoCommitments = 7,
    }

    /// What points at a node without proving anything; a crash looks the same.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Doubt {
        /// It would not or could not show what it did with an envelope.
        Silent = 1,
        /// It took an envelope and did not pass it on.
        Dropped = 2,
        /// It says that it sent what the next node never signed for.
        LostOnLink = 3,
        /// A mix rejected an envelope for a reason that cannot be checked.
        Rejected = 4,
        /// A board no longer shows history that it had announced.
        LostHistory = 5,
        /// A board kept failing to serve the news, records or key halves of another, which is up.
        NotRelayed = 6,
        /// A board's answer to a transfer did not hold the record that its log has.
        BadAnswer = 7,
        /// A board's feed grew faster than clients will read.
        Flooded = 8,
        /// Another cell came out under a probe's tag before anyone else could know that tag.
        CopiedTag = 9,
    }

    /// How a probe or a check of a board's history ended.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Verdict {
        Passed = 0,
        /// With `link`, either end may be at fault.
        Suspected { node: NodeId, link: Option<NodeId>, doubt: Doubt } = 1,
        Proven { node: NodeId, charge: Charge } = 2,
    }
}

impl Charge {
    pub fn describe(self) -> &'static str {
        match self {
            Self::EntryAltered => "signed for an envelope and sent another in its place",
            Self::MixRejected => "rejected a valid envelope as undecryptable or stale",
            Self::MixAltered => "passed on another cell than the one in the envelope",
            Self::BoardAltered => "published another tag or cell than the one it signed for",
            Self::BadRecord => "committed to a record that its own key does not open",
            Self::TwoHistories => "signed two different histories of one log",
            Self::TwoCommitments => "signed two different commitments to one shuffle",
        }
    }
}

impl Doubt {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Silent => "did not show what it did with a probe",
            Self::Dropped => "took a probe and did not pass it on",
            Self::LostOnLink => "lost a probe between them",
            Self::Rejected => "had a probe rejected as replayed, late or under an unknown key",
            Self::LostHistory => "no longer shows history that it had announced",
            Self::NotRelayed => "fail between them to serve the second one's log",
            Self::BadAnswer => "answered a transfer with another record than the one asked for",
            Self::Flooded => "posted more than clients can read",
            Self::CopiedTag => "alone knew a probe's tag when another cell was posted under it",
        }
    }
}

impl Verdict {
    pub fn suspect(node: NodeId, doubt: Doubt) -> Self {
        Self::Suspected { node, link: None, doubt }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Passed => "passed",
            Self::Suspected { .. } => "suspected",
            Self::Proven { .. } => "proven",
        }
    }

    /// The nodes that it names.
    pub fn nodes(&self) -> Vec<NodeId> {
        match *self {
            Self::Passed => Vec::new(),
            Self::Suspected { node, link, .. } => [node].into_iter().chain(link).collect(),
            Self::Proven { node, .. } => vec![node],
        }
    }

    pub fn describe(&self, directory: &Directory) -> String {
        let names: Vec<String> = self.nodes().iter().map(|node| directory.name_of(node)).collect();
        match self {
            Self::Passed => "passed".into(),
            Self::Suspected { doubt, .. } => {
                format!("suspected: {} {}", names.join(" and "), doubt.describe())
            }
            Self::Proven { charge, .. } => format!("proven: {} {}", names[0], charge.describe()),
        }
    }
}

/// Why something offered as evidence is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub &'static str);

impl Charge {
    /// All that can be proven against a node of this level.
    pub fn against(role: crate::directory::Role) -> &'static [Self] {
        use crate::directory::Role;
        match role {
            Role::Entry => &[Self::EntryAltered, Self::TwoCommitments],
            Role::Mix => &[Self::MixRejected, Self::MixAltered, Self::TwoCommitments],
            Role::Board => &[Self::BoardAltered, Self::BadRecord, Self::TwoHistories],
        }
    }
}
