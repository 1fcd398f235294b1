//! The API's routes. Each is one call of the client; none touches the network.

use aot_client::{Client, Contact, Error, ErrorKind, MAX_MESSAGE_BYTES, Message};
use axum::body::{Body, to_bytes};
use axum::extract::{FromRequest, FromRequestParts, Path, Request, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::events;

/// JSON can spell one byte of text as six.
const MAX_JSON_BYTES: usize = 6 * MAX_MESSAGE_BYTES + 4096;
/// Room for an address, which is the longest code.
const MAX_QR_BYTES: usize = 2300;

/// The body of every error.
#[derive(Serialize, Deserialize)]
pub struct Failure {
    pub error: Error,
}

pub type Reply<T> = Result<Json<T>, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.error.kind() {
            ErrorKind::InvalidInput => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Conflict => StatusCode::CONFLICT,
            ErrorKind::Storage => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, Json(self)).into_response()
    }
}

fn invalid(message: impl Into<String>) -> Failure {
    Error::new(ErrorKind::InvalidInput, message).into()
}

/// The query string, with errors in the API's own form.
pub(super) struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        serde_urlencoded::from_str(parts.uri.query().unwrap_or_default())
            .map(Self)
            .map_err(|why| invalid(format!("the query cannot be read: {why}")))
    }
}

/// A JSON body, likewise.
pub struct Fields<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Fields<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self, Failure> {
        let bytes = read(request.into_body(), MAX_JSON_BYTES).await?;
        serde_json::from_slice(&bytes)
            .map(Self)
            .map_err(|why| invalid(format!("the body cannot be read: {why}")))
    }
}

async fn read(body: Body, limit: usize) -> Result<bytes::Bytes, Failure> {
    to_bytes(body, limit)
        .await
        .map_err(|_| invalid("the body is cut short, or larger than the 4 MiB that a message can hold"))
}

fn message_id(id: &str) -> Result<u64, Failure> {
    id.parse().map_err(|_| invalid("a message's id is a whole number"))
}

#[derive(Deserialize)]
pub(super) struct About {
    pub contact: String,
}

#[derive(Deserialize)]
struct Named {
    name: String,
}

#[derive(Deserialize)]
struct Invited {
    name: String,
    #[serde(default)]
    link: bool,
}

#[derive(Deserialize)]
struct NewContact {
    name: String,
    code: String,
}

#[derive(Deserialize)]
struct Verified {
    verified: bool,
}

#[derive(Deserialize)]
struct Text {
    text: String,
}

#[derive(Deserialize)]
struct Following {
    #[serde(default)]
    status: bool,
}

pub fn routes(client: Client) -> Router {
    Router::new()
        .route(
            "/api/status",
            get(async |State(client): State<Client>| Reply::Ok(Json(client.status().await?))),
        )
        .route("/api/address", get(address))
        .route("/api/invites", post(invite))
        .route("/api/pass", post(add_pass))
        .route(
            "/api/contacts",
            get(async |State(client): State<Client>| Reply::Ok(Json(client.contacts().await?)))
                .post(add_contact),
        )
        .route("/api/contact", get(contact).patch(set_verified).delete(remove_contact))
        .route("/api/contact/read", post(mark_read))
        .route(
            "/api/requests",
            get(async |State(client): State<Client>| Reply::Ok(Json(client.requests().await?))),
        )
        .route("/api/requests/{id}", post(accept).delete(refuse))
        .route("/api/messages", get(messages).post(send_text))
        .route("/api/files", post(send_file))
        .route("/api/messages/{id}", get(message).delete(delete_message))
        .route("/api/messages/{id}/file", get(download))
        .route("/api/qr", post(qr_code))
        .route("/api/events", get(follow))
        .merge(super::group_routes::routes())
        .method_not_allowed_fallback(async || {
            (
                StatusCode::METHOD_NOT_ALLOWED,
                invalid("this route does not take that method; see the Allow header"),
            )
        })
        .fallback(async || Failure::from(Error::new(ErrorKind::NotFound, "there is no such route")))
        .with_state(client)
}

async fn address(State(client): State<Client>) -> Reply<Value> {
    Ok(Json(json!({ "address": client.address().await? })))
}

async fn invite(
    State(client): State<Client>,
    Fields(Invited { name, link }): Fields<Invited>,
) -> Reply<Value> {
    let invite = if link { client.invite_link(&name).await? } else { client.invite(&name).await? };
    Ok(Json(json!({ "invite": invite })))
}

async fn add_pass(State(client): State<Client>, Fields(Text { text }): Fields<Text>) -> Reply<Value> {
    Ok(Json(json!({ "in_use": client.add_pass(&text).await? })))
}

async fn add_contact(State(client): State<Client>, Fields(new): Fields<NewContact>) -> Reply<Contact> {
    Ok(Json(client.add_contact(&new.name, &new.code).await?))
}

async fn contact(State(client): State<Client>, Params(about): Params<About>) -> Reply<Contact> {
    Ok(Json(client.contact(&about.contact).await?))
}

async fn set_verified(
    State(client): State<Client>,
    Params(about): Params<About>,
    Fields(change): Fields<Verified>,
) -> Reply<Contact> {
    client.set_verified(&about.contact, change.verified).await?;
    Ok(Json(client.contact(&about.contact).await?))
}

async fn remove_contact(State(client): State<Client>, Params(about): Params<About>) -> Reply<()> {
    Ok(Json(client.remove_contact(&about.contact).await?))
}

async fn mark_read(State(client): State<Client>, Params(about): Params<About>) -> Reply<()> {
    Ok(Json(client.mark_read(&about.contact).await?))
}

async fn accept(
    State(client): State<Client>,
    Path(id): Path<String>,
    Fields(Named { name }): Fields<Named>,
) -> Reply<Contact> {
    Ok(Json(client.accept(&id, &name).await?))
}

async fn refuse(State(client): State<Client>, Path(id): Path<String>) -> Reply<()> {
    Ok(Json(client.refuse(&id).await?))
}

async fn messages(
    State(client): State<Client>,
    Params(query): Params<aot_client::Query>,
) -> Reply<Vec<Message>> {
    Ok(Json(client.messages(query).await?))
}

async fn send_text(
    State(client): State<Client>,
    Params(about): Params<About>,
    Fields(Text { text }): Fields<Text>,
) -> Reply<Message> {
    Ok(Json(client.send_text(&about.contact, &text).await?))
}

async fn send_file(
    State(client): State<Client>,
    Params(about): Params<About>,
    Params(file): Params<Named>,
    body: Body,
) -> Reply<Message> {
    Ok(Json(client.send_file(&about.contact, &file.name, read(body, MAX_MESSAGE_BYTES).await?.into()).await?))
}

async fn message(State(client): State<Client>, Path(id): Path<String>) -> Reply<Message> {
    Ok(Json(client.message(message_id(&id)?).await?))
}

async fn delete_message(State(client): State<Client>, Path(id): Path<String>) -> Reply<()> {
    Ok(Json(client.delete_message(message_id(&id)?).await?))
}

/// Whatever the file claims to be, it is served as bytes to save.
async fn download(State(client): State<Client>, Path(id): Path<String>) -> Result<Response, Failure> {
    let message = client.message(message_id(&id)?).await?;
    let (Some(path), Some(name)) = (message.file, message.file_name) else {
        return Err(Error::new(
            ErrorKind::NotFound,
            format!("message {id} is not a file that has been received in full"),
        )
        .into());
    };
    let read = tokio::task::spawn_blocking(|| std::fs::read(path)).await;
    let bytes = read.map_err(std::io::Error::other).flatten().map_err(|why| {
        let kind = if why.kind() == std::io::ErrorKind::NotFound { ErrorKind::NotFound } else { ErrorKind::Storage };
        Error::new(kind, format!("the file cannot be read from the profile: {why}; if it was moved, put it back or ask for it again"))
    })?;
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

async fn qr_code(Fields(Text { text }): Fields<Text>) -> Reply<Value> {
    let code =
        (text.len() <= MAX_QR_BYTES).then(|| qrcode::QrCode::new(&text).ok()).flatten().ok_or_else(|| {
            invalid(format!("a QR code holds at most {MAX_QR_BYTES} bytes; pass this on as text"))
        })?;
    let picture = code.render::<char>().quiet_zone(false).dark_color('1').light_color('0').build();
    Ok(Json(json!({ "rows": picture.lines().collect::<Vec<_>>() })))
}

async fn follow(State(client): State<Client>, Params(following): Params<Following>) -> Response {
    events::follow(client, following.status)
}
