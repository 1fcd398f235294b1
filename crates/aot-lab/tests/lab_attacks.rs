//! Small seeded runs of each attack: it fails against the product, and succeeds against its control.

use aot_lab::experiment::blending::{Attacker, Blending};
use aot_lab::experiment::disclosure::{Attack, Condition, Disclosure};
use aot_lab::experiment::game::{Game, Tactic};
use aot_lab::experiment::interference::Interference;
use aot_lab::experiment::mixing::{Mixing, Strategy};
use aot_lab::experiment::publication::Publication;
use aot_lab::experiment::resubmission::{Replay, Tagging};
use aot_lab::experiment::senders::Senders;
use aot_lab::experiment::traffic::{Client, Traffic};
use aot_lab::experiment::{Experiment, Findings, Schedule};
use aot_lab::report::Progress;
use aot_lab::sim::{MINUTE, SECOND};

/// Also draws the plots, so that none can break unseen.
fn run<E: Experiment>(experiment: E) -> E::Findings {
    let findings = experiment.run(1, &Progress::hidden()).unwrap();
    findings.plots().iter().for_each(|plot| assert!(plot.to_svg().unwrap().contains("<circle")));
    findings
}

#[test]
fn hostile_nodes_cannot_guess_a_receiver_in_rounds() {
    let rows = run(Game { trials: 25 }).rows;
    assert_eq!(rows.len(), 20);
    for row in rows {
        if row.is_control {
            assert!(row.advantage.low > 0.2, "{row:?}");
        } else {
            assert!(row.advantage.contains(0.0), "{row:?}");
        }
        // A tactic that bites stops some of the mail, and none stops the mail of the user whom it spares.
        let expected = match row.tactic {
            Tactic::Watch | Tactic::AmongFakes => 0.97..1.01,
            Tactic::Lie | Tactic::Stall => 0.3..1.01,
            // A message that is lost also holds back those after it.
            Tactic::BadRecords => 0.1..0.97,
            _ => 0.25..0.97,
        };
        assert!(expected.contains(&row.completed), "{row:?}");
    }
}

#[test]
fn many_messages_give_away_a_user_only_in_the_controls_and_when_rounds_are_disturbed() {
    let found = run(Disclosure { users: 12, duration: 25 * MINUTE, message_gap: 20 * SECOND });
    assert_eq!(found.rows.len(), 21);
    for row in &found.rows {
        let last = row.points.last().unwrap();
        match (row.attack, row.condition) {
            _ if row.is_eager => assert!(row.named_after(10).unwrap().low > found.chance, "{row:?}"),
            _ if row.schedule == Schedule::OwnGaps => assert!(last.named.low > found.chance, "{row:?}"),
            (Attack::WatchingContact, Condition::AlwaysOnline) => {
                assert!(last.named.contains(found.chance) && last.suspects == 11.0, "{row:?}")
            }
            // These two leaks are too slow to name anyone in so short a run.
            (Attack::WatchingContact, Condition::MissedRounds | Condition::ComeAndGo) => {
                assert!(last.suspects < 9.0, "{row:?}")
            }
            // This leak must be learnt from more cells than twelve users send. Here it must only not mislead.
            (Attack::WatchingContact, Condition::BoardsRefuse) => {
                assert!(last.named.high > found.chance, "{row:?}")
            }
            (Attack::WatchingContact, _) => assert!(last.named.low > found.chance, "{row:?}"),
            _ => assert!(last.named.contains(found.chance), "{row:?}"),
        }
    }
}

#[test]
fn size_and_timing_show_a_sender_only_without_padding_cover_or_rounds() {
    let found = run(Traffic { trials: 100 });
    for row in &found.rows {
        let is_right =
            if row.client == Client::Product { row.advantage.contains(0.0) } else { row.advantage.low > 0.3 };
        assert!(is_right, "{row:?}");
    }
    assert_eq!(found.request_bytes.values().map(Vec::len).collect::<Vec<_>>(), [1; 4]);
}

#[test]
fn blending_leaves_the_target_among_the_mixs_dummies_and_alone_without_them() {
    for row in run(Blending { trials: 25 }).rows {
        let expected = match (row.is_defended, row.attacker) {
            (true, Attacker::EntryAndBoard) => 0.17..0.28,
            // One among the eight dummies of a round of 32 envelopes.
            (true, _) => 0.11..0.112,
            (false, _) => 0.99..1.01,
        };
        assert!(expected.contains(&row.named.value), "{row:?}");
    }
}

#[test]
fn a_replayed_or_marked_envelope_comes_out_again_only_in_the_controls() {
    for rows in [run(Replay { trials: 4 }).rows, run(Tagging { trials: 4 }).rows] {
        assert_eq!(rows.iter().filter(|row| row.is_control).count(), 1);
        for row in rows {
            let expected = if row.is_control { (0, 4) } else { (4, 0) };
            assert_eq!((row.published_once, row.published_again), expected, "{row:?}");
            assert!(if row.is_control { row.named.value == 1.0 } else { row.named.value < 0.011 }, "{row:?}");
        }
    }
}

#[test]
fn a_sender_hides_among_all_who_made_the_round_whatever_is_done_to_its_time_or_links() {
    let found = run(Senders {
        users: vec![30],
        duration: 20 * SECOND,
        attacked_users: 8,
        attack_duration: 4 * MINUTE,
    });
    assert_eq!((found.rows.len(), found.attacks.len()), (9, 14));
    for row in found.rows {
        assert_eq!(row.missed, 0, "{row:?}");
        match (row.is_mixed, row.coalition.entries && row.coalition.mixes) {
            (true, true) => assert_eq!(row.set.value, 1.0),
            (true, false) => assert_eq!((row.set.value, row.narrowed), (30.0, 0), "{row:?}"),
            (false, _) => assert!(row.entropy_bits.value < 1.0, "{row:?}"),
        }
    }

    let attack = |interference, schedule| {
        found.attacks.iter().find(|row| (row.interference, row.schedule) == (interference, schedule)).unwrap()
    };
    for row in Interference::ALL.map(|interference| attack(interference, Schedule::Rounds)) {
        assert!((row.named, row.narrowed) == (0, Some(0)) && row.pair_share_of_rounds <= 0.25, "{row:?}");
    }
    assert_eq!(attack(Interference::TimeShiftedSlightly, Schedule::Rounds).target_cells, 48);
    assert_eq!(attack(Interference::UsersBlocked, Schedule::Rounds).set, Some(4.0));
    let marked = attack(Interference::TimeShifted, Schedule::OwnGaps);
    assert!(marked.named > marked.target_cells * 9 / 10, "{marked:?}");
    for steering in [Interference::KeysWithheld, Interference::EntryBlocked] {
        assert!(attack(steering, Schedule::OwnGaps).pair_share_of_rounds > 0.4);
        assert_eq!(attack(steering, Schedule::Rounds).warned, Some(8));
    }
}

#[test]
fn delays_and_entropies_are_within_two_percent_of_the_closed_forms() {
    let rows = run(Mixing { depth: 9, rounds: 3000 }).rows;
    assert!(rows.iter().all(|row| row.error() < 0.02), "{rows:?}");
    let measured = |strategy, figure| {
        rows.iter().find(|row| (row.strategy, row.figure) == (strategy, figure)).unwrap().measured.value
    };
    assert!((measured(Strategy::Pool, "variance") - 20.0).abs() < 0.4);
    let gained =
        measured(Strategy::ProcedureP, "entropy (bits)") - measured(Strategy::NoHolding, "entropy (bits)");
    assert!((gained - 9f64.log2()).abs() < 0.01);
}

#[test]
fn publication_keeps_our_bound_and_from_the_tick_the_papers() {
    let found = run(Publication { users: vec![10, 200], duration: 20 * SECOND });
    for row in &found.rows {
        assert!(row.longest_s <= found.our_bound_s && row.within_paper_bound == 1.0, "{row:?}");
        assert!((row.mean_s.value / row.predicted_s - 1.0).abs() < 0.05, "{row:?}");
    }
}
