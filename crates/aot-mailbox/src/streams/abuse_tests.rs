//! Ways to learn who reads or belongs, and to stall a group from inside.

use aot_wire::crypto::Secret;
use aot_wire::envelope::Tag;
use aot_wire::tray::Notice;

use super::group::{Group, Role};
use super::roster::{Note, Roster, is_member_name};
use super::tests::Table;
use super::*;
use crate::outbox::GIVE_UP_MS;
use crate::tests::{BOARD, OneByte};
use crate::{Change, Delivery};

const HOUR: u64 = 3_600_000;

impl Table {
    pub fn stream(&mut self, user: usize) -> &mut Stream {
        self.users[user].streams.all.values_mut().find(|stream| stream.group().is_some()).unwrap()
    }

    fn states(&self, user: usize) -> Vec<Delivery> {
        let states = self.changes[user].iter().filter_map(|change| match change {
            Change::Delivery { state, .. } => Some(*state),
            _ => None,
        });
        states.collect()
    }

    /// `from` accepts the group under a new key. Says how many pieces of notes that adds for it.
    fn accept_anew(&mut self, from: usize, to: usize) -> usize {
        let (key, contact) = (self.group(0).key, self.users[to].find(&from.to_string()).unwrap());
        let cx = &mut self.users[from].cx;
        let note = Group::new(Some(key), Role::Former, "anew", cx).check_in(&cx.identity.public());
        self.users[to].contacts.get_mut(&contact).unwrap().outbox.drop_notes(|_| true);
        self.users[to].on_note(contact, &note.encode());
        self.users[to].contacts[&contact].outbox.note_pieces()
    }
}

#[test]
fn following_a_channel_does_not_move_what_a_summary_covers() {
    let mut table = Table::new();
    table.users[0].create_channel("c").unwrap();
    let link = table.users[0].channel_link("c").unwrap();
    table.run(1);
    table.users[1].follow_channel("c", &link).unwrap();
    assert!(table.stream(1).floor > 0 && table.stream(1).floor == table.stream(2).floor);
}

#[test]
fn a_page_full_of_one_channel_tags_variants_is_acted_on_a_few_times() {
    let mut table = Table::new();
    let (reader, first) = (&mut table.users[1], table.position + 1);
    let mut author = crate::tests::mailbox(8);
    author.create_channel("c").unwrap();
    let id = reader.follow_channel("c", &author.channel_link("c").unwrap()).unwrap();
    let blank = reader.streams.all[&id].channel().unwrap().link.secret.lane_key(reader.cx.epoch()).tag(0);
    let tags = (0..5000).map(|mark| Tag(blank.0 ^ mark)).collect();
    reader.on_notice(Notice::Tags { board: BOARD, first, tags }, &OneByte);
    assert_eq!(reader.streams.all[&id].wants.len(), crate::wants::MAX_COPIES);
}

#[test]
fn a_check_in_does_not_show_whether_a_contact_is_in_the_group() {
    let mut table = Table::new();
    let invite = table.users[2].invite("1", table.now).unwrap();
    table.users[1].add("2", &invite, table.now).unwrap();
    table.run(30);
    let Mailbox { contacts, .. } = &mut table.users[2];
    contacts.values_mut().for_each(|contact| contact.notes.peer_knows_notes = true);
    let as_member = table.accept_anew(1, 2);
    table.users[2].leave_group("g").unwrap();
    assert_eq!((as_member, table.accept_anew(1, 2)), (1, 1));
}

#[test]
fn a_member_gets_a_new_key_only_once_for_each_invitation() {
    let mut table = Table::new();
    let mut changes_roster = |is_invited: bool| {
        let before = table.group(0).serial();
        if is_invited {
            table.users[0].add_member("g", "1", table.now).unwrap();
        }
        table.accept_anew(1, 0);
        table.group(0).serial() != before
    };
    assert_eq!([false, true, false].map(&mut changes_roster), [false, true, false]);
}

#[test]
fn an_item_from_the_future_is_not_taken_so_a_flood_cannot_push_out_the_present() {
    for (ahead, shown) in [(0, 1), (23 * HOUR, 0)] {
        let mut table = Table::new();
        let author = table.group(1);
        let cell = table.forge(&author, author.own_id(), (7, table.now + ahead), b'x');
        table.post(&cell, 3..4);
        assert_eq!(table.completed(3), shown);
    }
}

#[test]
fn a_message_that_nobody_has_stored_is_not_delivered() {
    let mut table = Table::new();
    table.users[0].create_group("alone", "0", table.now).unwrap();
    for name in ["alone", "g"] {
        table.users[0].send(name, None, b"x", table.now).unwrap();
        table.run(10);
    }
    assert_eq!(table.states(0), [Delivery::Posted, Delivery::Posted, Delivery::Delivered]);
}

#[test]
fn a_restored_member_who_learns_a_secret_again_skips_the_counters_that_it_used() {
    let mut table = Table::new();
    let backup = table.stream(1).clone();
    table.users[0].remove_member("g", "3", table.now).unwrap();
    table.run(20);
    table.users[1].send("g", None, b"x", table.now).unwrap();
    table.run(5);
    let next = |table: &Table| {
        let mut group = table.group(1);
        let own = group.own_id();
        group.secrets.last_mut().unwrap().take_counter(own, &table.users[1].cx).unwrap().1
    };
    let used = next(&table);
    *table.stream(1) = backup;
    let (admin, from) = (table.group(0), table.users[1].find("0").unwrap());
    let keys = admin.keys_for(table.users[0].find("1").unwrap()).unwrap();
    table.users[1].on_note(from, &keys.encode());
    assert!(used > 0 && next(&table) == used);
}

#[test]
fn no_members_name_holds_what_ends_a_name_in_a_line() {
    assert!(is_member_name("Bob urgent") && !is_member_name("Bob: urgent") && !is_member_name("Bob꞉ urgent"));
}

#[test]
fn a_roster_from_the_future_is_not_taken() {
    let mut table = Table::new();
    let (admin, from) = (table.group(0), table.users[1].find("0").unwrap());
    for (serial, is_taken) in [(u64::MAX, false), (table.now, true)] {
        let roster = Roster::sign(serial, admin.members().into(), Vec::new(), &admin.signing_key());
        let (secret, key) = (admin.secrets.last().unwrap().chain.clone(), admin.roster_keys[0].1.clone());
        let note = Note::Keys { group: admin.key, roster, secret, roster_keys: vec![(serial, key)] };
        table.users[1].on_note(from, &note.encode());
        assert_eq!(table.group(1).serial() == serial, is_taken);
    }
}

#[test]
fn a_member_who_asks_for_everything_does_not_keep_another_from_being_mended() {
    let (timing, mut mending) = (Table::new().users[0].cx.timing, mending::Mending::default());
    let entry =
        |at: u64| Entry { id: at.into(), at, author: 0, roster: 0, message: 1, index: None, wording: 0 };
    mending.owe(1, (0..300).map(entry).collect(), 0, &timing);
    mending.owe(2, vec![entry(999)], 0, &timing);
    mending.owe(1, (0..300).map(entry).collect(), 0, &timing);
    assert!((0..2).any(|_| mending.take_owed(timing.now).unwrap().at == 999));
}

/// The admin announces a roster, and is restored from a copy before any member has its secret.
fn announce_and_forget(table: &mut Table) {
    let (mut admin, cx) = (table.group(0), &mut table.users[0].cx);
    admin.issue_roster(cx.timing.now, cx, &mut Vec::new());
    table.stream(1).group_mut().unwrap().note_roster(&admin.roster.unwrap().proof());
    assert_eq!(table.users[1].groups()[0].standing, GroupStanding::Changing);
}

#[test]
fn members_do_not_wait_for_a_roster_that_the_admin_has_forgotten() {
    let mut table = Table::new();
    announce_and_forget(&mut table);
    *table.stream(0).group_mut().unwrap().check_in_at = 0;
    table.run(30);
    assert_eq!(table.users[1].groups()[0].standing, GroupStanding::Ready);
}

/// Member 3 joins and is removed in rosters that the admin then forgets. Returns 3 as it was in between.
fn forget_a_member(table: &mut Table) -> Group {
    let mut backup = table.stream(0).clone();
    let (kept, forgotten) = (table.group(3), backup.group_mut().unwrap());
    let mut first = forgotten.roster.clone().unwrap();
    (forgotten.roster_keys, first.serial) = (forgotten.roster_keys[..1].into(), forgotten.roster_keys[0].0);
    first.members.truncate(1);
    forgotten.roster = Some(Roster::sign(first.serial, first.members, Vec::new(), &forgotten.signing_key()));
    forgotten.seats_mut().unwrap().seats.clear();
    table.users[0].remove_member("g", "3", table.now).unwrap();
    table.run(20);
    *table.stream(0) = backup;
    kept
}

fn remind(table: &mut Table, user: usize, held: &Group) {
    let note = held.reminder(&table.users[user].cx.identity.public()).unwrap();
    let from = table.users[0].find(&user.to_string()).unwrap();
    table.users[0].on_note(from, &note.encode());
}

#[test]
fn a_member_whom_the_admin_has_forgotten_adding_and_removing_stays_out() {
    let mut table = Table::new();
    let (removed, mut witness) = (forget_a_member(&mut table), table.group(1));
    witness.roster_keys.drain(..witness.roster_keys.len() - 1);
    remind(&mut table, 1, &witness);
    remind(&mut table, 3, &removed);
    let roster = table.group(0).roster.unwrap();
    assert!(roster.lists(&witness.own_key) && !roster.lists(&removed.own_key));
}

#[test]
fn a_reminder_cannot_bring_keys_that_the_admin_never_made() {
    let mut table = Table::new();
    forget_a_member(&mut table);
    let (mut liar, oldest) = (table.group(1), table.group(0).roster_keys[0].0);
    let (serial, real) = liar.roster_keys.pop().unwrap();
    liar.roster_keys = (serial - 15..=serial).map(|serial| (serial, Secret::new([7; 32]))).collect();
    remind(&mut table, 1, &liar);
    let admin = table.group(0);
    assert!(
        admin.roster_key(oldest).is_some() && admin.roster_key(serial).unwrap().expose() == real.expose()
    );
}

#[test]
fn mail_that_waits_a_week_for_a_secret_fails() {
    let mut table = Table::new();
    announce_and_forget(&mut table);
    table.users[0].remove("1").unwrap();
    table.users[1].send("g", None, b"x", table.now).unwrap();
    table.run(5);
    assert_eq!(table.states(1), []);
    table.now += GIVE_UP_MS;
    table.run(5);
    assert_eq!(table.states(1), [Delivery::Failed]);
}

#[test]
fn an_erased_groups_secret_does_not_stay_in_an_undelivered_note() {
    let mut table = Table::new();
    table.users[0].remove_member("g", "3", table.now).unwrap();
    let (key, contact) = (table.group(0).roster_keys.pop().unwrap().1, table.users[0].find("1").unwrap());
    let is_stored =
        |admin: &Mailbox| admin.contacts[&contact].encode().windows(32).any(|bytes| bytes == key.expose());
    assert!(is_stored(&table.users[0]));
    table.users[0].leave_group("g").unwrap();
    assert!(!is_stored(&table.users[0]));
}
