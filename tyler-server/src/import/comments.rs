//! Comments and titles that speak of a row which is imported.

use tyler_spec::quoted;

use super::headers::Name;
use super::sheet::with_plain_line_ends;
use super::words::{self, Sense};
use super::{Imported, Purpose, at_line, dates, labels};

const MAX_HEADER_BYTES: usize = 200;

/// Refuses a row right under a heading like `# Blocked`, and reports an end that a comment gives.
pub fn check<T>(text: &str, purpose: Purpose, found: &mut Imported<T>) -> Result<(), String> {
    let (mut heading, mut imported, mut notes) = (None, found.lines.iter().peekable(), Vec::new());
    let (first_row, mut spaced_header) = (found.lines.first().copied().unwrap_or(0), None::<(usize, SpacedHeader)>);
    for (number, line) in (1..).zip(with_plain_line_ends(text).split('\n').map(str::trim)) {
        if std::iter::from_fn(|| imported.next_if(|it| **it <= number)).count() > 0 {
            if let Some((at, heading)) = heading {
                let remedy = "remove the rows that it speaks of, or the comment if they are meant";
                return Err(at_line(at)(format!(
                    "{} may be a heading for the rows under it; {remedy}",
                    quoted(heading)
                )));
            }
            if let Some((at, _)) = spaced_header.as_ref().filter(|(_, header)| header.has_value_in(line)) {
                return Err(at_line(*at)(
                    "this may be a header; separate its cells and those of the rows by commas".into(),
                ));
            }
            if purpose == Purpose::Grants && gives_an_end(line) {
                notes.push(format!("line {number}: the end in its comment is not kept; a column `ends` would be"));
            }
        } else if !line.is_empty() {
            heading = says_no(line, purpose).then_some((number, line));
            if number < first_row
                && let Some(header) = SpacedHeader::of(line, purpose)
            {
                spaced_header = Some((number, header));
            }
        }
    }
    notes.into_iter().for_each(|note| found.note(note));
    Ok(())
}

/// Single spaces cannot tell cells apart, so `192.0.2.7 Bob N` under `IP Name Active` would be given one label.
struct SpacedHeader {
    columns: Vec<Holds>,
}

/// The values by which a column can change what a row means.
#[derive(Clone, Copy)]
enum Holds {
    Nothing,
    Flags,
    FlagsOrNumbers,
}

impl Holds {
    fn of(word: &str, purpose: Purpose) -> Self {
        let name = Name::of(word);
        if !name.bears_on_rows(purpose) {
            Self::Nothing
        } else if name.verdict(purpose).is_some() || word.eq_ignore_ascii_case("list") {
            Self::Flags
        } else {
            Self::FlagsOrNumbers
        }
    }

    fn includes(self, cell: &str) -> bool {
        let is_flag = words::flag(cell).is_some() || cell.eq_ignore_ascii_case("x");
        match self {
            Self::Nothing => false,
            Self::Flags => is_flag,
            Self::FlagsOrNumbers => is_flag || cell.parse::<u32>().is_ok(),
        }
    }
}

impl SpacedHeader {
    fn of(line: &str, purpose: Purpose) -> Option<Self> {
        let text = line.trim_start_matches(['#', ' ']);
        if text.len() > MAX_HEADER_BYTES || text.contains([',', ';', '|', '\t']) || text.contains("  ") {
            return None;
        }
        let names_entries = text.split(' ').any(|word| Name::of(word).is_of_entries(purpose));
        names_entries.then(|| Self { columns: text.split(' ').map(|word| Holds::of(word, purpose)).collect() })
    }

    fn has_value_in(&self, row: &str) -> bool {
        let cells = || row.split(" #").next().unwrap_or_default().split_whitespace();
        // A name of two words moves the cells after it.
        let last = cells().last().zip(self.columns.last()).filter(|_| cells().count() >= self.columns.len());
        cells().zip(&self.columns).chain(last).any(|(cell, column)| column.includes(cell))
    }
}

/// A comment of no more than `Blocked` or `Banned addresses`.
fn says_no(line: &str, purpose: Purpose) -> bool {
    let comment = line
        .strip_prefix(['#', ';', '/'])
        .filter(|rest| !rest.trim_start_matches([';', '\t']).contains([',', ';', '|', '\t']));
    let words = words::split(comment.unwrap_or_default());
    let objects = |word: &&str| labels::objection(word, purpose).is_some();
    let is_subject = |word: &&str| {
        words::is_among(
            word,
            "ip ips address addresses range ranges network networks host hosts list email emails members users people",
        )
    };
    words.len() <= 3 && words.iter().any(objects) && words.iter().all(|word| objects(word) || is_subject(word))
}

fn gives_an_end(line: &str) -> bool {
    let limits = |word: &&str| words::sense(word) == Some(Sense::Limits);
    line.split_once(" #").is_some_and(|(_, comment)| words::split(comment).iter().any(limits) && dates::is_in(comment))
}
