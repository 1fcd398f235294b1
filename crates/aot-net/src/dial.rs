//! Opening a TCP connection to a name with several addresses, some of which may be silent (RFC 8305).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use aot_wire::directory::is_onion;
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;

/// How long an address has to itself before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(300);
const MAX_ADDRESSES: usize = 16;

pub(crate) async fn dial(host: &str, port: u16) -> io::Result<TcpStream> {
    if is_onion(host) {
        return Err(io::Error::other(
            "it is an onion service, which only Tor can reach; set Tor as the proxy",
        ));
    }
    let found = lookup_host((host, port)).await;
    let found = found
        .map_err(|error| io::Error::new(error.kind(), format!("its name cannot be looked up: {error}")))?;
    first_to_answer(found.take(MAX_ADDRESSES).collect()).await
}

/// IPv6 and IPv4 take turns, starting with what the system prefers.
fn by_turns(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let (preferred, mut counts) = (addresses.first().map(SocketAddr::is_ipv4), [0, 0]);
    let rank = |address: SocketAddr| {
        let family = usize::from(Some(address.is_ipv4()) != preferred);
        counts[family] += 1;
        ((counts[family], family), address)
    };
    let mut ranked: Vec<_> = addresses.into_iter().map(rank).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

async fn first_to_answer(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut untried, mut attempts) = (by_turns(addresses).into_iter(), JoinSet::new());
    let mut failure = io::Error::other("its name has no address");
    loop {
        if let Some(address) = untried.next() {
            attempts.spawn(TcpStream::connect(address));
        }
        tokio::select! {
            ended = attempts.join_next() => match ended.map(|joined| joined.map_err(io::Error::other).flatten()) {
                Some(Ok(socket)) => return Ok(socket),
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = tokio::time::sleep(HEAD_START), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};
    use tokio::time::timeout;

    use super::*;

    #[tokio::test]
    async fn a_silent_address_and_a_closed_one_do_not_hide_a_working_one() {
        let loopback = SocketAddr::from(([127, 0, 0, 1], 0));
        // A listener whose backlog is full drops new connections without a word.
        let silent = TcpSocket::new_v4().unwrap();
        silent.bind(loopback).unwrap();
        let (silent, mut backlog) = (silent.listen(1).unwrap(), Vec::new());
        let silent_address = silent.local_addr().unwrap();
        while let Ok(socket) = timeout(HEAD_START, TcpStream::connect(silent_address)).await {
            backlog.push(socket.unwrap());
        }
        let closed = TcpListener::bind(loopback).await.unwrap().local_addr().unwrap();
        let working = TcpListener::bind(loopback).await.unwrap();
        let socket = first_to_answer(vec![silent_address, closed, working.local_addr().unwrap()]).await;
        assert_eq!(socket.unwrap().peer_addr().unwrap(), working.local_addr().unwrap());
        assert_eq!(first_to_answer(vec![closed]).await.unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
    }

    #[test]
    fn the_two_families_take_turns() {
        let [a, b, c, d] = ["[::1]:1", "[::2]:1", "[::3]:1", "127.0.0.1:1"].map(|text| text.parse().unwrap());
        assert_eq!(by_turns(vec![a, b, c, d]), [a, d, b, c]);
    }

    #[tokio::test]
    async fn an_onion_name_is_never_looked_up() {
        for name in ["example.onion", "www.Example.ONION."] {
            assert!(dial(name, 1).await.unwrap_err().to_string().contains("only Tor can reach"));
        }
    }
}
