//! Whatever stops, the member stays in and the stranger stays out.

use anyhow::{Context, Result};
use tyler_lab::{Outcome, Process, Server, Settings, start_agent};

use crate::scene::{PORT, Scene, expect_silence, grant};
use crate::steps::{DEFAULT_DROP, expect, prepared, run, status};

/// A server and an agent that admit the member.
fn running(scene: &Scene) -> Result<(Server, Settings, Process)> {
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let settings = scene.agent_settings(&server)?;
    let agent = scene.agent_with(&settings)?;
    Ok((server, settings, agent))
}

fn reboot_firewall(scene: &Scene) -> Result<()> {
    scene.guarded.sh("nft flush ruleset")?;
    scene.stranger.wait_for_tcp((scene.guarded.v4, PORT), Outcome::Answered)
}

#[test]
fn a_lost_server_changes_nothing_and_is_found_again() -> Result<()> {
    let scene = Scene::new()?;
    let (mut server, _, _agent) = running(&scene)?;
    server.process.stop(libc::SIGKILL)?;
    scene.expect_member_only()?;
    server.start_again()?;
    scene.expect_member_only()?;
    grant(&server, &scene.stranger)?;
    scene.wait_until_open(&scene.stranger)?;
    scene.wait_until_open(&scene.member)
}

#[test]
fn a_revoked_key_ends_its_streams_and_leaves_the_rules() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings, agent) = running(&scene)?;
    let client = scene.api_client(&settings)?;
    let stream = client.stream(&server.url("/v1/snapshot/stream")?)?;
    stream.wait_for_output("event: snapshot")?;

    server.command("agent revoke door")?;
    stream.finish()?;
    assert_eq!(client.get(&server.url("/v1/snapshot")?)?.status, 401);
    grant(&server, &scene.stranger)?;
    agent.wait_for_log("API_KEY", 1)?;
    assert!(agent.is_running()?);
    scene.expect_member_only()
}

#[test]
fn a_stopped_or_killed_agent_leaves_the_rules_for_the_next() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings, agent) = running(&scene)?;
    agent.stop(libc::SIGTERM)?.success()?;
    scene.expect_member_only()?;

    let agent = start_agent(&scene.guarded, &settings)?;
    server.command(&format!("grant add {}", scene.member.v6))?;
    scene.member.wait_for_tcp((scene.guarded.v6, PORT), Outcome::Answered)?;
    agent.stop(libc::SIGKILL)?;
    scene.expect_member_only()
}

#[test]
fn after_a_reboot_the_cached_snapshot_holds_without_the_server() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings, agent) = running(&scene)?;
    agent.stop(libc::SIGTERM)?;
    server.process.stop(libc::SIGKILL)?;
    reboot_firewall(&scene)?;

    let _agent = start_agent(&scene.guarded, &settings)?;
    scene.wait_until_closed(&scene.stranger)?;
    scene.expect_member_only()
}

#[test]
fn an_edited_cache_admits_nobody_until_the_server_is_back() -> Result<()> {
    let scene = Scene::new()?;
    let (mut server, settings, agent) = running(&scene)?;
    agent.stop(libc::SIGTERM)?;
    server.process.stop(libc::SIGKILL)?;
    reboot_firewall(&scene)?;
    let (member, stranger) = (scene.member.v4, scene.stranger.v4);
    scene.guarded.sh(&format!("sed -i 's|{member}/32|{stranger}/32|' $(grep -rl {member}/32 state)"))?;

    let _agent = start_agent(&scene.guarded, &settings)?;
    scene.wait_until_closed(&scene.stranger)?;
    expect_silence(&scene.member, &scene.guarded.addresses())?;
    server.start_again()?;
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()
}

#[test]
fn a_first_start_without_the_server_closes_the_port_and_keeps_trying() -> Result<()> {
    let scene = Scene::new()?;
    let mut server = scene.server()?;
    grant(&server, &scene.member)?;
    let settings = scene.agent_settings(&server)?;
    server.process.stop(libc::SIGTERM)?;

    let _agent = start_agent(&scene.guarded, &settings)?;
    scene.wait_until_closed(&scene.member)?;
    server.start_again()?;
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()
}

#[test]
fn a_graceful_shutdown_ends_streams_and_waiting_polls_cleanly() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let client = scene.api_client(&scene.agent_settings(&server)?)?;
    let version = &client.get(&server.url("/v1/snapshot")?)?.json()?["snapshot"]["version"];
    let client = client.with("--trace-ascii", "%");
    let poll = client.stream(&server.url(&format!("/v1/snapshot?after={version}&wait=60"))?)?;
    poll.wait_for_log("GET /v1/snapshot", 1)?;
    let stream = client.stream(&server.url("/v1/snapshot/stream")?)?;
    stream.wait_for_output("event: snapshot")?;
    assert!(poll.is_running()?);

    server.process.stop(libc::SIGTERM)?.success()?;
    // curl fails if a response is cut off instead of finished.
    stream.finish()?.success()?;
    poll.finish()?.success().map(drop)
}

#[test]
fn a_cache_that_missed_a_revoke_lets_nobody_back_in_and_keeps_no_member_out() -> Result<()> {
    let scene = Scene::new()?;
    let (mut server, settings) = prepared(&scene)?;
    let later = scene.lab.host("later")?;
    scene.guarded.sh(&format!("nft '{DEFAULT_DROP}'"))?;
    grant(&server, &scene.stranger)?;
    let agent = scene.agent_with(&settings)?;
    scene.guarded.sh("cp state/state.jsonl old")?;
    grant(&server, &later)?;
    server.command(&format!("grant revoke {}", scene.stranger.v4))?;
    scene.wait_until_closed(&scene.stranger)?;
    agent.stop(libc::SIGKILL)?;
    server.process.stop(libc::SIGKILL)?;
    // As if the agent had been killed before it wrote the cache.
    scene.guarded.sh("cp old state/state.jsonl")?;

    expect(&run(&scene, &settings, "restore")?, 0, &["has missed a revoke"])?;
    // The first of these makes the gate anew.
    for owns_table in [false, true] {
        let agent = start_agent(&scene.guarded, &settings.clone().with("NFT_OWN_TABLE", owns_table))?;
        agent.wait_for_log("no snapshots from the server", 1)?;
        scene.expect_member_only()?;
        scene.wait_until_open(&later)?;
        let status = status(&scene)?;
        // By the version, a server that was restored knows what to move past.
        assert!(status.to_string().contains("has missed a revoke") && status["applied_version"].is_u64(), "{status}");
        // The agent's own repair must keep the note.
        scene.guarded.sh(&format!("nft 'flush ruleset; {DEFAULT_DROP}'"))?;
        scene.wait_until_closed(&scene.stranger)?;
        scene.wait_until_open(&later)?;
    }
    let _agent = start_agent(&scene.guarded, &settings)?;
    server.start_again()?;
    server.command(&format!("grant revoke {}", later.v4))?;
    scene.wait_until_closed(&later)
}

#[test]
fn a_gate_that_only_seems_newer_than_the_cache_yields_to_the_server_and_to_another_key() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let settings = settings.with("NFT_OWN_TABLE", false);
    grant(&server, &scene.stranger)?;
    let agent = scene.agent_with(&settings)?;
    server.command(&format!("grant revoke {}", scene.stranger.v4))?;
    agent.wait_for_log("applied snapshot", 2)?;
    agent.stop(libc::SIGTERM)?;
    let saved = scene.guarded.sh("nft list table inet tyler | tee saved")?;
    let audience = saved.split("withdrawal/").nth(1).and_then(|rest| rest.split('/').next()).context("no note")?;
    // As if the agent had meanwhile followed another server from another folder.
    let follow_another = |audience: &str| {
        let (member, stranger) = (scene.member.v4, scene.stranger.v4);
        scene.guarded.sh(&format!(
            "nft 'add chain inet tyler withdrawal/{audience}/9000000000000000; \
             delete element inet tyler list_default_v4 {{ {member} }}; add element inet tyler list_default_v4 {{ {stranger} }}'"
        ))
    };
    for transport in ["sse", "poll"] {
        follow_another(audience)?;
        let agent = start_agent(&scene.guarded, &settings.clone().with("TRANSPORT", transport))?;
        agent.wait_for_log("has missed a revoke", 1)?;
        scene.wait_until_open(&scene.member)?;
        scene.expect_member_only()?;
    }
    follow_another(&"0".repeat(32))?;
    run(&scene, &settings, "restore")?.success()?;
    scene.expect_member_only()?;

    // Nor does one count over which a saved ruleset was loaded.
    follow_another(audience)?;
    scene.guarded.sh("nft -f saved")?;
    run(&scene, &settings, "restore")?.success()?;
    scene.expect_member_only()
}
