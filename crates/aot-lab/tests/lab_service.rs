//! Small seeded runs of the experiments on how well the network serves its users.

use aot_lab::cheat::Cheat;
use aot_lab::experiment::Experiment;
use aot_lab::experiment::delivery::Delivery;
use aot_lab::experiment::detection::Detection;
use aot_lab::experiment::speed::Speed;
use aot_lab::plan::Preset;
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
        assert_eq!(row.mean_s.is_some_and(|mean| (1.0..120.0).contains(&mean.value)), row.has_probes);
    }
}

const DELIVERY: Delivery = Delivery {
    users: 20,
    preset: Preset::Standard,
    uneven_links: false,
    duration: 8 * MINUTE,
    offline: 15 * MINUTE,
    messages: 10,
    receivers: 1,
    online_only: false,
};

#[test]
fn messages_arrive_soon_also_after_an_invite_and_for_a_receiver_who_was_away() {
    let found = DELIVERY.run(1, &Progress::hidden()).unwrap();
    let online = &found.online;
    assert_eq!(online.arrived, online.sent);
    assert!((4.0..6.0).contains(&online.median_s.value), "{found:?}");
    assert!(
        (180e6..250e6).contains(&online.client_bytes_per_day.value) && online.client_key_bytes_per_day > 1e6,
        "{found:?}"
    );
    assert_eq!(online.first_texts.iter().map(|text| text.arrived).collect::<Vec<_>>(), [5, 5]);
    // The host must hear from the guest, and be heard, before it can write.
    assert!(online.first_texts[0].median_s < 20.0 && online.first_texts[1].median_s < 25.0, "{found:?}");
    assert_eq!(found.returns.iter().map(|back| back.within_5_minutes.value).collect::<Vec<_>>(), [1.0, 1.0]);
}

#[test]
fn the_light_preset_moves_a_third_as_much_also_over_uneven_links() {
    let light = Delivery {
        preset: Preset::Light,
        uneven_links: true,
        duration: 12 * MINUTE,
        online_only: true,
        ..DELIVERY
    };
    let found = light.run(1, &Progress::hidden()).unwrap();
    assert!(found.returns.is_empty() && found.online.arrived == found.online.sent);
    assert!((8.0..14.0).contains(&found.online.median_s.value), "{found:?}");
    assert!((60e6..90e6).contains(&found.online.client_bytes_per_day.value), "{found:?}");
}

#[test]
fn the_timed_run_carries_real_messages_and_the_same_number_for_a_seed() {
    let speed = Speed { users: 10, duration: 2 * MINUTE };
    let [first, second] = [1, 1].map(|seed| speed.run(seed, &Progress::hidden()).unwrap().messages_delivered);
    assert!(first > 5);
    assert_eq!(first, second);
}
