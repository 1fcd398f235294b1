//! `node.toml`.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;

use aot_net::Proxy;
use aot_wire::directory::{Role, check_address, check_name, is_onion, split_address};
use serde::Deserialize;

const VERSION: u32 = 1;
const MAX_LISTENERS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "known_version")]
    version: u32,
    #[serde(deserialize_with = "name")]
    pub name: String,
    pub role: Role,
    #[serde(deserialize_with = "address")]
    pub address: String,
    /// Never empty.
    #[serde(deserialize_with = "socket_addresses")]
    pub listen: Vec<SocketAddr>,
    #[serde(default, deserialize_with = "proxy")]
    proxy: Option<String>,
    #[serde(default, deserialize_with = "optional_socket_address")]
    pub metrics: Option<SocketAddr>,
    pub directory: PathBuf,
    pub key: PathBuf,
    pub data: PathBuf,
    #[serde(default)]
    pub limits: Limits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    pub connections: NonZeroU32,
    pub connections_per_client: NonZeroU32,
    pub submissions_per_second: NonZeroU32,
    pub transfers_per_second: NonZeroU32,
    pub requests_per_second: NonZeroU32,
    pub pir_key_memory_mib: NonZeroU32,
    pub by_connection: bool,
}

impl Default for Limits {
    fn default() -> Self {
        let positive = |value| NonZeroU32::new(value).expect("every default is positive");
        Self {
            connections: positive(2048),
            connections_per_client: positive(512),
            submissions_per_second: positive(100),
            transfers_per_second: positive(50),
            requests_per_second: positive(200),
            pir_key_memory_mib: positive((aot_mixnet::PIR_KEY_MEMORY >> 20) as u32),
            by_connection: false,
        }
    }
}

fn known_version<'de, D: serde::Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    match u32::deserialize(input)? {
        VERSION => Ok(VERSION),
        other => {
            Err(serde::de::Error::custom(format!("this release does not know version {other}; upgrade aot")))
        }
    }
}

fn checked<'de, D: serde::Deserializer<'de>>(
    input: D,
    check: fn(&str) -> Result<(), &'static str>,
) -> Result<String, D::Error> {
    let text = String::deserialize(input)?;
    check(&text).map(|()| text).map_err(|problem| serde::de::Error::custom(format!("a node {problem}")))
}

fn name<'de, D: serde::Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    checked(input, check_name)
}

fn address<'de, D: serde::Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    checked(input, check_address)
}

fn socket_address<E: serde::de::Error>(text: &str) -> Result<SocketAddr, E> {
    let hint = "expected an IP address and a port, such as \"0.0.0.0:8443\" or \"[::]:8443\"";
    text.trim().parse().map_err(|_| E::custom(hint))
}

fn socket_addresses<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Vec<SocketAddr>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected an IP address and a port in quotes, or a list of them")]
    enum Listed {
        One(String),
        Several(Vec<String>),
    }
    match Listed::deserialize(input)? {
        Listed::One(text) => Ok(vec![socket_address(&text)?]),
        Listed::Several(texts) if (1..=MAX_LISTENERS).contains(&texts.len()) => {
            texts.iter().map(|text| socket_address(text)).collect()
        }
        Listed::Several(_) => Err(serde::de::Error::custom(format!("list 1 to {MAX_LISTENERS} addresses"))),
    }
}

fn proxy<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let url = String::deserialize(input)?;
    url.parse::<Proxy>().map(|_| Some(url)).map_err(serde::de::Error::custom)
}

fn optional_socket_address<'de, D: serde::Deserializer<'de>>(
    input: D,
) -> Result<Option<SocketAddr>, D::Error> {
    socket_address(&String::deserialize(input)?).map(Some)
}

impl Config {
    /// An error names its line and shows it.
    pub fn parse(text: &str) -> Result<Self, String> {
        toml::from_str(text).map_err(|error| aot_wire::text::for_terminal(error.to_string().trim_end()))
    }

    pub fn proxy(&self) -> Option<Proxy> {
        self.proxy.as_ref()?.parse().ok()
    }

    /// A new file, with every setting explained. The name and the address have been checked.
    pub(crate) fn template(name: &str, role: Role, address: &str, listen: &[SocketAddr]) -> String {
        let Limits {
            connections,
            connections_per_client,
            submissions_per_second,
            transfers_per_second,
            requests_per_second,
            pir_key_memory_mib,
            ..
        } = Limits::default();
        let listen = match listen {
            [one] => format!("\"{one}\""),
            several => format!("{:?}", several.iter().map(SocketAddr::to_string).collect::<Vec<_>>()),
        };
        // Tor hands an onion service all its callers from one address.
        let is_onion = split_address(address).is_some_and(|(host, _)| is_onion(host));
        let unless_onion = if is_onion { "" } else { "# " };
        format!(
            r#"version = {VERSION}

# What the directory says of this node. After a change, run `aot node descriptor`
# and send the result to the authorities.
name = "{name}"
role = "{role}"
address = "{address}"

# Where to accept connections; it may differ from the address behind NAT or in a container.
# For several, write a list: ["0.0.0.0:8443", "[::]:8443"]
listen = {listen}

# Call other nodes only through this SOCKS5 proxy. It takes Tor to reach those that are onion services.
{unless_onion}proxy = "socks5h://127.0.0.1:9050"

# Plain HTTP for /metrics and /health. Keep it off the public network.
# metrics = "127.0.0.1:19100"

# Paths are relative to this file. The directory file is read again whenever it changes.
directory = "network.json"
key = "node.key"
data = "data"

# The values shown are the defaults. A client is an IPv4 address or an IPv6 /64. They leave
# room for about 250 `standard` clients behind one address, such as a Tor exit.
[limits]
# When there is no room for a connection, the client with the most loses its idlest.
# connections = {connections}
# connections_per_client = {connections_per_client}

# For each client; a burst of ten seconds' worth is allowed.
# submissions_per_second = {submissions_per_second}
# transfers_per_second = {transfers_per_second}
# requests_per_second = {requests_per_second}

# A board holds a key of about 2 MiB for each client that it answers: two in five, with five boards.
# pir_key_memory_mib = {pir_key_memory_mib}

# Count each connection as a client. Only for a node that everyone reaches through one proxy: it
# lets one user take the shares of many.
{unless_onion}by_connection = {is_onion}
"#
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn template() -> String {
        Config::template("mix-1", Role::Mix, "[::1]:8443", &["[::]:8443".parse().unwrap()])
    }

    #[test]
    fn the_defaults_in_the_comments_are_the_real_ones() {
        let uncommented = template()
            .replace("# conn", "conn")
            .replace("# sub", "sub")
            .replace("# tra", "tra")
            .replace("# req", "req")
            .replace("# pir", "pir")
            .replace("# by_", "by_");
        assert_eq!(Config::parse(&uncommented), Config::parse(&template()));
        assert_eq!(Config::parse(&uncommented).unwrap().limits, Limits::default());
    }

    #[test]
    fn a_mistake_is_reported_with_its_line() {
        for (right, wrong, line, hint) in [
            ("listen = \"[::]:8443\"", "listen = \"8443\"", "line 11", "an IP address and a port"),
            ("role = \"mix\"", "role = \"max\"", "line 6", "`entry`, `mix`, `board`"),
            ("\"mix-1\"", "\"mix 1\"", "line 5", "needs a name"),
            ("key = ", "keys = ", "line 21", "unknown field `keys`"),
            ("# connections = 2048", "connections = 0", "line 28", "nonzero"),
            ("listen = \"[::]:8443\"", "listen = []", "line 11", "list 1 to 16"),
            ("# proxy = \"socks5h", "proxy = \"http", "line 14", "socks5h://HOST:PORT"),
            ("version = 1", "version = 2", "line 1", "upgrade aot"),
        ] {
            let error = Config::parse(&template().replace(right, wrong)).unwrap_err();
            assert!(error.contains(line) && error.contains(hint), "{error}");
        }
    }
}
