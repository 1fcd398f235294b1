//! The routes of a node: who may use each, and what goes in and comes out.

use aot_ot::RECORD_BYTES;

use crate::audit::{MAX_EVIDENCE_BYTES, Verdict};
use crate::codec::DecodeError;
use crate::crypto::Hash;
use crate::directory::{MAX_DIRECTORY_BYTES, NodeId, Role};
use crate::envelope::{ENVELOPE_BYTES, Envelope, TAGGED_BYTES, Tagged};
use crate::merkle::{Opening, SaltSeed};
use crate::params::{MAX_BATCH, MAX_CONTAINER};
use crate::record::{KeyAnswer, KeyRequest, Record};
use crate::statement::{BatchCommit, ContainerCommit, Cursor, EntryReceipt, Head, MixKey, Signed, Step};

const KIB: usize = 1024;
/// The most records in one `direct` answer.
pub const MAX_DIRECT_RECORDS: u32 = 4096;
/// A client replaces its key for a board after this many queries.
pub const QUERIES_PER_KEY: u32 = 128;
/// The old key serves a few more while the new one is on its way.
pub const MAX_QUERIES_PER_KEY: u32 = QUERIES_PER_KEY + 8;
/// A feed answer stops after the step that passes this size.
pub const FEED_PAGE_BYTES: usize = 512 * KIB;

/// Who may call a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Anyone,
    Members,
    Only(Role),
}

macro_rules! routes {
    ($($(#[$meta:meta])* $route:ident $path:literal, $served:expr, $access:expr, $request:expr, $reply:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Route { $($(#[$meta])* $route),* }

        impl Route {
            pub const ALL: &[Self] = &[$(Self::$route),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$route => $path),* }
            }

            pub fn path(self) -> &'static str {
                match self { $(Self::$route => concat!("/v1/", $path)),* }
            }

            pub fn is_served_by(self, role: Role) -> bool {
                let served: Option<Role> = match self { $(Self::$route => $served),* };
                served.is_none_or(|served| served == role)
            }

            pub fn access(self) -> Access {
                match self { $(Self::$route => $access),* }
            }

            pub fn max_request_bytes(self) -> usize {
                match self { $(Self::$route => $request),* }
            }

            pub fn max_reply_bytes(self) -> usize {
                match self { $(Self::$route => $reply),* }
            }
        }
    };
}

// Path, the level that serves it (`None`: all), who may call, largest request, largest reply.
routes! {
    /// `Envelope` → `Signed<EntryReceipt>`
    Submit "submit", Some(Role::Entry), Access::Anyone, 1 + ENVELOPE_BYTES, KIB;
    /// `()` → `Bulletin`
    Bulletin "bulletin", Some(Role::Entry), Access::Anyone, 1, 512 * KIB;
    /// `ProbeReport` → `()`
    Report "report", Some(Role::Entry), Access::Anyone, KIB, KIB;
    /// `Proof` → `()`
    Accuse "accuse", Some(Role::Entry), Access::Anyone, MAX_EVIDENCE_BYTES, KIB;
    /// `Container` → `Signed<ContainerReceipt>`
    Container "container", Some(Role::Mix), Access::Only(Role::Entry), KIB + MAX_CONTAINER as usize * ENVELOPE_BYTES, KIB;
    /// `()` → `Vec<Signed<MixKey>>`
    MixKeys "mix-keys", Some(Role::Mix), Access::Only(Role::Entry), 1, 8 * KIB;
    /// `Bucket` → `Signed<BucketReceipt>`
    Bucket "bucket", Some(Role::Board), Access::Only(Role::Mix), 8 * KIB + MAX_BATCH as usize * TAGGED_BYTES, KIB;
    /// `SeedRequest` → 32 bytes
    Seed "seed", Some(Role::Board), Access::Only(Role::Mix), KIB, KIB;
    /// `()` → `Signed<Head>`
    Head "head", Some(Role::Board), Access::Anyone, 1, KIB;
    /// `FeedStart` → `FeedPage`
    Feed "feed", Some(Role::Board), Access::Anyone, KIB, FEED_PAGE_BYTES + 16 * KIB;
    /// The evaluation key as a byte string → `()`
    PirKey "pir-key", Some(Role::Board), Access::Anyone, 5 + aot_pir::KEY_BYTES, KIB;
    /// `Fetch` → `Fetched`
    Fetch "fetch", Some(Role::Board), Access::Anyone, KIB + aot_pir::QUERY_BYTES, KIB + MAX_DIRECT_RECORDS as usize * RECORD_BYTES;
    /// `RecordRequest` → `ProvenRecord`
    Record "record", Some(Role::Board), Access::Anyone, KIB, 16 * KIB;
    /// `TraceRequest` → `TraceAnswer`
    Trace "trace", None, Access::Anyone, MAX_EVIDENCE_BYTES, 16 * KIB;
    /// `Vec<Commitment>` → `()`
    Witness "witness", None, Access::Members, 1024 * KIB, KIB;
    /// The serial held → `Option<SignedDirectory>`
    Directory "directory", None, Access::Anyone, KIB, MAX_DIRECTORY_BYTES;
    /// `SignedDirectory` → `()`
    Publish "publish", None, Access::Anyone, MAX_DIRECTORY_BYTES, KIB;
}

impl Route {
    pub fn from_path(path: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|route| route.path() == path)
    }
}

/// Why a node would not do as asked. The number is the HTTP status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u16)]
pub enum Refused {
    Malformed = 400,
    Forbidden = 403,
    NotFound = 404,
    /// The board does not hold the PIR key, or the entry the mix key, that the request names.
    UnknownKey = 409,
    TooLarge = 413,
    /// Well-formed, but a signature, proof or rule fails.
    Invalid = 422,
    RateLimited = 429,
    /// The node, or the next one, cannot do its job now.
    Unavailable = 502,
    /// A queue is full; try again soon.
    Busy = 503,
}

impl Refused {
    pub fn from_status(status: u16) -> Option<Self> {
        use Refused::*;
        [Malformed, Forbidden, NotFound, UnknownKey, TooLarge, Invalid, RateLimited, Unavailable, Busy]
            .into_iter()
            .find(|kind| *kind as u16 == status)
    }

    pub fn because(self, reason: impl ToString) -> Refusal {
        Refusal { kind: self, reason: reason.to_string() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Refusal {
    pub kind: Refused,
    pub reason: String,
}

impl From<DecodeError> for Refusal {
    fn from(error: DecodeError) -> Self {
        Refused::Malformed.because(format!("the request cannot be read: {error}"))
    }
}

/// Why a call brought no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallError {
    Refused(Refused),
    /// No connection, no reply in time, or a reply that is not the protocol.
    Unreachable,
}

pub type Reply = Result<Vec<u8>, CallError>;

/// Ties a [`Reply`] to its [`Call`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u64);

/// A request that a state machine wants made. Its runner must hand back exactly one [`Reply`].
#[derive(Clone, Debug)]
pub struct Call {
    pub id: CallId,
    pub to: NodeId,
    pub route: Route,
    pub body: Vec<u8>,
}

/// Reads a successful reply; one that cannot be read counts as none.
pub fn read_reply<T: crate::codec::Wire>(reply: Reply) -> Result<T, CallError> {
    T::decode(&reply?).map_err(|_| CallError::Unreachable)
}

/// The start of the hash of a client's PIR evaluation key.
pub type PirKeyId = [u8; 16];

pub fn pir_key_id(key: &[u8]) -> PirKeyId {
    let digest = crate::crypto::hash("pir key", &[key]);
    std::array::from_fn(|index| digest[index])
}

wire_struct! {
    /// What an entry passes on from the other levels.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Bulletin {
        pub directory_serial: u64,
        /// Only of the mixes that the entry can reach.
        pub mix_keys: Vec<Signed<MixKey>>,
        pub heads: Vec<Signed<Head>>,
    }

    #[derive(Clone, Debug)]
    pub struct ProbeReport {
        pub receipt: Signed<EntryReceipt>,
        pub verdict: Verdict,
    }

    #[derive(Clone, Debug)]
    pub struct Container {
        pub commit: Signed<ContainerCommit>,
        pub salts: SaltSeed,
        pub envelopes: Vec<Envelope>,
    }

    #[derive(Clone, Debug)]
    pub struct Bucket {
        pub commit: Signed<BatchCommit>,
        /// Which of the commitment's roots is this bucket's.
        pub number: u32,
        pub salts: SaltSeed,
        pub cells: Vec<Tagged>,
    }

    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct SeedRequest {
        pub epoch: u64,
        /// The value itself instead of the commitment to it.
        pub reveal: bool,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct FeedPage {
        pub start: Cursor,
        pub steps: Vec<Step>,
        /// Of the point after `steps`.
        pub head: Signed<Head>,
        /// Whether the log goes on beyond this page.
        pub more: bool,
    }

    /// The positions `first`, `first + stride`, and so on, `len` in all.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Window {
        pub first: u64,
        pub stride: u32,
        pub len: u32,
    }

    /// One oblivious transfer: both halves in one request.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Fetch {
        pub window: Window,
        pub key_half: KeyRequest,
        pub record_half: RecordHalf,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Fetched {
        pub key_half: KeyAnswer,
        /// The PIR answer, or every record of the window.
        pub record_half: Vec<u8>,
    }

    /// Asks openly for one record; only probes do.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct RecordRequest {
        pub position: u64,
        pub key_half: KeyRequest,
    }

    /// A record with its path to a signed head.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct ProvenRecord {
        pub before: Cursor,
        pub step: Step,
        /// Of the point just after `step`.
        pub head: Signed<Head>,
        pub opening: Opening<Hash>,
        pub record: Box<Record>,
        pub key_half: KeyAnswer,
    }
}

wire_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum FeedStart {
        /// After this many steps.
        After { steps: u64 } = 0,
        /// With what was published this long ago.
        Ago { seconds: u32 } = 1,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub enum RecordHalf {
        Direct = 0,
        Pir { key: PirKeyId, query: Vec<u8> } = 1,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub enum Commitment {
        Container { commit: Signed<ContainerCommit> } = 0,
        Batch { commit: Signed<BatchCommit> } = 1,
    }
}

impl Window {
    /// Consecutive positions.
    pub fn over(positions: std::ops::Range<u64>) -> Self {
        let len = u32::try_from(positions.end.saturating_sub(positions.start)).unwrap_or(u32::MAX);
        Self { first: positions.start, stride: 1, len }
    }

    pub fn position(&self, index: u32) -> u64 {
        self.first.saturating_add(u64::from(index) * u64::from(self.stride))
    }

    pub fn index_of(&self, position: u64) -> Option<u32> {
        let offset = position.checked_sub(self.first)?;
        let index = u32::try_from(offset.checked_div(self.stride.into())?).ok()?;
        (index < self.len && self.position(index) == position).then_some(index)
    }
}
