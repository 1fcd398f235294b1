//! What the hostile nodes of the receiver game do to one of the two candidates.
//!
//! In the paper: section 7.2, receiver anonymity with corrupted nodes.

use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::message::{CallError, LogNews, Reply, Route, Transferred};
use serde::Serialize;

use crate::sim::{Party, SECOND, Visit};

/// Longer than a client waits before it counts a board as failed.
const STALL: Millis = 9 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Tactic {
    Watch,
    /// Boards hold back every user's cell but the target, and post only dummies beside it.
    AmongFakes,
    /// Boards garble the record half of all their answers to one candidate.
    SpoilAnswers,
    /// Answering boards change a tag in the first log's news, and claim to have copied none of the second.
    Lie,
    /// Answering boards hold back their answers to transfers.
    Stall,
    /// The first board's feed is left out of the news, and that board refuses it too.
    WithholdFeed,
    /// The first board seals records that do not open, and the others copy and serve them.
    BadRecords,
    BadKeyHalves,
    /// As `SpoilAnswers`, while the sender calls the receiver's address.
    SpoilHandshake,
    /// The same, while the sender takes up the receiver's invite.
    SpoilInvite,
}

impl Tactic {
    pub(super) const AGAINST_MESSAGES: [Self; 8] = [
        Self::Watch,
        Self::AmongFakes,
        Self::SpoilAnswers,
        Self::Lie,
        Self::Stall,
        Self::WithholdFeed,
        Self::BadRecords,
        Self::BadKeyHalves,
    ];

    pub(super) fn is_meeting(self) -> bool {
        matches!(self, Self::SpoilHandshake | Self::SpoilInvite)
    }

    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Watch => "watch",
            Self::AmongFakes => "post the target among fakes",
            Self::SpoilAnswers => "spoil one user's answers",
            Self::Lie => "lie in its news",
            Self::Stall => "stall its transfers",
            Self::WithholdFeed => "withhold one board's feed",
            Self::BadRecords => "serve one board's bad records",
            Self::BadKeyHalves => "serve it bad key halves",
            Self::SpoilHandshake => "spoil answers during a handshake",
            Self::SpoilInvite => "spoil answers during an invite",
        }
    }

    pub(super) fn conduct(self, visit: &mut Visit<'_>, victim: usize, first_board: usize) -> Reply {
        // Nodes that answer no audit are suspected but never proven guilty, so clients stay.
        if matches!(visit.route, Route::Trace | Route::Record) {
            return Err(CallError::Unreachable);
        }
        let mut reply = visit.serve()?;
        if visit.from != Party::User(victim) {
            return Ok(reply);
        }
        let spoils = self == Self::SpoilAnswers || self.is_meeting();
        match (self, visit.route) {
            (_, Route::Transfer) if spoils => {
                return edit(&reply, |answer: &mut Transferred| garble(&mut answer.record_half));
            }
            // The eager client's own requests: past the key half and the length, so that the reply still parses.
            (_, Route::Fetch) if spoils => garble(&mut reply[aot_ot::ANSWER_BYTES + 16..]),
            (Self::Lie, Route::News) => return edit(&reply, |news: &mut Vec<_>| lie(news)),
            (Self::Stall, Route::Transfer | Route::Fetch) => visit.reply_delay = STALL,
            (Self::WithholdFeed, Route::News) => {
                return edit(&reply, |news: &mut Vec<Option<LogNews>>| news[0] = None);
            }
            (Self::WithholdFeed, Route::Feed) if visit.host == first_board => {
                return Err(CallError::Unreachable);
            }
            (Self::BadKeyHalves, Route::Transfer) => {
                return edit(&reply, |answer: &mut Transferred| {
                    for half in answer.key_halves.iter_mut().flatten() {
                        garble(half);
                    }
                });
            }
            (Self::BadKeyHalves, Route::Fetch) => garble(&mut reply[1..=aot_ot::ANSWER_BYTES]),
            _ => {}
        }
        Ok(reply)
    }
}

fn edit<T: Wire>(reply: &[u8], change: impl FnOnce(&mut T)) -> Reply {
    let mut answer = T::decode(reply).map_err(|_| CallError::Unreachable)?;
    change(&mut answer);
    Ok(answer.encode())
}

fn garble(bytes: &mut [u8]) {
    for byte in bytes {
        *byte ^= 1;
    }
}

fn lie(news: &mut [Option<LogNews>]) {
    if let Some(Some(first)) = news.first_mut()
        && let Some(step) = first.steps.first_mut()
    {
        step.tags[0].0 ^= 1;
    }
    if let Some(Some(second)) = news.get_mut(1) {
        second.copied = 0;
    }
}
