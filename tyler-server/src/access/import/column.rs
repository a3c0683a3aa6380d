//! One column: what it means, and what to do about a cell that is in doubt.

use tyler_spec::quoted;

use super::fields::Field;
use super::headers::{Name, field_of, leaves_yes_open};
use super::numbering::STAND_IN;
use super::words::{self, Verdict};
use super::{Purpose, dates};

pub struct Column {
    pub header: String,
    pub field: Field,
    /// The person has said what it is.
    pub is_chosen: bool,
    /// Whether some row is marked as in force, so that a blank may mean the opposite.
    marks_the_active: bool,
    /// What a yes means in a status.
    yes: Verdict,
    /// Only words like `allow` and `deny` tell then.
    leaves_yes_open: bool,
    takes_date_for_yes: bool,
    holds_verdicts: bool,
}

impl Column {
    /// `values` are its filled cells.
    pub fn of<'a>(
        header: &str,
        chosen: Option<Field>,
        values: impl Iterator<Item = &'a str> + Clone,
        purpose: Purpose,
    ) -> Self {
        let name = Name::of(header);
        let field = chosen.unwrap_or_else(|| field_of(&name, values.clone(), purpose));
        let leaves_yes_open = field == Field::Status && leaves_yes_open(header, purpose);
        let yes = name.verdict(purpose).filter(|_| !leaves_yes_open).unwrap_or(Verdict::On);
        let mut column = Self {
            header: header.to_owned(),
            field,
            is_chosen: chosen.is_some(),
            marks_the_active: false,
            yes,
            leaves_yes_open,
            takes_date_for_yes: !yes.serves(purpose) || yes == Verdict::Deny || name.dates_a_yes(),
            holds_verdicts: matches!(field, Field::Status | Field::Unknown | Field::Limit)
                && values.clone().any(|cell| words::expected_verdict(cell).is_some()),
        };
        let is_active = |cell| column.status(cell, purpose).is_ok_and(|it| it.is_some_and(|it| it.serves(purpose)));
        column.marks_the_active = field == Field::Status && yes.serves(purpose) && values.into_iter().any(is_active);
        column
    }

    pub fn is_entry(&self) -> bool {
        matches!(self.field, Field::Email | Field::Range | Field::First | Field::Last)
    }

    pub fn is_own_email(&self) -> bool {
        let name = Name::of(&self.header);
        self.field == Field::Email && name.is_of_entries(Purpose::Members) && !name.is_of_other_party()
    }

    pub fn status(&self, cell: &str, purpose: Purpose) -> Result<Option<Verdict>, String> {
        let is_barred = !self.yes.serves(purpose);
        let is_mark = || {
            cell.eq_ignore_ascii_case("x")
                || (self.takes_date_for_yes && dates::is_in(cell) && (is_barred || !dates::speaks_of_an_end(cell)))
        };
        match (words::flag(cell).or_else(|| is_mark().then_some(true)), words::expected_verdict(cell)) {
            _ if cell.is_empty() && self.marks_the_active => Err("a blank may mean no".into()),
            _ if cell.is_empty() || (is_barred && dates::is_none(cell)) => Ok(None),
            (Some(_), _) if self.leaves_yes_open => Err(format!("{} could stand for either answer", quoted(cell))),
            (Some(true), _) => Ok(Some(self.yes)),
            (Some(false), _) => Ok(Some(self.yes.opposite())),
            // An `active` suspension is no active member.
            (None, Some(verdict)) if !is_barred || !verdict.serves(purpose) => Ok(Some(verdict)),
            (None, _) => Err(format!("{} is neither a yes nor a no", quoted(cell))),
        }
    }

    /// To ignore a column would admit the rows that say no in it, so that remedy comes last.
    pub fn refusal(&self, cell: &str, problem: &str, purpose: Purpose) -> String {
        let choice = |field: &str| format!("--column {}", quoted(&format!("{field}={}", self.header)));
        let ignoring = format!("if that column matters in no row, remove it, or give the command {}", choice("ignore"));
        let is_verdict = words::expected_verdict(cell).is_some();
        let remedy = match self.field {
            _ if self.header.is_empty() => return format!("{problem}; name its column in the header, or remove it"),
            Field::Unknown if self.header == STAND_IN => "remove the row, or what follows its number".into(),
            Field::Status if self.leaves_yes_open => {
                "write `allowed` or `denied` there, or head the column with the one word that a yes stands for".into()
            }
            Field::Status if self.holds_verdicts || self.marks_the_active => {
                "write yes or no there, or remove the row".into()
            }
            Field::Ends | Field::Starts | Field::Person => "mend that cell, or remove the row".into(),
            Field::Label if is_verdict => "reword it, or remove the row".into(),
            Field::Label if purpose != Purpose::Members => {
                format!("reword it, or give {} if these are just labels", choice("label"))
            }
            _ if is_verdict => {
                format!(
                    "if that column says whether a row counts, head it `status` or give the command {}; if not, remove it",
                    choice("status")
                )
            }
            Field::Unknown if dates::is_in(cell) => {
                format!(
                    "if that is when the row ends, head the column `ends` or give the command {}; {ignoring}",
                    choice("ends")
                )
            }
            _ => ignoring,
        };
        format!("under {}, {problem}; {remedy}", quoted(&self.header))
    }
}
