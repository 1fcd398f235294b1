//! The file in which authorities keep a member's pass.

use std::path::Path;

use anyhow::Result;
use aot_mailbox::code::{MAX_PASTE_BYTES, pass_from_text, pass_to_text};
use aot_net::files;
use aot_wire::crypto::{Secret, SystemRandom};
use aot_wire::pass::MemberPass;
use serde_json::json;
use zeroize::Zeroizing;

use crate::output::say_json;

pub fn read(file: &Path) -> Result<MemberPass> {
    let text = Zeroizing::new(files::read_text(file, MAX_PASTE_BYTES)?);
    Ok(pass_from_text(&text).map_err(|why| files::invalid(file, why))?)
}

pub fn show(file: &Path, json: bool) -> Result<()> {
    if !file.exists() {
        let text = pass_to_text(&MemberPass::random(&mut SystemRandom));
        files::create_private(file, &Zeroizing::new([text.as_bytes(), b"\n"].concat()))?;
        note!(
            "Made {0}. Require it with `aot net draft --pass {0}`, and give it to the members:",
            file.display()
        );
    }
    let text = pass_to_text(&read(file)?);
    if json {
        return say_json(&json!({ "pass": text.as_str() }));
    }
    say!("{}", text.as_str());
    Ok(())
}
