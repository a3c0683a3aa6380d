//! The `init` command: from a name and an email address to a server that answers over HTTPS.

mod answers;
mod dns;
mod port;
mod proxy;
mod settings_file;
mod start;
mod welcome;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::Args;
use tyler_settings::Reader;

use self::answers::Values;
use self::settings_file::SettingsFile;
use super::INSTALLED_SETTINGS;
use super::client::Client;
use super::data_access::DataAccess;
use super::output::tell;
use crate::access::Email;
use crate::config::base_url::BaseUrl;
use crate::config::{DEFAULT_DATA_DIR, SETTINGS, Settings};
use crate::service::views::Status;
use crate::store::install::{self, Mode};

const INSTALLED_DATA: &str = "/var/lib/tyler";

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
pub async fn run(options: Options, reader: Reader) -> Result<()> {
    let file = SettingsFile::open(&std::path::absolute(&options.output)?)?;
    let is_installed = file.path == Path::new(INSTALLED_SETTINGS);
    let given = answers::given(&options, reader)?;
    let mut values = file.values_with(&given)?;
    answers::ask_for_missing(&mut values)?;
    let url: BaseUrl = values["BASE_URL"].parse().map_err(anyhow::Error::msg)?;
    if !file.is_edited {
        let data = std::path::absolute(if is_installed { INSTALLED_DATA } else { DEFAULT_DATA_DIR })?;
        values.entry("DATA_DIR").or_insert(data.display().to_string());
        values.entry("EMAIL_DRIVER").or_insert("none".into());
        keep_agents_connected(&file, &values, &url).await?;
        choose_https(&mut values, &given, &url)?;
    }
    let settings = Settings::checked(answers::reader(&values), true)?;
    let name = dns::check(&settings).await?;

    let is_changed = file.save(&values)?;
    let reader = Reader::from_file(&SETTINGS, &file.path);
    let is_running = start::server(&file.path, is_installed, is_changed, &reader).await?;
    let is_behind_proxy = !settings.addresses.trusted_proxies.is_empty();
    let proxy_lines = || proxy::lines(&port::other_holder(url.port()).unwrap_or_default(), &settings);
    if is_running {
        start::wait_for_certificate(&reader).await?;
        match start::check_https(&settings, &reader).await? {
            Ok(()) => tell(format_args!("{url} works.")),
            Err(why) if is_behind_proxy => {
                bail!("{url} does not lead to the server yet: {why}\n\n{}\nThen run this command again.", proxy_lines())
            }
            Err(why) => tell(name.unreachable_from_here(&url, &why)),
        }
    } else if is_behind_proxy {
        tell(proxy_lines());
    }
    welcome::print(&settings, reader, &file.path, is_running).await
}

/// An agent knows the server by its address, and would never again hear of a revoke.
async fn keep_agents_connected(file: &SettingsFile, values: &Values, url: &BaseUrl) -> Result<()> {
    let mut before = file.values.clone();
    before.entry("DATA_DIR").or_insert(values["DATA_DIR"].clone());
    let reader = answers::reader(&before);
    if install::inspect(&Settings::checked(reader.clone(), false)?)?.is_none() {
        return Ok(());
    }
    let mut client = Client::connect(reader, DataAccess::plain(Mode::Read)).await?;
    let Status { running, base_url, agents, .. } = client.get("status").await?;
    let is_known = running || !file.values.is_empty();
    ensure!(
        !is_known || base_url == url.as_str() || agents.iter().all(|agent| agent.waiting),
        "agents reach this server at {base_url}, and would lose it. To move it, change BASE_URL in {} and \
         SERVER_URL on each agent; `tyler-server agent list` shows them",
        file.path.display()
    );
    Ok(())
}

/// The server gets its own certificate, unless it was given one or a proxy has the port.
fn choose_https(values: &mut Values, given: &Values, url: &BaseUrl) -> Result<()> {
    // What an earlier run chose is chosen again, since a proxy may have come or gone.
    values.remove("ACME");
    let had_proxy = values.get("TRUSTED_PROXIES").is_some_and(|proxies| proxies == "loopback");
    if had_proxy {
        values.retain(|name, _| !["TRUSTED_PROXIES", "LISTEN_ADDR"].contains(name));
    }
    values.extend(given.clone());

    let listen = answers::reader(values).socket_address("LISTEN_ADDR");
    let port = listen.map_or(url.port(), |address| address.port());
    let is_behind_proxy = values.contains_key("TRUSTED_PROXIES")
        || match port::other_holder(port) {
            None => false,
            Some(program) if had_proxy || proxy::is_known(&program) => {
                tell(format_args!("{program} has port {port}, so the server will stand behind it."));
                true
            }
            Some(program) => bail!(
                "{program} listens on port {port}, which the server needs. Stop it or give it another port. If it \
                 is a reverse proxy, add --trusted-proxies loopback to stand behind it; if that proxy runs in a \
                 container, give its network to --trusted-proxies and an address that it reaches to --listen-addr"
            ),
        };
    if is_behind_proxy {
        values.entry("TRUSTED_PROXIES").or_insert("loopback".into());
        values.entry("LISTEN_ADDR").or_insert(format!("127.0.0.1:{}", port::first_free_from(8080)?));
    } else if values.contains_key("TLS_CERT") {
        values.entry("LISTEN_ADDR").or_insert(format!("[::]:{port}"));
    } else {
        values.entry("ACME").or_insert("true".into());
    }
    Ok(())
}
