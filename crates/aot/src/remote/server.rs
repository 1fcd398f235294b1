//! The link's own thread. It answers each request after a fixed time with a fixed number of bytes, and waits for
//! nothing that mail could delay.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use aot_net::tls::TlsAcceptor;
use aot_wire::crypto::Hash;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use axum::{Json, Router, middleware};
use bytes::Bytes;
use serde_json::{Value, json};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Devices;
use super::frames::{REQUEST_BYTES, Request, SessionId};
use super::session::{Api, Session};
use crate::api::{self, Reply, Token, offered_token};
use crate::web::pages;

/// Most calls are answered by then, and so in the same exchange.
const FILL_AFTER: Duration = Duration::from_millis(250);
const SEND_AFTER: Duration = Duration::from_millis(300);
const BODY_PATIENCE: Duration = Duration::from_secs(10);
const MAX_IDLE: Duration = Duration::from_secs(30);
/// Beyond that, a device's longest idle one makes way.
const SESSIONS_OF_A_DEVICE: usize = 4;

struct Open {
    name: (Hash, SessionId),
    used_at: Instant,
    session: Session,
}

#[derive(Clone)]
struct Link {
    devices: Devices,
    api: Api,
    open: Arc<Mutex<Vec<Open>>>,
}

/// It serves until the result is dropped.
pub fn spawn(
    listener: std::net::TcpListener,
    tls: TlsAcceptor,
    devices: Devices,
) -> std::io::Result<oneshot::Sender<()>> {
    let api = Api { routes: api::routes_for_devices(devices.client()), runtime: Handle::current() };
    let (link, (stop, stopped)) = (Link { devices, api, open: Arc::default() }, oneshot::channel::<()>());
    let routes =
        pages::routes(&[pages::CHAT, pages::REMOTE]).layer(middleware::map_response(pages::confine)).merge(
            Router::new().route("/pair", post(pair)).route("/link", post(exchange)).with_state(link.clone()),
        );
    let serve = async move {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        tokio::spawn(link.drop_idle_sessions());
        api::serve_until(listener, Some(tls), routes, async { _ = stopped.await }).await;
        Ok::<_, std::io::Error>(())
    };
    std::thread::Builder::new().name("aot-devices".into()).spawn(|| {
        if let Err(error) =
            Builder::new_current_thread().enable_all().build().and_then(|runtime| runtime.block_on(serve))
        {
            note!("warning: other devices cannot be served: {error}");
        }
    })?;
    Ok(stop)
}

async fn pair(State(link): State<Link>, headers: HeaderMap) -> Reply<Value> {
    Ok(Json(json!({ "token": link.devices.redeem(offered_token(&headers)).await? })))
}

async fn exchange(State(link): State<Link>, headers: HeaderMap, body: Body) -> Result<Bytes, StatusCode> {
    let body = timeout(BODY_PATIENCE, to_bytes(body, REQUEST_BYTES))
        .await
        .ok()
        .and_then(Result::ok)
        .unwrap_or_default();
    let (arrival, device) = (Instant::now(), Token::digest_of(offered_token(&headers)));
    let request = Request::parse(&body).ok_or(StatusCode::BAD_REQUEST)?;
    let name = (device, request.session);
    link.with_session(name, request.number == 1, |session| session.take(&request, &link.api).then_some(()))?;
    sleep_until(arrival + FILL_AFTER).await;
    let reply = link.with_session(name, false, |session| session.reply(request.number))?;
    sleep_until(arrival + SEND_AFTER).await;
    Ok(reply)
}

impl Link {
    fn open(&self) -> MutexGuard<'_, Vec<Open>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A session for which `work` fails is closed.
    fn with_session<T>(
        &self,
        name: (Hash, SessionId),
        may_begin: bool,
        work: impl FnOnce(&mut Session) -> Option<T>,
    ) -> Result<T, StatusCode> {
        let mut open = self.open();
        if !self.devices.admit(&name.0) {
            open.retain(|other| other.name.0 != name.0);
            return Err(StatusCode::UNAUTHORIZED);
        }
        let known = open.extract_if(.., |other| other.name == name).next().map(|known| known.session);
        let mut session = known.or_else(|| may_begin.then(Session::default)).ok_or(StatusCode::CONFLICT)?;
        let result = work(&mut session).ok_or(StatusCode::CONFLICT)?;
        let siblings: Vec<usize> = (0..open.len()).filter(|index| open[*index].name.0 == name.0).collect();
        if siblings.len() >= SESSIONS_OF_A_DEVICE {
            open.remove(siblings[0]);
        }
        open.push(Open { name, used_at: Instant::now(), session });
        Ok(result)
    }

    async fn drop_idle_sessions(self) {
        loop {
            sleep(MAX_IDLE).await;
            self.open().retain(|open| open.used_at.elapsed() < MAX_IDLE);
        }
    }
}
