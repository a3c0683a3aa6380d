//! Blocks, from the command line to the kernel.

use anyhow::Result;
use tyler_lab::Server;

use crate::scene::{Scene, grant};

#[test]
fn a_block_shuts_one_address_of_a_granted_range_and_outlasts_a_restart() -> Result<()> {
    let scene = Scene::new()?;
    let mut server = scene.server()?;
    let agent = scene.agent(&server)?;
    let range = tyler_spec::Range::around(scene.stranger.v4, 8);
    server.command(&format!("grant add {range} --for 1h"))?;
    grant(&server, &scene.member)?;
    scene.wait_until_open(&scene.member)?;
    scene.wait_until_open(&scene.stranger)?;

    let said = server.command(&format!("block add {}", scene.stranger.v4))?;
    assert!(said.contains("cuts 1 live grant") && said.contains(&range.to_string()), "{said}");
    scene.wait_until_closed(&scene.stranger)?;

    server.process.stop(libc::SIGTERM)?;
    let applied = agent.logged("applied snapshot").len();
    server.start_again()?;
    agent.wait_for_log("applied snapshot", applied + 1)?;
    scene.expect_member_only()?;
    server.command(&format!("block remove {}", scene.stranger.v4))?;
    scene.wait_until_open(&scene.stranger)
}

#[test]
fn blocking_the_address_of_ones_own_ssh_session_takes_force() -> Result<()> {
    let lab = tyler_lab::Lab::quiet()?;
    let host = lab.host("server")?;
    let settings = Server::http_settings(&host).with("SSH_CONNECTION", "203.0.113.7 50000 192.0.2.1 22");
    let run = |line: &str| host.run(settings.command("tyler-server", &line.split(' ').collect::<Vec<_>>())?)?.success();

    let warning = format!("{:#}", run("block add 203.0.113.0/24").unwrap_err());
    assert!(warning.contains("covers 203.0.113.7, your own address"), "{warning}");
    run("block add 198.51.100.0/24")?;
    assert!(run("block add 203.0.113.0/24 --dry-run").is_err() && run("block add 203.0.113.0/24").is_err());
    assert_eq!(run("block list")?.matches("/24").count(), 1);
    run("block add 203.0.113.0/24 --force")?;
    assert_eq!(run("block list")?.matches("/24").count(), 2);
    assert!(format!("{:#}", run("block add SE").unwrap_err()).contains("GEOIP_DB is not set"));
    Ok(())
}
