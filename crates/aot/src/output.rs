//! Results go to standard output, everything else to standard error.

use std::fmt::Arguments;
use std::io::{ErrorKind, Write};

use aot_wire::text::is_unsafe;
use qrcode::render::unicode::Dense1x2;
use serde::Serialize;

/// Prints a line of the result.
macro_rules! say {
    ($($format:tt)*) => { $crate::output::result_line(format_args!($($format)*)) };
}

/// Prints a line of progress or advice.
macro_rules! note {
    ($($format:tt)*) => { $crate::output::note_line(format_args!($($format)*)) };
}

/// A reader that has gone, such as `head`, ends the program quietly.
pub fn result_line(line: Arguments<'_>) {
    if let Err(error) = writeln!(std::io::stdout(), "{line}") {
        if error.kind() == ErrorKind::BrokenPipe {
            std::process::exit(141);
        }
        note_line(format_args!("error: the result cannot be written: {error}"));
        std::process::exit(1);
    }
}

pub fn note_line(line: Arguments<'_>) {
    writeln!(std::io::stderr(), "{line}").ok();
}

/// One line. What could command a terminal is escaped; a parser still gets the exact text.
pub fn say_json(value: &impl Serialize) -> anyhow::Result<()> {
    let mut line = String::new();
    for c in serde_json::to_string(value)?.chars() {
        if is_unsafe(c) { line += &format!("\\u{:04x}", u32::from(c)) } else { line.push(c) }
    }
    say!("{line}");
    Ok(())
}

/// One text field of a reply alone, or all of it as JSON.
pub fn say_field(reply: &serde_json::Value, field: &str, json: bool) -> anyhow::Result<()> {
    if json {
        return say_json(reply);
    }
    say!("{}", reply[field].as_str().unwrap_or_default());
    Ok(())
}

/// Capitals make a smaller code. The colours are fixed, so that it scans on any theme.
pub fn note_qr_code(code: &str) -> anyhow::Result<()> {
    let picture = qrcode::QrCode::new(code.to_uppercase())?.render::<Dense1x2>().build();
    picture.lines().for_each(|line| note!("\x1b[30;107m{line}\x1b[0m"));
    Ok(())
}

/// In the local time zone.
pub fn date(unix_ms: u64) -> String {
    let time = i64::try_from(unix_ms).ok().and_then(|ms| jiff::Timestamp::from_millisecond(ms).ok());
    time.map_or_else(
        || "an impossible time".into(),
        |time| time.to_zoned(jiff::tz::TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S").to_string(),
    )
}

pub fn span(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds.div_ceil(60)),
        _ => format!("{:.1} h", seconds as f64 / 3600.0),
    }
}

pub fn size(bytes: u64) -> String {
    match bytes {
        ..1000 => format!("{bytes} B"),
        1000..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        1_000_000..1_000_000_000 => format!("{:.1} MB", bytes as f64 / 1e6),
        _ => format!("{:.2} GB", bytes as f64 / 1e9),
    }
}
