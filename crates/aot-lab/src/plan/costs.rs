//! What one transfer and one message cost in processor time.

use std::borrow::Cow;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};

/// Used without `--costs`. The figures in `docs/scaling.md` follow from these.
const REFERENCE: Costs = Costs {
    transfers: Cow::Borrowed(&[
        Transfer { window: 4096, board_ms: 4.8, client_ms: None },
        Transfer { window: 16_384, board_ms: 14.0, client_ms: None },
        Transfer { window: 65_536, board_ms: 43.5, client_ms: None },
    ]),
    cpu_us_per_message: Message { entry: 36.0, mix: 62.0, board: 108.0 },
    transfers_from: None,
    messages_from: None,
};
/// `aot bench net` runs 2 active boards of 5, so each message brings this many records.
pub(super) const BENCH_RECORDS_PER_MESSAGE: f64 = 2.5;
const LARGEST_FILE: u64 = 1 << 20;

#[derive(Clone, Debug, Serialize)]
pub struct Costs {
    /// By rising window; never empty.
    transfers: Cow<'static, [Transfer]>,
    pub(super) cpu_us_per_message: Message,
    /// The files that the two kinds of cost came from; none for the built-in ones.
    transfers_from: Option<String>,
    messages_from: Option<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Transfer {
    window: u32,
    board_ms: f64,
    client_ms: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Message {
    pub entry: f64,
    pub mix: f64,
    /// All boards together.
    pub board: f64,
}

#[derive(Deserialize)]
struct NetBench {
    cpu_us_per_message: Message,
}

impl Default for Costs {
    fn default() -> Self {
        REFERENCE
    }
}

impl Costs {
    /// Replaces the costs that this output of `aot bench` measures.
    pub fn load(&mut self, path: &Path) -> anyhow::Result<()> {
        read_text(path).and_then(|text| self.absorb(&text, path.display().to_string())).with_context(|| {
            format!(
                "cannot take costs from {}, which must hold the output of `aot bench ot --json` or `aot bench net --json`",
                path.display()
            )
        })
    }

    fn absorb(&mut self, text: &str, source: String) -> anyhow::Result<()> {
        let is_cost = |cost: f64| cost > 0.0 && cost < 1e9;
        match serde_json::from_str(text)? {
            list @ serde_json::Value::Array(_) => {
                let mut transfers: Vec<Transfer> = serde_json::from_value(list)?;
                let is_sound = |row: &Transfer| {
                    row.window > 0 && is_cost(row.board_ms) && row.client_ms.is_none_or(is_cost)
                };
                ensure!(!transfers.is_empty(), "it lists no window");
                ensure!(transfers.iter().all(is_sound), "a window or a time in it is not above zero");
                transfers.sort_by_key(|row| row.window);
                transfers.dedup_by_key(|row| row.window);
                (self.transfers, self.transfers_from) = (transfers.into(), Some(source));
            }
            object @ serde_json::Value::Object(_) => {
                let costs = serde_json::from_value::<NetBench>(object)?.cpu_us_per_message;
                ensure!(
                    [costs.entry, costs.mix, costs.board].into_iter().all(is_cost),
                    "a time in it is not above zero"
                );
                (self.cpu_us_per_message, self.messages_from) = (costs, Some(source));
            }
            _ => bail!("it is neither a list nor an object"),
        }
        Ok(())
    }

    /// Between measured windows the time is linear. Beyond them it errs high: no less than the
    /// smallest's, and in proportion above the largest.
    pub(super) fn board_ms(&self, window: u32) -> f64 {
        let above = self.transfers.partition_point(|row| row.window < window);
        match (self.transfers[above.saturating_sub(1)], self.transfers.get(above)) {
            (smallest, _) if above == 0 => smallest.board_ms,
            (largest, None) => largest.board_ms * f64::from(window) / f64::from(largest.window),
            (low, Some(high)) => {
                let part = f64::from(window - low.window) / f64::from(high.window - low.window);
                low.board_ms + part * (high.board_ms - low.board_ms)
            }
        }
    }

    /// It hardly depends on the window, so the nearest will do.
    pub(super) fn client_ms(&self, window: u32) -> Option<f64> {
        self.transfers.iter().min_by_key(|row| row.window.abs_diff(window))?.client_ms
    }

    pub(super) fn describe(&self) -> String {
        let source = |file: &Option<String>, bench: &str| match file {
            Some(file) => format!("from {file}"),
            None => format!(
                "built-in reference costs; measure yours with `aot bench {bench} --json` and give --costs"
            ),
        };
        format!(
            "Transfers: {}.\nMessages: {}.",
            source(&self.transfers_from, "ot"),
            source(&self.messages_from, "net")
        )
    }
}

/// Windows shells write a byte-order mark, and some write UTF-16.
fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    std::io::Read::read_to_end(
        &mut std::io::Read::take(std::fs::File::open(path)?, LARGEST_FILE),
        &mut bytes,
    )?;
    Ok(match bytes.strip_prefix(b"\xff\xfe") {
        Some(wide) => String::from_utf16(
            &wide.as_chunks().0.iter().copied().map(u16::from_le_bytes).collect::<Vec<_>>(),
        )?,
        None => String::from_utf8(bytes)?.trim_start_matches('\u{feff}').into(),
    })
}
