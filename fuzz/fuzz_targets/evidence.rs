//! Evidence files, and the judging of proofs and trails whose signatures all pass.
#![no_main]

use aot_fuzz::{DIRECTORY, Gullible};
use aot_wire::audit::{Evidence, Proof, TraceRequest};
use aot_wire::codec::Wire;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(evidence) = Evidence::from_file(bytes) {
        // The seeds are signed by the stand-in, so nothing made from them is really signed.
        assert!(evidence.verify().is_err());
        evidence.directory.unverified().check().ok();
    }
    if let Ok(proof) = Proof::decode(bytes) {
        proof.verify(&Gullible, DIRECTORY.unverified()).ok();
    }
    if let Ok(request) = TraceRequest::decode(bytes) {
        request.trail.judge(&Gullible, DIRECTORY.unverified()).ok();
    }
});
