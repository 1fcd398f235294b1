//! A whole network on one machine, with one authority.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use aot_net::{clock, files};
use aot_node::{NodeFolder, write_seed};
use aot_wire::crypto::{Secret, SigningKey, SigningSeed, SystemRandom};
use aot_wire::directory::{Directory, Role, SignedDirectory, is_onion, split_address};
use aot_wire::params::{Params, Shape};
use tokio::net::TcpListener;

use super::design::Design;
use super::node::usual_listener;
use crate::exit::bad_input;

const VALID_SECONDS: u64 = 365 * 24 * 3600;

#[derive(clap::Args)]
pub struct InitArgs {
    dir: PathBuf,
    /// [default: 2]
    #[arg(long, value_name = "N")]
    entries: Option<usize>,
    /// [default: 2]
    #[arg(long, value_name = "N")]
    mixes: Option<usize>,
    /// [default: 5]
    #[arg(long, value_name = "N")]
    boards: Option<usize>,
    #[command(flatten)]
    design: Design,
    /// The name or IP address at which others reach this machine [default: only this machine can, at 127.0.0.1]
    #[arg(long, value_name = "NAME", value_parser = parse_host)]
    host: Option<String>,
    /// The first node's port; the others follow
    #[arg(long, value_name = "PORT", default_value_t = 7700, value_parser = clap::value_parser!(u16).range(1..))]
    base_port: u16,
}

/// Where a node is reached, and where it listens.
pub struct Place {
    public: String,
    listener: SocketAddr,
}

impl From<SocketAddr> for Place {
    fn from(listener: SocketAddr) -> Self {
        Self { public: listener.to_string(), listener }
    }
}

const OWNER_LEARNS: &str = "\
You run every level, so you could learn who sends under which tag, and you see users' addresses.
You can never learn who receives what, nor read it. To hide senders from you too, hand the mixes to
a second operator: see \"One server\" in docs/operating.md.";

/// An IPv6 address gets its brackets.
fn parse_host(text: &str) -> Result<String, &'static str> {
    let host = text.parse::<Ipv6Addr>().map_or_else(|_| text.to_owned(), |address| format!("[{address}]"));
    match split_address(&format!("{host}:1")) {
        Some((bare, _)) if is_onion(bare) => Err("an onion service needs `aot node init` for each node"),
        Some((bare, _)) if bare.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()) => {
            Err("give an address that others can reach")
        }
        Some(_) => Ok(host),
        None => Err("give a name such as aot.example.org, or an IP address, without a port"),
    }
}

pub fn init(args: InitArgs) -> Result<()> {
    let planned = args.design.planned_shape()?;
    let shape = Shape {
        entries: args.entries.unwrap_or(planned.entries),
        mixes: args.mixes.unwrap_or(planned.mixes),
        boards: args.boards.unwrap_or(planned.boards),
    };
    let params = args.design.params(None, shape)?;
    let count = roles(shape).len() as u16;
    let last = args.base_port.checked_add(count - 1).ok_or_else(|| {
        bad_input(format!("{count} nodes need a --base-port of at most {}", u16::MAX - count + 1))
    })?;
    let place = |port| match &args.host {
        None => Place::from(SocketAddr::from((Ipv4Addr::LOCALHOST, port))),
        Some(host) => Place { public: format!("{host}:{port}"), listener: usual_listener(host, port) },
    };
    create(&args.dir, params, shape, &(args.base_port..=last).map(place).collect::<Vec<_>>())?;
    let dir = args.dir.display();
    note!("Made {count} nodes on ports {} to {last}. Next:", args.base_port);
    note!("  aot net up {dir}");
    note!("  aot --profile alice init --network {dir}/network.json");
    if let Some(host) = args.host {
        note!("  aot --profile alice invite Bob --link");
        note!("Those TCP ports must be open at {host}, from this machine too.");
        #[cfg(target_os = "linux")]
        note!(
            "To start the nodes at boot:\n  sudo systemctl enable --now {}",
            super::service::write(&args.dir)?.display()
        );
        note!("Run `aot net renew {dir}` within a year.\n{OWNER_LEARNS}");
    }
    Ok(())
}

fn roles(shape: Shape) -> Vec<(Role, String)> {
    let levels = [(Role::Entry, shape.entries), (Role::Mix, shape.mixes), (Role::Board, shape.boards)];
    levels
        .into_iter()
        .flat_map(|(role, count)| (1..=count).map(move |number| (role, format!("{role}-{number}"))))
        .collect()
}

/// Listeners on ports that the system chooses, one for each node.
pub fn free_ports(shape: Shape) -> Result<(Vec<TcpListener>, Vec<Place>)> {
    let bind = |(_, name): &(Role, String)| aot_node::bind((Ipv4Addr::LOCALHOST, 0).into(), name);
    let listeners: Vec<TcpListener> = roles(shape).iter().map(bind).collect::<Result<_>>()?;
    let places =
        listeners.iter().map(|listener| listener.local_addr().map(Place::from)).collect::<Result<_, _>>()?;
    Ok((listeners, places))
}

/// Each node's folder gets its own copy of the directory, so that it can be moved.
pub fn create(dir: &Path, params: Params, shape: Shape, places: &[Place]) -> Result<Vec<NodeFolder>> {
    files::ensure_unused(dir)?;
    // Half a network would block the next attempt. It is ours, unless another `init` got there first.
    let is_taken = |error: &anyhow::Error| {
        error
            .downcast_ref::<std::io::Error>()
            .is_some_and(|error| error.kind() == std::io::ErrorKind::AlreadyExists)
    };
    fill(dir, params, shape, places)
        .inspect_err(|error| _ = (!is_taken(error)).then(|| std::fs::remove_dir_all(dir)))
}

fn fill(dir: &Path, params: Params, shape: Shape, places: &[Place]) -> Result<Vec<NodeFolder>> {
    std::fs::create_dir_all(dir).map_err(|error| files::about(dir, error))?;
    files::sync_parent(dir)?;
    let create = |((role, name), place): ((Role, String), &Place)| {
        NodeFolder::create(&dir.join(&name), &name, role, &place.public, &[place.listener])
    };
    let folders: Vec<NodeFolder> = roles(shape).into_iter().zip(places).map(create).collect::<Result<_>>()?;
    let seed = SigningSeed::random(&mut SystemRandom);
    write_seed(&dir.join("authority.key"), "authority", &seed)?;
    let authority = SigningKey::new(&seed);
    let mut directory = SignedDirectory::unsigned(Directory {
        serial: 1,
        expires: clock::wall() / 1000 + VALID_SECONDS,
        authorities: vec![authority.public()],
        threshold: 1,
        params,
        nodes: folders.iter().map(NodeFolder::descriptor).collect(),
    });
    directory.endorse(&authority);
    for path in folders.iter().map(NodeFolder::directory_path).chain([dir.join("network.json")]) {
        files::create_public(&path, directory.to_json().as_bytes())?;
    }
    Ok(folders)
}

/// The node folders directly inside `dir`.
pub fn folders(dir: &Path) -> Result<Vec<NodeFolder>> {
    let entries = std::fs::read_dir(dir).with_context(|| {
        format!("{} cannot be read; make a network there with `aot net init`", dir.display())
    })?;
    let mut paths: Vec<PathBuf> = entries
        .filter_map(|entry| Some(entry.ok()?.path()))
        .filter(|path| NodeFolder::is_one(path))
        .collect();
    ensure!(
        !paths.is_empty(),
        "{} holds no nodes; make a network with `aot net init`, or run one node with `aot node run`",
        dir.display()
    );
    paths.sort();
    paths.iter().map(|path| NodeFolder::load(path)).collect()
}
