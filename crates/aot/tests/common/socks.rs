//! A SOCKS5 proxy that records what passes through it, as a watcher of one user's line would.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// All that a client sent to a port before that port next answered, and the answer's size.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub at: Instant,
    pub port: u16,
    pub up: usize,
    pub down: usize,
}

#[derive(Default)]
pub struct Record {
    pub exchanges: Vec<Exchange>,
    /// The names that the proxy was asked to resolve.
    pub names: Vec<String>,
    /// The user name of each connection that logged in.
    pub logins: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Logins {
    Ignored,
    /// As Tor does.
    Taken,
    /// Asked for if one is offered, and then found wrong.
    Refused,
}

pub struct Socks {
    pub url: String,
    pub record: Arc<Mutex<Record>>,
}

impl Socks {
    /// Whatever host is named, it connects to that port on 127.0.0.1.
    pub fn start() -> Self {
        Self::with(Logins::Ignored)
    }

    pub fn with(logins: Logins) -> Self {
        let (listener, record) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Record>>::default());
        let (url, shared) = (format!("socks5h://{}", listener.local_addr().unwrap()), record.clone());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let record = shared.clone();
                std::thread::spawn(move || serve(client, logins, &record));
            }
        });
        Self { url, record }
    }
}

fn read(mut stream: &TcpStream, count: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = vec![0; count];
    stream.read_exact(&mut bytes).map(|()| bytes)
}

fn serve(mut client: TcpStream, logins: Logins, record: &Mutex<Record>) -> std::io::Result<()> {
    let logs_in = read(&client, read(&client, 2)?[1].into())?.contains(&2) && logins != Logins::Ignored;
    client.write_all(&[5, if logs_in { 2 } else { 0 }])?;
    if logs_in {
        let user = read(&client, read(&client, 2)?[1].into())?;
        read(&client, read(&client, 1)?[0].into())?;
        record.lock().unwrap().logins.push(user);
        client.write_all(&[1, u8::from(logins == Logins::Refused)])?;
    }
    match read(&client, 4)?[3] {
        3 => {
            let name = read(&client, read(&client, 1)?[0].into())?;
            record.lock().unwrap().names.push(String::from_utf8(name).unwrap());
        }
        kind => _ = read(&client, if kind == 1 { 4 } else { 16 })?,
    }
    let port = u16::from_be_bytes(read(&client, 2)?.try_into().unwrap());
    let node = TcpStream::connect(("127.0.0.1", port))?;
    client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0])?;

    let current = Mutex::new(None::<usize>);
    let pump = |mut from: &TcpStream, mut to: &TcpStream, is_up: bool| {
        let mut buffer = vec![0; 1 << 16];
        to.set_nodelay(true).ok();
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let (mut current, mut record) = (current.lock().unwrap(), record.lock().unwrap());
            if current.is_none_or(|index| is_up && record.exchanges[index].down > 0) {
                *current = Some(record.exchanges.len());
                record.exchanges.push(Exchange { at: Instant::now(), port, up: 0, down: 0 });
            }
            let exchange = &mut record.exchanges[current.unwrap()];
            *(if is_up { &mut exchange.up } else { &mut exchange.down }) += count;
            drop((current, record));
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        to.shutdown(Shutdown::Both).ok();
    };
    std::thread::scope(|scope| {
        scope.spawn(|| pump(&client, &node, true));
        pump(&node, &client, false);
    });
    Ok(())
}
