//! Answers that go on: one JSON object a line.

use std::convert::Infallible;
use std::time::Duration;

use aot_client::Client;
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, stream};
use serde_json::{Value, json};
use tokio::time::MissedTickBehavior;

const STATUS_GAP: Duration = Duration::from_secs(2);

pub fn json_lines(values: impl Stream<Item = Value> + Send + 'static) -> Response {
    let lines = values.map(|value| Ok::<_, Infallible>(format!("{value}\n")));
    ([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response()
}

/// The client's events for as long as it runs, and, if asked for, its status at once and then regularly.
pub(super) fn follow(client: Client, with_status: bool) -> Response {
    let mut ticks = tokio::time::interval(STATUS_GAP);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let state = (client.events(), client, ticks);
    json_lines(stream::unfold(state, move |(mut events, client, mut ticks)| async move {
        let line = tokio::select! {
            event = events.next() => json!(event?),
            _ = ticks.tick(), if with_status => json!({ "event": "status", "status": client.status().await.ok()? }),
        };
        Some((line, (events, client, ticks)))
    }))
}
