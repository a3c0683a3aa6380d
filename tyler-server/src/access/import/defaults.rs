//! Rules for everyone, like a closing `deny all`.

use super::rows::Row;
use super::{Purpose, words};

/// A rule that names no address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Everyone {
    Allowed,
    /// From here on.
    Denied,
    /// Apache's usual order, in which an allow beats a deny wherever it stands.
    DeniedUnlessAllowed,
    /// The frame of an Apache block list.
    AllowedUnlessDenied,
    /// Apache's other order, in which a deny beats an allow.
    DenyWins,
}

pub fn for_everyone(row: &Row, purpose: Purpose) -> Option<Everyone> {
    if row.cells.iter().map(String::len).sum::<usize>() > 32 {
        return None;
    }
    let text = row.text().to_ascii_lowercase();
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        ["deny", "all" | "any" | "0.0.0.0/0" | "::/0"] => Some(Everyone::Denied),
        ["deny", "from", "all"] | ["order", "deny", "allow"] | ["require", "all", "denied"] => {
            Some(Everyone::DeniedUnlessAllowed)
        }
        ["allow", "all" | "any"] => Some(Everyone::Allowed),
        ["allow", "from", "all"] | ["require", "all", "granted"] => Some(Everyone::AllowedUnlessDenied),
        ["order", "allow", "deny"] => Some(Everyone::DenyWins),
        ["<requireall>" | "</requireall>"] if purpose == Purpose::Blocks => Some(Everyone::AllowedUnlessDenied),
        _ => None,
    }
}

/// Parts `allow 192.0.2.0/24; deny all;` into its two rules.
pub fn split_off_default(mut row: Row, purpose: Purpose) -> impl Iterator<Item = Row> {
    let at =
        row.cells.iter().rposition(|cell| !cell.is_empty()).filter(|at| *at > 0 && row.cells[*at].ends_with(" all"));
    let last = at.map(|at| Row { line: row.line, cells: vec![row.cells[at].clone()], after_semicolon: String::new() });
    let last = last.filter(|last| {
        for_everyone(last, purpose).is_some() && row.cell(0).split(' ').next().and_then(words::verdict).is_some()
    });
    row.cells.truncate(at.filter(|_| last.is_some()).unwrap_or(usize::MAX));
    [row].into_iter().chain(last)
}
