//! Telling a file's titles and header from its data.

use tyler_settings::text;
use tyler_spec::quoted;

use super::columns::Columns;
use super::rows::{Row, Rows, Separator};
use super::words::{self, Verdict};
use super::{
    Context, Imported, MAX_ITEMS, Purpose, aligned, at_line, dates, fields, headers, json, labels, numbering, rules,
    too_many,
};

const MAX_TITLE_ROWS: usize = 10;

pub struct Sheet {
    /// None if the rows must speak for themselves.
    pub columns: Option<Columns>,
    pub rows: Vec<Row>,
}

impl Sheet {
    pub fn read<T>(text: &str, purpose: Purpose, context: Context, found: &mut Imported<T>) -> Result<Self, String> {
        json::refuse(text, purpose)?;
        check_length(text)?;
        let (text, header) = locate_header(with_plain_line_ends(text), purpose, context);
        let (header, separator) = header.map_or((None, Separator::Any), |(row, separator)| (Some(row), separator));
        let mut rows = Rows::new(&text, separator, header.as_ref()).collect::<Result<Vec<_>, _>>()?;

        let titles = rows.drain(..count_titles(&rows, header.as_ref(), purpose, context));
        let lone_header = check_titles(titles, purpose, context, found)?;
        let any_header = header.as_ref().or(lone_header.as_ref());
        fields::check_choices(any_header, purpose, context)?;
        // Joined exports repeat their header.
        rows.retain(|row| any_header.is_none_or(|header| header.cells != row.cells));
        if let Some(header) = header.as_ref().filter(|_| separator == Separator::Aligned) {
            aligned::place_cells(&text, header, &mut rows)?;
        }
        check_semicolons(&rows, separator, purpose, found)?;
        if purpose == Purpose::Blocks && header.as_ref().is_some_and(aligned::is_of_grant_list) {
            return Err("this is a list of grants; to block one of them, name it to `block add`".into());
        }
        let header = header.filter(|_| !rows.is_empty());
        let columns = header.map(|header| Columns::of(&header, &rows, purpose, context).map_err(at_line(header.line)));
        Ok(Self { columns: columns.transpose()?, rows })
    }
}

/// Counting lines takes a fraction of the time and memory that reading them does.
fn check_length(text: &str) -> Result<(), String> {
    let is_filled = |(_, line): &(usize, &str)| line.contains(char::is_alphanumeric) && !line.starts_with(';');
    let is_too_long = text::lines(text).filter(is_filled).nth(MAX_ITEMS + MAX_TITLE_ROWS).is_some();
    if is_too_long { Err(too_many()) } else { Ok(()) }
}

/// The header, and the text to read rows from, which differs from `text` where the header was hidden.
fn locate_header(text: String, purpose: Purpose, context: Context) -> (String, Option<(Row, Separator)>) {
    for (unhidden, line) in numbering::unhidden_headers(&text, purpose, context) {
        let header = best_header(&unhidden, purpose, context);
        if header.as_ref().is_some_and(|(header, _)| header.line == line) {
            return (unhidden, header);
        }
    }
    let header = best_header(&text, purpose, context);
    (text, header)
}

/// How many rows stand above the data.
fn count_titles(rows: &[Row], header: Option<&Row>, purpose: Purpose, context: Context) -> usize {
    if let Some(header) = header {
        return rows.iter().take_while(|row| row.line < header.line).count();
    }
    let preamble = rows.iter().take(MAX_TITLE_ROWS).take_while(|row| !has_data(row, purpose));
    let above_header = preamble.clone().position(|row| is_lone_header(row, purpose, context)).unwrap_or(0);
    above_header + preamble.skip(above_header).take_while(|row| is_title(row, purpose)).count()
}

/// The header of a file with one column.
fn is_lone_header(row: &Row, purpose: Purpose, context: Context) -> bool {
    row.filled().count() == 1 && headers::names_entries(row, purpose, context)
}

/// Returns the lone header, if one is among them.
fn check_titles<T>(
    titles: impl Iterator<Item = Row>,
    purpose: Purpose,
    context: Context,
    found: &mut Imported<T>,
) -> Result<Option<Row>, String> {
    let mut lone_header = None;
    for title in titles {
        if is_lone_header(&title, purpose, context) {
            lone_header = Some(title);
        } else {
            check_title(&title, purpose).map_err(at_line(title.line))?;
            found.note(format!("line {} was taken for a title: {}", title.line, quoted(&title.text())));
        }
    }
    Ok(lone_header)
}

/// A `;` may part cells or begin a comment, so each doubtful one is refused or noted.
fn check_semicolons<T>(
    rows: &[Row],
    separator: Separator,
    purpose: Purpose,
    found: &mut Imported<T>,
) -> Result<(), String> {
    let may_be_comment = |row: &&Row| row.cells.len() == 2 && row.cell(0).is_empty();
    for row in rows.iter().filter(may_be_comment).filter(|_| separator == Separator::Only(';')) {
        found.note(format!("line {} was taken for a row whose first cell is blank; a comment begins with #", row.line));
    }
    for row in rows.iter().filter(|row| !row.after_semicolon.is_empty()) {
        check_comment(&row.after_semicolon, purpose).map_err(at_line(row.line))?;
        if purpose.finds_entry_in(&row.after_semicolon) {
            found.note(format!("line {}: {} was taken for a comment", row.line, quoted(&row.after_semicolon)));
        }
    }
    Ok(())
}

pub fn with_plain_line_ends(text: &str) -> String {
    text.split('\n').flat_map(|line| line.trim_end_matches('\r').split('\r')).collect::<Vec<_>>().join("\n")
}

fn best_header(text: &str, purpose: Purpose, context: Context) -> Option<(Row, Separator)> {
    let headers = Separator::OF_HEADERS
        .into_iter()
        .filter_map(|separator| Some((find_header(text, separator, purpose, context)?, separator)));
    let ((_, header), separator) = headers.max_by_key(|((is_named, row), _)| (*is_named, row.filled().count()))?;
    Some((header, separator))
}

/// A header of several columns, and whether it names the one with the entries.
fn find_header(text: &str, separator: Separator, purpose: Purpose, context: Context) -> Option<(bool, Row)> {
    let rows: Vec<Row> = Rows::new(text, separator, None).take(MAX_TITLE_ROWS + 1).map_while(Result::ok).collect();
    let may_be_header = |row: &Row| row.filled().count() > 1 && !is_data(row, purpose);
    let preamble = rows.iter().take_while(|row| !has_data(row, purpose));
    let named = preamble.filter(|row| may_be_header(row) && headers::names_entries(row, purpose, context));
    if let Some(header) = named.min_by_key(|row| usize::MAX - row.filled().count()) {
        return Some((true, header.clone()));
    }
    let data = rows.iter().position(|row| is_data(row, purpose))?;
    let header = rows.get(data.checked_sub(1)?)?;
    let is_as_wide = |row: &Row| row.cells.len() == header.cells.len();
    // A title may have commas and wide spaces too.
    let is_like_rows = separator != Separator::Aligned
        && is_as_wide(&rows[data])
        && rows[data..].iter().all(|row| row.cells.len() > 1);
    let fits = may_be_header(header)
        && (is_like_rows || (headers::bears_on_rows(header, purpose) && rows[data..].iter().any(is_as_wide)));
    // It must not be a row whose entry is mistyped.
    let column = rows[data].cells.iter().position(|cell| purpose.finds_entry_in(cell))?;
    let may_be_country = purpose == Purpose::Blocks && rules::begins_with_country(header);
    (fits && !may_be_country && !header.cell(column).contains(['.', '@'])).then(|| (false, header.clone()))
}

/// An entry that is not just named in a sentence.
fn has_data(row: &Row, purpose: Purpose) -> bool {
    let is_prose = |cell: &str| {
        let words = || cell.split_whitespace();
        words().count() > 2
            && !cell.contains('<')
            && words().take(2).all(|word| !purpose.finds_entry_in(word))
            && words().next().and_then(words::verdict).is_none()
    };
    row.filled().any(|cell| purpose.finds_entry_in(cell) && !is_prose(cell))
}

fn is_data(row: &Row, purpose: Purpose) -> bool {
    row.filled().any(|cell| purpose.finds_entry_in(cell))
        || (purpose != Purpose::Members && rules::is_rule(row, purpose))
}

/// With no header to vouch for it, a first row is a title only if it cannot be a mistyped entry.
fn is_title(row: &Row, purpose: Purpose) -> bool {
    let could_be_an_entry = |cell: &str| {
        cell.split_whitespace().any(|word| word.trim_end_matches('.').contains(['.', '@']))
            || (cell.contains('-') && !cell.contains(' ') && !cell.eq_ignore_ascii_case("e-mail"))
    };
    !is_data(row, purpose) && !row.filled().any(could_be_an_entry)
}

/// What follows a `;` may be more cells, or the next rule.
fn check_comment(comment: &str, purpose: Purpose) -> Result<(), String> {
    let is_rule =
        purpose.finds_entry_in(comment) && comment.split(' ').next().and_then(words::verdict) == Some(Verdict::Deny);
    let is_rule = is_rule || comment.trim_end_matches([';', ' ']) == "deny all";
    let has_cells = comment.contains(';');
    let says_no = |cell: &str| {
        labels::objection(cell, purpose).is_some()
            || (has_cells
                && (words::flag(cell) == Some(false) || (purpose != Purpose::Blocks && dates::may_be_an_end(cell))))
    };
    if is_rule || comment.split(';').map(str::trim).any(says_no) {
        return Err(format!(
            "{} may or may not be a comment; begin a comment with #, give a rule its own line, or put a header above cells",
            quoted(comment)
        ));
    }
    Ok(())
}

/// A title speaks for every row under it.
fn check_title(title: &Row, purpose: Purpose) -> Result<(), String> {
    let text = title.text();
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(&text);
    if purpose == Purpose::Blocks && rules::begins_with_country(title) {
        return Err(format!("{} may be a country or a title; put a # before all but a country's code", quoted(&text)));
    }
    match labels::doubtful(bare, purpose).or_else(|| labels::syntax_in(bare)) {
        Some(word) => Err(format!(
            "{} in this title may change what the lines under it mean; remove those that it speaks against, and then the title",
            quoted(word)
        )),
        None => Ok(()),
    }
}
