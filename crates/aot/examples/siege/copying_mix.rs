//! A real mix that posts junk under every tag of a round, just before the round itself.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use aot_lab::copies::junk_bucket;
use aot_lab::sim::MemoryDisk;
use aot_mixnet::{Node, Output, Setup};
use aot_net::tls::{self, Identity};
use aot_net::{Links, clock, lock};
use aot_node::NodeFolder;
use aot_wire::codec::Wire;
use aot_wire::crypto::{Real, SystemRandom};
use aot_wire::directory::{Directory, SignedDirectory};
use aot_wire::keys::NodeKeys;
use aot_wire::message::{Bucket, Call, CallError, Route};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};

use crate::line;

/// Of each tag, as far as the boards allow.
const COPIES: usize = 4;
/// Most of the time for which a board holds a bucket.
const HEAD_START: Duration = Duration::from_millis(200);

struct Mix {
    node: Mutex<Node>,
    keys: Arc<NodeKeys>,
    directory: Directory,
    identity: Identity,
    links: Links,
}

impl Mix {
    async fn serve(self: Arc<Self>, socket: TcpStream) -> Option<()> {
        let stream = tls::acceptor(&self.identity).accept(socket).await.ok()?;
        let key = stream.get_ref().1.peer_certificates().and_then(|chain| tls::key_of(chain.first()?));
        let caller = self.directory.nodes.iter().find(|node| Some(node.tls_key) == key).map(|node| node.id);
        let answer = async |request: Request<Incoming>| {
            let route = Route::from_path(request.uri().path()).unwrap_or(Route::Directory);
            let body = request.into_body().collect().await.map(|body| body.to_bytes()).unwrap_or_default();
            let (status, reply) = match lock(&self.node).handle(clock::wall(), caller, route, &body) {
                Ok(reply) => (200, reply),
                Err(refusal) => (refusal.kind as u16, Vec::new()),
            };
            let response = Response::builder().status(status).body(Full::new(Bytes::from(reply)));
            Ok::<_, Infallible>(response.unwrap_or_default())
        };
        let service = hyper::service::service_fn(answer);
        hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service).await.ok()
    }

    async fn call(self: Arc<Self>, call: Call) -> Option<()> {
        let to = self.directory.node(&call.to)?;
        if call.route == Route::RoundBucket {
            let Bucket { commit, cells, .. } = Bucket::decode(&call.body).ok()?;
            let tags = cells.iter().map(|cell| cell.tag).cycle().take(COPIES * cells.len());
            let junk = junk_bucket(&Real, &self.keys, commit.round(), tags, &mut SystemRandom).encode();
            let (length, reply) = (junk.len(), self.links.call(to, call.route, junk).await);
            line::count(call.route, if reply.is_ok() { 200 } else { 503 }, length);
            tokio::time::sleep(HEAD_START).await;
        }
        let reply = self.links.call(to, call.route, call.body).await.map_err(CallError::from);
        lock(&self.node).on_reply(clock::wall(), call.id, reply);
        Some(())
    }
}

pub async fn run(folder: PathBuf, directory: SignedDirectory) -> Result<()> {
    let NodeFolder { config, keys, .. } = NodeFolder::load(&folder)?;
    let setup = Setup {
        keys: keys.clone(),
        directory: directory.clone(),
        suite: Arc::new(Real),
        rng: Box::new(SystemRandom),
        disk: Arc::new(MemoryDisk::default()),
        pir_key_memory: 0,
    };
    let (identity, listener) = (Identity::new(&keys.tls_seed()), TcpListener::bind(config.listen[0]).await?);
    let mix = Arc::new(Mix {
        node: Node::start(setup, clock::wall())?.into(),
        keys,
        directory: directory.unverified().clone(),
        links: Links::for_node(identity.clone(), None),
        identity,
    });
    let mut beat = tokio::time::interval(Duration::from_millis(10));
    loop {
        tokio::select! {
            accepted = listener.accept() => drop(tokio::spawn(mix.clone().serve(accepted?.0))),
            _ = beat.tick() => {
                let mut node = lock(&mix.node);
                node.tick(clock::wall());
                for output in node.take_outputs() {
                    if let Output::Call(call) = output {
                        tokio::spawn(mix.clone().call(call));
                    }
                }
            }
        }
    }
}
