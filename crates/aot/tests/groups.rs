//! Groups and channels from the command line, with real processes.

mod common;

use common::*;
use serde_json::Value;

fn list(place: &Place, line: &str) -> Vec<Value> {
    place.json(line).remove(0).as_array().unwrap().clone()
}

#[test]
fn four_people_form_a_group_and_chat_while_its_admin_is_offline() {
    let (place, _) = Place::with_network();
    let (_network, members) = (place.start("net up net"), ["bob", "carol", "dave"]);
    place.add_user("alice");
    place.ok("--profile alice group create team --as Alice");
    for member in members {
        place.add_user(member);
        place.ok(&format!(
            "--profile {member} contact add alice {}",
            place.ok(&format!("--profile alice invite {member}"))
        ));
        place.ok(&format!("--profile alice group add team {member}"));
    }
    let (mut admin, _members) = (place.online("alice"), members.map(|member| place.online(member)));
    for member in members {
        let request = eventually(|| list(&place, &format!("--profile {member} group requests")).pop());
        place.ok(&format!(
            "--profile {member} group accept {} work --as {}",
            request["id"].as_str().unwrap(),
            member.to_uppercase()
        ));
    }
    for member in members {
        eventually(|| {
            (list(&place, &format!("--profile {member} group members work")).len() == 4).then_some(())
        });
    }
    admin.stop();
    std::fs::write(place.path("plan.txt"), [b'x'; 5000]).unwrap();
    place.ok("--profile bob send work hello --file plan.txt");
    let inbox = eventually(|| Some(place.json("--profile dave inbox work")).filter(|inbox| inbox.len() == 2));
    assert_eq!([&inbox[0]["from"], &inbox[0]["group"], &inbox[0]["text"]], ["BOB", "work", "hello"]);
    assert_eq!(std::fs::read(inbox[1]["file"].as_str().unwrap()).unwrap(), [b'x'; 5000]);
    assert_eq!(list(&place, "--profile dave group list")[0]["unread"], 2);
    place.fails("--profile bob group remove work DAVE", 4, "only the admin");
    place.fails("--profile bob invite work", 4, "already");
    eventually(|| (place.json("--profile bob history work")[0]["stored_by"] == 2).then_some(()));

    let _admin = place.online("alice");
    eventually(|| {
        place.json("--profile bob history work").iter().all(|sent| sent["state"] == "delivered").then_some(())
    });
    place.ok("--profile alice group remove team dave");
    place.ok("--profile carol group leave work");
    eventually(|| (list(&place, "--profile bob group members work").len() == 2).then_some(()));
    eventually(|| (list(&place, "--profile dave group list")[0]["state"] == "ended").then_some(()));
    place.ok("--profile bob send work bye --wait 120");
    assert_eq!(place.texts("alice"), ["hello", "bye"]);
    assert_eq!(place.texts("dave"), ["hello"]);
    place.fails("--profile dave send work hi", 4, "no longer in");
}

#[test]
fn a_channel_is_made_followed_and_read() {
    let (place, _) = Place::with_network();
    let _network = place.start("net up net");
    place.add_user("alice");
    place.add_user("bob");
    let link = place.ok("--profile alice channel create news");
    let _author = place.online("alice");
    place.ok("--profile alice send news first");
    place.ok("--profile alice send news second --wait 120");

    place.ok("net init other --preset demo");
    place.ok("--profile stranger init --network other/network.json --no-passphrase");
    place.fails(&format!("--profile stranger channel follow news {link}"), 2, "another network");
    place.fails(&format!("--profile bob channel follow news {}", &link[..90]), 2, "cut short");
    place.fails(&format!("--profile bob contact add news {link}"), 2, "channel follow");
    place.fails("--profile bob channel follow news nonsense", 2, "aotchannel");
    assert!(list(&place, "--profile bob channel list").is_empty());

    let wrapped = format!("> {}\r\n> {}\r\n", &link[..70], link[70..].to_uppercase());
    assert_eq!(place.piped("--profile bob channel follow paper -", wrapped.as_bytes()).code, 0);
    let _reader = place.online("bob");
    eventually(|| (place.texts("bob") == ["first", "second"]).then_some(()));
    assert_eq!(place.json("--profile bob inbox paper")[0]["channel"], "paper");
    assert_eq!(place.ok("--profile bob channel link paper"), link);
    place.fails("--profile bob send paper hello", 4, "only its author");
    place.ok("--profile bob channel remove paper");
    assert!(place.texts("bob").is_empty());
}
