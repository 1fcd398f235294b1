//! The hostile side of `drills/siege.py`. It works only on a network made by `aot net init`, on loopback.
//!
//! `siege NET attack SECONDS` runs the attacks at once, and stands in for `mix-1`. `flood` adds valid work.
//! `siege NET limits` counts the addresses that it takes to fill a round and a board's key memory.

mod copying_mix;
mod limits;
mod line;
mod strangers;

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use aot_net::files;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let [net, task @ ..] = &arguments[..] else {
        bail!("usage: siege NET attack|flood SECONDS | siege NET limits")
    };
    let signed = files::read_directory(&Path::new(net).join("network.json"))?;
    let directory = signed.unverified();
    ensure!(
        directory.nodes.iter().all(|node| node.address.starts_with("127.0.0.1:")),
        "that network is not on loopback"
    );
    match task {
        [kind @ ("attack" | "flood"), seconds] => {
            tokio::select! {
                ended = copying_mix::run(Path::new(net).join("mix-1"), signed.clone()) => ended?,
                () = strangers::crowd_out(directory) => {}
                () = strangers::flood(directory), if *kind == "flood" => {}
                () = tokio::time::sleep(Duration::from_secs(seconds.parse()?)) => {}
            }
            println!("{}", line::tally());
        }
        ["limits"] => println!("{}", limits::measure(directory).await?),
        _ => bail!("the task is `attack SECONDS`, `flood SECONDS` or `limits`"),
    }
    Ok(())
}
