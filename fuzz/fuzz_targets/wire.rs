//! Every binary format: what is accepted must encode to the same bytes again.
#![no_main]

use aot_proto::audit::{Proof, TraceAnswer, TraceRequest};
use aot_proto::client::courier::Progress;
use aot_proto::codec::Wire;
use aot_proto::directory::SignedDirectory;
use aot_proto::envelope::{Envelope, Letter};
use aot_proto::message::*;
use aot_proto::statement::*;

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
        Container,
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
    assert!(aot_proto::client::mailbox::reencode_frame(bytes).is_none_or(|again| bytes.starts_with(&again)));
});
