//! Showing a page in the user's browser. Other users can read a command's arguments, so the URL with its
//! token goes by way of a private file.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use aot_net::files;
use zeroize::Zeroizing;

use crate::api::Token;

/// Removes the file when dropped.
pub struct Signpost(PathBuf);

pub fn show(url: &str) -> Signpost {
    let folder = std::env::var_os("XDG_RUNTIME_DIR").map_or_else(std::env::temp_dir, PathBuf::from);
    let path = folder.join(format!("aot-{}.html", &Token::generate().expose()[..16]));
    let page = Zeroizing::new(format!(
        r#"<!doctype html><title>AOT</title><meta http-equiv="refresh" content="0;url={url}">"#
    ));
    let mut opener =
        Command::new(std::env::var_os("BROWSER").unwrap_or_else(|| crate::system::OPENER.into()));
    opener.arg(&path).env_remove("AOT_PASSPHRASE").env_remove("AOT_NEW_PASSPHRASE").env_remove("AOT_PROXY");
    opener.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    match files::create_private(&path, page.as_bytes()).and_then(|()| opener.spawn()) {
        Ok(mut child) => _ = std::thread::spawn(move || child.wait()),
        Err(cause) => note!("No browser could be started: {cause}. `aot open --no-browser` prints the URL."),
    }
    Signpost(path)
}

impl Drop for Signpost {
    fn drop(&mut self) {
        std::fs::remove_file(&self.0).ok();
    }
}
