//! A prefix in `ALWAYS_ALLOW_INTERFACES` never lets the internet in, and goes on admitting those whom it was meant for.

use anyhow::Result;
use tyler_lab::{Host, Outcome, wait_until};

use crate::lockout::BOTH;
use crate::scene::{PORT, Scene, expect_silence};
use crate::steps::{NEXT_BOOT, NO_LOGIND, SSH, expect, prepared, reboot, restart, run, started};

/// A host that the guarded one can answer only by a default route.
fn far_host(scene: &Scene) -> Result<Host> {
    let (far, to) = (scene.lab.host("far")?, scene.guarded.v4);
    far.sh(&format!("ip address add 100.100.0.9/32 dev eth0; ip route add {to} dev eth0 src 100.100.0.9"))?;
    Ok(far)
}

#[test]
fn a_prefix_of_interfaces_leaves_out_the_uplink_even_before_its_route_is_back() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let inner = scene.lab.host_behind(&scene.guarded, "container")?;
    scene.guarded.sh("ip route add default dev eth0")?;
    let settings = settings.with("ALWAYS_ALLOW_INTERFACES", "et*,inner*");
    let agent = scene.agent_with(&settings)?;
    agent.wait_for_log("eth0, which leads to the internet", 1)?;
    scene.expect_member_only()?;
    inner.wait_for_tcp((scene.guarded.v4, PORT), Outcome::Answered)?;

    agent.stop(libc::SIGTERM)?;
    scene.guarded.sh("ip route delete default")?;
    reboot(&scene)?;
    run(&scene, &settings, "restore")?.success()?;
    scene.expect_member_only()
}

#[test]
fn a_prefix_leaves_out_every_kind_of_uplink_as_it_appears_and_for_good() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (inner, gateway) = (scene.lab.host_behind(&scene.guarded, "modem")?, scene.server_host.v4);
    let settings = settings.with("ALWAYS_ALLOW_INTERFACES", "et*");
    for route in [
        format!("default nexthop via {} nexthop via {gateway}", inner.v4),
        format!("default via {gateway} table 100"),
        "default dev eth0 table 100".into(),
        "128.0.0.0/1 dev eth0".into(),
        format!("default via {}", scene.server_host.v6),
    ] {
        let agent = scene.agent_with(&settings)?;
        scene.wait_until_open(&scene.stranger)?;
        scene.guarded.sh(&format!("ip route add {route}"))?;
        scene.stranger.wait_for_tcp((scene.guarded.v4, PORT), Outcome::Dropped)?;
        scene.guarded.sh(&format!("ip route delete {route}; ip route add default via {}", inner.v4))?;
        restart(&scene, agent, &settings)?.stop(libc::SIGTERM)?;
        scene.expect_member_only()?;
        scene.guarded.sh("ip route delete default; nft flush ruleset; rm -r state")?;
    }
    Ok(())
}

#[test]
fn a_boot_does_not_keep_a_new_uplink_open_to_ssh() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let _ssh = scene.guarded.echo(SSH)?;
    let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "br-*");
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    scene.guarded.sh("ip link set eth0 down name br-ex up; ip route add default dev br-ex")?;
    let _agent = started(&scene, &settings, NEXT_BOOT)?;
    scene.member.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Answered)?;
    assert_eq!(scene.stranger.tcp((scene.guarded.v4, SSH))?, Outcome::Dropped);
    Ok(())
}

#[test]
fn a_gate_that_no_agent_watches_admits_by_a_prefix_only_the_networks_that_it_has_led_to() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let settings = settings.with("ALWAYS_ALLOW_INTERFACES", "br-*,inner*");
    let agent = scene.agent_with(&settings)?;
    // As a VPN does, this comes up after the agent and is gone before it stops.
    let owner = scene.lab.host_behind(&scene.guarded, "owner")?;
    wait_until("the record", || Ok(scene.guarded.sh("cat state/routed.json")?.contains('/')))?;
    let link = scene.guarded.sh("ip -br link | grep -o '^inner[^@ ]*'")?;
    scene.guarded.sh(&format!("ip link set {} down", link.trim()))?;
    agent.stop(libc::SIGKILL)?;

    let mut name = "eth0";
    for (slip, status) in [("info", 0), ("loud", 2)] {
        scene.guarded.sh(&format!("nft flush ruleset; ip link set {} down; ip link set {name} down", link.trim()))?;
        expect(&run(&scene, &settings.clone().with("LOG_LEVEL", slip), "restore")?, status, &[])?;
        scene.guarded.sh(&format!("ip link set {name} name br-ex up; ip link set {} up", link.trim()))?;
        scene.guarded.sh("ip route add default dev br-ex")?;
        name = "br-ex";
        scene.wait_until_open(&scene.member)?;
        owner.wait_for_tcp((scene.guarded.v4, PORT), Outcome::Answered)?;
        expect_silence(&scene.stranger, &[scene.guarded.v4])?;
    }
    Ok(())
}

#[test]
fn a_prefix_that_first_meets_a_boot_or_whose_link_then_becomes_the_uplink_keeps_the_internet_out() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (far, prefixed) = (far_host(&scene)?, settings.clone().with("ALWAYS_ALLOW_INTERFACES", "eth*"));
    let route = format!("ip route add default via {}", far.v4);
    for earlier in [&settings, &prefixed] {
        scene.agent_with(earlier)?.stop(libc::SIGTERM)?;
        reboot(&scene)?;
        scene.guarded.sh(&route)?;
        scene.wait_until_open(&far)?;
        scene.guarded.sh("ip route delete default")?;
        run(&scene, &prefixed, "restore")?.success()?;
        scene.guarded.sh(&route)?;
        expect_silence(&far, &[scene.guarded.v4])?;
        scene.guarded.sh("ip route delete default")?;
    }
    Ok(())
}

#[test]
fn a_name_widened_to_a_prefix_still_passes_after_a_boot_at_which_the_agent_fails() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    scene.agent_with(&settings.clone().with("ALWAYS_ALLOW_INTERFACES", "eth0"))?.stop(libc::SIGTERM)?;
    scene.guarded.sh("nft flush ruleset; ip link set eth0 down")?;
    let slip = settings.with("ALWAYS_ALLOW_INTERFACES", "eth*").with("SERVER_URL", "htps://typo");
    run(&scene, &slip, "restore")?.success()?;
    expect(&run(&scene, &slip, "run")?, 2, &[])?;
    scene.guarded.sh("ip link set eth0 up")?;
    scene.wait_until_open(&scene.stranger)
}

#[test]
fn bad_settings_leave_out_a_new_uplink_with_no_record_of_routes() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let settings = settings.with("ALWAYS_ALLOW_INTERFACES", "eth*");
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    scene.guarded.sh("nft flush ruleset; rm state/routed.json; ip route add default dev eth0")?;
    expect(&run(&scene, &settings.with("LOG_LEVEL", "loud"), "run")?, 2, &[])?;
    scene.expect_member_only()
}

#[test]
fn bad_settings_keep_an_owner_on_a_vpn_that_has_become_the_uplink_and_the_internet_out() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let settings = settings.with("ALWAYS_ALLOW_INTERFACES", "tun*");
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    let neighbour = far_host(&scene)?;
    let route = format!("ip route add default via {}", neighbour.v4);
    scene.guarded.sh(&format!("ip link set eth0 down; ip link set eth0 name tun0 up; {route}"))?;
    scene.wait_until_open(&neighbour)?;
    expect(&run(&scene, &settings.with("LOG_LEVEL", "loud"), "run")?, 2, &[])?;
    scene.wait_until_open(&neighbour)?;
    scene.expect_member_only()
}

#[test]
fn a_vpns_prefix_or_one_with_no_record_admits_private_addresses_but_not_the_internet_while_no_agent_runs() -> Result<()>
{
    for (prefix, script) in [("wg", "true"), ("br-", "rm state/routed.json")] {
        let scene = Scene::new()?;
        let (_server, settings) = prepared(&scene)?;
        let (owner, settings) = (far_host(&scene)?, settings.with("ALWAYS_ALLOW_INTERFACES", format!("{prefix}*")));
        scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
        scene.guarded.sh(&format!("nft flush ruleset; ip link set eth0 down; {script}"))?;
        run(&scene, &settings, "restore")?.success()?;
        scene.guarded.sh(&format!("ip link set eth0 name {prefix}0 up; ip route add default via {}", owner.v4))?;
        scene.wait_until_open(&owner)?;
        expect_silence(&scene.stranger, &[scene.guarded.v4])?;
    }
    Ok(())
}

#[test]
fn an_interface_that_is_not_bounded_does_not_open_the_rest_of_its_prefix() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    scene.agent_with(&settings.clone().with("ALWAYS_ALLOW_INTERFACES", "vpn0"))?.stop(libc::SIGTERM)?;
    let settings = settings.with("ALWAYS_ALLOW_INTERFACES", "vpn*");
    for _ in 0..2 {
        scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    }
    scene.guarded.sh("ip link set eth0 down; ip link set eth0 name vpn1 up; ip route add default dev vpn1")?;
    scene.wait_until_open(&scene.member)?;
    expect_silence(&scene.stranger, &[scene.guarded.v4])?;
    scene.guarded.sh("ip link set vpn1 down; ip link set vpn1 name vpn0 up")?;
    scene.wait_until_open(&scene.stranger)
}

#[test]
fn a_login_that_came_by_a_new_uplink_keeps_ssh_for_its_own_address_alone() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "eth*");
    let logind =
        "mkdir -p run/systemd/sessions; echo REMOTE_HOST=laptop.lan > run/systemd/sessions/1; mount --bind run /run";
    let agent = started(&scene, &settings, logind)?;
    agent.wait_for_log("applied snapshot", 1)?;
    let _login = owner.connect((scene.guarded.v4, SSH))?;
    scene.guarded.sh("ip route add default dev eth0")?;
    agent.wait_for_log("held back", 1)?;
    scene.stranger.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Dropped)?;
    assert_eq!(owner.tcp((scene.guarded.v4, SSH))?, Outcome::Answered);
    scene.expect_member_only()
}

#[test]
fn an_uplink_that_appears_while_no_agent_runs_gives_a_scanner_no_lasting_way_in() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (scanner, _ssh) = (far_host(&scene)?, scene.guarded.echo(SSH)?);
    let settings = settings.with("NFT_PORTS", BOTH).with("ALWAYS_ALLOW_INTERFACES", "eth*");
    let route = format!("ip route add default via {}", scanner.v4);
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    scene.guarded.sh(&route)?;
    expect_silence(&scanner, &[scene.guarded.v4])?;

    // Only a crash leaves the prefix as it was.
    scene.guarded.sh("ip route delete default")?;
    scene.agent_with(&settings)?.stop(libc::SIGKILL)?;
    scene.guarded.sh(&route)?;
    let _open = scanner.connect((scene.guarded.v4, SSH))?;
    let agent = started(&scene, &settings, NO_LOGIND)?;
    assert_eq!((scanner.tcp((scene.guarded.v4, SSH))?, agent.logged("held back").len()), (Outcome::Dropped, 0));
    Ok(())
}

#[test]
fn a_prefix_that_a_held_back_change_keeps_leaves_out_a_new_uplink_too() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (settings, ssh) = (settings.with("NFT_PORTS", BOTH), (scene.guarded.v4, SSH));
    let agent = scene.agent_with(&settings.clone().with("ALWAYS_ALLOW_INTERFACES", "eth*"))?;
    let _login = owner.connect(ssh)?;
    agent.stop(libc::SIGTERM)?;
    let agent = started(&scene, &settings, NO_LOGIND)?;
    agent.wait_for_log("open to everyone who comes by eth*", 1)?;
    scene.guarded.sh("ip route add default dev eth0")?;
    wait_until("the new rule", || Ok(scene.guarded.sh("nft list table inet tyler")?.contains("!= \"eth0\"")))?;
    assert_eq!([scene.stranger.tcp(ssh)?, owner.tcp(ssh)?], [Outcome::Dropped, Outcome::Answered]);
    Ok(())
}
