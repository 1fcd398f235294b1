//! The trace leaves out the bytes that are encrypted or blinded. With real cryptography, they must be new each
//! time and follow from nothing that a node knows.

mod common;

use std::collections::BTreeSet;

use aot_lab::sim::{Habits, Party, SECOND, World, stream};
use aot_wire::codec::Wire;
use aot_wire::crypto::Real;
use aot_wire::envelope::{RoundEnvelope, Tagged};
use aot_wire::message::{RecordHalf, Route, Transfer};
use aot_wire::params::Params;
use common::*;

/// Envelopes, key halves and queries. The network, the mail and the schedule are the same in every run.
fn hidden_bytes(secret_coins: u64) -> [Vec<Vec<u8>>; 3] {
    let mut world = World::new(real(1, Params { window: 256, probe_one_in: 1000, ..Params::DEMO }));
    world.add_user(Habits { secret_coins, ..Habits::default() });
    world.add_user(Habits::default());
    world.introduce(0, 1);
    world.send(1, 0, "mail");
    let seen = Shared::<[Vec<Vec<u8>>; 3]>::default();
    let sink = seen.clone();
    world.interpose(move |visit| {
        let [envelopes, key_halves, queries] = &mut *sink.borrow_mut();
        match (visit.from, visit.route) {
            (Party::User(0), Route::RoundSubmit) => {
                let envelope = RoundEnvelope::decode(&visit.body).unwrap();
                envelopes.extend((envelope.key != [0; 32]).then(|| envelope.sealed.to_vec()));
            }
            (Party::User(0), Route::Transfer) => {
                let transfer = Transfer::decode(&visit.body).unwrap();
                key_halves.push(transfer.key_half.to_vec());
                if let RecordHalf::Pir { query, .. } = transfer.record_half {
                    queries.push(query);
                }
            }
            _ => {}
        }
        visit.serve()
    });
    world.run_for(6 * SECOND);
    assert_eq!(world.texts(0, 1), ["mail"]);
    seen.take()
}

/// Counted from the end, since a format may begin with a fixed heading.
fn repeated_blocks<'a>(values: impl IntoIterator<Item = &'a Vec<u8>>) -> usize {
    let mut seen = BTreeSet::new();
    values.into_iter().flat_map(|value| value.rchunks_exact(16)).filter(|block| !seen.insert(*block)).count()
}

#[test]
fn no_hidden_bytes_repeat_within_a_run_or_follow_from_what_two_runs_share() {
    let [one, other, again] = [1, 2, 1].map(hidden_bytes);
    for (index, kind) in ["envelopes", "key halves", "queries"].into_iter().enumerate() {
        assert!(one[index].len() > 8, "{kind}");
        assert_eq!(repeated_blocks(one[index].iter().chain(&other[index])), 0, "{kind}");
        assert!(repeated_blocks(one[index].iter().chain(&again[index])) > 8, "the control for {kind}");
    }
}

#[test]
fn a_mix_cannot_tell_cover_by_its_bytes() {
    let mut rng = stream(1, "cover", 0);
    let cells: Vec<_> = (0..50).map(|_| Tagged::dummy(&Real, &mut rng).to_bytes()).collect();
    assert_eq!(repeated_blocks(&cells), 0);
}
