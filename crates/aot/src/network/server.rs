//! What a network on one server needs beside its nodes: a service file, and renewals.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use aot_net::{clock, files};
use aot_node::{NodeFolder, read_seed};
use aot_wire::crypto::SigningKey;
use aot_wire::directory::{Directory, SignedDirectory};

use super::local;
use crate::exit::bad_input;
use crate::output::date;

/// One word for systemd, whatever the path holds.
fn quoted(path: &Path) -> String {
    let escape = |byte: &u8| match byte {
        b'%' => "%%".into(),
        b'"' | b'\\' | ..b' ' | 127.. => format!("\\x{byte:02x}"),
        _ => char::from(*byte).to_string(),
    };
    format!("\"{}\"", path.as_os_str().as_encoded_bytes().iter().map(escape).collect::<String>())
}

/// It runs this binary, as the owner of `dir`.
pub fn write_service(dir: &Path) -> Result<PathBuf> {
    let dir = dir.canonicalize()?;
    let (binary, folder, owner) = (quoted(&std::env::current_exe()?), quoted(&dir), dir.metadata()?.uid());
    let unit = format!(
        "\
[Unit]
Description=AOT network
Wants=network-online.target
After=network-online.target time-sync.target

[Service]
User={owner}
ExecStart=:{binary} net up {folder}
Restart=on-failure
RestartSec=2
TimeoutStopSec=120
UMask=0077
LimitNOFILE=65536
# Keys and shuffles must not reach the disk.
MemorySwapMax=0
LimitCORE=0
CapabilityBoundingSet=
NoNewPrivileges=yes
ProtectSystem=strict
ReadWritePaths={folder}
PrivateDevices=yes
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX
SystemCallFilter=@system-service

[Install]
WantedBy=multi-user.target
"
    );
    let path = dir.join("aot-network.service");
    files::create_public(&path, unit.as_bytes())?;
    Ok(path)
}

/// Signs the newest directory in `dir` again with a later expiry. Running nodes notice their files and pass it on.
pub fn renew(dir: &Path, valid_days: u64) -> Result<()> {
    let paths: Vec<PathBuf> = local::folders(dir)?
        .iter()
        .map(NodeFolder::directory_path)
        .chain([dir.join("network.json")])
        .collect();
    let own = files::read_directory(&dir.join("network.json"))?.unverified().clone();
    let copies = paths.iter().filter_map(|path| Some(files::read_directory(path).ok()?.unverified().clone()));
    let newest = copies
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

#[cfg(test)]
mod tests {
    #[test]
    fn a_path_stays_one_word() {
        assert_eq!(super::quoted("/a b\"\n%h\\é".as_ref()), r#""/a b\x22\x0a%%h\x5c\xc3\xa9""#);
    }
}
