//! What an operator meets: `restore`, `uninstall`, `status`, `doctor` and systemd.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use tyler_lab::{Settings, binary, command, start_agent, wait_until};

use crate::scene::{Scene, expect_silence, grant};
use crate::steps::{READ_ONLY, expect, prepared, reboot, run, start_after, status, wait_for_warning};

#[test]
fn restore_needs_no_server_and_closes_the_port_without_a_sound_cache() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let offline = settings.clone().with("SERVER_URL", "");
    expect(&run(&scene, &offline, "restore")?, 0, &["no snapshot is cached"])?;
    expect_silence(&scene.member, &[scene.guarded.v4])?;

    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    server.process.stop(libc::SIGKILL)?;
    reboot(&scene)?;
    expect(&run(&scene, &offline, "restore")?, 0, &["from the cache"])?;
    scene.expect_member_only()?;

    reboot(&scene)?;
    scene.guarded.sh("truncate -s -9 state/state.jsonl")?;
    expect(&run(&scene, &offline.with("ALWAYS_ALLOW_IPS", scene.stranger.v4), "restore")?, 0, &["damaged"])?;
    expect_silence(&scene.member, &[scene.guarded.v4])?;
    scene.wait_until_open(&scene.stranger)
}

#[test]
fn a_running_agent_keeps_out_a_second_one_and_uninstall() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    scene
        .guarded
        .sh("nft 'add table inet filter; add chain inet filter input { type filter hook input priority 0; }'")?;
    let before = scene.guarded.sh("nft list ruleset")?;
    let (settings, none) = (settings.with("NFT_OWN_TABLE", false), Settings::default());
    let agent = scene.agent_with(&settings)?;
    expect(&run(&scene, &settings, "run")?, 1, &["another tyler-agent"])?;
    expect(&run(&scene, &none, "uninstall")?, 1, &["stop it first"])?;
    expect(&run(&scene, &settings, "restore")?, 0, &["nothing to restore"])?;
    assert_eq!(status(&scene)?["running"], true);
    scene.expect_member_only()?;

    agent.stop(libc::SIGKILL)?;
    expect(&run(&scene, &none, "uninstall")?, 0, &["removed table inet tyler"])?;
    assert_eq!(scene.guarded.sh("nft list ruleset")?, before);
    expect(&run(&scene, &none, "uninstall")?, 0, &["no rules"])
}

#[test]
fn status_shows_the_guards_drops_warnings_and_a_lost_server() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    expect(&run(&scene, &Settings::default(), "status")?, 3, &["no agent answers"])?;
    let agent = scene.agent_with(&settings.with("NFT_PORTS", "8920,9000@absent"))?;
    scene.expect_member_only()?;
    wait_for_warning(&server, "9000@absent")?;

    let shown = status(&scene)?;
    assert_eq!(shown["guards"], json!(["8920@default", "9000@absent"]));
    assert_eq!((&shown["transport"], &shown["connected"]), (&json!("sse"), &json!(true)));
    assert!(shown["age_seconds"].is_u64() && shown["drops"][0]["packets"].as_u64() >= Some(4), "{shown}");
    agent.wait_for_log(&format!("applied snapshot {}", shown["applied_version"]), 1)?;
    expect(&run(&scene, &Settings::default(), "status")?, 0, &["8920@default", "packets", "admits no member"])?;

    server.process.stop(libc::SIGKILL)?;
    wait_until("a lost connection", || Ok(status(&scene)?["connection_error"].is_string()))?;
    agent.stop(libc::SIGKILL)?;
    assert_eq!(status(&scene)?["running"], false);
    Ok(())
}

#[test]
fn doctor_names_each_fault_with_its_remedy_and_changes_nothing() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let doctor = |changes: &[(&str, &str)]| run(&scene, &settings.clone().with_all(changes), "doctor");
    let healthy = doctor(&[])?.success()?;
    assert_eq!(healthy.lines().filter(|line| line.starts_with("ok")).count(), 9, "{healthy}");

    let other_key = tyler_spec::SigningKey::from_seed([7; 32]).public().to_string();
    for (change, words) in [
        (("CA_FILE", ""), ["FAILED  TLS", "CA_FILE"]),
        (("API_KEY", "wrong"), ["FAILED  API key", "agent add"]),
        (("SERVER_PUBLIC_KEY", &other_key), ["FAILED  signing key", "key show"]),
        (("HTTPS_PROXY", "http://me:hunter2@127.0.0.1:9"), ["FAILED  proxy", "HTTPS_PROXY"]),
        (("SERVER_URL", "https://127.0.0.1:9"), ["FAILED  server", "SERVER_URL"]),
    ] {
        let finished = doctor(&[change])?;
        expect(&finished, 1, &words)?;
        assert!(!finished.stdout.contains("hunter2"));
    }
    let _behind_the_times = scene.guarded.serve(8081, |mut connection| {
        BufReader::new(&connection).lines().map_while(Result::ok).find(String::is_empty);
        connection.write_all(b"HTTP/1.1 401 No\r\nDate: Sat, 01 Jan 2000 00:00:00 GMT\r\nContent-Length: 0\r\n\r\n")
    })?;
    expect(&doctor(&[("SERVER_URL", "http://127.0.0.1:8081")])?, 1, &["FAILED  clock", "set-ntp"])?;

    let mut unprivileged = settings.clone().with("STATE_DIR", "state").apply_to(command("setpriv"));
    unprivileged.args(["--bounding-set=-net_admin", "--inh-caps=-net_admin"]).arg(binary("tyler-agent")?).arg("doctor");
    expect(&scene.guarded.run(unprivileged)?, 1, &["FAILED  privileges", "CAP_NET_ADMIN"])?;
    assert_eq!(scene.guarded.sh("nft list ruleset; test ! -e state")?, "");

    scene.guarded.sh("nft 'add table inet filter; add chain inet filter the_tyler_allowlist'")?;
    expect(&doctor(&[])?, 1, &["FAILED  rules", "the_tyler_allowlist", "remedy"])
}

#[test]
fn systemd_hears_of_readiness_without_the_server_then_of_life_and_of_the_stop() -> Result<()> {
    let scene = Scene::new()?;
    let (mut server, settings) = prepared(&scene)?;
    server.process.stop(libc::SIGTERM)?;
    let path = scene.guarded.folder().join("notify");
    let systemd = UnixDatagram::bind(&path)?;
    systemd.set_read_timeout(Some(Duration::from_secs(60)))?;
    let hear = |words: &str| {
        wait_until(words, || {
            let mut message = [0; 4096];
            let length = systemd.recv(&mut message)?;
            Ok(String::from_utf8_lossy(&message[..length]).contains(words))
        })
    };
    let agent =
        start_agent(&scene.guarded, &settings.with("NOTIFY_SOCKET", path.display()).with("WATCHDOG_USEC", 2_000_000))?;
    hear("READY=1")?;
    expect_silence(&scene.stranger, &[scene.guarded.v4])?;
    hear("STATUS=no snapshot yet; not connected")?;
    server.start_again()?;
    hear("STATUS=enforcing snapshot")?;
    hear("WATCHDOG=1")?;
    hear("WATCHDOG=1")?;
    agent.signal(libc::SIGTERM)?;
    hear("STOPPING=1")
}

#[test]
fn a_full_disk_stops_neither_enforcement_nor_a_revoke_from_reaching_the_cache() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    grant(&server, &scene.stranger)?;
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    // The disk lives only as long as the agent, so its cache is copied out on request.
    let fill = "cp state/state.jsonl old; mount -t tmpfs -o size=64k full state; cp old state/state.jsonl; \
                cat /dev/zero > state/filler || true; echo $$ > pid";
    let agent = start_after(&scene, &settings, fill)?;
    server.command(&format!("grant add {}", scene.member.v6))?;
    wait_for_warning(&server, "without the newest grants")?;
    server.command(&format!("grant revoke {}", scene.stranger.v4))?;
    scene.wait_until_closed(&scene.stranger)?;
    scene.guarded.sh("cp /proc/$(cat pid)/cwd/state/state.jsonl state/")?;

    agent.stop(libc::SIGKILL)?;
    reboot(&scene)?;
    run(&scene, &settings, "restore")?.success()?;
    scene.expect_member_only()
}

#[test]
fn a_restart_on_a_read_only_disk_asks_the_server_before_it_trusts_the_cache() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    grant(&server, &scene.stranger)?;
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    let agent = start_after(&scene, &settings, READ_ONLY)?;
    server.command(&format!("grant revoke {}", scene.stranger.v4))?;
    wait_for_warning(&server, "would admit revoked addresses")?;
    agent.stop(libc::SIGKILL)?;

    let agent = start_after(&scene, &settings, READ_ONLY)?;
    assert!(!agent.wait_for_log("applied snapshot", 1)?.contains("from the cache"));
    scene.expect_member_only()
}
