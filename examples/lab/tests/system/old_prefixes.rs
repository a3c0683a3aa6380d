//! Under release 0.1.0 a prefix of interfaces covered the uplink. An upgrade ends that, and shuts no owner out of SSH.

use anyhow::Result;
use tyler_lab::{Host, Outcome};

use crate::lockout::BOTH;
use crate::scene::{PORT, Scene, grant};
use crate::steps::{NEXT_BOOT, NO_LOGIND, OLD_RULESET, SSH, expect, prepared, restart, run, start_after, started};

/// Release 0.1.0 kept none of them.
const LOSE_RECORDS: &str = "rm state/policy.json state/routed.json state/*prefixes*";
const UPLINK: &str = "ip route add default dev eth0";

/// Writes the settings as the units of release 0.1.0 did in an earlier boot.
fn old_copy(prefix: &str) -> String {
    let file = "state/last-good.env";
    format!("printf 'NFT_PORTS={BOTH}\\nALWAYS_ALLOW_INTERFACES={prefix}\\n' > {file}; touch -d 2001-01-01 {file}")
}

fn old_gate(prefix: &str) -> String {
    format!("nft 'flush ruleset\n{}'; nft delete table inet filter", OLD_RULESET.replace("wg*", prefix))
}

/// The gate and the state of release 0.1.0, with a prefix that covers `eth0`.
fn old_host() -> String {
    format!("{}; {LOSE_RECORDS}; {}", old_gate("eth*"), old_copy("eth*"))
}

#[test]
fn an_upgrade_by_reboot_keeps_the_first_releases_uplink_for_ssh_alone_until_an_admitted_login() -> Result<()> {
    for (prefix, is_network_late) in [("eth*", false), ("eth*", true), ("br-*", false), ("br-*", true)] {
        let scene = Scene::new()?;
        let (_server, settings) = prepared(&scene)?;
        let (_ssh, ssh) = (scene.guarded.echo(SSH)?, (scene.guarded.v4, SSH));
        let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", prefix);
        let as_before = if prefix == "eth*" { Outcome::Answered } else { Outcome::Dropped };
        scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
        scene.guarded.sh(&format!("nft flush ruleset; {LOSE_RECORDS}; {}", old_copy(prefix)))?;
        if is_network_late {
            run(&scene, &settings, "restore")?.success()?;
        } else {
            scene.guarded.sh(UPLINK)?;
            expect(&run(&scene, &settings.clone().with("LOG_LEVEL", "loud"), "run")?, 2, &[])?;
            scene.expect_member_only()?;
            assert_eq!(scene.stranger.tcp(ssh)?, as_before, "{prefix} with bad settings");
        }
        let mut agent = started(&scene, &settings, NO_LOGIND)?;
        if is_network_late {
            scene.guarded.sh("ip link add wwan0 up type veth; ip route add default dev wwan0 metric 700")?;
            agent = restart(&scene, agent, &settings)?;
            scene.guarded.sh(UPLINK)?;
            scene.stranger.wait_for_tcp((scene.guarded.v4, PORT), Outcome::Dropped)?;
        }
        for _ in 0..2 {
            scene.expect_member_only()?;
            assert_eq!(scene.stranger.tcp(ssh)?, as_before, "{prefix}, late network: {is_network_late}");
            assert_eq!(agent.logged("open to everyone who comes by eth0").is_empty(), prefix != "eth*");
            agent.stop(libc::SIGTERM)?;
            agent = started(&scene, &settings, NO_LOGIND)?;
        }
        let login = scene.member.connect(ssh)?;
        scene.stranger.wait_for_tcp(ssh, Outcome::Dropped)?;
        agent.stop(libc::SIGTERM)?;
        // The unit of release 0.1.0 may still be there to write its copy.
        drop(login);
        started(&scene, &settings, &format!("nft flush ruleset; {}", old_copy(prefix)))?;
        assert_eq!(scene.stranger.tcp(ssh)?, Outcome::Dropped);
    }
    Ok(())
}

#[test]
fn the_first_releases_uplink_is_kept_only_by_its_copy_of_the_settings_and_outlasts_a_bare_connection() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (_ssh, ssh) = (scene.guarded.echo(SSH)?, (scene.guarded.v4, SSH));
    let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "eth*");
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    let lose_records = &format!("nft flush ruleset; {LOSE_RECORDS}");
    scene.guarded.sh(UPLINK)?;
    let agent = started(&scene, &settings, lose_records)?;
    assert_eq!(scene.stranger.tcp(ssh)?, Outcome::Dropped);
    agent.stop(libc::SIGTERM)?;
    scene.guarded.sh(&format!("{lose_records}; {}", old_copy("eth*")))?;
    let _probe = scene.member.connect(ssh)?;
    let agent = started(&scene, &settings, "mkdir -p run/systemd/sessions; mount --bind run /run")?;
    agent.wait_for_log("open to everyone who comes by eth0", 1)?;
    scene.expect_member_only()?;
    assert_eq!(scene.stranger.tcp(ssh)?, Outcome::Answered);
    scene.guarded.write("run/systemd/sessions/1", format!("REMOTE_HOST={}\n", scene.member.v4))?;
    scene.stranger.wait_for_tcp(ssh, Outcome::Dropped)
}

#[test]
fn the_first_releases_uplink_is_kept_when_a_boot_loads_its_saved_ruleset() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let _ssh = scene.guarded.echo(SSH)?;
    let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "eth*");
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    scene.guarded.sh(&old_host())?;
    run(&scene, &settings, "restore")?;
    scene.guarded.sh(UPLINK)?;
    let agent = started(&scene, &settings, NO_LOGIND)?;
    agent.wait_for_log("open to everyone who comes by eth0", 1)?;
    scene.expect_member_only()?;
    assert_eq!(scene.stranger.tcp((scene.guarded.v4, SSH))?, Outcome::Answered);
    Ok(())
}

/// A script that gives the host a history of logins, the newest last.
fn logins(scene: &Scene, hosts: &[&Host]) -> Result<String> {
    let record = |host: &&Host| {
        let time = "2026-01-01T00:00:00,000000+00:00";
        format!("[7] [01000] [ts/0] [owner] [pts/0] [laptop.example.com] [{}] [{time}]\n", host.v4)
    };
    let file = scene.guarded.write("logins", hosts.iter().map(record).collect::<String>())?;
    scene.guarded.sh(&format!("mkdir -p log; utmpdump --reverse < {file} > log/wtmp"))?;
    Ok(format!("mount --bind log /var/log; {NO_LOGIND}"))
}

#[test]
fn an_upgrade_by_reboot_with_no_copy_of_the_settings_keeps_ssh_for_the_last_login_alone() -> Result<()> {
    for is_network_late in [false, true] {
        let scene = Scene::new()?;
        let (_server, settings) = prepared(&scene)?;
        let (owner, _ssh, ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?, (scene.guarded.v4, SSH));
        let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "eth*");
        scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
        scene.guarded.sh(&format!("nft flush ruleset; {LOSE_RECORDS}"))?;
        let history = logins(&scene, &[&scene.stranger, &owner, &scene.guarded])?;
        // It comes before there is a gate.
        let _scanner = (!is_network_late).then(|| scene.stranger.connect(ssh)).transpose()?;
        let boot = if is_network_late { "\"$0\" restore" } else { UPLINK };
        let mut agent = started(&scene, &settings, &format!("{history}; {boot}"))?;
        if is_network_late {
            scene.guarded.sh(UPLINK)?;
        }
        for _ in 0..2 {
            agent.wait_for_log(&format!("admits {}", owner.v4), 1)?;
            scene.stranger.wait_for_tcp(ssh, Outcome::Dropped)?;
            assert_eq!([owner.tcp(ssh)?, owner.tcp((scene.guarded.v4, PORT))?], [Outcome::Answered, Outcome::Dropped]);
            agent.stop(libc::SIGTERM)?;
            agent = started(&scene, &settings, &history)?;
        }
        let login = scene.member.connect(ssh)?;
        owner.wait_for_tcp(ssh, Outcome::Dropped)?;
        agent.stop(libc::SIGTERM)?;
        drop(login);
        let _agent = started(&scene, &settings, &history)?;
        assert_eq!(owner.tcp(ssh)?, Outcome::Dropped);
    }
    Ok(())
}

#[test]
fn an_upgrade_by_reboot_opens_no_uplink_if_the_last_login_has_another_way_in() -> Result<()> {
    for (is_member, slip) in [(true, "info"), (false, "info"), (true, "loud")] {
        let scene = Scene::new()?;
        let (server, settings) = prepared(&scene)?;
        let (inner, _ssh) = (scene.lab.host_behind(&scene.guarded, "owner")?, scene.guarded.echo(SSH)?);
        let (owner, ssh) = (if is_member { &scene.member } else { &inner }, (scene.guarded.v4, SSH));
        let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "br-*,inner*");
        scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
        scene.guarded.sh(&format!("nft flush ruleset; {LOSE_RECORDS}; {}", old_copy("br-*,inner*")))?;
        scene.guarded.sh("ip link set eth0 down name br-ex up; ip route add default dev br-ex")?;
        let agent = start_after(&scene, &settings.with("LOG_LEVEL", slip), &logins(&scene, &[owner])?)?;
        agent.wait_for_log("applied snapshot", 1)?;
        owner.wait_for_tcp(ssh, Outcome::Answered)?;
        assert_eq!(scene.stranger.tcp(ssh)?, Outcome::Dropped);
        if is_member && slip == "info" {
            server.command(&format!("grant revoke {}", owner.v4))?;
            owner.wait_for_tcp(ssh, Outcome::Dropped)?;
            scene.guarded.sh("ip route add default dev br-ex metric 9")?;
            assert_eq!(scene.stranger.tcp(ssh)?, Outcome::Dropped);
        }
    }
    Ok(())
}

#[test]
fn an_upgrade_by_restart_with_nobody_connected_keeps_the_uplink_for_ssh() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "eth*");
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    scene.guarded.sh(&format!("{}; touch state/last-good.env; {UPLINK}", old_host()))?;
    let agent = started(&scene, &settings, &logins(&scene, &[&owner])?)?;
    agent.wait_for_log("open to everyone who comes by eth0", 1)?;
    scene.expect_member_only()?;
    assert_eq!(owner.tcp((scene.guarded.v4, SSH))?, Outcome::Answered);
    Ok(())
}

#[test]
fn the_last_logins_address_outlasts_a_bare_connection_but_not_a_grant_of_its_own() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let (owner, _ssh, ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?, (scene.guarded.v4, SSH));
    let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "eth*");
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    scene.guarded.sh(&format!("nft flush ruleset; {LOSE_RECORDS}; {UPLINK}"))?;
    let _probe = scene.member.connect(ssh)?;
    let agent = started(&scene, &settings, &format!("{}; mkdir -p /run/systemd/sessions", logins(&scene, &[&owner])?))?;
    agent.wait_for_log(&format!("admits {}", owner.v4), 1)?;
    assert_eq!([owner.tcp(ssh)?, scene.stranger.tcp(ssh)?], [Outcome::Answered, Outcome::Dropped]);
    grant(&server, &owner)?;
    scene.wait_until_open(&owner)?;
    server.command(&format!("grant revoke {}", owner.v4))?;
    owner.wait_for_tcp(ssh, Outcome::Dropped)
}

#[test]
fn an_uplink_that_was_kept_for_want_of_a_cache_closes_once_the_last_login_proves_a_members() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (_ssh, ssh) = (scene.guarded.echo(SSH)?, (scene.guarded.v4, SSH));
    let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "eth*");
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    let copy = old_copy("eth*");
    scene.guarded.sh(&format!("nft flush ruleset; {LOSE_RECORDS} state/state.jsonl; {copy}; {UPLINK}"))?;
    let agent = started(&scene, &settings, &logins(&scene, &[&scene.member])?)?;
    agent.wait_for_log("applied snapshot", 1)?;
    scene.stranger.wait_for_tcp(ssh, Outcome::Dropped)?;
    scene.member.wait_for_tcp(ssh, Outcome::Answered)
}

#[test]
fn a_lost_policy_opens_nothing_and_only_the_first_releases_state_keeps_the_last_login() -> Result<()> {
    let losses = [("rm state/policy.json", false), (": > state/policy.json", false), (LOSE_RECORDS, true)];
    for (loss, is_of_first_release) in losses {
        for (slip, is_network_late) in [("loud", false), ("loud", true), ("info", false)] {
            let scene = Scene::new()?;
            let (_server, settings) = prepared(&scene)?;
            let (last, _ssh, ssh) = (scene.lab.host("last")?, scene.guarded.echo(SSH)?, (scene.guarded.v4, SSH));
            let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "br-*");
            scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
            let uplink = "ip link set eth0 down name br-ex up; ip route add default dev br-ex";
            let (before, after) = if is_network_late { ("true", uplink) } else { (uplink, "true") };
            let boot = format!("nft flush ruleset; {loss}; {}; {before}", logins(&scene, &[&last])?);
            let agent = start_after(&scene, &settings.with("LOG_LEVEL", slip), &boot)?;
            agent.wait_for_log("applied snapshot", 1)?;
            scene.guarded.sh(after)?;
            scene.wait_until_open(&scene.member)?;
            let kept = if is_of_first_release { Outcome::Answered } else { Outcome::Dropped };
            let found = [scene.stranger.tcp((scene.guarded.v4, PORT))?, scene.stranger.tcp(ssh)?, last.tcp(ssh)?];
            assert_eq!(found, [Outcome::Dropped, Outcome::Dropped, kept], "{loss}, {slip}, late: {is_network_late}");
        }
    }
    Ok(())
}

#[test]
fn bad_settings_replace_the_first_releases_saved_ruleset_by_the_cache() -> Result<()> {
    for is_first_boot_since in [true, false] {
        let scene = Scene::new()?;
        let (_server, settings) = prepared(&scene)?;
        let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "wg*");
        scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
        scene.guarded.sh(&old_gate("wg*"))?;
        if is_first_boot_since {
            scene.guarded.sh(&format!("{LOSE_RECORDS}; {}", old_copy("wg*")))?;
        }
        let set = "inet tyler list_default_v4";
        scene.guarded.sh(&format!("nft 'flush set {set}; add element {set} {{ {} }}'", scene.stranger.v4))?;
        scene.wait_until_open(&scene.stranger)?;
        expect(&start_after(&scene, &settings.with("LOG_LEVEL", "loud"), NEXT_BOOT)?.finish()?, 2, &["last settings"])?;
        scene.expect_member_only()?;
    }
    Ok(())
}
