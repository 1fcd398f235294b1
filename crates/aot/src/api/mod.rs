//! The local HTTP API of a running client, which the command line and the chat page both use.

mod guard;
mod routes;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
pub use guard::{Guard, Token};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
pub use routes::{Failure, routes};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

const MAX_CONNECTIONS: usize = 128;
/// A connection with no request for this long is closed.
const IDLE: Duration = Duration::from_secs(30);

/// Serves until it is dropped, and takes its connections with it.
pub async fn serve(listener: TcpListener, router: Router) {
    let (places, mut connections) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), JoinSet::new());
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        socket.set_nodelay(true).ok();
        let service = TowerToHyperService::new(router.clone());
        while connections.try_join_next().is_some() {}
        connections.spawn(async move {
            let mut builder = hyper::server::conn::http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(IDLE)
                .serve_connection(TokioIo::new(socket), service)
                .await
                .ok();
            drop(place);
        });
    }
}
