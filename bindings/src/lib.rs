//! `aot-client` as UniFFI can carry it. Its methods mean what they do there.

mod records;

use std::time::Duration;

use aot_client::{Link, Options, Outgoing, Passphrase, Picture, Query};
use tokio::sync::Mutex;

use self::records::{AotError, Contact, Event, Message, Request, Status};

uniffi::setup_scaffolding!();

type Result<T> = std::result::Result<T, AotError>;

/// An open profile. Every method works offline, and none changes what shows on the network.
#[derive(uniffi::Object)]
pub struct Client {
    inner: aot_client::Client,
    events: Mutex<aot_client::Events>,
}

impl From<aot_client::Client> for Client {
    fn from(inner: aot_client::Client) -> Self {
        Self { events: Mutex::new(inner.events()), inner }
    }
}

fn options(proxy: Option<String>) -> Result<Options> {
    Ok(proxy.map_or(Ok(Options::default()), |url| Options::default().proxy(&url))?)
}

fn all<T, U: From<T>>(items: Vec<T>) -> Vec<U> {
    items.into_iter().map(U::from).collect()
}

#[uniffi::export]
impl Client {
    /// Makes a profile in an absent or empty folder, for the network whose directory is the file `network`.
    #[uniffi::constructor(default(passphrase = None))]
    pub async fn create(folder: String, network: String, passphrase: Option<String>) -> Result<Self> {
        Ok(aot_client::Client::create(folder, network, passphrase.map(Passphrase::from).as_ref())
            .await?
            .into())
    }

    /// Makes a profile from a link, and adds its maker as `name`. They chose the network, and can see this
    /// machine's address unless there is a proxy.
    #[uniffi::constructor(default(passphrase = None, proxy = None))]
    pub async fn join(
        folder: String,
        link: String,
        name: String,
        passphrase: Option<String>,
        proxy: Option<String>,
    ) -> Result<Self> {
        let (link, passphrase) =
            (Link::resolve(&link, &options(proxy)?).await?, passphrase.map(Passphrase::from));
        Ok(aot_client::Client::join(folder, &link, &name, passphrase.as_ref()).await?.into())
    }

    /// Opens a profile, offline. Only one process can have it open.
    #[uniffi::constructor(default(passphrase = None))]
    pub async fn open(folder: String, passphrase: Option<String>) -> Result<Self> {
        Ok(aot_client::Client::open(folder, passphrase.map(Passphrase::from).as_ref()).await?.into())
    }

    /// Starts the schedule, through a proxy such as socks5h://127.0.0.1:9050 if one is given.
    #[uniffi::method(default(proxy = None))]
    pub async fn go_online(&self, proxy: Option<String>) -> Result<()> {
        Ok(self.inner.go_online(options(proxy)?).await?)
    }

    /// Goes offline and lets go of the profile.
    pub async fn stop(&self) {
        self.inner.close().await;
    }

    /// The next change since the profile was opened, or nothing once it has been stopped.
    pub async fn next_event(&self) -> Option<Event> {
        self.events.lock().await.next().await.map(Event::from)
    }

    pub async fn status(&self) -> Result<Status> {
        Ok(self.inner.status().await?.into())
    }

    /// What anyone needs to call this profile.
    pub async fn address(&self) -> Result<String> {
        Ok(self.inner.address().await?)
    }

    /// Adds a contact, and returns their one-time invite. As a link it also says how to find the network.
    #[uniffi::method(default(link = false))]
    pub async fn invite(&self, name: String, link: bool) -> Result<String> {
        Ok(if link { self.inner.invite_link(&name).await } else { self.inner.invite(&name).await }?)
    }

    /// Adds a contact from their invite or address.
    pub async fn add_contact(&self, name: String, code: String) -> Result<Contact> {
        Ok(self.inner.add_contact(&name, &code).await?.into())
    }

    pub async fn contacts(&self) -> Result<Vec<Contact>> {
        Ok(all(self.inner.contacts().await?))
    }

    /// Erases a contact with their keys, messages and files.
    pub async fn remove_contact(&self, name: String) -> Result<()> {
        Ok(self.inner.remove_contact(&name).await?)
    }

    /// The calls that wait for an answer.
    pub async fn requests(&self) -> Result<Vec<Request>> {
        Ok(all(self.inner.requests().await?))
    }

    pub async fn accept(&self, request_id: String, name: String) -> Result<Contact> {
        Ok(self.inner.accept(&request_id, &name).await?.into())
    }

    pub async fn refuse(&self, request_id: String) -> Result<()> {
        Ok(self.inner.refuse(&request_id).await?)
    }

    /// Queues a text to a contact, a group or a channel.
    #[uniffi::method(default(reply_to = None))]
    pub async fn send_text(&self, name: String, text: String, reply_to: Option<u64>) -> Result<Message> {
        Ok(self.inner.send(&name, Outgoing::text(&text).replying_to(reply_to)).await?.into())
    }

    pub async fn send_file(&self, name: String, file_name: String, content: Vec<u8>) -> Result<Message> {
        Ok(self.inner.send_file(&name, &file_name, content).await?.into())
    }

    /// Queues a photo, shrunk and without its metadata. Shrinking holds up the caller for up to a second or so.
    pub async fn send_picture(&self, name: String, photo: Vec<u8>) -> Result<Message> {
        Ok(self.inner.send(&name, Outgoing::picture(&Picture::shrink(&photo)?)).await?.into())
    }

    /// Makes later messages disappear this many seconds after they arrive, or no longer.
    pub async fn set_timer(&self, name: String, seconds: Option<u64>) -> Result<()> {
        Ok(self.inner.set_timer(&name, seconds.map(Duration::from_secs)).await?)
    }

    /// Up to 100 messages: the newest, or the oldest of those whose `order` is above `after`.
    #[uniffi::method(default(name = None, after = None, search = None))]
    pub async fn messages(
        &self,
        name: Option<String>,
        after: Option<u64>,
        search: Option<String>,
    ) -> Result<Vec<Message>> {
        let mut query = Query::default();
        (query.contact, query.after, query.search) = (name, after, search);
        Ok(all(self.inner.messages(query).await?))
    }

    /// The bytes of a received file.
    pub async fn file(&self, message_id: u64) -> Result<Vec<u8>> {
        Ok(self.inner.file(message_id).await?)
    }

    /// A received picture as a JPEG that is drawn afresh, and so is safe to hand to a viewer.
    pub async fn picture(&self, message_id: u64) -> Result<Vec<u8>> {
        Ok(self.inner.picture(message_id).await?.bytes().into())
    }

    pub async fn delete_message(&self, message_id: u64) -> Result<()> {
        Ok(self.inner.delete_message(message_id).await?)
    }
}
