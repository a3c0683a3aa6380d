//! `tyler-agent join`, from the server's line to a guarded port.

use std::net::Shutdown;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, io, thread};

use anyhow::{Context, Result};
use tyler_lab::{Finished, Host, Identity, Outcome, Process, Proxy, Server, Settings, binary, command};

use crate::guards::confirm;
use crate::lockout::ssh;
use crate::packaged::{ENV_FILE, Packaged};
use crate::scene::{PORT, Scene, grant};
use crate::steps::{SSH, WOULD_LOCK_OUT, expect};

const UNSPENT: &str = "the code was not spent";

pub fn code(server: &Server, words: &str) -> Result<String> {
    let line = server.command(&format!("agent add {words} --join"))?;
    Ok(line.trim().strip_prefix("sudo tyler-agent join ").context("no join line")?.into())
}

/// A server that admits the member, and a code from it.
pub fn prepared(scene: &Scene) -> Result<(Server, String)> {
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let code = code(&server, "door")?;
    Ok((server, code))
}

/// With paths that are relative, as people type them.
fn local(scene: &Scene, host: &Host) -> Result<Settings> {
    scene.authority.install_on(host)?;
    Ok(Settings::default().with("CA_FILE", "authority.pem").with("STATE_DIR", "state"))
}

fn join(host: &Host, settings: &Settings, words: &str) -> Result<Finished> {
    let line = format!("join --output agent.env {words}");
    host.run(settings.command("tyler-agent", &line.split(' ').collect::<Vec<_>>())?)
}

/// From another folder, and with nothing but the file.
fn start(host: &Host) -> Result<Process> {
    let mut shell = command("sh");
    shell.args(["-ec", "file=$PWD/agent.env; cd /; exec \"$0\" --env-file \"$file\""]).arg(binary("tyler-agent")?);
    let agent = host.spawn(shell)?;
    agent.wait_for_log("applied snapshot", 1)?;
    Ok(agent)
}

fn on_terminal(host: &Host, settings: &Settings, code: &str, answers: &str) -> Result<Finished> {
    let mut shell = settings.apply_to(command("sh"));
    let script = format!("printf '{answers}' | script -qec \"$0 join {code} --output agent.env\" /dev/null");
    shell.args(["-ec", &script]).arg(binary("tyler-agent")?);
    host.run(shell)
}

#[test]
fn one_line_guards_a_port_and_works_once() -> Result<()> {
    let scene = Scene::new()?;
    let ((_server, code), host) = (prepared(&scene)?, &scene.guarded);
    let (settings, _other) = (local(&scene, host)?.with("ALWAYS_ALLOW_IPS", "192.0.2.1, 192.0.2.2"), host.echo(9000)?);
    let joined = join(host, &settings, &format!("{code} --nft-ports {PORT}"))?;
    expect(
        &joined,
        0,
        &["as the agent door", "ok      signing key", "9000/tcp", "not in force yet", "run --env-file"],
    )?;
    let file = host.sh("cat agent.env")?;
    assert!(file.contains("ALWAYS_ALLOW_IPS='192.0.2.1, 192.0.2.2'") && !joined.stdout.contains("API_KEY="), "{file}");
    assert_eq!(host.sh("ls; find agent.env -perm /027")?, "agent.env\nauthority.pem\n");
    let _agent = start(host)?;
    scene.expect_member_only()?;

    let words = format!("{code} --nft-ports {PORT}");
    expect(&join(host, &settings, &words)?, 1, &["never overwritten", "guard add"])?;
    assert_eq!(host.sh("cat agent.env")?, file);
    expect(&join(&scene.stranger, &local(&scene, &scene.stranger)?, &words)?, 1, &["the server says", "--join"])?;
    assert_eq!(scene.stranger.sh("ls")?, "authority.pem\n");
    Ok(())
}

#[test]
fn a_refusal_spends_nothing_and_leaves_nothing() -> Result<()> {
    let scene = Scene::new()?;
    let ((mut server, code), host) = (prepared(&scene)?, &scene.guarded);
    let (settings, good) = (local(&scene, host)?, format!("{code} --nft-ports {PORT}"));
    let other_host = scene.lab.host("other")?;
    let _other = Server::start(&other_host, Server::https_settings(&other_host, &scene.authority)?)?;
    let elsewhere = |scheme| format!("{good} --server-url {scheme}://{}:{}", other_host.v4, Server::PORT);
    for (words, status, said) in [
        (code[..code.len() - 3].to_owned(), 1, "cut short"),
        (code.clone(), 1, "no terminal"),
        (format!("{code} --nft-ports 80/sctp"), 2, "tcp or udp"),
        (format!("{code} --nft-ports 80@games"), 1, "does not read the list games"),
        (format!("{good} --always-allow-ips 0.0.0.0/0"), 2, "would let everyone in"),
        (format!("{good} --ca-file missing.pem"), 2, "missing.pem"),
        (elsewhere("https"), 1, "does not hold the signing key"),
        (elsewhere("http"), 2, "ALLOW_HTTP"),
    ] {
        let refused = join(host, &settings, &words)?;
        expect(&refused, status, &[said])?;
        assert!(!refused.stderr.contains(&code[10..40]));
    }
    expect(&join(host, &Settings::default(), &good)?, 1, &["CA_FILE", UNSPENT])?;
    let arguments = ["join", &code, "--nft-ports", "80", "--output", "missing/agent.env"];
    expect(&host.run(settings.command("tyler-agent", &arguments)?)?, 1, &["cannot write", UNSPENT])?;
    let mut unprivileged = settings.apply_to(command("setpriv"));
    unprivileged
        .args(["--bounding-set=-net_admin", "--inh-caps=-net_admin"])
        .arg(binary("tyler-agent")?)
        .args(arguments);
    expect(&host.run(unprivileged)?, 1, &["run as root", UNSPENT])?;
    server.process.stop(libc::SIGTERM)?;
    expect(&join(host, &settings, &good)?, 1, &["Connection refused", UNSPENT])?;
    assert_eq!(host.sh("ls")?, "authority.pem\n");

    server.start_again()?;
    // As a chat program breaks it.
    expect(&join(host, &settings, &format!("{} {}", &good[..50], &good[50..]))?, 0, &["Joined"])
}

#[test]
fn the_servers_own_port_is_refused_on_its_machine_alone() -> Result<()> {
    let scene = Scene::new()?;
    let (server, first) = prepared(&scene)?;
    let refuses = |host: &Host, words: &str| {
        expect(&join(host, &local(&scene, host)?, &format!("{first} {words}"))?, 1, &["server's own port", UNSPENT])
    };
    refuses(&server.host, "--nft-ports 8080")?;
    refuses(&server.host, "--nft-ports 80,8000-8100/tcp")?;

    // A proxy that serves the certificate of `named`.
    let front = |host: &Host, named: &Host| {
        let Identity { certificate, key } = scene.authority.certify(named)?;
        let tls = format!("listen 8443 ssl; ssl_certificate {certificate}; ssl_certificate_key {key};");
        Proxy::nginx(
            host,
            8443,
            &format!("server {{ {tls} location / {{ proxy_pass https://{}:8080; }} }}", server.host.v4),
        )
    };
    let by = |host: &Host| format!("--nft-ports 8443/tcp --server-url https://{}:8443", host.v4);
    let _elsewhere = front(&scene.member, &scene.member)?;
    refuses(&scene.member, &by(&scene.member))?;
    // Behind NAT, the URL names an address that the server's machine does not have.
    let nat = scene.lab.host("nat")?;
    nat.sh(&format!(
        "echo 1 > /proc/sys/net/ipv4/ip_forward; nft 'table ip nat {{ \
         chain in {{ type nat hook prerouting priority dstnat; tcp dport 8443 dnat to {}; }}; \
         chain out {{ type nat hook postrouting priority srcnat; masquerade; }}; }}'",
        server.host.v4
    ))?;
    let _front = front(&server.host, &nat)?;
    refuses(&server.host, &by(&nat))?;

    let beside = join(&server.host, &local(&scene, &server.host)?, &format!("{first} --nft-ports 8080/udp"))?;
    expect(&beside, 0, &["8443/tcp (nginx)"])?;
    assert!(!beside.stdout.contains("8080/tcp"), "{}", beside.stdout);
    let add = Settings::default().command("tyler-agent", &["guard", "add", "8080/tcp", "--env-file", "agent.env"])?;
    expect(&server.host.run(add)?, 1, &["server's own port"])?;

    let (words, _web) = (format!("{} --nft-ports 8080", code(&server, "second")?), scene.guarded.echo(8080)?);
    expect(&join(&scene.guarded, &local(&scene, &scene.guarded)?, &words)?, 0, &["Joined"])
}

#[test]
fn the_server_is_found_by_its_name_and_in_a_container() -> Result<()> {
    let scene = Scene::new()?;
    let ((_server, code), host) = (prepared(&scene)?, Packaged::new(&scene)?);
    host.sh(&format!("tyler-agent join {code} --nft-ports {PORT} --ca-file /etc/tyler/ca.pem"))?.success()?;
    let (guarded, rename) = (scene.guarded.v4, "s|^SERVER_URL=.*|SERVER_URL=https://door.example.com|");
    scene.guarded.sh(&format!(
        "echo {guarded} door.example.com > etc/hosts; chmod 644 etc/hosts; sed -i '{rename}' {ENV_FILE}"
    ))?;
    expect(&host.sh("tyler-agent guard add 443")?, 1, &["server's own port"])?;

    scene.guarded.sh(&format!("echo {} door.example.com > etc/hosts", scene.stranger.v4))?;
    let container = scene.lab.host_behind(&scene.guarded, "container")?;
    let inside = Server::start(&container, Server::http_settings(&container))?;
    expect(&host.sh("tyler-agent guard add 443")?, 1, &["server's own port"])?;
    inside.process.stop(libc::SIGTERM)?;
    expect(&host.sh("tyler-agent guard add 443")?, 0, &["443@default"])
}

#[test]
fn a_key_that_cannot_be_written_is_printed() -> Result<()> {
    let scene = Scene::new()?;
    let ((server, code), host) = (prepared(&scene)?, &scene.guarded);
    let (inner, file, requests) = (server.host.clone(), host.folder().join("agent.env"), AtomicUsize::new(0));
    // The third request spends the code, and meanwhile someone else makes the file.
    let _relay = server.host.serve(8443, move |near| {
        if requests.fetch_add(1, Ordering::Relaxed) == 2 {
            fs::write(&file, "theirs")?;
        }
        let far = inner.connect((inner.v4, Server::PORT))?;
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &near, &mut &far).and_then(|_| far.shutdown(Shutdown::Write)));
            io::copy(&mut &far, &mut &near).and_then(|_| near.shutdown(Shutdown::Write))
        })
    })?;
    let words = format!("{code} --nft-ports {PORT} --server-url https://{}:8443", server.host.v4);
    let failed = join(host, &local(&scene, host)?, &words)?;
    expect(&failed, 1, &["the only copy"])?;
    assert_eq!(host.sh("cat agent.env")?, "theirs");
    host.write("agent.env", failed.stdout)?;
    let _agent = start(host)?;
    scene.expect_member_only()
}

#[test]
fn the_proxy_is_used_and_written_down() -> Result<()> {
    let scene = Scene::new()?;
    let ((server, code), host, proxy) = (prepared(&scene)?, &scene.guarded, scene.lab.host("proxy")?);
    let rule = format!("chain in {{ type filter hook input priority 0; ip saddr {} drop; }}", host.v4);
    server.host.sh(&format!("nft 'table inet lab {{ {rule}; }}'"))?;
    let _squid = Proxy::squid(&proxy, "door", "p#ss")?;
    let through = |password: &str| {
        let address = format!("http://door:{password}@{}:{}", proxy.v4, Proxy::SQUID_PORT);
        let settings = local(&scene, host)?.with("https_proxy", address).with("no_proxy", "a.test, b.test");
        join(host, &settings, &format!("{code} --nft-ports {PORT}"))
    };
    expect(&through("wrong")?, 1, &["password", UNSPENT])?;
    expect(&through("p%23ss")?, 0, &["the request got through"])?;
    let _agent = start(host)?;
    scene.expect_member_only()
}

#[test]
fn on_a_terminal_it_lists_the_ports_and_asks() -> Result<()> {
    let scene = Scene::new()?;
    let ((server, first), host) = (prepared(&scene)?, &scene.guarded);
    let (settings, container) = (local(&scene, host)?, scene.lab.host_behind(host, "container")?);
    let _private = host.enter(|| std::net::TcpListener::bind("127.0.0.1:5432"))?;
    let publish = format!("type nat hook prerouting priority dstnat; tcp dport 8096 dnat ip to {}:80;", container.v4);
    host.sh(&format!(
        "nft 'table inet docker {{ chain in {{ {publish} }}; }}'; ip address add 192.168.7.1/24 dev eth0"
    ))?;
    host.sh("ip address add 172.17.0.1/16 dev inner0; ip -6 address flush dev inner0")?;
    let neighbour = scene.lab.host("neighbour")?;
    neighbour.sh("ip address add 192.168.7.2/24 dev eth0")?;

    expect(&on_terminal(host, &settings, &first, "\\004")?, 1, &["not answered", UNSPENT])?;
    let asked = on_terminal(host, &settings, &first, "\\nweb\\n8920@games\\n8920, 8096/tcp\\nmaybe\\ny\\ny\\n")?;
    let listed = ["8920/tcp", "8920/udp", "system-", "8096/tcp", "container at 192.0.2.", "network 192.168.7.0/24."];
    expect(&asked, 0, &listed)?;
    expect(&asked, 0, &["at least one port", "write guards like", "does not read the list", "Answer y or n"])?;
    assert!(!asked.stdout.contains("5432"));
    let file = host.sh("cat agent.env")?;
    for line in ["NFT_PORTS=8920,8096/tcp\n", "ALWAYS_ALLOW_IPS=192.168.7.0/24\n", "ALWAYS_ALLOW_CONTAINERS=true\n"] {
        assert!(file.contains(line), "{file}");
    }
    let agent = start(host)?;
    scene.expect_member_only()?;
    assert_eq!(neighbour.tcp(([192, 168, 7, 1], PORT))?, Outcome::Answered);

    agent.stop(libc::SIGTERM)?;
    host.sh("rm agent.env")?;
    expect(
        &on_terminal(host, &settings, &code(&server, "second")?, "8920\\ny\\n\\n\\n")?,
        0,
        &["guarded now: 8096/tcp", "other customers"],
    )?;
    assert!(!host.sh("cat agent.env")?.contains("ALWAYS_ALLOW"));
    Ok(())
}

#[test]
fn under_systemd_it_starts_the_service_and_tries_the_guard_on_ssh() -> Result<()> {
    let scene = Scene::new()?;
    let ((_server, code), host, _ssh) = (prepared(&scene)?, Packaged::new(&scene)?, scene.guarded.echo(SSH)?);
    let join = format!("tyler-agent join {code} --nft-ports {PORT},22/tcp --ca-file");
    expect(&host.sh(&format!("chmod 700 .; {join} authority.pem"))?, 1, &["could not read CA_FILE", UNSPENT])?;
    let _login = scene.member.connect((scene.guarded.v4, SSH))?;
    let said = ["has started", "owned by a running agent", "Guarded now: 8920@default, 22/tcp@default.", "ROLLS BACK"];
    expect(&host.sh(&format!("{join} /etc/tyler/ca.pem"))?, 0, &said)?;
    scene.expect_member_only()?;
    assert_eq!(ssh(&scene, &scene.stranger)?, Outcome::Dropped);
    let found =
        scene.guarded.sh(&format!("stat -c %a {ENV_FILE}; grep NFT_PORTS {ENV_FILE}; grep -v cat systemctl.log"))?;
    assert_eq!(found, "640\nNFT_PORTS=8920\nenable\nrestart\n");
    let login = scene.member.connect((scene.guarded.v4, SSH))?;
    expect(&host.sh(&confirm(&login, "")?)?, 0, &["NFT_PORTS=8920,22/tcp"])
}

#[test]
fn a_guard_that_would_shut_out_a_login_is_left_out_and_the_key_is_kept() -> Result<()> {
    let scene = Scene::new()?;
    let ((_server, code), host, _ssh) = (prepared(&scene)?, Packaged::new(&scene)?, scene.guarded.echo(SSH)?);
    let owner = scene.lab.host("owner")?;
    let _login = owner.connect((scene.guarded.v4, SSH))?;
    let joined = host.sh(&format!("tyler-agent join {code} --nft-ports 22/tcp,{PORT} --ca-file /etc/tyler/ca.pem"))?;
    let said = ["needs no new code", &owner.v4.to_string(), "guard add 22/tcp", "Guarded now: 8920@default."];
    expect(&joined, WOULD_LOCK_OUT, &said)?;
    assert_eq!(ssh(&scene, &owner)?, Outcome::Answered);
    scene.expect_member_only()
}

#[test]
fn with_no_service_a_guard_on_ssh_is_written_only_when_asked() -> Result<()> {
    let scene = Scene::new()?;
    let ((server, first), host) = (prepared(&scene)?, &scene.guarded);
    let (settings, _ssh) = (local(&scene, host)?, host.echo(SSH)?);
    let _login = scene.member.connect((host.v4, SSH))?;
    expect(&join(host, &settings, &format!("{first} --nft-ports 22/tcp"))?, 0, &["left out", "guard add 22/tcp"])?;
    assert_eq!(host.sh("grep NFT_PORTS agent.env; rm agent.env")?, "NFT_PORTS=none\n");
    expect(&join(host, &settings, &format!("{} --nft-ports 22/tcp --no-confirm", code(&server, "second")?))?, 0, &[])?;
    let _agent = start(host)?;
    assert_eq!((ssh(&scene, &scene.member)?, ssh(&scene, &scene.stranger)?), (Outcome::Answered, Outcome::Dropped));
    Ok(())
}

#[test]
fn a_new_key_that_would_shut_the_owner_out_waits_beside_the_file() -> Result<()> {
    let scene = Scene::new()?;
    let ((server, first), host, _ssh) = (prepared(&scene)?, Packaged::new(&scene)?, scene.guarded.echo(SSH)?);
    let join = |code: &str, words: &str| {
        let aside = "mv /etc/tyler/agent.env /etc/tyler/agent.env.old || true";
        host.sh(&format!("{aside}; tyler-agent join {code} --ca-file /etc/tyler/ca.pem --nft-ports {words}"))
    };
    let at_ssh = || anyhow::Ok((ssh(&scene, &scene.member)?, ssh(&scene, &scene.stranger)?));
    let login = scene.member.connect((scene.guarded.v4, SSH))?;
    join(&first, "8920,9000,22/tcp --no-confirm")?.success()?;

    let other_host = scene.lab.host("rebuilt")?;
    let rebuilt = Server::start(&other_host, Server::https_settings(&other_host, &scene.authority)?)?;
    let said = [&scene.member.v4.to_string(), "agent.env.waiting", "join --resume", "This opens ports"];
    expect(&join(&code(&rebuilt, "door")?, "8920,22/tcp")?, WOULD_LOCK_OUT, &said)?;
    assert_eq!(at_ssh()?, (Outcome::Answered, Outcome::Dropped));
    assert_eq!(scene.guarded.sh("ls etc/tyler")?, "agent.env.old\nagent.env.waiting\nca.pem\n");
    // With nobody connected, any member may be the owner.
    drop(login);
    let mistyped = format!("tyler-agent join --resume --always-allow-ips {}", scene.stranger.v4);
    expect(&host.sh(&mistyped)?, WOULD_LOCK_OUT, &["not in use yet"])?;
    for command in ["doctor", "status", "guard add 80"] {
        assert!(host.sh(&format!("tyler-agent {command}"))?.stderr.contains("join --resume"), "{command}");
    }
    // As the unit for early boot does.
    host.sh("systemctl restart; nft flush ruleset; tyler-agent --env-file /etc/tyler/agent.env restore")?;
    assert_eq!(at_ssh()?, (Outcome::Answered, Outcome::Dropped));

    grant(&rebuilt, &scene.member)?;
    expect(&host.sh("tyler-agent join --resume")?, 0, &["as the agent door", "closes it: 9000@default."])?;
    assert_eq!(at_ssh()?, (Outcome::Answered, Outcome::Dropped));
    assert_eq!(scene.guarded.sh("ls etc/tyler")?, "agent.env\nagent.env.old\nca.pem\n");

    // The earlier agent's snapshot has no such list.
    server.command("list add ssh")?;
    server.command(&format!("grant add {} --list ssh", scene.member.v4))?;
    let login = scene.member.connect((scene.guarded.v4, SSH))?;
    expect(&join(&code(&server, "third --list ssh")?, "22/tcp@ssh")?, 0, &["Guarded now: 22/tcp@ssh."])?;
    assert_eq!(at_ssh()?, (Outcome::Answered, Outcome::Dropped));
    drop(login);

    server.command(&format!("grant revoke {} --list default", scene.member.v4))?;
    expect(&join(&code(&server, "second")?, "22/tcp")?, WOULD_LOCK_OUT, &["--allow-lockout"])?;
    expect(&host.sh("tyler-agent join --resume --allow-lockout")?, 0, &["Take ALLOW_LOCKOUT out"])
}

#[test]
fn a_slip_is_named_for_what_it_is() -> Result<()> {
    let scene = Scene::new()?;
    let ((server, first), host) = (prepared(&scene)?, &scene.guarded);
    let settings = local(&scene, host)?;
    for ports in ["8920/tcp 9000/tcp", "8920/tcp, 9000/tcp"] {
        expect(&join(host, &settings, &format!("{first} --nft-ports {ports}"))?, 1, &["stray words"])?;
    }
    for (output, said) in [(".", "is a folder"), ("nope/", "is a folder"), ("nope/x.env", "make the folder")] {
        let arguments = ["join", &first, "--nft-ports", "80", "--output", output];
        expect(&host.run(settings.command("tyler-agent", &arguments)?)?, 1, &[said, UNSPENT])?;
    }
    expect(&on_terminal(host, &settings, &first, "1\\n\\n8920\\n")?, 0, &["nothing listens on 1 "])?;
    assert_eq!(host.sh("grep NFT_PORTS agent.env; rm agent.env")?, "NFT_PORTS=8920\n");
    let words = format!("{} --nft-ports 8290/tcp,8920", code(&server, "second")?);
    expect(&join(host, &settings, &words)?, 0, &["nothing listens on 8290/tcp for"])?;

    host.sh("chmod 0 agent.env")?;
    let mut unprivileged = command("setpriv");
    unprivileged.args(["--bounding-set=-all", "--inh-caps=-all"]).arg(binary("tyler-agent")?);
    unprivileged.args(["doctor", "--env-file", "agent.env"]);
    let refused = host.run(unprivileged)?;
    assert!(!refused.stderr.contains("not set"));
    expect(&refused, 2, &["sudo"])
}

#[test]
fn an_interrupted_join_says_how_to_guard_ssh() -> Result<()> {
    let scene = Scene::new()?;
    let ((_server, code), host) = (prepared(&scene)?, Packaged::new(&scene)?);
    scene.guarded.sh("sed -i '2i [ $1 != restart ] || kill -INT $PPID' bin/systemctl")?;
    let joined = host.sh(&format!("tyler-agent join {code} --nft-ports {PORT},22/tcp --ca-file /etc/tyler/ca.pem"))?;
    expect(&joined, 1, &["interrupted", "sudo tyler-agent guard add 22/tcp"])
}

#[test]
fn joining_again_with_a_range_on_trial_keeps_what_is_guarded_within_it() -> Result<()> {
    let scene = Scene::new()?;
    let ((server, first), host) = (prepared(&scene)?, Packaged::new(&scene)?);
    let join = |code: &str, ports| format!("tyler-agent join {code} --nft-ports {ports} --ca-file /etc/tyler/ca.pem");
    host.sh(&format!("{}; rm /etc/tyler/agent.env", join(&first, "8920")))?.success()?;
    expect(&host.sh(&join(&code(&server, "second")?, "20-9000"))?, 0, &["ROLLS BACK"])?;
    expect(&host.sh("tyler-agent guard remove 20-9000")?, 0, &["Guarded now: 8920@default."])?;
    scene.expect_member_only()
}
