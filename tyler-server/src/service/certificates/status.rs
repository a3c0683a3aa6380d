//! The certificate as admins are shown it.

use serde::{Deserialize, Serialize};

use crate::access::time::{Seconds, date_and_time};
use crate::clock::now;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CertificateStatus {
    /// Those that the settings ask for.
    pub names: Vec<String>,
    pub directory: String,
    /// Of the certificate being served. None until there is one.
    pub expires_at: Option<Seconds>,
    /// Whether that one is for these names, from this directory, and has not expired.
    pub up_to_date: bool,
    /// The cause and the remedy of the last failure. It stays during the next attempt.
    pub error: Option<String>,
    /// The next order, be it a renewal or a retry. None during an order, and while the server is stopped.
    pub next_attempt_at: Option<Seconds>,
}

impl CertificateStatus {
    /// Such as `for door.example.com, valid until …; next order at …`.
    pub fn summary(&self) -> String {
        let names = self.names.join(", ");
        let held = match self.expires_at.map(|end| (end < now(), date_and_time(end))) {
            None => format!("none yet for {names}"),
            Some((true, end)) => format!("for {names}, EXPIRED since {end}"),
            Some((false, end)) if self.up_to_date => format!("for {names}, valid until {end}"),
            Some((false, end)) => format!("none yet for {names}; one from earlier settings is valid until {end}"),
        };
        let next = self.next_attempt_at.map(|at| format!("; next order at {}", date_and_time(at)));
        held + &next.unwrap_or_default()
    }

    /// For `status` and `check`.
    pub fn rows(&self) -> impl Iterator<Item = (&'static str, String)> + use<> {
        let error = self.error.as_ref().map(|why| ("", format!("FAILING: {why}")));
        let hint = self.error.as_ref().and(self.next_attempt_at).map(|_| {
            ("", "once that is mended, `systemctl reload tyler-server` (SIGHUP) tries again sooner".to_owned())
        });
        [("certificate", self.summary())].into_iter().chain(error).chain(hint)
    }
}
