//! One open page's calls of the API, cut into the link's frames.
//!
//! A call is `METHOD PATH`, a line end and the body. Its answer is the status as two bytes and the body, deflated.

use std::collections::BTreeMap;
use std::io::Write;

use aot_client::MAX_MESSAGE_BYTES;
use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use flate2::Compression;
use flate2::write::DeflateEncoder;
use http_body_util::BodyExt;
use tokio::runtime::Handle;
use tokio::sync::mpsc::{self, error::TryRecvError};
use tower::ServiceExt;

use super::frames::{CallId, FRAME_HEAD_BYTES, Frame, Kind, REPLY_BYTES, Request};

const MAX_CALLS: usize = 64;
/// Of calls that have not arrived whole.
const MAX_ARRIVING_BYTES: usize = 2 * MAX_MESSAGE_BYTES;
/// Calls take turns by this much, so that a file holds up no text.
const TURN_BYTES: usize = 600;
/// Of one answer. A stream that gets further ahead waits.
const MAX_WAITING_PIECES: usize = 32;
const DEFLATED_AT_ONCE: usize = 32 << 10;

/// The API, and the threads on which it runs. They are not the link's.
#[derive(Clone)]
pub struct Api {
    pub routes: Router,
    pub runtime: Handle,
}

enum Call {
    Arriving(Vec<u8>),
    /// An empty piece is the end.
    Answering {
        pieces: mpsc::Receiver<Bytes>,
        unsent: Bytes,
    },
}

#[derive(Default)]
pub struct Session {
    number: u32,
    reply: Option<Bytes>,
    calls: BTreeMap<CallId, Call>,
    last_served: CallId,
}

impl Session {
    /// `false` if the request is out of turn or beyond the limits, and the page must start afresh.
    pub fn take(&mut self, request: &Request<'_>, api: &Api) -> bool {
        if Some(request.number) != self.number.checked_add(1) {
            return request.number == self.number;
        }
        (self.number, self.reply) = (request.number, None);
        for frame in &request.frames {
            if frame.kind == Kind::Abandon {
                self.calls.remove(&frame.call);
            } else if let call = self.calls.entry(frame.call).or_insert(Call::Arriving(Vec::new()))
                && let Call::Arriving(bytes) = call
            {
                bytes.extend(frame.bytes);
                if frame.kind == Kind::Last {
                    let (out, pieces) = mpsc::channel(MAX_WAITING_PIECES);
                    api.runtime.spawn(answer(api.routes.clone(), std::mem::take(bytes).into(), out));
                    *call = Call::Answering { pieces, unsent: Bytes::new() };
                }
            }
        }
        let arriving =
            self.calls.values().map(|call| if let Call::Arriving(bytes) = call { bytes.len() } else { 0 });
        self.calls.len() <= MAX_CALLS && arriving.sum::<usize>() <= MAX_ARRIVING_BYTES
    }

    /// From what is ready now. It never waits.
    pub fn reply(&mut self, number: u32) -> Option<Bytes> {
        if number == self.number && self.reply.is_none() {
            let mut reply = Vec::with_capacity(REPLY_BYTES);
            while self.serve_next(&mut reply) {}
            reply.resize(REPLY_BYTES, 0);
            self.reply = Some(reply.into());
        }
        self.reply.clone().filter(|_| number == self.number)
    }

    fn serve_next(&mut self, reply: &mut Vec<u8>) -> bool {
        let room = (REPLY_BYTES - reply.len()).saturating_sub(FRAME_HEAD_BYTES).min(TURN_BYTES);
        let (earlier, later): (Vec<_>, Vec<_>) =
            self.calls.iter_mut().partition(|(id, _)| **id <= self.last_served);
        let mut turns = later.into_iter().chain(earlier).filter(|_| room > 0);
        let Some((call, (kind, bytes))) = turns.find_map(|(id, call)| Some((*id, call.next_frame(room)?)))
        else {
            return false;
        };
        Frame { kind, call, bytes: &bytes }.put(reply);
        self.last_served = call;
        if kind != Kind::More {
            self.calls.remove(&call);
        }
        true
    }
}

impl Call {
    fn next_frame(&mut self, room: usize) -> Option<(Kind, Bytes)> {
        let Self::Answering { pieces, unsent } = self else { return None };
        if unsent.is_empty() {
            *unsent = match pieces.try_recv() {
                Err(TryRecvError::Empty) => return None,
                Err(TryRecvError::Disconnected) => return Some((Kind::Abandon, Bytes::new())),
                Ok(piece) if piece.is_empty() => return Some((Kind::Last, piece)),
                Ok(piece) => piece,
            };
        }
        Some((Kind::More, unsent.split_to(room.min(unsent.len()))))
    }
}

/// Compression shows nothing here, since every reply has one size.
async fn answer(routes: Router, mut call: Bytes, out: mpsc::Sender<Bytes>) -> Option<()> {
    let line = call.split_to(call.iter().position(|byte| *byte == b'\n')? + 1);
    let (method, path) = str::from_utf8(&line).ok()?.trim_end().split_once(' ')?;
    let request = hyper::Request::builder().method(method).uri(path).body(Body::from(call)).ok()?;
    let Ok(response) = routes.oneshot(request).await;
    let mut deflater =
        DeflateEncoder::new(response.status().as_u16().to_be_bytes().to_vec(), Compression::default());
    let mut body = response.into_body();
    // A stream's status must not wait for its first line.
    deflater.flush().ok()?;
    loop {
        if !deflater.get_ref().is_empty() {
            out.send(std::mem::take(deflater.get_mut()).into()).await.ok()?;
        }
        let frame = tokio::select! {
            frame = body.frame() => frame,
            () = out.closed() => return None,
        };
        let Some(frame) = frame else { break };
        for part in frame.ok()?.into_data().ok()?.chunks(DEFLATED_AT_ONCE) {
            deflater.write_all(part).ok()?;
            tokio::task::yield_now().await;
        }
        deflater.flush().ok()?;
    }
    out.send(deflater.finish().ok()?.into()).await.ok()?;
    out.send(Bytes::new()).await.ok()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU32, Ordering};

    use axum::routing::post;

    use super::*;

    fn request(number: u32, frames: Vec<Frame<'_>>) -> Request<'_> {
        Request { session: [0; 16], number, frames }
    }

    #[tokio::test]
    async fn a_request_that_comes_twice_acts_once_and_gets_the_same_reply() {
        let count = Arc::new(AtomicU32::new(0));
        let counted = count.clone();
        let routes =
            Router::new().route("/x", post(async move || _ = counted.fetch_add(1, Ordering::Relaxed)));
        let (api, mut session) = (Api { routes, runtime: Handle::current() }, Session::default());
        let call = request(1, vec![Frame { kind: Kind::Last, call: 7, bytes: b"POST /x\n" }]);
        let mut replies = Vec::new();
        for _ in 0..2 {
            assert!(session.take(&call, &api));
            tokio::task::yield_now().await;
            replies.push(session.reply(1).unwrap());
        }
        assert_eq!(
            (count.load(Ordering::Relaxed), &replies[0], replies[0].len()),
            (1, &replies[1], REPLY_BYTES)
        );
        assert_eq!([&replies[0][..3], &replies[0][5..7]], [&[1, 0, 7][..], &[0, 200]]);
        assert!(!session.take(&request(3, Vec::new()), &api));
        let crowd = (0..=MAX_CALLS as u16).map(|call| Frame { kind: Kind::More, call, bytes: b"" });
        assert!(!session.take(&request(2, crowd.collect()), &api));
    }
}
