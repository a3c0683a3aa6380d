//! The certificate that the server gets and renews by ACME.

mod keeper;
mod resolver;
mod schedule;
mod status;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::keeper::keep_certificate;
pub use self::resolver::{CHALLENGE_PROTOCOL, Resolver};
use self::schedule::Schedule;
pub use self::status::CertificateStatus;
use crate::access::time::Seconds;
use crate::clock::now;
use crate::config::acme::Settings;
use crate::outbound::acme::Certificate;
use crate::store::acme::{self, CREDENTIALS_FILE, Credentials, SCHEDULE_FILE};

pub struct Certificates {
    pub resolver: Arc<Resolver>,
    settings: Settings,
    /// Only the keeper changes it.
    state: Mutex<State>,
    reload: Notify,
}

#[derive(Clone, Default)]
struct State {
    credentials: Credentials,
    schedule: Schedule,
    /// Why the credentials on the disk are not these.
    disk_error: Option<String>,
    next_attempt_at: Option<Seconds>,
}

impl State {
    /// The certificate, unless it is from earlier settings.
    fn suitable(&self, settings: &Settings) -> Option<&Certificate> {
        self.credentials.certificate.as_ref().filter(|certificate| certificate.suits(settings))
    }
}

impl Certificates {
    /// Changes nothing. Files that cannot be read count as missing, since the server must start all the same.
    pub fn open(settings: &Settings, folder: &Path) -> Self {
        let mut state = State::default();
        match acme::read(folder, CREDENTIALS_FILE) {
            Ok(credentials) => state.credentials = credentials,
            Err(error) => state.disk_error = Some(format!("{error:#}; the server moves it aside and orders anew")),
        }
        state.schedule = acme::read(folder, SCHEDULE_FILE).unwrap_or_default();
        state.schedule.follow_settings(settings);
        let resolver = Resolver::default();
        *resolver.issued.write() = state.credentials.certificate.as_ref().map(|it| it.served.clone());
        Self { resolver: Arc::new(resolver), settings: settings.clone(), state: state.into(), reload: Notify::new() }
    }

    pub fn status(&self) -> CertificateStatus {
        let state = self.state.lock();
        let came_expired =
            state.suitable(&self.settings).is_some_and(|it| it.expires_at < it.issued.obtained_at.min(now()));
        let clock_error = came_expired.then_some("the certificate had expired when it came; set this machine's clock");
        CertificateStatus {
            names: self.settings.names.clone(),
            directory: self.settings.directory.clone(),
            expires_at: state.credentials.certificate.as_ref().map(|certificate| certificate.expires_at),
            up_to_date: state.suitable(&self.settings).is_some_and(|certificate| now() <= certificate.expires_at),
            error: state.schedule.error().or(state.disk_error.as_deref()).or(clock_error).map(str::to_owned),
            next_attempt_at: state.next_attempt_at,
        }
    }

    /// Asks for advice again, and repeats a failed attempt as soon as the authority's limits allow.
    pub fn try_again(&self) {
        self.reload.notify_one();
    }
}
