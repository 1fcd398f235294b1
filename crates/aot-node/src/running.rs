//! Starting and stopping a node.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use aot_mixnet::{Node, Setup};
use aot_net::tls::{self, Identity};
use aot_net::{Links, clock, files};
use aot_wire::codec::Wire;
use aot_wire::crypto::{Real, SystemRandom};
use aot_wire::directory::Role;
use aot_wire::message::Route;
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;

use crate::NodeFolder;
use crate::disk::FolderDisk;
use crate::machine::{Machine, Observer};
use crate::metrics::Metrics;
use crate::server::Server;

const FILE_POLL: Duration = Duration::from_secs(2);
/// How long a stopping node tries to hand on what it holds, beyond a board's longest hold.
const HANDOVER: Duration = Duration::from_secs(10);

/// A node that serves until [`Running::shutdown`].
pub struct Running {
    name: String,
    role: Role,
    server: Arc<Server>,
    tasks: JoinSet<()>,
}

/// `purpose` says what the port is for, should it be taken.
pub fn bind(address: SocketAddr, purpose: &str) -> Result<TcpListener> {
    bind_one(address, false, purpose)
}

pub fn bind_all(addresses: &[SocketAddr], purpose: &str) -> Result<Vec<TcpListener>> {
    // Left to itself, [::] takes its port for IPv4 too.
    let has_ipv4 = |port| addresses.iter().any(|other| other.is_ipv4() && other.port() == port);
    let bind =
        |address: &SocketAddr| bind_one(*address, address.is_ipv6() && has_ipv4(address.port()), purpose);
    addresses.iter().map(bind).collect()
}

fn bind_one(address: SocketAddr, is_ipv6_only: bool, purpose: &str) -> Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows this would let a second program take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        if is_ipv6_only {
            socket2::SockRef::from(&socket).set_only_v6(true)?;
        }
        socket.bind(address)?;
        socket.listen(1024)
    };
    listen().map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => anyhow!("port {} is already in use, so {purpose} cannot listen on {address}; stop what uses it, or choose another", address.port()),
        ErrorKind::AddrNotAvailable => anyhow!("{purpose} cannot listen on {address}, which is not an address of this machine; try 0.0.0.0 or [::]"),
        _ => anyhow!("{purpose} cannot listen on {address}: {error}"),
    })
}

impl Running {
    pub async fn start(
        folder: NodeFolder,
        listeners: Vec<TcpListener>,
        observer: Option<Observer>,
    ) -> Result<Self> {
        let (config, path) = (&folder.config, folder.directory_path());
        let name = config.name.clone();
        ensure!(
            path.exists(),
            "{} does not exist; put the signed directory that lists this node there",
            path.display()
        );
        let directory = files::read_directory(&path)?;
        let metrics_listener =
            config.metrics.map(|address| bind(address, &format!("the metrics of {name}"))).transpose()?;
        let setup = Setup {
            keys: folder.keys.clone(),
            directory,
            suite: Arc::new(Real),
            rng: Box::new(SystemRandom),
            disk: Arc::new(FolderDisk::open(folder.path.join(&config.data))?),
            pir_key_memory: (config.limits.pir_key_memory_mib.get() as usize) << 20,
        };
        // A board checks its whole log first.
        let node = tokio::task::spawn_blocking(|| Node::start(setup, clock::wall()))
            .await?
            .with_context(|| format!("{name} cannot start"))?;
        if node.directory().node(&folder.keys.id()) != Some(&folder.descriptor()) {
            tracing::warn!(
                "{name}: the directory lists another name, role or address than node.toml; the directory's are used"
            );
        }

        let (role, library, identity) =
            (node.role(), node.library().cloned(), Identity::new(&folder.keys.tls_seed()));
        for listener in &listeners {
            tracing::info!(
                "{name}: listening on {} with directory {}",
                listener.local_addr()?,
                node.directory().serial
            );
        }
        let proxy = config.proxy();
        if proxy.is_none()
            && let Some(warning) = aot_net::unused_proxy_warning("set `proxy` in node.toml")
        {
            tracing::warn!("{name}: {warning}");
        }
        let metrics = Arc::new(Metrics::default());
        let machine = Machine::spawn(
            node,
            name.clone(),
            Links::for_node(identity.clone(), proxy),
            metrics.clone(),
            observer,
        )?;
        let server =
            Arc::new(Server::new(machine, role, library, tls::acceptor(&identity), metrics, config.limits));
        let mut tasks = JoinSet::new();
        for listener in listeners {
            tasks.spawn(server.clone().serve(listener));
        }
        tasks.spawn(follow_directory_file(server.clone(), name.clone(), path));
        metrics_listener.map(|listener| tasks.spawn(server.clone().serve_metrics(listener)));
        Ok(Self { name, role, server, tasks })
    }

    pub fn role(&self) -> Role {
        self.role
    }

    /// Resolves only if the state machine's thread dies, which is a bug.
    pub async fn crashed(&self) -> anyhow::Error {
        while !self.server.machine.has_ended() {
            tokio::time::sleep(FILE_POLL).await;
        }
        anyhow!("{} has crashed; start it again, and please report the message above", self.name)
    }

    /// Refuses new traffic, hands on or publishes what is held, and stops.
    pub async fn shutdown(mut self) {
        let machine = &self.server.machine;
        machine.begin_shutdown();
        let deadline = Instant::now()
            + HANDOVER
            + Duration::from_millis(machine.view().directory.params.max_hold_ms.into());
        let is_empty = || Some(machine.view()).is_some_and(|view| view.is_stopping && view.held == 0);
        while !is_empty() && Instant::now() < deadline && !machine.has_ended() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        match machine.view().held {
            0 => tracing::info!("{}: stopped", self.name),
            _ => tracing::warn!(
                "{}: stopped with cells that could not be handed on; their senders will resend them",
                self.name
            ),
        }
        self.tasks.shutdown().await;
        self.server.connections.close_all();
        let server = self.server.clone();
        tokio::task::spawn_blocking(move || server.machine.stop()).await.ok();
    }
}

/// Offers the directory file to the node whenever it changes.
async fn follow_directory_file(server: Arc<Server>, name: String, path: PathBuf) {
    let stamp =
        || std::fs::metadata(&path).and_then(|metadata| Ok((metadata.modified()?, metadata.len()))).ok();
    let mut seen = stamp();
    loop {
        tokio::time::sleep(FILE_POLL).await;
        let now = stamp();
        if now.is_none() || std::mem::replace(&mut seen, now) == now {
            continue;
        }
        let outcome = match files::read_directory(&path) {
            Ok(directory) => server
                .machine
                .handle(aot_mixnet::Origin::default(), None, Route::Publish, directory.encode().into())
                .await
                .map_err(|refusal| refusal.reason),
            Err(error) => Err(error.to_string()),
        };
        if let Err(cause) = outcome {
            tracing::warn!("{name}: keeping the directory in use: {cause}");
        }
    }
}
