//! Idle sockets, slow senders and streams that nobody reads starve neither an agent nor a member.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tyler_lab::{Host, Process, Server, command, wait_until};

use crate::scene::{MEMBER, Scene, expect_page, login_link};

const PER_ADDRESS: usize = 256;
const IN_ALL: usize = 4096;
const PER_KEY: usize = 64;
/// Shorter than the time for which the server keeps an idle connection that has made a request.
const PATIENCE: Duration = Duration::from_secs(45);
const REQUEST: &str = "GET /healthz HTTP/1.1\r\nHost: tyler\r\n\r\n";

/// Plain HTTP, so that a bare socket can stop anywhere in a request.
fn plain_server(scene: &Scene) -> Result<Server> {
    let server = Server::start(&scene.server_host, Server::http_settings(&scene.server_host))?;
    server.command(&format!("member add {MEMBER}"))?;
    Ok(server)
}

fn send(host: &Host, server: &Server, text: &str) -> Result<TcpStream> {
    let mut socket = host.enter(|| TcpStream::connect((server.host.v4, Server::PORT)))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.write_all(text.as_bytes())?;
    Ok(socket)
}

/// Looks at the start of the answer, and leaves it unread.
fn expect_status(socket: &TcpStream, status: u16) -> Result<()> {
    let mut start = [0; 64];
    let length = socket.peek(&mut start)?;
    let start = String::from_utf8_lossy(&start[..length]);
    ensure!(start.starts_with(&format!("HTTP/1.1 {status}")), "wanted {status}, got {start:?}");
    Ok(())
}

/// All that the server says before it hangs up.
fn last_words(mut socket: &TcpStream) -> Result<String> {
    let mut words = Vec::new();
    match socket.read_to_end(&mut words) {
        Err(error) if error.kind() != ErrorKind::ConnectionReset => Err(error).context("the server did not hang up"),
        _ => Ok(String::from_utf8_lossy(&words).into_owned()),
    }
}

fn start_agent(scene: &Scene, server: &Server) -> Result<Process> {
    scene.agent_with(&scene.agent_settings(server)?.with("ALLOW_HTTP", true))
}

/// The member signs in and gets through, and a revoke shuts them out again.
fn expect_service(scene: &Scene, server: &Server) -> Result<()> {
    expect_page(&scene.browser(&scene.member)?.authorize(&login_link(server)?)?, 200, "has been authorized")?;
    scene.wait_until_open(&scene.member)?;
    server.command(&format!("grant revoke {}", scene.member.v4))?;
    scene.wait_until_closed(&scene.member)
}

#[test]
fn idle_and_slow_senders_are_limited_by_address_and_then_sent_away() -> Result<()> {
    let scene = Scene::new()?;
    let server = plain_server(&scene)?;
    let slow_body = format!(
        "POST /submit HTTP/1.1\r\nHost: {}:{}\r\nOrigin: {}\r\nSec-Fetch-Site: same-origin\r\n\
         Content-Type: application/x-www-form-urlencoded\r\nContent-Length: 999\r\n\r\nemail=",
        server.host.v4,
        Server::PORT,
        server.url("")?
    );
    let openings = ["", "GET / HTTP/1.1\r\nX-Slow: ", &slow_body].into_iter().cycle().take(PER_ADDRESS);
    let crowd: Vec<_> = openings.map(|text| send(&scene.stranger, &server, text)).collect::<Result<_>>()?;

    let refusal = last_words(&send(&scene.stranger, &server, REQUEST)?)?;
    for words in ["HTTP/1.1 503", "Retry-After", "Too many connections"] {
        assert!(refusal.contains(words), "{refusal:?}");
    }
    let _agent = start_agent(&scene, &server)?;
    expect_service(&scene, &server)?;

    // A byte now and then buys no time. Writing fails once the server has hung up.
    let mut dripping: Vec<_> = crowd.iter().enumerate().filter(|(place, _)| place % 3 != 0).map(|it| it.1).collect();
    for _ in 0..PATIENCE.as_secs() {
        dripping.retain_mut(|socket| socket.write_all(b"a").is_ok());
        if dripping.is_empty() {
            break;
        }
        std::thread::sleep(Duration::from_secs(1));
    }
    assert_eq!(dripping.len(), 0, "slow senders are still connected");
    crowd.iter().try_for_each(|socket| last_words(socket).map(drop))?;
    expect_status(&send(&scene.stranger, &server, REQUEST)?, 200)
}

#[test]
fn a_full_house_loses_its_oldest_visitor_and_no_agent() -> Result<()> {
    let scene = Scene::new()?;
    let server = plain_server(&scene)?;
    let agent = start_agent(&scene, &server)?;
    let warnings = agent.logged("WARN");
    let oldest = send(&scene.stranger, &server, REQUEST)?;
    expect_status(&oldest, 200)?;

    // Other processes hold the sockets, since this one may be limited to 1,024 files.
    let script = format!(
        "for _ in $(seq {PER_ADDRESS}); do exec {{socket}}<>/dev/tcp/{}/{}; printf %s \"$0\" >&$socket; done; \
         read -r _ <&$socket; echo seated; exec sleep 600",
        server.host.v4,
        Server::PORT
    );
    let mut crowd = Vec::new();
    for number in 0..=IN_ALL / PER_ADDRESS {
        let (host, mut shell) = (scene.lab.host(&format!("crowd{number}"))?, command("bash"));
        shell.args(["-ec", &script, REQUEST]);
        let holder = host.spawn(shell)?;
        holder.wait_for_output("seated")?;
        crowd.push((holder, host));
    }
    last_words(&oldest)?;
    // Each evicted connection is closed by its own task, which may run after the newest has been answered.
    wait_until("the evicted to be closed", || {
        Ok(scene.server_host.sh("ss -Htn state established")?.lines().count() <= IN_ALL + 2)
    })?;
    expect_service(&scene, &server)?;
    assert_eq!(agent.logged("WARN"), warnings, "the agent lost its connection");

    let newcomer = server.add_agent("newcomer")?;
    let page = scene.api_client(&newcomer)?.get(&server.url("/v1/snapshot")?)?;
    assert_eq!(page.status, 200);
    Ok(())
}

#[test]
fn streams_that_nobody_reads_are_limited_by_key_and_hold_up_no_one() -> Result<()> {
    let scene = Scene::new()?;
    let server = plain_server(&scene)?;
    let ranges = (0..10_000).map(|number| format!("{}\n", Ipv4Addr::from(0x0a00_0000 + 2 * number)));
    server.command(&format!("grant import {}", scene.server_host.write("ranges", ranges.collect::<String>())?))?;
    // Small buffers, so that one snapshot is more than the kernels can take off the server's hands.
    scene.server_host.sh("echo 4096 16384 16384 > /proc/sys/net/ipv4/tcp_wmem")?;
    scene.stranger.sh("echo 4096 16384 16384 > /proc/sys/net/ipv4/tcp_rmem")?;

    let key = server.add_agent("deaf")?.get("API_KEY")?.to_owned();
    let request = format!(
        "GET /v1/snapshot/stream HTTP/1.1\r\nHost: tyler\r\nConnection: close\r\nAuthorization: Bearer {key}\r\n\r\n"
    );
    let open = || send(&scene.stranger, &server, &request);
    let crowd: Vec<_> = (0..PER_KEY).map(|_| open()).collect::<Result<_>>()?;
    crowd.iter().try_for_each(|stream| expect_status(stream, 200))?;
    wait_until("every stream to back up", || {
        let sockets = scene.server_host.sh("ss -Htn state established")?;
        Ok(sockets.lines().filter(|line| line.split_whitespace().nth(1) != Some("0")).count() == PER_KEY)
    })?;

    let refusal = last_words(&open()?)?;
    assert!(refusal.starts_with("HTTP/1.1 429") && refusal.contains("its own key"), "{refusal:?}");
    let _agent = start_agent(&scene, &server)?;
    expect_service(&scene, &server)?;

    drop(crowd);
    wait_until("a free place", || Ok(expect_status(&open()?, 200).is_ok()))
}
