//! Printing results.

use std::fmt::Display;
use std::io::{ErrorKind, IsTerminal, Write};

use anyhow::Context;

use crate::web::qr_code::QrCode;

/// A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> anyhow::Result<()> {
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// A line on standard error. If that is a log on a full disk, the command must go on.
pub fn tell(line: impl Display) {
    tell_part(format_args!("{line}\n"));
}

pub fn tell_part(text: impl Display) {
    _ = write!(std::io::stderr(), "{text}");
}

/// Draws the link for a phone's camera on standard error, if that is a terminal.
pub fn show_qr_code(link: &str) {
    // Black on white from the part of the palette that no theme changes.
    const COLOURS: &str = "\x1b[38;5;16;48;5;231m";
    if !std::io::stderr().is_terminal() {
        return;
    }
    let Some(code) = QrCode::of(link) else { return };
    // A character is about twice as high as it is wide, so it draws two squares.
    for y in (0..code.side()).step_by(2) {
        let block = |x| match (code.is_dark(x, y), code.is_dark(x, y + 1)) {
            (true, true) => '█',
            (true, false) => '▀',
            (false, true) => '▄',
            (false, false) => ' ',
        };
        tell(format!("{COLOURS}{}\x1b[0m", (0..code.side()).map(block).collect::<String>()));
    }
}

pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    columns(std::iter::once(header.map(str::to_owned)).chain(rows))
}

pub fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    Columns::default().lay_out(&rows.into_iter().collect::<Vec<_>>())
}

/// The widths of a table's columns. They only grow.
pub struct Columns<const N: usize>([usize; N]);

impl<const N: usize> Default for Columns<N> {
    fn default() -> Self {
        Self([0; N])
    }
}

impl<const N: usize> Columns<N> {
    pub fn lay_out(&mut self, rows: &[[String; N]]) -> String {
        for (column, width) in self.0.iter_mut().enumerate() {
            *width = rows.iter().map(|row| row[column].chars().count()).fold(*width, usize::max);
        }
        let line = |row: &[String; N]| {
            let padded: String = row.iter().zip(self.0).map(|(cell, width)| format!("{cell:width$}  ")).collect();
            format!("{}\n", padded.trim_end())
        };
        rows.iter().map(line).collect()
    }
}

pub fn is_interactive() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

/// Fails unless the answer is yes.
pub fn confirm(reason: std::fmt::Arguments<'_>) -> anyhow::Result<()> {
    tell_part(format_args!("{reason}Go on? [y/N] "));
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    anyhow::ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
    Ok(())
}
