//! The gate follows the server's lists.

use anyhow::Result;
use tyler_lab::{Outcome, wait_until};

use crate::scene::{PORT, Scene, expect_silence, grant, wait_until_answered};

fn follows_grants_and_revokes(transport: &str) -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let _agent = scene.agent_with(&scene.agent_settings(&server)?.with("TRANSPORT", transport))?;
    expect_silence(&scene.member, &scene.guarded.addresses())?;
    for (source, target) in scene.member.addresses().into_iter().zip(scene.guarded.addresses()) {
        server.command(&format!("grant add {source}"))?;
        wait_until_answered(&scene.member, target)?;
        expect_silence(&scene.stranger, &[target])?;
        server.command(&format!("grant revoke {source}"))?;
        scene.member.wait_for_tcp((target, PORT), Outcome::Dropped)?;
    }
    expect_silence(&scene.member, &scene.guarded.addresses())
}

#[test]
fn grants_and_revokes_arrive_by_sse() -> Result<()> {
    follows_grants_and_revokes("sse")
}

#[test]
fn grants_and_revokes_arrive_by_long_poll() -> Result<()> {
    follows_grants_and_revokes("poll")
}

#[test]
fn a_range_admits_its_ends_and_not_its_neighbours() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let (last, above) = (scene.lab.host("last")?, scene.lab.host("above")?);
    let (below, first) = (&scene.member, &scene.stranger);
    server.command(&format!("grant add {}/31", first.v4))?;
    let _agent = scene.agent(&server)?;
    [first, &last].into_iter().try_for_each(|host| scene.wait_until_open(host))?;
    [below, &above].into_iter().try_for_each(|host| expect_silence(host, &[scene.guarded.v4]))
}

#[test]
fn only_the_guarded_ports_and_protocols_are_closed() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let _services = [scene.guarded.echo(PORT + 1)?, scene.guarded.echo(PORT + 2)?, scene.stranger.echo(PORT)?];
    let guards = format!("{PORT}/tcp,{}/udp", PORT + 1);
    let _agent = scene.agent_with(&scene.agent_settings(&server)?.with("NFT_PORTS", guards))?;

    let (stranger, address) = (&scene.stranger, scene.guarded.v4);
    assert_eq!([stranger.tcp((address, PORT))?, stranger.udp((address, PORT + 1))?], [Outcome::Dropped; 2]);
    stranger.wait_for_udp((address, PORT), Outcome::Answered)?;
    assert_eq!([stranger.tcp((address, PORT + 1))?, stranger.tcp((address, PORT + 2))?], [Outcome::Answered; 2]);
    assert_eq!(scene.guarded.tcp(([127, 0, 0, 1], PORT))?, Outcome::Answered);
    wait_until_answered(&scene.guarded, stranger.v4)
}

#[test]
fn an_always_allowed_address_needs_no_grant() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let _agent = scene.agent_with(&scene.agent_settings(&server)?.with("ALWAYS_ALLOW_IPS", scene.member.v4))?;
    scene.expect_member_only()
}

#[test]
fn the_kernel_ends_a_time_boxed_grant_with_both_programs_dead() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let agent = scene.agent(&server)?;
    server.command(&format!("grant add {} --for 6s", scene.member.v4))?;
    scene.wait_until_open(&scene.member)?;
    agent.stop(libc::SIGKILL)?;
    server.process.stop(libc::SIGKILL)?;
    scene.wait_until_closed(&scene.member)
}

#[test]
fn a_flushed_ruleset_is_put_back() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let unowned = [("NFT_OWN_TABLE", "false"), ("ENSURE_INTERVAL_SECONDS", "1")];
    let _agent = scene.agent_with(&scene.agent_settings(&server)?.with_all(&unowned))?;
    server.process.stop(libc::SIGKILL)?;
    scene.guarded.sh("nft delete table inet tyler; nft flush ruleset")?;
    scene.wait_until_closed(&scene.stranger)?;
    scene.expect_member_only()
}

#[test]
fn the_server_learns_which_version_the_agent_applied() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let settings = scene.agent_settings(&server)?;
    let _agent = scene.agent_with(&settings)?;
    grant(&server, &scene.member)?;
    let document = scene.api_client(&settings)?.get(&server.url("/v1/snapshot")?)?.json()?;
    wait_until("the agent's report", || {
        let agents: serde_json::Value = serde_json::from_str(&server.command("agent list --json")?)?;
        Ok(agents[0]["applied_version"] == document["snapshot"]["version"])
    })
}
