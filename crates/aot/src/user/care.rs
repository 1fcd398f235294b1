//! `aot passphrase`, `aot backup`, `aot restore`, `aot settings` and `aot save`.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use aot_client::{Client, Message};
use aot_net::files::{self, NewFile};
use hyper::Method;
use serde_json::{Value, json};

use super::passphrase;
use super::session::Session;
use crate::exit::bad_input;
use crate::output::{say_json, size};

const RESTORE_COSTS: &str = "\
Never run the original again: two copies spoil each other's keys.
What you wrote, added or deleted after the backup is undone. What you received comes back only if boards still hold it.
A contact whose keys have changed since then, as they do about twice a day while you write, must pair again with a
new invite; `aot contact list` shows who, once you have written to them. Other devices must be paired again.";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Filing {
    /// In the profile's database; `aot save` writes one out
    Encrypted,
    /// As ordinary files in the profile's folder, whose paths scripts get in `file`
    Plain,
}

pub async fn change_passphrase(profile: &Path, remove: bool) -> Result<()> {
    let (session, old) = Session::open_with_passphrase(profile).await?;
    let new = (!remove).then(|| passphrase::new(passphrase::NEW_VARIABLE, "")).transpose()?;
    session.post::<()>("/api/passphrase", json!({ "old": old.as_deref(), "new": new.as_deref() })).await?;
    if remove {
        note!("The profile has no passphrase now, so anyone who can read its folder can read all in it.");
    } else {
        note!("The passphrase is set. Earlier backups and copies still open as they did.");
    }
    if session.get::<Value>("/api/profile").await?["encrypts_files"] == false {
        note!("Received files are not encrypted; `aot settings --files encrypted` changes that.");
    }
    Ok(())
}

pub async fn back_up(profile: &Path, path: &Path, json: bool) -> Result<()> {
    let mut file = NewFile::begin(path)?;
    let (session, own) = Session::open_with_passphrase(profile).await?;
    let has_own = own.is_some();
    let passphrase = own
        .map_or_else(|| passphrase::new(passphrase::VARIABLE, ", under which the backup is encrypted"), Ok)?;
    let bytes = fetch(
        &session,
        Method::POST,
        "/api/backup",
        json!({ "passphrase": *passphrase }).to_string(),
        &mut file,
    )
    .await?;
    file.finish()?;
    let key = if has_own { "the profile's present passphrase" } else { "the passphrase that you chose" };
    note!(
        "Wrote {}, {}. It opens with {key}, and keeps what is deleted or disappears here later.",
        path.display(),
        size(bytes)
    );
    if json { say_json(&json!({ "file": path.to_string_lossy(), "size": bytes })) } else { Ok(()) }
}

async fn fetch(
    session: &Session,
    method: Method,
    route: &str,
    body: String,
    out: &mut impl Write,
) -> Result<u64> {
    let mut length = 0;
    let take = |bytes: &[u8]| Ok(out.write_all(bytes).map(|()| length += bytes.len() as u64)?);
    session.download(method, route, body.into(), take).await.map(|()| length)
}

pub async fn restore(profile: &Path, path: &Path) -> Result<()> {
    let file = File::open(path).map_err(|error| bad_input(files::about(path, error)))?;
    let client =
        Client::restore(profile, std::io::BufReader::new(file), &passphrase::existing()?.as_str().into())
            .await?;
    note!("Restored the profile {}.\n{RESTORE_COSTS}", profile.display());
    if !client.has_passphrase().await? {
        note!("Like the original, it has no passphrase; `aot passphrase` adds one.");
    }
    client.close().await;
    Ok(())
}

pub async fn settings(profile: &Path, filing: Option<Filing>, json: bool) -> Result<()> {
    let session = Session::open(profile).await?;
    let settings: Value = match filing.map(|filing| json!({ "encrypts_files": filing == Filing::Encrypted }))
    {
        Some(change) => session.call(Method::PATCH, "/api/profile", change.to_string().into()).await?,
        None => session.get("/api/profile").await?,
    };
    let (has_passphrase, encrypts_files) =
        (settings["has_passphrase"] == true, settings["encrypts_files"] == true);
    if encrypts_files && !has_passphrase {
        note!("warning: without a passphrase, the key lies beside the files; `aot passphrase` adds one");
    }
    if json {
        return say_json(&settings);
    }
    say!("passphrase  {}", if has_passphrase { "set" } else { "none" });
    say!("files       {}", if encrypts_files { "encrypted" } else { "plain" });
    Ok(())
}

pub async fn save(profile: &Path, id: u64, place: Option<PathBuf>, json: bool) -> Result<()> {
    let (session, route) = (Session::open(profile).await?, format!("/api/messages/{id}"));
    let message: Message = session.get(&route).await?;
    let name = message
        .file_name
        .ok_or_else(|| bad_input(format!("message {id} is a text; `aot history` prints it")))?;
    let route = route + if message.picture { "/picture" } else { "/file" };
    let path = match place {
        Some(place) if place.as_os_str() == "-" => {
            return fetch(&session, Method::GET, &route, String::new(), &mut std::io::stdout())
                .await
                .map(drop);
        }
        Some(place) if place.is_dir() => place.join(name),
        place => place.unwrap_or_else(|| name.into()),
    };
    let mut file = NewFile::begin(&path)?;
    fetch(&session, Method::GET, &route, String::new(), &mut file).await?;
    file.finish()?;
    note!("Saved {}. That copy is not encrypted, and stays when the message goes.", path.display());
    if json { say_json(&json!({ "file": path.to_string_lossy() })) } else { Ok(()) }
}
