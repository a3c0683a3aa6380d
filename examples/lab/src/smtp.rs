//! A real SMTP server on a lab host.

use anyhow::Result;
use serde_json::Value;

use crate::{Authority, Host, Process, command};

pub struct SmtpServer(Process);

impl SmtpServer {
    pub const PORT: &str = "2525";
    /// The password of every user.
    pub const PASSWORD: &str = "lab mail password";

    /// `security` takes the values of `SMTP_TLS`.
    pub fn start(host: &Host, security: &str, authority: &Authority) -> Result<Self> {
        let identity = authority.certify(host)?;
        // The distribution's aiosmtpd belongs to this interpreter, whatever comes first on PATH.
        let mut python = command("/usr/bin/python3");
        python.arg(host.write("smtp_server.py", include_str!("smtp_server.py"))?);
        python.args([security, Self::PORT, &identity.certificate, &identity.key, Self::PASSWORD]);
        let server = Self(host.spawn(python)?);
        server.wait_for("listening")?;
        Ok(server)
    }

    /// Every `login`, `mail` or `hangup` so far, with the fields that smtp_server.py gives it.
    pub fn events(&self, kind: &str) -> Vec<Value> {
        let output = self.0.stdout();
        let events = output.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        events.filter(|event| event["event"] == kind).collect()
    }

    /// The first event of this kind.
    pub fn wait_for(&self, kind: &str) -> Result<Value> {
        self.0.wait_for(kind, || Ok(self.events(kind).into_iter().next()))
    }
}
