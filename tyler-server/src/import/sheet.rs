//! Text as rows of cells, whichever way a spreadsheet or a person laid it out.

use tyler_settings::text;

use super::{MAX_ITEMS, MAX_TITLE_ROWS, too_many};

pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str).filter(|cell| !cell.is_empty())
    }

    /// The first column whose name, less its case, spaces and punctuation, `is_wanted`.
    pub fn column(&self, is_wanted: impl Fn(&str) -> bool) -> Option<usize> {
        let plain = |cell: &String| {
            cell.chars().filter(|c| c.is_alphanumeric() || *c == '@').collect::<String>().to_lowercase()
        };
        self.cells.iter().position(|cell| is_wanted(&plain(cell)))
    }
}

/// Splits at the one separator that the text uses most. Blank rows and `#` comments are dropped.
pub fn rows(text: &str) -> Result<Vec<Row>, String> {
    // Blanking comments, rather than dropping them, keeps line numbers true.
    let mut cleaned = String::with_capacity(text.len());
    let mut last_line = 1;
    for (number, line) in text::lines(text).filter(|(_, line)| !line.to_ascii_lowercase().starts_with("sep=")) {
        cleaned.extend(std::iter::repeat_n('\n', number - last_line));
        cleaned.push_str(line);
        last_line = number;
    }
    let lines_with = |separator: char| {
        cleaned.lines().filter(|line| line.split('"').step_by(2).any(|bare| bare.contains(separator))).count()
    };
    let separator = ['|', ',', ';', '\t']
        .into_iter()
        .max_by_key(|&separator| (lines_with(separator), separator == ','))
        .unwrap_or(',');
    if separator == '\t' {
        cleaned = with_leading_tabs(text, &cleaned);
    }

    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator as u8)
        .from_reader(cleaned.as_bytes());
    let (mut rows, mut line, mut counted_to) = (Vec::new(), 1, 0);
    for record in reader.records() {
        let record = record.map_err(|error| error.to_string())?;
        let start = record.position().map_or(0, |position| position.byte() as usize);
        let start = cleaned.len() - cleaned[start..].trim_start_matches('\n').len();
        line += cleaned[counted_to..start].matches('\n').count();
        counted_to = start;
        if swallows_lines(&record, &cleaned[start..]) {
            return Err(format!("line {line}: a quote is never closed; add the closing quote"));
        }
        let row = Row { line, cells: record.iter().map(tidy).collect() };
        if row.filled().next().is_some_and(|first| !first.starts_with('#')) {
            rows.push(row);
        }
        if rows.len() > MAX_ITEMS + MAX_TITLE_ROWS {
            return Err(too_many());
        }
    }
    Ok(rows)
}

/// A cell may span lines only in a proper pair of quotes. An unclosed one runs on to the next quote or the end.
fn swallows_lines(record: &csv::StringRecord, text_from_record: &str) -> bool {
    let mut long_cells = record.iter().filter(|cell| cell.contains('\n'));
    let after_them = long_cells.try_fold(text_from_record, |rest, cell| {
        let written = format!("\"{}\"", cell.replace('"', "\"\""));
        let opening = rest.find('\n')?.checked_sub(written.find('\n')?)?;
        rest.get(opening..)?.strip_prefix(&written)
    });
    after_them.is_none()
}

/// Trimming lines lost the tabs that stand for empty first cells.
fn with_leading_tabs(original: &str, cleaned: &str) -> String {
    let originals = original.split('\n').flat_map(|line| line.trim_end_matches('\r').split('\r'));
    let restore = |(line, original): (&str, &str)| {
        let tabs = if line.is_empty() { 0 } else { original.len() - original.trim_start_matches('\t').len() };
        format!("{}{line}\n", "\t".repeat(tabs))
    };
    cleaned.split('\n').zip(originals).map(restore).collect()
}

fn tidy(cell: &str) -> String {
    let cell = cell.trim();
    // Spreadsheets guard text with ="..." or a leading apostrophe.
    let pairs =
        [("=\"", "\""), ("\"", "\""), ("'", "'"), ("\u{201c}", "\u{201d}"), ("\u{2018}", "\u{2019}"), ("'", "")];
    let inner = pairs.iter().find_map(|(open, close)| cell.strip_prefix(open)?.strip_suffix(close));
    inner.unwrap_or(cell).trim().to_owned()
}
