//! The systemd unit of a network on one server.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use aot_net::files;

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
pub fn write(dir: &Path) -> Result<PathBuf> {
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

#[cfg(test)]
mod tests {
    #[test]
    fn a_path_stays_one_word() {
        assert_eq!(super::quoted("/a b\"\n%h\\é".as_ref()), r#""/a b\x22\x0a%%h\x5c\xc3\xa9""#);
    }
}
