//! `tyler-agent proxy`, run with no capability, between real clients and real backends.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tyler_lab::{Host, Process, Proxy, Settings, StandIn, binary, command, wait_for, wait_until};
use tyler_spec::{Draft, EncodedList, Entry, Fingerprint, ListName, SigningKey};

use crate::scene::{Scene, grant};

#[path = "tls_proxy_members.rs"]
mod members;
#[path = "../../../../tyler-server/src/web/tests/mmdb.rs"]
mod mmdb;

const API_KEY: &str = "tyler_0123456789abcdef0123456789abcdef0123456789a";
const SEED: [u8; 32] = [1; 32];
const FRONT: u16 = 8443;
const BACK: u16 = 9000;
const GUARDED: &str = "media.example.com";
const PUBLIC: &str = "www.example.com";
const PATIENCE: Duration = Duration::from_secs(45);

fn listener(port: u16, routes: &[(&str, u16, &str)]) -> String {
    let route = |(name, backend, access): &(&str, u16, &str)| {
        format!("[[listeners.routes]]\nhostname = '{name}'\nbackend = '127.0.0.1:{backend}'\n{access}\n")
    };
    format!("[[listeners]]\naddr = ':{port}'\n{}", routes.iter().map(route).collect::<String>())
}

fn usual() -> String {
    listener(FRONT, &[(GUARDED, BACK, "list = 'default'"), (PUBLIC, BACK, "public = true")])
}

fn start(host: &Host, settings: &Settings, config: &str) -> Result<Process> {
    let mut setpriv = settings.clone().with("STATE_DIR", "state").apply_to(command("setpriv"));
    setpriv.args(["--inh-caps=-all", "--bounding-set=-all"]).arg(binary("tyler-agent")?);
    setpriv.args(["proxy", "--config", &host.write("proxy.toml", config)?]);
    let proxy = host.spawn(setpriv)?;
    proxy.wait_for_log("listening on", 1)?;
    Ok(proxy)
}

/// A ClientHello with this much padding, in records of at most `record_bytes`.
fn shaped_hello(name: Option<&str>, padding: usize, record_bytes: usize) -> Vec<u8> {
    let sized = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
    let name = name.map(|name| [vec![0, 0], sized(&sized(&[vec![0], sized(name.as_bytes())].concat()))].concat());
    let signatures = vec![0, 13, 0, 4, 0, 2, 4, 3];
    let extensions = [signatures, vec![0, 21], sized(&vec![0; padding]), name.unwrap_or_default()].concat();
    let body = [vec![3, 3], vec![7; 32], vec![0, 0, 2, 0xc0, 0x2b, 1, 0], sized(&extensions)].concat();
    let message = [vec![1, 0], sized(&body)].concat();
    message.chunks(record_bytes).flat_map(|part| [vec![22, 3, 1], sized(part)].concat()).collect()
}

fn hello(name: &str) -> Vec<u8> {
    shaped_hello(Some(name), 0, 1000)
}

fn expect_bytes(mut stream: &TcpStream, bytes: &[u8]) -> Result<()> {
    let mut got = vec![0; bytes.len()];
    stream.read_exact(&mut got)?;
    ensure!(got == bytes, "the bytes were changed");
    Ok(())
}

fn expect_reset(mut stream: &TcpStream) -> Result<()> {
    let outcome = stream.read(&mut [0]).map_err(|error| error.kind());
    ensure!(outcome == Err(ErrorKind::ConnectionReset), "wanted a bare reset, got {outcome:?}");
    Ok(())
}

/// Both ends of one connection through the proxy.
struct Pair {
    client: TcpStream,
    backend: TcpStream,
}

impl Pair {
    fn expect_open(&self) -> Result<()> {
        (&self.client).write_all(b"ping")?;
        expect_bytes(&self.backend, b"ping")?;
        (&self.backend).write_all(b"pong")?;
        expect_bytes(&self.client, b"pong")
    }

    fn expect_reset(&self) -> Result<()> {
        expect_reset(&self.client).and_then(|()| expect_reset(&self.backend))
    }
}

/// The proxy, with the test as its server and its backend.
struct Rig {
    proxy: Process,
    server: Option<StandIn>,
    version: u64,
    backend: TcpListener,
    scene: Scene,
}

impl Rig {
    fn new(config: &str) -> Result<Self> {
        Self::with(config, &[])
    }

    fn with(config: &str, changes: &[(&str, &str)]) -> Result<Self> {
        let scene = Scene::new()?;
        let (server, backend) = (StandIn::start(&scene.server_host)?, scene.guarded.listen(BACK)?);
        backend.set_nonblocking(true)?;
        let settings = Settings::default()
            .with_all(&[("API_KEY", API_KEY), ("SERVER_URL", &server.url), ("ALLOW_HTTP", "true")])
            .with("SERVER_PUBLIC_KEY", SigningKey::from_seed(SEED).public());
        let proxy = start(&scene.guarded, &settings.with_all(changes), config)?;
        Ok(Self { proxy, server: Some(server), version: 0, backend, scene })
    }

    fn publish(&mut self, grants: &[(&Host, Option<u64>)]) -> Result<()> {
        let entries = grants.iter().map(|(host, expires_at)| Entry { cidr: host.v4.into(), expires_at: *expires_at });
        self.publish_lists(&[(ListName::default(), EncodedList::new(entries))])
    }

    fn publish_lists(&mut self, lists: &[(ListName, EncodedList)]) -> Result<()> {
        self.version += 1;
        let audience = Fingerprint::of(API_KEY);
        let lists: BTreeMap<_, _> = lists.iter().map(|(name, entries)| (name, entries)).collect();
        let draft = Draft { audience, blocked: &Default::default(), issued_at: 1, lists, version: self.version };
        self.server.iter().for_each(|server| server.send(draft.sign(&[SigningKey::from_seed(SEED)])));
        self.proxy.wait_for_log("applied snapshot", self.version as usize).map(drop)
    }

    /// Returns the line that the proxy logs with `verdict`.
    fn reload(&self, config: &str, verdict: &str) -> Result<String> {
        let before = self.proxy.logged(verdict).len();
        self.scene.guarded.write("proxy.toml", config)?;
        self.proxy.signal(libc::SIGHUP)?;
        self.proxy.wait_for_log(verdict, before + 1)
    }

    fn dial(&self, visitor: &Host, port: u16) -> std::io::Result<TcpStream> {
        let target = (self.scene.guarded.v4, port);
        let client = visitor.enter(|| TcpStream::connect(target))?;
        client.set_read_timeout(Some(PATIENCE))?;
        client.set_nodelay(true)?;
        Ok(client)
    }

    fn is_listening(&self, port: u16) -> bool {
        !self.dial(&self.scene.member, port).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    }

    fn answer(&self, client: TcpStream, sent: &[u8]) -> Result<Pair> {
        let (backend, _) = wait_for("the proxy to call", || Ok(self.backend.accept().ok()))?;
        backend.set_read_timeout(Some(PATIENCE))?;
        expect_bytes(&backend, sent)?;
        Ok(Pair { client, backend })
    }

    fn open_at(&self, visitor: &Host, port: u16, name: &str) -> Result<Pair> {
        let mut client = self.dial(visitor, port)?;
        client.write_all(&hello(name))?;
        self.answer(client, &hello(name))
    }

    fn open(&self, visitor: &Host, name: &str) -> Result<Pair> {
        self.open_at(visitor, FRONT, name)
    }

    /// The reset may come as early as the connect.
    fn expect_refusal(&self, visitor: &Host, bytes: &[u8]) -> Result<()> {
        match self.dial(visitor, FRONT).and_then(|mut client| client.write_all(bytes).map(|()| client)) {
            Ok(client) => expect_reset(&client)?,
            Err(error) => ensure!(error.kind() == ErrorKind::ConnectionReset, "wanted a reset, got {error}"),
        }
        ensure!(self.backend.accept().is_err(), "the backend was called");
        Ok(())
    }

    fn status(&self) -> Result<Value> {
        let status = Settings::default().with("STATE_DIR", "state").command("tyler-agent", &["status", "--json"])?;
        Ok(serde_json::from_str(&self.scene.guarded.run(status)?.success()?)?)
    }

    fn wait_for_status(&self, pointer: &str, value: Value) -> Result<()> {
        wait_until(pointer, || Ok(self.status().is_ok_and(|status| status.pointer(pointer) == Some(&value))))
    }
}

#[test]
fn guarded_routes_and_refused_strangers_are_reported() -> Result<()> {
    let mut rig = Rig::new(&usual())?;
    rig.expect_refusal(&rig.scene.stranger, &hello(GUARDED))?;
    rig.expect_refusal(&rig.scene.stranger, &hello("unknown.example.com"))?;
    rig.open(&rig.scene.stranger, PUBLIC)?.expect_open()?;
    rig.publish(&[])?;
    wait_until("the report", || {
        let last = rig.server.as_ref().and_then(|server| server.reports().pop());
        let report: Value = serde_json::from_str(last.as_deref().unwrap_or("{}"))?;
        Ok(report["guards"] == json!([format!("{GUARDED}:{FRONT}@default")])
            && report["turned_away"] == 2
            && report["counts_connections"] == true)
    })
}

#[test]
fn curl_and_openssl_reach_nginx_as_the_real_server_grants_and_blocks() -> Result<()> {
    let scene = Scene::new()?;
    let (host, member, stranger) = (&scene.guarded, &scene.member, &scene.stranger);
    host.sh(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=backend \
         -addext subjectAltName=DNS:{GUARDED},DNS:{PUBLIC} -keyout site.key -out site.pem"
    ))?;
    let sites = "ssl_certificate site.pem; ssl_certificate_key site.key;
        server { listen 9000 ssl; return 200 media; }
        server { listen 9001 ssl proxy_protocol; return 200 '$proxy_protocol_addr $proxy_protocol_server_port'; }";
    let _nginx = Proxy::nginx(host, BACK, sites)?;
    let routes = [(GUARDED, BACK, "list = 'default'"), (PUBLIC, 9001, "public = true\nproxy_protocol = true")];
    let server = scene.server()?;
    let proxy = start(host, &scene.agent_settings(&server)?, &listener(FRONT, &routes))?;
    let (certificate, v4, v6) = (host.folder().join("site.pem"), host.v4.to_string(), format!("[{}]", host.v6));
    let curl = |visitor: &Host, name: &str, address: &str| {
        let trust = certificate.display();
        visitor.sh(&format!(
            "curl -sS --cacert {trust} --resolve '{name}:{FRONT}:{address}' https://{name}:{FRONT}/secret"
        ))
    };

    grant(&server, member)?;
    wait_until("the grant", || Ok(curl(member, GUARDED, &v4).is_ok_and(|page| page == "media")))?;
    assert!(curl(stranger, GUARDED, &v4).is_err() && curl(member, GUARDED, &v6).is_err());
    assert_eq!(curl(stranger, PUBLIC, &v4)?, format!("{} {FRONT}", stranger.v4));
    assert_eq!(curl(stranger, PUBLIC, &v6)?, format!("{} {FRONT}", stranger.v6));
    for version in ["-tls1_2", ""] {
        let script =
            format!("openssl s_client {version} -connect {v4}:{FRONT} -servername MEDIA.Example.com </dev/null");
        assert!(member.sh(&script)?.contains("BEGIN CERTIFICATE"));
    }
    let target = (host.v4, FRONT);
    let silent = stranger.enter(|| TcpStream::connect(target))?;
    server.command(&format!("block add {}", stranger.v4))?;
    wait_until("the block", || Ok(curl(stranger, PUBLIC, &v4).is_err()))?;
    expect_reset(&silent)?;
    assert!(proxy.logged("is blocked").len() == 1 && proxy.logged("secret").is_empty());
    Ok(())
}

#[test]
fn every_refusal_is_a_bare_reset_and_public_routes_work_before_any_snapshot() -> Result<()> {
    let rig = Rig::new(&format!(
        "{}[[listeners.routes]]\nhostname='down.test'\nbackend='127.0.0.1:1'\npublic=true",
        usual()
    ))?;
    let member = &rig.scene.member;
    let silent = rig.dial(member, FRONT)?;
    let open = rig.open(member, PUBLIC)?;
    for bytes in [
        hello(GUARDED),
        hello("other.example.com"),
        hello("a.www.example.com"),
        hello("down.test"),
        shaped_hello(None, 0, 1000),
        shaped_hello(Some(PUBLIC), 16 << 10, 1000),
        b"GET / HTTP/1.1\r\nHost: www.example.com\r\n\r\n".to_vec(),
    ] {
        rig.expect_refusal(member, &bytes)?;
    }
    expect_reset(&silent)?;
    let resets =
        json!({ "not_on_list": 1, "no_route": 2, "backend_down": 1, "no_name": 1, "bad_hello": 2, "slow_hello": 1 });
    rig.wait_for_status("/resets", resets)?;
    let status = rig.status()?;
    assert_eq!(status["listeners"], json!(["[::]:8443"]));
    assert_eq!((&status["routes"][2]["hostname"], &status["routes"][2]["open"]), (&json!(PUBLIC), &json!(1)));
    open.expect_open()
}

#[test]
fn a_hello_is_routed_however_it_is_split_or_spelled() -> Result<()> {
    let rig = Rig::new(&usual())?;
    for (name, padding, record_bytes, segment_bytes) in
        [(PUBLIC, 0, 1000, 3), (PUBLIC, 0, 1, 50), ("WWW.Example.COM.", 0, 40, 1000), (PUBLIC, 16_000, 5000, 1400)]
    {
        let (mut client, bytes) =
            (rig.dial(&rig.scene.member, FRONT)?, shaped_hello(Some(name), padding, record_bytes));
        let (start, end) = bytes.split_at(bytes.len() - 1);
        start.chunks(segment_bytes).try_for_each(|segment| client.write_all(segment))?;
        rig.wait_for_status("/connections/awaiting_hello", json!(1))?;
        client.write_all(&[end, b"early data"].concat())?;
        rig.answer(client, &[&bytes[..], b"early data"].concat())?.expect_open()?;
    }
    Ok(())
}

#[test]
fn bulk_passes_unchanged_after_either_side_half_closes_and_resets_pass_too() -> Result<()> {
    let rig = Rig::new(&usual())?;
    let bulk: Vec<u8> = (0..2_000_000_u32).flat_map(u32::to_le_bytes).collect();
    for is_client_first in [true, false] {
        let Pair { client, backend } = rig.open(&rig.scene.member, PUBLIC)?;
        let (first, second) = if is_client_first { (&client, &backend) } else { (&backend, &client) };
        for (mut from, mut to) in [(first, second), (second, first)] {
            let mut received = Vec::new();
            std::thread::scope(|scope| {
                scope.spawn(|| from.write_all(&bulk).and_then(|()| from.shutdown(Shutdown::Write)));
                to.read_to_end(&mut received)
            })?;
            assert!(received == bulk);
        }
        // Closing a socket with unread bytes resets it.
        let Pair { client, backend } = rig.open(&rig.scene.member, PUBLIC)?;
        let (closing, mut other) = if is_client_first { (client, backend) } else { (backend, client) };
        other.write_all(b"unread")?;
        closing.peek(&mut [0])?;
        drop(closing);
        expect_reset(&other)?;
    }
    rig.wait_for_status("/connections/open", json!(0))
}

#[test]
fn a_revoked_or_ended_grant_closes_its_connections_and_a_renewed_one_does_not() -> Result<()> {
    let mut rig = Rig::new(&usual())?;
    let (member, other) = (rig.scene.member.clone(), rig.scene.stranger.clone());
    rig.publish(&[(&member, None), (&other, None)])?;
    let (kept, revoked, public) = (rig.open(&member, GUARDED)?, rig.open(&other, GUARDED)?, rig.open(&other, PUBLIC)?);
    rig.publish(&[(&member, None)])?;
    revoked.expect_reset()?;
    rig.expect_refusal(&other, &hello(GUARDED))?;

    rig.publish(&[(&member, None), (&other, None)])?;
    let ending = rig.open(&other, GUARDED)?;
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).map(|time| time.as_secs());
    let end = now()? + 8;
    rig.publish(&[(&member, Some(end)), (&other, Some(end))])?;
    rig.publish(&[(&member, Some(end + 3600)), (&other, Some(end))])?;
    rig.server = None;
    ending.expect_reset()?;
    assert!(now()? >= end);
    kept.expect_open().and_then(|()| public.expect_open())
}

#[test]
fn a_reload_is_all_or_nothing_and_closes_only_what_it_no_longer_admits() -> Result<()> {
    let mut rig = Rig::new(&usual())?;
    let (member, stranger) = (rig.scene.member.clone(), rig.scene.stranger.clone());
    rig.publish(&[(&member, None)])?;
    let (kept, strangers) = (rig.open(&member, PUBLIC)?, rig.open(&stranger, PUBLIC)?);
    let stricter = usual().replace("public = true", "list = 'default'");
    let extra = |port| listener(port, &[(PUBLIC, BACK, "public = true")]);

    assert!(rig.reload(&format!("{stricter}colour = 1"), "old routes stay")?.contains("line 11"));
    let with_taken_port = [stricter.clone(), extra(8444), extra(BACK)].concat();
    assert!(rig.reload(&with_taken_port, "old routes stay")?.contains("cannot listen on [::]:9000"));
    assert!(!rig.is_listening(8444));
    strangers.expect_open()?;

    rig.reload(&[stricter.clone(), extra(8444)].concat(), "reloaded")?;
    strangers.expect_reset()?;
    let on_extra = rig.open_at(&stranger, 8444, PUBLIC)?;
    rig.reload(&stricter, "reloaded")?;
    on_extra.expect_reset()?;
    wait_until("the listener to close", || Ok(!rig.is_listening(8444)))?;
    kept.expect_open()?;

    rig.reload(&format!("blocked_ranges = ['{}']\n{}", member.v4, usual()), "reloaded")?;
    kept.expect_reset()?;
    rig.expect_refusal(&member, &hello(PUBLIC))
}

#[test]
fn a_blocked_country_follows_the_geoip_file_and_a_bad_one_changes_nothing() -> Result<()> {
    let rig = Rig::new(&usual())?;
    let (member, stranger) = (&rig.scene.member, &rig.scene.stranger);
    let place = |swede: &Host, other: &Host| {
        rig.scene.guarded.write("geo.mmdb", mmdb::mmdb(&[(swede.v4.to_string(), "SE"), (other.v4.to_string(), "NZ")]))
    };
    let config = format!("geoip_db = 'geo.mmdb'\nblocked_countries = ['se']\n{}", usual());
    let (members, strangers) = (rig.open(member, PUBLIC)?, rig.open(stranger, PUBLIC)?);
    place(stranger, member)?;
    rig.reload(&config, "reloaded")?;
    strangers.expect_reset()?;

    assert!(
        rig.reload(&config.replace("'se'", "'UK'"), "old routes stay")?.contains("line 2: geoip_db has no country")
    );
    rig.scene.guarded.write("geo.mmdb", "damaged")?;
    assert!(rig.reload(&config, "old routes stay")?.contains("line 1: geoip_db cannot be used"));
    rig.expect_refusal(stranger, &hello(PUBLIC))?;
    members.expect_open()?;

    place(member, stranger)?;
    rig.reload(&config, "reloaded")?;
    members.expect_reset()?;
    rig.open(stranger, PUBLIC)?.expect_open()
}

#[test]
fn the_caps_hold_and_a_silent_connection_gives_way() -> Result<()> {
    let rig = Rig::new(&format!("max_connections = 3\nmax_connections_per_source = 2\n{}", usual()))?;
    let (member, stranger) = (&rig.scene.member, &rig.scene.stranger);
    let first = [rig.open(stranger, PUBLIC)?, rig.open(stranger, PUBLIC)?];
    rig.expect_refusal(stranger, &hello(PUBLIC))?;
    let silent = rig.dial(&rig.scene.server_host, FRONT)?;
    let _third = rig.open(member, PUBLIC)?;
    expect_reset(&silent)?;
    rig.expect_refusal(member, &hello(PUBLIC))?;
    rig.wait_for_status("/resets", json!({ "source_full": 1, "dismissed": 1, "full": 1 }))?;
    drop(first);
    rig.wait_for_status("/connections/open", json!(1))?;
    rig.open(stranger, PUBLIC)?.expect_open()
}

#[test]
fn an_idle_connection_and_a_backend_that_never_answers_time_out() -> Result<()> {
    let rig = Rig::new(&format!("idle_timeout_seconds = 4\nconnect_timeout_seconds = 2\n{}", usual()))?;
    let member = &rig.scene.member;
    let (busy, idle) = (rig.open(member, PUBLIC)?, rig.open(member, PUBLIC)?);
    wait_until("the idle one to close", || {
        (&busy.backend).write_all(b"!")?;
        expect_bytes(&busy.client, b"!")?;
        Ok(rig.status().is_ok_and(|status| status["connections"]["open"] == 1))
    })?;
    idle.expect_reset()?;
    busy.expect_open()?;
    rig.scene.guarded.sh(&format!(
        "nft 'add table inet t; add chain inet t c {{ type filter hook input priority 0; }}; \
         add rule inet t c tcp dport {BACK} drop'"
    ))?;
    rig.expect_refusal(member, &hello(PUBLIC))?;
    rig.proxy.wait_for_log("timed out", 1).map(drop)
}

#[test]
fn a_stop_lets_connections_finish_but_only_for_the_drain_timeout() -> Result<()> {
    for seconds in [3600, 1] {
        let rig = Rig::new(&format!("drain_timeout_seconds = {seconds}\n{}", usual()))?;
        let pair = rig.open(&rig.scene.member, PUBLIC)?;
        rig.proxy.signal(libc::SIGTERM)?;
        rig.proxy.wait_for_log("draining 1 connections", 1)?;
        assert!(!rig.is_listening(FRONT));
        if seconds == 1 {
            pair.expect_reset()?
        } else {
            pair.expect_open()?
        }
        drop(pair);
        rig.proxy.finish()?.success()?;
    }
    Ok(())
}
