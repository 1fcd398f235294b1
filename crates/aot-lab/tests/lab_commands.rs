//! The lab's commands as a user gives them.

use std::path::Path;

use aot_lab::cli::LabArgs;
use aot_wire::audit::Evidence;
use clap::{CommandFactory, Parser};

#[derive(Parser)]
struct Lab {
    #[command(flatten)]
    args: LabArgs,
}

/// `words` ends with an option that takes `path`.
fn lab(words: &str, path: &Path) -> anyhow::Result<()> {
    Lab::try_parse_from(["lab"].into_iter().chain(words.split(' ')).chain(path.to_str()))?.args.run()
}

fn refusal(words: &str, path: &Path) -> String {
    lab(words, path).unwrap_err().to_string()
}

#[test]
fn the_options_of_every_command_are_consistent() {
    Lab::command().debug_assert();
}

#[test]
fn tampering_at_each_level_leaves_evidence_that_verifies_and_is_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    for level in ["entry", "mix", "board"] {
        let (file, words) = (folder.path().join(level), format!("tamper --node {level} --evidence"));
        lab(&words, &file).unwrap();
        let bytes = std::fs::read(&file).unwrap();
        let evidence = Evidence::from_file(&bytes).unwrap();
        let (guilty, _) = evidence.verify().unwrap();
        assert_eq!(evidence.directory.unverified().name_of(&guilty), format!("{level}-1"));
        assert!(refusal(&words, &file).contains("exists already"));
        assert_eq!(std::fs::read(&file).unwrap(), bytes);
    }
}

#[test]
fn tampering_without_a_proof_fails_and_writes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("evidence");
    assert!(refusal("tamper --node entry --cheat drop --evidence", &file).contains("only suspected"));
    assert!(refusal("tamper --node mix --cheat two-histories --evidence", &file).contains("--node board"));
    assert!(refusal("tamper --node mix --share 150% --evidence", &file).contains("like 0.1 or 10%"));
    assert!(!file.exists());
}

#[test]
fn an_experiment_writes_its_plot_and_refuses_settings_that_cannot_run() {
    let folder = tempfile::tempdir().unwrap();
    let plots = folder.path().join("new");
    lab("detection --users 8 --share 100% --runs 2 --plots", &plots).unwrap();
    assert!(std::fs::read_to_string(plots.join("detection.svg")).unwrap().contains("<polyline"));
    assert!(refusal("speed --users 1M --plots", &plots).contains("aot plan"));
    assert!(refusal("delivery --users 4 --plots", &plots).contains("--receivers 2"));
    assert!(refusal("speed --plots", &plots.join("detection.svg")).contains("another folder"));
}
