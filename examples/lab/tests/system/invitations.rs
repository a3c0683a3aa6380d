//! Running without mail: invitations, recovery codes, and mail that is added later.

use anyhow::{Context, Result};
use tyler_lab::{Server, Settings, binary, command, links_in};

use crate::scene::{Scene, expect_page, granted};
use crate::steps::expect;

const ADMIN: &str = "admin@example.com";
const GUEST: &str = "guest@example.com";
const NO_MAIL: &[(&str, &str)] = &[("EMAIL_DRIVER", "none"), ("ADMIN_EMAILS", ADMIN)];

fn invite(server: &Server) -> Result<String> {
    let printed = server.try_command(&format!("member invite {GUEST}"))?;
    assert!(printed.stderr.contains("It works once") && printed.stderr.is_ascii(), "{}", printed.stderr);
    let output = printed.success()?;
    assert_eq!(links_in(&output), [output.trim()]);
    Ok(output.trim().to_owned())
}

#[test]
fn an_invited_member_gets_in_without_mail_until_they_are_removed() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server_with(NO_MAIL)?;
    let _agent = scene.agent(&server)?;
    let (member, stranger) = (scene.browser(&scene.member)?, scene.browser(&scene.stranger)?);
    expect_page(&stranger.get(&server.url("/")?)?, 200, "Ask the admin for an invitation")?;

    let withdrawn = invite(&server)?;
    assert!(server.command("member invitations")?.contains(GUEST));
    assert!(server.command(&format!("member uninvite {GUEST}"))?.contains("Withdrew 1 invitation"));
    expect_page(&stranger.get(&withdrawn)?, 410, "new invitation")?;

    let link = invite(&server)?;
    let preview = stranger.get(&link)?;
    expect_page(&member.authorize(&link)?, 200, "has been authorized")?;
    expect_page(&stranger.submit(&preview, "/authorize", &[])?, 410, "already been used")?;
    assert_eq!(server.command("member invitations --json")?.trim(), "[]");
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()?;
    expect_page(&member.get(&server.url("/me")?)?, 200, GUEST)?;

    server.command(&format!("member remove {GUEST}"))?;
    scene.wait_until_closed(&scene.member)?;
    expect_page(&member.get(&server.url("/me")?)?, 200, "Ask the admin for an invitation")?;
    let token = link.split_once("token=").context("no token")?.1;
    assert!(server.process.stdout().is_empty() && !server.process.stderr().contains(token));
    Ok(())
}

#[test]
fn a_recovery_code_opens_the_port_for_an_admin_who_has_no_link() -> Result<()> {
    let scene = Scene::new()?;
    let mut server = scene.server_with(NO_MAIL)?;
    let _agent = scene.agent(&server)?;
    expect(&server.try_command("recovery-codes member@example.com")?, 1, &["only admins"])?;
    let old = server.command(&format!("recovery-codes {ADMIN}"))?;
    server.process.stop(libc::SIGTERM)?;
    let new = server.command(&format!("recovery-codes {ADMIN}"))?;
    assert_eq!(new.lines().map(str::len).collect::<Vec<_>>(), [19; 5]);
    server.start_again()?;

    let owner = scene.browser(&scene.member)?;
    let enter = |codes: &str| owner.submit(&owner.get(&server.url("/")?)?, "/recover", &[("code", &codes[..19])]);
    expect_page(&enter(&old)?, 403, "no longer good")?;
    let offer = enter(&new.to_lowercase())?;
    expect_page(&offer, 200, &scene.member.v4.to_string())?;
    expect_page(&owner.submit(&offer, "/recover/authorize", &[])?, 200, "has been authorized")?;
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()?;
    expect_page(&owner.get(&server.url("/admin")?)?, 200, "Ask the admin for an invitation")?;
    expect_page(&enter(&new)?, 403, "no longer good")?;
    assert!(!server.process.stderr().to_uppercase().contains(&new[..19]));
    Ok(())
}

#[test]
fn mail_can_be_added_later_with_nothing_lost() -> Result<()> {
    let scene = Scene::new()?;
    let settings = Server::https_settings(&scene.server_host, &scene.authority)?.with_all(NO_MAIL);
    let server = Server::start(&scene.server_host, settings.clone().with("IP_TTL_DAYS", 1))?;
    expect(&server.try_command(&format!("test-mail {ADMIN}"))?, 1, &["EMAIL_DRIVER is none"])?;
    assert!(server.command("member add new@example.com")?.contains("`member invite new@example.com`"));
    expect(&scene.server_host.run(settings.command("tyler-server", &["check"])?)?, 0, &["by invitation"])?;
    let member = scene.browser(&scene.member)?;
    member.authorize(&invite(&server)?)?;
    let unused = invite(&server)?;
    server.process.stop(libc::SIGTERM)?;
    // Under the usual lifetime that grant is in its last week, so a reminder is due from now on.
    let server = Server::start(&scene.server_host, settings.clone())?;
    expect_page(&member.get(&server.url("/me")?)?, 200, GUEST)?;
    server.process.stop(libc::SIGTERM)?;

    let server = Server::start(&scene.server_host, settings.with("EMAIL_DRIVER", "log"))?;
    server.process.wait_for_output("Time to renew")?;
    expect_page(&member.get(&server.url("/me")?)?, 200, GUEST)?;
    assert_eq!(granted(&server, "")?.len(), 1);
    expect_page(&member.authorize(&unused)?, 200, "You will get a mail")?;
    member.ask_for_link(&server.url("/")?, GUEST)?;
    expect_page(&member.authorize(&server.wait_for_link(1)?)?, 200, "has been authorized")
}

/// What a terminal shows of the lines that are drawn black on white, as a PBM image.
fn picture_of(screen: &str) -> String {
    const PIXELS: usize = 4;
    let drawn = screen.lines().filter_map(|line| line.split_once("\x1b[38;5;16;48;5;231m")?.1.split_once("\x1b[0m"));
    let halves = drawn.flat_map(|(line, _)| ['▀', '▄'].map(|half| (line, half)));
    let rows: Vec<String> = halves
        .map(|(line, half)| {
            line.chars().flat_map(|it| [if it == half || it == '█' { '1' } else { '0' }; PIXELS]).collect()
        })
        .collect();
    let pixels: String = rows.iter().map(|row| format!("{row}\n").repeat(PIXELS)).collect();
    format!("P1\n{} {}\n{pixels}", rows.first().map_or(0, String::len), rows.len() * PIXELS)
}

#[test]
fn a_terminal_shows_a_qr_code_that_holds_the_link() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server_with(NO_MAIL)?;
    let settings = Settings::default().with("DATA_DIR", "data").with("PROGRAM", binary("tyler-server")?.display());
    for words in ["member invite", "login-link"] {
        let mut terminal = settings.apply_to(command("script"));
        terminal.args(["-qec", &format!("\"$PROGRAM\" {words} {GUEST} > link"), "/dev/null"]);
        server.host.write("screen.pbm", picture_of(&server.host.run(terminal)?.success()?))?;
        let link = server.host.sh("cat link")?;
        assert_eq!(links_in(&server.host.sh("zbarimg --quiet --raw --nodbus screen.pbm")?), [link.trim()]);
    }
    Ok(())
}
