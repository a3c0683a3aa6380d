//! `tyler-agent tailnet` with the real server, against a stand-in for Tailscale's documented API.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};
use tyler_lab::http::{Request, respond};
use tyler_lab::{Host, Lab, Process, Server, Service, Settings, binary, command, wait_for, wait_until};

const SECRET: &str = "hunter2";
const RETRY_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Tailscale {
    devices: BTreeMap<String, Value>,
    /// Only the newest token is valid.
    tokens: u32,
    /// The statuses of the next answers.
    faults: VecDeque<u16>,
    /// Requests that hold this text get no answer.
    hangs_on: Option<&'static str>,
    hung: u32,
    paused_until: Option<Instant>,
    calls_while_paused: u32,
    writes: Vec<String>,
}

impl Tailscale {
    fn answer(&mut self, head: &str, request: &Request) -> (u16, Value) {
        self.calls_while_paused += u32::from(self.paused_until.is_some_and(|until| Instant::now() < until));
        if let Some(status) = self.faults.pop_front() {
            self.paused_until = (status == 429).then(|| Instant::now() + RETRY_AFTER);
            return (status, json!({ "message": "try later" }));
        }
        let method = head.split(' ').next().unwrap_or_default();
        let path: Vec<&str> = request.target.trim_start_matches("/api/v2/").split('/').collect();
        if (method, &path[..]) == ("POST", &["oauth", "token"]) {
            if request.body != format!("grant_type=client_credentials&client_id=id&client_secret={SECRET}") {
                return (401, json!({ "message": request.body.rsplit('=').next() }));
            }
            self.tokens += 1;
            return (200, json!({ "access_token": format!("t{}", self.tokens), "expires_in": 3600 }));
        }
        if !head.contains(&format!(": Bearer t{}\r\n", self.tokens)) {
            return (401, json!({ "message": "API token invalid" }));
        }
        if path == ["tailnet", "-", "devices"] {
            return (200, json!({ "devices": self.devices.values().collect::<Vec<_>>() }));
        }
        let ["device", id, rest @ ..] = &path[..] else { return (404, Value::Null) };
        let Some(device) = self.devices.get_mut(*id) else { return (404, Value::Null) };
        let body: Value = serde_json::from_str(&request.body).unwrap_or_default();
        self.writes.extend((method != "GET").then(|| id.to_string()));
        match (method, rest) {
            ("GET", []) => return (200, device.clone()),
            ("GET", ["attributes"]) => return (200, device["posture"].clone()),
            ("POST", ["tags"]) if body["tags"] == json!([]) => {
                return (400, json!({ "message": "tagged nodes cannot be untagged without reauth" }));
            }
            ("POST", ["tags"]) if request.body.contains("tag:unowned") => {
                return (400, json!({ "message": "requested tags are invalid or not permitted" }));
            }
            ("POST", ["tags"]) => device["tags"] = body["tags"].clone(),
            ("POST" | "DELETE", ["attributes", key]) => {
                for (part, field) in [("attributes", "value"), ("expiries", "expiry")] {
                    let part = device["posture"][part].as_object_mut().expect("posture is an object");
                    part.remove(*key);
                    part.extend(body.get(field).map(|value| (key.to_string(), value.clone())));
                }
            }
            _ => return (404, Value::Null),
        }
        (200, Value::Null)
    }
}

fn serve(tailscale: &Mutex<Tailscale>, mut connection: &TcpStream) -> io::Result<()> {
    let mut head = [0; 1024];
    let length = connection.peek(&mut head)?;
    let (head, request) = (String::from_utf8_lossy(&head[..length]), Request::read(connection)?);
    let mut tailscale = tailscale.lock().expect("no thread panicked");
    if tailscale.hangs_on.is_some_and(|text| request.target.contains(text)) {
        tailscale.hung += 1;
        drop(tailscale);
        return io::copy(&mut connection, &mut io::sink()).map(drop);
    }
    let (status, body) = tailscale.answer(&head, &request);
    let retry_after = if status == 429 { format!("\r\nRetry-After: {}", RETRY_AFTER.as_secs()) } else { String::new() };
    respond(connection, &format!("{status} Status{retry_after}"), "application/json", body.to_string().as_bytes())
}

struct Tailnet {
    server: Server,
    host: Host,
    settings: Settings,
    tailscale: Arc<Mutex<Tailscale>>,
    _service: Service,
    _lab: Lab,
}

impl Tailnet {
    /// The nth device is `dn`, at 100.64.0.n and fd7a:115c:a1e0::n.
    fn new(tags: &[&[&str]]) -> Result<Self> {
        let lab = Lab::new()?;
        let host = lab.host("server")?;
        let server = Server::start(&host, Server::http_settings(&host).with("ALLOW_PRIVATE_ADDRESSES", true))?;
        let mut tailscale = Tailscale::default();
        for (n, tags) in (1..).zip(tags) {
            let mut device = json!({
                "nodeId": format!("d{n}"),
                "name": format!("d{n}.example.com"),
                "addresses": [format!("100.64.0.{n}"), format!("fd7a:115c:a1e0::{n}")],
                "posture": { "attributes": { "node:os": "linux" }, "expiries": {} },
            });
            if !tags.is_empty() {
                device["tags"] = json!(tags);
            }
            tailscale.devices.insert(format!("d{n}"), device);
        }
        let tailscale = Arc::new(Mutex::new(tailscale));
        let (listener, shared) = (host.enter(|| TcpListener::bind("127.0.0.1:0"))?, tailscale.clone());
        server.command("list add db")?;
        let settings = server
            .add_agent("tailnet --list default --list db")?
            .with("SERVER_URL", format!("http://127.0.0.1:{}", Server::PORT))
            .with("STATE_DIR", host.folder().join("state").display())
            .with("TAILSCALE_API_URL", format!("http://{}/api/v2", listener.local_addr()?))
            .with("TAILSCALE_CLIENT_ID", "id")
            .with("TAILSCALE_CLIENT_SECRET", SECRET)
            .with("TAILNET_TAGS", "default=tag:jit,db=tag:db");
        let _service = Service::new(listener, move |connection| serve(&shared, &connection))?;
        Ok(Self { server, host, settings, tailscale, _service, _lab: lab })
    }

    fn api(&self) -> MutexGuard<'_, Tailscale> {
        self.tailscale.lock().expect("no thread panicked")
    }

    /// The agent, with no capabilities at all.
    fn start(&self, changes: &[(&str, &str)]) -> Result<Process> {
        let mut agent = self.settings.clone().with_all(changes).apply_to(command("setpriv"));
        agent.args(["--inh-caps=-all", "--bounding-set=-all"]).arg(binary("tyler-agent")?).arg("tailnet");
        self.host.spawn(agent)
    }

    fn grant(&self, lines: &[&str]) -> Result<()> {
        lines.iter().try_for_each(|line| self.server.command(&format!("grant {line}")).map(drop))
    }

    fn wait_for_tags(&self, id: &str, tags: &[&str]) -> Result<()> {
        wait_until(&format!("{tags:?} on {id}"), || Ok(self.api().devices[id]["tags"] == json!(tags)))
    }

    fn wait_for_status(&self, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        wait_for("the status", || {
            let status = self.host.run(self.settings.command("tyler-agent", &["status", "--json"])?)?;
            Ok(serde_json::from_str(&status.stdout).ok().filter(&holds))
        })
    }
}

#[test]
fn a_device_has_the_tags_of_its_live_grants_even_with_the_server_away() -> Result<()> {
    let net = Tailnet::new(&[&["tag:own"]])?;
    let _agent = net.start(&[])?;
    net.grant(&["add 100.64.0.1"])?;
    net.wait_for_tags("d1", &["tag:jit", "tag:own"])?;
    net.grant(&["add fd7a:115c:a1e0::1 --list db --for 10s"])?;
    net.wait_for_tags("d1", &["tag:db", "tag:jit", "tag:own"])?;
    net.server.process.stop(libc::SIGKILL)?;
    net.wait_for_tags("d1", &["tag:jit", "tag:own"])
}

#[test]
fn a_revoke_during_an_outage_is_not_shown_as_applied_and_outlives_a_restart() -> Result<()> {
    let net = Tailnet::new(&[&["tag:own"], &["tag:own"]])?;
    net.grant(&["add 100.64.0.1", "add 100.64.0.2"])?;
    let agent = net.start(&[])?;
    let before = net.wait_for_status(|status| status["applied_version"].is_u64())?;
    net.wait_for_tags("d1", &["tag:jit", "tag:own"])?;
    net.api().hangs_on = Some("/");
    net.grant(&["revoke 100.64.0.1"])?;
    wait_until("a call that hangs", || Ok(net.api().hung > 0))?;
    assert_eq!(net.wait_for_status(|_| true)?["applied_version"], before["applied_version"]);
    agent.stop(libc::SIGTERM)?.success()?;
    net.server.process.stop(libc::SIGKILL)?;

    let _agent = net.start(&[])?;
    assert!(net.wait_for_status(|status| status["running"] == true)?["applied_version"].is_null());
    net.api().hangs_on = None;
    net.wait_for_status(|status| status["applied_version"].as_u64() > before["applied_version"].as_u64())?;
    net.wait_for_tags("d1", &["tag:own"])?;
    net.wait_for_tags("d2", &["tag:jit", "tag:own"])
}

#[test]
fn errors_rate_limits_and_an_expired_token_are_ridden_out() -> Result<()> {
    let net = Tailnet::new(&[&["tag:own"]])?;
    net.api().faults = [429, 500, 504].into();
    net.grant(&["add 100.64.0.1"])?;
    let agent = net.start(&[])?;
    net.wait_for_tags("d1", &["tag:jit", "tag:own"])?;
    agent.wait_for_log("answered 504", 1)?;
    assert_eq!(net.api().tokens, 1);
    net.api().tokens += 1;
    net.grant(&["revoke 100.64.0.1"])?;
    net.wait_for_tags("d1", &["tag:own"])?;
    net.wait_for_status(|status| status["applied_version"].is_u64() && status["error"].is_null())?;
    assert_eq!(net.api().calls_while_paused, 0);
    let tokens = net.api().tokens;
    net.api().faults = [403, 403].into();
    net.grant(&["add 100.64.0.1"])?;
    net.wait_for_tags("d1", &["tag:jit", "tag:own"])?;
    assert!(net.api().tokens == tokens + 1 && !agent.logged("your Tailscale plan").is_empty());
    agent.stop(libc::SIGTERM)?;

    let agent = net.start(&[("TAILSCALE_CLIENT_SECRET", "hunter3")])?;
    agent.wait_for_log("check TAILSCALE_CLIENT_ID", 1)?;
    assert!(agent.logged("hunter").is_empty());
    Ok(())
}

#[test]
fn what_cannot_be_done_safely_is_reported_and_not_tried() -> Result<()> {
    let net = Tailnet::new(&[&[], &["tag:jit"], &["tag:own"], &["tag:own"]])?;
    net.api().devices.get_mut("d3").unwrap()["isExternal"] = json!(true);
    net.grant(&["add 100.64.0.1", "add 100.64.0.3", "add 100.64.0.0/10 --list db"])?;
    let _agent = net.start(&[])?;
    let warnings = net.wait_for_status(|status| status["applied_version"].is_u64())?["warnings"].to_string();
    for text in ["is untagged", "keeps tag:jit", "is shared in", "100.64.0.0/10 on the list db"] {
        assert!(warnings.contains(text), "{warnings}");
    }
    assert_eq!(net.api().writes, [""; 0]);
    Ok(())
}

#[test]
fn neither_a_refused_tag_nor_a_stuck_device_holds_back_a_removal() -> Result<()> {
    let stale: &[&str] = &["tag:old", "tag:own"];
    let net = Tailnet::new(&[stale; 3])?;
    net.api().hangs_on = Some("/d2");
    net.grant(&["add 100.64.0.1"])?;
    let _agent = net.start(&[("TAILNET_TAGS", "default=tag:unowned,retired=tag:old")])?;
    net.wait_for_tags("d1", &["tag:own"])?;
    net.wait_for_tags("d3", &["tag:own"])?;
    let status = net.wait_for_status(|status| status["error"].to_string().contains("not permitted"))?;
    assert!(status["applied_version"].is_null());
    Ok(())
}

#[test]
fn drift_is_corrected_and_without_a_snapshot_nothing_is_granted_for_long() -> Result<()> {
    let net = Tailnet::new(&[&["tag:jit", "tag:own"]])?;
    net.server.process.stop(libc::SIGKILL)?;
    let _agent = net.start(&[("ENSURE_INTERVAL_SECONDS", "1")])?;
    net.wait_for_tags("d1", &["tag:own"])?;
    net.api().devices.get_mut("d1").unwrap()["tags"] = json!(["tag:db", "tag:new", "tag:own"]);
    net.wait_for_tags("d1", &["tag:new", "tag:own"])
}

#[test]
fn a_personal_device_gets_an_attribute_that_expires_with_its_grant() -> Result<()> {
    let net = Tailnet::new(&[&[], &[]])?;
    net.api().devices.get_mut("d2").unwrap()["posture"]["attributes"]["custom:jit"] = json!(true);
    net.grant(&["add 100.64.0.1 --for 1h"])?;
    let _agent = net.start(&[("TAILNET_TAGS", "db=tag:db"), ("TAILNET_ATTRIBUTES", "default=custom:jit")])?;
    net.wait_for_status(|status| status["applied_version"].is_u64())?;
    let posture = |id: &str| net.api().devices[id]["posture"].clone();
    let bare = json!({ "attributes": { "node:os": "linux" }, "expiries": {} });
    assert_eq!((&posture("d1")["attributes"]["custom:jit"], &posture("d2")), (&json!(true), &bare));
    let expiry = posture("d1")["expiries"]["custom:jit"].to_string();
    let left: u64 = net.host.sh(&format!("echo $(($(date -d {expiry} +%s) - $(date +%s)))"))?.trim().parse()?;
    assert!((3400..=3600).contains(&left), "{expiry}");
    net.grant(&["revoke 100.64.0.1"])?;
    wait_until("the attribute's removal", || Ok(posture("d1") == bare))?;
    assert!(net.api().devices["d1"]["tags"].is_null());
    Ok(())
}

/// A report would have the server take every grant as idle.
#[test]
fn no_usage_is_reported() -> Result<()> {
    let mut net = Tailnet::new(&[])?;
    let server = tyler_lab::StandIn::start(&net._lab.host("stand-in")?)?;
    server.send(crate::hostile::genuine(1, &net.host));
    let trusting = crate::hostile::settings_for(&server, "sse");
    for name in ["SERVER_URL", "ALLOW_HTTP", "API_KEY", "SERVER_PUBLIC_KEY"] {
        net.settings = net.settings.with(name, trusting.get(name)?);
    }
    let _agent = net.start(&[("USAGE_REPORT_SECONDS", "1")])?;
    wait_until("the snapshot", || Ok(server.reports().concat().contains(r#""applied_version":1"#)))?;
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(server.usage(), [""; 0]);
    let reports = server.reports().concat();
    assert!(reports.contains("default=tag:jit") && reports.contains(r#""turned_away":null"#), "{reports}");
    Ok(())
}
