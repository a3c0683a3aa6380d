//! `tyler-agent guard`, and the rollback of a new guard on SSH. An echo service stands in for the SSH server.

use std::net::TcpStream;

use anyhow::Result;
use tyler_lab::{Finished, Outcome, Process, Server, Service, Settings, binary};

use crate::join;
use crate::lockout::ssh;
use crate::packaged::{ENV_FILE, Packaged};
use crate::scene::{PORT, Scene, grant};
use crate::steps::{NEXT_BOOT, SSH, WOULD_LOCK_OUT, expect, reboot, run, start_after, status};

/// A script that confirms from `login`. As under sudo, only the command's parent has `SSH_CONNECTION`.
pub fn confirm(login: &TcpStream, flags: &str) -> Result<String> {
    let (near, far, agent) = (login.local_addr()?, login.peer_addr()?, binary("tyler-agent")?);
    let connection = format!("{} {} {} {}", near.ip(), near.port(), far.ip(), far.port());
    let command = format!("env -u SSH_CONNECTION {} guard confirm {flags}; exit $?", agent.display());
    Ok(format!("SSH_CONNECTION='{connection}' sh -c '{command}'"))
}

/// An agent that was started by hand with `agent.env`, and the member logged in by SSH.
struct ByHand {
    agent: Process,
    login: TcpStream,
    server: Server,
    _ssh: Service,
    scene: Scene,
}

impl ByHand {
    fn new(guards: &str) -> Result<Self> {
        let scene = Scene::new()?;
        let server = scene.server()?;
        grant(&server, &scene.member)?;
        let (keys, authority) = (server.command("agent add door")?, scene.authority.install_on(&scene.guarded)?);
        scene
            .guarded
            .write("agent.env", format!("{keys}CA_FILE={authority}\nSTATE_DIR=state\nNFT_PORTS={guards}\n"))?;
        let _ssh = scene.guarded.echo(SSH)?;
        let login = scene.member.connect((scene.guarded.v4, SSH))?;
        Ok(Self { agent: Self::start(&scene, "true")?, login, server, _ssh, scene })
    }

    fn start(scene: &Scene, script: &str) -> Result<Process> {
        let agent = start_after(scene, &Settings::default(), &format!("{script}; exec \"$0\" --env-file agent.env"))?;
        agent.wait_for("a snapshot", || Ok(status(scene)?["applied_version"].as_u64()))?;
        Ok(agent)
    }

    fn run(&self, words: &str) -> Result<Finished> {
        run(&self.scene, &Settings::default(), &format!("{words} --env-file agent.env"))
    }

    fn confirm(&self, login: &TcpStream) -> Result<Finished> {
        let mut shell = tyler_lab::command("sh");
        shell.args(["-c", &confirm(login, "--env-file agent.env")?]);
        self.scene.guarded.run(shell)
    }

    fn guards_in_file(&self) -> Result<String> {
        Ok(self.scene.guarded.sh("sed -n s/^NFT_PORTS=//p agent.env")?.trim().into())
    }

    fn stranger_at_ssh(&self) -> Result<Outcome> {
        ssh(&self.scene, &self.scene.stranger)
    }

    fn begin_trial(&self) -> Result<()> {
        expect(&self.run("guard add 22/tcp")?, 0, &["ROLLS BACK in 120 seconds"])?;
        assert_eq!(self.stranger_at_ssh()?, Outcome::Dropped);
        Ok(())
    }
}

fn joined(scene: &Scene) -> Result<(Server, Packaged)> {
    let ((server, code), host) = (join::prepared(scene)?, Packaged::new(scene)?);
    host.sh(&format!("tyler-agent join {code} --nft-ports {PORT} --ca-file /etc/tyler/ca.pem"))?.success()?;
    Ok((server, host))
}

#[test]
fn guards_come_and_go_and_the_rest_of_the_file_stays() -> Result<()> {
    let scene = Scene::new()?;
    let ((_server, host), _web) = (joined(&scene)?, scene.guarded.echo(9000)?);
    let file = || scene.guarded.sh(&format!("stat -c %a {ENV_FILE}; ls etc/tyler; cat {ENV_FILE}"));
    scene.guarded.sh(&format!("echo '# mine' >> {ENV_FILE}; chmod 440 {ENV_FILE}"))?;
    let (before, web) = (file()?, (scene.guarded.v4, 9000));
    expect(&host.sh("tyler-agent doctor")?, 0, &["not guarded", "9000/tcp (system-"])?;
    for (words, status, said) in [
        ("add 9000@games", 1, "does not read the list games"),
        ("add 9000/sctp", 2, "tcp or udp"),
        ("add 9000 --nft-ports 1", 1, "set it there instead"),
        ("add 8920/tcp", 0, "already"),
        ("remove 9000", 1, "not among the guards"),
        ("remove 8920@games", 1, "not among the guards"),
        ("confirm", 1, "no guard waits"),
    ] {
        expect(&host.sh(&format!("tyler-agent guard {words}"))?, status, &[said])?;
        assert_eq!(file()?, before);
    }

    expect(&host.sh("tyler-agent guard add 9000")?, 0, &["Guarded now: 8920@default, 9000@default."])?;
    assert_eq!((scene.member.tcp(web)?, scene.stranger.tcp(web)?), (Outcome::Answered, Outcome::Dropped));
    assert_eq!(file()?, before.replace("NFT_PORTS=8920", "NFT_PORTS=8920,9000"));
    assert!(!host.sh("tyler-agent doctor")?.success()?.contains("not guarded"));
    expect(
        &host.sh("tyler-agent guard remove 9000/udp")?,
        0,
        &["No longer guarded", "8920@default, 9000/tcp@default."],
    )?;
    assert_eq!((scene.stranger.tcp(web)?, scene.stranger.udp(web)?), (Outcome::Dropped, Outcome::Answered));

    expect(&host.sh("tyler-agent guard remove 9000,8920")?, 0, &["No port is guarded now"])?;
    scene.wait_until_open(&scene.stranger)?;
    expect(&host.sh("tyler-agent --env-file /etc/tyler/agent.env restore; tyler-agent doctor")?, 0, &["8920/tcp"])?;
    expect(&host.sh("tyler-agent guard add 8920")?, 0, &["Guarded now: 8920@default."])?;
    assert_eq!(file()?, before);
    scene.expect_member_only()
}

#[test]
fn a_change_that_the_service_does_not_take_is_undone() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, host) = joined(&scene)?;
    let before = scene.guarded.sh(&format!("cat {ENV_FILE}"))?;
    for (flags, said) in [("--nft-ports 8920", "does not take its guards"), ("--transport slip", "journalctl")] {
        scene.guarded.write("unit-flags", flags)?;
        expect(&host.sh("tyler-agent guard add 9000")?, 1, &["left as it was", said])?;
        assert_eq!(scene.guarded.sh(&format!("cat {ENV_FILE}"))?, before);
        scene.expect_member_only()?;
    }
    Ok(())
}

#[test]
fn with_no_service_it_says_what_is_left_to_do() -> Result<()> {
    let host = ByHand::new("9000")?;
    expect(&host.run("guard add 8920")?, 0, &["not in force yet", "stop the agent and start it again"])?;
    host.agent.stop(libc::SIGTERM)?;
    expect(&host.run("guard add 22/tcp")?, 1, &["only a running agent", "--no-confirm"])?;
    assert_eq!(host.guards_in_file()?, "9000,8920");
    expect(&host.run("guard add 22/tcp --no-confirm")?, 0, &["not in force yet"])?;
    let _agent = ByHand::start(&host.scene, "true")?;
    assert_eq!(host.stranger_at_ssh()?, Outcome::Dropped);
    host.scene.expect_member_only()
}

#[test]
fn only_a_new_login_from_elsewhere_confirms_a_guard_on_ssh() -> Result<()> {
    let host = ByHand::new("8920")?;
    let (scene, door) = (&host.scene, (host.scene.guarded.v4, SSH));
    host.begin_trial()?;
    assert_eq!(status(scene)?["unconfirmed"]["guards"][0], "22/tcp@default");
    expect(&host.run("doctor")?, 0, &["not confirmed yet"])?;
    expect(&host.run("guard add 9000")?, 1, &["still waits"])?;
    expect(&host.confirm(&host.login)?, 1, &["began before the guard", "NEW login"])?;
    expect(&host.confirm(&scene.guarded.connect(door)?)?, 1, &["from the host itself"])?;
    expect(&host.confirm(&scene.member.connect((scene.guarded.v4, PORT))?)?, 1, &["NEW login"])?;
    expect(&host.run("guard confirm")?, 1, &["NEW login", "--no-confirm"])?;
    assert_eq!(host.guards_in_file()?, "8920");
    assert!(!scene.guarded.sh("cat state/policy.json")?.contains("22/tcp"));

    expect(&host.confirm(&scene.member.connect(door)?)?, 0, &["is confirmed", "8920@default, 22/tcp@default."])?;
    assert_eq!(host.guards_in_file()?, "8920,22/tcp");
    let status = status(scene)?;
    assert!(status["unconfirmed"].is_null() && !status["warnings"].to_string().contains("confirm"), "{status}");
    host.agent.stop(libc::SIGTERM)?;
    assert_eq!(host.stranger_at_ssh()?, Outcome::Dropped);
    reboot(scene)?;
    let _agent = ByHand::start(scene, NEXT_BOOT)?;
    assert_eq!((ssh(scene, &scene.member)?, host.stranger_at_ssh()?), (Outcome::Answered, Outcome::Dropped));
    Ok(())
}

#[test]
fn a_guard_on_ssh_that_is_not_confirmed_rolls_back() -> Result<()> {
    let host = ByHand::new("8920")?;
    let (scene, door) = (&host.scene, (host.scene.guarded.v4, SSH));
    expect(&host.run("guard add 22/tcp --confirm-within 3s")?, 0, &["ROLLS BACK in 3 seconds"])?;
    // The owner is shut out, and nothing asks the agent.
    host.server.command(&format!("grant revoke {}", scene.member.v4))?;
    host.agent.wait_for_log("rolled back", 1)?;
    assert_eq!((ssh(scene, &scene.member)?, host.stranger_at_ssh()?), (Outcome::Answered, Outcome::Answered));
    scene.wait_until_closed(&scene.stranger)?;
    expect(&host.confirm(&scene.member.connect(door)?)?, 1, &["rolled back"])?;
    expect(&host.run("doctor")?, 0, &["rolled back"])?;
    expect(&host.run("status")?, 0, &["rolled back"])?;
    assert_eq!(host.guards_in_file()?, "8920");
    host.run("guard remove 22/tcp")?.success()?;
    assert!(!host.run("status")?.success()?.contains("rolled back"));

    grant(&host.server, &scene.member)?;
    host.begin_trial()?;
    expect(&host.run("guard remove 22/tcp")?, 0, &["Guarded now: 8920@default."])?;
    assert_eq!(host.stranger_at_ssh()?, Outcome::Answered);
    host.begin_trial()?;
    expect(&host.run("guard add 22/tcp --no-confirm")?, 0, &["NFT_PORTS=8920,22/tcp"])?;
    assert_eq!(host.stranger_at_ssh()?, Outcome::Dropped);
    Ok(())
}

#[test]
fn whatever_ends_the_agent_ends_the_trial() -> Result<()> {
    for guards in ["8920", "none"] {
        let mut host = ByHand::new(guards)?;
        host.begin_trial()?;
        host.agent.stop(libc::SIGTERM)?;
        assert_eq!(host.stranger_at_ssh()?, Outcome::Answered);
        host.agent = ByHand::start(&host.scene, "true")?;
        assert_eq!(host.stranger_at_ssh()?, Outcome::Answered);

        // A crash, and then: a start, one with bad settings, `restore`, and a boot that loads a saved ruleset.
        let (bad_start, restore) = ("run --transport slip", "restore");
        for (command, script) in [(None, "true"), (Some(bad_start), "true"), (Some(restore), "true"), (None, NEXT_BOOT)]
        {
            host.begin_trial()?;
            host.agent.stop(libc::SIGKILL)?;
            if let Some(command) = command {
                host.run(command)?;
                assert_eq!(host.stranger_at_ssh()?, Outcome::Answered, "{guards}: {command}");
            }
            host.agent = ByHand::start(&host.scene, script)?;
            assert_eq!(host.stranger_at_ssh()?, Outcome::Answered, "{guards}: {script}");
            host.agent.wait_for_log("rolled back", 1)?;
        }
        assert_eq!(host.guards_in_file()?, guards);

        // Once the settings have the guard, nothing takes it for a trial's.
        host.run("guard add 22/tcp --no-confirm")?.success()?;
        host.agent.stop(libc::SIGTERM)?;
        ByHand::start(&host.scene, "true")?.stop(libc::SIGKILL)?;
        host.scene.guarded.sh("test ! -e state/trial.json")?;
        host.run(bad_start)?;
        assert_eq!(host.stranger_at_ssh()?, Outcome::Dropped);
    }
    Ok(())
}

#[test]
fn a_change_that_would_shut_out_a_login_is_not_made() -> Result<()> {
    let host = ByHand::new("8920")?;
    let (scene, owner) = (&host.scene, host.scene.lab.host("owner")?);
    host.server.command(&format!("grant revoke {}", scene.member.v4))?;
    scene.wait_until_closed(&scene.member)?;
    let _login = owner.connect((scene.guarded.v4, SSH))?;
    for words in ["22/tcp", "9000,1-100", "22/tcp --no-confirm"] {
        let said = ["held back", &owner.v4.to_string(), "grant add", "left as it was"];
        expect(&host.run(&format!("guard add {words}"))?, WOULD_LOCK_OUT, &said)?;
    }
    // The running agent has not read this exemption, and so makes its own check.
    scene.guarded.sh(&format!("echo ALWAYS_ALLOW_IPS={} >> agent.env", owner.v4))?;
    expect(&host.run("guard add 22/tcp")?, WOULD_LOCK_OUT, &["held back"])?;
    assert_eq!((host.guards_in_file()?.as_str(), ssh(scene, &owner)?), ("8920", Outcome::Answered));
    assert!(!host.run("status")?.success()?.contains("back"));
    grant(&host.server, &owner)?;
    scene.wait_until_open(&owner)?;
    host.begin_trial()
}

#[test]
fn a_second_list_on_ssh_needs_no_trial_and_the_owners_list_cannot_go() -> Result<()> {
    let scene = Scene::new()?;
    let (server, host, _ssh) = (scene.server()?, Packaged::new(&scene)?, scene.guarded.echo(SSH)?);
    grant(&server, &scene.member)?;
    server.command("list add ssh")?;
    let code = join::code(&server, "door --list default --list ssh")?;
    let _login = scene.member.connect((scene.guarded.v4, SSH))?;
    let join = format!("tyler-agent join {code} --nft-ports 22/tcp --no-confirm --ca-file /etc/tyler/ca.pem");
    expect(&host.sh(&join)?, 0, &["Guarded now: 22/tcp@default."])?;
    assert!(!host.sh("tyler-agent guard add 22/tcp@ssh")?.success()?.contains("ROLLS BACK"));
    expect(&host.sh("tyler-agent guard remove 22/tcp")?, WOULD_LOCK_OUT, &["held back"])?;
    assert_eq!(scene.guarded.sh(&format!("grep NFT_PORTS {ENV_FILE}"))?, "NFT_PORTS=22/tcp,22/tcp@ssh\n");
    assert_eq!((ssh(&scene, &scene.member)?, ssh(&scene, &scene.stranger)?), (Outcome::Answered, Outcome::Dropped));
    Ok(())
}

#[test]
fn giving_up_a_trial_leaves_the_guards_within_its_range() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, host) = joined(&scene)?;
    for wait in ["true", "until tyler-agent status | grep -q 'rolled back'; do sleep 0.1; done"] {
        let time = if wait == "true" { "2m" } else { "1s" };
        host.sh(&format!("tyler-agent guard add 20-9000 --confirm-within {time}; {wait}"))?.success()?;
        expect(&host.sh("tyler-agent guard remove 20-9000@default")?, 0, &["Guarded now: 8920@default."])?;
        scene.expect_member_only()?;
    }
    Ok(())
}

#[test]
fn doctor_goes_by_what_is_in_force() -> Result<()> {
    let host = ByHand::new("8920")?;
    let _web = host.scene.guarded.echo(9000)?;
    host.begin_trial()?;
    host.agent.stop(libc::SIGKILL)?;
    expect(&host.run("doctor")?, 0, &["STILL in force", "start the agent"])?;
    expect(&host.run("guard confirm")?, 1, &["STILL in force", "start the agent"])?;
    host.scene.guarded.sh("sed -i s/=8920/=8920,9000/ agent.env")?;
    expect(&host.run("doctor")?, 0, &["9000/tcp (system-", "not in force until"])?;
    host.run("uninstall")?.success()?;
    expect(&host.run("doctor")?, 0, &["8920/tcp (system-"])
}

#[test]
fn an_edit_by_hand_opens_nothing_unsaid_and_skips_no_trial() -> Result<()> {
    let scene = Scene::new()?;
    let ((_server, host), _ssh) = (joined(&scene)?, scene.guarded.echo(SSH)?);
    let set = |guards: &str| scene.guarded.sh(&format!("sed -i 's|^NFT_PORTS=.*|NFT_PORTS={guards}|' {ENV_FILE}"));
    for words in ["remove 9000/tcp", "add 9001/tcp"] {
        expect(&host.sh("tyler-agent guard add 9000/tcp")?, 0, &["nothing listens on 9000/tcp"])?;
        set("8920")?;
        expect(&host.sh(&format!("tyler-agent guard {words}"))?, 0, &["closes it: 9000/tcp@default."])?;
    }

    set("8920,9001/tcp,22/tcp")?;
    for words in ["add 8920", "add 9000", "remove 9001/tcp"] {
        expect(&host.sh(&format!("tyler-agent guard {words}"))?, 1, &["no rollback", "guard add 22/tcp"])?;
    }
    expect(&host.sh("tyler-agent guard add 22/tcp")?, 0, &["ROLLS BACK"])?;
    host.sh("systemctl restart")?.success()?;
    assert_eq!(ssh(&scene, &scene.stranger)?, Outcome::Answered);
    Ok(())
}

#[test]
fn the_way_around_the_lockout_check_that_a_refusal_offers_works() -> Result<()> {
    let scene = Scene::new()?;
    let ((_server, host), _ssh) = (joined(&scene)?, scene.guarded.echo(SSH)?);
    let _login = scene.stranger.connect((scene.guarded.v4, SSH))?;
    expect(&host.sh("tyler-agent guard add 22/tcp")?, WOULD_LOCK_OUT, &["ALLOW_LOCKOUT=true in the agent's env file"])?;
    expect(
        &host.sh("echo ALLOW_LOCKOUT=true >> /etc/tyler/agent.env; tyler-agent guard add 22/tcp")?,
        0,
        &["ROLLS BACK"],
    )
}
