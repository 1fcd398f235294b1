//! How many addresses it takes to shut a newcomer out. Each address takes all that it is given.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aot_net::clock;
use aot_wire::directory::{Directory, Role};
use aot_wire::message::Route;
use aot_wire::rounds::Round;
use serde_json::{Value, json};

use crate::line::Line;
use crate::strangers::{mix_keys, round_envelope, transfer, upload_short_key};

/// Clear of those that the attacks used.
const FIRST_ADDRESS: u32 = 256;

/// Returns how many envelopes each address got in, until one got none.
async fn fill_a_round(directory: &Directory) -> Result<(Vec<usize>, usize)> {
    let rounds = directory.rounds();
    let round = Round(rounds.open_at(clock::wall()).0 + rounds.length);
    let entry = directory.node(&directory.way(round, 0).entry).context("the round has no entry")?;
    let keys = mix_keys(&mut Line::new(FIRST_ADDRESS, entry)).await;
    let envelopes = (0..=rounds.capacity).map(|_| round_envelope(directory, &keys, round));
    let mut envelopes =
        envelopes.collect::<Option<Vec<_>>>().context("the entry has no key for the round")?;
    let bytes = envelopes[0].len();
    tokio::time::sleep(Duration::from_millis((round.0 - rounds.length + 10).saturating_sub(clock::wall())))
        .await;
    let mut taken = Vec::new();
    for address in FIRST_ADDRESS.. {
        let (mut line, before) = (Line::new(address, entry), envelopes.len());
        while let Some(envelope) = envelopes.last()
            && line.post(Route::RoundSubmit, envelope.clone()).await.is_some()
        {
            envelopes.pop();
        }
        match before - envelopes.len() {
            0 => break,
            count => taken.push(count),
        }
    }
    ensure!(clock::wall() < round.0, "the round closed before it was full; try on a quieter machine");
    Ok((taken, bytes))
}

/// Returns how many addresses got a key in and used it, before one was refused.
async fn fill_key_memory(directory: &Directory) -> Result<u32> {
    let board = directory.level(Role::Board).next().context("there is no board")?;
    for count in 0..10_000 {
        let mut line = Line::new(FIRST_ADDRESS + count, board);
        let Some(key) = upload_short_key(&mut line).await else { return Ok(count) };
        transfer(&mut line, directory, board, key, 1).await.context("a valid transfer was refused")?;
    }
    anyhow::bail!("the key memory never filled")
}

pub async fn measure(directory: &Directory) -> Result<Value> {
    let (taken, bytes) = fill_a_round(directory).await?;
    let envelopes: usize = taken.iter().sum();
    Ok(json!({
        "envelopes_in_a_full_round": envelopes,
        "envelopes_of_the_first_address": taken.first(),
        "addresses_until_each_gets_one_envelope": taken.iter().filter(|count| **count > 1).count(),
        "addresses_to_fill_a_round": taken.len(),
        "bytes_per_second_to_fill_every_round": (envelopes * bytes) as u64 * 1000 / directory.rounds().length,
        "addresses_to_fill_a_boards_key_memory": fill_key_memory(directory).await?,
    }))
}
