//! A `#` in a header, where it begins no comment: `#,Name,Email`, `Ticket #,IP` or `# ip,expires`.

use super::rows::{Rows, Separator};
use super::{Context, Purpose, headers};

const MAX_LINES_BEFORE_DATA: usize = 200;
const MAX_HEADER_BYTES: usize = 64 << 10;
/// Looks the same in a message.
const STAND_IN: &str = "\u{ff03}";

/// The text with those marks made harmless, if a line above its first row looks like such a header, and that line.
pub fn unhide_header(text: &str, purpose: Purpose, context: Context) -> Option<(String, usize)> {
    let is_data = |line: &str| purpose.finds_entry_in(line) && !line.trim_start().starts_with(['#', ';']);
    let mut start = 0;
    for (number, line) in (1..=MAX_LINES_BEFORE_DATA).zip(text.split_inclusive('\n').take_while(|line| !is_data(line)))
    {
        let may_be_one = line.contains('#') && line.len() <= MAX_HEADER_BYTES && !purpose.finds_entry_in(line);
        let mut separators = Separator::OF_HEADERS.into_iter().filter(|_| may_be_one);
        if let Some(header) = separators.find_map(|separator| as_header(line, separator, purpose, context)) {
            return Some(([&text[..start], &header, &text[start + line.len()..]].concat(), number));
        }
        start += line.len();
    }
    None
}

fn as_header(line: &str, separator: Separator, purpose: Purpose, context: Context) -> Option<String> {
    let cells = |text: &str| Rows::new(text, separator, None).next()?.ok();
    let (after_mark, is_cell) = (line.strip_prefix('#'), |rest: &str| rest.starts_with([',', ';', '|']));
    let unhidden = match after_mark {
        Some(rest) if !is_cell(rest) && !rest.starts_with('\t') && !rest.starts_with("  ") => {
            format!(" {}", rest.replace('#', STAND_IN))
        }
        _ => line.replace('#', STAND_IN),
    };
    let header = cells(&unhidden).filter(|header| header.filled().count() > 1)?;
    // As in `IP   # one per line`.
    let is_remark = |cell: &str| cell.strip_prefix(STAND_IN).is_some_and(|rest| !rest.is_empty());
    let ends_in_comment = separator == Separator::Aligned && header.filled().last().is_some_and(is_remark);
    let names_entries = headers::names_entries(&header, purpose, context);
    let is_one = match after_mark {
        None => {
            names_entries
                && !ends_in_comment
                && cells(line).is_none_or(|cut| cut.filled().count() < header.filled().count())
        }
        Some(rest) if is_cell(rest) => header.cell(0) == STAND_IN,
        // Other comments stay comments, unless rows would be misread without them.
        Some(_) => {
            let is_terse =
                header.cell(0) == STAND_IN || header.filled().all(|cell| cell.split_whitespace().count() <= 2);
            names_entries && is_terse && headers::bears_on_rows(&header, purpose)
        }
    };
    is_one.then_some(unhidden)
}
