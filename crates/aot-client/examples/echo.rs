//! A bot that accepts every request and sends each text back.
//!
//! ```text
//! cargo run --release -p aot-client --example echo -- PROFILE_FOLDER network.json
//! ```

use aot_client::{Client, Error, ErrorKind, Event, Options};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, folder, network] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: echo PROFILE_FOLDER NETWORK_FILE".into());
    };
    let client = match Client::open(folder, None).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Client::create(folder, network, None).await?,
        opened => opened?,
    };
    println!("{}", client.address().await?);

    let mut events = client.events();
    client.go_online(Options::default()).await?;
    while let Some(event) = events.next().await {
        if let Event::Stopped { reason } = event {
            return Err(reason.into());
        }
        // Stopping on an error would let a stranger switch the bot off, and see who it is.
        if let Err(error) = answer(&client, event).await {
            eprintln!("{error}");
        }
    }
    Ok(())
}

async fn answer(client: &Client, event: Event) -> Result<(), Error> {
    match event {
        Event::Contacts => {
            for request in client.requests().await? {
                client.accept(&request.id, &request.known_as.unwrap_or_else(|| request.id.clone())).await?;
            }
        }
        Event::Received { message } => {
            client.send_text(&message.contact, message.text.as_deref().unwrap_or("That was a file.")).await?;
        }
        _ => {}
    }
    Ok(())
}
