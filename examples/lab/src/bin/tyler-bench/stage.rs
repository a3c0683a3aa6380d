//! The hosts that most measures share.

use anyhow::Result;
use tyler_lab::{Authority, Host, Lab, Server, Settings};

/// A running server on HTTPS, a host for the agent, and a member's host that has no grant yet.
pub struct Stage {
    pub server: Server,
    pub guarded: Host,
    pub member: Host,
    authority: Authority,
    _lab: Lab,
}

impl Stage {
    pub fn new() -> Result<Self> {
        let (lab, authority) = (Lab::quiet()?, Authority::new()?);
        let host = lab.host("server")?;
        let server = Server::start(&host, Server::https_settings(&host, &authority)?)?;
        Ok(Self { server, guarded: lab.host("guarded")?, member: lab.host("member")?, authority, _lab: lab })
    }

    /// Creates an agent, to run on the guarded host.
    pub fn add_agent(&self, name: &str) -> Result<Settings> {
        let settings = self.server.add_agent(name)?.with("CA_FILE", self.authority.install_on(&self.guarded)?);
        Ok(settings.with("STATE_DIR", self.guarded.folder().join("state").display()))
    }
}
