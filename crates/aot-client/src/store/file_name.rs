//! Making a name that a stranger chose safe to show and to save under.

use aot_wire::text::{is_invisible, is_unsafe};

const DEVICES: [&str; 6] = ["CON", "PRN", "AUX", "NUL", "COM", "LPT"];
const MAX_BYTES: usize = 200;
const MAX_EXTENSION_BYTES: usize = 16;

/// One path component that is plain on every system.
pub(super) fn harmless(name: &str) -> String {
    let name = plain(name);
    // Elsewhere the first release has saved files under these names, and they must still be found.
    if cfg!(windows) && is_rare_device(&name) { format!("_{name}") } else { name }
}

fn is_rare_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or_default().trim_end_matches(' ').to_ascii_uppercase();
    let numberless = stem.trim_end_matches(|c: char| c.is_ascii_digit() || "¹²³".contains(c));
    DEVICES.contains(&numberless) || ["CONIN$", "CONOUT$"].contains(&numberless)
}

fn plain(name: &str) -> String {
    let last = name.rsplit(['/', '\\']).find(|part| !part.is_empty()).unwrap_or_default();
    let is_joiner = |c| matches!(c, '\u{200c}' | '\u{200d}' | '\u{fe0f}');
    let replace = |c: char| {
        if is_unsafe(c) || is_invisible(c) && !is_joiner(c) || r#"<>:"|?*"#.contains(c) { '_' } else { c }
    };
    let cleaned: String = last.chars().map(replace).collect();
    // A leading dot hides a file, and a leading dash makes it an option.
    let is_edge = |c: char| c == '.' || c.is_whitespace();
    let name = cleaned.trim_start_matches(|c| is_edge(c) || c == '-').trim_end_matches(is_edge);
    let extension = name
        .rfind('.')
        .map(|dot| &name[dot..])
        .filter(|extension| extension.len() <= MAX_EXTENSION_BYTES)
        .unwrap_or_default();
    let stem = &name[..name.len() - extension.len()];
    let stem = stem[..stem.floor_char_boundary(MAX_BYTES - extension.len())].trim_end_matches(is_edge);
    let device = stem
        .split('.')
        .next()
        .unwrap_or_default()
        .trim_end_matches(|c: char| c.is_ascii_digit())
        .to_ascii_uppercase();
    match stem {
        "" => format!("file{extension}"),
        _ if DEVICES.contains(&device.as_str()) => {
            format!("_{stem}{extension}")
        }
        _ => format!("{stem}{extension}"),
    }
}

#[cfg(test)]
mod tests {
    use std::path::{Component, Path};

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn hostile_names_become_plain_and_ordinary_ones_stay() {
        for (hostile, plain) in [
            ("../../.ssh/authorized_keys", "authorized_keys"),
            ("C:\\Windows\\evil.dll", "evil.dll"),
            ("..", "file"),
            ("", "file"),
            (".bashrc", "bashrc"),
            ("-rf", "rf"),
            ("invoice\u{202e}fdp.exe", "invoice_fdp.exe"),
            ("\x1b[2Jx\n\0.txt", "_[2Jx__.txt"),
            ("nul.txt", "_nul.txt"),
            ("Übersicht 2026 (final).tar.gz", "Übersicht 2026 (final).tar.gz"),
        ] {
            assert_eq!(harmless(hostile), plain);
        }
        assert_eq!(harmless(&format!("{}.pdf", "é".repeat(125))), format!("{}.pdf", "é".repeat(98)));
    }

    #[test]
    fn the_rarer_names_of_devices_are_known() {
        assert!(
            ["NUL .x.txt", "COM¹.txt", "lpt².txt", "CONIN$", "conout$"]
                .map(plain)
                .iter()
                .all(|name| is_rare_device(name))
        );
        assert!(!["_nul.txt", "common.txt"].into_iter().any(is_rare_device));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_name_becomes_one_harmless_component(name in "([./\\\\ -]|\\p{Any}){0,300}") {
            let plain = harmless(&name);
            prop_assert!(matches!(Path::new(&plain).components().collect::<Vec<_>>()[..], [Component::Normal(_)]));
            prop_assert!(plain.len() <= 255 && !plain.chars().any(is_unsafe));
        }
    }
}
