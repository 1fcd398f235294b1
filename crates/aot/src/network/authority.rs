//! What authorities do: draft a directory, sign it and publish it.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use aot_net::{Links, clock, files};
use aot_node::{read_descriptor, read_seed, write_seed};
use aot_wire::codec::Wire;
use aot_wire::crypto::{PublicKey, Secret, SigningKey, SigningSeed, SystemRandom};
use aot_wire::directory::{Directory, DirectoryError, SignedDirectory};
use aot_wire::message::Route;
use aot_wire::params::Params;
use futures_util::future::join_all;
use serde_json::json;

use super::design::Design;
use crate::exit::bad_input;
use crate::output::{date, say_json};

#[derive(clap::Args)]
pub struct DraftArgs {
    /// The file to write
    out: PathBuf,
    /// The directory in force, which this one is to replace
    #[arg(long, value_name = "FILE", conflicts_with_all = ["authority", "threshold"])]
    from: Option<PathBuf>,
    /// An authority's public key, for a new network; give each. They are fixed for its life
    #[arg(long, value_name = "KEY", required_unless_present = "from", value_parser = public_key)]
    authority: Vec<PublicKey>,
    /// How many of them must sign [default: a majority]
    #[arg(long, value_name = "N")]
    threshold: Option<u32>,
    /// Descriptors of nodes to add, or to update if their key is listed
    #[arg(long, value_name = "FILE", num_args = 1..)]
    add: Vec<PathBuf>,
    /// Names of nodes to drop
    #[arg(long, value_name = "NAME", num_args = 1.., requires = "from")]
    remove: Vec<String>,
    /// Days until it expires
    #[arg(long, value_name = "DAYS", default_value_t = 90, value_parser = clap::value_parser!(u64).range(1..=3650))]
    valid_days: u64,
    #[command(flatten)]
    design: Design,
}

fn public_key(text: &str) -> Result<PublicKey, &'static str> {
    serde_json::from_value(text.into())
        .map_err(|_| "expected the 64 hexadecimal digits that `aot net authority` prints")
}

pub fn key(file: &Path, json: bool) -> Result<()> {
    if !file.exists() {
        write_seed(file, "authority", &SigningSeed::random(&mut SystemRandom))?;
        note!("Made {}. Keep it secret and back it up; share only this public key:", file.display());
    }
    let key = SigningKey::new(&read_seed(file, "authority")?).public();
    if json {
        return say_json(&json!({ "key": key }));
    }
    say!("{key}");
    Ok(())
}

pub fn draft(args: DraftArgs) -> Result<()> {
    let current = args
        .from
        .as_deref()
        .map(files::read_directory)
        .transpose()?
        .map(|signed| signed.unverified().clone());
    let threshold = args.threshold.unwrap_or(args.authority.len() as u32 / 2 + 1);
    let first = Directory {
        serial: 0,
        expires: 0,
        authorities: args.authority,
        threshold,
        params: Params::STANDARD,
        nodes: Vec::new(),
    };
    let mut next = current.clone().unwrap_or(first);
    (next.serial, next.expires) =
        (next.serial.saturating_add(1), clock::wall() / 1000 + args.valid_days * 24 * 3600);
    for name in &args.remove {
        if next.nodes.extract_if(.., |node| node.name == *name).count() == 0 {
            return Err(bad_input(format!("the directory has no node named {name:?}")));
        }
    }
    for path in &args.add {
        let descriptor = read_descriptor(path)?;
        next.nodes.retain(|node| node.id != descriptor.id);
        next.nodes.push(descriptor);
    }
    next.nodes.sort_by_key(|node| node.role);
    next.params = args.design.params(Some(next.params.clone()), next.shape())?;
    next.check()
        .and(current.map_or(Ok(()), |current| next.may_replace(&current, clock::wall())))
        .map_err(|why| bad_input(format!("no such directory can be made: {why}")))?;
    let (serial, threshold) = (next.serial, next.threshold);
    files::create_public(&args.out, SignedDirectory::unsigned(next).to_json().as_bytes())?;
    note!(
        "Wrote directory {serial}. It needs {threshold} of the authorities to run: aot net sign {} --key THEIR_KEY_FILE",
        args.out.display()
    );
    Ok(())
}

pub fn sign(file: &Path, key: &Path) -> Result<()> {
    let (mut signed, key) =
        (files::read_directory_draft(file)?, SigningKey::new(&read_seed(key, "authority")?));
    signed
        .unverified()
        .check()
        .map_err(|why| files::invalid(file, format!("not a usable directory: {why}")))?;
    if !signed.unverified().authorities.contains(&key.public()) {
        return Err(bad_input(format!(
            "this key, {}, is not one of the directory's authorities",
            key.public()
        )));
    }
    signed.endorse(&key);
    files::replace_public(file, signed.to_json().as_bytes())?;
    note!(
        "Signed directory {}: it has {} of the {} signatures that it needs.",
        signed.unverified().serial,
        signed.valid_signatures(),
        signed.unverified().threshold
    );
    Ok(())
}

pub fn show(file: &Path, json: bool) -> Result<()> {
    let signed = files::read_directory_draft(file)?;
    let (directory, unusable) = (signed.unverified(), |why: DirectoryError| {
        files::invalid(file, format!("not a usable directory: {why}"))
    });
    // Names and addresses are printed only once they are known to be plain.
    directory.check().map_err(unusable)?;
    if json {
        say_json(
            &json!({ "network": directory.network_name(), "signatures": signed.valid_signatures(), "directory": directory }),
        )?;
    } else {
        say!("network    {}", directory.network_name());
        say!("serial     {}", directory.serial);
        say!("expires    {}", date(directory.expires.saturating_mul(1000)));
        say!(
            "signed by  {} of {} authorities; {} are needed",
            signed.valid_signatures(),
            directory.authorities.len(),
            directory.threshold
        );
        say!("parameters {}", spelt_out(&Params { rounds: None, pass: None, ..directory.params.clone() })?);
        let origin =
            if directory.params.rounds.is_some() { "set, so this is format 2" } else { "the defaults" };
        say!(
            "rounds     {} ({origin})",
            spelt_out(&directory.params.round_params(directory.shape().boards))?
        );
        if let Some(pass) = directory.params.pass {
            say!("pass       required; its digest starts with {pass:?}, and this is format 2");
        }
        directory.nodes.iter().for_each(|node| {
            say!("{:<10} {:<16} {:<24} {}", node.role.to_string(), node.name, node.address, node.id)
        });
    }
    signed.verify().map_err(unusable)?;
    if directory.is_expired(clock::wall()) { Err(unusable(DirectoryError::Expired).into()) } else { Ok(()) }
}

fn spelt_out(numbers: &impl serde::Serialize) -> Result<String> {
    Ok(serde_json::to_string(numbers)?.replace(['{', '}', '"'], "").replace(':', "=").replace(',', " "))
}

pub async fn publish(file: &Path, proxy: Option<String>) -> Result<()> {
    let proxy = proxy.map(|url| url.parse::<aot_net::Proxy>()).transpose().map_err(bad_input)?;
    if let Some(warning) = aot_net::unused_proxy_warning("pass --proxy").filter(|_| proxy.is_none()) {
        note!("warning: {warning}");
    }
    let (signed, links) = (files::read_directory(file)?, Links::for_client(proxy));
    let nodes = &signed.unverified().nodes;
    let outcomes = join_all(nodes.iter().map(|node| links.call(node, Route::Publish, signed.encode()))).await;
    for (node, outcome) in nodes.iter().zip(&outcomes) {
        say!("{:<16} {}", node.name, outcome.as_ref().map_or_else(ToString::to_string, |_| "has it".into()));
    }
    ensure!(outcomes.iter().any(Result::is_ok), "no node took the directory");
    Ok(())
}
