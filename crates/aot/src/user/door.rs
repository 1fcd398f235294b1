//! `aot open`: a page that makes or unlocks the profile, and can lock it again and stop the client.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use aot_client::{Client, Error, ErrorKind, Link, Options, Passphrase};
use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use futures_util::stream;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::{mpsc, oneshot, watch};
use tower::ServiceExt;
use zeroize::Zeroizing;

use super::browser;
use super::control::Control;
use super::run::{Line, Online, already_up};
use crate::api::{self, Failure, Fields, Reply};
use crate::process::{self, StopSignal};
use crate::web::{self, Site};

const MAX_WAITING_WISHES: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// Where on this machine the page is served; port 0 picks one
    #[arg(long, value_name = "ADDR", value_parser = web::parse_address, default_value = "127.0.0.1:0")]
    web: SocketAddr,
    /// Only print the page's URL
    #[arg(long)]
    no_browser: bool,
    #[command(flatten)]
    line: Line,
}

#[derive(Clone)]
enum Door {
    NoProfile,
    Locked { has_passphrase: bool },
    Open(Router),
    Stopped,
}

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
enum Wish {
    Join { link: String, name: String, passphrase: String },
    Unlock { passphrase: String },
    Lock,
    Stop,
}

type Asked = (Wish, oneshot::Sender<Result<(), Error>>);

#[derive(Clone)]
struct Porter {
    door: watch::Receiver<Door>,
    wishes: mpsc::Sender<Asked>,
    has_proxy: bool,
}

pub async fn run(profile: &Path, args: Args) -> Result<()> {
    if !args.web.ip().to_canonical().is_loopback() {
        return Err(crate::exit::bad_input(
            "this page takes your passphrase over plain HTTP, so --web must be on 127.0.0.1 or [::1]",
        ));
    }
    if Control::find(profile).is_some() {
        return Err(already_up(profile).into());
    }
    process::prepare_to_serve();
    let (options, mut stop) = (args.line.options()?, StopSignal::listen()?);
    // Even without a passphrase it starts locked: its user may have meant to set a proxy.
    let first = match Client::open(profile, None).await {
        Ok(client) => {
            client.close().await;
            Door::Locked { has_passphrase: false }
        }
        Err(error) if error.kind() == ErrorKind::Passphrase => Door::Locked { has_passphrase: true },
        Err(error) if error.kind() == ErrorKind::NotFound => Door::NoProfile,
        Err(error) => return Err(error.into()),
    };
    // A profile that the page makes has a passphrase.
    let has_passphrase = !matches!(first, Door::Locked { has_passphrase: false });
    let (door, (wishes, mut asked)) = (watch::Sender::new(first), mpsc::channel(MAX_WAITING_WISHES));
    let site = Site::door(
        args.web,
        routes(Porter { door: door.subscribe(), wishes, has_proxy: args.line.has_proxy() }),
    )?;
    // From a desktop, the output goes to a log, where the token must not.
    if args.no_browser || std::io::stdout().is_terminal() {
        note!(
            "Open this in a browser, if none opens, and share it with nobody. The page, or Ctrl-C, stops AOT."
        );
        say!("{}", site.url());
    }
    let _signpost = (!args.no_browser).then(|| browser::show(&site.url()));

    let outcome = async {
        loop {
            let client = tokio::select! {
                client = wait_for_key(profile, &options, &mut asked) => client,
                () = stop.received() => None,
            };
            let Some(client) = client else { return Ok(()) };
            let online = Online::start(profile, client.clone(), options.clone()).await?;
            door.send_replace(Door::Open(api::routes(client)));
            let mut leaving = None;
            let waiting = async {
                tokio::select! {
                    wish = wait_for_leave(&mut asked) => leaving = wish,
                    () = stop.received() => {}
                }
            };
            online.serve_until(waiting).await?;
            door.send_replace(Door::Locked { has_passphrase });
            let Some((wish, answer)) = leaving else { return Ok(()) };
            answer.send(Ok(())).ok();
            if matches!(wish, Wish::Stop) {
                return Ok(());
            }
            note!("Locked, and offline.");
        }
    }
    .await;
    door.send_replace(Door::Stopped);
    site.close().await;
    outcome
}

/// `None` if the user wants to stop.
async fn wait_for_key(
    profile: &Path,
    options: &Options,
    asked: &mut mpsc::Receiver<Asked>,
) -> Option<Client> {
    loop {
        let (wish, answer) = asked.recv().await?;
        let opened = match wish {
            Wish::Join { link, name, passphrase } => {
                join(profile, options, &Zeroizing::new(link), &name, passphrase).await
            }
            Wish::Unlock { passphrase } => Client::open(profile, given(passphrase).as_ref()).await,
            Wish::Lock => Err(Error::new(ErrorKind::Conflict, "the profile is locked already")),
            Wish::Stop => {
                answer.send(Ok(())).ok();
                return None;
            }
        };
        answer.send(opened.as_ref().map(drop).map_err(Error::clone)).ok();
        if let Ok(client) = opened {
            return Some(client);
        }
    }
}

fn given(passphrase: String) -> Option<Passphrase> {
    (!passphrase.is_empty()).then(|| passphrase.into())
}

async fn join(
    profile: &Path,
    options: &Options,
    link: &str,
    name: &str,
    passphrase: String,
) -> Result<Client, Error> {
    let passphrase =
        given(passphrase).ok_or_else(|| Error::new(ErrorKind::InvalidInput, "choose a passphrase"))?;
    aot_net::files::ensure_unused(profile)
        .map_err(|error| Error::new(ErrorKind::Conflict, error.to_string()))?;
    Client::join(profile, &Link::resolve(link, options).await?, name, Some(&passphrase)).await
}

async fn wait_for_leave(asked: &mut mpsc::Receiver<Asked>) -> Option<Asked> {
    loop {
        match asked.recv().await? {
            leaving @ (Wish::Lock | Wish::Stop, _) => return Some(leaving),
            (_, answer) => {
                _ = answer.send(Err(Error::new(ErrorKind::Conflict, "the profile is open already")))
            }
        }
    }
}

fn routes(porter: Porter) -> Router {
    Router::new()
        .route("/api/door", post(ask))
        .route("/api/door/events", get(follow))
        .fallback(pass_on)
        .with_state(porter)
}

async fn ask(State(porter): State<Porter>, Fields(wish): Fields<Wish>) -> Reply<()> {
    let (answer, answered) = oneshot::channel();
    let busy = || Error::new(ErrorKind::InUse, "AOT is busy or stopping; try again");
    porter.wishes.try_send((wish, answer)).map_err(|_| busy())?;
    Ok(axum::Json(answered.await.map_err(|_| busy())??))
}

async fn follow(State(mut porter): State<Porter>) -> Response {
    porter.door.mark_changed();
    api::json_lines(stream::unfold(porter, async |mut porter| {
        porter.door.changed().await.ok()?;
        let line = match &*porter.door.borrow_and_update() {
            Door::NoProfile => json!({ "state": "no_profile", "has_proxy": porter.has_proxy }),
            Door::Locked { has_passphrase } => {
                json!({ "state": "locked", "has_passphrase": has_passphrase, "has_proxy": porter.has_proxy })
            }
            Door::Open(_) => json!({ "state": "open" }),
            Door::Stopped => return None,
        };
        Some((line, porter))
    }))
}

async fn pass_on(State(porter): State<Porter>, request: Request) -> Response {
    let door = porter.door.borrow().clone();
    match door {
        Door::Open(routes) => routes.oneshot(request).await.into_response(),
        _ => Failure::from(Error::new(ErrorKind::Passphrase, "the profile is locked; unlock it first"))
            .into_response(),
    }
}
