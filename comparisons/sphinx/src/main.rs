//! Runs `aot bench net` between two measurements of three Sphinx hops, and prints the ratios.
//!
//! The Sphinx side is its packet processing alone: no sockets, TLS, replay check, dummies or disk.
//! Two releases of the crate are measured, because they differ greatly.
//! Arguments: the `aot` binary, then any for `aot bench net`.

use std::error::Error;
use std::hint::black_box;
use std::process::{Command, Stdio};
use std::time::Instant;

const PAYLOAD_BYTES: usize = 2048;
const PACKETS: usize = 3000;

/// Defines a function that gives the median microseconds for one packet to pass three hops.
macro_rules! three_hops {
    ($name:ident, $sphinx:ident, $x25519:ident) => {
        fn $name() -> Result<f64, Box<dyn Error>> {
            use $sphinx::header::delays::Delay;
            use $sphinx::route::{Destination, DestinationAddressBytes, Node, NodeAddressBytes};
            use $sphinx::{ProcessedPacketData, SphinxPacket, SphinxPacketBuilder};

            let keys = [1, 2, 3].map(|seed| $x25519::StaticSecret::from([seed; 32]));
            let address = NodeAddressBytes::from_bytes([1; 32]);
            let route = keys.each_ref().map(|key| Node::new(address, key.into()));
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
    };
}

three_hops!(release_0_6, sphinx_0_6, x25519_2);
three_hops!(release_0_8, sphinx_0_8, x25519_3);

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let aot = arguments.next().ok_or("usage: compare-sphinx PATH_TO_AOT [ARGUMENTS FOR aot bench net]")?;
    let before = [release_0_6()?, release_0_8()?];
    let output = Command::new(aot)
        .args(["bench", "net", "--json"])
        .args(arguments)
        .stderr(Stdio::inherit())
        .output()?;
    let after = [release_0_6()?, release_0_8()?];

    let report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let ours = report["cpu_us_per_message"]["total"].as_f64().ok_or("the report has no total")?;
    println!("{report}");
    for (index, release) in ["0.6", "0.8"].iter().enumerate() {
        // The faster of the two, which is the harder to beat.
        let sphinx = before[index].min(after[index]);
        println!(
            "sphinx-packet {release}: three hops {sphinx:.0} µs; our {ours:.0} µs are {:.2} times that",
            ours / sphinx
        );
    }
    Ok(())
}
