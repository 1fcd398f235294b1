//! `control.json`: how `run` tells other commands where it listens.

use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use aot_net::files;
use serde::{Deserialize, Serialize};

use crate::api::Token;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Control {
    version: u32,
    pub address: SocketAddr,
    pub token: Token,
}

/// Keeps the file locked, and removes it when dropped.
pub struct Announced {
    path: PathBuf,
    _lock: File,
}

fn path(profile: &Path) -> PathBuf {
    profile.join("control.json")
}

impl Control {
    /// The file is overwritten in place, so this works on a full disk if an earlier run was killed.
    pub fn announce(profile: &Path, address: SocketAddr, token: Token) -> anyhow::Result<Announced> {
        let (path, text) = (
            path(profile),
            zeroize::Zeroizing::new(serde_json::to_vec(&Self { version: VERSION, address, token })?),
        );
        let file = files::open_private(&path)?;
        let written = std::io::Write::write_all(&mut &file, &text)
            .and_then(|()| file.set_len(text.len() as u64))
            .and_then(|()| file.lock());
        written.map_err(|error| files::about(&path, error))?;
        Ok(Announced { path, _lock: file })
    }

    /// A file that nobody has locked is left from a crash, and its port may be a stranger's now.
    pub fn find(profile: &Path) -> Option<Self> {
        let file = File::open(path(profile)).ok().filter(|file| file.try_lock_shared().is_err())?;
        serde_json::from_reader::<_, Self>(std::io::BufReader::new(file))
            .ok()
            .filter(|control| control.version == VERSION)
    }
}

impl Drop for Announced {
    fn drop(&mut self) {
        files::remove(&self.path).ok();
    }
}
