//! The `init` command: from a name and an email address to a server that answers over HTTPS.

mod answers;
mod dns;
mod earlier;
mod https;
mod port;
mod proxy;
mod settings_file;
mod start;
mod welcome;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use clap::{ArgMatches, Args};
use tyler_settings::Reader;

use self::answers::Values;
use self::settings_file::{INSTALLED_DATA, SettingsFile};
use super::INSTALLED_SETTINGS;
use super::output::tell;
use crate::access::Email;
use crate::config::base_url::BaseUrl;
use crate::config::{DEFAULT_DATA_DIR, SETTINGS, Settings};

#[derive(Args)]
pub struct Options {
    /// The name that points at this machine, like door.example.com
    #[arg(long, value_name = "NAME", value_parser = answers::base_url)]
    domain: Option<BaseUrl>,
    /// Your email address, which names you as the admin; no mail is sent to it
    #[arg(long, value_name = "EMAIL")]
    admin: Option<Email>,
    /// Where to write the settings. Any that you give as flags or variables go there too
    #[arg(long, value_name = "FILE", default_value = INSTALLED_SETTINGS)]
    output: PathBuf,
}

/// It may be run again at any point, and then goes on from where it was.
pub async fn run(options: Options, reader: Reader, matches: &ArgMatches) -> Result<()> {
    let file = SettingsFile::open(&std::path::absolute(&options.output)?)?;
    let given = answers::given(&options, reader)?;
    let mut values = file.values_with(&given)?;
    if !file.is_edited {
        values.retain(|name, _| matches.get_one::<String>(name).is_none_or(|flag| !flag.trim().is_empty()));
        complete(&mut values, &given, &file)?;
    }
    let settings = Settings::checked(answers::reader(&values), true)?;
    let (url, replaced_admins) = (&settings.base_url, earlier::check(&file, &settings).await?);
    https::require_a_way_to_serve(&settings)?;
    let name = dns::check(&settings).await?;
    start::require_startable(&file, &values, &settings).await?;

    file.save(&values)?;
    let reader = Reader::from_file(&SETTINGS, &file.path);
    let is_running = start::server(&file, &reader).await?;
    earlier::remove_admins(&replaced_admins, &reader).await?;
    let is_behind_proxy = settings.acme.is_none() && !settings.addresses.trusted_proxies.is_empty();
    let proxy_lines = || proxy::lines(port::other_holder(url.port()).as_deref(), &settings);
    if is_running {
        start::wait_for_certificate(&reader).await?;
        match start::check_https(&settings, &reader).await? {
            Ok(()) => tell(format_args!("{url} works.")),
            Err(why) if is_behind_proxy => {
                bail!("{url} does not lead to the server yet: {why}\n\n{}\nThen run this command again.", proxy_lines())
            }
            Err(why) => tell(name.unreachable_from_here(url, &why)),
        }
    } else if is_behind_proxy {
        tell(proxy_lines());
    }
    welcome::print(&settings, reader, &file.path, is_running).await.with_context(|| {
        format!("cannot make the first link in {}; mend the cause, and run this again", settings.data_dir.display())
    })
}

fn complete(values: &mut Values, given: &Values, file: &SettingsFile) -> Result<()> {
    answers::ask_for_missing(values)?;
    let data = std::path::absolute(if file.is_installed() { INSTALLED_DATA } else { DEFAULT_DATA_DIR })?;
    values.entry("DATA_DIR").or_insert(data.display().to_string());
    values.entry("EMAIL_DRIVER").or_insert("none".into());
    let url = values["BASE_URL"].parse().map_err(|problem| anyhow!("BASE_URL: {problem}"))?;
    https::choose(values, given, &url)
}
