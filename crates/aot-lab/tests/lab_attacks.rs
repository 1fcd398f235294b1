//! Small seeded runs of each attack: it fails against the product, and succeeds against its control.

use aot_lab::experiment::Experiment;
use aot_lab::experiment::Findings;
use aot_lab::experiment::blending::{Attacker, Blending};
use aot_lab::experiment::disclosure::{Attack, Disclosure};
use aot_lab::experiment::game::{Game, Tactic};
use aot_lab::experiment::mixing::{Mixing, Strategy};
use aot_lab::experiment::publication::Publication;
use aot_lab::experiment::resubmission::{Replay, Tagging};
use aot_lab::experiment::senders::Senders;
use aot_lab::experiment::traffic::{Client, Traffic};
use aot_lab::report::Progress;
use aot_lab::sim::MINUTE;

/// Also draws the plots, so that none can break unseen.
fn run<E: Experiment>(experiment: E) -> E::Findings {
    let findings = experiment.run(1, &Progress::hidden()).unwrap();
    findings.plots().iter().for_each(|plot| assert!(plot.to_svg().unwrap().contains("<circle")));
    findings
}

#[test]
fn hostile_nodes_cannot_guess_a_receiver_with_slots() {
    let rows = run(Game { trials: 100 }).rows;
    assert_eq!(rows.len(), 9);
    for row in rows {
        if row.is_control {
            assert!(row.advantage.low > 0.2, "{row:?}");
        } else {
            assert!(row.advantage.contains(0.0), "{row:?}");
        }
        // Spoiling one candidate's answers stops about half of the trials, and nothing else stops any.
        let is_unhindered = matches!(row.tactic, Tactic::Watch | Tactic::AmongFakes);
        assert!(if is_unhindered { 0.97..1.01 } else { 0.3..0.7 }.contains(&row.completed), "{row:?}");
    }
}

#[test]
fn many_messages_give_away_an_eager_receiver_and_a_sender_whose_contact_watches() {
    let found = run(Disclosure { users: 12, duration: 30 * MINUTE });
    assert_eq!(found.rows.len(), 10);
    for row in &found.rows {
        let (ten, last) = (row.named_after(10).unwrap(), row.points.last().unwrap().named);
        match (row.attack, row.is_eager, row.users_come_and_go) {
            (Attack::Intersection, true, false) => assert_eq!(ten.value, 1.0),
            (_, true, _) | (Attack::WatchingContact, ..) => assert!(last.low > found.chance, "{row:?}"),
            (_, false, _) => assert!(last.contains(found.chance), "{row:?}"),
        }
    }
}

#[test]
fn size_and_timing_show_a_sender_only_without_padding_cover_or_slots() {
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
            (true, Attacker::EntryAndBoard) => 0.1..0.22,
            (true, _) => 0.2..0.45,
            (false, Attacker::Network) => 0.65..1.01,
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
            assert!(if row.is_control { row.named.value == 1.0 } else { row.named.value < 0.01 }, "{row:?}");
        }
    }
}

#[test]
fn a_sender_hides_unless_entry_and_mix_collude_or_nothing_is_mixed() {
    let rows = run(Senders { users: vec![30], duration: MINUTE }).rows;
    assert_eq!(rows.len(), 9);
    for row in rows {
        assert_eq!(row.missed, 0, "{row:?}");
        let expected = match (row.is_mixed, row.coalition.entries && row.coalition.mixes) {
            (true, true) => 0.0..=0.0,
            (true, false) => 2.5..=30f64.log2(),
            (false, _) => 0.0..=1.0,
        };
        assert!(expected.contains(&row.entropy_bits.value), "{row:?}");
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
fn publication_keeps_our_bound_always_and_the_papers_only_under_load() {
    let found = run(Publication { users: vec![10, 200], duration: MINUTE });
    for row in &found.rows {
        assert!(row.longest_s <= found.our_bound_s, "{row:?}");
        assert!((row.mean_s.value / row.predicted_s - 1.0).abs() < 0.1, "{row:?}");
    }
    assert!(found.rows[0].within_paper_bound < 0.4 && found.rows[1].within_paper_bound > 0.8, "{found:?}");
}
