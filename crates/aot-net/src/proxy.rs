//! SOCKS5, with names resolved by the proxy.

use std::io;
use std::str::FromStr;

use aot_wire::directory::split_address;
use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;
use zeroize::Zeroizing;

#[derive(Clone)]
pub struct Proxy {
    host: String,
    port: u16,
    /// Tor keeps streams with different logins on different circuits.
    login: Option<(String, Zeroizing<String>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a proxy is written socks5h://HOST:PORT or socks5h://USER:PASSWORD@HOST:PORT, such as socks5h://127.0.0.1:9050"
)]
pub struct ProxyError;

impl FromStr for Proxy {
    type Err = ProxyError;

    /// `socks5://` means the same: no name is ever resolved here.
    fn from_str(url: &str) -> Result<Self, ProxyError> {
        let (scheme, rest) = url.trim().trim_end_matches('/').split_once("://").ok_or(ProxyError)?;
        let (login, address) =
            rest.rsplit_once('@').map_or((None, rest), |(login, address)| (Some(login), address));
        let login = login.map(|login| login.split_once(':').ok_or(ProxyError)).transpose()?;
        let is_socks = ["socks5h", "socks5"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
        let (host, port) = split_address(address).filter(|_| is_socks).ok_or(ProxyError)?;
        Ok(Self {
            host: host.into(),
            port,
            login: login.map(|(user, password)| (user.into(), Zeroizing::new(password.into()))),
        })
    }
}

impl std::fmt::Debug for Proxy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Proxy({}:{})", self.host, self.port)
    }
}

impl Proxy {
    pub(crate) async fn connect(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let socket = TcpStream::connect((self.host.as_str(), self.port)).await;
        let socket = socket
            .map_err(|error| io::Error::new(error.kind(), format!("the proxy cannot be reached: {error}")))?;
        let stream = match &self.login {
            Some((user, password)) => {
                Socks5Stream::connect_with_password_and_socket(socket, (host, port), user, password).await
            }
            None => Socks5Stream::connect_with_socket(socket, (host, port)).await,
        };
        stream
            .map(Socks5Stream::into_inner)
            .map_err(|error| io::Error::other(format!("the proxy says: {error}")))
    }
}
