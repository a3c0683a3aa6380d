//! Replacing the signing key locks no agent out.

use anyhow::Result;
use serde_json::Value;
use tyler_lab::{Server, wait_until};

use crate::scene::{Scene, grant};

fn keys(server: &Server) -> Result<Value> {
    Ok(serde_json::from_str(&server.command("key show --json")?)?)
}

fn wait_for_agents_on_the_newest_key(server: &Server) -> Result<()> {
    wait_until("every agent to trust the newest key", || Ok(keys(server)?["agents_behind"] == serde_json::json!([])))
}

#[test]
fn an_agent_that_was_offline_through_rotate_and_retire_catches_up_and_the_old_key_is_dead() -> Result<()> {
    let scene = Scene::new()?;
    let mut server = scene.server()?;
    let settings = scene.agent_settings(&server)?;
    let old_secret = std::fs::read_to_string(scene.server_host.folder().join("data/signing.key"))?;
    let agent = scene.agent_with(&settings)?;
    wait_for_agents_on_the_newest_key(&server)?;
    agent.stop(libc::SIGTERM)?;

    server.command("key rotate")?;
    assert_eq!(keys(&server)?["keys"].as_array().map(Vec::len), Some(2));
    assert!(server.command("key retire")?.contains("door"));
    server.process.stop(libc::SIGKILL)?;
    server.start_again()?;
    grant(&server, &scene.member)?;

    let agent = scene.agent_with(&settings)?;
    scene.wait_until_open(&scene.member)?;
    wait_for_agents_on_the_newest_key(&server)?;
    let document = scene.api_client(&settings)?.get(&server.url("/v1/snapshot")?)?.json()?;
    assert_eq!(document["signatures"].as_array().map(Vec::len), Some(1));
    assert_ne!(document["signatures"][0]["key"], settings.get("SERVER_PUBLIC_KEY")?);

    // Whoever stole the old key now runs the server, and the agent has restarted with its original settings.
    agent.stop(libc::SIGTERM)?;
    server.process.stop(libc::SIGTERM)?;
    let thief = scene.server_with(&[("SIGNING_KEY", old_secret.trim())])?;
    grant(&thief, &scene.stranger)?;
    scene.agent_with(&settings)?.wait_for_log("check 3", 1)?;
    scene.expect_member_only()
}

#[test]
fn an_agent_that_is_first_started_after_rotate_and_retire_catches_up() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let settings = scene.agent_settings(&server)?;
    for line in ["key rotate", "key retire", "key rotate", "key retire"] {
        server.command(line)?;
    }
    grant(&server, &scene.member)?;
    let _agent = scene.agent_with(&settings)?;
    wait_for_agents_on_the_newest_key(&server)?;
    scene.expect_member_only()
}

#[test]
fn so_does_one_that_an_earlier_release_added_during_a_rotation() -> Result<()> {
    let scene = Scene::new()?;
    let mut server = scene.server()?;
    server.command("key rotate")?;
    let settings = scene.agent_settings(&server)?;
    server.process.stop(libc::SIGTERM)?;
    let forget = "import sqlite3; sqlite3.connect('data/tyler.db').executescript('DELETE FROM agent_keys')";
    server.host.sh(&format!("python3 -c \"{forget}\""))?;
    server.start_again()?;
    for line in ["key retire", "key rotate", "key retire"] {
        server.command(line)?;
    }
    grant(&server, &scene.member)?;
    let _agent = scene.agent_with(&settings)?;
    scene.expect_member_only()
}

#[test]
fn a_connected_agent_follows_a_rotation_and_the_old_secret_is_erased() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let key_file = || std::fs::read_to_string(scene.server_host.folder().join("data/signing.key"));
    let old_secret = key_file()?;
    let agent = scene.agent(&server)?;
    server.command("key rotate")?;
    wait_for_agents_on_the_newest_key(&server)?;
    server.command("key retire")?;
    assert!(!key_file()?.contains(old_secret.trim()));

    grant(&server, &scene.member)?;
    scene.wait_until_open(&scene.member)?;
    assert!(agent.logged("rejected").is_empty());
    Ok(())
}
