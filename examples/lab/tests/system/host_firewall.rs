//! Where another firewall shuts members out, the agent names a command, and that command works.

use anyhow::{Context, Result};
use tyler_lab::{Outcome, wait_for};

use crate::scene::{PORT, Scene, expect_silence, grant};

/// Runs a script with private copies of the folders that firewall tools write to.
fn isolated(scene: &Scene, script: &str) -> Result<()> {
    scene.guarded.write("script", script)?;
    let mounts = "for d in ufw default; do [ -d $d ] || cp -r /etc/$d $d; mount --bind $d /etc/$d; done; \
        sed -i /^IPT_SYSCTL/d default/ufw; sed -i /^IPT_MODULES/d default/ufw; echo IPT_MODULES= >> default/ufw";
    scene.guarded.sh(&format!("unshare -m sh -ec '{mounts}; mount --bind . /run; sh -e script'")).map(drop)
}

/// `stand_in` replaces the printed command where its program is not at hand.
fn is_named_and_cured(setup: &str, warning: &str, stand_in: Option<&str>) -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let settings = scene.agent_settings(&server)?.with("NFT_PORTS", "8920/tcp").with("ENSURE_INTERVAL_SECONDS", 1);
    let agent = scene.agent_with(&settings)?;
    isolated(&scene, setup)?;
    let line = agent.wait_for_log(warning, 1)?;
    let target = (scene.guarded.v4, PORT);
    assert_ne!(scene.member.tcp(target)?, Outcome::Answered);
    isolated(&scene, stand_in.or(line.split('`').nth(1)).context("no command")?)?;
    scene.member.wait_for_tcp(target, Outcome::Answered)?;
    assert_eq!(scene.stranger.tcp(target)?, Outcome::Dropped);
    let doctor = || scene.guarded.run(settings.command("tyler-agent", &["doctor"])?);
    let report = wait_for("the finding to go", || Ok(Some(doctor()?).filter(|run| !run.stdout.contains(warning))))?;
    assert!(!report.stdout.is_empty() && !report.stdout.contains("shuts members"), "{report:?}");
    Ok(())
}

#[test]
fn ufw_is_named_and_cured() -> Result<()> {
    is_named_and_cured("ufw --force enable", "ufw allow 8920/tcp", None)
}

#[test]
fn iptables_is_named_and_cured_on_both_backends() -> Result<()> {
    ["iptables-nft", "iptables-legacy"].into_iter().try_for_each(|program| {
        let setup = format!("{program} -N mine; {program} -A mine -p tcp -m multiport --dports 80,8000:9000 -j REJECT; {program} -A INPUT -j mine");
        is_named_and_cured(&setup, &format!("{program} -I INPUT"), None)
    })
}

#[test]
fn a_ruleset_of_firewallds_shape_is_named() -> Result<()> {
    let setup = "nft 'table inet firewalld { chain filter_IN_public_allow { tcp dport { 22, 80-90 } accept; }; \
        chain filter_IN_public { jump filter_IN_public_allow; reject with icmpx admin-prohibited; }; \
        chain filter_INPUT { type filter hook input priority 10; ct state { established, related } accept; \
        ct status dnat accept; iifname lo accept; goto filter_IN_public; }; }'";
    let opened = "nft 'add rule inet firewalld filter_IN_public_allow tcp dport { 443, 8920 } ct state { new, untracked } accept'";
    is_named_and_cured(setup, "firewall-cmd --permanent --zone=public --add-port=8920/tcp", Some(opened))
}

#[test]
fn the_go_agents_leftovers_are_named_and_cured() -> Result<()> {
    let setup = "nft 'table inet filter { set the_tyler_v4 { type ipv4_addr; }; \
        chain the_tyler_allowlist { ip saddr @the_tyler_v4 accept; drop; }; \
        chain input { type filter hook input priority 0; tcp dport 8920 jump the_tyler_allowlist; }; }'";
    is_named_and_cured(setup, "of the Go agent", None)
}

#[test]
fn a_drop_above_the_jump_is_named_and_not_reordered() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    scene.guarded.sh("nft 'table inet filter { chain input { type filter hook input priority 0; }; }'")?;
    let agent = scene.agent(&server)?;
    scene.guarded.sh("nft insert rule inet filter input th dport 8920 drop")?;
    agent.wait_for_log("above the jump", 1)?;
    expect_silence(&scene.member, &[scene.guarded.v4])
}
