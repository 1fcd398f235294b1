//! Runs `aot bench net` between two measurements of three Sphinx hops, and prints the ratio.
//!
//! The Sphinx side is its packet processing alone: no sockets, TLS, replay check, dummies or disk.
//! Arguments: the `aot` binary, then any for `aot bench net`.

use std::error::Error;
use std::hint::black_box;
use std::process::{Command, Stdio};
use std::time::Instant;

use sphinx_packet::header::delays::Delay;
use sphinx_packet::route::{Destination, DestinationAddressBytes, Node, NodeAddressBytes};
use sphinx_packet::{ProcessedPacketData, SphinxPacket, SphinxPacketBuilder};

const PAYLOAD_BYTES: usize = 2048;
const PACKETS: usize = 3000;

/// The median microseconds for one packet to pass three hops.
fn three_hops() -> Result<f64, Box<dyn Error>> {
    let keys = [1, 2, 3].map(|seed| x25519_dalek::StaticSecret::from([seed; 32]));
    let route = keys.each_ref().map(|key| Node::new(NodeAddressBytes::from_bytes([1; 32]), key.into()));
    let destination = Destination::new(DestinationAddressBytes::from_bytes([2; 32]), [3; 16]);
    let builder = SphinxPacketBuilder::new().with_payload_size(PAYLOAD_BYTES);
    let (message, delays) = ([7; PAYLOAD_BYTES - 64], [Delay::new_from_millis(0); 3]);

    let mut times = Vec::new();
    for _ in 0..PACKETS {
        let mut bytes = builder.build_packet(message, &route, &destination, &delays)?.to_bytes();
        let started = Instant::now();
        for key in &keys {
            bytes = match SphinxPacket::from_bytes(black_box(&bytes))?.process(key)?.data {
                ProcessedPacketData::ForwardHop { next_hop_packet, .. } => next_hop_packet.to_bytes(),
                ProcessedPacketData::FinalHop { payload, .. } => payload.recover_plaintext()?,
            };
        }
        times.push(started.elapsed());
        if bytes != message {
            return Err("a Sphinx packet did not arrive".into());
        }
    }
    times.sort();
    Ok(times[PACKETS / 2].as_secs_f64() * 1e6)
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let aot = arguments.next().ok_or("usage: compare-sphinx PATH_TO_AOT [ARGUMENTS FOR aot bench net]")?;
    let before = three_hops()?;
    let output = Command::new(aot)
        .args(["bench", "net", "--json"])
        .args(arguments)
        .stderr(Stdio::inherit())
        .output()?;
    // The faster of the two, which is the harder to beat.
    let sphinx = before.min(three_hops()?);

    let report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let ours = report["cpu_us_per_message"]["total"].as_f64().ok_or("the report has no total")?;
    println!("{report}");
    println!("three Sphinx hops take {sphinx:.0} µs; our {ours:.0} µs are {:.2} times that", ours / sphinx);
    Ok(())
}
