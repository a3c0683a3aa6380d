//! Real SMTP conversations.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tyler_lab::{Authority, Host, Server, SmtpServer, links_in, wait_for};

use crate::scene::{MEMBER, Scene, expect_page, expect_silence};

const SENDER: &str = "tyler@example.com";
const LOGIN: [(&str, &str); 2] = [("SMTP_USER", "tyler"), ("SMTP_PASS", SmtpServer::PASSWORD)];

fn mailing_server(scene: &Scene, relay: &Host, security: &str, login: &[(&str, &str)]) -> Result<Server> {
    let (address, authority) = (relay.v4.to_string(), scene.authority.install_on(&scene.server_host)?);
    let settings = [
        ("EMAIL_DRIVER", "smtp"),
        ("SMTP_HOST", &address),
        ("SMTP_PORT", SmtpServer::PORT),
        ("SMTP_FROM", SENDER),
        ("SMTP_TLS", security),
        ("CA_FILE", &authority),
        ("SITE_NAME", "Lakeside"),
    ];
    scene.server_with(&[&settings, login].concat())
}

fn ask_for_link(scene: &Scene, server: &Server, email: &str) -> Result<()> {
    expect_page(&scene.browser(&scene.member)?.ask_for_link(&server.url("/")?, email)?, 200, "Check your email")
}

fn link_in(mail: &Value) -> Result<String> {
    links_in(mail["body"].as_str().unwrap_or_default()).pop().with_context(|| format!("no link in {mail}"))
}

#[test]
fn a_mailed_link_opens_the_port_for_the_member_and_nobody_else() -> Result<()> {
    let scene = Scene::new()?;
    let relay = scene.lab.host("relay")?;
    let smtp = SmtpServer::start(&relay, "starttls", &scene.authority)?;
    let server = mailing_server(&scene, &relay, "starttls", &LOGIN)?;
    let settings = scene.agent_settings(&server)?;
    let agent = scene.agent_with(&settings)?;
    expect_silence(&scene.member, &scene.guarded.addresses())?;

    server.command("list add default --title Lakeside-films --url https://lakeside.example.com")?;
    let browser = scene.browser(&scene.member)?;
    expect_page(&browser.ask_for_link(&server.url("/")?, MEMBER)?, 200, "Check your email")?;
    let mail = smtp.wait_for("mail")?;
    assert!(!mail.to_string().to_lowercase().contains("lakeside"), "the mail says what is protected: {mail}");
    assert_eq!((&mail["sender"], &mail["recipients"]), (&json!(SENDER), &json!([MEMBER])));
    assert_eq!(mail["content_type"], "text/plain");
    assert_eq!((&smtp.wait_for("login")?["encrypted"], &mail["authenticated"]), (&json!(true), &json!(true)));

    let (link, address) = (link_in(&mail)?, scene.member.v4.to_string());
    let confirmation = browser.get(&link)?;
    expect_page(&confirmation, 200, &address)?;
    expect_page(&browser.submit(&confirmation, "/authorize", &[])?, 200, &format!("{address} has been authorized"))?;
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()?;

    let logs = [server.process.stdout(), server.process.stderr(), agent.stdout(), agent.stderr()].concat();
    let (_, token) = link.split_once("token=").unwrap();
    for secret in [token, settings.get("API_KEY")?, SmtpServer::PASSWORD] {
        assert!(!logs.contains(secret), "{secret} was logged");
    }
    Ok(())
}

#[test]
fn implicit_tls_carries_the_login_and_the_mail() -> Result<()> {
    let scene = Scene::new()?;
    let relay = scene.lab.host("relay")?;
    let smtp = SmtpServer::start(&relay, "implicit", &scene.authority)?;
    let server = mailing_server(&scene, &relay, "implicit", &LOGIN)?;
    ask_for_link(&scene, &server, MEMBER)?;
    let mail = smtp.wait_for("mail")?;
    assert_eq!((&mail["encrypted"], &mail["authenticated"]), (&json!(true), &json!(true)));
    Ok(())
}

#[test]
fn a_plain_relay_gets_mail_for_members_only() -> Result<()> {
    let scene = Scene::new()?;
    let relay = scene.lab.host("relay")?;
    let smtp = SmtpServer::start(&relay, "none", &scene.authority)?;
    let server = mailing_server(&scene, &relay, "none", &[])?;
    ask_for_link(&scene, &server, "stranger@example.com")?;
    ask_for_link(&scene, &server, " Member@Example.COM ")?;
    smtp.wait_for("mail")?;
    server.process.stop(libc::SIGTERM)?;
    let recipients: Vec<_> = smtp.events("mail").iter().map(|mail| mail["recipients"].clone()).collect();
    assert_eq!(recipients, [json!([MEMBER])]);
    Ok(())
}

#[test]
fn mail_in_each_language_passes_a_relay_without_8bitmime_with_its_link_whole() -> Result<()> {
    let scene = Scene::new()?;
    let relay = scene.lab.host("relay")?;
    let smtp = SmtpServer::start(&relay, "none", &scene.authority)?;
    let server = mailing_server(&scene, &relay, "none", &[])?;
    let next_mail = |cause: &dyn Fn() -> Result<()>| {
        let before = smtp.events("mail").len();
        cause()?;
        wait_for("a mail", || Ok(smtp.events("mail").into_iter().nth(before)))
    };
    let speaking = |code| anyhow::Ok(scene.browser(&scene.member)?.with_header(&format!("Accept-Language: {code}")));
    let link_asked_in = |code| next_mail(&|| speaking(code)?.ask_for_link(&server.url("/")?, MEMBER).map(drop));

    let english = link_asked_in("en")?;
    assert_eq!((&english["charset"], &english["encoding"]), (&json!("us-ascii"), &json!("7bit")));
    for (code, subject, words) in
        [("de", "Dein Link", "Öffne"), ("fr", "Votre lien", "l’avez pas demandé"), ("es", "Tu enlace", "próxima")]
    {
        let mail = link_asked_in(code)?;
        assert!(mail["subject"] == subject && mail["body"].as_str().unwrap().contains(words), "{mail}");
        assert_eq!(speaking(code)?.get(&link_in(&mail)?)?.status, 200);
    }

    assert_eq!(speaking("es")?.authorize(&link_in(&english)?)?.status, 200);
    assert_eq!(link_asked_in("de")?["subject"], "Tu enlace");

    // A subject that is not ASCII, in a mail that no page asks for.
    let asker = scene.browser(&scene.stranger)?;
    server.command("member add other@example.com")?;
    server.command(&format!("list add ssh --approver {MEMBER}"))?;
    asker.authorize(server.command("login-link other@example.com")?.trim())?;
    let page = asker.get(&server.url("/me/requests")?)?;
    let mail = next_mail(&|| asker.submit(&page, "/me/requests", &[("for", "3600s")]).map(drop))?;
    assert_eq!(mail["subject"], "Hace falta tu decisión");
    Ok(())
}

fn expect_nothing_sent(scene: &Scene, offered: &str, relay_authority: &Authority) -> Result<()> {
    let relay = scene.lab.host("relay")?;
    let smtp = SmtpServer::start(&relay, offered, relay_authority)?;
    let server = mailing_server(scene, &relay, "starttls", &LOGIN)?;
    ask_for_link(scene, &server, MEMBER)?;
    smtp.wait_for("hangup")?;
    assert_eq!((smtp.events("login"), smtp.events("mail")), (vec![], vec![]));
    Ok(())
}

#[test]
fn a_relay_whose_starttls_was_stripped_gets_neither_password_nor_link() -> Result<()> {
    let scene = Scene::new()?;
    expect_nothing_sent(&scene, "none", &scene.authority)
}

#[test]
fn a_relay_with_an_untrusted_certificate_gets_neither_password_nor_link() -> Result<()> {
    expect_nothing_sent(&Scene::new()?, "starttls", &Authority::new()?)
}

#[test]
fn a_refused_login_is_tried_no_other_way_and_keeps_its_cause() -> Result<()> {
    let scene = Scene::new()?;
    let relay = scene.lab.host("relay")?;
    let smtp = SmtpServer::start(&relay, "starttls", &scene.authority)?;
    let server = mailing_server(&scene, &relay, "starttls", &[("SMTP_USER", "454_4.7.0_Later"), LOGIN[1]])?;
    ask_for_link(&scene, &server, MEMBER)?;
    smtp.wait_for("mail")?;
    assert!(!server.process.logged("answered 454").is_empty() && smtp.events("login").len() == 2);

    server.process.stop(libc::SIGTERM)?;
    for reply in ["550_5.7.30_Unsupported", "535_5.7.139_Unsuccessful"] {
        let server = mailing_server(&scene, &relay, "starttls", &[("SMTP_USER", reply), LOGIN[1]])?;
        let refusal = format!("{:#}", server.command(&format!("test-mail {MEMBER}")).unwrap_err());
        server.process.stop(libc::SIGTERM)?;
        assert!(refusal.contains("Microsoft 365") && refusal.contains("EMAIL_DRIVER"), "{refusal}");
    }
    Ok(())
}

#[test]
fn a_password_without_tls_is_refused_at_start() -> Result<()> {
    let scene = Scene::new()?;
    let settings = Server::http_settings(&scene.server_host).with_all(&LOGIN).with_all(&[
        ("EMAIL_DRIVER", "smtp"),
        ("SMTP_HOST", "mail.example.com"),
        ("SMTP_FROM", SENDER),
        ("SMTP_TLS", "none"),
    ]);
    let refusal = scene.server_host.run(settings.command("tyler-server", &[])?)?;
    assert_eq!(refusal.status.code(), Some(2), "{refusal:?}");
    assert!(refusal.stderr.contains("SMTP_TLS") && !refusal.stderr.contains(SmtpServer::PASSWORD), "{refusal:?}");
    Ok(())
}

#[test]
fn a_link_asked_for_during_an_outage_arrives_after_it() -> Result<()> {
    let scene = Scene::new()?;
    let relay = scene.lab.host("relay")?;
    let server = mailing_server(&scene, &relay, "starttls", &LOGIN)?;

    // The relay accepts and says nothing, so a page that waited for the mail would never come.
    let mute = relay.listen(SmtpServer::PORT.parse()?)?;
    mute.set_nonblocking(true)?;
    ask_for_link(&scene, &server, MEMBER)?;
    let attempt = wait_for("a first attempt", || Ok(mute.accept().ok()))?;
    drop((mute, attempt));

    let smtp = SmtpServer::start(&relay, "starttls", &scene.authority)?;
    let link = link_in(&smtp.wait_for("mail")?)?;
    expect_page(&scene.browser(&scene.member)?.authorize(&link)?, 200, "has been authorized")
}

#[test]
fn one_bare_reminder_comes_before_a_standing_grant_ends() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server_with(&[("IP_TTL_DAYS", "0.00014")])?;
    scene.browser(&scene.member)?.authorize(&crate::scene::login_link(&server)?)?;
    server.process.wait_for_output("ends soon")?;
    tyler_lab::wait_until("the grant's end", || Ok(crate::scene::granted(&server, "")?.is_empty()))?;
    let mail = server.process.stdout();
    assert_eq!(mail.matches(&format!("To: {MEMBER}")).count(), 1, "{mail}");
    assert!(!mail.contains(&scene.member.v4.to_string()) && !mail.contains("token="), "{mail}");
    Ok(())
}

#[test]
fn a_reminder_is_printed_in_the_members_language() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server_with(&[("IP_TTL_DAYS", "0.00007")])?;
    scene.browser(&scene.member)?.with_header("Accept-Language: de").authorize(&crate::scene::login_link(&server)?)?;
    server
        .process
        .wait_for_output("Subject: Zeit zum Verlängern\n\nEine deiner Freischaltungen läuft bald ab.")
        .map(drop)
}

#[test]
fn a_failed_invitation_shows_in_the_panel_and_the_audit_log() -> Result<()> {
    let scene = Scene::new()?;
    let nobody_listens =
        [("EMAIL_DRIVER", "smtp"), ("SMTP_HOST", "127.0.0.1"), ("SMTP_PORT", "2525"), ("SMTP_TLS", "none")];
    let others = [("EMAIL_FROM", "door@example.com"), ("ADMIN_EMAILS", MEMBER)];
    let server = scene.server_with(&[&nobody_listens[..], &others].concat())?;
    let admin = scene.browser(&scene.member)?;
    admin.authorize(&crate::scene::login_link(&server)?)?;
    let members = server.url("/admin/members")?;
    admin.submit(&admin.get(&members)?, "/admin/members", &[("emails", "new@example.com"), ("invite", "yes")])?;
    tyler_lab::wait_until("the entry", || {
        Ok(admin.get(&server.url("/admin/audit")?)?.text().contains("invitation.failed"))
    })?;
    assert!(admin.get(&members)?.text().contains("invitation failed"));
    assert!(admin.get(&server.url("/admin/why?q=new@example.com")?)?.text().contains("Invitation failed"));
    assert!(admin.get(&server.url("/admin")?)?.text().contains("invitation"));
    Ok(())
}
