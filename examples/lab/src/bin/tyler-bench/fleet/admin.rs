//! The server's admin socket, on one connection: starting a command for each of 100,000 changes would take too long.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tyler_lab::{Server, interrupted};

const STALLED: Duration = Duration::from_secs(30);

pub struct Admin(BufReader<UnixStream>);

impl Admin {
    pub fn connect(server: &Server) -> Result<Self> {
        server.process.wait_for_log("listening on", 1)?;
        let socket = UnixStream::connect(server.host.folder().join("data/tyler.sock"))?;
        socket.set_read_timeout(Some(STALLED))?;
        Ok(Self(BufReader::new(socket)))
    }

    /// Returns the agent's API key.
    pub fn add_agent(&mut self, name: &str) -> Result<String> {
        let enrolment = self.call("POST", "agents", &json!({ "name": name }).to_string())?;
        Ok(enrolment["api_key"].as_str().context("no API key")?.to_owned())
    }

    pub fn grant(&mut self, range: &str) -> Result<()> {
        self.call("POST", "grants", &json!([{ "cidr": range }]).to_string()).map(drop)
    }

    pub fn revoke(&mut self, range: &str) -> Result<()> {
        self.call("DELETE", &format!("grants?cidr={range}"), "").map(drop)
    }

    pub fn status(&mut self) -> Result<Value> {
        self.call("GET", "status", "")
    }

    pub fn version(&mut self) -> Result<u64> {
        self.status()?["version"].as_u64().context("no version")
    }

    fn call(&mut self, method: &str, path: &str, body: &str) -> Result<Value> {
        ensure!(!interrupted(), "interrupted");
        let request = format!(
            "{method} /admin/v1/{path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n\
             Content-Length: {}\r\n\r\n{body}",
            body.len()
        );
        self.0.get_mut().write_all(request.as_bytes())?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            ensure!(self.0.read_line(&mut head)? > 0, "the server closed the admin socket");
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).context("no length")?;
        let mut answer = vec![0; length.parse()?];
        self.0.read_exact(&mut answer)?;
        ensure!(head.starts_with("HTTP/1.1 200"), "{method} {path}: {}", String::from_utf8_lossy(&answer));
        Ok(serde_json::from_slice(&answer)?)
    }
}
