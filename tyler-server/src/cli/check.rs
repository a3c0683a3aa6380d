//! The `check` command.

use crate::secrets::stored_keys;
use crate::settings::Settings;
use crate::store::Store;

/// The settings have passed by now; this looks at what they point to, and creates nothing.
pub fn run(settings: &Settings) -> anyhow::Result<()> {
    let database = &settings.database;
    let schema = if database.may_exist() { Store::connect(database)?.schema_version()? } else { 0 };
    let keys = settings.secrets.keys.clone().map_or_else(|| stored_keys(&settings.data_dir), |keys| Ok(Some(keys)))?;
    let rules = &settings.addresses;
    let rows = [
        ["address", &format!("{}, listening on {}", settings.base_url, settings.listen)],
        [
            "database",
            &format!(
                "{database} ({})",
                if schema == 0 { "made at first start".into() } else { format!("schema {schema}") }
            ),
        ],
        ["signing key", &keys.map_or("made at first start".into(), |keys| keys.newest().to_string())],
        ["mail", settings.mail.driver_name()],
        ["admins", &settings.policy.admins.len().to_string()],
        [
            "visitors",
            &match rules.trusted_proxies.len() {
                0 => "known by their connection; no proxy is trusted".into(),
                count => format!("known by {} from {count} trusted ranges", rules.header),
            },
        ],
    ]
    .map(|row| row.map(str::to_owned));
    super::output::print(&format!("The settings are good.\n{}", super::output::columns(rows)))
}
