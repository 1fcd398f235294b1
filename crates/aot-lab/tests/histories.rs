//! A few random histories, and the control.

use aot_lab::experiment::histories::Histories;
use aot_lab::experiment::{Experiment, Findings};
use aot_lab::report::Progress;

#[test]
fn random_histories_keep_the_promises() {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let histories = Histories { runs: number("AOT_HISTORIES", 12), first: true, eager: false };
    let judged = histories.run(number("AOT_SEED", 1), &Progress::hidden()).unwrap();
    judged.tables().iter().for_each(|table| println!("{table}"));
    assert_eq!(judged.failures, 0, "{:?}", judged.failed);
    assert!(judged.checked.deliveries_owed > 0);
}

#[test]
fn eager_clients_fail_and_the_history_shrinks_to_a_few_steps() {
    let judged = Histories { runs: 1, first: true, eager: true }.run(1, &Progress::hidden()).unwrap();
    assert_eq!(judged.examples[0].breach.rule, "requests do not depend on mail");
    assert!(judged.examples[0].steps.len() <= 3, "{:?}", judged.examples);
}
