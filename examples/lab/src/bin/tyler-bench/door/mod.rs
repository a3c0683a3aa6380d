//! From asking for a door to the first answered SYN, and from a revoke to the first drop.

mod peers;
pub mod prober;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peers::{Knocker, Letmein};
use prober::{Door, Prober};
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tyler_lab::{Process, Server};

use crate::fleet::admin::Admin;
use crate::rounds::interleave;
use crate::stage::{Stage, proportional_megabytes};
use crate::table::{Better, Row};

const GRANTS: u32 = 100;
const MEMBER: &str = "member@example.com";
const ROUNDS: usize = 40;
/// Lets the cache, the report and the next poll of one change end before the next begins.
const REST: Duration = Duration::from_millis(20);
const THIRD: f64 = 1.0 / 3.0;

/// Milliseconds to open the door, and to shut it again.
type Trial = (f64, f64);
type Connection = StreamOwned<ClientConnection, TcpStream>;

struct Tyler {
    agent: Process,
    prober: Prober,
    tls: Arc<ClientConfig>,
    stage: Stage,
}

pub fn measure() -> Result<Vec<Row>> {
    let (streaming, polling) = (Tyler::start("sse")?, Tyler::start("poll")?);
    let (letmein, knockd, fwknop) = (Letmein::start()?, Knocker::knockd()?, Knocker::fwknop()?);
    let contenders: [&dyn Fn() -> Result<Trial>; 6] = [
        &|| streaming.trial(true),
        &|| streaming.trial(false),
        &|| polling.trial(true),
        &|| letmein.trial(),
        &|| knockd.trial(),
        &|| fwknop.trial(),
    ];
    let trials = interleave(ROUNDS, &contenders, |trial| trial())?;
    let [sse, unconnected, poll, by_letmein, by_knockd, by_fwknop] =
        trials.map(|trials| trials.into_iter().unzip::<_, _, Vec<_>, Vec<_>>());
    let row = |name: &str, samples: &[f64]| Row::new(format!("door: {name}"), Better::Lower, samples.to_vec());
    // It would bear half of the pages that the two agents share.
    drop(polling);
    let memory = [proportional_megabytes(&streaming.agent)?];
    Ok(vec![
        row("open, ms", &sse.0).against("letmein", by_letmein.0.clone()).target(..=0.25),
        row("open, ms", &sse.0).against("knockd", by_knockd.0),
        row("open, ms", &sse.0).against("fwknop", by_fwknop.0),
        row("open with a TLS handshake first, ms", &unconnected.0).against("letmein", by_letmein.0).target(..=0.5),
        row("open by long-poll, ms", &poll.0).against("SSE", sse.0).target(..=1.5),
        row("shut, ms", &sse.1).against("letmein", by_letmein.1).target(..=THIRD),
        row("shut by long-poll, ms", &poll.1).against("SSE", sse.1).target(..=1.5),
        row("agent's idle memory afterwards, MB", &memory)
            .against("letmein", [letmein.proportional_megabytes()?])
            .target(..=1.0),
    ])
}

impl Tyler {
    fn start(transport: &str) -> Result<Self> {
        let stage = Stage::new()?;
        stage.grant_others(GRANTS)?;
        stage.server.command(&format!("member add {MEMBER}"))?;
        let agent = stage.start_agent(&stage.add_guard()?.with("TRANSPORT", transport))?;
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(stage.authority.install_on(&stage.member)?)?)?;
        let provider = tyler_settings::outbound::provider();
        let mut tls = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        tls.resumption = Resumption::disabled();
        Ok(Self { agent, prober: Prober::new(&stage.member, &stage.guarded), tls: tls.into(), stage })
    }

    fn trial(&self, is_connected: bool) -> Result<Trial> {
        let Stage { server, member, .. } = &self.stage;
        let link = server.command(&format!("login-link {MEMBER}"))?;
        let form = link.trim().split_once('?').context("the link has no token")?.1;
        let connection = is_connected.then(|| member.enter(|| Ok(self.connect()))?).transpose()?;
        let mut admin = Admin::connect(server)?;
        thread::sleep(REST);
        let authorize = || self.authorize(connection.map_or_else(|| self.connect(), Ok)?, form);
        let open = self.prober.time(Door::Open, member, authorize)?;
        thread::sleep(REST);
        let address = member.v4.to_string();
        Ok((open, self.prober.time(Door::Shut, &server.host, || admin.revoke(&address))?))
    }

    fn connect(&self) -> Result<Connection> {
        let address = self.stage.server.host.v4;
        let mut socket = TcpStream::connect((address, Server::PORT))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(20)))?;
        let mut tls = ClientConnection::new(self.tls.clone(), address.into())?;
        tls.complete_io(&mut socket)?;
        Ok(StreamOwned::new(tls, socket))
    }

    fn authorize(&self, mut connection: Connection, form: &str) -> Result<()> {
        let request = format!(
            "POST /authorize HTTP/1.1\r\nHost: {}:{}\r\nContent-Type: application/x-www-form-urlencoded\r\n\
             Accept: text/html\r\nContent-Length: {}\r\n\r\n{form}",
            self.stage.server.host.v4,
            Server::PORT,
            form.len()
        );
        connection.write_all(request.as_bytes())?;
        let mut status = String::new();
        BufReader::new(connection).read_line(&mut status)?;
        ensure!(status.starts_with("HTTP/1.1 200"), "Authorize got {status}");
        Ok(())
    }
}
