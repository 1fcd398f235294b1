//! Calls to nodes: HTTP/1.1 over pinned TLS, on connections that are kept open.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use aot_wire::Millis;
use aot_wire::codec::Wire;
use aot_wire::crypto::PublicKey;
use aot_wire::directory::{Descriptor, split_address};
use aot_wire::message::{CallError, Refused, Route};
use aot_wire::pass::{MemberPass, PASS_HEADER, PassDigest};
use aot_wire::text::for_terminal;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use crate::counted::Counted;
use crate::dial::dial;
use crate::patience::Patience;
use crate::tls::{self, Identity};
use crate::{Proxy, clock, lock};

/// Shorter than a node's own limit, so that a request never meets a closing connection.
const MAX_IDLE: Duration = Duration::from_secs(150);
const SUSPEND: Duration = Duration::from_secs(2);
const MAX_IDLE_PER_NODE: usize = 64;
const MAX_REASON_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    /// With the node's own words, made safe for a terminal.
    #[error("{1}")]
    Refused(Refused, String),
    #[error("{0}")]
    Unreachable(String),
}

impl From<LinkError> for CallError {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::Refused(kind, _) => Self::Refused(kind),
            LinkError::Unreachable(_) => Self::Unreachable,
        }
    }
}

fn unreachable(cause: impl ToString) -> LinkError {
    LinkError::Unreachable(cause.to_string())
}

fn broke_off(cause: impl std::fmt::Display) -> LinkError {
    unreachable(format!("the connection broke off during the call: {cause}"))
}

/// An address, and the key that must be proven there.
type Place = (String, Option<PublicKey>);

fn place_of(node: &Descriptor) -> Place {
    (node.address.clone(), Some(node.tls_key))
}

pub struct Links {
    patience: Patience,
    identity: Option<Identity>,
    proxy: Option<Proxy>,
    /// By address and key, so that a node that moves is not reached at its old place.
    idle: Mutex<HashMap<Place, Vec<Connection>>>,
    bytes: Arc<AtomicU64>,
}

struct Connection {
    sender: SendRequest<Full<Bytes>>,
    driver: AbortHandle,
    moved: Arc<AtomicU64>,
    /// By the clock that stands still while the machine is suspended, and by the one that does not.
    used: (Instant, Millis),
    shown: Option<PassDigest>,
}

impl Connection {
    /// The other end has most likely forgotten a connection from before a suspend, and says nothing of it.
    fn is_fresh(&self) -> bool {
        is_fresh(self.used.0.elapsed(), Duration::from_millis(clock::wall().saturating_sub(self.used.1)))
    }
}

fn is_fresh(awake_for: Duration, idle_for: Duration) -> bool {
    awake_for < MAX_IDLE && idle_for < awake_for + SUSPEND
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Links {
    /// For a node, which shows its certificate.
    pub fn for_node(identity: Identity, proxy: Option<Proxy>) -> Self {
        Self::new(Some(identity), proxy, Patience::NODE)
    }

    /// With a proxy, no connection is made but through it.
    pub fn for_client(proxy: Option<Proxy>) -> Self {
        Self::new(None, proxy, Patience::CLIENT)
    }

    fn new(identity: Option<Identity>, proxy: Option<Proxy>, patience: Patience) -> Self {
        let patience = if proxy.is_some() { Patience::PROXIED } else { patience };
        Self { patience, identity, proxy, idle: Mutex::default(), bytes: Arc::default() }
    }

    pub fn can_reach_onions(&self) -> bool {
        self.proxy.is_some()
    }

    /// Bytes sent and received so far, TLS included.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    pub async fn call(&self, node: &Descriptor, route: Route, body: Vec<u8>) -> Result<Vec<u8>, LinkError> {
        self.call_showing(None, node, route, body).await
    }

    /// The pass is sent once on each connection.
    pub async fn call_showing(
        &self,
        pass: Option<&MemberPass>,
        node: &Descriptor,
        route: Route,
        body: Vec<u8>,
    ) -> Result<Vec<u8>, LinkError> {
        self.request(pass, place_of(node), Request::post(route.path()), body, route.max_reply_bytes()).await
    }

    /// For a client that knows no keys yet. Anyone may answer, so the caller must check the directory.
    pub async fn ask_directory(&self, address: &str) -> Result<Vec<u8>, LinkError> {
        let (route, held_serial) = (Route::Directory, 0u64);
        self.request(
            None,
            (address.into(), None),
            Request::post(route.path()),
            held_serial.encode(),
            route.max_reply_bytes(),
        )
        .await
    }

    /// Whether the node says that it can do its job.
    pub async fn health(&self, node: &Descriptor) -> Result<(), LinkError> {
        self.request(None, place_of(node), Request::get("/health"), Vec::new(), MAX_REASON_BYTES)
            .await
            .map(drop)
    }

    async fn request(
        &self,
        pass: Option<&MemberPass>,
        key: Place,
        mut head: hyper::http::request::Builder,
        body: Vec<u8>,
        max_reply: usize,
    ) -> Result<Vec<u8>, LinkError> {
        let mut connection = match self.reuse(&key).await {
            Some(connection) => connection,
            None => self.connect(&key).await?,
        };
        if let Some(pass) = pass.filter(|pass| Some(pass.digest()) != connection.shown) {
            connection.shown = Some(pass.digest());
            head = head.header(PASS_HEADER, pass.to_header().as_str());
        }
        let sent = body.len();
        let request = head.header("host", "aot").body(Full::from(body)).map_err(unreachable)?;
        let too_slow = || {
            // Its other connections are likely dead too, and each would cost another wait.
            lock(&self.idle).remove(&key);
            unreachable("it did not answer in time")
        };
        let (patience, moved) = (self.patience, connection.moved.clone());
        let response = patience.wait(&moved, sent, connection.sender.send_request(request)).await;
        let response = response.ok_or_else(too_slow)?.map_err(broke_off)?;
        let status = response.status();
        let limit = if status == StatusCode::OK { max_reply } else { MAX_REASON_BYTES };
        let reply = patience.wait(&moved, 0, Limited::new(response.into_body(), limit).collect()).await;
        let reply = Vec::from(reply.ok_or_else(too_slow)?.map_err(broke_off)?.to_bytes());

        connection.used = (Instant::now(), clock::wall());
        let mut idle = lock(&self.idle);
        idle.values_mut().for_each(|pool| pool.retain(Connection::is_fresh));
        let pool = idle.entry(key).or_default();
        pool.extend((pool.len() < MAX_IDLE_PER_NODE).then_some(connection));
        match Refused::from_status(status.as_u16()) {
            _ if status == StatusCode::OK => Ok(reply),
            Some(kind) => Err(LinkError::Refused(kind, for_terminal(String::from_utf8_lossy(&reply).trim()))),
            None => Err(unreachable(format!("it answered with HTTP status {}", status.as_u16()))),
        }
    }

    async fn reuse(&self, key: &Place) -> Option<Connection> {
        loop {
            let mut connection = lock(&self.idle).get_mut(key)?.pop()?;
            if connection.is_fresh()
                && matches!(timeout(Patience::NODE.connecting, connection.sender.ready()).await, Ok(Ok(())))
            {
                return Some(connection);
            }
        }
    }

    async fn connect(&self, (address, tls_key): &Place) -> Result<Connection, LinkError> {
        let (host, port) = split_address(address).ok_or_else(|| unreachable("its address is not valid"))?;
        let moved = Arc::<AtomicU64>::default();
        let connecting = async {
            let socket = match &self.proxy {
                Some(proxy) => proxy.connect(host, port).await?,
                None => dial(host, port).await?,
            };
            socket.set_nodelay(true)?;
            let socket = Counted { socket, counters: [self.bytes.clone(), moved.clone()] };
            let stream =
                tls::connector_to(*tls_key, self.identity.as_ref()).connect(tls::any_name(), socket).await;
            stream.map_err(tls::explain)
        };
        let stream = timeout(self.patience.connecting, connecting)
            .await
            .map_err(|_| unreachable("connecting took too long"))?
            .map_err(unreachable)?;
        let (sender, driver) = http1::Builder::new()
            .max_buf_size(128 * 1024)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(unreachable)?;
        Ok(Connection {
            sender,
            driver: tokio::spawn(driver).abort_handle(),
            moved,
            used: (Instant::now(), clock::wall()),
            shown: None,
        })
    }
}

#[cfg(test)]
mod tests {
    use aot_wire::crypto::{Secret, SigningSeed};
    use aot_wire::directory::Role;
    use aot_wire::keys::{NodeKeys, NodeSeed};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_connection_from_before_a_suspend_is_not_used_again() {
        let [short, long] = [10, 60].map(Duration::from_secs);
        assert!(is_fresh(long, long) && !is_fresh(short, long) && !is_fresh(MAX_IDLE, MAX_IDLE));
    }

    async fn error_from(serve: impl AsyncFnOnce(TcpStream)) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (node, links) = (
            NodeKeys::new(&NodeSeed::new([1; 32])).describe("n", Role::Mix, &address),
            Links::for_client(None),
        );
        let (outcome, ()) =
            tokio::join!(links.health(&node), async { serve(listener.accept().await.unwrap().0).await });
        outcome.unwrap_err().to_string()
    }

    #[tokio::test]
    async fn a_failed_handshake_says_what_happened() {
        let read_hello = async |socket: &mut TcpStream| _ = socket.read(&mut [0; 4096]).await;
        let closed = error_from(async |mut socket| read_hello(&mut socket).await).await;
        assert!(closed.contains("closed the connection"), "{closed}");
        let web_server = error_from(async |mut socket| {
            read_hello(&mut socket).await;
            socket.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.unwrap();
        });
        assert!(web_server.await.contains("does not speak"));
        let impostor = tls::acceptor(&Identity::new(&SigningSeed::new([2; 32])));
        assert!(
            error_from(async |socket| _ = impostor.accept(socket).await)
                .await
                .contains("did not prove the key")
        );
    }
}
