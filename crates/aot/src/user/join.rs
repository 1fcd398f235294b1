//! `aot join`.

use std::path::Path;

use anyhow::Result;
use aot_client::{Client, Error, ErrorKind, Link, Status};
use aot_mailbox::code::Locator;
use aot_wire::directory::network_name;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::run::Line;
use super::session::Session;
use super::{input, passphrase};
use crate::exit::bad_input;
use crate::output::say_json;

const CAUTION: &str = "\
Whoever made this link chose the network and the addresses that are asked first. They can see your address,
unless you use a proxy; and if they run its nodes, which cells you send. No network can tell what you receive.";

#[derive(clap::Args)]
pub struct Args {
    /// The link, or - to read it from standard input, which other users of this machine cannot see
    #[arg(required = true, num_args = 1..)]
    link: Vec<String>,
    /// What you call the person who invited you, or the channel
    #[arg(long)]
    name: String,
    /// Leave a new profile readable to anyone who can read its folder
    #[arg(long)]
    no_passphrase: bool,
    #[command(flatten)]
    line: Line,
}

pub async fn run(profile: &Path, args: Args, json: bool) -> Result<()> {
    let text = Zeroizing::new(input::text(&args.link.join(" "))?);
    let is_new = aot_net::files::ensure_unused(profile).is_ok();
    let network =
        if is_new { make(profile, &text, &args).await? } else { add(profile, &text, &args.name).await? };
    if json { say_json(&json!({ "network": network, "new_profile": is_new })) } else { Ok(()) }
}

async fn make(profile: &Path, text: &str, args: &Args) -> Result<String> {
    note!("{CAUTION}");
    let link = Link::resolve(text, &args.line.options()?).await?;
    note!("Found the network {}.", link.network());
    for address in link.strange_addresses() {
        note!(
            "warning: the link had {address} asked, which is not a node of this network; it has moved, or is there to see who uses the link"
        );
    }
    let passphrase = if args.no_passphrase { None } else { Some(passphrase::choose()?) };
    Client::join(profile, &link, &args.name, passphrase.as_ref()).await?.close().await;
    let proxy = if args.line.has_proxy() { " --proxy YOUR_PROXY" } else { "" };
    note!(
        "Made the profile {0}, and added {1}. Go online with: aot --profile {0} run{proxy}",
        profile.display(),
        args.name.trim()
    );
    Ok(link.network())
}

/// No node is asked: that would show when this client took a link.
async fn add(profile: &Path, text: &str, name: &str) -> Result<String> {
    let locator = Locator::from_text(text).map_err(bad_input)?;
    let (session, theirs) = (Session::open(profile).await?, network_name(&locator.network));
    let ours = session.get::<Status>("/api/status").await?.network;
    if ours != theirs {
        let advice = "A profile never moves; to use both, make a second with `aot --profile FOLDER join`";
        let message =
            format!("the link is for another network, {theirs}, and this profile is on {ours}. {advice}");
        return Err(Error::new(ErrorKind::InvalidInput, message).into());
    }
    let _: Value = if locator.is_for_channel(text).map_err(bad_input)? {
        session.post("/api/channels", json!({ "name": name, "link": text })).await?
    } else {
        session.post("/api/contacts", json!({ "name": name, "code": text })).await?
    };
    note!("Added {}.", name.trim());
    Ok(ours)
}
