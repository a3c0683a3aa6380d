//! The pages in real Chromium. The journeys are the scripts in `examples/lab/browser`.

use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::{env, fs};

use anyhow::{Result, ensure};
use tyler_lab::{Server, Settings, binary, command, links_in, wait_until};

use crate::other_enforcers::{REDIRECTING, caddy, server_and_service};
use crate::scene::{MEMBER, PORT, Scene, expect_silence};

const ONE_NAME: &[(&str, &str)] = &[];
const ADMIN: &[(&str, &str)] = &[("ADMIN_EMAILS", "admin@example.com")];
const NO_MAIL: &[(&str, &str)] = &[ADMIN[0], ("EMAIL_DRIVER", "none")];
const SHARED_RANGES: (&str, &str) =
    ("SHARED_RANGES_FILE", concat!(env!("CARGO_MANIFEST_DIR"), "/browser/shared-ranges.txt"));
const FAMILY_NAMES: &[(&str, &str)] = &[("IPV4_HOST", "ipv4.example.com:8080"), ("IPV6_HOST", "ipv6.example.com:8080")];

/// Runs a journey on the member's host. The server and the script both get `settings`.
fn travel(script: &str, manner: &str, settings: &[(&str, &str)]) -> Result<()> {
    travel_with(script, manner, settings, |scene| Ok((scene.server_with(settings)?, ())))
}

/// Likewise, with the server that `start` gives. What else it gives is kept until the end.
pub fn travel_with<T>(
    script: &str,
    manner: &str,
    settings: &[(&str, &str)],
    start: impl FnOnce(&Scene) -> Result<(Server, T)>,
) -> Result<()> {
    // Several browsers at once would starve the other tests' probes on a small machine.
    static ONE_BROWSER: Mutex<()> = Mutex::new(());
    let _turn = ONE_BROWSER.lock().unwrap_or_else(PoisonError::into_inner);
    let scripts = Path::new(env!("CARGO_MANIFEST_DIR")).join("browser");
    ensure!(scripts.join("node_modules").is_dir(), "run `npm ci` in {}, as `make test` does", scripts.display());

    let scene = Scene::new()?;
    scene.server_host.resolve_with(&[])?;
    scene.server_host.write(
        "hosts",
        "198.51.100.7 a-rather-long-name.home.example.net\n0.0.0.0 a-rather-long-name.home.example.net\n",
    )?;
    let (server, _others) = start(&scene)?;
    let _agent = scene.agent(&server)?;
    let mailbox = scene.member.write("mailbox", "")?;
    let mut node = command("node");
    node.arg(scripts.join(script)).envs(env::var_os("SCREENSHOTS").map(|folder| ("SCREENSHOTS", folder)));
    let variables = lab_variables(&scene, &server)?.with_all(settings).with("MANNER", manner).with("MAILBOX", &mailbox);
    let journey = scene.member.spawn(variables.apply_to(node))?;

    // The script prints each step, and each has a deadline of its own.
    let mut delivered = 0;
    while journey.is_running()? {
        let steps = journey.stdout();
        wait_until("the journey's next step", || {
            let links = links_in(&server.process.stdout());
            if links.len() > delivered {
                delivered = links.len();
                fs::write(&mailbox, links.join("\n") + "\n")?;
            }
            Ok(journey.stdout() != steps || !journey.is_running()?)
        })?;
    }
    journey.finish()?.success()?;
    expect_silence(&scene.stranger, &scene.guarded.addresses())
}

fn lab_variables(scene: &Scene, server: &Server) -> Result<Settings> {
    let home = scene.member.folder().display();
    Ok(Settings::default()
        .with("HOME", &home)
        .with("TMPDIR", &home)
        .with("TYLER_SERVER", binary("tyler-server")?.display())
        .with("DATA_DIR", Server::http_settings(&server.host).get("DATA_DIR")?)
        .with("BASE_URL", server.url("")?)
        .with("CURL_CA_BUNDLE", scene.authority.install_on(&scene.member)?)
        .with("MEMBER", MEMBER)
        .with("SERVER_V4", server.host.v4)
        .with("SERVER_V6", format!("[{}]", server.host.v6))
        .with("GUARDED_V4", scene.guarded.v4)
        .with("GUARDED_V6", scene.guarded.v6)
        .with("GUARDED_PORT", PORT)
        .with("VISITOR_V4", scene.member.v4)
        .with("VISITOR_V6", scene.member.v6))
}

/// Passkeys need a server with a name.
fn travel_with_passkeys(manner: &str) -> Result<()> {
    const NAMES: [&str; 2] = ["door.example.com", "www.door.example.com"];
    let settings = [ADMIN[0], ("ADMIN_PASSKEY", "required"), ("BASE_URL", "https://door.example.com:8080")];
    travel_with("passkeys.js", manner, &settings, |scene| {
        for host in [&scene.member, &scene.guarded] {
            host.resolve_with(&[])?;
            host.write("hosts", format!("{} {}\n", scene.server_host.v4, NAMES.join(" ")))?;
        }
        let identity = scene.authority.certify_as(&scene.server_host, NAMES.map(String::from))?;
        let all = Server::http_settings(&scene.server_host).with_all(&settings);
        let server = Server::start(
            &scene.server_host,
            all.with("TLS_CERT", identity.certificate).with("TLS_KEY", identity.key),
        )?;
        server.command(&format!("member add {MEMBER}"))?;
        Ok((server, ()))
    })
}

#[test]
fn passkeys_sign_in_and_a_replayed_misplaced_or_removed_one_does_not() -> Result<()> {
    travel_with_passkeys("mouse")
}

#[test]
fn without_javascript_no_passkey_is_offered() -> Result<()> {
    travel_with_passkeys("no-script")
}

#[test]
fn a_member_gets_in_and_manages_networks() -> Result<()> {
    travel("member.js", "mouse", ONE_NAME)
}

#[test]
fn a_member_needs_no_javascript() -> Result<()> {
    travel("member.js", "no-script", ONE_NAME)
}

#[test]
fn a_member_needs_no_mouse() -> Result<()> {
    travel("member.js", "keyboard", ONE_NAME)
}

#[test]
fn one_confirmation_opens_both_families() -> Result<()> {
    travel("dual-stack.js", "mouse", FAMILY_NAMES)
}

#[test]
fn both_families_open_without_javascript() -> Result<()> {
    travel("dual-stack.js", "no-script", FAMILY_NAMES)
}

#[test]
fn a_browser_that_caddy_turns_away_is_led_to_the_door_and_back() -> Result<()> {
    travel_with("way-back.js", "mouse", ONE_NAME, |scene| {
        let (server, service) = server_and_service(scene)?;
        Ok((server, (service, caddy(scene, REDIRECTING)?)))
    })
}

#[test]
fn an_admin_manages_members_grants_and_agents() -> Result<()> {
    travel("admin.js", "mouse", ADMIN)
}

#[test]
fn an_admin_needs_no_javascript() -> Result<()> {
    travel("admin.js", "no-script", ADMIN)
}

#[test]
fn a_request_is_approved_while_its_page_follows() -> Result<()> {
    travel("approval.js", "mouse", ADMIN)
}

#[test]
fn requests_need_no_javascript() -> Result<()> {
    travel("approval.js", "no-script", ADMIN)
}

#[test]
fn an_invitation_is_copied_and_signs_a_phone_in() -> Result<()> {
    travel("invitation.js", "mouse", NO_MAIL)
}

#[test]
fn invitations_and_recovery_codes_need_no_javascript() -> Result<()> {
    travel("invitation.js", "no-script", NO_MAIL)
}

#[test]
fn a_followed_phone_moves_with_no_tap_unless_another_site_led_to_the_page() -> Result<()> {
    travel("phone.js", "mouse", &[ADMIN[0], SHARED_RANGES])
}

#[test]
fn a_followed_phone_moves_with_one_tap_and_no_javascript() -> Result<()> {
    travel("phone.js", "no-script", ADMIN)
}

#[test]
fn warnings_sign_on_and_pagers_fit_in_the_longest_language() -> Result<()> {
    travel_with("tour.js", "mouse", ADMIN, |scene| {
        let proxy = scene.member.v4.to_string();
        let settings = [
            ADMIN[0],
            SHARED_RANGES,
            ("TRUSTED_PROXIES", &proxy),
            ("SSO_EMAIL_HEADER", "X-Email"),
            ("SITE_NAME", "Unser Heimnetz"),
            ("MAX_NETWORKS_PER_MEMBER", "2"),
        ];
        Ok((scene.server_with(&settings)?, ()))
    })
}
