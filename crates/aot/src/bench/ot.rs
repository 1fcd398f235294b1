//! `aot bench ot`: both halves of a transfer, through the code and the formats that a fetch slot uses.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use aot_ot::Blind;
use aot_pir::RecordSource;
use aot_wire::codec::Wire;
use aot_wire::crypto::{Real, Secret, Suite, SystemRandom, random};
use aot_wire::directory::Role;
use aot_wire::envelope::Tagged;
use aot_wire::keys::{NodeKeys, NodeSeed};
use aot_wire::message::QUERIES_PER_KEY;
use aot_wire::message::{Fetch, Fetched, RecordHalf, Window};
use aot_wire::record::{self, Record};
use aot_wire::tray::{Event, Hatch, Retrieval, Transfers, Tray, Want};
use rand::seq::IteratorRandom;
use serde::Serialize;

use super::{quantile, rounded};
use crate::output::say_json;

const WINDOWS: [u32; 4] = [1024, 4096, 16_384, 65_536];
const TRANSFERS: usize = 21;
/// The HTTP headers of a request and its reply, and one TLS record's framing.
const HTTP_BYTES: usize = 110;
const TLS_RECORD_BYTES: usize = 22;

#[derive(Serialize)]
struct Row {
    window: u32,
    board_ms: f64,
    client_ms: f64,
    wire_bytes: usize,
    append_us: f64,
    kernel: &'static str,
}

struct Records(Vec<Record>);

impl RecordSource for Records {
    fn read(&self, position: u64, record: &mut Record) -> io::Result<()> {
        *record = *self.0.get(position as usize).ok_or(io::ErrorKind::NotFound)?;
        Ok(())
    }
}

fn on_the_wire(request: usize, reply: usize) -> usize {
    HTTP_BYTES
        + [request, reply]
            .iter()
            .map(|bytes| bytes + bytes.div_ceil(16 * 1024) * TLS_RECORD_BYTES)
            .sum::<usize>()
}

fn timed<T>(milliseconds: &mut f64, work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = work();
    *milliseconds += started.elapsed().as_secs_f64() * 1e3;
    result
}

pub fn run(json: bool) -> Result<()> {
    let keys = NodeKeys::new(&NodeSeed::random(&mut SystemRandom));
    note!("Sealing {} records ...", WINDOWS[3]);
    let cells: Vec<Tagged> = (0..WINDOWS[3]).map(|_| Tagged::dummy(&Real, &mut SystemRandom)).collect();
    let records = Records(
        (0..)
            .zip(&cells)
            .map(|(position, cell)| {
                record::seal(&Real, &keys, position, cell, &cell.digest(), &mut SystemRandom)
            })
            .collect(),
    );
    let rows: Vec<Row> =
        WINDOWS.iter().map(|window| measure(*window, &keys, &cells, &records)).collect::<Result<_>>()?;
    if json {
        return say_json(&rows);
    }
    say!("window  board ms  client ms  wire bytes  append µs");
    rows.iter().for_each(|row| {
        say!(
            "{:>6}  {:>8.2}  {:>9.2}  {:>10}  {:>9.1}",
            row.window,
            row.board_ms,
            row.client_ms,
            row.wire_bytes,
            row.append_us
        )
    });
    note!(
        "Medians of {TRANSFERS} transfers on one thread with the {} kernel; each has its share of the key.",
        aot_pir::kernel_name()
    );
    Ok(())
}

fn measure(len: u32, keys: &NodeKeys, cells: &[Tagged], records: &Records) -> Result<Row> {
    let (board, rng, server) = (
        keys.describe("board", Role::Board, "localhost:1"),
        &mut SystemRandom,
        Real.pir_server(len as usize),
    );
    let (mut append_ms, mut board_key_ms, mut client_key_ms) = (0.0, 0.0, 0.0);
    timed(&mut append_ms, || server.ready(0..len.into(), records))?;
    let (mut transfers, tray) = (Transfers::new(board.id, Retrieval::Pir), Tray::default());
    let mut hatch = Hatch::new(tray.clone(), Arc::new(Real), Box::new(SystemRandom));
    let uploaded = timed(&mut client_key_ms, || transfers.next_key(&mut hatch)).context("no key was made")?;
    let key = timed(&mut board_key_ms, || Real.pir_key(&uploaded)).context("the key was refused")?;
    transfers.key_uploaded(true);

    let (per_key, mut wire_bytes) = (f64::from(QUERIES_PER_KEY), 0);
    let (mut board_ms, mut client_ms) =
        ([board_key_ms / per_key; TRANSFERS], [client_key_ms / per_key; TRANSFERS]);
    let mut positions: Vec<u64> = (0..len.into()).sample(rng, TRANSFERS);
    for (board_ms, client_ms) in board_ms.iter_mut().zip(&mut client_ms) {
        let position = positions.pop().context("the window is too small")?;
        tray.lock().wants =
            vec![Want { board: board.id, position, tag: cells[position as usize].tag, seen_at: 0 }];
        let asked = timed(client_ms, || {
            transfers
                .request(&mut hatch, Window::over(0..len.into()), true, None)
                .map(|(fetch, pending)| (fetch.encode(), pending))
        });
        let (request, pending) = asked.context("no query was made")?;
        let reply = timed(board_ms, || {
            let Fetch { key_half, record_half: RecordHalf::Pir { query, .. }, .. } =
                Wire::decode(&request).ok()?
            else {
                return None;
            };
            let key_half = Real.answer_key(&keys.transfer, &key_half, &Blind::new(random(rng))).ok()?;
            let record_half = server.answer(
                &key,
                aot_pir::Window { first: 0, stride: 1, len: len as usize },
                &query,
                records,
            )?;
            Some(Fetched { key_half, record_half }.encode())
        });
        let reply = reply.context("the query was refused")?;
        let opened = timed(client_ms, || transfers.finish(&hatch, &board, pending, true, Ok(reply.clone())));
        ensure!(
            matches!(tray.open(&opened), Some(Event::Transferred { mail: Some((_, cell)), .. }) if *cell == cells[position as usize]),
            "a transfer gave the wrong record"
        );
        wire_bytes = on_the_wire(request.len(), reply.len())
            + on_the_wire(uploaded.encode().len(), 1).div_ceil(QUERIES_PER_KEY as usize);
    }
    Ok(Row {
        window: len,
        board_ms: rounded(quantile(&mut board_ms, 0.5)),
        client_ms: rounded(quantile(&mut client_ms, 0.5)),
        wire_bytes,
        append_us: rounded(append_ms * 1e3 / f64::from(len)),
        kernel: aot_pir::kernel_name(),
    })
}
