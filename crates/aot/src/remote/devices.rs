//! The devices that may open the page, and pairing a new one.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use aot_client::{Client, Error, ErrorKind};
use aot_mailbox::names;
use aot_net::clock;
use aot_wire::codec::Wire;
use aot_wire::crypto::Hash;
use aot_wire::{Millis, wire_struct};
use serde::{Deserialize, Serialize};

use crate::api::Token;

const STASH: &str = "devices";
const MAX_DEVICES: usize = 8;
const OFFER_MS: Millis = 10 * 60 * 1000;

wire_struct! {
    #[derive(Clone)]
    struct Paired {
        name: String,
        /// Of its token.
        digest: Hash,
        paired_at: Millis,
    }
}

#[derive(Serialize, Deserialize)]
pub struct Device {
    pub name: String,
    pub paired_at: Millis,
    /// In this run.
    pub seen_at: Option<Millis>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Serving {
    pub url: String,
    pub fingerprint: String,
    pub is_self_made: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub serving: Option<Serving>,
    pub devices: Vec<Device>,
}

#[derive(Serialize, Deserialize)]
pub struct Offer {
    /// Its `url` holds the code.
    #[serde(flatten)]
    pub serving: Serving,
    pub expires_at: Millis,
}

/// The link looks only at this, since the time that the profile takes to answer depends on mail.
#[derive(Default)]
struct Live {
    serving: Option<Serving>,
    admitted: Vec<(Hash, Option<Millis>)>,
    /// The next device's name, the digest of its code, and the end of the offer.
    offered: Option<(String, Hash, Millis)>,
}

#[derive(Clone)]
pub struct Devices {
    client: Client,
    live: Arc<Mutex<Live>>,
    changing: Arc<tokio::sync::Mutex<()>>,
}

fn is_named(paired: &Paired, name: &str) -> bool {
    names::fold(&paired.name) == names::fold(name)
}

impl Devices {
    pub fn of(client: Client) -> Self {
        Self { client, live: Arc::default(), changing: Arc::default() }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    fn live(&self) -> MutexGuard<'_, Live> {
        self.live.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn stored(&self) -> Result<Vec<Paired>, Error> {
        let stored = self.client.stashed(STASH).await?.map_or(Ok(Vec::new()), |bytes| Vec::decode(&bytes));
        stored.map_err(|cause| {
            Error::new(ErrorKind::Storage, format!("the list of devices cannot be read: {cause}"))
        })
    }

    pub(super) async fn start_serving(&self, serving: Serving) -> Result<(), Error> {
        let admitted = self.stored().await?.iter().map(|paired| (paired.digest, None)).collect();
        *self.live() = Live { serving: Some(serving), admitted, offered: None };
        Ok(())
    }

    pub async fn list(&self) -> Result<Listing, Error> {
        let (stored, live) = (self.stored().await?, self.live());
        let describe = |Paired { name, digest, paired_at }| {
            let seen_at = live.admitted.iter().find(|(other, _)| *other == digest).and_then(|(_, at)| *at);
            Device { name, paired_at, seen_at }
        };
        Ok(Listing { serving: live.serving.clone(), devices: stored.into_iter().map(describe).collect() })
    }

    /// It voids an earlier offer.
    pub async fn offer(&self, name: &str) -> Result<Offer, Error> {
        let (name, stored, conflict) =
            (name.trim(), self.stored().await?, |message| Error::new(ErrorKind::Conflict, message));
        let mut live = self.live();
        let serving = live.serving.clone();
        let serving = serving.ok_or_else(|| {
            conflict("AOT does not serve other devices now; start it with --devices IP:PORT")
        })?;
        if !names::is_usable(name) {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "give the device a name of 1 to 64 ordinary characters",
            ));
        } else if stored.iter().any(|paired| is_named(paired, name)) {
            return Err(conflict("a device has that name already; revoke it first, or choose another"));
        } else if stored.len() >= MAX_DEVICES {
            return Err(conflict("eight devices are paired, which is the most; revoke one first"));
        }
        let (code, expires_at) = (Token::generate(), clock::wall() + OFFER_MS);
        live.offered = Some((name.into(), Token::digest_of(code.expose()), expires_at));
        Ok(Offer {
            serving: Serving { url: format!("{}#pair-{}", serving.url, code.expose()), ..serving },
            expires_at,
        })
    }

    /// A code works once, and gives the device its token.
    pub(super) async fn redeem(&self, code: &str) -> Result<Token, Error> {
        let offered = self
            .live()
            .offered
            .take_if(|(_, digest, until)| *digest == Token::digest_of(code) && clock::wall() < *until);
        let stale = "this code has been used, or is over ten minutes old; look at the list of devices, and pair again";
        let ((name, ..), token) =
            (offered.ok_or_else(|| Error::new(ErrorKind::NotFound, stale))?, Token::generate());
        let (_alone, digest) = (self.changing.lock().await, Token::digest_of(token.expose()));
        let mut stored = self.stored().await?;
        stored.push(Paired { name, digest, paired_at: clock::wall() });
        self.client.stash(STASH, stored.encode().into()).await?;
        self.live().admitted.push((digest, None));
        Ok(token)
    }

    /// It is shut out at once, even if the profile cannot be written.
    pub async fn revoke(&self, name: &str) -> Result<(), Error> {
        let _alone = self.changing.lock().await;
        let was_offered =
            self.live().offered.take_if(|(offered, ..)| names::fold(offered) == names::fold(name)).is_some();
        let mut stored = self.stored().await?;
        let Some(gone) = stored.extract_if(.., |paired| is_named(paired, name)).next() else {
            let unknown = Error::new(ErrorKind::NotFound, format!("there is no device named {name:?}"));
            return if was_offered { Ok(()) } else { Err(unknown) };
        };
        self.live().admitted.retain(|(digest, _)| *digest != gone.digest);
        self.client.stash(STASH, stored.encode().into()).await
    }

    /// Says whether the device with this digest is paired, and notes that it is there.
    pub(super) fn admit(&self, device: &Hash) -> bool {
        let mut live = self.live();
        live.admitted
            .iter_mut()
            .find(|(digest, _)| digest == device)
            .map(|(_, seen_at)| *seen_at = Some(clock::wall()))
            .is_some()
    }
}
