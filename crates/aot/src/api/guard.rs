//! Who may use the API: only a caller with the token, and no page from elsewhere.

use std::net::SocketAddr;
use std::sync::Arc;

use aot_proto::crypto::{SystemRandom, random};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, ZeroizeOnDrop};

/// New for each run.
#[derive(Clone, Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub struct Token(String);

impl Token {
    pub fn generate() -> Self {
        Self(data_encoding::HEXLOWER.encode(&random::<32>(&mut SystemRandom)))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

pub struct Guard {
    token: Token,
    /// A page that rebinds its own name to this address still sends that name.
    hosts: Vec<String>,
}

impl Guard {
    pub fn new(token: Token, address: SocketAddr) -> Self {
        Self { token, hosts: vec![address.to_string(), format!("localhost:{}", address.port())] }
    }

    pub fn protect(self, router: Router) -> Router {
        router.layer(middleware::from_fn_with_state(Arc::new(self), check))
    }

    fn refusal(&self, headers: &HeaderMap) -> Option<(StatusCode, &'static str)> {
        let value = |name: HeaderName| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let Some(host) = value(header::HOST)
            .filter(|host| self.hosts.iter().any(|known| known.eq_ignore_ascii_case(host)))
        else {
            return Some((StatusCode::FORBIDDEN, "that Host is not this client's address"));
        };
        if value(header::ORIGIN).is_some_and(|origin| origin.strip_prefix("http://") != Some(host)) {
            return Some((StatusCode::FORBIDDEN, "requests from other pages are refused"));
        }
        let offered =
            value(header::AUTHORIZATION).and_then(|value| value.strip_prefix("Bearer ")).unwrap_or_default();
        let has_token = bool::from(offered.as_bytes().ct_eq(self.token.0.as_bytes()));
        (!has_token).then_some((
            StatusCode::UNAUTHORIZED,
            "send the token of this run as \"Authorization: Bearer TOKEN\"",
        ))
    }
}

async fn check(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    match guard.refusal(request.headers()) {
        Some((status, message)) => {
            (status, axum::Json(serde_json::json!({ "error": { "kind": "forbidden", "message": message } })))
                .into_response()
        }
        None => next.run(request).await,
    }
}
