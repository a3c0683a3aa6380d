//! The setup checklist, passed with the real server, SMTP server and agent.

use anyhow::{Context, Result};
use serde_json::json;
use tyler_lab::{Settings, SmtpServer, wait_until};

use crate::scene::{MEMBER, PORT, Scene, expect_page, login_link};

#[test]
fn a_new_install_passes_each_step_by_doing_it_and_stays_passed() -> Result<()> {
    let scene = Scene::new()?;
    let relay = scene.lab.host("relay")?;
    let smtp = SmtpServer::start(&relay, "starttls", &scene.authority)?;
    let mut server = scene.server_with(&[
        ("ADMIN_EMAILS", MEMBER),
        ("EMAIL_DRIVER", "smtp"),
        ("EMAIL_FROM", "door@example.com"),
        ("SMTP_HOST", &relay.v4.to_string()),
        ("SMTP_PORT", SmtpServer::PORT),
        ("SMTP_USER", "tyler"),
        ("SMTP_PASS", SmtpServer::PASSWORD),
        ("CA_FILE", &scene.authority.install_on(&scene.server_host)?),
    ])?;
    let (browser, panel) = (scene.browser(&scene.member)?, server.url("/admin")?);
    browser.authorize(&login_link(&server)?)?;

    let page = browser.get(&panel)?;
    expect_page(&page, 200, &format!("sees you at {}", scene.member.v4))?;
    let page = browser.submit(&page, "/admin/setup/address", &[])?;
    expect_page(&page, 200, "real address done")?;
    expect_page(&page, 200, "went out to do")?;
    let page = browser.submit(&page, "/admin/setup/mail", &[])?;
    expect_page(&page, 200, "went out done")?;
    assert_eq!(smtp.wait_for("mail")?["recipients"], json!([MEMBER]));

    let page = browser.submit(&page, "/admin/setup/agent", &[("name", "door")])?;
    let file =
        page.body.split("id=\"env-file\">").nth(1).and_then(|rest| rest.split('<').next()).context("no env file")?;
    let pairs: Vec<_> =
        file.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once('=')).collect();
    let settings = Settings::default().with_all(&pairs).with("NFT_PORTS", PORT);
    let settings = settings.with("CA_FILE", scene.authority.install_on(&scene.guarded)?);
    let shows = |words: &str| wait_until(words, || Ok(browser.get(&panel)?.text().contains(words)));
    let agent = scene.agent_with(&settings)?;
    shows("applied a snapshot done")?;
    shows("way back in to do")?;

    agent.stop(libc::SIGTERM)?;
    let rescue = scene.lab.host("rescue")?;
    let agent = scene.agent_with(&settings.with("ALWAYS_ALLOW_IPS", rescue.v4))?;
    shows("Agents online")?;

    agent.stop(libc::SIGTERM)?;
    server.process.stop(libc::SIGTERM)?;
    scene.wait_until_open(&rescue)?;
    server.start_again()?;
    expect_page(&browser.get(&panel)?, 200, "Agents online")?;
    let passes = browser.get(&server.url("/admin/audit.json?action=setup.passed")?)?.json()?;
    assert_eq!(passes.as_array().map(Vec::len), Some(1));
    Ok(())
}
