//! Getting a passphrase from the environment or the terminal.

use anyhow::Result;
use aot_client::{Error, ErrorKind, Passphrase};
use zeroize::Zeroizing;

const VARIABLE: &str = "AOT_PASSPHRASE";

fn from_environment() -> Option<Passphrase> {
    std::env::var(VARIABLE).ok().filter(|text| !text.is_empty()).map(Passphrase::from)
}

fn ask(prompt: &str, advice: &str) -> Result<Zeroizing<String>, Error> {
    let typed = rpassword::prompt_password(prompt).map(Zeroizing::new);
    typed.map_err(|error| {
        let cause = if error.kind() == std::io::ErrorKind::UnexpectedEof {
            "none was typed"
        } else {
            "there is no terminal to ask on"
        };
        Error::new(
            ErrorKind::Passphrase,
            format!("a passphrase is needed, and {cause}; set {VARIABLE}{advice}"),
        )
    })
}

pub fn existing() -> Result<Passphrase> {
    Ok(from_environment().map_or_else(|| ask("Passphrase: ", "").map(|typed| typed.as_str().into()), Ok)?)
}

pub fn choose() -> Result<Passphrase> {
    if let Some(passphrase) = from_environment() {
        return Ok(passphrase);
    }
    let advice = ", or pass --no-passphrase";
    let first = ask("Choose a passphrase (it cannot be recovered): ", advice)?;
    if first != ask("Once more: ", advice)? {
        return Err(
            Error::new(ErrorKind::Passphrase, "the two differ, and nothing was made; try again").into()
        );
    }
    Ok(first.as_str().into())
}
