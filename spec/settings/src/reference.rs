//! The manual page and the shell completions, made from the command line that they describe.

use std::io::{self, Write};

use clap::{Command, Subcommand};
use clap_complete::Shell;
use clap_mangen::Man;

#[derive(Subcommand)]
pub enum Reference {
    /// Print completions for a shell
    Completions {
        /// The shell to print them for
        shell: Shell,
    },
    /// Print the manual page, for man
    Manual,
}

impl Reference {
    pub fn print(&self, mut command: Command) -> io::Result<()> {
        let mut text = Vec::new();
        match self {
            Self::Completions { shell } => {
                let name = command.get_name().to_owned();
                clap_complete::generate(*shell, &mut command, name, &mut text);
            }
            Self::Manual => write_manual(command, &mut text)?,
        }
        io::stdout().write_all(&text)
    }
}

/// One page for everything, where the library would refer to a page for each subcommand.
fn write_manual(command: Command, page: &mut Vec<u8>) -> io::Result<()> {
    // The library leaves out the text of a flag that short help hides.
    let man = Man::new(command.clone().mut_args(|flag| flag.hide_short_help(false)));
    man.render_title(page)?;
    man.render_name_section(page)?;
    man.render_synopsis_section(page)?;
    man.render_description_section(page)?;
    writeln!(page, ".SH COMMANDS")?;
    for (words, leaf) in leaves(&command) {
        let about = leaf.get_about().map(ToString::to_string).unwrap_or_default();
        writeln!(page, ".TP\n.B {}\n{}", escaped(&format!("{words}{}", arguments(leaf))), escaped(&about))?;
    }
    man.render_options_section(page)?;
    writeln!(
        page,
        ".SH ENVIRONMENT\nEach setting is also a variable: \\-\\-log\\-level is LOG_LEVEL. A flag wins over it."
    )
}

/// Every command that can be run, as the words that name it.
pub fn leaves(command: &Command) -> Vec<(String, &Command)> {
    let mut found = Vec::new();
    for child in command.get_subcommands() {
        let below = leaves(child);
        found.extend(below.is_empty().then(|| (child.get_name().to_owned(), child)));
        found.extend(below.into_iter().map(|(words, leaf)| (format!("{} {words}", child.get_name()), leaf)));
    }
    found
}

fn arguments(command: &Command) -> String {
    let shown = |argument: &clap::Arg| {
        let value =
            argument.get_value_names().and_then(|names| names.first()).filter(|_| argument.get_action().takes_values());
        let value = value.map(|name| format!(" {name}")).unwrap_or_default();
        argument.get_long().map_or(value.clone(), |long| format!(" [--{long}{value}]"))
    };
    command.get_arguments().map(shown).collect()
}

fn escaped(text: &str) -> String {
    text.replace('\\', "\\e").replace('-', "\\-")
}
