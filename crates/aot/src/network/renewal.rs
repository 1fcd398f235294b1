//! Renewing the directory of a network on one server.

use std::path::{Path, PathBuf};

use anyhow::Result;
use aot_net::{clock, files};
use aot_node::{NodeFolder, read_seed};
use aot_wire::codec::Wire;
use aot_wire::crypto::SigningKey;
use aot_wire::directory::{Directory, SignedDirectory};

use super::local;
use crate::exit::bad_input;
use crate::output::date;

/// Signs the newest directory in `dir` again with a later expiry. Running nodes notice their files and pass it on.
pub fn renew(dir: &Path, valid_days: u64) -> Result<()> {
    let folders = local::folders(dir)?;
    let paths: Vec<PathBuf> =
        folders.iter().map(NodeFolder::directory_path).chain([dir.join("network.json")]).collect();
    let own = files::read_directory(&dir.join("network.json"))?.unverified().clone();
    let copies = paths.iter().filter_map(|path| Some(files::read_directory(path).ok()?.unverified().clone()));
    // What was published to the nodes is in none of those files.
    let adopted = folders.iter().filter_map(|folder| {
        let bytes =
            std::fs::read(folder.path.join(&folder.config.data).join(aot_mixnet::ADOPTED_FILE)).ok()?;
        SignedDirectory::decode(&bytes).ok()?.verify().ok().cloned()
    });
    let newest = copies
        .chain(adopted)
        .filter(|copy| copy.network_id() == own.network_id())
        .max_by_key(|copy| copy.serial)
        .unwrap_or(own.clone());
    let (serial, expires) = (newest.serial.saturating_add(1), clock::wall() / 1000 + valid_days * 24 * 3600);
    let mut next = SignedDirectory::unsigned(Directory { serial, expires, ..newest });
    next.endorse(&SigningKey::new(&read_seed(&dir.join("authority.key"), "authority")?));
    if next.verify().is_err() {
        return Err(bad_input(
            "this folder's authority.key cannot sign for the network alone; use `aot net draft`, `sign` and `publish`",
        ));
    }
    for path in paths {
        files::replace_public(&path, next.to_json().as_bytes())?;
    }
    note!("Directory {serial} is valid until {}. The nodes pass it on to clients.", date(expires * 1000));
    Ok(())
}
