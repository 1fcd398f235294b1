//! Ordinary trouble, with real processes: proxies, onion services, moved nodes, odd names and folders.

mod common;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use common::socks::{Logins, Socks};
use common::*;
use rustix::process::Signal;

fn wait_until_connected(place: &Place, user: &str) {
    eventually(|| (place.json(&format!("--profile {user} status"))[0]["connected"] == true).then_some(()));
}

#[test]
fn each_run_has_a_socks_login_of_its_own_and_a_proxy_that_refuses_it_still_works() {
    let (place, _) = Place::with_network();
    let _network = place.start("net up net");
    place.add_user("alice");
    let (tor, strict) = (Socks::with(Logins::Taken), Socks::with(Logins::Refused));
    for proxy in [&tor, &tor, &strict] {
        let _client = place.start(&format!("--profile alice run --proxy {}", proxy.url));
        wait_until_connected(&place, "alice");
    }
    let logins = tor.record.lock().unwrap().logins.clone();
    assert!(logins.len() > 4 && BTreeSet::from_iter(logins).len() == 2);

    let mut command = place.command("--profile alice run");
    command.env("ALL_PROXY", "socks5h://user:secret@127.0.0.1:1");
    let client = place.spawn(command);
    eventually(|| client.log().contains("ALL_PROXY is set, but aot does not read it").then_some(()));
    assert!(!client.log().contains("secret"));
}

#[test]
fn a_network_of_onion_services_carries_mail_and_needs_a_proxy_to() {
    let (place, base, tor) = (Place::new(), free_ports(5), Socks::with(Logins::Taken));
    let nodes = ["entry-1", "mix-1", "board-1", "board-2", "board-3"];
    for (port, node) in (base..).zip(nodes) {
        let role = node.split('-').next().unwrap();
        place.ok(&format!("node init net/{node} --role {role} --name {node} --address {node}.onion:{port}"));
        let path = place.path(format!("net/{node}/node.toml"));
        let config = std::fs::read_to_string(&path).unwrap();
        assert!(
            config.contains(&format!("listen = \"127.0.0.1:{port}\""))
                && config.contains("\nby_connection = true")
        );
        std::fs::write(path, config.replace("socks5h://127.0.0.1:9050", &tor.url)).unwrap();
    }
    let (key, descriptors) =
        (place.ok("net authority key"), nodes.map(|node| format!("net/{node}/descriptor.json")));
    place.ok(&format!(
        "net draft net/network.json --preset demo --authority {key} --add {}",
        descriptors.join(" ")
    ));
    place.ok("net sign net/network.json --key key");
    for node in nodes {
        std::fs::copy(place.path("net/network.json"), place.path(format!("net/{node}/network.json")))
            .unwrap();
    }
    let mut network = place.start("net up net");
    place.add_couple();
    let direct = place.online("alice");
    eventually(|| direct.log().contains("only Tor can reach").then_some(()));
    drop(direct);
    let _clients =
        ["alice", "bob"].map(|user| place.start(&format!("--profile {user} run --proxy {}", tor.url)));
    place.ok("--profile alice send bob hidden --wait 120");
    assert_eq!(BTreeSet::from_iter(tor.record.lock().unwrap().names.clone()).len(), nodes.len());

    network.stop();
    let path = place.path("net/mix-1/node.toml");
    std::fs::write(&path, std::fs::read_to_string(&path).unwrap().replace("\nproxy", "\n# proxy")).unwrap();
    let _mix = place.start("node run net/mix-1");
    eventually(|| place.run("node health net/mix-1").err.contains("set `proxy` in node.toml").then_some(()));
}

#[test]
fn a_client_whose_nodes_have_all_moved_takes_the_new_directory_from_a_file() {
    let ((place, base), moved) = (Place::with_network(), free_ports(10));
    place.add_user("alice");
    let mut descriptors = String::new();
    for (offset, node) in (0..).zip(NODES) {
        let (path, port) = (place.path(format!("net/{node}/node.toml")), moved + offset);
        let config = std::fs::read_to_string(&path)
            .unwrap()
            .replace(&format!(":{}", base + offset), &format!(":{port}"));
        // It is reached at the second of two addresses.
        let both = format!("listen = [\"127.0.0.2:{port}\", \"127.0.0.1:{port}\"]");
        std::fs::write(path, config.replace(&format!("listen = \"127.0.0.1:{port}\""), &both)).unwrap();
        std::fs::write(place.path(node), place.ok(&format!("node descriptor net/{node}"))).unwrap();
        descriptors += &format!(" {node}");
    }
    place.ok(&format!("net draft next.json --from net/network.json --add {descriptors}"));
    place.ok("net sign next.json --key net/authority.key");
    for node in NODES {
        std::fs::copy(place.path("next.json"), place.path(format!("net/{node}/network.json"))).unwrap();
    }
    let _network = place.start("net up net");
    place.ok("net init other --preset demo");
    place.fails("--profile alice run --network other/network.json", 2, "another network");
    let mut client = place.start("--profile alice run --network next.json");
    wait_until_connected(&place, "alice");
    client.stop();
    let client = place.start("--profile alice run --network net/network.json");
    eventually(|| client.log().contains("is no newer").then_some(()));
    wait_until_connected(&place, "alice");
}

#[test]
fn commands_say_that_run_is_suspended_and_end_without_effect() {
    let (place, _) = Place::with_network();
    place.add_couple();
    let client = place.online("alice");
    client.signal(Signal::STOP);
    let outcome = place.run("--profile alice send bob never --wait 2");
    assert!(
        outcome.code == 5
            && outcome.err.contains("Waiting for `aot run`")
            && outcome.err.contains("suspended")
    );
    client.signal(Signal::CONT);
    assert!(place.json("--profile alice history").is_empty());
}

#[test]
fn names_that_print_alike_are_one_and_look_alikes_are_pointed_out() {
    let (place, _) = Place::with_network();
    place.add_user("alice");
    for name in ["Zoë", "İpek", "Bob"] {
        place.ok(&format!("--profile alice invite {name}"));
    }
    place.ok("--profile alice send zoe\u{308} hello");
    place.ok("--profile alice send ipek merhaba");
    assert_eq!(place.json("--profile alice history Z\u{200b}OË")[0]["text"], "hello");
    place.ok("--profile alice invite B\u{2060}ob");
    assert_eq!(place.json("--profile alice contact list")[0].as_array().unwrap().len(), 3);
    assert!(place.run("--profile alice invite Воb").err.contains("looks like that of another contact"));
}

#[test]
fn files_arrive_in_a_folder_whose_name_is_not_utf8() {
    let (place, _) = Place::with_network();
    let _network = place.start("net up net");
    place.add_couple();
    let odd = place.path(OsStr::from_bytes(b"b\xf6b"));
    std::fs::rename(place.path("bob"), &odd).unwrap();
    let as_bob = |line| {
        let mut command = place.command(line);
        command.env("AOT_PROFILE", &odd);
        command
    };
    let _clients = (place.online("alice"), place.spawn(as_bob("run")));
    let follower = place.spawn(as_bob("inbox --follow"));
    std::fs::write(place.path("note.txt"), "content").unwrap();
    place.ok("--profile alice send bob --file note.txt --wait 120");
    eventually(|| follower.log().contains("note.txt").then_some(()));
    let message: serde_json::Value =
        serde_json::from_str(&Place::finish(as_bob("inbox --json"), &[]).out).unwrap();
    assert_eq!(std::fs::read(odd.join(message["file_in_profile"].as_str().unwrap())).unwrap(), b"content");
}
