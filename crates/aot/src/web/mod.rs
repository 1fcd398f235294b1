//! Serving a page and its API to a browser: the chat window, or the demo's network view.

pub mod pages;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Result;
use axum::{Router, middleware};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::api::{self, Guard, Token};
use crate::exit::bad_input;
use crate::remote::Devices;

/// A page with a port and a token of its own. Dropping it stops it.
pub struct Site {
    address: SocketAddr,
    first_page: &'static str,
    token: Token,
    stop: oneshot::Sender<()>,
    server: JoinHandle<()>,
}

impl Site {
    pub fn chat(address: SocketAddr, devices: &Devices) -> Result<Self> {
        Self::start(
            address,
            "the chat page",
            api::routes(devices),
            pages::routes(&[pages::CHAT, pages::LOCAL]),
        )
    }

    /// The chat page, behind one that makes or unlocks the profile.
    pub fn door(address: SocketAddr, api: Router) -> Result<Self> {
        let pages = pages::routes(&[pages::CHAT, pages::DOOR, pages::LOCAL]);
        Ok(Self { first_page: "/door", ..Self::start(address, "the page", api, pages)? })
    }

    pub fn network(address: SocketAddr, api: Router) -> Result<Self> {
        Self::start(address, "the network view", api, pages::routes(&[pages::NETWORK, pages::LOCAL]))
    }

    fn start(address: SocketAddr, purpose: &str, api: Router, pages: Router) -> Result<Self> {
        let listener = aot_node::bind(address, purpose)?;
        let (address, token, (stop, stopped)) =
            (listener.local_addr()?, Token::generate(), oneshot::channel());
        let router = Guard::new(token.clone(), address)
            .protect_with_pages(api, pages)
            .layer(middleware::map_response(pages::confine));
        let server = tokio::spawn(api::serve_until(listener, None, router, async { _ = stopped.await }));
        Ok(Self { address, first_page: "/", token, stop, server })
    }

    /// The token is in the fragment, which a browser sends nowhere.
    pub fn url(&self) -> String {
        let mut address = self.address;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        format!("http://{address}{}#{}", self.first_page, self.token.expose())
    }

    /// Call this once the events have ended, so that open pages learn of an orderly stop.
    pub async fn close(self) {
        drop(self.stop);
        self.server.await.ok();
    }
}

/// `IP:PORT`, `localhost:PORT` or `PORT`. No name is looked up.
pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
    port.map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or_else(|_| text.parse())
        .map_err(|_| "give an IP address and a port, such as 127.0.0.1:8080; port 0 picks a free one")
}

pub fn check_reach(address: SocketAddr, allow_remote: bool) -> Result<()> {
    if address.ip().to_canonical().is_loopback() {
        return Ok(());
    }
    let danger = format!(
        "other machines can reach {address}, and the page is plain HTTP, so anyone on the path can read your messages and act as you"
    );
    if !allow_remote {
        return Err(bad_input(format!(
            "{danger}; use 127.0.0.1:{} with an SSH tunnel, or --devices, or add --web-allow-remote",
            address.port()
        )));
    }
    note!("warning: {danger}");
    Ok(())
}
