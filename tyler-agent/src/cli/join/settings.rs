//! The settings that `join` writes: the code's, and those that it was given.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, ensure};
use clap::ArgMatches;
use tyler_settings::Reader;
use tyler_settings::join::JoinCode;

use crate::cli::{env_file, read_settings, service};
use crate::config;
use crate::enforce::nftables::guard::Guard;
use crate::enforce::nftables::guarding::{ALLOW_LOCKOUT, GuardSettings};
use crate::run::settings::{SETTINGS, SyncSettings};

const PROXIES: [&str; 3] = ["HTTPS_PROXY", "HTTP_PROXY", "NO_PROXY"];
const PATHS: [&str; 2] = ["CA_FILE", "STATE_DIR"];

/// Those that can let the owner in, and so may be added to a join that was held back.
const WAYS_IN: [&str; 3] = ["ALLOW_LOCKOUT", "ALWAYS_ALLOW_IPS", "ALWAYS_ALLOW_INTERFACES"];
const HEADING: &str = "# The agent ";

/// `API_KEY` holds the code's token until that is spent.
pub struct Settings(BTreeMap<&'static str, String>);

impl Settings {
    pub fn gather(code: &JoinCode, mut given: Reader, matches: &ArgMatches) -> anyhow::Result<Self> {
        let mut values = BTreeMap::new();
        for name in SETTINGS.iter().map(|setting| setting.name) {
            let in_lower_case = || std::env::var(name.to_ascii_lowercase()).ok().filter(|_| PROXIES.contains(&name));
            let Some(mut value) = given.text(name).or_else(in_lower_case).filter(|it| !it.is_empty()) else { continue };
            if PATHS.contains(&name) {
                value = std::path::absolute(&value)?.display().to_string();
            }
            if value.contains(char::is_control) {
                given.problem(name, "it holds a line break or another control character; write it on one line");
            }
            values.insert(name, value);
        }
        given.finish()?;
        // A variable may be left over from another server, so it takes the flag to reach this one by another address.
        values.insert("SERVER_URL", matches.get_one::<String>("SERVER_URL").unwrap_or(&code.server_url).trim().into());
        values.insert("SERVER_PUBLIC_KEY", code.server_key.to_string());
        values.insert("API_KEY", code.token.clone());
        Ok(Self(values))
    }

    /// Reads what [`Self::as_file`] wrote. Also gives the agent's name.
    pub fn resume(file: &Path, given: Reader) -> anyhow::Result<(Self, String)> {
        let text = std::fs::read_to_string(file).with_context(|| {
            format!("no join waits in {}; give a code, or the --output that the join had", file.display())
        })?;
        ensure!(
            !given.is_set("NFT_PORTS") && !given.is_set("NFT_PORT"),
            "--resume keeps the guards that the join named; change them afterwards with `tyler-agent guard`"
        );
        let kept = Reader::from_file(&SETTINGS, file);
        let value = |name| given.text(name).filter(|_| WAYS_IN.contains(&name)).or_else(|| kept.text(name));
        let values = SETTINGS.iter().filter_map(|it| Some((it.name, value(it.name)?.replace(char::is_control, " "))));
        let name = text.strip_prefix(HEADING).and_then(|rest| rest.lines().next()?.split(',').next());
        Ok((Self(values.collect()), name.unwrap_or_default().into()))
    }

    pub fn allows_lockout(&self) -> bool {
        self.reader().switch(ALLOW_LOCKOUT.name) == Some(true)
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn set(&mut self, name: &'static str, value: String) {
        self.0.insert(name, value);
    }

    pub fn names_guards(&self) -> bool {
        self.is_set("NFT_PORTS") || self.is_set("NFT_PORT")
    }

    pub fn set_guards(&mut self, guards: &[Guard]) {
        self.0.remove("NFT_PORT");
        self.set("NFT_PORTS", env_file::guards_value(guards));
    }

    pub fn reader(&self) -> Reader {
        let given = self.0.iter().map(|(name, value)| (*name, value.as_str()));
        Reader::from_pairs(&SETTINGS, &[("NFT_PORTS", "none")].into_iter().chain(given).collect::<Vec<_>>())
    }

    pub fn read(&self) -> anyhow::Result<(SyncSettings, GuardSettings)> {
        read_settings(self.reader())
    }

    /// Root can use files that the package's unit cannot.
    pub fn check_for_service(&self) -> anyhow::Result<()> {
        if let Some(file) = self.0.get("CA_FILE") {
            ensure!(
                service::can_read(Path::new(file)),
                "the service could not read CA_FILE at {file}; run `sudo install -m 644 {file} /etc/tyler/ca.pem`, and \
                 join with --ca-file /etc/tyler/ca.pem"
            );
        }
        let directory = config::state_dir(&self.reader());
        let is_its_own = |user| directory.metadata().is_ok_and(|folder| folder.uid() == user);
        ensure!(
            directory == config::state_dir(&Reader::default()) || service::user().is_none_or(is_its_own),
            "the service could not write in STATE_DIR at {}; leave that setting out, or give the folder to the user {} \
             and add it to the units' ReadWritePaths",
            directory.display(),
            service::ACCOUNT
        );
        Ok(())
    }

    pub fn as_file(&self, agent: &str) -> String {
        let line = |name| Some(tyler_settings::env_file::line(name, self.0.get(name)?));
        let lines: String = SETTINGS.iter().filter_map(|setting| line(setting.name)).collect();
        format!("{HEADING}{agent}, from `tyler-agent join`. Keep API_KEY secret.\n{lines}")
    }
}
