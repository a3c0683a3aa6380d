//! The Turso driver against a real sqld, through a relay that can lose and delay messages.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use serde_json::json;
use tyler_lab::http::{Request, respond};
use tyler_lab::{Finished, Host, Outcome, Process, Service, Settings, wait_until};

use crate::outside::program;
use crate::scene::{MEMBER, Scene, grant, granted};

const SQLD_PORT: u16 = 8081;
const RELAY_PORT: u16 = 8082;

#[derive(Clone, PartialEq)]
enum Fault {
    None,
    /// Forwards the next write of a grant and drops the reply.
    LoseReply,
    /// Keeps the next write of a grant, and hangs up.
    Delay,
    Delayed(String),
    Silence,
    Status(&'static str),
}

struct Database {
    fault: Arc<Mutex<Fault>>,
    /// What a server or command needs to use it.
    settings: Vec<(String, String)>,
    sqld: Process,
    _relay: Service,
}

impl Database {
    fn start(host: &Host) -> Result<Self> {
        let fault = Arc::new(Mutex::new(Fault::None));
        let relay = host.serve(RELAY_PORT, {
            let (host, fault) = (host.clone(), fault.clone());
            move |connection| relay(&host, &fault, connection)
        })?;
        let secrets = host.run(Settings::default().command("tyler-server", &["generate-secrets"])?)?.success()?;
        let lines =
            format!("{secrets}DATABASE_DRIVER=turso\nTURSO_URL=http://127.0.0.1:{RELAY_PORT}\nTURSO_TOKEN=hush");
        let pairs = lines.lines().filter_map(|line| line.split_once('='));
        let settings = pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        Ok(Self { fault, settings, sqld: start_sqld(host, "first.sqld")?, _relay: relay })
    }

    fn settings(&self) -> Vec<(&str, &str)> {
        self.settings.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect()
    }

    /// Returns the fault that was set before.
    fn set(&self, fault: Fault) -> Fault {
        std::mem::replace(&mut self.fault.lock().expect("no thread panicked"), fault)
    }

    /// A command with a data folder of its own, as on another machine.
    fn command(&self, host: &Host, line: &str) -> Result<Finished> {
        let settings = Settings::default().with("DATA_DIR", "elsewhere").with_all(&self.settings());
        host.run(settings.command("tyler-server", &line.split(' ').collect::<Vec<_>>())?)
    }
}

fn start_sqld(host: &Host, folder: &str) -> Result<Process> {
    let mut sqld = program("sqld")?;
    sqld.args(["-d", folder, "--http-listen-addr", &format!("127.0.0.1:{SQLD_PORT}")]);
    let sqld = host.spawn(sqld)?;
    host.wait_for_tcp(([127, 0, 0, 1], SQLD_PORT), Outcome::Answered)?;
    Ok(sqld)
}

fn relay(host: &Host, fault: &Mutex<Fault>, mut connection: TcpStream) -> io::Result<()> {
    let body = Request::read(&connection)?.body;
    let set = |next| *fault.lock().expect("no thread panicked") = next;
    let current = fault.lock().expect("no thread panicked").clone();
    match (current, body.contains("INSERT INTO grants")) {
        (Fault::LoseReply, true) => forward(host, &body).map(|_| set(Fault::None)),
        (Fault::Delay, true) => {
            set(Fault::Delayed(body));
            Ok(())
        }
        (Fault::Silence, _) => connection.read_to_end(&mut Vec::new()).map(drop),
        (Fault::Status(status), _) => respond(&connection, status, "text/html", b"<html>"),
        // The relay serves one request a connection, and must say so or the next one races its close.
        _ => connection.write_all(forward(host, &body)?.replacen("\r\n", "\r\nConnection: close\r\n", 1).as_bytes()),
    }
}

fn forward(host: &Host, body: &str) -> io::Result<String> {
    let mut sqld = host.enter(|| TcpStream::connect(("127.0.0.1", SQLD_PORT)))?;
    let head = "POST /v2/pipeline HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Type: application/json";
    write!(sqld, "{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len())?;
    io::read_to_string(sqld)
}

fn expect_failure(finished: Finished, words: &str) -> Result<()> {
    let is_told = finished.stderr.contains(words) && !finished.stderr.contains("hush");
    ensure!(!finished.status.success() && is_told, "wanted {words:?}, got {finished:?}");
    Ok(())
}

#[test]
fn a_write_whose_reply_is_lost_reaches_the_agent_and_one_that_comes_late_does_not_land() -> Result<()> {
    let scene = Scene::new()?;
    let database = Database::start(&scene.server_host)?;
    let mut server = scene.server_with(&database.settings())?;
    let _agent = scene.agent(&server)?;

    database.set(Fault::LoseReply);
    expect_failure(server.try_command(&format!("grant add {}", scene.member.v4))?, "did not confirm")?;
    scene.wait_until_open(&scene.member)?;

    database.set(Fault::Delay);
    expect_failure(server.try_command(&format!("grant add {}", scene.stranger.v4))?, "did not confirm")?;
    // This changes nothing itself, but waits until the doubt is settled.
    server.command(&format!("member add {MEMBER}"))?;
    let Fault::Delayed(late) = database.set(Fault::None) else { anyhow::bail!("no write was delayed") };
    assert!(forward(&scene.server_host, &late)?.contains("constraint failed"));

    server.process.stop(libc::SIGKILL)?;
    std::fs::remove_dir_all(scene.server_host.folder().join("data"))?;
    server.start_again()?;
    assert_eq!(granted(&server, "")?, [format!("{}/32", scene.member.v4)]);
    scene.expect_member_only()
}

#[test]
fn while_the_database_is_silent_grants_end_and_the_others_stay() -> Result<()> {
    let scene = Scene::new()?;
    let database = Database::start(&scene.server_host)?;
    let server = scene.server_with(&database.settings())?;
    let settings = scene.agent_settings(&server)?;
    let _agent = scene.agent_with(&settings)?;
    let client = scene.api_client(&settings)?;
    grant(&server, &scene.member)?;
    server.command(&format!("grant add {} --for 5s", scene.stranger.v4))?;

    database.set(Fault::Silence);
    let member_only = json!([{ "cidr": format!("{}/32", scene.member.v4) }]);
    wait_until("a snapshot without the ended grant", || {
        Ok(client.get(&server.url("/v1/snapshot")?)?.json()?["snapshot"]["lists"]["default"] == member_only)
    })?;
    scene.wait_until_closed(&scene.stranger)?;
    scene.expect_member_only()?;

    database.set(Fault::None);
    wait_until("changes to be taken again", || Ok(server.try_command("member add b@example.com")?.status.success()))?;
    scene.expect_member_only()
}

#[test]
fn without_its_database_or_its_secrets_the_server_does_not_start() -> Result<()> {
    let scene = Scene::new()?;
    let host = &scene.server_host;
    let database = Database::start(host)?;
    assert!(database.command(host, "check")?.success()?.contains("made at first start"));
    for (status, words) in [("503 Down", "503"), ("401 No", "TURSO_TOKEN"), ("200 OK", "not a libSQL server's")] {
        database.set(Fault::Status(status));
        expect_failure(database.command(host, "serve")?, words)?;
    }
    expect_failure(database.command(host, "serve --turso-url http://127.0.0.1:1")?, "TURSO_URL")?;
    let bare = Settings::default().with("DATABASE_DRIVER", "turso").with("TURSO_URL", "http://127.0.0.1:1");
    expect_failure(host.run(bare.command("tyler-server", &[])?)?, "generate-secrets")
}

#[test]
fn a_change_from_another_machine_reaches_the_agent() -> Result<()> {
    let scene = Scene::new()?;
    let database = Database::start(&scene.server_host)?;
    let server = scene.server_with(&database.settings())?;
    let _agent = scene.agent(&server)?;
    let add = format!("grant add {}", scene.member.v4);
    // The server's own note of the agent's first report can get in the way once.
    wait_until("the command to succeed", || Ok(database.command(&scene.server_host, &add)?.status.success()))?;
    scene.wait_until_open(&scene.member)
}

#[test]
fn a_backup_restores_into_a_new_database_of_either_kind() -> Result<()> {
    let scene = Scene::new()?;
    let host = &scene.server_host;
    let database = Database::start(host)?;
    let mut server = scene.server_with(&database.settings())?;
    let settings = scene.agent_settings(&server)?;
    grant(&server, &scene.member)?;
    server.command("backup saved")?;
    server.process.stop(libc::SIGTERM)?;
    expect_failure(database.command(host, "restore saved")?, "already holds data")?;

    database.sqld.stop(libc::SIGKILL)?;
    let _sqld = start_sqld(host, "second.sqld")?;
    database.command(host, "restore saved")?.success()?;
    server.start_again()?;
    let _agent = scene.agent_with(&settings)?;
    scene.expect_member_only()?;

    server.process.stop(libc::SIGTERM)?;
    server.command("restore saved")?;
    let on_sqlite = scene.server()?;
    grant(&on_sqlite, &scene.stranger)?;
    scene.wait_until_open(&scene.stranger)
}
