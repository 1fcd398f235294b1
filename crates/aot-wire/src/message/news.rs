//! The news of every log, as one board tells it. A head travels without what the reader can compute.

use super::FeedPage;
use crate::Millis;
use crate::codec::{DecodeError, Reader, Wire};
use crate::crypto::Signature;
use crate::directory::NodeId;
use crate::envelope::Tag;
use crate::statement::{Cursor, Head, Signed, Step};

wire_struct! {
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct NewsRequest {
        /// Of the directory that numbers the logs.
        pub directory_serial: u64,
        /// For each log, the low bits of how many steps the client has read; none for a log that it skips.
        pub read: Vec<Option<u32>>,
    }
}

/// What one log has added since the steps that a client has read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogNews {
    pub steps: Vec<Step>,
    /// How many of the log's newest records this board can serve.
    pub copied: u32,
    log: u64,
    oldest: u64,
    time: Millis,
    signature: Signature,
}

impl LogNews {
    /// `head` is of the point after `steps`.
    pub fn new(steps: Vec<Step>, copied: u32, head: &Signed<Head>) -> Self {
        let Head { log, oldest, time, .. } = *head.unverified();
        Self { steps, copied, log, oldest, time, signature: head.signature() }
    }

    /// The page that this stands for if it follows `start`. If it does not, the head's signature fails.
    pub fn into_page(self, board: NodeId, start: Cursor) -> FeedPage {
        let Self { steps: added, log, oldest, time, signature, .. } = self;
        let Cursor { steps, length, chain } = added.iter().fold(start, |cursor, step| cursor.after(step));
        let head = Signed::from_parts(board, Head { log, steps, length, chain, oldest, time }, signature);
        FeedPage { start, steps: added, head, more: false }
    }

    /// What `step` adds to the encoding.
    pub fn bytes_of(step: &Step) -> usize {
        2 + 8 * step.tags.len() + 32
    }
}

/// Every client reads this in every round, so its counts have 16 bits.
impl Wire for LogNews {
    fn put(&self, out: &mut Vec<u8>) {
        let count = |items: usize| u16::try_from(items).expect("the limit on a log's news is far lower");
        count(self.steps.len()).put(out);
        for step in &self.steps {
            count(step.tags.len()).put(out);
            Tag::put_all(&step.tags, out);
            step.records_root.put(out);
        }
        ((self.copied, self.log), ((self.oldest, self.time), self.signature)).put(out);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut steps = Vec::new();
        for _ in 0..u16::take(reader)? {
            let tags = u16::take(reader)?;
            steps.push(Step { tags: Tag::take_all(reader, tags.into())?, records_root: Wire::take(reader)? });
        }
        let ((copied, log), ((oldest, time), signature)) = Wire::take(reader)?;
        Ok(Self { steps, copied, log, oldest, time, signature })
    }
}
