//! The forms of the API's requests and errors.

use aot_client::{Error, ErrorKind, MAX_MESSAGE_BYTES};
use axum::Json;
use axum::body::{Body, to_bytes};
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// JSON can spell one byte of text as six.
const MAX_JSON_BYTES: usize = 6 * MAX_MESSAGE_BYTES + 4096;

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

pub(super) fn invalid(message: impl Into<String>) -> Failure {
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

pub(super) async fn read(body: Body, limit: usize) -> Result<bytes::Bytes, Failure> {
    to_bytes(body, limit)
        .await
        .map_err(|_| invalid("the body is cut short, or larger than the 4 MiB that a message can hold"))
}

#[derive(Deserialize)]
pub(super) struct About {
    pub contact: String,
}

#[derive(Deserialize)]
pub(super) struct Named {
    pub name: String,
}

#[derive(Deserialize)]
pub(super) struct Text {
    pub text: String,
}
