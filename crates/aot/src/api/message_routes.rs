//! The API's routes for messages, files, pictures, timers and drafts.

use std::time::Duration;

use aot_client::{
    Client, Conversation, Error, ErrorKind, MAX_MESSAGE_BYTES, Message, Outgoing, Picture, Query,
};
use axum::body::{Body, to_bytes};
use axum::extract::{Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::forms::{About, Failure, Fields, Named, Params, Reply, Text, invalid, read};

const NOTIFICATIONS: &str = "notifications";
/// One picture is worked on at a time, which bounds the memory and leaves a core to the schedule.
static EASEL: Semaphore = Semaphore::const_new(1);

#[derive(Deserialize)]
struct Addressed {
    contact: String,
    /// It holds in place of the name, which may have become another's since.
    contact_id: Option<String>,
    reply_to: Option<u64>,
}

#[derive(Deserialize)]
struct Draft {
    text: String,
    /// What its writer last knew the draft to be.
    after: Option<String>,
}

#[derive(Deserialize)]
struct Sized {
    size: usize,
}

#[derive(Deserialize)]
struct Timer {
    #[serde(deserialize_with = "Option::deserialize")]
    seconds: Option<u64>,
}

/// What the page's notifications may show.
#[derive(Default, Serialize, Deserialize)]
#[serde(tag = "show", rename_all = "snake_case")]
enum Notifications {
    #[default]
    Off,
    Nothing,
    Names,
    Texts,
}

pub(super) fn routes() -> Router<Client> {
    Router::new()
        .route("/api/messages", get(messages).post(send_text))
        .route("/api/files", post(send_file))
        .route("/api/pictures", post(send_picture))
        .route("/api/estimate", get(estimate))
        .route("/api/messages/{id}", get(message).delete(delete_message))
        .route("/api/messages/{id}/file", get(download))
        .route("/api/messages/{id}/picture", get(picture))
        .route("/api/timer", put(set_timer))
        .route("/api/draft", get(draft).put(set_draft))
        .route("/api/notifications", get(notifications).put(set_notifications))
}

fn message_id(id: &str) -> Result<u64, Failure> {
    id.parse().map_err(|_| invalid("a message's id is a whole number"))
}

impl Addressed {
    async fn name(&self, client: &Client) -> Result<String, Error> {
        match &self.contact_id {
            Some(id) => client.name_of(id).await,
            None => Ok(self.contact.clone()),
        }
    }

    async fn send(&self, client: &Client, message: Outgoing) -> Reply<Message> {
        Ok(Json(client.send(&self.name(client).await?, message.replying_to(self.reply_to)).await?))
    }
}

async fn messages(State(client): State<Client>, Params(query): Params<Query>) -> Reply<Vec<Message>> {
    Ok(Json(client.messages(query).await?))
}

async fn send_text(
    State(client): State<Client>,
    Params(to): Params<Addressed>,
    Fields(Text { text }): Fields<Text>,
) -> Reply<Message> {
    let sent = to.send(&client, Outgoing::text(&text)).await?;
    // The page may close before it clears its draft, which must not outlast a message that disappears.
    if client
        .draft(&sent.contact)
        .await
        .is_ok_and(|draft| to.contact_id.is_some() && !draft.is_empty() && text.starts_with(&draft))
    {
        client.set_draft(&sent.contact, "").await.ok();
    }
    Ok(sent)
}

async fn send_file(
    State(client): State<Client>,
    Params(to): Params<Addressed>,
    Params(file): Params<Named>,
    body: Body,
) -> Reply<Message> {
    to.send(&client, Outgoing::file(&file.name, read(body, MAX_MESSAGE_BYTES).await?.into())).await
}

async fn send_picture(
    State(client): State<Client>,
    Params(to): Params<Addressed>,
    body: Body,
) -> Reply<Message> {
    let photo = to_bytes(body, Picture::MAX_SOURCE_BYTES).await;
    let photo =
        photo.map_err(|_| invalid("the picture is cut short, or larger than 40 MiB; save a smaller copy"))?;
    let turn = EASEL.acquire().await;
    let shrunk = tokio::task::spawn_blocking(move || Picture::shrink(&photo).inspect(|_| drop(turn))).await;
    let picture = shrunk.map_err(|_| Error::new(ErrorKind::Stopped, "the client is closing"))??;
    to.send(&client, Outgoing::picture(&picture)).await
}

async fn estimate(
    State(client): State<Client>,
    Params(about): Params<About>,
    Params(Sized { size }): Params<Sized>,
) -> Reply<Value> {
    Ok(Json(json!({ "seconds": client.estimate(&about.contact, size).await?.as_secs() })))
}

async fn message(State(client): State<Client>, Path(id): Path<String>) -> Reply<Message> {
    Ok(Json(client.message(message_id(&id)?).await?))
}

async fn delete_message(State(client): State<Client>, Path(id): Path<String>) -> Reply<()> {
    Ok(Json(client.delete_message(message_id(&id)?).await?))
}

/// Whatever the file claims to be, it is served as bytes to save.
async fn download(State(client): State<Client>, Path(id): Path<String>) -> Result<Response, Failure> {
    let id = message_id(&id)?;
    let (name, bytes) = (client.message(id).await?.file_name.unwrap_or_default(), client.file(id).await?);
    let escape = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b".-_".contains(&byte) {
            char::from(byte).into()
        } else {
            format!("%{byte:02X}")
        }
    };
    let disposition =
        format!("attachment; filename*=UTF-8''{}", name.bytes().map(escape).collect::<String>());
    Ok((
        [(header::CONTENT_TYPE, "application/octet-stream"), (header::CONTENT_DISPOSITION, &disposition)],
        bytes,
    )
        .into_response())
}

async fn picture(State(client): State<Client>, Path(id): Path<String>) -> Result<Response, Failure> {
    let _turn = EASEL.acquire().await;
    let picture = client.picture(message_id(&id)?).await?;
    Ok(([(header::CONTENT_TYPE, "image/jpeg")], picture.bytes().to_vec()).into_response())
}

async fn set_timer(
    State(client): State<Client>,
    Params(about): Params<About>,
    Fields(timer): Fields<Timer>,
) -> Reply<Conversation> {
    client.set_timer(&about.contact, timer.seconds.map(Duration::from_secs)).await?;
    Ok(Json(client.conversation(&about.contact).await?))
}

async fn draft(State(client): State<Client>, Params(about): Params<Addressed>) -> Reply<Value> {
    Ok(Json(json!({ "text": client.draft(&about.name(&client).await?).await? })))
}

/// What another window has written meanwhile stays in front.
async fn set_draft(
    State(client): State<Client>,
    Params(about): Params<Addressed>,
    Fields(Draft { text, after }): Fields<Draft>,
) -> Reply<Value> {
    let name = about.name(&client).await?;
    let stored = client.draft(&name).await?;
    let is_anothers = after.is_some_and(|after| after != stored) && !text.starts_with(&stored);
    let kept = match is_anothers {
        true if text.is_empty() => stored,
        true => stored + "\n",
        false => String::new(),
    };
    client.set_draft(&name, &format!("{kept}{text}")).await?;
    Ok(Json(json!({ "kept": kept })))
}

async fn notifications(State(client): State<Client>) -> Reply<Notifications> {
    let stashed = client.stashed(NOTIFICATIONS).await?;
    Ok(Json(stashed.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()))
}

async fn set_notifications(State(client): State<Client>, Fields(choice): Fields<Notifications>) -> Reply<()> {
    Ok(Json(client.stash(NOTIFICATIONS, json!(choice).to_string().into_bytes().into()).await?))
}
