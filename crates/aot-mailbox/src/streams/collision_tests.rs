//! A channel's tags have 39 bits, so an author who is also a contact can make one match a tag of its own mail.

use std::collections::HashMap;
use std::sync::Arc;

use aot_ot::Blind;
use aot_wire::codec::Wire;
use aot_wire::crypto::{Real, RelayedKeys, Secret, SystemRandom};
use aot_wire::envelope::{Tag, Tagged};
use aot_wire::keys::{NodeKeys, NodeSeed};
use aot_wire::message::{Part, Transferred, Window};
use aot_wire::record;
use aot_wire::tray::{Aim, Hatch, LogRange, Notice, Retrieval, Transfers};

use super::channel::ChannelLink;
use super::secrets::ChannelSecret;
use super::tags::{Kind, tag};
use crate::Mailbox;
use crate::code::{Code, Invite, channel_to_text};
use crate::keys::{EpochKey, Generation, PairingSecret};
use crate::tests::{BOARD, NOW, OneByte, mailbox};

fn numbered(number: u32) -> [u8; 32] {
    aot_wire::crypto::hash("test", &[&number.to_be_bytes()])
}

/// An invite's secret and a channel's, with a tag that belongs to both. A birthday search finds them at once.
fn collision(epoch: u64) -> (PairingSecret, ChannelSecret, Tag) {
    let (mut of_invites, prefix) = (HashMap::new(), |tag: Tag| tag.0 >> 25);
    let invite_key =
        |number| Generation::first(&Secret::new(numbered(number)), epoch, true).incoming.epoch_key();
    for number in 0..20_000 {
        of_invites.extend(invite_key(number).tags(0).map(|(_, tag)| (prefix(tag), (number, tag))));
    }
    let matching = |key: EpochKey| {
        key.tags(0).find_map(|(_, blank)| {
            let found = of_invites.get(&prefix(blank))?;
            // The three bits after the prefix must name a kind.
            ((found.1.0 ^ tag(blank, Kind::Text, 0).0) >> 22 < 6).then_some(*found)
        })
    };
    let found = (0..).map(|number| ChannelSecret::new(numbered(number))).find_map(|channel| {
        matching(channel.lane_key(epoch)).map(|(number, tag)| (Secret::new(numbered(number)), channel, tag))
    });
    found.unwrap()
}

/// One transfer over a log that holds only junk under this tag. Says whether it fetched that.
fn transfer(user: &mut Mailbox, keys: &NodeKeys, tag: Tag) -> bool {
    let junk = Tagged { tag, ..Tagged::dummy(&Real, &mut SystemRandom) };
    let mut hatch = Hatch::new(user.tray.clone(), Arc::new(Real), Box::new(SystemRandom));
    let mut transfers = Transfers::new(keys.id(), Retrieval::Direct);
    let range = LogRange { board: keys.id(), part: Part { log: 0, window: Window::over(0..1) } };
    let (request, pending) = transfers.request(&mut hatch, 1, vec![range], false, Aim::Mail).unwrap();
    let (halves, _) = Real.answer(&keys.transfer, &[request.key_half], &Blind::new([1; 64])).unwrap();
    let record_half = record::seal(&Real, keys, 0, &junk, &junk.digest(), &mut SystemRandom).into();
    let answer = Transferred { key_halves: vec![Some(halves[0])], uncopied: Vec::new(), record_half };
    user.on_notice(Notice::Parcel(transfers.finish(&hatch, pending, &answer).0), &OneByte);
    user.streams.all.values().all(|channel| channel.wants.is_empty())
}

#[test]
fn a_cell_that_is_fetched_for_a_channel_leaves_no_mark_on_a_conversation() {
    let (keys, epoch) = (NodeKeys::new(&NodeSeed::new([0; 32])), mailbox(1).cx.epoch());
    let (invite, channel, tag) = collision(epoch);
    let is_marked = |is_spoiled: bool| {
        let mut reader = mailbox(1);
        let network = reader.cx.directory.network_id();
        let invite = Invite { first_epoch: epoch as u32, secret: invite.clone(), host: [1; 15] };
        let contact = reader.add("author", &Code::Invite(invite).to_text(&network), NOW).unwrap();
        let link = channel_to_text(&ChannelLink { secret: channel.clone(), key: BOARD }, &network);
        reader.follow_channel("news", &link).unwrap();
        reader.on_notice(Notice::Tags { board: keys.id(), first: 0, tags: vec![tag] }, &OneByte);
        reader.committed();
        assert_eq!(reader.tray.lock().channel_wants.len(), 1);
        // A key that the board has spoiled passes over mail, so only a reader fetches the record.
        reader.tray.lock().wants.retain(|_| !is_spoiled);
        let state = |reader: &Mailbox| (reader.contacts[&contact].encode(), reader.shared.wants.clone());
        let before = state(&reader);
        let has_served_the_channel = transfer(&mut reader, &keys, tag);
        (state(&reader) != before, has_served_the_channel)
    };
    assert_eq!([is_marked(true), is_marked(false)], [(false, true), (true, false)]);
}
