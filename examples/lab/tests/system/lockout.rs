//! No change of settings shuts out whoever is connected by SSH. An echo service stands in for the SSH server.

use anyhow::Result;
use tyler_lab::{Host, Outcome, Process, Settings, binary, command, wait_until};

use crate::scene::{PORT, Scene, expect_silence, grant};
use crate::steps::{
    DEFAULT_DROP, NEXT_BOOT, OLD_RULESET, PATIENCE, READ_ONLY, SSH, WOULD_LOCK_OUT, echoes, expect, prepared, reboot,
};
use crate::steps::{restart, run, start_after, started, wait_for_warning};

pub const BOTH: &str = "8920,22/tcp";

pub fn ssh(scene: &Scene, from: &Host) -> Result<Outcome> {
    from.tcp((scene.guarded.v4, SSH))
}

pub fn wait_until_ssh_is_guarded(scene: &Scene) -> Result<()> {
    scene.stranger.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Dropped)
}

/// The owner still gets in, the agent has said why, and the other guard holds.
pub fn expect_held_back(scene: &Scene, owner: &Host, agent: &Process) -> Result<()> {
    agent.wait_for_log("held back", 1)?;
    assert_eq!(ssh(scene, owner)?, Outcome::Answered);
    scene.expect_member_only()
}

#[test]
fn a_first_start_stops_for_an_ssh_login_until_it_is_authorized_and_never_again() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let settings = scene.agent_settings(&server)?.with("NFT_PORTS", "22,8920");
    let _ssh = scene.guarded.echo(22)?;
    let _login = scene.member.connect((scene.guarded.v4, 22))?;
    let advice = [&scene.member.v4.to_string(), "grant add", "ALWAYS_ALLOW_IPS", "ALLOW_LOCKOUT=true"];
    for line in ["run", "restore", "run"] {
        expect(&run(&scene, &settings, line)?, WOULD_LOCK_OUT, &advice)?;
        assert_eq!(ssh(&scene, &scene.member)?, Outcome::Answered);
        expect_silence(&scene.stranger, &[scene.guarded.v4])?;
    }
    grant(&server, &scene.member)?;
    let agent = scene.agent_with(&settings)?;
    assert_eq!(agent.logged("only the always-allowed"), [""; 0]);
    scene.expect_member_only()?;
    agent.stop(libc::SIGTERM)?;

    let later_starts = [
        "rm state/state.jsonl".to_owned(),
        "rm state/installed; echo damaged > state/state.jsonl".to_owned(),
        format!("rm state/*; {READ_ONLY}"),
    ];
    for script in later_starts {
        reboot(&scene)?;
        let _held = scene.stranger.connect((scene.guarded.v4, 22))?;
        let agent = start_after(&scene, &settings, &script)?;
        agent.wait_for_log("applied snapshot", 1)?;
        assert_eq!(scene.stranger.tcp((scene.guarded.v4, 22))?, Outcome::Dropped, "{script}");
        agent.stop(libc::SIGTERM)?;
    }
    Ok(())
}

#[test]
fn the_lockout_check_finds_other_ssh_ports_and_heeds_each_way_forward() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let first_start = |changes: &[(&str, &str)], status| {
        scene.guarded.sh("nft flush ruleset; rm -rf state")?;
        let _login = scene.stranger.connect((scene.guarded.v6, PORT))?;
        expect(&run(&scene, &settings.clone().with_all(changes), "restore")?, status, &[])
    };
    let ssh = ("SSH_CONNECTION", "2001:db8::9 50000 2001:db8::1 8920");
    first_start(&[], 0)?;
    first_start(&[ssh], WOULD_LOCK_OUT)?;
    first_start(&[ssh, ("ALWAYS_ALLOW_INTERFACES", "wg*")], WOULD_LOCK_OUT)?;
    first_start(&[ssh, ("ALWAYS_ALLOW_INTERFACES", "eth*")], 0)?;
    first_start(&[ssh, ("ALWAYS_ALLOW_IPS", &scene.stranger.v6.to_string())], 0)?;
    first_start(&[ssh, ("ALLOW_LOCKOUT", "true")], 0)?;

    // The check knows an SSH server by its name, so any listener will do under that name.
    let mut sshd = command("python3");
    let script = "import socket, time; open('/proc/self/comm', 'w').write('sshd'); s = socket.create_server(('', 2222)); time.sleep(600)";
    sshd.args(["-c", script]);
    let _sshd = scene.guarded.spawn(sshd)?;
    scene.stranger.wait_for_tcp((scene.guarded.v4, 2222), Outcome::Answered)?;
    let _login = scene.stranger.connect((scene.guarded.v4, 2222))?;
    first_start(&[("NFT_PORTS", "2222")], WOULD_LOCK_OUT)?;
    first_start(&[("NFT_PORTS", "2222"), ("ALWAYS_ALLOW_INTERFACES", "eth0")], 0)
}

#[test]
fn an_added_ssh_guard_is_held_back_alone_across_reboots_until_the_owner_is_admitted() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let agent = scene.agent_with(&settings)?;
    let login = owner.connect((scene.guarded.v4, SSH))?;
    let settings = settings.with("NFT_PORTS", BOTH);
    let agent = restart(&scene, agent, &settings)?;
    expect_held_back(&scene, &owner, &agent)?;
    assert!(echoes(&login, PATIENCE)?);
    wait_for_warning(&server, "port 22 is NOT guarded")?;
    expect(&run(&scene, &settings, "doctor")?, 1, &["held back", &owner.v4.to_string(), "ALLOW_LOCKOUT"])?;

    drop(login);
    agent.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    // As on a full disk, which has room for the refusal alone.
    scene.guarded.sh("rm state/policy.json")?;
    expect(&run(&scene, &settings, "restore")?, WOULD_LOCK_OUT, &["held back"])?;
    let agent = started(&scene, &settings, "true")?;
    expect_held_back(&scene, &owner, &agent)?;

    let _scanner = scene.stranger.connect((scene.guarded.v4, SSH))?;
    grant(&server, &owner)?;
    scene.wait_until_open(&owner)?;
    let login = owner.connect((scene.guarded.v4, SSH))?;
    wait_until_ssh_is_guarded(&scene)?;
    assert!(echoes(&login, PATIENCE)?);
    expect(&run(&scene, &settings, "doctor")?, 0, &[])
}

#[test]
fn a_refused_first_start_stays_refused_after_a_reboot() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (settings, _ssh) = (settings.with("NFT_PORTS", "22/tcp"), scene.guarded.echo(SSH)?);
    let login = scene.stranger.connect((scene.guarded.v4, SSH))?;
    expect(&run(&scene, &settings, "run")?, WOULD_LOCK_OUT, &[])?;
    drop(login);
    for line in ["restore", "run"] {
        expect(&run(&scene, &settings, line)?, WOULD_LOCK_OUT, &["held back"])?;
        assert_eq!(scene.guarded.sh("nft list ruleset")?, "");
    }
    let _agent = started(&scene, &settings.with("ALLOW_LOCKOUT", true), "true")?;
    wait_until_ssh_is_guarded(&scene)
}

#[test]
fn each_slip_on_a_guarded_ssh_port_is_held_back_and_strangers_stay_out() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_IPS", owner.v4);
    let mut agent = scene.agent_with(&settings)?;
    let slips = [(&owner, ("ALWAYS_ALLOW_IPS", "192.0.2.1")), (&scene.member, ("NFT_PORTS", "8920,22/tcp@shh"))];
    for (who, slip) in slips {
        let login = who.connect((scene.guarded.v4, SSH))?;
        agent = restart(&scene, agent, &settings.clone().with_all(&[slip]))?;
        expect_held_back(&scene, who, &agent)?;
        assert_eq!((ssh(&scene, &scene.stranger)?, echoes(&login, PATIENCE)?), (Outcome::Dropped, true));
        if slip.0 == "ALWAYS_ALLOW_IPS" {
            expect_silence(who, &[scene.guarded.v4])?;
        }
        agent = restart(&scene, agent, &settings)?;
        assert_eq!(agent.logged("held back"), [""; 0]);
    }

    let login = owner.connect((scene.guarded.v4, SSH))?;
    let _agent = restart(&scene, agent, &settings.with("ALWAYS_ALLOW_IPS", "").with("ALLOW_LOCKOUT", true))?;
    assert_eq!((ssh(&scene, &owner)?, echoes(&login, PATIENCE)?), (Outcome::Dropped, true));
    Ok(())
}

#[test]
fn a_slip_that_is_undone_before_a_reboot_leaves_nothing_behind() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    server.command("list add ssh")?;
    server.command(&format!("grant add {} --list ssh", owner.v4))?;
    let key = server.add_agent("both --list default --list ssh")?;
    let right = settings.with("NFT_PORTS", "8920,22/tcp@ssh").with("API_KEY", key.get("API_KEY")?);
    let agent = scene.agent_with(&right)?;
    let login = owner.connect((scene.guarded.v4, SSH))?;
    let agent = restart(&scene, agent, &right.clone().with("NFT_PORTS", BOTH))?;
    expect_held_back(&scene, &owner, &agent)?;
    drop(login);
    wait_until("the login to end", || Ok(scene.guarded.sh("ss -Htn state established sport = :22")?.is_empty()))?;
    agent.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    let agent = started(&scene, &right, NEXT_BOOT)?;
    assert_eq!((ssh(&scene, &scene.member)?, ssh(&scene, &owner)?), (Outcome::Dropped, Outcome::Answered));
    assert_eq!(agent.logged("held back"), [""; 0]);
    Ok(())
}

#[test]
fn a_start_after_uninstall_is_checked_and_restore_does_not_undo_the_way_out() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let settings = settings.with("NFT_PORTS", BOTH);
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    run(&scene, &Settings::default(), "uninstall")?.success()?;
    expect(&run(&scene, &settings, "restore")?, WOULD_LOCK_OUT, &[])?;
    assert_eq!(ssh(&scene, &owner)?, Outcome::Answered);

    // The gate names its folder, so only a folder that has moved is not found.
    let elsewhere =
        || scene.guarded.run(Settings::default().with("STATE_DIR", "staet").command("tyler-agent", &["uninstall"])?);
    run(&scene, &settings.clone().with("ALLOW_LOCKOUT", true), "restore")?.success()?;
    scene.guarded.sh("mv state moved")?;
    expect(&elsewhere()?, 0, &["NO lockout check", "--state-dir"])?;
    scene.guarded.sh("mv moved state")?;
    expect(&elsewhere()?, 0, &["no rules", "NO lockout check"])?;
    run(&scene, &settings, "restore")?.success()?;
    scene.guarded.run(settings.clone().with("STATE_DIR", "third").command("tyler-agent", &["restore"])?)?.success()?;
    assert_eq!(elsewhere()?.stderr, "");
    let _login = owner.connect((scene.guarded.v4, SSH))?;
    expect_held_back(&scene, &owner, &started(&scene, &settings, "true")?)
}

#[test]
fn an_edit_that_first_meets_a_reboot_waits_for_an_admitted_login() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let _ssh = scene.guarded.echo(SSH)?;
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    let agent = started(&scene, &settings.with("NFT_PORTS", BOTH), NEXT_BOOT)?;
    expect_held_back(&scene, &scene.stranger, &agent)?;
    let _login = scene.member.connect((scene.guarded.v4, SSH))?;
    wait_until_ssh_is_guarded(&scene)
}

#[test]
fn a_known_login_is_not_taken_for_a_scanner_on_the_port_that_sshds_settings_name() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(2222)?);
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    let _logins = [owner.connect((scene.guarded.v4, 2222))?, scene.member.connect((scene.guarded.v4, 2222))?];
    let files = format!(
        "mkdir -p etc/ssh run/systemd/sessions; echo 'Port 2222' > etc/ssh/sshd_config; cp -rL /etc/ssl etc/ || true; \
         echo REMOTE_HOST={} > run/systemd/sessions/1; mount --bind etc /etc; mount --bind run /run",
        owner.v4
    );
    for script in [&files, "mount --bind etc /etc; mount --bind run /run"] {
        let agent = started(&scene, &settings.clone().with("NFT_PORTS", "8920,2222"), script)?;
        agent.wait_for_log("port 2222 is NOT guarded", 1)?;
        owner.wait_for_tcp((scene.guarded.v4, 2222), Outcome::Answered)?;
        agent.stop(libc::SIGTERM)?;
    }
    Ok(())
}

#[test]
fn the_host_chain_is_not_taken_from_a_port_that_nothing_else_opens() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let _ssh = scene.guarded.echo(SSH)?;
    scene.guarded.sh(&format!("nft '{DEFAULT_DROP}'"))?;
    let settings = settings.with("NFT_PORTS", BOTH);
    let mut agent = scene.agent_with(&settings)?;
    let _login = scene.member.connect((scene.guarded.v4, SSH))?;
    for slip in [("NFT_PORTS", "8920"), ("NFT_TABLE", "inet fliter"), ("NFT_CHAIN", "input")] {
        agent = restart(&scene, agent, &settings)?;
        agent = restart(&scene, agent, &settings.clone().with_all(&[slip]))?;
        expect_held_back(&scene, &scene.member, &agent)?;
    }

    // The host's rules may load after the agent starts, and one at a time.
    let settings = settings.with("NFT_PORTS", "8920");
    restart(&scene, agent, &settings)?.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    let agent = started(&scene, &settings, NEXT_BOOT)?;
    DEFAULT_DROP.splitn(2, "; ").try_for_each(|command| scene.guarded.sh(&format!("nft '{command}'")).map(drop))?;
    scene.member.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Answered)?;
    expect_held_back(&scene, &scene.member, &agent)?;

    scene.guarded.sh("nft add rule inet filter input tcp dport 22 accept")?;
    agent.stop(libc::SIGTERM)?;
    let _agent = started(&scene, &settings, NEXT_BOOT)?;
    scene.stranger.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Answered)
}

#[test]
fn with_the_state_lost_the_gate_itself_says_what_was_in_force() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let settings = settings.with("NFT_PORTS", BOTH);
    scene.agent_with(&settings.clone().with("ALWAYS_ALLOW_IPS", owner.v4))?.stop(libc::SIGTERM)?;
    let _login = owner.connect((scene.guarded.v4, SSH))?;
    let agent = started(&scene, &settings, "rm state/policy.json")?;
    expect_held_back(&scene, &owner, &agent)?;
    wait_until_ssh_is_guarded(&scene)
}

#[test]
fn the_first_releases_copy_of_the_settings_tells_an_uninstall_from_a_boot() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (settings, _ssh) = (settings.with("NFT_PORTS", BOTH), scene.guarded.echo(SSH)?);
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    for (written, outcome) in [("2001-01-01", Outcome::Dropped), ("now", Outcome::Answered)] {
        reboot(&scene)?;
        let _login = scene.stranger.connect((scene.guarded.v4, SSH))?;
        let copy = format!("echo NFT_PORTS={BOTH} > state/last-good.env; touch -d {written} state/last-good.env");
        started(&scene, &settings, &copy)?.stop(libc::SIGTERM)?;
        assert_eq!(ssh(&scene, &scene.stranger)?, outcome, "{written}");
    }
    Ok(())
}

#[test]
fn an_upgrade_does_not_cut_a_login_that_came_by_a_redirect() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (settings, redirected) = (settings.with("NFT_PORTS", BOTH), (scene.guarded.v4, 2200));
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    scene.guarded.sh(&format!(
        "rm state/policy.json; nft 'flush ruleset\n{OLD_RULESET}'; nft delete table inet filter; nft 'table inet mine \
         {{ chain nat {{ type nat hook prerouting priority dstnat; tcp dport 2200 redirect to :22; }}; }}'"
    ))?;
    let login = owner.connect(redirected)?;
    let agent = started(&scene, &settings, "true")?;
    agent.wait_for_log("held back", 1)?;
    assert_eq!((echoes(&login, PATIENCE)?, owner.tcp(redirected)?), (true, Outcome::Answered));
    assert_eq!(ssh(&scene, &scene.stranger)?, Outcome::Dropped);
    grant(&server, &owner)?;
    scene.stranger.wait_for_tcp(redirected, Outcome::Dropped)?;
    assert!(echoes(&login, PATIENCE)?);
    Ok(())
}

#[test]
fn a_held_back_host_chain_moves_to_a_new_table_but_outlasts_a_stopped_firewall() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (settings, _ssh) = (settings.with("NFT_PORTS", BOTH), scene.guarded.echo(SSH)?);
    scene.guarded.sh(&format!("nft '{DEFAULT_DROP}'"))?;
    let agent = scene.agent_with(&settings)?;
    let _login = scene.member.connect((scene.guarded.v4, SSH))?;
    let settings = settings.with("NFT_TABLE", "inet fw");
    let agent = restart(&scene, agent, &settings)?;
    expect_held_back(&scene, &scene.member, &agent)?;
    scene.guarded.sh(&format!("nft 'delete table inet filter; {}'", DEFAULT_DROP.replace("inet filter", "inet fw")))?;
    scene.member.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Answered)?;
    scene.expect_member_only()?;

    let settings = settings.with("NFT_PORTS", "8920");
    let agent = restart(&scene, agent, &settings)?;
    expect_held_back(&scene, &scene.member, &agent)?;
    scene.guarded.sh("nft delete table inet fw")?;
    let agent = restart(&scene, agent, &settings)?;
    scene.guarded.sh(&format!("nft '{}'", DEFAULT_DROP.replace("inet filter", "inet fw")))?;
    scene.member.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Answered)?;
    expect_held_back(&scene, &scene.member, &agent)
}

#[test]
fn uninstall_after_a_flush_clears_the_default_folder_and_the_one_that_the_packages_settings_name() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    let installed = format!("STATE_DIR={}/state\nAPI_KEY_FILE=/absent\n", scene.guarded.folder().display());
    scene.guarded.sh("mkdir -p etc/tyler lib; : > own.env")?;
    scene.guarded.write("etc/tyler/agent.env", installed)?;
    for (line, left) in [("--env-file own.env uninstall", "state/policy.json\n"), ("uninstall", "")] {
        scene.guarded.sh("cp -aT state lib/tyler-agent")?;
        let script = format!("mount --bind etc /etc; mount --bind lib /var/lib; exec \"$0\" {line}");
        let mut shell = command("unshare");
        shell.args(["--mount", "sh", "-ec", &script]).arg(binary("tyler-agent")?);
        scene.guarded.run(shell)?.success()?;
        assert_eq!(scene.guarded.sh("grep -l 8920 state/policy.json lib/*/policy.json || true")?, left);
    }
    Ok(())
}

#[test]
fn a_cache_that_missed_a_revoke_does_not_vouch_for_a_login() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    grant(&server, &owner)?;
    let agent = scene.agent_with(&settings)?;
    scene.guarded.sh("cp state/state.jsonl old")?;
    server.command(&format!("grant revoke {}", owner.v4))?;
    agent.wait_for_log("applied snapshot", 2)?;
    agent.stop(libc::SIGKILL)?;
    server.process.stop(libc::SIGKILL)?;
    let _login = owner.connect((scene.guarded.v4, SSH))?;
    let agent = start_after(&scene, &settings.with("NFT_PORTS", BOTH), "cp old state/state.jsonl")?;
    expect_held_back(&scene, &owner, &agent)?;
    // One whom the gate admits does vouch.
    let _member = scene.member.connect((scene.guarded.v4, SSH))?;
    wait_until_ssh_is_guarded(&scene)
}
