//! What shows of a call on a user's line.

use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::message::{Call, KeyPiece, Route, Transfer};

use super::Traced;

/// The HTTP headers of a request and its reply, and the framing of a TLS record of up to 16 KiB, as they
/// are on a real line.
pub const HTTP_BYTES: usize = 110;
const TLS_RECORD_BYTES: usize = 22;

pub fn framed(bytes: usize) -> u64 {
    (bytes + bytes.div_ceil(16 * 1024) * TLS_RECORD_BYTES) as u64
}

pub(super) fn traced(at: Millis, call: &Call) -> Traced {
    let Call { to, route, body, .. } = call;
    let clear = match route {
        Route::Feed | Route::Directory | Route::RoundBulletin | Route::News => body.clone(),
        Route::RoundSubmit => body[..1 + 8 + 32].to_vec(),
        Route::Record => body[..1 + 8].to_vec(),
        Route::KeyPiece => KeyPiece::decode(body).map(|piece| piece.offset.to_bytes()).unwrap_or_default(),
        _ => Vec::new(),
    };
    let transfer = (*route == Route::Transfer).then(|| Transfer::decode(body).ok()).flatten();
    Traced {
        at,
        to: *to,
        route: *route,
        bytes: body.len(),
        window: transfer.map(|transfer| transfer.parts).unwrap_or_default(),
        clear,
    }
}
