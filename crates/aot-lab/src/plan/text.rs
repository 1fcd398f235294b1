//! A plan as tables.

use super::{Level, Plan, seconds};
use crate::report::Table;
use crate::units::{show_bytes, show_number, show_seconds, show_share};

fn pairs(title: String, heading: [&str; 2], rows: Vec<(&str, String)>) -> Table {
    Table::new(title, heading, rows.into_iter().map(|(name, value)| [name.into(), value]))
}

impl Plan {
    pub(super) fn to_text(&self) -> String {
        let tables = [self.figures(), self.levels(), self.settings()].map(|table| table.to_string());
        format!("{}\n{}\n{}", tables.join("\n"), self.costs.describe(), self.cautions.join("\n"))
    }

    fn figures(&self) -> Table {
        let sets = &self.anonymity;
        let mut figures = vec![
            ("Mean delay from `send` to the inbox", show_seconds(self.delay_s)),
            ("On top, a round's answers on one core of a board", show_seconds(self.board_answering_s)),
            ("A client's traffic a day", show_bytes(self.client_bytes_per_day)),
            ("Of that, the tag feeds", show_bytes(self.client_feed_bytes_per_day)),
            ("Of that, PIR keys", show_bytes(self.client_key_bytes_per_day)),
            ("Catching up on an hour offline", show_seconds(self.catch_up_s_per_hour)),
            ("Rounds for which a record stays in the window", show_number(self.window_rotations)),
            ("Receiver anonymity set", show_number(sets.receivers as f64)),
            ("Sender set, the entry or the mix honest", show_number(sets.senders_if_only_the_mix_is_honest)),
            ("Sender set by the paper's formula", show_number(sets.senders_by_the_paper)),
            ("What a board stores a day", show_bytes(self.board_bytes_per_day)),
            ("A board's memory for PIR keys", show_bytes(self.board_key_memory_bytes)),
            ("A board's memory for its window", show_bytes(self.board_window_memory_bytes)),
        ];
        figures.extend(self.client_cores.map(|cores| ("A client's share of a core", show_share(cores))));
        pairs(
            format!("For {} users online", show_number(self.users as f64)),
            ["Figure", "Predicted"],
            figures,
        )
    }

    fn levels(&self) -> Table {
        let row = |(name, level): (&str, &Level)| {
            let bandwidth = format!("{}/s", show_bytes(level.bytes_per_second));
            [
                name.into(),
                level.nodes.to_string(),
                show_number(level.cores),
                show_bytes(level.disk_bytes),
                bandwidth,
            ]
        };
        let levels = [("entry", &self.entry), ("mix", &self.mix), ("board", &self.board)];
        Table::new("Each node", ["Level", "Nodes", "Cores", "Disk", "In and out"], levels.map(row))
    }

    fn settings(&self) -> Table {
        let (params, rounds) = (&self.params, &self.rounds);
        let time = |millis: u32| show_seconds(seconds(millis));
        let settings = vec![
            ("Round", time(params.send_gap_ms)),
            ("Envelopes leave before the tick", time(rounds.lead_ms)),
            ("Clients fetch after the tick", time(rounds.fetch_after_ms)),
            ("Ways side by side", rounds.ways.to_string()),
            ("Container, batch", format!("{} envelopes, {} cells", params.container_size, params.batch_size)),
            ("Board's hold", format!("{} in {} steps", time(rounds.round_hold_ms), params.mixing_depth)),
            ("Active boards", format!("{} of {}", params.active_boards, self.shape.boards)),
            ("Window over all logs", format!("{} records", show_number(rounds.round_window.into()))),
            ("Retention", show_seconds(params.retention_s.into())),
        ];
        pairs(
            "Parameters; --json gives all, for `aot net init --plan`".into(),
            ["Parameter", "Value"],
            settings,
        )
    }
}
