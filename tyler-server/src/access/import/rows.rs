//! Text as rows of cells, less its comments. A CSV parser cannot do this, since it hides which marks were in quotes.

use tyler_spec::quoted;

const MAX_CELLS: usize = 300_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Separator {
    /// For text with no header: a comma, semicolon, tab or bar.
    Any,
    Only(char),
    /// Two spaces or more, as programs print tables.
    Aligned,
}

impl Separator {
    /// Where several fit, the last is taken.
    pub const OF_HEADERS: [Self; 5] =
        [Self::Aligned, Self::Only('|'), Self::Only(','), Self::Only(';'), Self::Only('\t')];
}

#[derive(Clone, PartialEq)]
pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
    /// What followed a `;` that was taken for the start of a comment.
    pub after_semicolon: String,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> + Clone {
        self.cells.iter().map(String::as_str).filter(|cell| !cell.is_empty())
    }

    pub fn text(&self) -> String {
        self.filled().collect::<Vec<_>>().join(" ")
    }
}

/// `text` has only `\n` for line ends. Blank rows, comments and ruled lines are passed over.
pub struct Rows<'a> {
    rest: &'a str,
    line: usize,
    separator: Separator,
    /// The line of the header, and the number of its cells.
    header: Option<(usize, usize)>,
}

impl<'a> Rows<'a> {
    pub fn new(text: &'a str, separator: Separator, header: Option<&Row>) -> Self {
        Self { rest: text, line: 1, separator, header: header.map(|row| (row.line, row.cells.len())) }
    }

    fn this_line(&self) -> &'a str {
        self.rest.split('\n').next().unwrap_or_default()
    }

    fn skip_line(&mut self) {
        self.rest = self.rest.split_once('\n').map_or("", |(_, rest)| rest);
        self.line += 1;
    }

    /// The number of cells that a row must have, once the header is past.
    fn width(&self) -> Option<usize> {
        self.header.filter(|(line, _)| self.line > *line).map(|(_, width)| width)
    }

    fn is_passed_over(&self) -> bool {
        let line = self.this_line().trim();
        let begins_with_empty_cell = self.separator == Separator::Only(';')
            && !line.starts_with("; ")
            && self.width() == Some(line.split('"').step_by(2).flat_map(|bare| bare.matches(';')).count() + 1);
        line.chars().all(|c| c.is_whitespace() || "-=_+|:,;".contains(c))
            || line.starts_with(['#'])
            || line.starts_with("//")
            || line.starts_with("```")
            || (line.starts_with(';') && !begins_with_empty_cell)
            || (line.len() <= 5 && line.to_ascii_lowercase().starts_with("sep="))
    }

    fn separates(&self, rest: &str) -> bool {
        match self.separator {
            Separator::Any => rest.starts_with([',', ';', '\t', '|']),
            Separator::Only(separator) => rest.starts_with(separator),
            Separator::Aligned => rest.starts_with("  ") || rest.starts_with(" \t") || rest.starts_with('\t'),
        }
    }

    fn row(&mut self) -> Result<Row, String> {
        let (width, mut row) =
            (self.width(), Row { line: self.line, cells: Vec::new(), after_semicolon: String::new() });
        loop {
            let is_blank =
                |c: char| c.is_whitespace() && c != '\n' && (c != '\t' || self.separator == Separator::Aligned);
            let unpadded = self.rest.trim_start_matches(is_blank);
            let follows_space = unpadded.len() < self.rest.len();
            self.rest = unpadded;
            let in_quotes = self.quoted_part()?;
            let lacks_cells = width.is_some_and(|width| row.cells.len() + 1 < width);
            let bare = self.bare_part(follows_space && in_quotes.is_none(), lacks_cells)?;
            row.cells.push(match in_quotes {
                Some(inner) if bare.trim().is_empty() => tidy(&inner.replace("\"\"", "\"")),
                Some(inner) => format!("\"{inner}\"{}", bare.trim_end()),
                None => tidy(bare),
            });
            if row.cells.len() > MAX_CELLS {
                return Err(super::too_many());
            }
            let is_comment = self.rest.starts_with(';') && self.separator != Separator::Only(';') && {
                bare.ends_with(char::is_whitespace) || (bare.is_empty() && in_quotes.is_none() && follows_space)
            };
            if is_comment || !self.separates(self.rest) {
                row.after_semicolon = self.this_line().strip_prefix(';').unwrap_or_default().trim().to_owned();
                self.skip_line();
                return Ok(row);
            }
            let is_tab = self.rest.starts_with('\t') && self.separator == Separator::Any;
            self.rest = &self.rest[1..];
            if is_tab && self.rest.trim_start_matches(' ').starts_with(';') {
                row.after_semicolon = self.this_line().trim_start_matches([' ', ';']).trim().to_owned();
                self.skip_line();
                return Ok(row);
            }
        }
    }

    /// A cell may span lines only in a proper pair of quotes.
    fn quoted_part(&mut self) -> Result<Option<&'a str>, String> {
        let Some(inside) = self.rest.strip_prefix('"') else { return Ok(None) };
        // Programs that line a table up do not quote its cells.
        if self.separator == Separator::Aligned
            && inside.find(['"', '\n']).is_none_or(|at| inside[at..].starts_with('\n'))
        {
            return Ok(None);
        }
        let unclosed = || "a quote is never closed; add the closing quote".to_owned();
        let mut end = inside.find('"').ok_or_else(unclosed)?;
        while inside[end..].starts_with("\"\"") {
            end += 2 + inside[end + 2..].find('"').ok_or_else(unclosed)?;
        }
        let (inner, rest) = (&inside[..end], &inside[end + 1..]);
        if inner.contains('\n') && !(rest.is_empty() || rest.starts_with('\n') || self.separates(rest)) {
            return Err(unclosed());
        }
        (self.rest, self.line) = (rest, self.line + inner.matches('\n').count());
        Ok(Some(inner))
    }

    /// Up to a separator, a comment or the end of the line.
    fn bare_part(&mut self, follows_space: bool, lacks_cells: bool) -> Result<&'a str, String> {
        let (text, mut follows_space) = (self.rest, follows_space);
        let (mut end, mut name_ends) = (text.len(), 0);
        for (at, c) in text.char_indices() {
            let rest = &text[at..];
            if at < name_ends {
                continue;
            }
            if c == '"' {
                name_ends = at + quoted_name(rest).map_or(0, str::len);
            }
            let is_mark = ((at == 0 || follows_space) && (c == '#' || rest.starts_with("//")))
                || (c == ';' && follows_space && self.separator != Separator::Only(';'));
            if c == '\n' || self.separates(rest) || (is_mark && (!lacks_cells || self.hides_no_cells(rest)?)) {
                end = at;
                break;
            }
            follows_space = c.is_whitespace();
        }
        self.rest = &text[end..];
        Ok(&text[..end])
    }

    /// In the middle of a row, `#5` is text. Any other mark could hide a cell that says no.
    fn hides_no_cells(&self, from_mark: &str) -> Result<bool, String> {
        if from_mark.strip_prefix('#').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit())) {
            return Ok(false);
        }
        let comment = from_mark.split('\n').next().unwrap_or_default();
        if comment.char_indices().any(|(at, _)| self.separates(&comment[at..])) {
            return Err(format!(
                "{} may be a comment or more cells; remove it, or put its cell in quotes",
                quoted(comment)
            ));
        }
        Ok(true)
    }
}

impl Iterator for Rows<'_> {
    type Item = Result<Row, String>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.rest.is_empty() {
            if self.is_passed_over() {
                self.skip_line();
                continue;
            }
            let line = self.line;
            match self.row() {
                Ok(row) if row.filled().next().is_none_or(|first| first.starts_with("# ")) => {}
                Ok(row) => return Some(Ok(row)),
                Err(problem) => {
                    self.rest = "";
                    return Some(Err(super::at_line(line)(problem)));
                }
            }
        }
        None
    }
}

/// The start of `"Last, First" <address>`, up to its closing quote.
fn quoted_name(text: &str) -> Option<&str> {
    let (name, rest) = text.split_at(1 + text[1..].find(['"', '\n'])?);
    let address = rest.strip_prefix('"')?;
    (address.starts_with('<') || address.starts_with(" <")).then(|| &text[..=name.len()])
}

fn tidy(cell: &str) -> String {
    let cell = cell.trim();
    // Spreadsheets guard text with ="..." or a leading apostrophe.
    let pairs =
        [("=\"", "\""), ("\"", "\""), ("'", "'"), ("\u{201c}", "\u{201d}"), ("\u{2018}", "\u{2019}"), ("'", "")];
    let unwrapped = |(open, close): &(&str, &str)| {
        let inner = cell.strip_prefix(open)?.strip_suffix(close)?;
        // An apostrophe and a space begin a comment in some scripts.
        Some(inner).filter(|inner| if close.is_empty() { !inner.starts_with(' ') } else { !inner.contains(close) })
    };
    pairs.iter().find_map(unwrapped).unwrap_or(cell).trim().to_owned()
}
