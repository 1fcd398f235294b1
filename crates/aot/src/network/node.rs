//! `aot node`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use aot_net::Links;
use aot_node::{NodeFolder, Running};
use aot_wire::directory::{Descriptor, Role, is_onion, split_address};
use futures_util::future::{join_all, select_all};

use crate::exit::bad_input;
use crate::process::{self, StopSignal};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Level {
    Entry,
    Mix,
    Board,
}

#[derive(clap::Subcommand)]
pub enum NodeCommand {
    /// Make a node's key, its node.toml, and the descriptor.json to send to the authorities
    Init {
        dir: PathBuf,
        #[arg(long)]
        role: Level,
        /// What others will know the node as
        #[arg(long)]
        name: String,
        /// Where others reach it: HOST:PORT, with a name, an IPv4 address or an IPv6 address in brackets
        #[arg(long)]
        address: String,
        /// Where it listens; give it again for more [default: the address's port, on every interface, or on
        /// 127.0.0.1 for an onion service]
        #[arg(long, value_name = "IP:PORT")]
        listen: Vec<SocketAddr>,
    },
    /// Run a node until Ctrl-C or SIGTERM
    Run { dir: PathBuf },
    /// Print the node's public descriptor, as node.toml has it now
    Descriptor { dir: PathBuf },
    /// Ask a running node whether it can do its job; exits 0 only if so
    Health { dir: PathBuf },
}

impl NodeCommand {
    pub async fn run(self, json: bool) -> Result<()> {
        match self {
            Self::Init { dir, role, name, address, listen } => {
                let role = [Role::Entry, Role::Mix, Role::Board][role as usize];
                let (host, port) = split_address(&address).ok_or_else(|| {
                    bad_input("--address is written example.org:8443, 192.0.2.1:8443 or [2001:db8::1]:8443")
                })?;
                let listen = if listen.is_empty() { vec![usual_listener(host, port)] } else { listen };
                let folder = NodeFolder::create(&dir, &name, role, &address, &listen)?;
                if is_onion(host) {
                    note!("In Tor's configuration: HiddenServicePort {port} {}", listen[0]);
                }
                note!(
                    "Send {} to the network's authorities. Keep node.key secret, and back it up.",
                    dir.join("descriptor.json").display()
                );
                note!(
                    "Save the directory that they sign as {}, then: aot node run {}",
                    folder.directory_path().display(),
                    dir.display()
                );
            }
            Self::Run { dir } => serve(vec![NodeFolder::load(&dir)?]).await?,
            Self::Descriptor { dir } => say!("{}", NodeFolder::load(&dir)?.descriptor_json()?.trim_end()),
            Self::Health { dir } => {
                let folder = NodeFolder::load(&dir)?;
                let mut local = folder.config.listen[0];
                if local.ip().is_unspecified() {
                    local.set_ip(if local.is_ipv4() {
                        Ipv4Addr::LOCALHOST.into()
                    } else {
                        Ipv6Addr::LOCALHOST.into()
                    });
                }
                let node = Descriptor { address: local.to_string(), ..folder.descriptor() };
                Links::for_client(None)
                    .health(&node)
                    .await
                    .map_err(|why| anyhow!("{} is not healthy: {why}", node.name))?;
                say!("{}", if json { r#"{"healthy":true}"# } else { "ok" });
            }
        }
        Ok(())
    }
}

/// Where a node listens that is reached at `host`.
pub fn usual_listener(host: &str, port: u16) -> SocketAddr {
    if is_onion(host) {
        (Ipv4Addr::LOCALHOST, port).into()
    } else if host.contains(':') {
        (Ipv6Addr::UNSPECIFIED, port).into()
    } else {
        (Ipv4Addr::UNSPECIFIED, port).into()
    }
}

pub async fn serve(folders: Vec<NodeFolder>) -> Result<()> {
    process::log_to_stderr();
    let mut stop = StopSignal::listen()?;
    // Every port is claimed before any node starts.
    let listeners: Vec<_> = folders
        .iter()
        .map(|folder| aot_node::bind_all(&folder.config.listen, &folder.config.name))
        .collect::<Result<_>>()?;
    let mut nodes = Vec::new();
    for (folder, listener) in folders.into_iter().zip(listeners) {
        nodes.push(Running::start(folder, listener, None).await?);
    }
    tokio::select! {
        () = stop.received() => {}
        (crash, ..) = select_all(nodes.iter().map(|node| Box::pin(node.crashed()))) => return Err(crash),
    }
    tokio::select! {
        () = shut_down(nodes) => {}
        () = stop.received() => {}
    }
    Ok(())
}

/// Level by level, so that each can hand on to the next.
pub async fn shut_down(mut nodes: Vec<Running>) {
    for role in [Role::Entry, Role::Mix, Role::Board] {
        join_all(nodes.extract_if(.., |node| node.role() == role).map(Running::shutdown)).await;
    }
}
