//! `aot device`.

use std::io::IsTerminal;
use std::path::Path;

use anyhow::Result;
use hyper::Method;
use serde_json::json;

use super::session::{Session, with_query};
use crate::output::{date, note_qr_code, say_json};
use crate::remote::{Device, Listing, Offer};

const WARNING_MEANS: &str = "\
Its browser will warn that the connection is not private, since nobody vouches for AOT's own certificate. Before you
go on, view the certificate there. If its SHA-256 fingerprint is not this one, somebody is in between: stop.
Compare it again whenever the warning comes back.";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a URL and a QR code with which one device can open the page from now on; needs `aot run --devices`
    Pair {
        /// What you call the device
        name: String,
    },
    /// List the paired devices
    List,
    /// Shut a device out, at once
    Revoke { name: String },
}

impl Command {
    pub async fn run(self, profile: &Path, json: bool) -> Result<()> {
        let session = Session::open(profile).await?;
        match self {
            Self::Pair { name } => offer(&session.post("/api/devices", json!({ "name": name })).await?, json),
            Self::List => list(&session.get::<Listing>("/api/devices").await?.devices, json),
            Self::Revoke { name } => {
                session.call(Method::DELETE, &with_query("/api/device", &[("name", name)])?, Vec::new()).await
            }
        }
    }
}

fn offer(offer: &Offer, json: bool) -> Result<()> {
    if json {
        return say_json(offer);
    }
    if std::io::stderr().is_terminal() {
        note_qr_code(&offer.serving.url)?;
    }
    note!(
        "Open this on the device within ten minutes. It works once, and gives full use of your conversations."
    );
    if offer.serving.is_self_made {
        note!("{WARNING_MEANS}\n  {}", offer.serving.fingerprint);
    }
    say!("{}", offer.serving.url);
    Ok(())
}

fn list(devices: &[Device], json: bool) -> Result<()> {
    if json {
        return say_json(&devices);
    }
    if devices.is_empty() {
        note!("No device is paired. Start `aot run --devices IP:PORT`, then `aot device pair NAME`.");
    }
    for Device { name, paired_at, seen_at } in devices {
        say!(
            "{name:<20} paired {}{}",
            date(*paired_at),
            seen_at.map_or_else(String::new, |at| format!(", seen {}", date(at)))
        );
    }
    Ok(())
}
