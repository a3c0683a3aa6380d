//! A header whose cells only single spaces separate, like `IP Name Active`.
//!
//! Such cells cannot be told apart, so `192.0.2.7 Bob N` under it would be given one label.

use super::Purpose;
use super::headers::Name;
use super::words;

const MAX_HEADER_BYTES: usize = 200;
/// A line with one of these is a title or a sentence.
const PROSE: &str = "the that which who may can are of our with";

pub struct SpacedHeader {
    columns: Vec<Holds>,
}

/// The values by which a column can change what a row means.
#[derive(Clone, Copy, PartialEq)]
enum Holds {
    Entries,
    Nothing,
    Flags,
    /// Also numbers, and letters like `I` for inactive.
    FlagsOrCodes,
}

impl Holds {
    fn of(word: &str, purpose: Purpose) -> Self {
        let name = Name::of(word);
        match () {
            () if name.is_of_entries(purpose) => Self::Entries,
            // `IP allow list` is a title.
            () if !name.bears_on_rows(purpose) || name.is("list") => Self::Nothing,
            () if name.verdict(purpose).is_some() => Self::Flags,
            () => Self::FlagsOrCodes,
        }
    }

    fn includes(self, cell: &str) -> bool {
        let is_flag = words::flag(cell).is_some() || cell.eq_ignore_ascii_case("x");
        match self {
            Self::Entries | Self::Nothing => false,
            Self::Flags => is_flag,
            Self::FlagsOrCodes => is_flag || cell.len() == 1 || cell.parse::<u32>().is_ok(),
        }
    }
}

impl SpacedHeader {
    pub fn of(line: &str, purpose: Purpose) -> Option<Self> {
        let text = line.trim_start_matches(['#', ' ']);
        let is_prose = || text.split(' ').any(|word| words::is_among(word, PROSE));
        if text.len() > MAX_HEADER_BYTES || text.contains([',', ';', '|', '\t']) || text.contains("  ") || is_prose() {
            return None;
        }
        let names = text.split(' ').filter(|word| !word.eq_ignore_ascii_case("is"));
        let mut columns: Vec<Holds> = names.map(|word| Holds::of(word, purpose)).collect();
        // `IP Address` is one column, and so is `Access Allowed`.
        columns.dedup_by(|next, last| next == last && matches!(last, Holds::Entries | Holds::Flags));
        columns.contains(&Holds::Entries).then_some(Self { columns })
    }

    pub fn has_value_in(&self, row: &str, purpose: Purpose) -> bool {
        let cells: Vec<&str> = row.split([' ', '\t', ',', ';', '|']).filter(|cell| !cell.is_empty()).collect();
        let named = self.columns.iter().position(|column| *column == Holds::Entries).unwrap_or(0);
        let found = cells.iter().position(|cell| purpose.finds_entry_in(cell)).unwrap_or(0);
        // Words before `IP` may be part of its name, as in `Public IP`.
        let columns = &self.columns[if found == 0 { named } else { 0 }..];
        // A name of two words moves the cells after it.
        let last = cells.last().zip(columns.last()).filter(|_| columns.len() > 2 && cells.len() >= columns.len());
        cells.iter().zip(columns).chain(last).any(|(cell, column)| column.includes(cell))
    }
}
