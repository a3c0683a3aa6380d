//! Members and ranges from files and pasted text. Either every line is understood or the first bad one is named.

mod sheet;
#[cfg(test)]
mod tests;

use std::cell::RefCell;

use tyler_spec::{Range, quoted};

use self::sheet::Row;
use crate::access::time::parse_duration;
use crate::access::{Email, MAX_GRANTS, MAX_LABEL, NewRange};

pub const MAX_BYTES: u64 = 16 << 20;
/// Of entries in one import.
pub const MAX_ITEMS: usize = MAX_GRANTS;
const MAX_TITLE_ROWS: usize = 10;

#[derive(Debug)]
pub struct Imported<T> {
    pub items: Vec<T>,
    /// What was passed over, for the person to check.
    pub notes: Vec<String>,
}

/// Under a header only the email column counts. Without one, every address on a line does.
pub fn members(text: &str) -> Result<Imported<Email>, String> {
    let names_emails = |name: &str| {
        !name.contains('@') && (name.contains("email") || ["mail", "mailaddress", "courriel", "correo"].contains(&name))
    };
    let find_column = |row: &Row| {
        let exact = row.column(|name| {
            ["email", "emails", "emailaddress", "emailaddresses", "emailadresse", "mail"].contains(&name)
        });
        exact
            .or_else(|| row.column(names_emails).filter(|_| row.filled().count() > 1))
            .or_else(|| row.column(|name| ["address", "member"].contains(&name)))
    };
    let sheet = Sheet::read(text, |cell| cell.contains('@'), find_column)?;
    sheet.collect("email addresses", |row| {
        let cells: Vec<&str> = sheet.column.map_or_else(|| row.filled().collect(), |column| vec![row.cell(column)]);
        let cells = || cells.iter().map(|cell| without_comment(cell));
        let words = cells().flat_map(addresses_in).collect::<Vec<_>>();
        if words.is_empty() {
            let shown = cells().find(|cell| cell.contains('.')).or(cells().next()).unwrap_or_default();
            return shown.parse().map(|email| vec![email]);
        }
        words.into_iter().map(str::parse).collect()
    })
}

/// The addresses in `a@x; Name <b@y>`. An address in a name is not one of them.
fn addresses_in(cell: &str) -> Vec<&str> {
    let parts = cell.split([',', ';', '\t', '\n']).map(str::trim).filter(|part| part.contains('@'));
    let words = parts.flat_map(|part| match (part.contains('<'), part.split_whitespace()) {
        (true, _) => part.split('<').skip(1).map(|rest| rest.split('>').next().unwrap_or(rest)).collect(),
        (false, words)
            if words.clone().all(|word| word.contains('@') || word.starts_with('(') || word.ends_with(')')) =>
        {
            words.filter(|word| word.contains('@')).collect()
        }
        // "first last@example.com" is as likely a typing slip as a name, and the wrong guess admits a stranger.
        (false, _) => vec![part],
    });
    words
        .map(|word: &str| word.trim_matches(['"', ' ']))
        .map(|word| word.get(..7).filter(|start| start.eq_ignore_ascii_case("mailto:")).map_or(word, |_| &word[7..]))
        .collect()
}

/// `terms` gives what the file does not: columns named list, for and label take precedence.
pub fn ranges(text: &str, terms: impl Fn(Range) -> NewRange) -> Result<Imported<NewRange>, String> {
    const NAMES: [&str; 12] = [
        "cidr",
        "cidrs",
        "ip",
        "ips",
        "ipaddress",
        "iprange",
        "range",
        "ranges",
        "address",
        "addresses",
        "network",
        "subnet",
    ];
    let find_column = |row: &Row| NAMES.iter().find_map(|wanted| row.column(|name| name == *wanted));
    let sheet = Sheet::read(text, |cell| cell.split_whitespace().next().is_some_and(looks_like_a_range), find_column)?;
    let column = |names: &[&str]| sheet.header.as_ref().and_then(|header| header.column(|name| names.contains(&name)));
    let (list, duration) = (column(&["list"]), column(&["for", "duration"]));
    let label = column(&["label", "name", "note", "notes", "comment", "description"]);
    if column(&["ends", "end", "endsat", "expires", "expiresat", "expiry", "until"]).is_some() {
        return Err(
            "a column of end dates is not read, and ignoring it would grant for good; use a column `for`, like 30d"
                .into(),
        );
    }

    let unreadable = RefCell::new(Vec::new());
    let mut imported = sheet.collect("addresses or ranges", |row| {
        let cell = |column: Option<usize>| column.map(|column| row.cell(column)).filter(|cell| !cell.is_empty());
        let cells: Vec<&str> = sheet.column.map_or_else(|| row.filled().collect(), |column| vec![row.cell(column)]);
        let line = cells.join(" ");
        let words = without_comment(&line).split([' ', '\t', '\n', '\u{a0}', ',', ';']).filter(|word| !word.is_empty());
        let (cidrs, others): (Vec<&str>, Vec<&str>) = words.partition(|word| looks_like_a_range(word));
        if cidrs.is_empty()
            || others
                .iter()
                .any(|word| word.starts_with('/') || (cidrs.len() > 1 && ["-", "\u{2013}", "to"].contains(word)))
        {
            return Err(format!(
                "{} is not an address or range; write it like 203.0.113.47 or 203.0.113.0/24",
                quoted(&line)
            ));
        }
        let label = cell(label).map_or(others.join(" "), str::to_owned);
        let label: String = label.replace(char::is_control, " ").chars().take(MAX_LABEL).collect();
        // Its code page would be a guess, and a label is not worth refusing the ranges for.
        let label = if label.contains(char::REPLACEMENT_CHARACTER) {
            unreadable.borrow_mut().push(format!("line {}: the label is not UTF-8, so it was left out", row.line));
            String::new()
        } else {
            label
        };
        let range = |word: &&str| {
            let cidr: Range = word.parse().map_err(|invalid| format!("{invalid}"))?;
            if cidr.prefix() == 0 || word.starts_with("255.") {
                return Err(format!("{word} is a netmask or the whole internet; write a range like 203.0.113.0/24"));
            }
            let given = terms(cidr);
            Ok(NewRange {
                list: cell(list).map_or(Ok(given.list.clone()), str::parse).map_err(|invalid| format!("{invalid}"))?,
                seconds: cell(duration).map(parse_duration).transpose()?.or(given.seconds),
                label: if label.is_empty() { given.label.clone() } else { label.clone() },
                ..given
            })
        };
        cidrs.iter().map(range).collect()
    })?;
    imported.notes.extend(unreadable.into_inner());
    Ok(imported)
}

/// True of mistyped addresses too, so that they are refused and not taken for labels.
fn looks_like_a_range(word: &str) -> bool {
    let dotted = word.starts_with(|c: char| c.is_ascii_digit()) && word.matches('.').count() >= 2;
    dotted || (word.matches(':').count() >= 2 && word.starts_with(|c: char| c.is_ascii_hexdigit() || c == ':'))
}

fn without_comment(cell: &str) -> &str {
    let mut marks = cell.match_indices('#').filter(|(at, _)| *at == 0 || cell[..*at].ends_with(char::is_whitespace));
    marks.next().map_or(cell, |(at, _)| cell[..at].trim_end())
}

pub fn too_many() -> String {
    format!("an import holds at most {MAX_ITEMS} entries, since a server holds no more than that; give fewer")
}

/// Rows of data, under a header if there is one.
struct Sheet {
    titles: Vec<Row>,
    header: Option<Row>,
    column: Option<usize>,
    rows: Vec<Row>,
}

impl Sheet {
    fn read(
        text: &str,
        is_data: impl Fn(&str) -> bool,
        find_column: impl Fn(&Row) -> Option<usize>,
    ) -> Result<Self, String> {
        // Counting lines takes a fraction of the time and memory that reading them does.
        let is_filled = |(_, line): &(usize, &str)| line.contains(char::is_alphanumeric);
        if tyler_settings::text::lines(text).filter(is_filled).nth(MAX_ITEMS + MAX_TITLE_ROWS).is_some() {
            return Err(too_many());
        }
        let mut rows = sheet::rows(text)?;
        let is_prose = |cell: &str| cell.split_whitespace().count() > 2 && !cell.contains('<');
        let has_data = |row: &Row| row.filled().any(|cell| is_data(cell) && !is_prose(cell));
        let preamble = rows.iter().take(MAX_TITLE_ROWS).take_while(|row| !has_data(row)).count();
        let header_at =
            rows[..preamble].iter().rposition(|row| find_column(row).is_some() && !row.filled().any(&is_data));

        // With no header to vouch for it, a first row is a title only if it cannot be a mistyped entry.
        let could_be_an_entry = |cell: &str| {
            is_data(cell) || cell.split_whitespace().any(|word| word.trim_end_matches('.').contains(['.', '@']))
        };
        let is_title = |row: &&Row| {
            !row.filled().any(could_be_an_entry) && !row.filled().any(|cell| cell.contains('-') && !cell.contains(' '))
        };
        let title_count = header_at.unwrap_or_else(|| rows[..preamble].iter().take_while(is_title).count());
        let titles: Vec<Row> = rows.drain(..title_count).collect();
        let header = header_at.map(|_| rows.remove(0));
        // Joined exports repeat their header.
        rows.retain(|row| header.as_ref().is_none_or(|header| header.cells != row.cells));
        let column = header.as_ref().filter(|header| header.cells.len() > 1).and_then(find_column);
        Ok(Self { titles, header, column, rows })
    }

    fn collect<T>(&self, wanted: &str, read: impl Fn(&Row) -> Result<Vec<T>, String>) -> Result<Imported<T>, String> {
        let mut items = Vec::new();
        for row in &self.rows {
            items.extend(read(row).map_err(|problem| format!("line {}: {problem}", row.line))?);
            if items.len() > MAX_ITEMS {
                return Err(too_many());
            }
        }
        if items.is_empty() {
            let first =
                self.titles.first().map(|row| format!("line {} is not one, and ", row.line)).unwrap_or_default();
            return Err(format!("{first}no {wanted} were found; put one on each line"));
        }
        let note = |row: &Row| {
            format!("line {} was taken for a title: {}", row.line, quoted(&row.filled().collect::<Vec<_>>().join(" ")))
        };
        Ok(Imported { items, notes: self.titles.iter().map(note).collect() })
    }
}
