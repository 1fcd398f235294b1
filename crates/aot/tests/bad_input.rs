//! Mistakes get their cause and the next step, and change nothing.

mod common;

use common::*;

#[test]
fn impossible_networks_are_refused_with_the_rule_and_the_nearest_values() {
    let place = Place::new();
    place.fails("net init net --boards 2", 2, "ρ/3 ≤ α ≤ 3ρ/4; use at least 3 boards");
    place.fails(
        "net init net --set batch_size=43",
        2,
        "multiple of active_boards × mixing_depth = 8; use 40 or 48",
    );
    place.fails("net init net --entries 0", 2, "use 1");
    place.fails("net init net --set batchsize=8", 2, "batch_size");
    place.fails("net init net --base-port 65530", 2, "at most 65527");
    assert!(!place.path("net").exists());
    place.ok("net init net --boards 9 --preset demo");
    assert_eq!(place.json("net show net/network.json")[0]["directory"]["params"]["active_boards"], 3);
}

#[test]
fn nothing_that_exists_is_overwritten() {
    let (place, _) = Place::with_network();
    place.add_user("alice");
    let snapshot = || {
        ["net/network.json", "net/mix-1/node.key", "alice/profile.sqlite"]
            .map(|file| std::fs::read(place.path(file)).unwrap())
    };
    let before = snapshot();
    for line in [
        "net init net",
        "net init net/network.json",
        "--profile alice init --network net/network.json --no-passphrase",
        "node init net/mix-1 --role mix --name m --address localhost:1",
        "net draft net/network.json --from net/network.json",
    ] {
        place.fails(line, 4, "never overwritten");
    }
    assert_eq!(snapshot(), before);
}

#[test]
fn a_port_in_use_is_named() {
    let (place, base) = Place::with_network();
    let _taken = std::net::TcpListener::bind(("127.0.0.1", base + 2)).unwrap();
    for line in ["node run net/mix-1", "net up net"] {
        place.fails(line, 1, &format!("port {} is already in use, so mix-1", base + 2));
    }
}

#[test]
fn files_saved_on_windows_work_and_a_mistake_in_one_has_its_line() {
    let (place, _) = Place::with_network();
    let rewrite = |name: &str, change: &dyn Fn(String) -> String| {
        let text = change(aot_wire::text::decode(&std::fs::read(place.path(name)).unwrap()).unwrap());
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        std::fs::write(
            place.path(name),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        )
        .unwrap();
    };
    let (descriptor, shown) = (place.ok("node descriptor net/mix-1"), place.ok("net show net/network.json"));
    ["net/mix-1/node.toml", "net/mix-1/node.key", "net/network.json"]
        .iter()
        .for_each(|name| rewrite(name, &|text| text));
    assert_eq!(
        (place.ok("node descriptor net/mix-1"), place.ok("net show net/network.json")),
        (descriptor, shown)
    );

    rewrite("net/mix-1/node.toml", &|text| text.replace("role = \"mix\"", "role = mix"));
    place.fails("node run net/mix-1", 2, "line 6");
    rewrite("net/network.json", &|text| text.replace("\"window\": 1024", "\"window\": 2048"));
    place.fails("--profile alice init --network net/network.json --no-passphrase", 2, "edited after signing");
    rewrite("net/network.json", &|text| text.replace("\"serial\": 1,", "\"serial\": one,"));
    place.fails("net show net/network.json", 2, "line 4");
    assert!(!place.path("alice").exists());
}

#[test]
fn a_passphrase_is_needed_for_a_profile_that_has_one() {
    let (place, _) = Place::with_network();
    let with = |passphrase: &str, line: &str| {
        let mut command = place.command(line);
        command.env("AOT_PASSPHRASE", passphrase);
        Place::finish(command, &[])
    };
    assert_eq!(with("correct horse", "--profile alice init --network net/network.json").code, 0);
    let wrong = with("wrong horse", "--profile alice address");
    assert!(wrong.code == 6 && wrong.err.contains("passphrase is wrong") && wrong.out.is_empty());
    assert!(with("correct horse", "--profile alice address").out.starts_with("aotaddress"));
}

#[test]
fn a_text_may_start_with_a_dash_but_a_mistyped_option_is_not_sent() {
    let (place, _) = Place::with_network();
    place.add_couple();
    place.fails("--profile bob send alice -hello --wait 0", 8, "stays queued");
    place.fails("--profile bob send alice --jsno", 2, "no option --jsno");
    assert_eq!(
        place.json("--profile bob history").iter().map(|message| &message["text"]).collect::<Vec<_>>(),
        ["-hello"]
    );
}

#[test]
fn a_plan_can_be_piped_into_a_new_network() {
    let place = Place::new();
    let plan = place.ok("plan --users 300 --boards 6 --json");
    assert_eq!(place.piped("net init net --plan -", plan.as_bytes()).code, 0);
    let (plan, made) =
        (serde_json::from_str::<serde_json::Value>(&plan).unwrap(), place.json("net show net/network.json"));
    assert_eq!(made[0]["directory"]["params"], plan["params"]);
    assert!(place.path("net/board-6").exists());
}

#[test]
fn evidence_from_the_lab_verifies_and_a_changed_or_foreign_one_does_not() {
    let (place, _) = Place::with_network();
    place.ok("lab tamper --node mix --evidence proof");
    assert_eq!(place.json("audit verify proof")[0]["node"], "mix-1");
    place.fails("audit verify proof --network net/network.json", 1, "not that of");
    place.fails("lab tamper --node mix --evidence proof", 4, "exists already");
    let proof = std::fs::read(place.path("proof")).unwrap();
    std::fs::write(place.path("cut"), &proof[..proof.len() / 2]).unwrap();
    place.fails("audit verify cut", 1, "cut short");
}

#[test]
fn bad_names_codes_and_messages_are_refused_and_change_nothing() {
    let (place, _) = Place::with_network();
    place.add_couple();
    place.ok("net init other");
    place.ok("--profile carol init --network other/network.json --no-passphrase");
    let (invite, foreign) = (place.ok("--profile alice invite dave"), place.ok("--profile carol invite bob"));
    std::fs::write(place.path("big"), vec![0; (4 << 20) + 1]).unwrap();

    place.fails("--profile nobody status", 3, "aot init");
    place.fails(&format!("--profile bob contact add x {}", &invite[..90]), 2, "cut short");
    place.fails(&format!("--profile bob contact add x {foreign}"), 2, "another network");
    place.fails(&format!("--profile alice contact add x {invite}"), 2, "your own");
    place.fails("--profile bob invite ALICE", 4, "already a contact");
    place.fails("--profile bob invite a\u{202e}b", 2, "direction");
    place.fails("--profile bob send alice --file big", 2, "4 MiB");
    place.fails("--profile bob send alice text --file missing", 2, "missing");
    place.fails("--profile bob send alice -", 2, "empty");
    place.fails("--profile bob contact accept ../x y", 3, "no request");
    assert!(
        place
            .piped("--profile bob send alice -", b"ok\ngr\xfc\xdfe")
            .err
            .contains("line 2 is not valid UTF-8")
    );
    assert_eq!(place.json("--profile bob contact list")[0].as_array().unwrap().len(), 1);
    assert!(place.json("--profile bob history").is_empty());
}
