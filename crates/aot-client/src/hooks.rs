//! What the `aot` program needs of a profile beyond the stable interface.

use aot_mailbox::{Change, Header};
use zeroize::Zeroizing;

use crate::{Client, Error};

#[doc(hidden)]
impl Client {
    /// A value of the application's own. It is encrypted with the profile, and a restore drops it.
    pub async fn stashed(&self, name: &'static str) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
        self.ask(move |keeper| keeper.store.stashed(name)).await
    }

    pub async fn stash(&self, name: &'static str, value: Zeroizing<Vec<u8>>) -> Result<(), Error> {
        self.ask(move |keeper| keeper.store.stash(name, &value)).await
    }

    /// Stores short texts as if `name` had sent them, for benchmarks.
    pub async fn pretend_received(&self, name: &str, texts: Vec<String>) -> Result<(), Error> {
        let name = name.to_owned();
        self.ask(move |keeper| {
            let (contact, now) = (keeper.find(&name)?, aot_net::clock::wall());
            let arrival = |text: String| {
                let (message, length) = (rand::random(), text.len() as u32);
                let header = Header { id: message, previous: 0, sent_at: now, length, file_name: None };
                [
                    Change::Begun { contact, header, author: None },
                    Change::Fragment { contact, message, index: 0, bytes: text.into() },
                    Change::Completed { contact, message },
                    Change::Shown { contact, message, after_gap: false },
                ]
            };
            keeper.store.commit(texts.into_iter().flat_map(arrival).collect(), None, &[], now).map(drop)
        })
        .await
    }
}
