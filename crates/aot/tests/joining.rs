//! From one link to a first message, and a network on one server.

mod common;

use common::socks::Socks;
use common::*;

fn join(place: &Place, user: &str, link: &str) -> Outcome {
    place.piped(&format!("--profile {user} join - --name alice --no-passphrase"), link.as_bytes())
}

#[test]
fn one_link_leads_to_a_first_message_on_a_closed_network_on_one_server_that_is_then_renewed() {
    let (place, base) = (Place::new(), free_ports(10));
    place.ok("net pass members.pass");
    let made = place
        .run(&format!("net init net --preset demo --host localhost --pass members.pass --base-port {base}"));
    assert!(made.err.contains("who sends") && place.path("net/aot-network.service").exists(), "{made:?}");
    assert!(
        std::fs::read_to_string(place.path("net/mix-1/node.toml"))
            .unwrap()
            .contains(&format!("0.0.0.0:{}", base + 2))
    );
    let _network = place.start("net up net");
    place.wait_until_healthy("net/board-1");
    place.add_user("alice");
    place.ok(&format!("--profile alice pass {}", place.ok("net pass members.pass")));
    place.ok("--profile alice channel create news");
    let links = [
        place.ok("--profile alice invite bob --link"),
        place.ok("--profile alice channel link news --with-network"),
    ];
    let (before, after) = links[0].split_at(125);
    let mangled = join(
        &place,
        "bob",
        &format!("{before}{}{}", if after.starts_with('x') { 'y' } else { 'x' }, &after[1..]),
    );
    assert!(mangled.code == 2 && mangled.err.contains("checksum"), "{mangled:?}");
    let mailed = |link: &str| {
        link.as_bytes()
            .chunks(72)
            .map(|line| format!("> {}\r\n", str::from_utf8(line).unwrap()))
            .collect::<String>()
    };
    for (user, link) in ["bob", "carol"].iter().zip(&links) {
        let joined = join(&place, user, &mailed(link));
        assert!(
            link.len() <= 400 && joined.code == 0 && joined.err.contains("chose the network"),
            "{joined:?}"
        );
    }
    let _clients = ["alice", "bob", "carol"].map(|user| place.online(user));
    place.ok("--profile alice send bob hello --wait 120");
    place.ok("--profile alice send news post");
    eventually(|| (place.texts("carol") == ["post"]).then_some(()));
    place.ok(&format!("--profile bob join {} --name news", links[1]));
    eventually(|| (place.texts("bob") == ["hello", "post"]).then_some(()));

    place.ok("net draft next.json --from net/network.json --remove mix-2");
    place.ok("net sign next.json --key net/authority.key");
    place.ok("net publish next.json");
    place.ok("net renew net --valid-days 1000");
    assert!(!place.ok("net show net/network.json").contains("mix-2"));
    eventually(|| (place.json("--profile bob status")[0]["directory_serial"] == 3).then_some(()));
}

#[test]
fn a_join_goes_through_the_proxy_with_nodes_down_and_asks_the_same_whoever_made_the_link() {
    let (place, base) = (Place::new(), free_ports(10));
    place.ok(&format!("net init net --preset demo --host aot.invalid --base-port {base}"));
    place.add_couple();
    let links = ["alice", "bob"].map(|user| place.ok(&format!("--profile {user} invite new --link")));
    let _board = place.start("node run net/board-3");
    eventually(|| std::net::TcpStream::connect(("127.0.0.1", base + 6)).ok());
    let ends = links.each_ref().map(|link| link.split_once("aotnet").unwrap());
    assert!(ends[0].0 != ends[1].0 && ends[0].1 == ends[1].1);
    for (index, link) in links.iter().enumerate() {
        let proxy = Socks::start();
        place.ok(&format!("--profile new{index} join {link} --name x --no-passphrase --proxy {}", proxy.url));
        assert_eq!(proxy.record.lock().unwrap().names, ["aot.invalid"; 4]);
    }
}

#[test]
fn a_bad_link_or_a_node_of_another_network_gets_a_clear_error_and_leaves_nothing() {
    let (place, base) = Place::with_network();
    place.add_user("alice");
    let link = place.ok("--profile alice invite bob --link");
    let refused = |link: &str, code: i32, words: &str| {
        let outcome = join(&place, "bob", link);
        assert!(
            outcome.code == code && outcome.err.contains(words) && !place.path("bob").exists(),
            "{outcome:?}"
        );
    };
    let changed = |at: usize| {
        format!("{}{}{}", &link[..at], if &link[at..=at] == "x" { "y" } else { "x" }, &link[at + 1..])
    };
    refused(&link[..link.len() - 3], 2, "3 characters are missing");
    refused(&link[..105], 2, "--link");
    refused(&link[50..], 2, "no invite");
    refused(&changed(40), 2, "checksum");
    refused(&changed(140), 2, "checksum");
    refused(&link, 1, "was not found");

    place.ok(&format!("net init other --preset demo --base-port {base}"));
    let mut impostor = place.start("net up other");
    place.wait_until_healthy("other/board-1");
    refused(&link, 1, "belongs to another network");
    impostor.stop();
    place.ok("--profile carol init --network other/network.json --no-passphrase");
    let outcome = join(&place, "carol", &link);
    assert!(outcome.code == 2 && outcome.err.contains("never moves"), "{outcome:?}");

    let _network = place.start("net up net");
    place.wait_until_healthy("net/board-1");
    place.fails(&format!("--profile bob join {link} --name \u{202e} --no-passphrase"), 2, "name");
    assert!(!place.path("bob").exists());
    let address = place.ok("--profile alice address");
    for name in ["x", "\u{202e}"] {
        assert_ne!(
            place.run(&format!("--profile missing/../alice join {link} --name {name} --no-passphrase")).code,
            0
        );
    }
    assert_eq!(place.ok("--profile alice address"), address);

    let mut locator = aot_mailbox::code::Locator::from_text(&link).unwrap();
    assert!(!join(&place, "bob", &link).err.contains("not a node"));
    locator.addresses[0] = format!("127.0.0.1:{}", base + 9);
    let logged = join(&place, "dave", &format!("{}{}", &link[..105], locator.to_text()));
    assert!(logged.code == 0 && logged.err.contains("not a node"), "{logged:?}");
}

#[test]
fn the_browser_gets_the_url_from_a_private_file_and_a_script_without_arguments_still_gets_the_help() {
    use std::os::unix::fs::PermissionsExt;
    let (place, _) = Place::with_network();
    place.add_user(".local/share/aot");
    std::fs::write(place.path("browser"), "#!/bin/sh\necho \"$@\" > opening; mv opening opened\n").unwrap();
    std::fs::set_permissions(place.path("browser"), PermissionsExt::from_mode(0o700)).unwrap();
    let mut bare = place.command("");
    bare.env_remove("DISPLAY").env_remove("WAYLAND_DISPLAY");
    let outcome = Place::finish(bare, &[]);
    assert!(outcome.code == 2 && outcome.err.contains("Usage"));

    let mut clicked = place.command("");
    clicked
        .env_remove("TERM")
        .env("DISPLAY", ":9")
        .env("BROWSER", place.path("browser"))
        .env("XDG_RUNTIME_DIR", place.path(""));
    clicked.env_remove("XDG_DATA_HOME");
    let mut client = place.spawn(clicked);
    let opened = eventually(|| std::fs::read_to_string(place.path("opened")).ok());
    let file = std::path::Path::new(opened.trim());
    assert!(
        std::fs::read_to_string(file).unwrap().contains("/door#")
            && file.metadata().unwrap().permissions().mode() & 0o77 == 0
    );
    // Its output goes to a log. And it waits for the user, who may have meant to set a proxy.
    assert!(
        !client.log().contains('#') && place.json("--profile .local/share/aot status")[0]["online"] == false
    );
    assert!(client.stop() == Some(0) && !file.exists());
}
