//! Which list gives which tag or attribute, and how to reach the API.

use std::str::FromStr;

use reqwest::Url;
use tyler_settings::net::{is_https_or_loopback, is_loopback};
use tyler_settings::{Reader, Setting};
use tyler_spec::{ListName, quoted};

use crate::config::some_items;
use crate::fetch::client::Proxy;
use crate::fetch::settings::{proxy, server_url};

pub const TAG: &str = "tag:";
pub const ATTRIBUTE: &str = "custom:";
const HOSTED_API: &str = "https://api.tailscale.com/api/v2";
const MAX_MAPPINGS: usize = 100;
const MAX_NAME_LENGTH: usize = 50;

pub const SETTINGS: &[Setting] = &[
    Setting::new("TAILSCALE_CLIENT_ID", "The OAuth client's ID"),
    Setting::secret("TAILSCALE_CLIENT_SECRET", "The OAuth client's secret"),
    Setting::new("TAILSCALE_API_URL", "The API (default https://api.tailscale.com/api/v2)"),
    Setting::new("TAILNET_TAGS", "The tag that each list gives, like ssh=tag:jit-ssh"),
    Setting::new("TAILNET_ATTRIBUTES", "The attribute that each list gives, like ssh=custom:jitSsh"),
];

pub struct Settings {
    pub(super) account: Account,
    pub(super) mappings: Vec<Mapping>,
}

pub struct Account {
    pub url: Url,
    pub proxy: Option<Proxy>,
    pub client_id: String,
    pub client_secret: String,
}

/// A list, and the mark that it gives: a tag or a posture attribute, with its prefix.
#[derive(Clone, Debug)]
pub struct Mapping {
    pub list: ListName,
    pub mark: String,
}

impl FromStr for Mapping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed = || format!("cannot read {}; write it like ssh=tag:jit-ssh or ssh=custom:jitSsh", quoted(text));
        let (list, mark) = text.split_once('=').ok_or_else(malformed)?;
        let is_named = |prefix: &str, joiner: char| {
            mark.strip_prefix(prefix).is_some_and(|name| {
                name.starts_with(|c: char| c.is_ascii_alphabetic())
                    && name.len() <= MAX_NAME_LENGTH
                    && name.chars().all(|c| c.is_ascii_alphanumeric() || c == joiner)
            })
        };
        if !is_named(TAG, '-') && !is_named(ATTRIBUTE, '_') {
            return Err(malformed());
        }
        Ok(Self { list: list.parse::<ListName>().map_err(|error| error.to_string())?, mark: mark.into() })
    }
}

pub fn settings(reader: &mut Reader) -> Option<Settings> {
    for name in ["TAILSCALE_CLIENT_ID", "TAILSCALE_CLIENT_SECRET"] {
        reader.require(name, "make an OAuth client in Tailscale's admin console");
    }
    if !reader.is_set("TAILNET_ATTRIBUTES") {
        reader.require("TAILNET_TAGS", "map a list to a tag, like ssh=tag:jit-ssh, or set TAILNET_ATTRIBUTES");
    }
    let mappings = [mappings(reader, "TAILNET_TAGS", TAG), mappings(reader, "TAILNET_ATTRIBUTES", ATTRIBUTE)].concat();
    let url = if reader.is_set("TAILSCALE_API_URL") {
        reader.convert("TAILSCALE_API_URL", api_url)
    } else {
        HOSTED_API.parse().ok()
    }?;
    // A bad proxy may have been named already, as the way to the server.
    let proxy = if is_loopback(&url) || reader.has_problems() { None } else { proxy(reader, "HTTPS_PROXY") };
    let (client_id, client_secret) = (reader.text("TAILSCALE_CLIENT_ID")?, reader.text("TAILSCALE_CLIENT_SECRET")?);
    Some(Settings { account: Account { url, proxy, client_id, client_secret }, mappings })
}

fn mappings(reader: &mut Reader, name: &str, prefix: &str) -> Vec<Mapping> {
    let mappings: Vec<Mapping> = some_items(reader, name);
    if mappings.iter().any(|mapping| !mapping.mark.starts_with(prefix)) {
        reader.problem(name, "put tags in TAILNET_TAGS and attributes in TAILNET_ATTRIBUTES");
    }
    if mappings.len() > MAX_MAPPINGS {
        reader.problem(name, format!("it is too long; give at most {MAX_MAPPINGS} pairs"));
    }
    mappings
}

fn api_url(text: &str) -> Result<Url, String> {
    let url = server_url(text).ok().filter(is_https_or_loopback);
    url.ok_or_else(|| format!("write it like {HOSTED_API}; plain HTTP is for loopback only"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_setting_is_named_and_no_secret_is_shown() {
        let read = |change: (&str, &str)| {
            let good =
                [("TAILSCALE_CLIENT_ID", "id"), ("TAILSCALE_CLIENT_SECRET", "hunter2"), ("TAILNET_TAGS", "a=tag:a")];
            let mut reader = Reader::from_pairs(&crate::run::settings::SETTINGS, &[&good[..], &[change]].concat());
            let settings = settings(&mut reader);
            reader.finish().map(|()| settings.unwrap().mappings.len()).map_err(|problems| problems.to_string())
        };
        assert_eq!(read(("TAILNET_ATTRIBUTES", "a=custom:jit_A,b=custom:b")), Ok(3));
        for bad in [
            ("TAILNET_TAGS", "tag:a"),
            ("TAILNET_TAGS", "a=tag:"),
            ("TAILNET_TAGS", "a=custom:a"),
            ("TAILNET_ATTRIBUTES", "a=custom:a/../b"),
            ("TAILSCALE_API_URL", "http://api.example.com"),
            ("TAILSCALE_API_URL", "https://me:hunter2@api.example.com"),
        ] {
            let problems = read(bad).unwrap_err();
            assert!(problems.contains(bad.0) && !problems.contains("hunter2"), "{problems}");
        }
    }
}
