//! `aot bench ot`: both halves of a transfer over five logs, through the code and the formats of a round.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use aot_lab::sim::line::{HTTP_BYTES, framed};
use aot_ot::{Blind, Element};
use aot_pir::{Format, RecordSource};
use aot_wire::codec::Wire;
use aot_wire::crypto::{Pir, PirKey, PirPart, PirServer, Real, RelayedKeys, Secret, SystemRandom, random};
use aot_wire::envelope::Tagged;
use aot_wire::keys::{NodeKeys, NodeSeed};
use aot_wire::message::{
    KeyPiece, MAX_PIECE_BYTES, Part, QUERIES_PER_KEY, RecordHalf, Transfer, Transferred, Window,
};
use aot_wire::record::{self, Record};
use aot_wire::tray::{Aim, Event, Hatch, LogRange, Pending, Retrieval, Transfers, Tray, Want};
use rand::RngExt;
use serde::Serialize;

use super::{quantile, rounded};
use crate::output::say_json;

const WINDOWS: [u32; 5] = [1024, 4096, 8192, 16_384, 65_536];
const LOGS: u32 = 5;
const BATCH: usize = 16;
/// Each time, one transfer alone and then a batch.
const REPEATS: usize = 5;

#[derive(Serialize)]
struct Row {
    window: u32,
    /// For a transfer that is answered alone, and for each of a batch.
    board_ms: f64,
    batched_board_ms: f64,
    client_ms: f64,
    wire_bytes: usize,
    append_us: f64,
    kernel: &'static str,
}

struct Log {
    keys: NodeKeys,
    cells: Vec<Tagged>,
    records: Vec<Record>,
}

impl RecordSource for Log {
    fn read(&self, position: u64, record: &mut Record) -> io::Result<()> {
        *record = *self.records.get(position as usize).ok_or(io::ErrorKind::NotFound)?;
        Ok(())
    }
}

impl Log {
    fn sealed(len: u32) -> Self {
        let keys = NodeKeys::new(&NodeSeed::random(&mut SystemRandom));
        let cells: Vec<Tagged> = (0..len).map(|_| Tagged::dummy(&Real, &mut SystemRandom)).collect();
        let seal = |(position, cell): (u64, &Tagged)| {
            record::seal(&Real, &keys, position, cell, &cell.digest(), &mut SystemRandom)
        };
        Self { records: (0..).zip(&cells).map(seal).collect(), keys, cells }
    }
}

struct Client {
    tray: Tray,
    hatch: Hatch,
    transfers: Transfers,
    /// As the board holds it.
    key: PirKey,
}

fn on_the_wire(request: usize, reply: usize) -> usize {
    (framed(HTTP_BYTES + request) + framed(reply)) as usize
}

fn timed<T>(milliseconds: &mut f64, work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = work();
    *milliseconds += started.elapsed().as_secs_f64() * 1e3;
    result
}

pub fn run(json: bool) -> Result<()> {
    let largest = WINDOWS[WINDOWS.len() - 1];
    note!("Sealing {largest} records ...");
    let logs: Vec<Log> = (0..LOGS).map(|_| Log::sealed(largest.div_ceil(LOGS))).collect();
    let rows: Vec<Row> = WINDOWS.iter().map(|window| measure(*window, &logs)).collect::<Result<_>>()?;
    if json {
        return say_json(&rows);
    }
    say!("window  board ms  in a batch  client ms  wire bytes  append µs");
    for Row { window, board_ms, batched_board_ms, client_ms, wire_bytes, append_us, .. } in rows {
        say!(
            "{window:>6}  {board_ms:>8.2}  {batched_board_ms:>10.2}  {client_ms:>9.2}  {wire_bytes:>10}  {append_us:>9.1}"
        );
    }
    note!(
        "Medians of {REPEATS} on one thread with the {} kernel, alone and in batches of {BATCH}. Each transfer has its share of the key, and the work of all {LOGS} boards.",
        aot_pir::kernel_name()
    );
    Ok(())
}

fn measure(len: u32, logs: &[Log]) -> Result<Row> {
    let range = |(place, log): (u32, &Log)| {
        let window = Window::over(0..((len + place) / LOGS).into());
        LogRange { board: log.keys.id(), part: Part { log: place as u8, window } }
    };
    let ranges: Vec<LogRange> = (0..).zip(logs).map(range).collect();
    let (mut append_ms, mut board_key_ms, mut client_key_ms, mut key_bytes) = (0.0, 0.0, 0.0, 0);
    let mut servers = Vec::new();
    for (range, log) in ranges.iter().zip(logs) {
        let server = Real.server(range.part.window.len as usize);
        timed(&mut append_ms, || server.ready(0..range.part.window.len.into(), log))?;
        servers.push(server);
    }
    let mut clients = Vec::new();
    for _ in 0..BATCH {
        let (tray, mut transfers) = (Tray::default(), Transfers::new(ranges[0].board, Retrieval::Pir));
        let mut hatch = Hatch::new(tray.clone(), Arc::new(Real), Box::new(SystemRandom));
        let (id, uploaded) = timed(&mut client_key_ms, || transfers.make_key(&mut hatch));
        let key =
            timed(&mut board_key_ms, || Real.key(Format::Short, &uploaded)).context("the key was refused")?;
        transfers.use_new_key();
        let piece = |bytes: &[u8]| {
            KeyPiece { key: id, replaces: Some(id), offset: 0, bytes: bytes.to_vec() }.encode()
        };
        key_bytes = uploaded
            .chunks(MAX_PIECE_BYTES)
            .map(|bytes| on_the_wire(piece(bytes).len(), 0u32.encode().len()))
            .sum();
        clients.push(Client { tray, hatch, transfers, key });
    }

    let (mut alone, mut batched, mut client_ms, mut wire_bytes) = (Vec::new(), Vec::new(), Vec::new(), 0);
    for (count, board_ms) in [(1, &mut alone), (BATCH, &mut batched)] {
        for _ in 0..REPEATS {
            let cost = round(&mut clients[..count], &ranges, logs, &servers)?;
            board_ms.push(cost.board_ms / count as f64);
            client_ms.push(cost.client_ms / count as f64);
            wire_bytes = cost.wire_bytes;
        }
    }
    let with_key = |times: &mut [f64], keys_ms: f64| {
        rounded(quantile(times, 0.5) + keys_ms / BATCH as f64 / f64::from(QUERIES_PER_KEY))
    };
    Ok(Row {
        window: len,
        board_ms: with_key(&mut alone, board_key_ms),
        batched_board_ms: with_key(&mut batched, board_key_ms),
        client_ms: with_key(&mut client_ms, client_key_ms),
        wire_bytes: wire_bytes + key_bytes.div_ceil(QUERIES_PER_KEY as usize),
        append_us: rounded(append_ms * 1e3 / f64::from(len)),
        kernel: aot_pir::kernel_name(),
    })
}

#[derive(Default)]
struct Cost {
    board_ms: f64,
    client_ms: f64,
    /// Of one transfer.
    wire_bytes: usize,
}

/// Each client fetches a random record, and must get the right one.
fn round(
    clients: &mut [Client],
    ranges: &[LogRange],
    logs: &[Log],
    servers: &[Arc<dyn PirServer>],
) -> Result<Cost> {
    let (mut cost, mut requests, mut awaited) =
        (Cost::default(), Vec::new(), Vec::<(Pending, &Tagged)>::new());
    for Client { tray, hatch, transfers, .. } in clients.iter_mut() {
        let log = SystemRandom.random_range(0..ranges.len());
        let position = SystemRandom.random_range(0..ranges[log].part.window.len.into());
        let cell = &logs[log].cells[position as usize];
        tray.lock().wants = vec![(0, Want { board: ranges[log].board, position, tag: cell.tag, seen_at: 0 })];
        let asked =
            timed(&mut cost.client_ms, || transfers.request(hatch, 1, ranges.to_vec(), true, Aim::Mail));
        let (transfer, pending) = asked.context("no query was made")?;
        requests.push(transfer.encode());
        awaited.push((pending, cell));
    }
    let keys: Vec<&PirKey> = clients.iter().map(|client| &client.key).collect();
    let replies = timed(&mut cost.board_ms, || answer(&requests, &keys, logs, servers))
        .context("a query was refused")?;
    cost.wire_bytes = on_the_wire(requests[0].len(), replies[0].len());
    for ((client, (pending, cell)), reply) in clients.iter_mut().zip(awaited).zip(replies) {
        let reply = Transferred::decode(&reply)?;
        let (parcel, _) =
            timed(&mut cost.client_ms, || client.transfers.finish(&client.hatch, pending, &reply));
        let is_right = matches!(client.tray.open(&parcel), Some(Event::Transferred { mail: Some(mail), .. }) if mail.tagged == *cell);
        ensure!(is_right, "a transfer gave the wrong record");
    }
    Ok(cost)
}

/// What the answering board and the others do together.
fn answer(
    requests: &[Vec<u8>],
    keys: &[&PirKey],
    logs: &[Log],
    servers: &[Arc<dyn PirServer>],
) -> Option<Vec<Vec<u8>>> {
    let transfers: Vec<Transfer> =
        requests.iter().map(|request| Transfer::decode(request).ok()).collect::<Option<_>>()?;
    let (elements, mut key_halves): (Vec<Element>, _) =
        (transfers.iter().map(|transfer| transfer.key_half).collect(), Vec::new());
    for (place, log) in logs.iter().enumerate() {
        let (answers, proof) = RelayedKeys::answer(
            &Real,
            &log.keys.transfer,
            &elements,
            &Blind::new(random(&mut SystemRandom)),
        )?;
        let is_sound = place == 0 || Real.check(&log.keys.transfer.public_key(), &elements, &answers, &proof);
        key_halves.push(is_sound.then_some(answers)?);
    }
    let parts = transfers[0].parts.iter().zip(logs).zip(servers).map(|((part, source), server)| {
        let window = aot_pir::Window { first: 0, stride: 1, len: part.window.len as usize };
        PirPart { server: &**server, window, source }
    });
    let queries = transfers.iter().zip(keys).filter_map(|(transfer, key)| match &transfer.record_half {
        RecordHalf::Pir { query, .. } => Some((*key, &query[..])),
        RecordHalf::Direct => None,
    });
    let reply = |(index, record_half): (usize, Option<Vec<u8>>)| {
        let key_halves = key_halves.iter().map(|answers| Some(answers[index])).collect();
        Some(Transferred { key_halves, uncopied: Vec::new(), record_half: record_half? }.encode())
    };
    Pir::answer(&Real, &parts.collect::<Vec<_>>(), &queries.collect::<Vec<_>>())
        .into_iter()
        .enumerate()
        .map(reply)
        .collect()
}
