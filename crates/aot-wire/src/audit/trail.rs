//! The trace of one envelope: from its digest to a leaf, a place in a bucket and a log position.
//! Tags play no part, since anyone can copy one.
//!
//! In the paper: section 6.3, protocol integrity.

use super::{Charge, Doubt, Exhibit, Invalid, Verdict};
use crate::crypto::kem::Coins;
use crate::crypto::{Hash, Secret, Suite, derive, hash};
use crate::directory::{Directory, NodeId, Role};
use crate::envelope::{Envelope, Letter, RoundEnvelope, Tagged};
use crate::merkle::Opening;
use crate::statement::{
    BatchCommit, BucketReceipt, ContainerCommit, ContainerReceipt, EntryLeaf, EntryReceipt, Intake, MixKey,
    MixLeaf, Placement, Signed,
};

secret! {
    /// Yields a probe's three tickets. Each level is shown only its own, so no node can start the
    /// trace at another; and mail, whose cells hold no tickets, cannot be traced at all.
    pub struct TicketSeed([u8; 32]);
}

wire_struct! {
    /// All that went into an envelope. Only its sender knows the coins.
    #[derive(Clone, Debug)]
    pub struct Complaint {
        pub key: Signed<MixKey>,
        pub letter: Letter,
        pub coins: Coins,
    }

    #[derive(Clone, Debug)]
    pub struct EntryOpening {
        pub commit: Signed<ContainerCommit>,
        pub shuffled: Opening<EntryLeaf>,
        pub sent: Opening<Hash>,
        pub receipt: Option<Signed<ContainerReceipt>>,
    }

    #[derive(Clone, Debug)]
    pub struct MixOpening {
        pub intake: Opening<Intake>,
        pub batch: Option<BatchOpening>,
    }

    #[derive(Clone, Debug)]
    pub struct BatchOpening {
        pub commit: Signed<BatchCommit>,
        pub shuffled: Opening<MixLeaf>,
        pub sent: Opening<Hash>,
        pub receipt: Option<Signed<BucketReceipt>>,
    }

    /// A trace as far as it has come.
    #[derive(Clone, Debug)]
    pub struct Trail {
        pub complaint: Complaint,
        pub receipt: Signed<EntryReceipt>,
        pub entry: Option<EntryOpening>,
        pub mix: Option<MixOpening>,
        pub placement: Option<Signed<Placement>>,
        pub exhibit: Option<Exhibit>,
    }

    #[derive(Clone, Debug)]
    pub struct TraceRequest {
        pub trail: Trail,
        pub ticket: Hash,
    }
}

wire_enum! {
    #[derive(Clone, Debug)]
    pub enum TraceAnswer {
        Entry { opening: Box<EntryOpening> } = 1,
        Mix { opening: Box<MixOpening> } = 2,
        Board { placement: Signed<Placement> } = 3,
    }
}

/// Where a [`Trail`] stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// This node must open its part next.
    Ask(NodeId, Role),
    /// The record at this position must be fetched next.
    Fetch {
        board: NodeId,
        position: u64,
    },
    Done(Verdict),
}

impl TicketSeed {
    pub fn ticket(&self, role: Role) -> Hash {
        derive(self.expose(), "ticket", &[role as u8])
    }

    /// Makes `tagged` a probe. The digests look as random as the rest of the cell.
    pub fn stamp(&self, tagged: &mut Tagged) {
        for role in [Role::Entry, Role::Mix, Role::Board] {
            tagged.cell[32 * role as usize..][..32].copy_from_slice(&hash("ticket", &[&self.ticket(role)]));
        }
    }
}

impl TraceRequest {
    pub fn has_ticket_for(&self, role: Role) -> bool {
        self.trail.complaint.letter.tagged.cell[32 * role as usize..][..32] == hash("ticket", &[&self.ticket])
    }
}

fn proven(node: NodeId, charge: Charge) -> Result<Finding, Invalid> {
    Ok(Finding::Done(Verdict::Proven { node, charge }))
}

fn suspected(node: NodeId, link: Option<NodeId>, doubt: Doubt) -> Result<Finding, Invalid> {
    Ok(Finding::Done(Verdict::Suspected { node, link, doubt }))
}

impl Trail {
    pub fn new(complaint: Complaint, receipt: Signed<EntryReceipt>) -> Self {
        Self { complaint, receipt, entry: None, mix: None, placement: None, exhibit: None }
    }

    /// Takes an answer only if it is the next part, so no node can rewrite another's.
    pub fn add(&mut self, answer: TraceAnswer) {
        match (answer, &self.entry, &self.mix, &self.placement) {
            (TraceAnswer::Entry { opening }, None, ..) => self.entry = Some(*opening),
            (TraceAnswer::Mix { opening }, Some(_), None, _) => self.mix = Some(*opening),
            (TraceAnswer::Board { placement }, _, Some(_), None) => self.placement = Some(placement),
            _ => {}
        }
    }

    /// Checks every part in order. A node is proven guilty only where its own signatures contradict
    /// each other or the envelope.
    pub fn judge(&self, suite: &dyn Suite, directory: &Directory) -> Result<Finding, Invalid> {
        let Complaint { key, letter, coins } = &self.complaint;
        let (entry, mix) = (self.receipt.signer, letter.mix);
        if directory.role_of(&entry) != Some(Role::Entry) || directory.role_of(&mix) != Some(Role::Mix) {
            return Err(Invalid("the entry or the mix is not one of this network"));
        }
        // Every statement of a trail must be about the receipt's round, or all about none.
        let round = self.receipt.round();
        let public = key.by(suite, &mix).ok_or(Invalid("the mix did not sign the key"))?;
        let receipt =
            self.receipt.by_in(suite, &entry, round).ok_or(Invalid("the entry did not sign the receipt"))?;
        let sealed_again = match round {
            Some(round) if round.0 != letter.period => None,
            Some(round) => RoundEnvelope::seal(suite, round, key, &letter.tagged, coins)
                .map(|envelope| envelope.digest()),
            None => Envelope::seal(suite, public, letter, coins).map(|envelope| envelope.digest()),
        };
        if sealed_again != Some(receipt.envelope) {
            return Err(Invalid("encrypting again does not give the envelope on the receipt"));
        }
        let Some(opening) = &self.entry else { return Ok(Finding::Ask(entry, Role::Entry)) };

        let commit =
            opening.commit.by_in(suite, &entry, round).filter(|commit| commit.id == receipt.container);
        let commit = commit.ok_or(Invalid("the container is not the one on the receipt"))?;
        let leaf = opening.shuffled.at(&commit.shuffle_root, receipt.slot);
        let leaf = leaf.ok_or(Invalid("the entry's leaf is not in its commitment"))?;
        let sent = opening.sent.at(&commit.envelopes_root, leaf.index);
        let sent = sent.ok_or(Invalid("the envelope sent is not in the entry's commitment"))?;
        if leaf.envelope != receipt.envelope || *sent != receipt.envelope || commit.mix != mix {
            return proven(entry, Charge::EntryAltered);
        }
        let Some(taken) = &opening.receipt else { return suspected(entry, Some(mix), Doubt::LostOnLink) };
        let taken = taken.by_in(suite, &mix, round).filter(|taken| taken.commit == opening.commit.digest());
        let taken = taken.ok_or(Invalid("the mix did not sign for the container"))?;
        self.judge_mix(suite, directory, taken, leaf)
    }

    fn judge_mix(
        &self,
        suite: &dyn Suite,
        directory: &Directory,
        taken: &ContainerReceipt,
        arrived: &EntryLeaf,
    ) -> Result<Finding, Invalid> {
        let Letter { tagged, period, mix } = &self.complaint.letter;
        let round = self.receipt.round();
        let Some(opening) = &self.mix else { return Ok(Finding::Ask(*mix, Role::Mix)) };
        let intake = opening.intake.at(&taken.intake_root, arrived.index);
        match intake.ok_or(Invalid("the mix's intake is not in its receipt"))? {
            Intake::Accepted => {}
            Intake::Undecryptable => return proven(*mix, Charge::MixRejected),
            Intake::Stale if (taken.oldest_period..=taken.newest_period).contains(period) => {
                return proven(*mix, Charge::MixRejected);
            }
            // The entry may have held the envelope back or sent it twice.
            Intake::Stale | Intake::Replayed | Intake::UnknownKey => {
                return suspected(self.receipt.signer, Some(*mix), Doubt::Rejected);
            }
        }
        let Some(batch) = &opening.batch else { return suspected(*mix, None, Doubt::Dropped) };

        let commit =
            batch.commit.by_in(suite, mix, round).ok_or(Invalid("the mix did not sign the batch"))?;
        let leaf = batch.shuffled.at(&commit.shuffle_root, batch.shuffled.index);
        let leaf = leaf.filter(|leaf| leaf.envelope == arrived.envelope);
        let place = leaf.ok_or(Invalid("the mix's leaf is not this envelope's"))?.place;
        let sent =
            commit.bucket_roots.get(place.bucket as usize).and_then(|root| batch.sent.at(root, place.index));
        if *sent.ok_or(Invalid("the cell sent is not in the mix's commitment"))? != tagged.digest() {
            return proven(*mix, Charge::MixAltered);
        }
        let Some(receipt) = &batch.receipt else {
            let board = directory.level(Role::Board).nth(place.bucket as usize).map(|board| board.id);
            return suspected(*mix, board, Doubt::LostOnLink);
        };
        let (board, commit) = (receipt.signer, batch.commit.digest());
        let expected = BucketReceipt { commit, bucket: place.bucket };
        if directory.role_of(&board) != Some(Role::Board)
            || receipt.by_in(suite, &board, round) != Some(&expected)
        {
            return Err(Invalid("no board of this network signed for the bucket"));
        }

        let Some(placement) = &self.placement else { return Ok(Finding::Ask(board, Role::Board)) };
        let placement = placement
            .by_in(suite, &board, round)
            .filter(|found| (found.commit, found.place) == (commit, place));
        self.judge_board(
            suite,
            directory,
            board,
            placement.ok_or(Invalid("the placement is not this cell's"))?,
        )
    }

    fn judge_board(
        &self,
        suite: &dyn Suite,
        directory: &Directory,
        board: NodeId,
        placement: &Placement,
    ) -> Result<Finding, Invalid> {
        let Some(exhibit) = &self.exhibit else {
            return Ok(Finding::Fetch { board, position: placement.position });
        };
        let (located, tagged) = (exhibit.locate(suite, directory)?, &self.complaint.letter.tagged);
        if (located.board.id, located.log, located.label.position)
            != (board, placement.log, placement.position)
        {
            return Err(Invalid("the record is not the one that the placement names"));
        }
        if located.label.tag != tagged.tag {
            return proven(board, Charge::BoardAltered);
        }
        match located.content(suite)? {
            None => proven(board, Charge::BadRecord),
            Some(content) if content != *tagged => proven(board, Charge::BoardAltered),
            Some(_) => Ok(Finding::Done(Verdict::Passed)),
        }
    }
}
