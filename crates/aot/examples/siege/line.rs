//! A connection from a chosen loopback address, and a count of what was sent.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Mutex;

use anyhow::Result;
use aot_net::{lock, tls};
use aot_wire::directory::Descriptor;
use aot_wire::message::Route;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpSocket;

/// Requests and their bytes, by route and status.
static TALLY: Mutex<BTreeMap<String, (u64, usize)>> = Mutex::new(BTreeMap::new());

pub fn count(route: Route, status: u16, bytes: usize) {
    let mut tally = lock(&TALLY);
    let (requests, sent) = tally.entry(format!("{} {status}", route.name())).or_default();
    (*requests, *sent) = (*requests + 1, *sent + bytes);
}

pub fn tally() -> Value {
    json!(*lock(&TALLY))
}

/// Address 0 is 127.0.0.1, where the honest clients are.
pub async fn connect(address: u32, node: &Descriptor) -> Result<impl AsyncRead + AsyncWrite + Unpin + use<>> {
    let socket = TcpSocket::new_v4()?;
    socket.bind((Ipv4Addr::from_bits(Ipv4Addr::LOCALHOST.to_bits() + address), 0).into())?;
    let stream = socket.connect(node.address.parse()?).await?;
    stream.set_nodelay(true)?;
    Ok(tls::connector(node.tls_key, None).connect(tls::any_name(), stream).await?)
}

pub struct Line<'a> {
    address: u32,
    node: &'a Descriptor,
    sender: Option<SendRequest<Full<Bytes>>>,
}

impl<'a> Line<'a> {
    pub fn new(address: u32, node: &'a Descriptor) -> Self {
        Self { address, node, sender: None }
    }

    /// The reply, if the node took the request.
    pub async fn post(&mut self, route: Route, body: Vec<u8>) -> Option<Bytes> {
        let length = body.len();
        let (status, reply) = self.exchange(route, body).await.unwrap_or_default();
        count(route, status, length);
        (status == 200).then_some(reply)
    }

    async fn exchange(&mut self, route: Route, body: Vec<u8>) -> Result<(u16, Bytes)> {
        let mut sender = match self.sender.take() {
            Some(sender) => sender,
            None => {
                let (sender, driver) =
                    http1::handshake(TokioIo::new(connect(self.address, self.node).await?)).await?;
                tokio::spawn(driver);
                sender
            }
        };
        sender.ready().await?;
        let request = hyper::Request::post(route.path()).header("host", "aot").body(Full::from(body))?;
        let response = sender.send_request(request).await?;
        let answer = (response.status().as_u16(), response.into_body().collect().await?.to_bytes());
        self.sender = Some(sender);
        Ok(answer)
    }
}
