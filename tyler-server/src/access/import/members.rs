//! Members from a file, a mail's recipients or an address book.

use std::collections::HashMap;

use tyler_spec::quoted;

use super::columns::Columns;
use super::fields::Field;
use super::rows::Row;
use super::sheet::Sheet;
use super::{Context, Imported, Purpose, at_line, comments, dates, labels, vcard, words};
use crate::access::Email;

const PURPOSE: Purpose = Purpose::Members;
const WANTED: &str = "email addresses";

/// Under a header only the email columns count. Without one, every address on a line does.
pub fn members(text: &str, context: Context) -> Result<Imported<Email>, String> {
    let mut found = Imported::new();
    if vcard::is_one(text) {
        super::fields::check_choices(None, PURPOSE, context)?;
        vcard::read(text, &mut found)?;
        return found.finish(WANTED);
    }
    let sheet = Sheet::read(text, PURPOSE, context, &mut found)?;
    let mut left_out: HashMap<Email, usize> = HashMap::new();
    for row in &sheet.rows {
        let read = sheet.columns.as_ref().map_or_else(|| on_its_own(row), |columns| under_header(row, columns));
        let (line, (emails, objection)) = (row.line, read.map_err(at_line(row.line))?);
        match objection {
            Some(why) => {
                let who = emails.first().map(|email| format!(" ({email})")).unwrap_or_default();
                found.note(format!("line {line}{who} was left out, as {why}"));
                left_out.extend(emails.into_iter().map(|email| (email, line)));
            }
            None => emails.into_iter().try_for_each(|email| found.add(line, email))?,
        }
    }
    let mut lines = found.items.iter().zip(&found.lines);
    if let Some((email, line, other)) = lines.find_map(|(email, line)| Some((email, line, left_out.get(email)?))) {
        return Err(at_line(*line)(format!(
            "this would add {email}, whom line {other} leaves out; remove one of the two"
        )));
    }
    comments::check(text, PURPOSE, &mut found)?;
    found.finish(WANTED)
}

/// A row's addresses, and why it is to be left out if it is.
type Reading = (Vec<Email>, Option<String>);

fn under_header(row: &Row, columns: &Columns) -> Result<Reading, String> {
    let mut emails = Vec::new();
    for cell in columns.cells(row, Field::Email).filter(|cell| *cell != "-") {
        emails.extend(addresses_in(cell)?);
    }
    if emails.is_empty() && row.cells.len() == 1 && row.cell(0).contains('@') {
        return Err("this address stands in another column than the header says; add the cells before it".into());
    }
    if emails.is_empty() {
        // It may be a heading for the rows that follow.
        let is_heading =
            row.filled().nth(1).is_none() || row.filled().next().and_then(labels::doubtful_in_name).is_some();
        row.filled().filter(|_| is_heading).try_for_each(check_words)?;
        return Ok((emails, Some("it has no email address".into())));
    }
    let verdict = columns.standing(row)?.verdict;
    Ok((emails, verdict.filter(|(verdict, _)| !verdict.serves(PURPOSE)).map(|(_, why)| why)))
}

fn on_its_own(row: &Row) -> Result<Reading, String> {
    let (with, without): (Vec<&str>, Vec<&str>) = row.filled().partition(|cell| cell.contains('@'));
    if with.is_empty() {
        let shown = row.filled().find(|cell| cell.contains('.')).or(row.filled().next()).unwrap_or_default();
        return shown.parse().map(|email| (vec![email], None));
    }
    let emails = with.into_iter().map(addresses_in).collect::<Result<Vec<_>, _>>()?.concat();
    if let Some(cell) = without.iter().find(|cell| labels::objection(cell, PURPOSE).is_some()) {
        return Ok((emails, Some(format!("it says {}", quoted(cell)))));
    }
    let is_name = |cell: &String| cell.len() > 1 && cell.starts_with(char::is_uppercase) && !cell.contains('@');
    let is_initial =
        |cell: &&str| {
            cell.len() == 1
                && row.cells.windows(3).take(2).any(|it| {
                    it[1] == *cell && is_name(&it[0]) && is_name(&it[2]) && it[1].starts_with(char::is_uppercase)
                })
        };
    let is_surname = |cell: &&str| {
        ["Black", "White"].contains(cell)
            && row.cells.windows(2).take(1000).any(|it| {
                it[0] == *cell
                    && it[1].starts_with(char::is_uppercase)
                    && !words::is_among(&it[1], "list listed")
                    && (!it[1].contains('@') || it[1].contains('<'))
            })
    };
    without.into_iter().filter(|cell| !is_initial(cell) && !is_surname(cell)).try_for_each(check_words)?;
    Ok((emails, None))
}

fn check_words(text: &str) -> Result<(), String> {
    let is_value =
        (words::flag(text.trim()).is_some() && text.trim() != "1") || text == "x" || dates::may_be_an_end(text);
    match labels::doubtful(text, PURPOSE).or(is_value.then_some(text.trim())) {
        Some(doubt) => Err(format!(
            "{} may change who is meant; remove it, or add a header that names the columns, like `name,email`",
            quoted(doubt)
        )),
        None => Ok(()),
    }
}

/// The addresses in `To: a@x; Name <b@y>`. An address in a name is not one of them.
fn addresses_in(cell: &str) -> Result<Vec<Email>, String> {
    let field = cell.split_once(':').filter(|(name, _)| name.chars().all(|c| c.is_ascii_alphabetic() || c == '-'));
    let cell = match field.map(|(name, rest)| (name.to_ascii_lowercase(), rest)) {
        Some((name, rest)) if ["to", "cc", "bcc"].contains(&name.as_str()) => rest,
        Some((name, _)) if !["mailto", ""].contains(&name.as_str()) => {
            return Err(format!("{} is not a line of recipients; keep only the addresses", quoted(cell)));
        }
        _ => cell,
    };
    let mut in_quotes = false;
    let separates = |c: char| {
        in_quotes ^= c == '"';
        !in_quotes && [',', ';', '\t', '\n'].contains(&c)
    };
    // Google Contacts puts that between two values.
    let parts =
        cell.split(separates).flat_map(|part| part.split(" ::: ")).map(str::trim).filter(|part| !part.is_empty());
    let (parts, mut emails): (Vec<&str>, _) = (parts.collect(), Vec::new());
    for part in &parts {
        let (found, beside) = match part.rfind('<').and_then(|at| Some((at, part[at + 1..].split_once('>')?))) {
            _ if !part.contains('@') && parts.len() > 1 => (Vec::new(), part.to_string()),
            Some((at, (inner, after))) if part.matches('<').count() == 1 && !after.contains('@') => (
                vec![inner],
                format!(
                    "{} {after}",
                    part[..at].split(' ').filter(|word| !word.contains('@')).collect::<Vec<_>>().join(" ")
                ),
            ),
            _ => {
                let (bare, remark) = part
                    .split_once(" (")
                    .filter(|(_, it)| it.ends_with(')') && !it.contains('@'))
                    .unwrap_or((part, ""));
                // "first last@example.com" is as likely a typing slip as a name, and the wrong guess admits a stranger.
                let are_all = bare.split_whitespace().all(|word| word.contains('@'));
                (if are_all { bare.split_whitespace().collect() } else { vec![bare] }, remark.to_owned())
            }
        };
        let is_quoted_name = part.starts_with('"') && part.ends_with('>');
        if !is_quoted_name || labels::doubtful_in_name(&beside).is_some() || dates::may_be_an_end(&beside) {
            check_words(&beside)?;
        }
        for word in found {
            emails.push(email(word)?);
        }
    }
    if emails.is_empty() { cell.parse().map(|email| vec![email]) } else { Ok(emails) }
}

pub fn email(word: &str) -> Result<Email, String> {
    let word = word.trim().trim_start_matches('<').trim_end_matches('>').trim_matches('"');
    let word = word.get(..7).filter(|start| start.eq_ignore_ascii_case("mailto:")).map_or(word, |_| &word[7..]);
    if word.starts_with(['!', '-', '#', '/', '~', '*', '%']) {
        return Err(format!(
            "the mark before {} may mean that it is left out; remove the mark or the address",
            quoted(word)
        ));
    }
    word.parse()
}
