//! Small seeded runs of the experiments on how well the network serves its users.

use aot_lab::cheat::Cheat;
use aot_lab::experiment::Experiment;
use aot_lab::experiment::delivery::Delivery;
use aot_lab::experiment::detection::Detection;
use aot_lab::experiment::speed::Speed;
use aot_lab::report::Progress;
use aot_lab::sim::{HOUR, MINUTE};

#[test]
fn probes_prove_a_cheater_at_each_level_and_without_them_nobody_notices() {
    let detection = Detection { users: 10, cheat: Cheat::Alter, shares: vec![1.0], runs: 2, limit: HOUR };
    let rows = detection.run(1, &Progress::hidden()).unwrap().rows;
    assert_eq!(rows.len(), 6);
    for row in rows {
        let proven = if row.has_probes { 2 } else { 0 };
        assert_eq!((row.proven, row.suspected, row.misdirected), (proven, 0, 0), "{row:?}");
        assert_eq!(row.mean_s.is_some_and(|mean| (66.0..300.0).contains(&mean.value)), row.has_probes);
    }
}

#[test]
fn messages_arrive_soon_also_for_a_receiver_who_was_away() {
    let delivery =
        Delivery { users: 20, duration: 5 * MINUTE, offline: 15 * MINUTE, messages: 10, receivers: 1 };
    let found = delivery.run(1, &Progress::hidden()).unwrap();
    assert_eq!(found.online.arrived, found.online.sent);
    assert!((10.0..25.0).contains(&found.online.median_s.value), "{found:?}");
    assert!((0.6e9..1e9).contains(&found.online.client_bytes_per_day.value), "{found:?}");
    assert_eq!(found.returns.iter().map(|back| back.within_5_minutes.value).collect::<Vec<_>>(), [1.0, 1.0]);
}

#[test]
fn the_timed_run_carries_real_messages_and_the_same_number_for_a_seed() {
    let speed = Speed { users: 10, duration: 2 * MINUTE };
    let [first, second] = [1, 1].map(|seed| speed.run(seed, &Progress::hidden()).unwrap().messages_delivered);
    assert!(first > 5);
    assert_eq!(first, second);
}
