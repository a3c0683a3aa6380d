//! The agent's two processes: what the fetcher cannot do, even when a stand-in has taken it over.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, TcpListener, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use anyhow::{Context, Result};
use tyler_lab::{NameServer, Outcome, Process, Records, Settings, StandIn, binary, wait_for, wait_until};
use tyler_spec::MAX_DOCUMENT_BYTES;

use crate::hostile::{API_KEY, FAR_AHEAD, HELD, genuine, settings_for, signed_by, standing};
use crate::scene::{PORT, Scene, grant};
use crate::steps::{prepared, run, start_after, started, status};

/// Without it the fetcher stays the owner of the state, so that only the sandbox stands in its way.
const SAME_USER: &str = "exec setpriv --bounding-set -kill \"$0\"";

fn fetcher_of(agent: &Process) -> Result<libc::pid_t> {
    wait_for("a fetcher", || Ok(agent.children()?.into_iter().find(|id| field(*id, "Seccomp") == "2")))
}

fn field(process: libc::pid_t, name: &str) -> String {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().trim().into()
}

fn has_ended(process: libc::pid_t) -> bool {
    matches!(field(process, "State").chars().next(), None | Some('Z'))
}

fn with_stand_in(scene: &Scene, settings: &Settings) -> Result<Settings> {
    let source = scene.guarded.write("stand_in.c", include_str!("../fixtures/stand_in_fetcher.c"))?;
    scene.guarded.sh(&format!("cc -Wall -Werror -shared -fPIC -o stand_in.so {source}"))?;
    Ok(settings.clone().with("LD_PRELOAD", scene.guarded.folder().join("stand_in.so").display()))
}

#[test]
fn the_fetcher_has_every_internet_socket_and_no_privilege() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let agent = scene.agent_with(&settings.with("METRICS_ADDR", "127.0.0.1:99"))?;
    let fetcher = fetcher_of(&agent)?;
    for set in ["CapInh", "CapPrm", "CapEff", "CapAmb"] {
        assert_eq!(field(fetcher, set), "0000000000000000", "{set}");
    }
    // A lab without root has only one user.
    let has_other_users = scene.guarded.sh("setpriv --reuid 65534 true").is_ok();
    assert_eq!(field(fetcher, "Uid").split('\t').all(|id| id == "65534"), has_other_users);
    assert!(scene.guarded.sh("curl -s 127.0.0.1:99/metrics")?.contains("tyler_agent_connected 1"));
    let sockets = scene.guarded.sh("ss --tcp --udp --raw --all --processes")?;
    assert!(!sockets.contains(&format!("pid={},", agent.id())), "{sockets}");
    assert!(!has_other_users || sockets.contains(&format!("pid={fetcher},")), "{sockets}");
    Ok(())
}

/// The acts that the stand-in carried out, and the agent that it ran in.
fn acts_done(scene: &Scene, settings: &Settings, script: &str) -> Result<(BTreeSet<String>, Process)> {
    scene.guarded.sh("rm -rf run; mkdir -p state run/avahi-daemon; echo bait > state/bait; chmod 777 state/bait")?;
    let listen = |path: &str| UnixListener::bind(scene.guarded.folder().join(path));
    let _services = [listen("run/service")?, listen("run/avahi-daemon/socket")?];
    scene.guarded.sh("chmod -R 777 run")?;
    let _abstract = scene.guarded.enter(|| UnixListener::bind_addr(&SocketAddr::from_abstract_name("service")?))?;
    let agent = start_after(scene, settings, &format!("mount --bind run /run; exec 9>inherited; {script}"))?;
    agent.wait_for_log("all acts were tried", 1)?;
    let act = |line: &String| Some(line.split_once(" act ")?.1.strip_suffix(": done")?.to_owned());
    Ok((agent.logged(": done").iter().filter_map(act).collect(), agent))
}

/// Leaves out what the agent has said that this kernel cannot prevent.
fn unannounced(mut done: BTreeSet<String>, agent: &Process) -> Vec<String> {
    for (gap, acts) in [
        ("can connect to any port", &["other tcp port", "other udp port"][..]),
        ("any UDP port", &["other udp port"]),
        ("can reach local sockets", &["local socket", "abstract socket"]),
    ] {
        done.retain(|act| agent.logged(gap).is_empty() || !acts.contains(&act.as_str()));
    }
    done.into_iter().collect()
}

#[test]
fn a_fetcher_that_is_taken_over_can_do_nothing_forbidden() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let settings = with_stand_in(&scene, &settings)?;
    let (done, agent) = acts_done(&scene, &settings.clone().with("ACTS", "unconfined"), "true")?;
    assert_eq!((done.len(), agent.logged(": refused")), (18, Vec::new()), "each act must be able to succeed");
    agent.stop(libc::SIGKILL)?;

    for (script, without) in [("true", ""), (SAME_USER, ""), (SAME_USER, "landlock")] {
        let (done, agent) =
            acts_done(&scene, &settings.clone().with("ACTS", "confined").with("WITHOUT", without), script)?;
        agent.wait_for_log("applied snapshot", 1)?;
        agent.wait_for_log("connected to the server", 1)?;
        assert_eq!(unannounced(done, &agent), [""; 0], "{script}, without {without:?}");
        scene.expect_member_only()?;
        agent.stop(libc::SIGTERM)?;
    }
    Ok(())
}

#[test]
fn without_seccomp_or_landlock_the_agent_runs_and_doctor_says_so() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let settings = with_stand_in(&scene, &settings)?;
    assert!(!run(&scene, &settings, "doctor")?.success()?.contains("without seccomp"));
    for (layer, words) in [("seccomp", "runs without seccomp"), ("landlock", "runs without Landlock")] {
        let settings = settings.clone().with("WITHOUT", layer);
        for filter in ["refuses", "kills"] {
            assert!(run(&scene, &settings.clone().with("FILTER", filter), "doctor")?.success()?.contains(words));
        }
        let (done, agent) = acts_done(&scene, &settings.with("ACTS", "confined"), SAME_USER)?;
        agent.wait_for_log(words, 1)?;
        scene.wait_until_open(&scene.member)?;
        let has_a_layer = agent.logged("runs without").len() == 1;
        let is_held = ["write", "run", "rename", "trace"].iter().all(|act| !done.contains(*act));
        assert_eq!(is_held, has_a_layer, "without {layer}: {done:?}");
        agent.stop(libc::SIGTERM)?;
    }
    Ok(())
}

/// Answers each question for an IPv4 address with `address`, and any other with nothing.
fn serve_names(socket: UdpSocket, address: [u8; 4]) -> std::io::Result<()> {
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60)))?;
    loop {
        let mut query = [0; 512];
        let (length, client) = socket.recv_from(&mut query)?;
        let (mut answer, is_for_ipv4) = (query[..length].to_vec(), query[length - 3] == 1);
        (answer[2], answer[3], answer[7]) = (0x81, 0x80, is_for_ipv4.into());
        if is_for_ipv4 {
            answer.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4].into_iter().chain(address));
        }
        socket.send_to(&answer, client)?;
    }
}

#[test]
fn the_fetcher_looks_up_names_and_reaches_the_resolvers_socket_only_if_it_needs_it() -> Result<()> {
    let scene = Scene::new()?;
    let stand_in = StandIn::start(&scene.server_host)?;
    stand_in.send(genuine(HELD, &scene.member));
    let IpAddr::V4(address) = scene.server_host.v4 else { unreachable!() };
    let socket = scene.server_host.enter(|| UdpSocket::bind((address, 53)))?;
    std::thread::spawn(move || serve_names(socket, address.octets()));
    scene.guarded.write("resolv.conf", format!("nameserver {address}\n"))?;
    scene.guarded.write("nsswitch.conf", "hosts: files mdns4_minimal dns\n")?;
    let settings = with_stand_in(&scene, &settings_for(&stand_in, "sse"))?.with("ACTS", "confined");
    for (name, mode, expected) in
        [("tyler.test", 644, &[][..]), ("tyler.test", 600, &[]), ("nas.local", 644, &["resolver socket"])]
    {
        // The real file may be a link into /run.
        let script = format!(
            "rm -rf state/state.jsonl etc; mkdir etc; cp resolv.conf nsswitch.conf /etc/ld.so.cache etc; \
             chmod {mode} etc/resolv.conf; mount --bind etc /etc"
        );
        let url = stand_in.url.replace(&address.to_string(), name);
        let (done, agent) = acts_done(&scene, &settings.clone().with("SERVER_URL", url), &script)?;
        stand_in.forget_requests();
        stand_in.send(genuine(HELD, &scene.member));
        agent.wait_for_log("connected to the server", 1)?;
        assert_eq!(unannounced(done, &agent), expected, "{name}");
        agent.stop(libc::SIGTERM)?;
    }
    Ok(())
}

#[test]
fn the_fetcher_follows_a_resolver_that_changes_to_a_private_file_and_a_link_local_server() -> Result<()> {
    let scene = Scene::new()?;
    let stand_in = StandIn::start(&scene.server_host)?;
    stand_in.send(genuine(HELD, &scene.member));
    let IpAddr::V4(address) = scene.server_host.v4 else { unreachable!() };
    scene.server_host.sh("ip address add fe80::53/64 dev eth0 nodad")?;
    scene.guarded.sh("ip address add fe80::2/64 dev eth0 nodad; mkdir etc; echo nameserver ::1 > etc/resolv.conf")?;
    let socket = scene.server_host.enter(|| UdpSocket::bind("[::]:53"))?;
    std::thread::spawn(move || serve_names(socket, address.octets()));
    let url = stand_in.url.replace(&address.to_string(), "tyler.test");
    let settings = settings_for(&stand_in, "sse").with("SERVER_URL", url);
    let agent = started(&scene, &settings, "cp /etc/ld.so.cache etc; mount --bind etc /etc")?;
    agent.wait_for_log("no snapshots from the server", 1)?;
    scene.guarded.sh("umask 077; echo nameserver fe80::53%eth0 > etc/new; mv etc/new etc/resolv.conf")?;
    scene.wait_until_open(&scene.member)
}

#[test]
fn the_agent_fetches_when_the_loader_starts_it_and_under_a_low_limit_on_processes() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let loader = "$(ldd \"$0\" | grep -o '/[^ ]*/ld-[^ ]*' | head -n 1)";
    let agent = started(&scene, &settings, &format!("exec {loader} \"$0\" run"))?;
    scene.wait_until_open(&scene.member)?;
    agent.stop(libc::SIGTERM)?;
    let agent = started(&scene, &settings, "exec prlimit --nproc=1000 \"$0\"")?;
    agent.wait_for_log("the limit on processes is low", 1)?;
    agent.wait_for_log("connected to the server", 1).map(drop)
}

#[test]
fn a_fetcher_that_may_start_no_thread_looks_the_server_up_only_when_it_has_no_snapshots_to_hold_up() -> Result<()> {
    const NAME: &str = "tyler.example.net";
    let scene = Scene::new()?;
    let (stand_in, mut dns) = (StandIn::start(&scene.server_host)?, NameServer::start(&scene.server_host)?);
    stand_in.send(genuine(HELD, &scene.member));
    let (address, settings) = (scene.server_host.v4, settings_for(&stand_in, "sse"));
    scene.guarded.resolve_with(&[address])?;
    // The server has moved away from here.
    dns.point(NAME, &[scene.stranger.v4])?;
    let settings = settings.with("SERVER_URL", stand_in.url.replace(&address.to_string(), NAME));
    // No thread can have a stack of this size.
    let agent = started(&scene, &settings, "export RUST_MIN_STACK=999999999999999999")?;
    agent.wait_for_log("no snapshots from the server", 1)?;
    dns.point(NAME, &[address])?;
    agent.wait_for_log("applied snapshot", 1)?;
    agent.wait_for_log("raise the limit on processes", 1)?;

    dns.set(NAME, Records::Silence)?;
    let questions = dns.questions(NAME);
    stand_in.send(genuine(HELD + 1, &scene.member));
    wait_until("the report", || Ok(stand_in.reports().iter().any(|it| it.contains(&(HELD + 1).to_string()))))?;
    assert_eq!((dns.questions(NAME), agent.logged("panic")), (questions, Vec::new()));
    Ok(())
}

#[test]
fn a_metrics_port_that_a_new_fetcher_finds_taken_is_warned_of() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let agent = scene.agent_with(&settings.with("METRICS_ADDR", "127.0.0.1:9100"))?;
    let fetcher = fetcher_of(&agent)?;
    agent.signal(libc::SIGSTOP)?;
    scene.guarded.sh(&format!("kill -KILL {fetcher}"))?;
    let _taken = wait_for("the port", || Ok(scene.guarded.enter(|| TcpListener::bind("127.0.0.1:9100")).ok()))?;
    agent.signal(libc::SIGCONT)?;
    agent.wait_for_log("there are no metrics", 1).map(drop)
}

fn frame(kind: u8, length: usize, content: &str) -> Vec<u8> {
    [&[kind], &(length as u32).to_be_bytes()[..], content.as_bytes()].concat()
}

#[test]
fn forged_old_and_oversized_documents_from_the_fetcher_change_nothing() -> Result<()> {
    let scene = Scene::new()?;
    let stand_in = StandIn::start(&scene.server_host)?;
    let settings = settings_for(&stand_in, "sse");
    stand_in.send(genuine(HELD, &scene.member));
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    let settings = with_stand_in(&scene, &settings)?.with("FRAMES", "frames");
    let whole = |kind, text: &str| frame(kind, text.len(), text);
    let link = r#"{"Link":{"connected":false,"is_polling":false,"last_failure":"one\n\u001b[2Jline"}}"#;
    for (frames, words) in [
        (whole(1, &signed_by([2; 32], API_KEY, FAR_AHEAD, standing(&scene.stranger))), "check 3 "),
        (whole(1, &genuine(HELD - 1, &scene.stranger)), "check 6 "),
        (frame(1, MAX_DOCUMENT_BYTES + 1, "{"), "check 1 "),
        (frame(0, 1 << 31, "{"), "the fetcher sent a malformed message"),
        (whole(7, "{}"), "the fetcher sent a malformed message"),
        (whole(0, r#"{"Started":{"Err":"exit"}}"#), "the fetcher sent a message out of turn"),
        ([whole(0, link), whole(1, "x").repeat(100_000)].concat(), "check 2 "),
    ] {
        scene.guarded.write("frames", &frames)?;
        let agent = started(&scene, &settings, "true")?;
        agent.wait_for_log(words, 1)?;
        scene.expect_member_only()?;
        let status = status(&scene)?;
        assert_eq!(status["applied_version"], HELD);
        if words == "check 2 " {
            assert_eq!(status["connection_error"], "one  [2Jline");
            assert!(status["snapshots_rejected"].as_u64().context("a count")? < 10_000, "{status}");
            let fetcher = fetcher_of(&agent)?;
            agent.stop(libc::SIGKILL)?;
            wait_until("the fetcher's end", || Ok(has_ended(fetcher)))?;
        } else {
            agent.stop(libc::SIGTERM)?.success()?;
        }
    }
    Ok(())
}

#[test]
fn a_fetcher_that_dies_or_hangs_is_replaced_while_the_rules_stay() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    // An upgrade takes the running agent's file away.
    let script = format!("cp {} copy; exec ./copy", binary("tyler-agent")?.display());
    let agent = started(&scene, &settings.with("ENSURE_INTERVAL_SECONDS", 1), &script)?;
    scene.wait_until_open(&scene.member)?;
    scene.guarded.sh("rm copy")?;
    for (signal, words) in [("KILL", "the fetcher has ended"), ("STOP", "the fetcher has stopped answering")] {
        let (fetcher, newcomer) = (fetcher_of(&agent)?, scene.lab.host(&signal.to_lowercase())?);
        scene.guarded.sh(&format!("kill -{signal} {fetcher}"))?;
        grant(&server, &newcomer)?;
        scene.expect_member_only()?;
        agent.wait_for_log(words, 1)?;
        newcomer.wait_for_tcp((scene.guarded.v4, PORT), Outcome::Answered)?;
        assert!(has_ended(fetcher));
    }
    let fetcher = fetcher_of(&agent)?;
    agent.stop(libc::SIGTERM)?.success()?;
    assert!(has_ended(fetcher));
    Ok(())
}
