//! `aot timer`.

use std::path::Path;

use anyhow::Result;
use hyper::Method;
use serde_json::{Value, json};

use super::session::{Session, with_query};
use crate::output::say_json;

const UNITS: [(&str, u64); 5] = [("w", 7 * 86_400), ("d", 86_400), ("h", 3600), ("m", 60), ("s", 1)];

#[derive(clap::Args)]
pub struct Args {
    /// A contact or a group
    name: String,
    /// Such as 30s, 10m, 8h, 1d or 4w; or off [default: print the timer]
    #[arg(value_parser = parse)]
    time: Option<u64>,
}

/// 0 is off.
fn parse(text: &str) -> Result<u64, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let seconds = UNITS
        .iter()
        .find_map(|(unit, seconds)| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(*seconds));
    seconds
        .filter(|seconds| *seconds > 0)
        .or((text == "off").then_some(0))
        .ok_or("give a whole number with s, m, h, d or w, such as 8h; or off")
}

fn spell(seconds: u64) -> String {
    let unit = UNITS.iter().find(|(_, unit)| seconds.is_multiple_of(*unit));
    unit.map(|(name, unit)| format!("{}{name}", seconds / unit)).unwrap_or_default()
}

pub async fn run(profile: &Path, args: Args, json: bool) -> Result<()> {
    let (session, whose) = (Session::open(profile).await?, [("contact", &args.name)]);
    let conversation: Value = match args
        .time
        .map(|seconds| json!({ "seconds": (seconds > 0).then_some(seconds) }))
    {
        Some(timer) => {
            session.call(Method::PUT, &with_query("/api/timer", &whose)?, timer.to_string().into()).await?
        }
        None => session.get(&with_query("/api/conversation", &whose)?).await?,
    };
    if args.time.is_some_and(|seconds| seconds > 0) {
        note!(
            "New messages are erased on every side this long after they arrive, read or not. Others can still copy them."
        );
    }
    if json {
        return say_json(&json!({ "timer": conversation["timer"] }));
    }
    say!("{}", conversation["timer"].as_u64().map_or_else(|| "off".into(), spell));
    Ok(())
}
