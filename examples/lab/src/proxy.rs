//! Real proxies on lab hosts: Squid, nginx and Caddy.

use std::process::Command;

use anyhow::Result;

use crate::{Host, Outcome, Process, command};

/// A running proxy. Squid and nginx list their requests in `squid.log` and `nginx.log` on their host.
pub struct Proxy {
    pub process: Process,
}

impl Proxy {
    pub const SQUID_PORT: u16 = 3128;

    /// Squid as a forward proxy for one user.
    pub fn squid(host: &Host, user: &str, password: &str) -> Result<Self> {
        let mut openssl = command("openssl");
        openssl.args(["passwd", "-apr1", password]);
        let users = host.write("squid.users", format!("{user}:{}", host.run(openssl)?.success()?))?;
        let (port, folder) = (Self::SQUID_PORT, host.folder().display());
        let config = format!(
            "http_port {port}
            auth_param basic program /usr/lib/squid/basic_ncsa_auth {users}
            acl known proxy_auth REQUIRED
            http_access allow known
            http_access deny all
            visible_hostname proxy.example.com
            dns_nameservers 127.0.0.1
            pinger_enable off
            pid_filename none
            cache_log /dev/null
            access_log stdio:{folder}/squid.log\n"
        );
        let mut squid = unprivileged("squid");
        squid.args(["-N", "-d", "1", "-f", &host.write("squid.conf", config)?]);
        Self::start(host, squid, port)
    }

    /// nginx with `config` inside its `http` block. Returns once `port` answers on loopback.
    pub fn nginx(host: &Host, port: u16, config: &str) -> Result<Self> {
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let folders = folders.map(|kind| format!("{kind}_temp_path nginx-{kind};")).join("\n");
        Self::nginx_with(host, port, &format!("events {{}} http {{ access_log nginx.log;\n{folders}\n{config}\n}}"))
    }

    /// nginx with `config` inside its `stream` block, and no access log. Several may share `port` by `reuseport`.
    pub fn nginx_stream(host: &Host, port: u16, config: &str) -> Result<Self> {
        let main = "load_module /usr/lib/nginx/modules/ngx_stream_module.so; error_log stderr notice; events {}";
        let nginx = Self::nginx_with(host, port, &format!("{main} stream {{\n{config}\n}}"))?;
        // On a shared port, the answer may have come from another.
        nginx.process.wait_for_log("event method", 1)?;
        Ok(nginx)
    }

    fn nginx_with(host: &Host, port: u16, blocks: &str) -> Result<Self> {
        let config = format!("daemon off; master_process off; pid nginx.pid;\n{blocks}");
        let mut nginx = unprivileged("nginx");
        nginx.args(["-e", "stderr", "-c", &host.write("nginx.conf", config)?, "-p"]).arg(host.folder());
        Self::start(host, nginx, port)
    }

    /// Caddy with this Caddyfile. Returns once `port` answers on loopback.
    pub fn caddy(host: &Host, port: u16, config: &str) -> Result<Self> {
        let mut caddy = unprivileged("caddy");
        caddy.args(["run", "--config", &host.write("Caddyfile", config)?]).env("HOME", host.folder());
        Self::start(host, caddy, port)
    }

    fn start(host: &Host, command: Command, port: u16) -> Result<Self> {
        // Ports 80 and 443 then need no privilege. Where /proc/sys is read-only, higher ports still work.
        let _ = host.enter(|| std::fs::write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0"));
        let process = host.spawn(command)?;
        let loopback = ([127, 0, 0, 1], port);
        process.wait_for("an open port", || Ok((host.tcp(loopback)? == Outcome::Answered).then_some(())))?;
        Ok(Self { process })
    }
}

/// As root these programs would switch to a user that the lab may not have. Squid also leaves files in /dev/shm.
fn unprivileged(program: &str) -> Command {
    let script = r#"mount -t tmpfs tmpfs /dev/shm && exec unshare --map-user=1000 --map-group=1000 "$@""#;
    let mut unshare = command("unshare");
    unshare.args(["--map-root-user", "--mount", "sh", "-c", script, "sh", program]);
    unshare
}
