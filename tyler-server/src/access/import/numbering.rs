//! A `#` in a header, where it begins no comment: `#,Name,Email`, `Ticket #,IP` or `# ip,expires`.

use super::fields::MAX_COLUMNS;
use super::headers::{self, Name};
use super::rows::{Row, Rows, Separator};
use super::{Context, Purpose, words};

const MAX_LINES_BEFORE_DATA: usize = 200;
const MAX_HEADER_BYTES: usize = 64 << 10;
const MAX_CANDIDATES: usize = 8;
const ONE_ENTRY: &str = "ip ipv4 ipv6 address addr cidr range network net subnet host hostname server device client peer \
    source src email mail login user username account member";
/// Looks the same in a message.
pub const STAND_IN: &str = "\u{ff03}";

/// For each line above the first row that looks like such a header: the text with its marks made harmless, and the line.
pub fn unhidden_headers(text: &str, purpose: Purpose, context: Context) -> impl Iterator<Item = (String, usize)> {
    let is_data = |line: &&str| purpose.finds_entry_in(line) && !line.trim_start().starts_with(['#', ';']);
    let lines: Vec<&str> = text.split_inclusive('\n').take(MAX_LINES_BEFORE_DATA).collect();
    let data = lines.iter().copied().find(is_data).filter(|line| line.len() <= MAX_HEADER_BYTES).unwrap_or_default();
    let (mut candidates, mut start) = (Vec::new(), 0);
    for (number, line) in (1..).zip(lines.into_iter().take_while(|line| !is_data(line))) {
        if line.contains('#') && line.len() <= MAX_HEADER_BYTES && !purpose.finds_entry_in(line) {
            let as_header =
                |separator| Layout { separator, first_row: row_of(data, separator), purpose, context }.header(line);
            let header = Separator::OF_HEADERS.into_iter().find_map(as_header);
            candidates.extend(header.map(|header| (number, start..start + line.len(), header)));
        }
        start += line.len();
    }
    let with_header = move |(number, place, header): (usize, std::ops::Range<usize>, String)| {
        ([&text[..place.start], &header, &text[place.end..]].concat(), number)
    };
    candidates.into_iter().take(MAX_CANDIDATES).map(with_header)
}

fn row_of(line: &str, separator: Separator) -> Option<Row> {
    Rows::new(line, separator, None).next()?.ok()
}

struct Layout<'a> {
    separator: Separator,
    first_row: Option<Row>,
    purpose: Purpose,
    context: Context<'a>,
}

impl Layout<'_> {
    fn header(&self, line: &str) -> Option<String> {
        let cells = |text: &str| row_of(text, self.separator).filter(|header| header.filled().count() > 1);
        let whole = line.replace('#', STAND_IN);
        let Some(after_mark) = line.strip_prefix('#') else {
            return self.has_mark_in_a_name(&cells(&whole)?, line).then_some(whole);
        };
        if cells(&whole).is_some_and(|header| self.numbers_rows(&header, after_mark)) {
            return Some(whole);
        }
        let uncommented = format!(" {}", after_mark.trim_start_matches([' ', '\t']).replace('#', STAND_IN));
        self.is_needed(&cells(&uncommented)?, line).then_some(uncommented)
    }

    fn names_entries(&self, header: &Row) -> bool {
        headers::names_entries(header, self.purpose, self.context)
    }

    fn fits_first_row(&self, header: &Row) -> bool {
        self.first_row.as_ref().is_some_and(|row| row.cells.len() == header.cells.len())
    }

    /// As in `Ticket #,IP`, but not in `IP   # one per line`.
    fn has_mark_in_a_name(&self, header: &Row, line: &str) -> bool {
        let is_remark = |cell: &str| cell.strip_prefix(STAND_IN).is_some_and(|rest| !rest.is_empty());
        let ends_in_comment = self.separator == Separator::Aligned && header.filled().last().is_some_and(is_remark);
        let hides_cells = row_of(line, self.separator).is_none_or(|cut| cut.filled().count() < header.filled().count());
        let is_at_an_edge = header.filled().any(|cell| cell.starts_with(STAND_IN) || cell.ends_with(STAND_IN));
        hides_cells && !ends_in_comment && (is_at_an_edge || self.names_entries(header))
    }

    /// As in `#,Name,IP`. Before a tab or spaces the mark is a column only if the rows have numbers under it.
    fn numbers_rows(&self, header: &Row, after_mark: &str) -> bool {
        let number = self.first_row.as_ref().and_then(|row| row.cell(0).split(' ').next());
        let is_numbered = number.is_some_and(|it| it.trim_end_matches('.').parse::<u32>().is_ok());
        let fits = self.fits_first_row(header) || self.names_entries(header);
        header.cell(0) == STAND_IN && (after_mark.starts_with([',', ';', '|']) || (is_numbered && fits))
    }

    /// A comment stays one, unless the rows would be misread without it.
    fn is_needed(&self, header: &Row, line: &str) -> bool {
        let value = |column| self.first_row.as_ref().map_or("", |row| row.cell(column));
        let columns = || header.cells.iter().map(String::as_str).enumerate().take(MAX_COLUMNS);
        let holds_entries = |column| self.purpose.finds_entry_in(value(column));
        let is_spaced = [", ", "; ", "| "].iter().any(|gap| line.contains(gap));
        // A header speaks of one row, as `WAN IP` does; `Office IPs` and `Allowlist` speak of the file.
        let names_one = columns().any(|(column, name)| holds_entries(column) && ends_in(name, ONE_ENTRY));
        let is_terse = header.filled().all(|cell| cell.split_whitespace().count() <= 2);
        let is_like_a_header =
            is_terse && (self.names_entries(header) || (self.fits_first_row(header) && (names_one || !is_spaced)));

        // As in `# IP addresses, admin access` above `192.0.2.7, Office`.
        let is_prose = |column, name: &str| {
            let is_label = value(column).contains(char::is_lowercase)
                && !value(column).contains(|c: char| c.is_ascii_digit() || c == '@')
                && words::expected_verdict(value(column)).is_none();
            is_spaced
                && !names_one
                && name.contains(' ')
                && (is_label || !self.fits_first_row(header) && value(column).is_empty())
        };
        let has_several = columns().filter(|(column, _)| holds_entries(*column)).count() > 1;
        let bears = |(column, name)| {
            Name::of(name).bears_on_rows(self.purpose)
                && (has_several || !holds_entries(column) || Name::of(name).speaks_against_entries(self.purpose))
                && !is_prose(column, name)
        };
        let is_own = |name: &str| Name::of(name).is_of_entries(self.purpose);
        let names_others = header.filled().any(|name| !is_own(name) && ends_in(name, "ip email mail address"));
        let picks_entries = header.filled().any(is_own)
            && ((has_several && self.fits_first_row(header)) || (names_one && names_others));
        is_like_a_header && (picks_entries || columns().any(bears))
    }
}

fn ends_in(name: &str, names: &str) -> bool {
    words::split(name).last().is_some_and(|word| words::is_among(word, names))
}
