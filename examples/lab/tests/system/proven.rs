//! Bad or unproven settings never loosen or empty the last proven policy.

use anyhow::{Context, Result};
use tyler_lab::{Outcome, Process, Server, Settings, start_agent, wait_until};
use tyler_spec::SigningKey;

use crate::scene::{PORT, Scene, expect_silence, grant};
use crate::steps::{NEXT_BOOT, expect, prepared, reboot, restart, run, start_after, started, status};

/// An agent has run with these settings, and is stopped.
fn proven(scene: &Scene) -> Result<(Server, Settings)> {
    let (server, settings) = prepared(scene)?;
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    Ok((server, settings))
}

#[test]
fn a_boot_with_bad_settings_guards_as_before_and_then_exits_2() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = proven(&scene)?;
    let slips = [("LOG_LEVEL", "verbose"), ("NFT_PORTS", "89z0"), ("SERVER_PUBLIC_KEY", "x"), ("API_KEY", "")];
    for (slip, line) in slips.into_iter().flat_map(|slip| [(slip, "run"), (slip, "restore")]) {
        reboot(&scene)?;
        expect(&run(&scene, &settings.clone().with_all(&[slip]), line)?, 2, &[slip.0, "last settings that worked"])?;
        scene.expect_member_only()?;
    }
    scene.guarded.write("broken.env", "oops\nSTATE_DIR=state\n")?;
    for arguments in [&["--env-file", "broken.env"][..], &["--state-dir", "state", "--log-levle", "info", "run"]] {
        reboot(&scene)?;
        expect(&scene.guarded.run(Settings::default().command("tyler-agent", arguments)?)?, 2, &[])?;
        scene.expect_member_only()?;
    }
    Ok(())
}

#[test]
fn members_outlast_a_lost_cache_in_a_boot_that_began_with_bad_settings() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = proven(&scene)?;
    server.process.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    let slip = settings.clone().with("LOG_LEVEL", "loud");
    for loss in ["true", "rm state/state.jsonl"] {
        expect(&start_after(&scene, &slip, &format!("{NEXT_BOOT}; {loss}"))?.finish()?, 2, &["last settings"])?;
        scene.expect_member_only()?;
    }
    let _agent = started(&scene, &settings, NEXT_BOOT)?;
    scene.expect_member_only()
}

#[test]
fn a_ruleset_saved_in_an_earlier_boot_brings_back_nobody_when_it_is_loaded_again() -> Result<()> {
    for (loss, slip) in [("rm state/state.jsonl", "info"), ("truncate -s 0 state/*.json*", "loud")] {
        let scene = Scene::new()?;
        let (server, settings) = prepared(&scene)?;
        let settings = settings.with("NFT_OWN_TABLE", "false");
        let agent = started(&scene, &settings, NEXT_BOOT)?;
        scene.wait_until_open(&scene.member)?;
        scene.guarded.sh("nft list ruleset > saved.nft")?;
        let agent = restart(&scene, agent, &settings)?;
        server.command(&format!("grant revoke {}", scene.member.v4))?;
        scene.member.wait_for_tcp((scene.guarded.v4, PORT), Outcome::Dropped)?;
        agent.stop(libc::SIGTERM)?;
        scene.guarded.sh(&format!("{loss}; nft flush ruleset; nft -f saved.nft"))?;
        scene.wait_until_open(&scene.member)?;
        run(&scene, &settings.with("LOG_LEVEL", slip), "restore")?;
        expect_silence(&scene.member, &[scene.guarded.v4])?;
    }
    Ok(())
}

#[test]
fn the_state_of_the_first_release_is_enough_to_guard_with_bad_settings() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = proven(&scene)?;
    let with_its_copy = ("echo NFT_PORTS=8920 > state/last-good.env", ("NFT_PORTS", "89z0"));
    for (script, slip) in [("true", ("LOG_LEVEL", "verbose")), with_its_copy] {
        reboot(&scene)?;
        scene.guarded.sh(&format!("rm -f state/policy.json; {script}"))?;
        expect(&run(&scene, &settings.clone().with_all(&[slip]), "restore")?, 2, &[])?;
        scene.expect_member_only()?;
    }
    Ok(())
}

#[test]
fn a_file_that_is_not_there_yet_is_waited_for_behind_the_gate() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = proven(&scene)?;
    let late = settings.clone().with_all(&[("API_KEY", ""), ("API_KEY_FILE", "key"), ("CA_FILE", "late.pem")]);
    reboot(&scene)?;
    expect(&run(&scene, &late, "restore")?, 0, &["API_KEY"])?;
    scene.expect_member_only()?;

    reboot(&scene)?;
    let agent = start_agent(&scene.guarded, &late)?;
    agent.wait_for_log("Waiting", 1)?;
    scene.expect_member_only()?;
    scene.guarded.sh("nft flush ruleset")?;
    scene.wait_until_closed(&scene.stranger)?;
    scene.guarded.sh(&format!(
        "echo {} > new; mv new key; ln {} late.pem",
        settings.get("API_KEY")?,
        settings.get("CA_FILE")?
    ))?;
    grant(&server, &scene.stranger)?;
    scene.wait_until_open(&scene.stranger)
}

#[test]
fn members_stay_in_until_new_keys_have_brought_a_snapshot() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = proven(&scene)?;
    let _second = scene.guarded.echo(PORT + 1)?;
    grant(&server, &scene.stranger)?;
    let other_key = SigningKey::from_seed([7; 32]).public().to_string();
    let slips =
        [(("API_KEY", &settings.get("API_KEY")?[1..]), "API_KEY"), (("SERVER_PUBLIC_KEY", &other_key), "check 3")];
    for (slip, words) in slips {
        reboot(&scene)?;
        let agent = started(&scene, &settings.clone().with_all(&[slip, ("NFT_PORTS", "8920,8921")]), "true")?;
        wait_until(words, || {
            let shown = status(&scene)?;
            Ok(format!("{} {}", shown["connection_error"], shown["error"]).contains(words))
        })?;
        agent.wait_for_log("has brought no snapshot yet", 1)?;
        scene.expect_member_only()?;
        let added = (scene.guarded.v4, PORT + 1);
        assert_eq!([scene.member.tcp(added)?, scene.stranger.tcp(added)?], [Outcome::Answered, Outcome::Dropped]);
        agent.stop(libc::SIGTERM)?;
    }
    let _agent = started(&scene, &settings.with("API_KEY", server.add_agent("new")?.get("API_KEY")?), "true")?;
    scene.wait_until_open(&scene.stranger)
}

#[test]
fn a_second_line_of_guards_leaves_the_first_in_force_and_is_named() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    scene.guarded.write("agent.env", "NFT_PORTS=8920,9000,22/tpc\nNFT_PORTS=9000@other\n")?;
    let settings = settings.with("NFT_PORTS", "").with("STATE_DIR", "state");
    let agent = scene.guarded.spawn(settings.command("tyler-agent", &["--env-file", "agent.env"])?)?;
    agent.wait_for_log("guards NOTHING", 1)?;
    agent.wait_for_log("line 2 sets NFT_PORTS again", 1)?;
    agent.wait_for_log("applied snapshot", 1)?;
    assert_eq!(status(&scene)?["guards"], serde_json::json!(["9000@other", "8920@default"]));
    scene.expect_member_only()
}

#[test]
fn a_proxy_in_the_firewalls_folder_neither_hides_a_missing_gate_nor_brings_its_own_lists() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let routes = "[[listeners]]\naddr = ':443'\nroutes = [{ hostname = 'a.example.com', backend = '127.0.0.1:1', public = true }]";
    let line = format!("proxy --config {}", scene.guarded.write("proxy.toml", routes)?);
    let start_proxy = || -> Result<Process> {
        let words: Vec<_> = line.split(' ').collect();
        let proxy = scene.guarded.spawn(settings.clone().with("STATE_DIR", "state").command("tyler-agent", &words)?)?;
        proxy.wait_for_log("applied snapshot", 1)?;
        Ok(proxy)
    };
    let proxy = start_proxy()?;
    scene.guarded.sh("touch state/held-open-22")?;
    expect(&run(&scene, &settings, "restore")?, 1, &["NOT guarded", "STATE_DIR"])?;
    proxy.stop(libc::SIGTERM)?;

    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    let with_own_key = settings.clone().with("API_KEY", server.add_agent("proxy")?.get("API_KEY")?);
    expect(&run(&scene, &with_own_key, &line)?, 1, &["its own STATE_DIR"])?;
    let _proxy = start_proxy()?;
    for line in ["restore", "run"] {
        reboot(&scene)?;
        expect(&run(&scene, &settings, line)?, 1, &[])?;
        scene.expect_member_only()?;
    }
    Ok(())
}

#[test]
fn a_mistyped_folder_does_not_empty_a_live_gate() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = proven(&scene)?;
    let in_folder = |line| settings.clone().with("STATE_DIR", "staet").command("tyler-agent", &[line]);
    expect(&scene.guarded.run(in_folder("reset-trust")?)?, 1, &["STATE_DIR"])?;
    expect(&scene.guarded.run(in_folder("restore")?)?, 0, &["is STATE_DIR right?"])?;
    scene.expect_member_only()?;
    server.command(&format!("grant revoke {}", scene.member.v4))?;
    let _agent = scene.guarded.spawn(in_folder("run")?)?;
    scene.wait_until_closed(&scene.member)
}

#[test]
fn a_record_that_missed_a_change_does_not_replace_the_gate() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = proven(&scene)?;
    let _second = scene.guarded.echo(PORT + 1)?;
    scene.guarded.sh("cp state/policy.json stale")?;
    scene.agent_with(&settings.clone().with("NFT_PORTS", "8920,8921"))?.stop(libc::SIGTERM)?;
    let after_a_downgrade = "nft flush ruleset; echo NFT_PORTS=8920,8921 > state/last-good.env";
    for script in ["true", after_a_downgrade] {
        scene.guarded.sh(&format!("cp stale state/policy.json; {script}"))?;
        expect(&run(&scene, &settings.clone().with("LOG_LEVEL", "loud"), "run")?, 2, &[])?;
        assert_eq!(scene.stranger.tcp((scene.guarded.v4, PORT + 1))?, Outcome::Dropped, "{script}");
        scene.expect_member_only()?;
    }
    Ok(())
}

#[test]
fn the_remedy_after_restoring_a_backup_older_than_a_rotation_works() -> Result<()> {
    let scene = Scene::new()?;
    let (mut server, settings) = prepared(&scene)?;
    let agent = scene.agent_with(&settings)?;
    for line in ["backup saved", "key rotate", "key retire", &format!("grant add {}", scene.member.v6)] {
        server.command(line)?;
    }
    scene.member.wait_for_tcp((scene.guarded.v6, PORT), Outcome::Answered)?;
    server.process.stop(libc::SIGTERM)?;
    scene.server_host.sh("rm -r data")?;
    server.command("restore saved")?;
    server.start_again()?;
    grant(&server, &scene.stranger)?;

    let advice = agent.wait_for_log("check 3", 1)?;
    expect_silence(&scene.stranger, &[scene.guarded.v4])?;
    let remedy = advice.split('`').nth(1).and_then(|line| line.strip_prefix("tyler-agent ")).context("no command")?;
    expect(&run(&scene, &settings, "doctor")?, 1, &[remedy])?;
    run(&scene, &Settings::default(), remedy)?.success()?;
    scene.wait_until_open(&scene.stranger)?;
    let _agent = restart(&scene, agent, &settings)?;
    server.command(&format!("grant revoke {}", scene.stranger.v4))?;
    scene.wait_until_closed(&scene.stranger)
}

#[test]
fn a_folder_that_cannot_be_written_does_not_keep_a_new_guard_from_closing() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = proven(&scene)?;
    let _second = scene.guarded.echo(PORT + 1)?;
    let agent = start_after(&scene, &settings.with("NFT_PORTS", "8920,8921"), crate::steps::READ_ONLY)?;
    agent.wait_for_log("policy.json", 1)?;
    assert_eq!(scene.stranger.tcp((scene.guarded.v4, PORT + 1))?, Outcome::Dropped);
    scene.expect_member_only()
}
