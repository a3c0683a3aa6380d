//! Finding and checking settings.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::str::FromStr;

use clap::{Arg, ArgMatches, Command};

use crate::{env_file, text};

const ENV_FILE: &str = "env-file";
const MAX_BAD_LINES: usize = 10;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// One setting: the variable `SOME_NAME` and the flag `--some-name`.
#[derive(Debug, Clone, Copy)]
pub struct Setting {
    pub name: &'static str,
    pub help: &'static str,
    secret: bool,
    switch: bool,
    subject: &'static str,
}

impl Setting {
    pub const fn new(name: &'static str, help: &'static str) -> Self {
        Self { name, help, secret: false, switch: false, subject: "Settings" }
    }

    /// A secret may also come from the file named by `SOME_NAME_FILE`.
    pub const fn secret(name: &'static str, help: &'static str) -> Self {
        Self { secret: true, ..Self::new(name, help) }
    }

    /// A yes or no, whose flag alone means yes.
    pub const fn switch(name: &'static str, help: &'static str) -> Self {
        Self { switch: true, ..Self::new(name, help) }
    }

    pub(crate) const fn with_subject(self, subject: &'static str) -> Self {
        Self { subject, ..self }
    }

    pub const fn is_secret(&self) -> bool {
        self.secret
    }

    fn file_name(&self) -> Option<String> {
        self.secret.then(|| format!("{}_FILE", self.name))
    }
}

/// Adds `--env-file` and a flag for each setting, usable before or after any subcommand.
pub fn with_flags(command: Command, settings: &[Setting]) -> Command {
    command.args(flags(settings, true))
}

/// Settings that are listed show in long help only.
pub(crate) fn flags(settings: &[Setting], are_listed: bool) -> Vec<Arg> {
    let env_file = Arg::new(ENV_FILE).long(ENV_FILE).global(true).value_name("FILE");
    let mut flags =
        vec![env_file.help("Read settings from a file of NAME=value lines; the top-level --help lists them")];
    for setting in settings {
        let flag = |name: &str| {
            let long = name.to_ascii_lowercase().replace('_', "-");
            let flag = Arg::new(name.to_owned()).long(long).global(true);
            if are_listed { flag.help_heading(setting.subject).hide_short_help(true) } else { flag.hide(true) }
        };
        let arg = flag(setting.name).help(setting.help);
        flags.push(if setting.switch { arg.num_args(0..=1).default_missing_value("true") } else { arg });
        if let Some(name) = setting.file_name() {
            flags.push(flag(&name).help(format!("A file that holds {}", setting.name)));
        }
    }
    flags
}

/// Everything that is wrong with the settings.
#[derive(Debug)]
pub struct Problems(Vec<Problem>);

#[derive(Debug, Clone)]
struct Problem {
    text: String,
    is_from_missing_file: bool,
}

impl Problems {
    /// Whether all would be well once some files are there, as when a disk is yet to be mounted.
    pub fn are_missing_files(&self) -> bool {
        self.0.iter().all(|problem| problem.is_from_missing_file)
    }

    /// Prints them all to standard error and gives the exit status for bad settings.
    pub fn report(&self) -> ExitCode {
        _ = writeln!(io::stderr(), "{self}");
        ExitCode::from(2)
    }
}

impl Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("The settings need correcting:")?;
        self.0.iter().try_for_each(|problem| write!(f, "\n  {}", problem.text))
    }
}

impl std::error::Error for Problems {}

/// The settings as given. A getter that meets a bad value notes the problem and answers as if it were unset.
#[derive(Clone, Default)]
pub struct Reader {
    values: BTreeMap<&'static str, String>,
    /// What later lines of the env file replaced, in the file's order.
    replaced: BTreeMap<String, Vec<String>>,
    lacks_env_file: bool,
    problems: Vec<Problem>,
    warnings: Vec<String>,
}

impl Reader {
    /// Reads flags, the process's environment and the env file, of a command made by [`with_flags`].
    pub fn load(settings: &[Setting], matches: &ArgMatches) -> Self {
        Self::load_with_file(settings, matches, matches.get_one::<String>(ENV_FILE).map(Path::new))
    }

    /// Like [`Reader::load`], but reads the `installed` file, if it is there, when nothing says otherwise: no
    /// `--env-file`, and no value for the setting `telltale`. That lets a command find a packaged service.
    pub fn load_or_installed(settings: &[Setting], matches: &ArgMatches, telltale: &str, installed: &Path) -> Self {
        let reader = Self::load(settings, matches);
        let is_directed = matches.contains_id(ENV_FILE) || reader.is_set(telltale);
        if is_directed || !installed.exists() {
            reader
        } else {
            Self::load_with_file(settings, matches, Some(installed))
        }
    }

    fn load_with_file(settings: &[Setting], matches: &ArgMatches, file: Option<&Path>) -> Self {
        let mut reader = Self::default();
        let flags = |name: &str| matches.get_one::<String>(name).cloned();
        let environment = |name: &str| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned());
        let file = file.map(|path| reader.read_env_file(path, settings)).unwrap_or_default();
        let is_given = |value: Option<String>| value.is_some_and(|text| !text.trim().is_empty());
        reader.replaced.retain(|name, _| {
            settings.iter().any(|setting| setting.name == name)
                && !is_given(flags(name))
                && !is_given(environment(name))
        });
        reader.take(settings, &[&flags, &environment, &|name| file.get(name).cloned()]);
        reader
    }

    /// Reads this env file and nothing else.
    pub fn from_file(settings: &[Setting], path: &Path) -> Self {
        let mut reader = Self::default();
        let file = reader.read_env_file(path, settings);
        reader.take(settings, &[&|name| file.get(name).cloned()]);
        reader
    }

    /// Reads these pairs and nothing else.
    pub fn from_pairs(settings: &[Setting], pairs: &[(&str, &str)]) -> Self {
        let mut reader = Self::default();
        reader.take(settings, &[&|name| pairs.iter().rfind(|pair| pair.0 == name).map(|pair| pair.1.to_owned())]);
        reader
    }

    /// A bad line spoils no other, so that the program still learns where its state is.
    fn read_env_file(&mut self, path: &Path, settings: &[Setting]) -> BTreeMap<String, String> {
        let text = text::read(path, MAX_FILE_BYTES).unwrap_or_else(|problem| {
            self.lacks_env_file = is_missing(path);
            self.note("--env-file", problem, self.lacks_env_file);
            String::new()
        });
        let is_known = |name: &String| settings.iter().any(|s| s.name == name || s.file_name().as_ref() == Some(name));
        let (mut values, mut last_lines) = (BTreeMap::new(), BTreeMap::new());
        for (number, assignment) in env_file::assignments(&text) {
            match assignment {
                Ok((name, value)) => {
                    let earlier = values.insert(name.clone(), value.clone());
                    if let Some(earlier) = earlier.filter(|earlier| *earlier != value && !earlier.is_empty()) {
                        self.replaced.entry(name.clone()).or_default().push(earlier);
                    }
                    last_lines.insert(name, number);
                }
                Err(_) if self.problems.len() >= MAX_BAD_LINES => {}
                Err(problem) => self.problem("--env-file", format!("{}: {problem}", path.display())),
            }
        }
        for (name, line) in last_lines {
            // Not an error: one file may serve several programs.
            if !is_known(&name) {
                self.warn(format!("{}: {name} is not a setting of this program and is ignored", path.display()));
            } else if self.replaced.contains_key(&name) {
                let shown = path.display();
                self.warn(format!(
                    "{shown}: line {line} sets {name} again and overrides an earlier line; keep only one"
                ));
            }
        }
        values
    }

    fn take(&mut self, settings: &[Setting], sources: &[Source<'_>]) {
        for setting in settings {
            for source in sources {
                let given =
                    |name: &str| source(name).map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
                let value = match (given(setting.name), setting.file_name().and_then(|name| given(&name))) {
                    (None, None) => continue,
                    (Some(value), None) => Ok(value),
                    (None, Some(path)) if is_missing(path.as_ref()) => {
                        self.note(
                            setting.name,
                            format!("cannot read {path}: there is no such file; check the path"),
                            true,
                        );
                        break;
                    }
                    (None, Some(path)) => read_secret(path.as_ref()),
                    (Some(_), Some(_)) => Err(format!("{}_FILE is set too; keep one of the two", setting.name)),
                };
                match value {
                    Ok(value) if value.contains(char::REPLACEMENT_CHARACTER) => {
                        self.problem(setting.name, "the value is not UTF-8; save the file as UTF-8");
                    }
                    Ok(value) => drop(self.values.insert(setting.name, value)),
                    Err(problem) => self.problem(setting.name, problem),
                }
                break;
            }
        }
    }

    /// The value, trimmed. An empty one counts as unset.
    pub fn text(&self, name: &str) -> Option<String> {
        self.values.get(name).cloned()
    }

    /// The values that later lines of the env file replaced, in the file's order.
    pub fn replaced(&self, name: &str) -> Vec<String> {
        self.replaced.get(name).cloned().unwrap_or_default()
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.values.contains_key(name)
    }

    pub fn path(&self, name: &str) -> Option<PathBuf> {
        self.text(name).map(PathBuf::from)
    }

    /// Notes `remedy` if the setting is missing, unless it already has a problem.
    pub fn require(&mut self, name: &str, remedy: &str) {
        if !self.is_set(name) && !self.problems.iter().any(|problem| problem.text.starts_with(&format!("{name}:"))) {
            self.note(name, format!("not set; {remedy}"), self.lacks_env_file);
        }
    }

    /// Converts the value. The error should name the cause and the remedy.
    pub fn convert<T, E: Display>(&mut self, name: &str, convert: impl FnOnce(&str) -> Result<T, E>) -> Option<T> {
        convert(self.values.get(name)?).map_err(|error| self.problem(name, error)).ok()
    }

    /// Like [`Reader::convert`], for a value that names a file.
    pub fn convert_file<T, E: Display>(&mut self, name: &str, read: impl FnOnce(&Path) -> Result<T, E>) -> Option<T> {
        let path = self.path(name)?;
        let is_missing = is_missing(&path);
        read(&path).map_err(|error| self.note(name, error, is_missing)).ok()
    }

    pub fn parse<T: FromStr<Err: Display>>(&mut self, name: &str) -> Option<T> {
        self.convert(name, str::parse)
    }

    /// Items separated by commas, semicolons or white space. Each bad one is a problem.
    pub fn list<T: FromStr<Err: Display>>(&mut self, name: &str) -> Vec<T> {
        let value = self.text(name).unwrap_or_default();
        let items = value.split(|c: char| c == ',' || c == ';' || c.is_whitespace()).filter(|item| !item.is_empty());
        items.filter_map(|item| item.parse().map_err(|error| self.problem(name, error)).ok()).collect()
    }

    pub fn number<T: FromStr + PartialOrd + Display>(&mut self, name: &str, lowest: T, highest: T) -> Option<T> {
        self.convert(name, |text| {
            let number = text.parse().ok().filter(|number| *number >= lowest && *number <= highest);
            number.ok_or_else(|| format!("{text:?} will not do; give a number from {lowest} to {highest}"))
        })
    }

    /// `:8080` means every interface.
    pub fn socket_address(&mut self, name: &str) -> Option<SocketAddr> {
        self.convert(name, |text| {
            let spelled_out = match text.rsplit_once(':') {
                Some(("", port)) => format!("[::]:{port}"),
                Some(("localhost", port)) => format!("127.0.0.1:{port}"),
                _ => text.to_owned(),
            };
            spelled_out
                .parse()
                .map_err(|_| format!("{text:?} is not an address and port; write it like 127.0.0.1:8080 or [::]:8080"))
        })
    }

    /// One of some words, in any letter case.
    pub fn choice<T: Clone>(&mut self, name: &str, choices: &[(&str, T)]) -> Option<T> {
        self.convert(name, |text| {
            let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
            chosen.map(|(_, value)| value.clone()).ok_or_else(|| {
                let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
                format!("{text:?} will not do; choose one of {}", words.join(", "))
            })
        })
    }

    pub fn switch(&mut self, name: &str) -> Option<bool> {
        self.convert(name, |text| match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(format!("{text:?} will not do; write true or false")),
        })
    }

    pub fn problem(&mut self, name: &str, cause_and_remedy: impl Display) {
        self.note(name, cause_and_remedy, false);
    }

    fn note(&mut self, name: &str, cause_and_remedy: impl Display, is_from_missing_file: bool) {
        self.problems.push(Problem { text: format!("{name}: {cause_and_remedy}"), is_from_missing_file });
    }

    /// Notes something doubtful, logged by [`Reader::finish`].
    pub fn warn(&mut self, warning: impl Display) {
        self.warnings.push(warning.to_string());
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub fn has_problems(&self) -> bool {
        !self.problems.is_empty()
    }

    pub fn finish(self) -> Result<(), Problems> {
        self.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if self.problems.is_empty() { Ok(()) } else { Err(Problems(self.problems)) }
    }
}

type Source<'a> = &'a dyn Fn(&str) -> Option<String>;

fn is_missing(path: &Path) -> bool {
    path != Path::new("-") && path.try_exists().is_ok_and(|exists| !exists)
}

fn read_secret(path: &Path) -> Result<String, String> {
    match text::read(path, MAX_FILE_BYTES)?.trim() {
        "" => Err(format!("{} is empty; put the secret in it", path.display())),
        secret => Ok(secret.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SETTINGS: &[Setting] =
        &[Setting::new("TEST_PORT", ""), Setting::switch("TEST_QUIET", ""), Setting::secret("TEST_KEY", "")];

    #[test]
    fn a_flag_beats_the_env_file_and_a_secret_comes_from_its_file() {
        let dir = tempfile::tempdir().unwrap();
        let (key, env) = (dir.path().join("key"), dir.path().join("env"));
        std::fs::write(&key, "hush\n").unwrap();
        std::fs::write(&env, format!("TEST_PORT=1\nTEST_KEY_FILE={}\n", key.display())).unwrap();
        let command = with_flags(Command::new("program").subcommand(Command::new("run")), SETTINGS);
        let arguments = ["program", "--env-file", env.to_str().unwrap(), "run", "--test-port", "2", "--test-quiet"];

        let mut reader = Reader::load(SETTINGS, &command.get_matches_from(arguments));
        assert_eq!(reader.number("TEST_PORT", 1, 9), Some(2));
        assert_eq!(reader.switch("TEST_QUIET"), Some(true));
        assert_eq!(reader.text("TEST_KEY").as_deref(), Some("hush"));
        reader.finish().unwrap();
    }

    #[test]
    fn every_problem_is_reported_at_once() {
        let pairs = [("TEST_PORT", "0"), ("TEST_QUIET", "maybe"), ("TEST_KEY", "hush"), ("TEST_KEY_FILE", "/key")];
        let mut reader = Reader::from_pairs(SETTINGS, &pairs);
        assert_eq!((reader.number("TEST_PORT", 1, 9), reader.switch("TEST_QUIET")), (None, None));
        let report = reader.finish().unwrap_err().to_string();
        assert_eq!(report.lines().count(), 4, "{report}");
        assert!(report.contains("from 1 to 9") && !report.contains("hush"), "{report}");
    }
}
