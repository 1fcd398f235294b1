//! Real processes on real sockets, used as a person would use them.

mod common;

use common::*;
use rand::RngExt;

#[test]
fn the_demo_carries_a_message_each_way_and_leaves_nothing_behind() {
    let place = Place::new();
    let mut demo = place.command("demo --once");
    demo.env("TMPDIR", place.path(""));
    let outcome = Place::finish(demo, &[]);
    assert_eq!(outcome.code, 0, "{outcome:?}");
    for step in [
        "takes a 3139-byte envelope",
        "closes the round",
        "passive boards",
        "publishes tag",
        "by oblivious transfer",
        "reads \"Hello",
        "delivered",
    ] {
        assert_eq!(outcome.out.matches(step).count(), 2, "{step}: {}", outcome.out);
    }
    assert_eq!(std::fs::read_dir(place.path("")).unwrap().count(), 0);
}

#[test]
fn nine_nodes_and_two_clients_carry_texts_and_files_both_ways() {
    let (place, _) = Place::with_network();
    place.add_couple();
    let queued = place.run("--profile bob send alice early");
    assert!(queued.code == 0 && queued.err.contains("`aot run` is not up"), "{queued:?}");
    place.fails("--profile bob send alice second --wait 0", 8, "stays queued");

    let mut nodes = NODES.map(|node| place.start(&format!("node run net/{node}")));
    let mut clients = [place.online("alice"), place.start("--profile bob run --retrieval direct")];
    let follower = place.start("--profile alice inbox bob --follow");
    let file: Vec<u8> = rand::rng().random_iter().take(9000).collect();
    std::fs::write(place.path("photo.bin"), &file).unwrap();
    place.ok("--profile alice send bob caption --file photo.bin --wait 120");

    let windows: Vec<u8> =
        "\u{feff}Grüße\r\n\x1b[2J\u{202e}aus Windows\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(place.piped("--profile bob send alice - --wait 120", &windows).code, 0);
    eventually(|| {
        (place.texts("alice") == ["early", "second", "Grüße\n\x1b[2J\u{202e}aus Windows"]).then_some(())
    });
    eventually(|| {
        follower.log().contains("bob: Grüße\n    | \\u{1b}[2J\\u{202e}aus Windows\n").then_some(())
    });
    assert_eq!(follower.log().matches("bob: early").count(), 1);
    assert!(!place.ok("--profile alice inbox --json").contains(['\x1b', '\u{202e}']));

    let inbox = eventually(|| Some(place.json("--profile bob inbox alice")).filter(|inbox| inbox.len() == 2));
    assert_eq!((&inbox[0]["from"], &inbox[0]["text"]), (&"alice".into(), &"caption".into()));
    let saved = inbox[1]["file"].as_str().unwrap();
    assert_eq!(std::fs::read(saved).unwrap(), file);
    place.ok(&format!("--profile bob delete {}", inbox[1]["id"]));
    assert!(!std::path::Path::new(saved).exists());
    assert_eq!(
        place
            .json("--profile alice history")
            .iter()
            .filter(|message| message["state"] == "delivered")
            .count(),
        2
    );
    assert_eq!(
        place.ok("--profile alice contact verify bob"),
        place.ok("--profile bob contact verify ALICE")
    );
    assert_eq!(place.json("--profile alice status")[0]["connected"], true);

    place.fails("--profile alice run", 5, "already up");
    for process in clients.iter_mut().chain(&mut nodes) {
        assert_eq!(process.stop(), Some(0), "{}", process.log());
        assert!(
            !["early", "caption", "bob", "photo"].iter().any(|secret| process.log().contains(secret)),
            "{}",
            process.log()
        );
    }
    assert_eq!(place.texts("alice").len(), 3);
}

#[test]
fn a_stranger_calls_an_address_and_is_accepted_or_refused() {
    let (place, _) = Place::with_network();
    let _network = place.start("net up net");
    ["alice", "bob", "carol"].iter().for_each(|user| place.add_user(user));
    let address = place.ok("--profile alice address");
    let wrapped: Vec<&str> =
        address.as_bytes().chunks(70).map(|line| std::str::from_utf8(line).unwrap()).collect();
    assert_eq!(
        place
            .piped(
                "--profile bob contact add alice -",
                format!("> {}\r\n", wrapped.join("\r\n> ").to_uppercase()).as_bytes()
            )
            .code,
        0
    );
    place.ok(&format!("--profile carol contact add alice {address}"));
    place.ok("--profile bob send alice hello");
    let _clients = ["alice", "bob", "carol"].map(|user| place.online(user));

    let requests = eventually(|| {
        place.json("--profile alice contact requests")[0]
            .as_array()
            .cloned()
            .filter(|requests| requests.len() == 2)
    });
    for request in requests {
        let is_bob = request["safety_number"] == place.ok("--profile bob contact verify alice");
        let id = request["id"].as_str().unwrap();
        place.ok(&if is_bob {
            format!("--profile alice contact accept {id} bob")
        } else {
            format!("--profile alice contact refuse {id}")
        });
    }
    eventually(|| (place.texts("alice") == ["hello"]).then_some(()));
    assert_eq!(place.json("--profile carol contact list")[0][0]["state"], "connecting");
    place.ok("--profile alice contact remove bob");
    assert!(place.texts("alice").is_empty());
    place.fails("--profile alice send bob gone", 3, "no contact named");
}

#[test]
fn nothing_accepted_is_lost_or_doubled_when_clients_and_nodes_are_killed() {
    let (place, _) = Place::with_network();
    place.add_couple();
    let mut nodes = NODES.map(|node| Some(place.start(&format!("node run net/{node}"))));
    let mut clients = ["alice", "bob"].map(|user| Some(place.online(user)));
    place.ok("--profile alice send bob 0 --wait 120");
    for round in 1..=12 {
        place.ok(&format!("--profile alice send bob {round}"));
        std::thread::sleep(std::time::Duration::from_millis(rand::rng().random_range(0..900)));
        let (user, node) = (round % 2, round * 4 % 9);
        (clients[user], nodes[node]) = (None, None);
        clients[user] = Some(place.online(["alice", "bob"][user]));
        nodes[node] = Some(place.start(&format!("node run net/{}", NODES[node])));
    }
    eventually(|| {
        place
            .json("--profile alice history")
            .iter()
            .all(|message| message["state"] == "delivered")
            .then_some(())
    });
    let expected: Vec<String> = (0..=12).map(|round| round.to_string()).collect();
    eventually(|| (place.texts("bob") == expected).then_some(()));
    assert!(
        place.json("--profile bob status")[0]["accusations"]
            .as_array()
            .unwrap()
            .iter()
            .all(|accusation| accusation["proven"] == false)
    );
}

#[test]
fn with_a_proxy_names_are_resolved_there_and_nothing_connects_around_it() {
    let (place, base) = Place::with_network();
    // A name that only the proxy can reach, beside addresses that anything could.
    let config = place.path("net/board-1/node.toml");
    let text = std::fs::read_to_string(&config)
        .unwrap()
        .replace("address = \"127.0.0.1", "address = \"board.invalid");
    std::fs::write(config, text).unwrap();
    std::fs::write(place.path("moved.json"), place.ok("node descriptor net/board-1")).unwrap();
    place.ok("net draft next.json --from net/network.json --add moved.json");
    place.ok("net sign next.json --key net/authority.key");
    place.ok("--profile alice init --network next.json --no-passphrase");

    let entry = std::net::TcpListener::bind(("127.0.0.1", base)).unwrap();
    entry.set_nonblocking(true).unwrap();
    let mut client = place.start(&format!("--profile alice run --proxy socks5h://127.0.0.1:{}", base + 9));
    eventually(|| client.log().contains("the proxy cannot be reached").then_some(()));
    client.stop();
    assert!(entry.accept().is_err());

    // The control: through a proxy that works, the same listener is reached.
    let proxy = socks::Socks::start();
    let _client = place.start(&format!("--profile alice run --proxy {}", proxy.url));
    eventually(|| entry.accept().ok());
    eventually(|| proxy.record.lock().unwrap().names.contains(&"board.invalid".into()).then_some(()));
    place.fails("--profile bob run --proxy http://127.0.0.1:1", 2, "socks5h://HOST:PORT");
}
