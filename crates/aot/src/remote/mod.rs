//! A window from another device: the chat page over TLS, on a link whose traffic does not depend on what happens in it.

mod certificate;
mod devices;
mod frames;
mod server;
mod session;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
pub use devices::{Device, Devices, Listing, Offer};
use tokio::sync::oneshot;

use crate::exit::bad_input;

#[derive(Clone, clap::Args)]
#[group(id = "window")]
pub struct Args {
    /// Serve the page to paired devices over TLS at this address, such as 192.168.1.20:8443; then see `aot device pair`
    #[arg(long, value_name = "IP:PORT")]
    devices: Option<SocketAddr>,
    /// The name or address, with the port if it differs, by which they reach it
    #[arg(long, value_name = "HOST[:PORT]", requires = "devices", value_parser = parse_host)]
    devices_host: Option<String>,
    /// Your own certificate for that name, with its chain, as PEM [default: one that AOT makes]
    #[arg(long, value_name = "FILE", requires_all = ["devices_host", "devices_key"])]
    devices_cert: Option<PathBuf>,
    /// Its private key, as PEM
    #[arg(long, value_name = "FILE", requires = "devices_cert")]
    devices_key: Option<PathBuf>,
}

/// Serves until it is dropped.
pub struct Window {
    _stop: oneshot::Sender<()>,
}

fn has_port(host: &str) -> bool {
    aot_wire::directory::split_address(host).is_some()
}

fn parse_host(text: &str) -> Result<String, &'static str> {
    let is_usable = has_port(text) || has_port(&format!("{text}:1"));
    is_usable
        .then(|| text.into())
        .ok_or("give a name such as home.example.org, or an IP address; IPv6 goes in brackets")
}

impl Args {
    /// All that can be checked before the profile is open.
    pub fn check(&self) -> Result<()> {
        if self.devices.is_some_and(|address| address.ip().is_unspecified()) && self.devices_host.is_none() {
            return Err(bad_input(
                "that --devices address stands for every interface; say which one devices use, with --devices-host",
            ));
        }
        self.own_certificate().map(drop)
    }

    fn own_certificate(&self) -> Result<Option<certificate::Certificate>> {
        self.devices_cert
            .as_ref()
            .zip(self.devices_key.as_ref())
            .map(|(chain, key)| certificate::read(chain, key))
            .transpose()
    }

    pub async fn open(&self, devices: &Devices) -> Result<Option<Window>> {
        let Some(address) = self.devices else { return Ok(None) };
        let listener = aot_node::bind(address, "the page for devices")?;
        let address = listener.local_addr()?;
        let host = match self.devices_host.clone() {
            Some(host) if has_port(&host) => host,
            Some(host) => format!("{host}:{}", address.port()),
            None => address.to_string(),
        };
        let certificate = match self.own_certificate()? {
            Some(own) => own,
            None => certificate::self_made(devices.client()).await?,
        };
        let is_self_made = self.devices_cert.is_none();
        devices
            .start_serving(devices::Serving {
                url: format!("https://{host}/"),
                fingerprint: certificate.fingerprint,
                is_self_made,
            })
            .await?;
        note!("Paired devices can open https://{host}/. Pair one with `aot device pair NAME`.");
        Ok(Some(Window {
            _stop: server::spawn(listener.into_std()?, certificate.acceptor, devices.clone())?,
        }))
    }
}
