//! The programs as an operator meets them.

use std::fs;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};

use anyhow::Result;
use tyler_lab::{Browser, Lab, Outcome, Server, Settings};

use crate::scene::{MEMBER, Scene, expect_page, grant, granted};

#[test]
fn the_server_starts_with_no_settings_and_prints_links() -> Result<()> {
    let lab = Lab::new()?;
    let (host, neighbour) = (lab.host("server")?, lab.host("neighbour")?);
    let server = Server::start(&host, Settings::default())?;
    assert_eq!(neighbour.tcp((host.v4, Server::PORT))?, Outcome::Refused);
    host.run(Settings::default().command("tyler-server", &["member", "add", MEMBER])?)?.success()?;

    let browser = Browser::new(&host)?;
    browser.ask_for_link("http://localhost:8080/", MEMBER)?;
    expect_page(&browser.authorize(&server.wait_for_link(1)?)?, 200, "127.0.0.1 has been authorized")?;

    let files: Vec<_> = fs::read_dir(host.folder().join("data"))?.collect::<Result<_, _>>()?;
    assert!(files.iter().any(|file| file.file_type().unwrap().is_socket()), "{files:?}");
    assert!(files.iter().any(|file| file.file_name().to_string_lossy().ends_with("-wal")), "{files:?}");
    for file in files {
        assert_eq!(file.metadata()?.permissions().mode() & 0o077, 0, "others can read {file:?}");
    }
    Ok(())
}

#[test]
fn commands_work_while_the_server_is_stopped() -> Result<()> {
    let scene = Scene::new()?;
    let mut server = scene.server()?;
    let settings = scene.agent_settings(&server)?;
    // A kill leaves the socket file behind, with nobody listening.
    server.process.stop(libc::SIGKILL)?;
    grant(&server, &scene.member)?;
    assert_eq!(granted(&server, "")?, [format!("{}/32", scene.member.v4)]);
    assert!(server.command("member list")?.contains(MEMBER));

    server.start_again()?;
    let _agent = scene.agent_with(&settings)?;
    scene.expect_member_only()
}

#[test]
fn a_second_server_on_the_same_data_is_refused_and_the_first_carries_on() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let settings = Server::http_settings(&server.host).with("LISTEN_ADDR", "127.0.0.1:8081");
    assert!(!server.host.run(settings.command("tyler-server", &[])?)?.status.success());
    let _agent = scene.agent(&server)?;
    grant(&server, &scene.member)?;
    scene.wait_until_open(&scene.member)
}

#[test]
fn status_answers_and_the_whole_internet_cannot_be_granted() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    for everyone in ["0.0.0.0/0", "::/0"] {
        let refusal = server.try_command(&format!("grant add {everyone}"))?;
        assert!(!refusal.status.success() && refusal.stderr.contains("/0"), "{refusal:?}");
    }
    assert!(granted(&server, "--all")?.is_empty());
    assert!(server.command("status")?.to_lowercase().contains("running"));
    Ok(())
}

#[test]
fn bad_settings_are_all_named_at_once_with_status_2() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("host")?;
    host.run(Settings::default().command("tyler-server", &["check"])?)?.success()?;
    let server_settings = ["LISTEN_ADDR", "TRUSTED_PROXIES", "IP_TTL_DAYS"];
    let agent_settings = ["SERVER_PUBLIC_KEY", "NFT_PORTS", "TRANSPORT"];
    for (program, action, names) in [
        ("tyler-server", "serve", server_settings),
        ("tyler-server", "check", server_settings),
        ("tyler-agent", "run", agent_settings),
    ] {
        let settings = Settings::default().with_all(&names.map(|name| (name, "nonsense")));
        let refusal = host.run(settings.command(program, &[action])?)?;
        assert_eq!(refusal.status.code(), Some(2), "{refusal:?}");
        assert!(names.iter().all(|name| refusal.stderr.contains(name)), "{refusal:?}");
    }
    Ok(())
}
