//! Sending a PIR key in pieces. A piece that fails is all that is lost, and pieces are cut to what the
//! line carries between two envelopes.

use aot_wire::Millis;
use aot_wire::directory::NodeId;
use aot_wire::message::{CallError, KeyPiece, MAX_PIECE_BYTES, PirKeyId, Reply, Route, read_reply};

use crate::context::{Context, Purpose};
use crate::schedule::out_of_the_way;

const FIRST_PIECE_BYTES: usize = 16 * 1024;
const MIN_PIECE_BYTES: usize = 2 * 1024;
/// A board that has been sent a key's size this often is taken to fail, whatever it says.
const MAX_TIMES_SENT: usize = 3;
/// So many lost pieces in a row are put down to the line, and not to the board.
const LOSSES_FORGIVEN: u32 = 2;

pub(crate) struct Upload {
    pub key: PirKeyId,
    replaces: Option<PirKeyId>,
    bytes: Vec<u8>,
    /// How many of them the board has.
    confirmed: usize,
    piece_bytes: usize,
    /// Where the last piece ended, and the bytes of all pieces together.
    sent_to: usize,
    sent: usize,
    /// Pieces in a row that brought no answer.
    lost: u32,
    /// When the next piece is made ready, unless one is under way.
    pub due: Option<Millis>,
    sent_at: Millis,
}

pub(crate) enum Step {
    GoesOn,
    Finished,
    Failed,
}

impl Upload {
    pub fn new(cx: &Context, (key, bytes): (PirKeyId, Vec<u8>), replaces: Option<PirKeyId>) -> Self {
        let due = Some(out_of_the_way(cx, cx.now, cx.rounds.length / 4));
        Self {
            key,
            replaces,
            bytes,
            confirmed: 0,
            piece_bytes: FIRST_PIECE_BYTES,
            sent_to: 0,
            sent: 0,
            lost: 0,
            due,
            sent_at: 0,
        }
    }

    pub fn bytes_left(&self) -> usize {
        self.bytes.len() - self.confirmed
    }

    /// Whether a piece is on the line. One that a board has kept for over a round holds up no other.
    pub fn takes_the_line(&self, cx: &Context) -> bool {
        self.due.is_none() && cx.now < self.sent_at + cx.rounds.length
    }

    /// Until its pieces have grown, the line may be too slow for two at once and the envelope.
    pub fn needs_the_line_alone(&self) -> bool {
        self.piece_bytes <= FIRST_PIECE_BYTES
    }

    /// The lowest goes first: one that has not been tried, and then the one with the fewest pieces to go.
    pub fn rank(&self) -> (bool, usize) {
        (self.sent > 0, self.bytes_left() / self.piece_bytes)
    }

    pub fn put_off(&mut self, cx: &Context) {
        self.due = Some(out_of_the_way(cx, cx.now + cx.rounds.length.div_ceil(50), cx.rounds.length / 2));
    }

    pub fn send_piece(&mut self, cx: &mut Context, board: NodeId) {
        let bytes = self.bytes[self.confirmed..][..self.piece_bytes.min(self.bytes_left())].to_vec();
        (self.sent_to, self.sent) = (self.confirmed + bytes.len(), self.sent + bytes.len());
        let piece = KeyPiece { key: self.key, replaces: self.replaces, offset: self.confirmed as u32, bytes };
        (self.due, self.sent_at) = (None, cx.now);
        cx.call(board, Route::KeyPiece, &piece, Purpose::KeyPiece { sent: cx.depart });
    }

    /// After `Failed`, the caller sets [`Self::due`].
    pub fn on_reply(&mut self, cx: &Context, sent: Millis, reply: Reply) -> Step {
        self.lost = if reply == Err(CallError::Unreachable) { self.lost + 1 } else { 0 };
        let held =
            read_reply::<u32>(reply).ok().map(|held| held as usize).filter(|held| *held <= self.bytes.len());
        // A board that has restarted holds less than it did.
        let has_advanced = held > Some(self.confirmed)
            && held >= Some(self.sent_to.min(self.confirmed + MIN_PIECE_BYTES))
            && self.sent <= MAX_TIMES_SENT * self.bytes.len();
        self.confirmed = held.unwrap_or(self.confirmed);
        let (took, room) = (cx.now.saturating_sub(sent), cx.rounds.length - cx.lead());
        let before = self.piece_bytes;
        if !has_advanced || took > room * 9 / 10 {
            self.piece_bytes = (before / 2).max(MIN_PIECE_BYTES);
        } else if took < room * 9 / 20 {
            self.piece_bytes = (before * 2).min(MAX_PIECE_BYTES);
        }
        self.due = Some(out_of_the_way(cx, cx.now, took * self.piece_bytes as u64 / before as u64));
        match self.bytes_left() {
            0 => Step::Finished,
            _ if has_advanced || (1..=LOSSES_FORGIVEN).contains(&self.lost) => Step::GoesOn,
            _ => Step::Failed,
        }
    }
}
