//! The settings that `init` is given, or asks for.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use tyler_settings::Reader;
use tyler_spec::quoted;

use super::Options;
use crate::access::Email;
use crate::cli::output::{is_interactive, tell, tell_part};
use crate::config::base_url::BaseUrl;
use crate::config::{SETTINGS, database};

const MAX_TRIES: usize = 5;
/// The service starts in another folder, so these are made absolute.
const PATHS: [&str; 7] =
    ["DATA_DIR", "CA_FILE", "TLS_CERT", "TLS_KEY", "GEOIP_DB", "SHARED_RANGES_FILE", "MEMBERS_FILE"];

pub type Values = BTreeMap<&'static str, String>;

pub fn values(reader: &Reader) -> Values {
    SETTINGS.iter().filter_map(|setting| Some((setting.name, reader.text(setting.name)?))).collect()
}

pub fn reader(values: &Values) -> Reader {
    Reader::from_pairs(&SETTINGS, &values.iter().map(|(name, value)| (*name, value.as_str())).collect::<Vec<_>>())
}

/// A name, or the address of its front page.
pub fn base_url(text: &str) -> Result<BaseUrl, String> {
    let name = text.trim().trim_start_matches("https://").trim_end_matches('/').trim_end_matches('.');
    let url = format!("https://{name}").parse::<BaseUrl>().ok();
    url.filter(|url| url.name().is_some_and(|name| name.contains('.'))).ok_or_else(|| {
        format!("{} will not do; give a name like door.example.com, since a certificate needs one", quoted(text))
    })
}

pub fn given(options: &Options, mut reader: Reader) -> Result<Values> {
    let mut given = values(&reader);
    for (name, _) in given.iter().filter(|(_, value)| value.contains(char::is_control)) {
        reader.problem(name, "it holds a line break or another control character; write it on one line");
    }
    reader.finish()?;
    given.extend(options.domain.iter().map(|url| ("BASE_URL", url.to_string())));
    given.extend(options.admin.iter().map(|email| ("ADMIN_EMAILS", email.to_string())));
    for (_, path) in given.iter_mut().filter(|(name, _)| PATHS.contains(name)) {
        *path = std::path::absolute(&*path)?.display().to_string();
    }
    if let Some(url) = given.get_mut("DATABASE_URL")
        && let Some(path) = database::file_path(url).ok().filter(|path| path.is_relative())
    {
        *url = std::path::absolute(path)?.display().to_string();
    }
    Ok(given)
}

pub fn ask_for_missing(values: &mut Values) -> Result<()> {
    ensure!(
        is_interactive() || (values.contains_key("BASE_URL") && values.contains_key("ADMIN_EMAILS")),
        "there is no terminal to ask on; give both, like `init --domain door.example.com --admin you@example.com`"
    );
    if !values.contains_key("BASE_URL") {
        values.insert("BASE_URL", ask("Which name points at this machine, like door.example.com?", base_url)?);
    }
    if !values.contains_key("ADMIN_EMAILS") {
        values.insert("ADMIN_EMAILS", ask("What is your email address? No mail is sent to it.", str::parse::<Email>)?);
    }
    Ok(())
}

fn ask<T: ToString, E: std::fmt::Display>(question: &str, parse: fn(&str) -> Result<T, E>) -> Result<String> {
    for _ in 0..MAX_TRIES {
        tell_part(format_args!("{question} "));
        let mut answer = String::new();
        if std::io::stdin().read_line(&mut answer)? == 0 {
            break;
        }
        match parse(answer.trim()) {
            Ok(value) => return Ok(value.to_string()),
            Err(problem) => tell(problem),
        }
    }
    bail!("there was no answer to go on with; nothing was changed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_taken_as_people_type_it() {
        for text in ["door.example.com", " Door.Example.com. ", "https://door.example.com/", "door.example.com:443"] {
            assert_eq!(base_url(text).unwrap().as_str(), "https://door.example.com", "{text}");
        }
        for text in ["", "door", "203.0.113.1", "[2001:db8::1]", "http://door.example.com", "you@example.com", "a.b/c"]
        {
            assert!(base_url(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_paths_are_settings() {
        assert_eq!(PATHS.iter().find(|name| SETTINGS.iter().all(|setting| setting.name != **name)), None);
    }
}
