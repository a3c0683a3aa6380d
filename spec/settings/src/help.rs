//! Help that fits a screen: a command shows its own arguments and an example, and few list the settings.

use clap::Command;

use crate::Setting;
use crate::reader::flags;
use crate::reference::leaves;

const MAX_LINES: usize = 40;
/// The narrowest terminal on which help must fit.
const COLUMNS: usize = 80;

/// One list of settings, which help shows under these headings.
pub fn by_subject(groups: &[(&'static str, &[Setting])]) -> Vec<Setting> {
    let groups = groups.iter().map(|&(subject, settings)| settings.iter().map(move |it| it.with_subject(subject)));
    groups.flatten().collect()
}

pub struct Help<'a> {
    pub settings: &'a [Setting],
    /// The commands that list the settings, as the top level does.
    pub lists_settings: &'a [&'a str],
    /// Command lines without the program's name. Each is shown by the command that its first words name.
    pub examples: &'a [&'a str],
}

impl Help<'_> {
    /// Parses as [`crate::with_flags`] does. Use that for the manual page and completions, which hide no flag.
    pub fn apply(&self, command: Command) -> Command {
        let program = command.get_name().to_owned();
        let command = command.mut_subcommands(|child| {
            // A command's own copy of a global flag takes the place of the inherited one.
            let is_listed = self.lists_settings.contains(&child.get_name());
            self.with_examples(child.args(flags(self.settings, is_listed)), &program, "")
        });
        self.show_examples(command.args(flags(self.settings, true)), &program, "")
    }

    fn with_examples(&self, command: Command, program: &str, parents: &str) -> Command {
        let words = format!("{parents}{} ", command.get_name());
        let command = command.mut_subcommands(|child| self.with_examples(child, program, &words));
        self.show_examples(command, program, &words)
    }

    /// A group of commands shows only the first.
    fn show_examples(&self, command: Command, program: &str, words: &str) -> Command {
        let own = self.examples.iter().filter(|example| format!("{example} ").starts_with(words));
        let count = if command.has_subcommands() { 1 } else { usize::MAX };
        let lines: String = own.take(count).map(|example| format!("\n  {program} {example}")).collect();
        if lines.is_empty() { command } else { command.after_help(format!("Example:{lines}")) }
    }

    /// For tests: help that is too long or lacks an example or a description, and examples or settings that do not parse.
    pub fn faults(&self, command: Command) -> Vec<String> {
        let names: Vec<String> = leaves(&command).into_iter().map(|(words, _)| words).collect();
        let mut faults = Vec::new();
        for (name, leaf) in leaves(&command) {
            let bare = leaf.get_arguments().filter(|argument| argument.get_help().is_none());
            faults.extend(bare.map(|argument| format!("`{name}` does not describe {}", argument.get_id())));
        }
        let command = self.apply(command).term_width(COLUMNS);
        let parse = |line: &str| {
            let words = line.split_whitespace().take_while(|word| !["|", ">", ">>"].contains(word));
            command.clone().try_get_matches_from([command.get_name()].into_iter().chain(words))
        };
        for name in names {
            let help = parse(&format!("{name} --help")).err().map(|help| help.to_string()).unwrap_or_default();
            let lines = help.lines().count();
            if lines > MAX_LINES && !self.lists_settings.contains(&name.as_str()) {
                faults.push(format!("the help of `{name}` has {lines} lines"));
            }
            if !help.contains("Example:") {
                faults.push(format!("the help of `{name}` has no example"));
            }
        }
        for example in self.examples {
            faults.extend(parse(example).err().map(|error| format!("`{example}`: {error}")));
            for setting in self.settings.iter().take(1) {
                let flag = format!("--{}=x", setting.name.to_ascii_lowercase().replace('_', "-"));
                let arguments = example.split(['|', '>']).next().unwrap_or(example);
                for line in [format!("{flag} {arguments}"), format!("{arguments} {flag}")] {
                    if !parse(&line).is_ok_and(|matches| matches.contains_id(setting.name)) {
                        faults.push(format!("`{line}` loses its setting"));
                    }
                }
            }
        }
        faults
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_listed_by_subject_and_only_where_asked() {
        let settings = by_subject(&[("Network", &[Setting::new("TEST_PORT", "A port")])]);
        let help = Help { settings: &settings, lists_settings: &["run"], examples: &["run", "key show | less"] };
        let key = Command::new("key").subcommands([Command::new("show"), Command::new("rotate")]);
        let command = Command::new("program").subcommands([Command::new("run"), key]);
        let lists_settings = |line: &str| {
            let shown = help.apply(command.clone()).try_get_matches_from(line.split(' ')).unwrap_err().to_string();
            shown.contains("Network:") && shown.contains("--test-port")
        };
        let lines = ["program --help", "program run --help", "program key --help", "program key show --help"];
        assert_eq!(lines.map(lists_settings), [true, true, false, false]);
        assert_eq!(help.faults(command), ["the help of `key rotate` has no example"]);
    }
}
