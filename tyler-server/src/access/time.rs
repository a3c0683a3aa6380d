//! Times and durations, and how people write them.

use tyler_spec::quoted;

use super::refusal::{Refusal, refusal};

/// A duration, or a time counted from the Unix epoch.
pub type Seconds = u64;

pub const MINUTE: Seconds = 60;
pub const HOUR: Seconds = 60 * MINUTE;
pub const DAY: Seconds = 24 * HOUR;
pub const LONGEST_DURATION: Seconds = 3650 * DAY;

/// For settings and arguments, whose errors are plain text.
pub fn parse_duration(text: &str) -> Result<Seconds, String> {
    typed_duration(text).map_err(|refusal| refusal.to_string())
}

/// Reads `90m`, `8h`, `1h30m` or `2 days`. A bare number is refused: its unit would be a guess.
pub fn typed_duration(text: &str) -> Result<Seconds, Refusal> {
    let mut rest = text.trim();
    let mut total: Seconds = 0;
    let refusal = || refusal!(Invalid, "refusal-duration", text = quoted(text).to_string());
    while !rest.is_empty() {
        let (digits, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        let (unit, tail) = tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let unit = match unit.trim().to_ascii_lowercase().as_str() {
            "s" | "sec" | "second" | "seconds" => 1,
            "m" | "min" | "minute" | "minutes" => MINUTE,
            "h" | "hour" | "hours" => HOUR,
            "d" | "day" | "days" => DAY,
            "w" | "week" | "weeks" => 7 * DAY,
            _ => return Err(refusal()),
        };
        total = total.saturating_add(digits.parse::<Seconds>().map_err(|_| refusal())?.saturating_mul(unit));
        rest = tail;
    }
    if (1..=LONGEST_DURATION).contains(&total) { Ok(total) } else { Err(refusal()) }
}

/// Each with the name of its unit. The smaller is left out if it is zero.
pub fn largest_units(duration: Seconds) -> impl Iterator<Item = (u64, &'static str)> {
    let units = [(DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"), (1, "second")];
    let mut rest = duration;
    units.into_iter().skip_while(move |&(size, _)| size > duration.max(1)).take(2).filter_map(move |(size, name)| {
        let count = rest / size;
        rest %= size;
        (count > 0 || duration == 0).then_some((count, name))
    })
}

/// The two largest units, such as `1 hour 30 minutes`.
pub fn duration_in_words(duration: Seconds) -> String {
    let part = |(count, name)| format!("{count} {name}{}", if count == 1 { "" } else { "s" });
    largest_units(duration).map(part).collect::<Vec<_>>().join(" ")
}

/// Rounded to one unit, which is the next smaller one for less than two days or hours.
pub fn roughly(duration: Seconds) -> (u64, &'static str) {
    let units = [(2 * DAY, DAY, "day"), (2 * HOUR, HOUR, "hour"), (MINUTE, MINUTE, "minute")];
    let (_, size, name) = units.into_iter().find(|unit| duration >= unit.0).unwrap_or((0, 1, "second"));
    (duration.saturating_add(size / 2) / size, name)
}

/// Such as `2026-12-21T09:30:00Z`.
pub fn timestamp(time: Seconds) -> String {
    formatted(time, "%Y-%m-%dT%H:%M:%SZ")
}

/// Such as `2026-12-21 09:30 UTC`.
pub fn date_and_time(time: Seconds) -> String {
    formatted(time, "%Y-%m-%d %H:%M UTC")
}

/// What follows "until" for a grant that ends then, or has no end.
pub fn end_in_words(end: Option<Seconds>) -> String {
    end.map_or("revoked".into(), date_and_time)
}

/// Such as `21 Dec`, in UTC.
pub fn day_and_month(time: Seconds) -> String {
    formatted(time, "%-d %b")
}

fn formatted(time: Seconds, format: &str) -> String {
    let timestamp = i64::try_from(time).ok().and_then(|time| jiff::Timestamp::from_second(time).ok());
    timestamp.unwrap_or(jiff::Timestamp::MAX).strftime(format).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit_and_a_sane_size() {
        assert_eq!(parse_duration("1H 30m"), Ok(5400));
        assert_eq!(parse_duration("2 days"), Ok(2 * DAY));
        for text in ["", "90", "0m", "m", "-5m", "1.5h", "3651d", "99999999999999999999w"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_read_as_words() {
        assert_eq!(duration_in_words(5400), "1 hour 30 minutes");
        assert_eq!(duration_in_words(90 * DAY + 5), "90 days");
        assert_eq!(duration_in_words(0), "0 seconds");
        assert_eq!(date_and_time(1_797_820_000), "2026-12-21 02:26 UTC");
    }
}
