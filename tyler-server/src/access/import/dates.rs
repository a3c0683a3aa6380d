//! Dates in imports: reading those that have one meaning, and noticing the rest.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use tyler_spec::quoted;

use super::words;
use crate::access::time::{Seconds, parse_duration};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

pub fn is_none(cell: &str) -> bool {
    ["", "-", "never", "none", "null", "n/a", "permanent", "forever", "no end"].contains(&cell.to_lowercase().as_str())
}

/// A time without a zone is in UTC, and a day stands for its first moment.
pub fn parse(cell: &str, now: Seconds) -> Result<Seconds, String> {
    let refusal =
        || format!("{} is not a date with one meaning; write it like 2027-01-31 or 2027-01-31 18:00 UTC", quoted(cell));
    if cell.bytes().all(|byte| byte.is_ascii_digit()) {
        let number: Seconds = cell.parse().map_err(|_| refusal())?;
        return match cell.len() {
            10 if number < 4_000_000_000 && !cell.starts_with("20") => Ok(number),
            13 => Ok(number / 1000),
            _ => Err(refusal()),
        };
    }
    if let Ok(duration) = parse_duration(cell) {
        return Ok(now + duration);
    }
    let civil = || {
        let local = cell.strip_suffix(" UTC").unwrap_or(cell);
        let time: DateTime = local.parse().ok().filter(|_| !local.contains('['))?;
        TimeZone::UTC.to_timestamp(time).ok()
    };
    let written_out = || TimeZone::UTC.to_timestamp(day(cell)?.into()).ok();
    let zoned = cell.replace(" +", "+").replace(" -", "-").parse::<Timestamp>().ok();
    let time = zoned.or_else(civil).or_else(written_out).ok_or_else(refusal)?;
    Ok(time.as_second().try_into().unwrap_or(0))
}

/// A start may have several meanings, as long as all of them are past.
pub fn has_come(cell: &str, now: Seconds) -> Result<bool, String> {
    parse(cell, now).map(|start| start <= now).or_else(|refusal| {
        let day = cell.split(' ').next().unwrap_or_default();
        let short = ["%d/%m/%y", "%m/%d/%y", "%d.%m.%y"].iter().filter_map(|form| Date::strptime(form, day).ok());
        let latest = readings(day).chain(short).max().and_then(|day| TimeZone::UTC.to_timestamp(day.into()).ok());
        latest.filter(|time| time.as_second() <= now.cast_signed()).map(|_| true).ok_or(refusal)
    })
}

/// A day with its whole year, if every way to read it agrees.
fn day(text: &str) -> Option<Date> {
    let mut readings = readings(text);
    readings.next().filter(|first| readings.all(|other| other == *first))
}

fn readings(text: &str) -> impl Iterator<Item = Date> {
    const FORMS: &str =
        "%Y/%m/%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%d-%m-%Y|%m-%d-%Y|%d %b %Y|%d %B %Y|%d-%b-%Y|%b %d, %Y|%B %d, %Y";
    FORMS.split('|').filter_map(move |form| Date::strptime(form, text).ok()).filter(|day| day.year() >= 1900)
}

/// Whether some part looks like a date or a length of time, however it is written.
pub fn is_in(text: &str) -> bool {
    let is_number = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_year = |part: &str| part.len() == 4 && (part.starts_with("19") || part.starts_with("20"));
    let is_small = |part: &str| part.len() <= 2;
    let is_date = |run: &str| match run.trim_matches(['-', '/', '.']).split(['-', '/', '.']).collect::<Vec<_>>()[..] {
        [a, b, c] if [a, b, c].into_iter().all(is_number) => {
            is_small(b) && ((is_small(a) && (is_small(c) || is_year(c))) || (is_year(a) && is_small(c)))
        }
        [a, b] if is_number(a) && is_number(b) => (is_year(a) && is_small(b)) || (is_small(a) && is_year(b)),
        // Not the number of a ticket, like `INC-20270131`.
        [_] if run.starts_with('-') => false,
        [a] => (a.len() == 8 && a.starts_with("20")) || ([10, 13].contains(&a.len()) && a.starts_with('1')),
        _ => false,
    };
    let words = words::split(text);
    let starts_with_digit = |word: &str| word.starts_with(|c: char| c.is_ascii_digit());
    let is_month = |word: &str| word.len() >= 3 && MONTHS.iter().any(|month| month.starts_with(&word.to_lowercase()));
    let is_unit = |word: &str| ["minute", "hour", "day", "week", "month", "year"].contains(&word.trim_end_matches('s'));
    text.split(|c: char| !c.is_ascii_digit() && !"-/.".contains(c)).any(is_date)
        || text.contains('\u{5e74}')
        || parse_duration(text).is_ok()
        || words.iter().enumerate().any(|(at, word)| {
            let is_adjective = word.eq_ignore_ascii_case("3d") && at == 0 && words.len() > 1;
            word.ends_with(['h', 'd', 'w']) && parse_duration(word).is_ok() && !is_adjective
        })
        || words.iter().copied().filter(|word| *word != "de").collect::<Vec<_>>().windows(3).any(|it| {
            is_number(it[0]) && is_small(it[0]) && !starts_with_digit(it[1]) && is_number(it[2]) && is_year(it[2])
        })
        || words.windows(2).enumerate().any(|(at, pair)| {
            let is_street = words.get(at + 2).is_some_and(|next| words::is_kind_of_street(next));
            !is_street
                && ((starts_with_digit(pair[0]) && (is_month(pair[1]) || is_unit(pair[1])))
                    || (is_month(pair[0]) && starts_with_digit(pair[1])))
        })
}

/// Likewise, unless the text says only when something began.
pub fn may_be_an_end(text: &str) -> bool {
    let tells_of_a_start =
        || words::split(text).iter().any(|word| words::is_among(word, "since added created joined updated"));
    is_in(text) && (!tells_of_a_start() || speaks_of_an_end(text))
}

/// By a word, or by a second date.
pub fn speaks_of_an_end(text: &str) -> bool {
    let words = words::split(text);
    words.iter().any(|word| words::is_among(word, "to for valid before end ending leaves leaving last gültig"))
        || words.iter().filter(|word| word.len() == 4 && word.starts_with("20")).count() > 1
}
