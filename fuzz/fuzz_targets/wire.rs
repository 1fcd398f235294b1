//! Every binary format: what is accepted must encode to the same bytes again.
#![no_main]

use aot_courier::Progress;
use aot_wire::audit::{Proof, TraceAnswer, TraceRequest};
use aot_wire::codec::Wire;
use aot_wire::directory::SignedDirectory;
use aot_wire::envelope::{Envelope, Letter, RoundEnvelope};
use aot_wire::message::*;
use aot_wire::statement::*;

macro_rules! round_trips {
    ($bytes:expr, $($type:ty),*) => {$(
        if let Ok(value) = <$type>::decode($bytes) {
            assert_eq!(value.encode(), $bytes);
        }
    )*};
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    round_trips!(
        bytes,
        Envelope,
        Letter,
        Bulletin,
        ProbeReport,
        Container<Envelope>,
        Bucket,
        SeedRequest,
        FeedStart,
        FeedPage
    );
    round_trips!(
        bytes,
        Fetch,
        Fetched,
        RecordRequest,
        ProvenRecord,
        Vec<Commitment>,
        Option<SignedDirectory>
    );
    round_trips!(bytes, TraceRequest, TraceAnswer, Proof, Progress, Vec<Signed<MixKey>>, Signed<Head>);
    round_trips!(bytes, Signed<EntryReceipt>, Signed<ContainerReceipt>, Signed<BucketReceipt>);
    round_trips!(bytes, RoundEnvelope, Container<RoundEnvelope>, BulletinRequest, RoundBulletin, Time);
    round_trips!(
        bytes,
        NewsRequest,
        Vec<Option<LogNews>>,
        KeyPiece,
        Transfer,
        Transferred,
        LogCopy,
        KeyHalves
    );
    assert!(aot_mailbox::reencode_frame(bytes).is_none_or(|again| bytes.starts_with(&again)));
    assert!(
        aot_mailbox::streams::reencode_stream_formats(bytes)
            .iter()
            .flatten()
            .all(|again| bytes.starts_with(again))
    );
});
