//! Pictures, replies, timers, search and the care of a profile, from the command line with real processes.

mod common;

use common::*;
use serde_json::Value;

fn arrived(place: &Place, user: &str, is_it: impl Fn(&Value) -> bool) -> Value {
    eventually(|| place.json(&format!("--profile {user} inbox")).into_iter().find(&is_it))
}

fn with_passphrases(place: &Place, line: &str, old: &str, new: &str) -> Outcome {
    let mut command = place.command(line);
    command.env("AOT_PASSPHRASE", old).env("AOT_NEW_PASSPHRASE", new);
    Place::finish(command, b"")
}

#[test]
fn pictures_replies_and_timers_work_between_contacts_and_in_a_group() {
    let (place, _) = Place::with_network();
    let _network = place.start("net up net");
    place.add_couple();
    place.ok("--profile bob settings --files encrypted");
    place.fails("--profile alice timer bob 1h", 4, "has not answered yet");
    place.ok("--profile alice group create team --as Alice");
    place.ok("--profile alice group add team bob");
    let _clients = [place.online("alice"), place.online("bob")];
    let request =
        eventually(|| place.json("--profile bob group requests")[0][0]["id"].as_str().map(String::from));
    place.ok(&format!("--profile bob group accept {request} team --as Bob"));
    eventually(|| (place.json("--profile bob group list")[0][0]["state"] == "ready").then_some(()));

    std::fs::write(place.path("IMG_0042.gif"), PHOTO).unwrap();
    std::fs::write(place.path("cut.gif"), &PHOTO[..40]).unwrap();
    place.fails("--profile alice send bob caption --picture cut.gif", 2, "damaged");
    for (to, from) in [("bob", "alice"), ("team", "team")] {
        let sent = place.json(&format!("--profile alice send {to} --picture IMG_0042.gif")).remove(0);
        let picture =
            arrived(&place, "bob", |message| message["picture"] == true && message["contact"] == from);
        assert!(picture["file_name"] == "picture.jpg" && picture["file"].is_null());
        place.ok(&format!("--profile bob save {} {to}.jpg", picture["id"]));
        assert!(std::fs::read(place.path(format!("{to}.jpg"))).unwrap().starts_with(&[0xff, 0xd8]));
        place.fails(&format!("--profile bob save {} {to}.jpg", picture["id"]), 4, "never overwritten");

        place.ok(&format!("--profile bob send {from} Schön --reply {}", picture["id"]));
        let reply = arrived(&place, "alice", |message| message["contact"] == to);
        assert!(reply["text"] == "Schön" && reply["reply_to"]["id"] == sent["id"]);
        place.ok(&format!("--profile alice delete {}", sent["id"]));
        assert!(
            place
                .ok(&format!("--profile alice search SCHON --in {to}"))
                .contains("[to a message that is not here]")
        );

        place.ok(&format!("--profile bob timer {from} 10s"));
        eventually(|| (place.ok(&format!("--profile alice timer {to}")) == "10s").then_some(()));
        place.ok(&format!("--profile alice send {to} fleeting --wait 100"));
    }
    for user in ["alice", "bob"] {
        eventually(|| place.json(&format!("--profile {user} search fleeting")).is_empty().then_some(()));
        assert_eq!(place.json(&format!("--profile {user} search disappear after 10 seconds")).len(), 2);
    }
}

#[test]
fn a_backup_made_online_goes_on_talking_under_a_changed_passphrase_and_name() {
    let (place, _) = Place::with_network();
    let _network = place.start("net up net");
    place.add_couple();
    let (mut alice, _bob) = (place.online("alice"), place.online("bob"));
    place.ok("--profile alice send bob before --wait 100");
    place.ok("--profile alice channel create news");
    place.fails("--profile alice contact rename bob NEWS", 4, "already");
    place.fails("--profile alice timer news 1d", 2, "a channel has no timer");
    place.ok("--profile alice contact rename BOB Robert");
    place.fails("--profile alice backup copy", 6, "AOT_PASSPHRASE");
    assert_eq!(with_passphrases(&place, "--profile alice passphrase", "", "first").code, 0);
    assert_eq!(with_passphrases(&place, "--profile alice passphrase", "wrong", "second").code, 6);
    assert_eq!(with_passphrases(&place, "--profile alice backup copy", "wrong", "").code, 6);
    assert!(!place.path("copy").exists() && !place.path("copy.unfinished").exists());
    assert_eq!(with_passphrases(&place, "--profile alice backup copy", "first", "").code, 0);
    alice.stop();

    assert_eq!(with_passphrases(&place, "--profile alice restore copy", "first", "").code, 4);
    let restored = with_passphrases(&place, "--profile again restore copy", "first", "");
    assert!(restored.code == 0 && restored.err.contains("pair again"), "{restored:?}");
    assert_eq!(with_passphrases(&place, "--profile again passphrase --remove", "first", "").code, 0);
    let _again = place.online("again");
    place.ok("--profile again send robert after --wait 100");
    assert_eq!(place.texts("bob"), ["before", "after"]);
}

#[test]
fn the_time_of_a_file_is_known_before_it_is_queued() {
    let (place, _) = Place::with_network();
    place.add_couple();
    std::fs::write(place.path("big"), vec![0; 1 << 20]).unwrap();
    let seconds =
        place.json("--profile alice send bob --file big --estimate")[0]["seconds"].as_f64().unwrap();
    assert!(place.json("--profile alice history").is_empty());
    assert!(place.run("--profile alice send bob --file big").err.contains("will take about"));
    let later = place.json("--profile alice history")[0]["progress"]["seconds_left"].as_f64().unwrap();
    assert!((seconds / later - 1.0).abs() < 0.05, "{seconds} and {later}");
    place.fails("--profile alice device pair phone", 4, "--devices");
}

#[test]
fn a_reply_to_one_who_has_not_answered_quotes_nothing_that_can_still_be_deleted() {
    let (place, _) = Place::with_network();
    place.add_couple();
    let id = place.json("--profile alice send bob regret")[0]["id"].clone();
    place.ok(&format!("--profile alice send bob more --reply {id}"));
    place.ok(&format!("--profile alice delete {id}"));
    assert_eq!(place.json("--profile alice history")[0]["text"], "> …\nmore");
}
