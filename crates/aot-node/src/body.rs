//! Reading a request's body, and holding a body within its budget.

use std::time::Duration;

use aot_wire::message::{Refusal, Refused};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use crate::budget::Charge;

/// Bodies up to this size are bounded by the number of connections; larger ones share a budget.
pub(crate) const SMALL_BODY: usize = 32 * 1024;
/// A body must arrive in this time, and longer by its size at the slowest usable rate.
pub(crate) const BODY_TIMEOUT: Duration = Duration::from_secs(15);
const SLOWEST_BYTES_PER_SECOND: usize = 2 * 1024;

/// Bytes that keep their part of the budget for as long as anyone has them.
struct Budgeted {
    bytes: Vec<u8>,
    _charge: Option<Charge>,
}

impl AsRef<[u8]> for Budgeted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Copies into one buffer as the bytes come, so that tiny frames cannot pin larger ones. The buffer is
/// never more than twice what has arrived, whatever `length` was announced.
pub(crate) async fn read(
    mut body: Incoming,
    length: usize,
    open: impl Fn() -> Charge,
) -> Result<Bytes, Refusal> {
    let cut_short = || Refused::Malformed.because("the request's body was cut short or too slow");
    let reading = async {
        let (mut bytes, mut charge) = (Vec::with_capacity(length.min(SMALL_BODY)), None);
        while let Some(frame) = body.frame().await {
            let data = frame.ok().and_then(|frame| frame.into_data().ok()).ok_or_else(cut_short)?;
            let needed = bytes.len() + data.len();
            if needed > bytes.capacity() {
                let room = (2 * bytes.capacity()).min(length).max(needed);
                charge.get_or_insert_with(&open).raise_to(room)?;
                bytes.reserve_exact(room - bytes.len());
            }
            bytes.extend_from_slice(&data);
        }
        charge.iter().for_each(Charge::settle);
        Ok(Bytes::from_owner(Budgeted { bytes, _charge: charge }))
    };
    let allowed = BODY_TIMEOUT + Duration::from_secs((length / SLOWEST_BYTES_PER_SECOND) as u64);
    timeout(allowed, reading).await.map_err(|_| cut_short())?
}

/// A reply is charged until it has been written.
pub(crate) fn reply(bytes: Vec<u8>, open: impl Fn() -> Charge) -> Result<Bytes, Refusal> {
    let charge = (bytes.len() > SMALL_BODY).then(open);
    charge.iter().try_for_each(|charge| charge.raise_to(bytes.len()))?;
    Ok(Bytes::from_owner(Budgeted { bytes, _charge: charge }))
}
