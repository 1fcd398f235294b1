//! Durations, sizes, counts and shares, read and written as people write them.
//!
//! Each parser fits clap's `value_parser`, and its error says what to write instead.

use std::time::Duration;

use aot_wire::Millis;

const TIME_UNITS: [(&[&str], f64); 6] = [
    (&["ms", "msec", "msecs", "millisecond", "milliseconds"], 0.001),
    (&["s", "sec", "secs", "second", "seconds"], 1.0),
    (&["m", "min", "mins", "minute", "minutes"], 60.0),
    (&["h", "hr", "hrs", "hour", "hours"], 3600.0),
    (&["d", "day", "days"], 86_400.0),
    (&["w", "wk", "week", "weeks"], 604_800.0),
];
/// A century; sums of such times stay far from overflowing.
const LONGEST_S: f64 = 100.0 * 365.0 * 86_400.0;
/// The largest whole number that a float holds exactly.
const LARGEST: f64 = (1u64 << 53) as f64;

/// Reads `90`, `90s`, `1.5 h`, `1h30m`, `2 days and 3 hours` or `1:30:00`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = if text.contains(':') { clock_seconds(text) } else { worded_seconds(text) };
    match seconds {
        Some(seconds) if seconds <= LONGEST_S => Ok(Duration::from_secs_f64(seconds)),
        Some(_) => Err(format!("{text:?} is over a century; write a shorter time")),
        None => Err(format!("{text:?} is not a duration; write one like 20s, 1.5h, 1h30m or \"2 days\"")),
    }
}

/// A duration above zero, in milliseconds.
pub fn parse_millis(text: &str) -> Result<Millis, String> {
    let millis = (parse_duration(text)?.as_secs_f64() * 1000.0).round() as Millis;
    if millis == 0 { Err(format!("{text:?} is too short; write at least 1ms")) } else { Ok(millis) }
}

/// Reads `300`, `300 B`, `1.5GB` or `4 MiB`.
pub fn parse_bytes(text: &str) -> Result<u64, String> {
    let factor = |unit: &str| {
        let prefix = ["bytes", "byte", "b"].iter().find_map(|end| unit.strip_suffix(end)).unwrap_or(unit);
        let power = |names: [&str; 4]| names.iter().position(|name| *name == prefix).map(|at| at as i32 + 1);
        let decimal = power(["k", "m", "g", "t"]).or(power(["kilo", "mega", "giga", "tera"]));
        let binary = power(["ki", "mi", "gi", "ti"]).map(|power| 1024f64.powi(power));
        decimal.map(|power| 1000f64.powi(power)).or(binary).or(prefix.is_empty().then_some(1.0))
    };
    let bytes = scaled(text, factor).map(f64::round).filter(|bytes| (1.0..=LARGEST).contains(bytes));
    bytes
        .map(|bytes| bytes as u64)
        .ok_or(format!("{text:?} is not a size; write one like 300, 2kB or 1.5GiB"))
}

/// Reads a whole number above zero: `1000`, `1,000`, `10k` or `1.5 million`.
pub fn parse_count(text: &str) -> Result<usize, String> {
    let factor = |unit: &str| match unit {
        "" => Some(1.0),
        "k" | "thousand" => Some(1e3),
        "m" | "million" => Some(1e6),
        _ => None,
    };
    let is_count = |count: &f64| (1.0..=LARGEST).contains(count) && (count - count.round()).abs() < 1e-6;
    let count = scaled(text, factor).filter(is_count).map(|count| count.round() as usize);
    count.ok_or(format!("{text:?} is not a whole number above zero; write one like 100, 1,000 or 10k"))
}

/// Reads a share above zero: `10%` or `0.1`.
pub fn parse_share(text: &str) -> Result<f64, String> {
    let factor = |unit: &str| match unit {
        "" => Some(1.0),
        "%" | "percent" => Some(0.01),
        _ => None,
    };
    let share = scaled(text, factor).filter(|share| *share > 0.0 && *share <= 1.0);
    share.ok_or(format!("{text:?} is not a share above 0 and up to 1; write one like 0.1 or 10%"))
}

fn scaled(text: &str, factor: impl Fn(&str) -> Option<f64>) -> Option<f64> {
    let [(number, unit)] = &terms(text)?[..] else { return None };
    Some(number * factor(unit)?)
}

fn worded_seconds(text: &str) -> Option<f64> {
    let terms = terms(&text.to_lowercase().replace(" and ", " "))?;
    if let [(seconds, unit)] = &terms[..]
        && unit.is_empty()
    {
        return Some(*seconds);
    }
    let factor = |unit: &str| TIME_UNITS.iter().find(|(names, _)| names.contains(&unit));
    terms.iter().map(|(number, unit)| Some(number * factor(unit)?.1)).sum()
}

/// Only with all three parts: `1:30` could be hours or minutes.
fn clock_seconds(text: &str) -> Option<f64> {
    let parts: Vec<u32> = text.trim().split(':').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let [hours, minutes @ 0..60, seconds @ 0..60] = parts[..] else { return None };
    Some(f64::from(hours) * 3600.0 + f64::from(minutes * 60 + seconds))
}

/// One or more numbers, each with the lower-case word after it.
fn terms(text: &str) -> Option<Vec<(f64, String)>> {
    let (mut rest, mut terms) = (text.trim(), Vec::new());
    while !rest.is_empty() {
        let is_numeric = |c: char| c.is_ascii_digit() || ".,_".contains(c);
        let (digits, after) = rest.split_at(rest.find(|c| !is_numeric(c)).unwrap_or(rest.len()));
        let (unit, after) =
            after.split_at(after.find(|c: char| c.is_ascii_digit() || c == '.').unwrap_or(after.len()));
        terms.push((number(digits)?, unit.trim().trim_end_matches(',').to_lowercase()));
        rest = after;
    }
    (!terms.is_empty()).then_some(terms)
}

/// A comma before groups of three digits parts thousands; any other is a decimal comma.
fn number(digits: &str) -> Option<f64> {
    let whole = digits.split('.').next()?;
    let is_grouped = !whole.starts_with("0,") && whole.split(',').skip(1).all(|group| group.len() == 3);
    digits.replace('_', "").replace(',', if is_grouped { "" } else { "." }).parse().ok()
}

/// Three significant digits, or a whole number with commas.
pub fn show_number(value: f64) -> String {
    if value.abs() < 99.95 {
        let decimals = if value == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
        let text = format!("{value:.*}", decimals.clamp(1.0, 6.0) as usize);
        return text.trim_end_matches('0').trim_end_matches('.').into();
    }
    let mut text = format!("{:.0}", value.abs());
    (1..text.len()).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
    if value < 0.0 { format!("-{text}") } else { text }
}

pub fn show_seconds(seconds: f64) -> String {
    let units = [(172_800.0, 86_400.0, "days"), (7200.0, 3600.0, "h"), (600.0, 60.0, "min")];
    let (_, size, unit) = units.into_iter().find(|(from, ..)| seconds >= *from).unwrap_or((0.0, 1.0, "s"));
    format!("{} {unit}", show_number(seconds / size))
}

pub fn show_bytes(bytes: f64) -> String {
    let units = [(1e15, "PB"), (1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    let (size, unit) = units.into_iter().find(|(size, _)| bytes >= *size).unwrap_or((1.0, "B"));
    format!("{} {unit}", show_number(bytes / size))
}

pub fn show_share(share: f64) -> String {
    format!("{}%", show_number((share * 1e4).round() / 100.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_people_write_them() {
        for text in
            ["5400", "90m", " 1.5 H ", "1,5h", "1h30m", "1 hour and 30 minutes", "1h, 30min", "1:30:00"]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(5400)), "{text}");
        }
        assert_eq!(parse_millis("1,500ms"), Ok(1500));
        assert_eq!(parse_millis("0,250 s"), Ok(250));
        for text in ["", "soon", "-5s", "1h30", "1:30", "5 months", "1..2s", "NaN", "1e9", "9999 weeks", "٣s"]
        {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert!(parse_millis("0s").is_err());
    }

    #[test]
    fn sizes_counts_and_shares_are_read_with_their_units() {
        let sizes = ["300", "300 bytes", "2kB", "1.5 GB", "4MiB"].map(|text| parse_bytes(text).unwrap());
        assert_eq!(sizes, [300, 300, 2000, 1_500_000_000, 4 << 20]);
        let counts = ["1,000", "1_000", "1.1k", "1 million"].map(|text| parse_count(text).unwrap());
        assert_eq!(counts, [1000, 1000, 1100, 1_000_000]);
        assert_eq!(["10%", "0.1", "100 %"].map(|text| parse_share(text).unwrap()), [0.1, 0.1, 1.0]);
        assert!(parse_bytes("3 cats").is_err() && parse_count("1.5").is_err() && parse_count("0").is_err());
        assert!(parse_share("10").is_err() && parse_share("0%").is_err());
    }

    #[test]
    fn numbers_are_shown_to_three_digits() {
        let shown = [0.0, 0.012_34, 20.0, 19.94, 100.0, 1234.4, -1e6].map(show_number);
        assert_eq!(shown, ["0", "0.0123", "20", "19.9", "100", "1,234", "-1,000,000"]);
    }
}
