//! `aot bench search`: a search of a large history, beside reading all of it.

use std::time::Instant;

use anyhow::{Result, ensure};
use aot_client::{Client, Query};
use aot_wire::params::{Params, Shape};
use rand::seq::IndexedRandom;
use serde_json::json;

use super::{quantile, rounded};
use crate::network::local;
use crate::output::say_json;

const REPEATS: usize = 5;
const WORDS_IN_A_TEXT: usize = 16;
const NEEDLE: &str = "Nadelöhr";
const SCRIPTS: [(&str, &str); 2] = [
    ("Latin", "we meet at the station tomorrow after work and bring some papers for everyone"),
    ("Cyrillic", "Мы встретимся завтра на вокзале после работы и принесём бумаги для всех"),
];

#[derive(clap::Args)]
pub struct Args {
    /// How many texts the history holds
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    messages: u32,
}

pub async fn run(args: Args, json: bool) -> Result<()> {
    let folder = tempfile::tempdir()?;
    local::create(
        &folder.path().join("net"),
        Params::DEMO,
        Shape::default(),
        &local::free_ports(Shape::default())?.1,
    )?;
    for (script, words) in SCRIPTS {
        let client =
            Client::create(folder.path().join(script), folder.path().join("net/network.json"), None).await?;
        client.invite("Bob").await?;
        let words: Vec<&str> = words.split(' ').collect();
        let word = |_| words.choose(&mut rand::rng()).copied().unwrap_or_default();
        let texts = (1..args.messages).map(|_| (0..WORDS_IN_A_TEXT).map(word).collect::<Vec<_>>().join(" "));
        // The oldest, so that the search has to read every other first.
        client.pretend_received("Bob", [NEEDLE.into()].into_iter().chain(texts).collect()).await?;

        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..REPEATS {
            for (times, (search, expected)) in
                times.iter_mut().zip([(Some("nadelohr"), 1), (None, args.messages as usize)])
            {
                let start = Instant::now();
                ensure!(count(&client, search).await? == expected, "the wrong messages were found");
                times.push(start.elapsed().as_secs_f64() * 1000.0);
            }
        }
        client.close().await;
        let [search, reading] = times.map(|mut times| quantile(&mut times, 0.5));
        if json {
            say_json(
                &json!({ "script": script, "messages": args.messages, "search_ms": rounded(search), "reading_ms": rounded(reading) }),
            )?;
        } else {
            let ratio = search / reading;
            say!(
                "{script:<9} {} texts: a search takes {search:.0} ms, {ratio:.2} times as long as reading them all",
                args.messages
            );
        }
    }
    Ok(())
}

async fn count(client: &Client, search: Option<&str>) -> Result<usize> {
    let (mut query, mut count) = (Query::default(), 0);
    (query.search, query.limit) = (search.map(Into::into), Some(1000));
    loop {
        let page = client.messages(query.clone()).await?;
        let Some(oldest) = page.first() else { return Ok(count) };
        (query.before, count) = (Some(oldest.order), count + page.len());
    }
}
