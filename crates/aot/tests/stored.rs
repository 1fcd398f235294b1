//! What a release stored must open in every later one.
//!
//! `stored/1` was written by a real run in format 1, with keys that exist only for this test. Never
//! make it anew: add a folder for each new format, and a migration for the old.

mod common;

use std::path::Path;
use std::sync::Arc;

use aot_lab::sim::MemoryDisk;
use aot_mixnet::disk::Disk;
use aot_mixnet::{Node, Setup};
use aot_node::NodeFolder;
use aot_ot::Blind;
use aot_wire::audit::Exhibit;
use aot_wire::codec::Wire;
use aot_wire::crypto::kem::{KemSecret, KemSeed};
use aot_wire::crypto::{Real, SystemRandom};
use aot_wire::message::{FeedPage, FeedStart, RecordRequest, Route};
use aot_wire::record::Label;
use aot_wire::statement::{MixKey, Signed};
use common::*;
use serde_json::{Value, json};

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy(&entry.path(), &to.join(entry.file_name())),
            false => _ = std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}

fn format_1() -> Place {
    let place = Place::new();
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/1"), &place.path(""));
    place
}

/// Starts a node at the time at which its files were copied, so that nothing has expired.
fn start(place: &Place, name: &str) -> (Node, u64) {
    let (folder, disk) = (NodeFolder::load(&place.path("net").join(name)).unwrap(), MemoryDisk::default());
    for file in std::fs::read_dir(folder.path.join("data")).unwrap().map(Result::unwrap) {
        disk.replace(file.file_name().to_str().unwrap(), &std::fs::read(file.path()).unwrap()).unwrap();
    }
    let now = std::fs::read_to_string(place.path("time")).unwrap().trim().parse().unwrap();
    let directory = aot_net::files::read_directory(&folder.directory_path()).unwrap();
    let setup = Setup {
        keys: folder.keys,
        directory,
        suite: Arc::new(Real),
        rng: Box::new(SystemRandom),
        disk: Arc::new(disk),
        pir_key_memory: 0,
    };
    (Node::start(setup, now).unwrap(), now)
}

#[test]
fn a_profile_of_format_1_opens_whole() {
    let place = format_1();
    let ask = |line: &str| -> Vec<Value> {
        let mut command = place.command(&format!("--profile alice {line} --json"));
        command.env("AOT_PASSPHRASE", "fixture");
        Place::finish(command, &[]).out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    let history = ask("history");
    let shown: Vec<Value> =
        history.iter().map(|message| json!([message["text"], message["state"]])).collect();
    assert_eq!(
        json!(shown),
        json!([
            ["from Bob", "received"],
            [null, "received"],
            ["to Bob", "delivered"],
            ["still queued", "queued"]
        ])
    );
    assert_eq!(std::fs::read(history[1]["file"].as_str().unwrap()).unwrap(), b"a file\n");
    let bob = &ask("contact verify Bob")[0];
    assert_eq!(json!([bob["state"], bob["verified"]]), json!(["ready", true]));
    assert!(bob["safety_number"].as_str().unwrap().starts_with("27850 83123"));
    assert_eq!(ask("contact list")[0][1]["state"], "connecting");
    assert_eq!(ask("contact requests")[0][0]["id"], "6a247653");
    assert_eq!(ask("status")[0]["cells_waiting"], 1);
}

#[test]
fn a_profile_of_format_1_is_migrated_only_by_a_write_so_a_full_disk_does_not_shut_its_user_out() {
    let place = format_1();
    let schema_after = |line: &str| {
        let mut command = place.command(&format!("--profile alice {line}"));
        command.env("AOT_PASSPHRASE", "fixture");
        let outcome = Place::finish(command, &[]);
        assert_eq!(outcome.code, 0, "{outcome:?}");
        // The low byte of SQLite's `user_version`.
        (std::fs::read(place.path("alice/profile.sqlite")).unwrap()[63], outcome.out)
    };
    let (schema, history) = schema_after("history");
    assert_eq!((schema, schema_after("group create team --as Alice").0), (1, 3));
    assert_eq!(schema_after("history"), (3, history));
}

#[test]
fn a_board_of_format_1_serves_records_that_open() {
    let (mut board, now) = start(&format_1(), "board-1");
    let page = FeedPage::decode(
        &board.handle(now, None, Route::Feed, &FeedStart::After { steps: 0 }.encode()).unwrap(),
    )
    .unwrap();
    assert_eq!(page.head.unverified().length, 18);
    let key_half = Label { position: 0, tag: page.steps[0].tags[0] }.request(&Real, &Blind::new([1; 64]));
    let proven =
        board.handle(now, None, Route::Record, &RecordRequest { position: 0, key_half }.encode()).unwrap();
    let exhibit = Exhibit { proven: Wire::decode(&proven).unwrap(), blind: [1; 64] };
    assert!(exhibit.locate(&Real, board.directory()).unwrap().content(&Real).unwrap().is_some());
}

#[test]
fn a_mix_of_format_1_keeps_its_keys() {
    let place = format_1();
    let (mut mix, now) = start(&place, "mix-1");
    let entry = mix.directory().nodes[0].id;
    let served =
        Vec::<Signed<MixKey>>::decode(&mix.handle(now, Some(entry), Route::MixKeys, &[1]).unwrap()).unwrap();
    let stored =
        Vec::<(u64, KemSeed)>::decode(&std::fs::read(place.path("net/mix-1/data/mix-keys")).unwrap())
            .unwrap();
    assert_eq!(served[0].unverified().public, *KemSecret::new(&stored[0].1).public());
}

#[test]
fn evidence_and_descriptors_of_format_1_still_hold() {
    let place = format_1();
    assert_eq!(place.json("audit verify board.evidence")[0]["node"], "board-1");
    let descriptor = aot_node::read_descriptor(&place.path("net/mix-1/descriptor.json")).unwrap();
    assert_eq!(descriptor, NodeFolder::load(&place.path("net/mix-1")).unwrap().descriptor());
}
