//! What the network view is drawn from: the demo's happenings, as lines of JSON.

use std::sync::Arc;

use aot_client::Observed;
use aot_mixnet::Event;
use aot_wire::directory::{Directory, Role};
use aot_wire::tray;
use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::USERS;
use super::watch::{Happening, Source, Watch};
use crate::api::json_lines;

pub fn routes(directory: Directory, watch: Watch) -> Router {
    Router::new().route("/api/network", get(follow)).with_state((Arc::new(directory), watch))
}

async fn follow(State((directory, watch)): State<(Arc<Directory>, Watch)>) -> Response {
    let first = stream::iter([layout(&directory)]);
    let happenings =
        stream::unfold(watch.record(), async |mut recording| Some((recording.next().await?, recording)));
    json_lines(
        first.chain(
            happenings.filter_map(move |happening| std::future::ready(describe(&directory, &happening))),
        ),
    )
}

fn layout(directory: &Directory) -> Value {
    let names = |role| directory.ids(role).iter().map(|node| directory.name_of(node)).collect::<Vec<_>>();
    json!({
        "event": "layout",
        "users": USERS,
        "entries": names(Role::Entry),
        "mixes": names(Role::Mix),
        "boards": names(Role::Board),
        "container_size": directory.params.container_size,
        "batch_size": directory.params.batch_size,
        "round_ms": directory.rounds().length,
    })
}

/// `None` for what the picture does not show.
fn describe(directory: &Directory, happening: &Happening) -> Option<Value> {
    let name = |node| directory.name_of(node);
    let hex = |tag: u64| format!("{tag:016x}");
    let mut line = match &happening.source {
        Source::User(user, Observed::Slot(tray::Event::Submitted { round, way, tag, is_mail, .. })) => {
            json!({ "event": "sent", "user": USERS[*user], "round": directory.rounds().number(*round), "entry": name(&way.entry), "mix": name(&way.mix), "tag": hex(tag.0), "mail": is_mail })
        }
        Source::Node(entry, Event::Submitted { mix, filled, .. }) => {
            json!({ "event": "filled", "entry": name(entry), "mix": name(mix), "filled": filled })
        }
        Source::Node(entry, Event::ContainerSent { mix, envelopes, dummies }) => {
            json!({ "event": "container", "entry": name(entry), "mix": name(mix), "envelopes": envelopes.len(), "dummies": dummies })
        }
        Source::Node(mix, Event::BatchSent { active, dummies, .. }) => {
            let active: Vec<_> = active.iter().map(name).collect();
            json!({ "event": "batch", "mix": name(mix), "active": active, "dummies": dummies })
        }
        Source::Node(board, Event::Published { tags, .. }) => {
            let tags: Vec<_> = tags.iter().map(|tag| hex(tag.0)).collect();
            json!({ "event": "published", "board": name(board), "tags": tags })
        }
        Source::User(user, Observed::Slot(tray::Event::Transferred { board, records, bytes, mail })) => {
            json!({ "event": "fetched", "user": USERS[*user], "board": name(board), "window": records, "bytes": bytes, "mail": mail.is_some() })
        }
        _ => return None,
    };
    line["at"] = json!(happening.at.as_millis() as u64);
    Some(line)
}
