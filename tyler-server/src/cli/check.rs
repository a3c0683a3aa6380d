//! The `check` command.

use super::progress::Progress;
use crate::access::State;
use crate::config::Settings;
use crate::service::StorageFault;
use crate::service::certificates::Certificates;
use crate::store::SCHEMA;
use crate::store::install::{self, DiskWait, Found};
use crate::store::reserve::DiskReserve;

/// The settings have passed by now; this looks at what they point to, and changes nothing.
pub fn run(settings: &Settings) -> anyhow::Result<()> {
    let (database, progress) = (&settings.database, Progress::start("Checking the data"));
    let (mut schema, mut keys, mut state) = (0, settings.secrets.keys.clone(), State::default());
    if let Some(Found { mut store, schema: found, secrets, .. }) = install::inspect(settings)? {
        store.freeze()?;
        store.check_integrity()?;
        anyhow::ensure!(
            !secrets.has_other_keys_than(&store.meta()?),
            "the signing key is not the one that this database was last used with, so agents would refuse every \
             snapshot; put the right one back. If you mean to start over with this one, start the server"
        );
        state = if found < SCHEMA { store.upgraded_copy()? } else { store }.load()?;
        (schema, keys) = (found, Some(secrets.keys));
    }
    drop(progress);
    let about_agents = state.agents.values().find_map(|agent| settings.warning_for(agent)).map(str::to_owned);
    let about_passkeys = settings.passkey_survey(&state).into_iter().flat_map(|survey| survey.warnings());
    about_agents.into_iter().chain(about_passkeys).for_each(|warning| super::output::tell(format_args!("{warning}.")));
    state.stranded_members(&settings.policy).inspect(|stranded| super::output::tell(format_args!("{stranded}")));
    // No fault, since this may be a read-only view of a disk that the server writes to.
    if let Some(wait @ DiskWait::ReadOnly(_)) = database.file().and_then(DiskWait::before_opening) {
        super::output::tell(format_args!("A server that saw the data as this does could store nothing: {wait}."));
    }
    anyhow::ensure!(
        !database.file().is_some_and(|file| DiskReserve::beside(file).is_disk_full()),
        StorageFault::DiskFull
    );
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
        [
            "mail",
            if settings.policy.has_mail { settings.mail.driver_name() } else { "none; members come in by invitation" },
        ],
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
    let certificate =
        settings.acme.iter().flat_map(|acme| Certificates::open(acme, &settings.data_dir).status().rows());
    let site_name = settings.site_name.clone().map(|name| ["site name".to_owned(), name]);
    let rows = rows.into_iter().chain(site_name).chain(certificate.map(|(name, value)| [name.to_owned(), value]));
    let rows = rows.chain(super::check_oidc::rows(settings)?);
    super::output::print(&format!("The settings are good.\n{}", super::output::columns(rows)))
}
