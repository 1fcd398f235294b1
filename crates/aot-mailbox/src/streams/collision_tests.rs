//! A stream's tags have 39 bits, so its admin or author can make them match others, to see who holds those.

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
use super::tags::{Kind, Lane, StreamWatch, tag};
use super::tests::Table;
use crate::code::{Code, Invite, channel_to_text};
use crate::keys::{EpochKey, Generation, PairingSecret};
use crate::tests::{BOARD, NOW, OneByte, mailbox};
use crate::wants::MAX_COPIES;
use crate::{ContactId, Mailbox};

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

/// One transfer over a log that holds only junk under this tag.
fn transfer(user: &mut Mailbox, keys: &NodeKeys, tag: Tag) {
    let junk = Tagged { tag, ..Tagged::dummy(&Real, &mut SystemRandom) };
    let mut hatch = Hatch::new(user.tray.clone(), Arc::new(Real), Box::new(SystemRandom));
    let mut transfers = Transfers::new(keys.id(), Retrieval::Direct);
    let range = LogRange { board: keys.id(), part: Part { log: 0, window: Window::over(0..1) } };
    let (request, pending) = transfers.request(&mut hatch, 1, vec![range], false, Aim::Mail).unwrap();
    let (halves, _) = Real.answer(&keys.transfer, &[request.key_half], &Blind::new([1; 64])).unwrap();
    let record_half = record::seal(&Real, keys, 0, &junk, &junk.digest(), &mut SystemRandom).into();
    let answer = Transferred { key_halves: vec![Some(halves[0])], uncopied: Vec::new(), record_half };
    user.on_notice(Notice::Parcel(transfers.finish(&hatch, pending, &answer).0), &OneByte);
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
        transfer(&mut reader, &keys, tag);
        assert!(reader.streams.all.values().all(|channel| channel.wants.is_empty()));
        state(&reader) != before
    };
    assert_eq!([is_marked(true), is_marked(false)], [false, true]);
}

#[test]
fn a_groups_cell_is_stored_also_by_one_whose_conversation_has_its_tag() {
    let mut table = Table::new();
    let admin = table.group(0);
    let cell = table.forge(&admin, admin.own_id(), (7, table.now), b'x');
    let member = &mut table.users[3];
    let id = member.send("0", None, b"x", table.now).unwrap().0;
    let (contact, cx) = (member.contacts.get_mut(&id).unwrap(), &member.cx);
    let flight = contact.outbox.next(&cx.timing, cx.stream, true).unwrap();
    contact.outbox.sent(flight, &cx.timing, cell.tag, Tag(1));
    member.watch.cover(contact, cx.oldest_epoch(), cx.epoch());
    assert!(member.watch.find(cell.tag).is_some());
    table.post(&cell, 2..4);
    assert_eq!([table.completed(2), table.completed(3)], [1, 1]);
}

#[test]
fn streams_with_the_same_tags_each_want_what_they_would_alone() {
    let mut table = Table::new();
    let (admin, group) = (table.group(0), table.stream(3).id);
    let copies = vec![table.forge(&admin, admin.own_id(), (7, table.now), b'x').tag; MAX_COPIES];
    table.users[0].create_channel("c").unwrap();
    let link = table.users[0].channel_link("c").unwrap();
    let reader = &mut table.users[3];
    let (channel, epoch) = (reader.follow_channel("c", &link).unwrap(), reader.cx.epoch());
    // The channel has the key of the admin's lane, and gets into the table first.
    let mut watch = StreamWatch::default();
    let key = || admin.secrets.last().unwrap().lane_key(epoch, admin.own_id());
    watch.extend(Lane { stream: channel, serial: 0, epoch, sender: 0 }, 32, key);
    reader.streams.all.get_mut(&group).unwrap().cover(&mut watch, &mut reader.cx);
    reader.streams.watch = watch;
    reader.on_notice(Notice::Tags { board: BOARD, first: 1000, tags: copies }, &OneByte);
    let wanted = |id| reader.streams.all[&id].wants.iter().filter(|want| want.position >= 1000).count();
    assert_eq!([group, channel].map(wanted), [MAX_COPIES; 2]);
}

#[test]
fn which_of_a_groups_matching_lanes_is_tried_does_not_depend_on_their_order() {
    let (key, one) = (EpochKey::new([1; 32]), Lane { stream: ContactId(1), serial: 5, epoch: 0, sender: 0 });
    let other = Lane { serial: 6, ..one };
    for lanes in [[one, other], [other, one]] {
        let mut watch = StreamWatch::default();
        lanes.into_iter().for_each(|lane| watch.extend(lane, 1, || Some(key.clone())));
        assert_eq!(watch.find(one.stream, tag(key.tag(0), Kind::Text, 0)).unwrap().lane, one);
    }
}
