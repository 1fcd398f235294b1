//! `aot demo`: real nodes on their own ports, and two real clients, in one process.

mod journey;
mod picture;
mod watch;

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use aot_client::{Client, ContactState, Hooks, Message, MessageState, Options, Query};
use aot_node::Running;
use aot_wire::directory::Directory;
use aot_wire::params::{Params, Shape};

use self::watch::Watch;
use crate::network::{local, shut_down};
use crate::process::StopSignal;
use crate::remote::Devices;
use crate::web::Site;

const USERS: [&str; 2] = ["Alice", "Bob"];
const TEXTS: [&str; 2] =
    ["Hello, Bob. Nobody can tell that this is for you.", "Hello, Alice. Nor that I have answered."];
/// The exchange takes a few seconds; this leaves room for a very busy machine.
const GIVE_UP: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Args {
    /// Carry one message each way, and exit
    #[arg(long)]
    once: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let (mut stop, watch) = (StopSignal::listen()?, Watch::new());
    let folder = tempfile::Builder::new()
        .prefix("aot-demo-")
        .tempdir()
        .context("no temporary folder could be made; set TMPDIR")?;
    let (nodes, directory) = start_network(&folder.path().join("net"), &watch).await?;
    let clients = [start_user(folder.path(), 0, &watch).await?, start_user(folder.path(), 1, &watch).await?];

    let mut sites = Vec::new();
    let outcome = if args.once {
        tokio::select! {
            outcome = async { pair(&clients).await?; exchange(&clients, &directory, &watch).await } => outcome,
            () = stop.received() => Err(anyhow::anyhow!("stopped before both messages had arrived")),
        }
    } else {
        tokio::select! {
            outcome = host(&clients, &directory, &watch, &mut sites) => outcome,
            () = stop.received() => Ok(()),
        }
    };
    for client in clients {
        client.close().await;
    }
    watch.end();
    for site in sites {
        site.close().await;
    }
    shut_down(nodes).await;
    outcome
}

/// Serves the pages until it is cancelled. They go into `sites` for the caller to close.
async fn host(
    clients: &[Client; 2],
    directory: &Directory,
    watch: &Watch,
    sites: &mut Vec<Site>,
) -> Result<()> {
    pair(clients).await?;
    let any_port = (Ipv4Addr::LOCALHOST, 0).into();
    for client in clients {
        sites.push(Site::chat(any_port, &Devices::of(client.clone()))?);
    }
    sites.push(Site::network(any_port, picture::routes(directory.clone(), watch.clone()))?);
    note!("\nOpen these in a browser, side by side:");
    for (name, site) in USERS.iter().chain(&["Network"]).zip(sites) {
        say!("{name:<8} {}", site.url());
    }
    // The pages are in use by now, and somebody may delete the very message that is being followed.
    if let Err(error) = exchange(clients, directory, watch).await {
        note!("The first two messages could not be followed: {error:#}");
    }
    note!("\nThe network and the three pages above keep running until Ctrl-C, and are then erased.");
    std::future::pending().await
}

async fn start_network(dir: &Path, watch: &Watch) -> Result<(Vec<Running>, Directory)> {
    let shape = Shape::default();
    let (listeners, addresses) = local::free_ports(shape)?;
    let mut nodes = Vec::new();
    for (folder, listener) in local::create(dir, Params::DEMO, shape, &addresses)?.into_iter().zip(listeners)
    {
        let observer = watch.node(folder.keys.id());
        nodes.push(Running::start(folder, vec![listener], Some(observer)).await?);
    }
    let directory = aot_net::files::read_directory(&dir.join("network.json"))?.unverified().clone();
    note!(
        "Started {} entries, {} mixes and {} boards, each a TLS server of its own:",
        shape.entries,
        shape.mixes,
        shape.boards
    );
    directory.nodes.iter().for_each(|node| note!("  {:<8} {}", node.name, node.address));
    Ok((nodes, directory))
}

async fn start_user(dir: &Path, user: usize, watch: &Watch) -> Result<Client> {
    let client =
        Client::create(dir.join(USERS[user].to_lowercase()), dir.join("net/network.json"), None).await?;
    client
        .go_online(Options::default().hooks(Hooks { observer: Some(watch.user(user)), ..Hooks::default() }))
        .await?;
    Ok(client)
}

async fn until<T>(mut look: impl AsyncFnMut() -> Result<Option<T>>) -> Result<T> {
    loop {
        match look().await? {
            Some(found) => return Ok(found),
            None => tokio::time::sleep(POLL).await,
        }
    }
}

async fn pair(clients: &[Client; 2]) -> Result<()> {
    note!("Alice invites Bob, and they exchange keys through the network ...");
    clients[1].add_contact(USERS[0], &clients[0].invite(USERS[1]).await?).await?;
    let paired =
        until(async || Ok((clients[0].contact(USERS[1]).await?.state == ContactState::Ready).then_some(())));
    tokio::time::timeout(GIVE_UP, paired).await.context("the key exchange did not finish")?
}

async fn exchange(clients: &[Client; 2], directory: &Directory, watch: &Watch) -> Result<()> {
    let mut recording = watch.record();
    let both = async { tokio::try_join!(carry(clients, 0, watch), carry(clients, 1, watch)) };
    let (there, back) = tokio::time::timeout(GIVE_UP, both).await.context("a message did not arrive")??;
    let happenings = recording.drain();
    for (from, trip) in [there, back].iter().enumerate() {
        journey::print(directory, &happenings, from, trip)?;
    }
    Ok(())
}

/// A message that has arrived, with times since the demo began.
struct Trip {
    /// In the sender's profile.
    id: u64,
    received: Message,
    queued_at: Duration,
    received_at: Duration,
    delivered_at: Duration,
}

async fn carry(clients: &[Client; 2], from: usize, watch: &Watch) -> Result<Trip> {
    let queued_at = watch.elapsed();
    let id = clients[from].send_text(USERS[1 - from], TEXTS[from]).await?.id;
    let is_it = |message: &Message| message.incoming && message.text.as_deref() == Some(TEXTS[from]);
    let received =
        until(async || Ok(clients[1 - from].messages(Query::default()).await?.into_iter().find(is_it)))
            .await?;
    let received_at = watch.elapsed();
    until(async || Ok((clients[from].message(id).await?.state == MessageState::Delivered).then_some(())))
        .await?;
    Ok(Trip { id, received, queued_at, received_at, delivered_at: watch.elapsed() })
}
