//! The demo's hosts and programs, and the two localhost ports that lead into them.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use tyler_lab::http::{Request, respond};
use tyler_lab::{Host, Lab, Outcome, Process, Server, Service, start_agent};

pub const MEMBER: &str = "member@example.com";
pub const ADMIN: &str = "admin@example.com";
pub const GUARDED_PORT: u16 = 8920;
pub const PAGE: &str = "<!doctype html><html lang=en><meta name=color-scheme content='light dark'>\
    <title>You are in</title><body style='font: 1.2rem system-ui; max-width: 34rem; margin: 20vh auto'>\
    <h1>You are in</h1><p>This page is behind the firewall. It answers your address and nobody else's.";

/// How long a browser's connection is left hanging before it is closed.
const LONGEST_HANG: Duration = Duration::from_secs(600);

pub struct Stage {
    pub server: Server,
    pub agent: Process,
    pub guarded: Host,
    pub visitor: Host,
    pub stranger: Host,
    pub tyler_url: String,
    pub page_url: String,
    pub api_key: String,
    _services: [Service; 3],
    _lab: Lab,
}

impl Stage {
    pub fn set_up() -> Result<Self> {
        let lab = Lab::quiet()?;
        let (server_host, guarded) = (lab.host("server")?, lab.host("guarded")?);
        let (visitor, stranger) = (lab.host("visitor")?, lab.host("stranger")?);
        let page = guarded.serve(GUARDED_PORT, |connection| {
            Request::read(&connection)?;
            respond(&connection, "200 OK", "text/html; charset=utf-8", PAGE.as_bytes())
        })?;
        let (tyler_url, tyler_relay) = relay(&visitor, (server_host.v4, Server::PORT).into())?;
        let (page_url, page_relay) = relay(&visitor, (guarded.v4, GUARDED_PORT).into())?;

        let settings = Server::http_settings(&server_host).with("BASE_URL", &tyler_url).with("ADMIN_EMAILS", ADMIN);
        let server = Server::start(&server_host, settings)?;
        server.command(&format!("member add {MEMBER}"))?;

        let settings = server
            .add_agent("demo")?
            .with("SERVER_URL", format!("http://{}:{}", server_host.v4, Server::PORT))
            .with("ALLOW_HTTP", true)
            .with("NFT_PORTS", GUARDED_PORT);
        let agent = start_agent(&guarded, &settings)?;
        agent.wait_for_log("applied snapshot", 1)?;

        let api_key = settings.get("API_KEY")?.to_owned();
        let _services = [page, tyler_relay, page_relay];
        Ok(Self { server, agent, guarded, visitor, stranger, tyler_url, page_url, api_key, _services, _lab: lab })
    }

    /// What becomes of a connection from `host` to the protected page.
    pub fn knock(&self, host: &Host) -> Result<Outcome> {
        host.tcp((self.guarded.v4, GUARDED_PORT))
    }
}

/// Opens a localhost port whose connections reach `target` as if made on `visitor`. Returns its URL.
fn relay(visitor: &Host, target: SocketAddr) -> Result<(String, Service)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let url = format!("http://localhost:{}", listener.local_addr()?.port());
    let visitor = visitor.clone();
    let service = Service::new(listener, move |outside| {
        let inside = keep_knocking(&visitor, target)?;
        thread::scope(|scope| {
            scope.spawn(|| pour(&outside, &inside));
            pour(&inside, &outside)
        })
    })?;
    Ok((url, service))
}

/// Retries without TCP's backoff, so that a hanging tab loads the moment the port opens.
fn keep_knocking(visitor: &Host, target: SocketAddr) -> io::Result<TcpStream> {
    let deadline = Instant::now() + LONGEST_HANG;
    loop {
        match visitor.connect(target) {
            Err(error) if error.kind() == io::ErrorKind::TimedOut && Instant::now() < deadline => {}
            result => return result,
        }
    }
}

fn pour(mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
    let copied = io::copy(&mut from, &mut to);
    to.shutdown(Shutdown::Write).and(copied.map(drop))
}
