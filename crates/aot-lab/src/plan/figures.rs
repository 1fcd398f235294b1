//! What a network with given parameters gives its users, and costs them and its operators.

use aot_mixnet::PIR_KEY_MEMORY;
use aot_ot::RECORD_BYTES;
use aot_wire::envelope::{ENVELOPE_BYTES, TAGGED_BYTES};
use aot_wire::message::QUERIES_PER_KEY;
use aot_wire::params::{Params, Shape};
use serde::Serialize;

use super::costs::BENCH_RECORDS_PER_MESSAGE;
use super::{Costs, DAY_S, Flow, seconds};
use crate::paper;
use crate::report::Table;
use crate::units::{show_bytes, show_number, show_seconds, show_share};

/// HTTP headers and TLS framing of one request and its reply.
const CALL_BYTES: f64 = 250.0;
const RECEIPT_BYTES: f64 = 150.0;
/// A fetch's window, key name and two key halves.
const FETCH_EXTRA_BYTES: f64 = 175.0;
/// A signed head with a cursor; what a step adds to its tags in a feed; and on disk.
const HEAD_BYTES: f64 = 230.0;
const FEED_STEP_BYTES: f64 = 36.0;
const DISK_STEP_BYTES: f64 = 110.0;
const TAG_BYTES: f64 = 8.0;
/// A probe's record with its path and head, and the report.
const PROBE_BYTES: f64 = RECORD_BYTES as f64 + 1000.0 + 2.0 * CALL_BYTES;
const MIX_KEY_BYTES: f64 = 1320.0;
/// Send gaps between two bulletins from each entry.
const BULLETIN_GAPS: f64 = 24.0;
/// As a board holds them for PIR.
const PARSED_KEY_BYTES: f64 = 1_250_048.0;
const ENCODED_RECORD_BYTES: f64 = 12_800.0;
/// Records are deleted a segment at a time.
const RETENTION_SLACK: f64 = 1.0 + 1.0 / 32.0;
/// A client that misses this many visits to a board must still find its mail in the window.
pub(super) const LEAST_WINDOW_ROTATIONS: f64 = 4.0;

#[derive(Clone, Debug, Serialize)]
pub struct Plan {
    pub params: Params,
    pub shape: Shape,
    pub users: usize,
    /// The mean from `send` to the inbox.
    pub delay_s: f64,
    /// Up and down, with HTTP and TLS.
    pub client_bytes_per_day: f64,
    /// The part of that which is the boards' feeds.
    pub client_feed_bytes_per_day: f64,
    /// For transfers, if the costs give it.
    pub client_cores: Option<f64>,
    /// How long the quick passes take for each hour spent offline.
    pub catch_up_s_per_hour: f64,
    /// Visits to a board during which a record stays in the window.
    pub window_rotations: f64,
    pub anonymity: Anonymity,
    pub entry: Level,
    pub mix: Level,
    pub board: Level,
    pub board_storage_bytes: f64,
    /// Of a board's memory, the part for clients' PIR keys, and that for the window.
    pub board_key_memory_bytes: f64,
    pub board_window_memory_bytes: f64,
    pub costs: Costs,
}

/// Users among whom one cell's receiver or sender hides.
#[derive(Clone, Debug, Serialize)]
pub struct Anonymity {
    pub receivers: usize,
    /// The users in one batch.
    pub senders_if_only_the_mix_is_honest: f64,
    /// The users who called the entry while one container filled.
    pub senders_if_only_the_entry_is_honest: f64,
    /// λβ1Q1Q2/2.
    pub senders_by_the_paper: f64,
}

/// For each node of a level, at full use of its cores.
#[derive(Clone, Debug, Serialize)]
pub struct Level {
    pub nodes: usize,
    pub cores: f64,
    pub disk_bytes: f64,
    /// In and out together.
    pub bytes_per_second: f64,
}

/// One client's bytes a second.
pub(super) struct ClientTraffic {
    entries: f64,
    transfers: f64,
    feeds: f64,
}

impl ClientTraffic {
    pub fn of(params: &Params, shape: Shape, flow: &Flow) -> Self {
        let (send_gap, fetch_gap) = (seconds(params.send_gap_ms), seconds(params.fetch_gap_ms));
        let bulletin =
            CALL_BYTES + 2.0 * shape.mixes as f64 * MIX_KEY_BYTES + shape.boards as f64 * HEAD_BYTES;
        let slot = ENVELOPE_BYTES as f64
            + RECEIPT_BYTES
            + CALL_BYTES
            + shape.entries as f64 * bulletin / BULLETIN_GAPS;
        let key = aot_pir::KEY_BYTES as f64 / f64::from(QUERIES_PER_KEY);
        let transfer =
            (aot_pir::QUERY_BYTES + aot_pir::ANSWER_BYTES) as f64 + FETCH_EXTRA_BYTES + CALL_BYTES + key;
        let news = flow.board_records * TAG_BYTES + flow.board_steps * FEED_STEP_BYTES;
        Self {
            entries: slot / send_gap,
            transfers: transfer / fetch_gap + PROBE_BYTES / (send_gap * f64::from(params.probe_one_in)),
            feeds: (CALL_BYTES + HEAD_BYTES) / fetch_gap + shape.boards as f64 * news,
        }
    }

    pub fn per_day(&self) -> f64 {
        (self.entries + self.transfers + self.feeds) * DAY_S
    }
}

/// The records that a board publishes between two visits of a client.
pub(super) fn records_per_rotation(params: &Params, shape: Shape, flow: &Flow) -> f64 {
    flow.board_records * seconds(params.fetch_gap_ms) * shape.boards as f64
}

impl Plan {
    pub fn of(params: Params, shape: Shape, users: usize, costs: Costs) -> Self {
        let flow = Flow::of(&params, shape, users);
        let traffic = ClientTraffic::of(&params, shape, &flow);
        let (crowd, fetch_gap) = (users as f64, seconds(params.fetch_gap_ms));
        let (boards, us) = (shape.boards as f64, costs.cpu_us_per_message);
        let containers = flow.envelopes * ENVELOPE_BYTES as f64;
        let buckets = flow.batches * boards * (params.bucket_size() * TAGGED_BYTES) as f64;
        let level = |nodes: usize, cpu_us: f64, disk_bytes, bytes: f64| Level {
            nodes,
            cores: cpu_us / 1e6 / nodes as f64,
            disk_bytes,
            bytes_per_second: bytes / nodes as f64,
        };
        // Making a dummy envelope costs an entry about what opening one costs a mix.
        let entry_us = flow.submissions * us.entry + (flow.envelopes - flow.submissions) * us.mix;
        let board_us = boards * flow.board_records * us.board / BENCH_RECORDS_PER_MESSAGE
            + crowd / fetch_gap * costs.board_ms(params.window) * 1000.0;
        // A mix keeps 16 bytes of each cell for the four periods in which it could be replayed.
        let marks = flow.envelopes / shape.mixes as f64 * 16.0 * 4.0 * f64::from(params.period_s);
        let log = flow.board_records * (RECORD_BYTES as f64 + TAG_BYTES) + flow.board_steps * DISK_STEP_BYTES;
        let storage = log * f64::from(params.retention_s) * RETENTION_SLACK;
        // Three passes over an hour's records, at one query in a sixth of a fetch gap.
        let queries = 3.0 * boards * flow.board_records * 3600.0 / f64::from(params.catch_up_window);
        Self {
            users,
            delay_s: flow.delay_s,
            client_bytes_per_day: traffic.per_day(),
            client_feed_bytes_per_day: traffic.feeds * DAY_S,
            client_cores: costs.client_ms(params.window).map(|ms| ms / 1000.0 / fetch_gap),
            catch_up_s_per_hour: queries * (fetch_gap / 6.0).max(0.1),
            window_rotations: f64::from(params.window) / records_per_rotation(&params, shape, &flow),
            anonymity: Anonymity::of(&params, shape, users, &flow),
            entry: level(shape.entries, entry_us, 0.0, crowd * traffic.entries + containers),
            mix: level(shape.mixes, flow.envelopes * us.mix, marks, containers + buckets),
            board: level(
                shape.boards,
                board_us,
                storage,
                buckets + crowd * (traffic.transfers + traffic.feeds),
            ),
            board_storage_bytes: storage,
            board_key_memory_bytes: crowd * PARSED_KEY_BYTES,
            board_window_memory_bytes: f64::from(params.window) * ENCODED_RECORD_BYTES,
            params,
            shape,
            costs,
        }
    }

    pub(super) fn to_text(&self) -> String {
        let (params, sets) = (&self.params, &self.anonymity);
        let time = |millis| show_seconds(seconds(millis));
        let pairs = |title: String, heading, rows: Vec<(&str, String)>| {
            Table::new(title, heading, rows.into_iter().map(|(name, value)| [name.into(), value]))
        };
        let mut figures = vec![
            ("Mean delay from `send` to the inbox", show_seconds(self.delay_s)),
            ("A client's traffic a day", show_bytes(self.client_bytes_per_day)),
            ("Of that, the tag feeds", show_bytes(self.client_feed_bytes_per_day)),
            ("Catching up on an hour offline", show_seconds(self.catch_up_s_per_hour)),
            ("Receiver anonymity set", show_number(sets.receivers as f64)),
            ("Sender set, only the mix honest", show_number(sets.senders_if_only_the_mix_is_honest)),
            ("Sender set, only the entry honest", show_number(sets.senders_if_only_the_entry_is_honest)),
            ("Sender set by the paper's formula", show_number(sets.senders_by_the_paper)),
            ("A board's memory for PIR keys", show_bytes(self.board_key_memory_bytes)),
            ("A board's memory for its window", show_bytes(self.board_window_memory_bytes)),
        ];
        let keys_fit = self.board_key_memory_bytes <= PIR_KEY_MEMORY as f64;
        let warning = format!(
            "\nBoards keep {} of PIR keys by default. Raise that limit, or clients must keep sending theirs.",
            show_bytes(PIR_KEY_MEMORY as f64)
        );
        figures.extend(self.client_cores.map(|cores| ("A client's share of a core", show_share(cores))));
        let settings = vec![
            ("Send gap, fetch gap", format!("{}, {}", time(params.send_gap_ms), time(params.fetch_gap_ms))),
            (
                "Container",
                format!("{} envelopes or {}", params.container_size, time(params.container_wait_ms)),
            ),
            ("Batch", format!("{} cells or {}", params.batch_size, time(params.batch_wait_ms))),
            ("Board's hold", format!("{} in {} steps", time(params.max_hold_ms), params.mixing_depth)),
            ("Active boards", format!("{} of {}", params.active_boards, self.shape.boards)),
            ("Window", format!("{} records", show_number(params.window.into()))),
            ("Retention", show_seconds(params.retention_s.into())),
        ];
        let levels =
            [("entry", &self.entry), ("mix", &self.mix), ("board", &self.board)].map(|(name, level)| {
                let bandwidth = format!("{}/s", show_bytes(level.bytes_per_second));
                [
                    name.into(),
                    level.nodes.to_string(),
                    show_number(level.cores),
                    show_bytes(level.disk_bytes),
                    bandwidth,
                ]
            });
        format!(
            "{}\n{}\n{}\n{}{}",
            pairs(
                format!("For {} users online", show_number(self.users as f64)),
                ["Figure", "Predicted"],
                figures
            ),
            Table::new("Each node", ["Level", "Nodes", "Cores", "Disk", "In and out"], levels),
            pairs(
                "Parameters; --json gives all, for `aot net init --plan`".into(),
                ["Parameter", "Value"],
                settings
            ),
            self.costs.describe(),
            if keys_fit { "" } else { &warning }
        )
    }
}

impl Anonymity {
    fn of(params: &Params, shape: Shape, users: usize, flow: &Flow) -> Self {
        // The sender, and each other user who has a slot within `span` that goes the same one of `ways`.
        let among = |span: f64, ways: usize| {
            let (slots, elsewhere) = (span / seconds(params.send_gap_ms), 1.0 - 1.0 / ways as f64);
            let absent = elsewhere.powf(slots.floor()) * (1.0 - slots.fract() / ways as f64);
            1.0 + (users - 1) as f64 * (1.0 - absent)
        };
        let container_gap =
            (shape.entries * shape.mixes) as f64 * f64::from(params.container_size) / flow.envelopes;
        let filling = container_gap.min(seconds(params.container_wait_ms));
        Self {
            receivers: users,
            senders_if_only_the_mix_is_honest: among(shape.mixes as f64 / flow.batches, shape.mixes),
            senders_if_only_the_entry_is_honest: among(filling, shape.entries),
            senders_by_the_paper: paper::sender_set(params, shape),
        }
    }
}
