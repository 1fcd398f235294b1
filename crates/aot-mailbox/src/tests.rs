//! Attacks that need a mailbox's insides to stage. Whole conversations are tested in `aot-lab`.

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::frame::{Body, Frame, Segment};
use aot_wire::crypto::{PublicKey, Real, Secret};
use aot_wire::directory::Role;
use aot_wire::keys::{NodeKeys, NodeSeed};
use aot_wire::params::Params;

pub const NOW: Millis = 1_800_000_000_000;
pub const BOARD: NodeId = PublicKey([9; 32]);

/// Every outgoing message is this one byte, and every incoming one has been deleted.
pub struct OneByte;

impl Archive for OneByte {
    fn fragment(&self, _: ContactId, _: MessageId, _: u32) -> Option<Vec<u8>> {
        Some(vec![b'x'])
    }

    fn holds(&self, _: ContactId, _: MessageId) -> bool {
        false
    }

    fn item(&self, _: ContactId, _: streams::ItemId) -> Option<Vec<u8>> {
        None
    }
}

pub fn mailbox(seed: u8) -> Mailbox {
    let keys = NodeKeys::new(&NodeSeed::new([0; 32]));
    let directory = Directory {
        serial: 1,
        expires: 0,
        authorities: Vec::new(),
        threshold: 0,
        params: Params::STANDARD,
        nodes: [Role::Entry, Role::Mix, Role::Board].map(|role| keys.describe("node", role, "node:1")).into(),
    };
    let rng = Box::new(StdRng::from_seed([seed; 32]));
    let setup = Setup {
        identity: IdentitySeed::new([seed; 32]),
        directory: directory.into(),
        suite: Arc::new(Real),
        rng,
        tray: Tray::default(),
    };
    let mut mailbox = Mailbox::open(setup, &Stored::default()).unwrap();
    mailbox.on_notice(Notice::Time { now: NOW, read_until: NOW }, &OneByte);
    mailbox
}

pub fn next_cell(from: &mut Mailbox) -> Tagged {
    waiting_cell(from).expect("a cell to send")
}

pub fn waiting_cell(from: &mut Mailbox) -> Option<Tagged> {
    for _ in 0..2 {
        from.take_changes(&OneByte);
        from.committed();
    }
    from.tray.take_ready(aot_wire::rounds::Way { entry: BOARD, mix: BOARD })
}

pub fn fetched(position: u64, tagged: &Tagged) -> Fetched {
    Fetched { board: BOARD, position, tagged: tagged.clone(), is_only_for_a_channel: false }
}

/// Returns how many messages it completed.
pub fn deliver(to: &mut Mailbox, tagged: Tagged) -> usize {
    to.on_notice(Notice::Tags { board: BOARD, first: 0, tags: vec![tagged.tag] }, &OneByte);
    to.on_fetched(&fetched(0, &tagged), &OneByte);
    to.cx.changes.iter().filter(|change| matches!(change, Change::Completed { .. })).count()
}

#[test]
fn someone_who_saw_the_invite_cannot_make_later_messages_count_as_received() {
    let (mut host, mut guest) = (mailbox(1), mailbox(2));
    let id = guest.add("host", &host.invite("guest", NOW).unwrap(), NOW).unwrap();
    guest.send("host", None, b"x", NOW).unwrap();
    deliver(&mut host, next_cell(&mut guest));

    let key = guest.contacts[&id].ratchet.current().outgoing.epoch_key();
    let body = Body::Offer { generation: 7, key: guest.cx.identity.address().key, intro: None };
    let segment = Segment { stream: guest.cx.stream, number: u32::MAX, floor: u32::MAX, body };
    let cell = key.cell_key(9).seal(
        &Frame { segment: Some(segment), ..Frame::default() }.encode(),
        &mut StdRng::from_seed([0; 32]),
    );
    deliver(&mut host, Tagged { tag: key.tag(9), cell });

    deliver(&mut guest, next_cell(&mut host));
    deliver(&mut host, next_cell(&mut guest));
    assert_eq!(deliver(&mut host, next_cell(&mut guest)), 1);
}

#[test]
fn a_deleted_message_keeps_its_place_once_a_cell_of_it_may_have_left() {
    for recalled in [true, false] {
        let (mut outbox, timing) = (outbox::Outbox::default(), Timing::default());
        outbox.enqueue(1, 0, 1, None);
        let flight = outbox.next(&timing, 9, true).unwrap();
        outbox.sent(flight, &timing, Tag(1), Tag(2));
        outbox.withdraw(1, recalled);
        assert_eq!(outbox.enqueue(2, 0, 1, None).previous, u64::from(!recalled));
    }
}

#[test]
fn copies_of_a_tag_cost_a_few_fetches_for_each_board_and_cannot_crowd_out_the_original() {
    let (mut host, mut guest) = (mailbox(1), mailbox(2));
    guest.add("host", &host.invite("guest", NOW).unwrap(), NOW).unwrap();
    let (tag, honest) = (next_cell(&mut guest).tag, PublicKey([8; 32]));
    for (board, first) in [(BOARD, 0), (BOARD, 60_000), (honest, 5)] {
        host.on_notice(Notice::Tags { board, first, tags: vec![tag; 60_000] }, &OneByte);
    }
    let order: Vec<_> = host.wants_in_order().0.iter().map(|(_, want)| (want.board, want.position)).collect();
    assert_eq!(order.len(), 2 * MAX_COPIES);
    assert_eq!(order[..4], [(BOARD, 0), (honest, 5), (BOARD, 1), (honest, 6)]);
}

#[test]
fn long_messages_that_their_sender_forgot_do_not_block_new_ones() {
    let (mut inbox, mut changes, timing) = (inbox::Inbox::default(), Vec::new(), Timing::default());
    let mut sink = inbox::Sink {
        contact: ContactId(1),
        author: None,
        archive: &OneByte,
        timing: &timing,
        changes: &mut changes,
    };
    let header = |id| Header { id, previous: 0, sent_at: id, length: 9000, file_name: None };
    assert!((1..40).all(|id| inbox.store(&mut sink, header(id), 0, vec![0; header(id).fragment_bytes()])));
    assert_eq!(changes.iter().filter(|change| matches!(change, Change::Cancelled { .. })).count(), 39 - 16);
}

#[test]
fn someone_who_saw_the_invite_cannot_have_the_guests_texts_shown_under_her_name() {
    let run = |steps_in: bool| {
        let (mut host, mut guest, mallory) = (mailbox(1), mailbox(2), mailbox(3));
        let id = guest.add("host", &host.invite("guest", NOW).unwrap(), NOW).unwrap();
        let (mut offer, ratchet) = (next_cell(&mut guest), &guest.contacts[&id].ratchet);
        let key = ratchet.current().outgoing.epoch_key().cell_key(0);
        let mut frame = Frame::from_padded(&key.open(&offer.cell[..]).unwrap()).unwrap();
        if let Some(Segment { body: Body::Offer { key, intro, .. }, .. }) =
            frame.segment.as_mut().filter(|_| steps_in)
        {
            *intro = ratchet.introduce(&mallory.cx.identity, &ratchet::offer_digest(key), None);
        }
        offer.cell = key.seal(&frame.encode(), &mut StdRng::from_seed([0; 32]));
        deliver(&mut host, offer);
        deliver(&mut guest, next_cell(&mut host));
        assert_eq!(guest.contacts()[0].standing, Standing::Ready);
        guest.send("host", None, b"x", NOW).unwrap();
        let shown: usize = (0..2).map(|_| deliver(&mut host, next_cell(&mut guest))).max().unwrap();
        (shown, host.contacts()[0].standing)
    };
    assert_eq!([run(false), run(true)], [(1, Standing::Ready), (0, Standing::Diverged)]);
}
