//! Calls to nodes: HTTP/1.1 over pinned TLS, on connections that are kept open.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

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
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use crate::counted::Counted;
use crate::tls::{self, Identity};
use crate::{Proxy, lock};

/// Building a Tor circuit takes far longer than a direct connection.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const PROXIED_CONNECT_TIMEOUT: Duration = Duration::from_secs(60);
/// A reply may take this long, and longer by the size of the bodies at the slowest usable rate.
const NODE_TIMEOUT: Duration = Duration::from_secs(10);
const CLIENT_TIMEOUT: Duration = Duration::from_secs(20);
const NODE_BYTES_PER_SECOND: u64 = 256 * 1024;
const CLIENT_BYTES_PER_SECOND: u64 = 16 * 1024;
/// Shorter than a node's own limit, so that a request never meets a closing connection.
const MAX_IDLE: Duration = Duration::from_secs(150);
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

pub struct Links {
    identity: Option<Identity>,
    proxy: Option<Proxy>,
    /// By address and key, so that a node that moves is not reached at its old place.
    idle: Mutex<HashMap<(String, PublicKey), Vec<Connection>>>,
    bytes: Arc<AtomicU64>,
}

struct Connection {
    sender: SendRequest<Full<Bytes>>,
    driver: AbortHandle,
    used: Instant,
    shown: Option<PassDigest>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Links {
    /// For a node, which shows its certificate.
    pub fn for_node(identity: Identity) -> Self {
        Self { identity: Some(identity), ..Self::for_client(None) }
    }

    /// With a proxy, no connection is made but through it.
    pub fn for_client(proxy: Option<Proxy>) -> Self {
        Self { identity: None, proxy, idle: Mutex::default(), bytes: Arc::default() }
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
        self.request(pass, node, Request::post(route.path()), body, route.max_reply_bytes()).await
    }

    /// Whether the node says that it can do its job.
    pub async fn health(&self, node: &Descriptor) -> Result<(), LinkError> {
        self.request(None, node, Request::get("/health"), Vec::new(), MAX_REASON_BYTES).await.map(drop)
    }

    async fn request(
        &self,
        pass: Option<&MemberPass>,
        node: &Descriptor,
        mut head: hyper::http::request::Builder,
        body: Vec<u8>,
        max_reply: usize,
    ) -> Result<Vec<u8>, LinkError> {
        let key = (node.address.clone(), node.tls_key);
        let mut connection = match self.reuse(&key).await {
            Some(connection) => connection,
            None => self.connect(node).await?,
        };
        if let Some(pass) = pass.filter(|pass| Some(pass.digest()) != connection.shown) {
            connection.shown = Some(pass.digest());
            head = head.header(PASS_HEADER, pass.to_header().as_str());
        }
        let (base, rate) = if self.identity.is_some() {
            (NODE_TIMEOUT, NODE_BYTES_PER_SECOND)
        } else {
            (CLIENT_TIMEOUT, CLIENT_BYTES_PER_SECOND)
        };
        let allowance = |bytes: u64| base + Duration::from_secs(bytes / rate);
        let (sending, request) = (
            allowance(body.len() as u64),
            head.header("host", "aot").body(Full::from(body)).map_err(unreachable)?,
        );
        let too_slow = |_| {
            // Its other connections are likely dead too, and each would cost another wait.
            lock(&self.idle).remove(&key);
            unreachable("it did not answer in time")
        };
        let response = timeout(sending, connection.sender.send_request(request))
            .await
            .map_err(too_slow)?
            .map_err(unreachable)?;
        let status = response.status();
        let limit = if status == StatusCode::OK { max_reply } else { MAX_REASON_BYTES };
        let receiving = allowance(hyper::body::Body::size_hint(response.body()).lower().min(limit as u64));
        let reply = timeout(receiving, Limited::new(response.into_body(), limit).collect())
            .await
            .map_err(too_slow)?;
        let reply = Vec::from(reply.map_err(unreachable)?.to_bytes());

        connection.used = Instant::now();
        let mut idle = lock(&self.idle);
        idle.values_mut().for_each(|pool| pool.retain(|connection| connection.used.elapsed() < MAX_IDLE));
        let pool = idle.entry(key).or_default();
        pool.extend((pool.len() < MAX_IDLE_PER_NODE).then_some(connection));
        match Refused::from_status(status.as_u16()) {
            _ if status == StatusCode::OK => Ok(reply),
            Some(kind) => Err(LinkError::Refused(kind, for_terminal(String::from_utf8_lossy(&reply).trim()))),
            None => Err(unreachable(format!("it answered with HTTP status {}", status.as_u16()))),
        }
    }

    async fn reuse(&self, key: &(String, PublicKey)) -> Option<Connection> {
        loop {
            let mut connection = lock(&self.idle).get_mut(key)?.pop()?;
            if connection.used.elapsed() < MAX_IDLE
                && matches!(timeout(CONNECT_TIMEOUT, connection.sender.ready()).await, Ok(Ok(())))
            {
                return Some(connection);
            }
        }
    }

    async fn connect(&self, node: &Descriptor) -> Result<Connection, LinkError> {
        let (host, port) =
            split_address(&node.address).ok_or_else(|| unreachable("its address is not valid"))?;
        let connecting = async {
            let socket = match &self.proxy {
                Some(proxy) => proxy.connect(host, port).await?,
                None => TcpStream::connect((host, port)).await?,
            };
            socket.set_nodelay(true)?;
            let socket = Counted { socket, bytes: self.bytes.clone() };
            let stream =
                tls::connector(node.tls_key, self.identity.as_ref()).connect(tls::any_name(), socket).await;
            stream.map_err(|error| {
                std::io::Error::other(format!("it did not prove the key that the directory lists: {error}"))
            })
        };
        let limit = if self.proxy.is_some() { PROXIED_CONNECT_TIMEOUT } else { CONNECT_TIMEOUT };
        let stream = timeout(limit, connecting)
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
            used: Instant::now(),
            shown: None,
        })
    }
}
