//! What the link's requests and replies hold. `web/scripts/pacer.js` is the other end.

/// With HTTP, TLS and TCP around them, one of each a second stays under 20 MB an hour.
pub const REQUEST_BYTES: usize = 1200;
pub const REPLY_BYTES: usize = 2400;
pub const FRAME_HEAD_BYTES: usize = 5;

pub type SessionId = [u8; 16];
pub type CallId = u16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    More = 1,
    Last = 2,
    /// The call is given up, or broke off.
    Abandon = 3,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub kind: Kind,
    pub call: CallId,
    pub bytes: &'a [u8],
}

pub struct Request<'a> {
    pub session: SessionId,
    /// From 1. A request whose reply was lost comes again under the same number.
    pub number: u32,
    pub frames: Vec<Frame<'a>>,
}

impl<'a> Request<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (session, rest) = bytes.split_first_chunk().filter(|_| bytes.len() == REQUEST_BYTES)?;
        let (number, mut rest) = rest.split_first_chunk()?;
        let mut frames = Vec::new();
        // Zeros fill what is left.
        while let Some((&[kind @ 1..=u8::MAX, call @ .., high, low], after)) =
            rest.split_first_chunk::<FRAME_HEAD_BYTES>()
        {
            let kind = *[Kind::More, Kind::Last, Kind::Abandon].get(usize::from(kind) - 1)?;
            let bytes;
            (bytes, rest) = after.split_at_checked(u16::from_be_bytes([high, low]).into())?;
            frames.push(Frame { kind, call: CallId::from_be_bytes(call), bytes });
        }
        Some(Self { session: *session, number: u32::from_be_bytes(*number), frames })
    }
}

impl Frame<'_> {
    pub fn put(&self, out: &mut Vec<u8>) {
        out.push(self.kind as u8);
        out.extend([self.call, self.bytes.len() as u16].map(u16::to_be_bytes).as_flattened());
        out.extend(self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn any_request_is_refused_or_reads_as_its_bytes_say() {
        let (mut rng, mut with_frames) = (aot_lab::sim::stream(1, "frames", 0), 0);
        for _ in 0..2000 {
            let bytes: Vec<u8> =
                (0..REQUEST_BYTES).map(|_| [0, 0, 1, 2, 3, 4][rng.random_range(0..6)]).collect();
            let Some(request) = Request::parse(&bytes) else { continue };
            let mut again = [&request.session[..], &request.number.to_be_bytes()].concat();
            request.frames.iter().for_each(|frame| frame.put(&mut again));
            assert!(bytes.starts_with(&again) && Request::parse(&bytes[1..]).is_none());
            with_frames += usize::from(!request.frames.is_empty());
        }
        assert!(with_frames > 100);
    }
}
