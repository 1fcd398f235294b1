//! Getting a passphrase from the environment or the terminal.

use anyhow::Result;
use aot_client::{Error, ErrorKind, Passphrase};
use zeroize::Zeroizing;

pub const VARIABLE: &str = "AOT_PASSPHRASE";
pub const NEW_VARIABLE: &str = "AOT_NEW_PASSPHRASE";

pub type Typed = Zeroizing<String>;

fn from_environment(variable: &str) -> Option<Typed> {
    std::env::var(variable).ok().filter(|text| !text.is_empty()).map(Zeroizing::new)
}

fn ask(prompt: &str, advice: &str) -> Result<Typed, Error> {
    let typed = rpassword::prompt_password(prompt).map(Zeroizing::new);
    typed.map_err(|error| {
        let cause = if error.kind() == std::io::ErrorKind::UnexpectedEof {
            "none was typed"
        } else {
            "there is no terminal to ask on"
        };
        Error::new(ErrorKind::Passphrase, format!("a passphrase is needed, and {cause}; set {advice}"))
    })
}

pub fn existing() -> Result<Typed> {
    Ok(from_environment(VARIABLE).map_or_else(|| ask("Passphrase: ", VARIABLE), Ok)?)
}

/// For a new profile.
pub fn choose() -> Result<Passphrase> {
    Ok(new(VARIABLE, ", or pass --no-passphrase")?.as_str().into())
}

pub fn new(variable: &str, alternative: &str) -> Result<Typed> {
    if let Some(passphrase) = from_environment(variable) {
        return Ok(passphrase);
    }
    let advice = format!("{variable}{alternative}");
    let first = ask("Choose a passphrase (it cannot be recovered): ", &advice)?;
    if first != ask("Once more: ", &advice)? {
        return Err(
            Error::new(ErrorKind::Passphrase, "the two differ, and nothing was changed; try again").into()
        );
    }
    Ok(first)
}
