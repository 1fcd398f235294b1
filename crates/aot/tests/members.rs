//! A network that asks for a member's pass.

mod common;

use common::*;

fn status(place: &Place, user: &str) -> serde_json::Value {
    place.json(&format!("--profile {user} status")).remove(0)
}

fn lacks_the_pass(place: &Place, user: &str) -> bool {
    status(place, user)["problem"].as_str().is_some_and(|problem| problem.contains("aot pass"))
}

#[test]
fn only_members_get_in_an_invite_makes_one_and_the_pass_can_be_replaced() {
    let (place, base) = (Place::new(), free_ports(10));
    let pass = place.ok("net pass first.pass");
    assert_eq!(place.ok("net pass first.pass"), pass);
    place.ok(&format!("net init net --preset demo --pass first.pass --base-port {base}"));
    assert!(!std::fs::read_to_string(place.path("net/network.json")).unwrap().contains(&pass[7..]));
    let _nodes = place.start("net up net");
    ["alice", "bob", "stranger"].iter().for_each(|user| place.add_user(user));

    place.fails("--profile alice pass nonsense", 2, "starts with \"aotpass\"");
    place.fails(&format!("--profile alice pass {}", &pass[..30]), 2, "cut short");
    assert_eq!(place.json(&format!("--profile alice pass {}", pass.to_uppercase()))[0]["in_use"], true);
    let invite = place.ok("--profile alice invite bob");
    assert!(invite.ends_with(&pass));
    place.ok(&format!("--profile bob contact add alice {invite}"));
    let next = place.ok("net pass next.pass");
    assert_eq!(place.json(&format!("--profile stranger pass {next}"))[0]["in_use"], false);

    let _clients = ["alice", "bob", "stranger"].map(|user| place.start(&format!("--profile {user} run")));
    eventually(|| (status(&place, "bob")["online"] == true).then_some(()));
    place.ok("--profile bob send alice one");
    eventually(|| (place.texts("alice") == ["one"]).then_some(()));
    assert!(lacks_the_pass(&place, "stranger") && !lacks_the_pass(&place, "bob"));
    let outside = status(&place, "stranger");
    assert!(outside["entries_reachable"] == 0 && outside["boards_reachable"] == 0, "{outside}");

    // Other parameters keep the pass; only a new one replaces it.
    place.ok("net draft same.json --from net/network.json --preset demo");
    assert!(std::fs::read_to_string(place.path("same.json")).unwrap().contains("\"pass\""));
    place.ok("net draft next.json --from net/network.json --pass next.pass");
    place.ok("net sign next.json --key net/authority.key");
    place.ok(&format!("--profile alice pass {next}"));
    place.ok("net publish next.json");
    eventually(|| (status(&place, "stranger")["connected"] == true).then_some(()));
    eventually(|| lacks_the_pass(&place, "bob").then_some(()));
    place.ok("--profile alice send bob two");
    assert_eq!(place.piped("--profile bob pass", next.as_bytes()).code, 0);
    eventually(|| (place.texts("bob") == ["two"]).then_some(()));
}
