//! Signing in at a real OpenID Connect provider, npm's oidc-provider, over HTTPS on a host of its own.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tyler_lab::{Browser, Finished, Host, Page, Process, Server, Settings, command, wait_until};

use crate::scene::{MEMBER, Scene, device_token, expect_page, expect_silence, granted};

const ISSUER: &str = "https://203.0.113.5";
const CONFIRM: &str = "/me/confirm";
const NEWCOMER: &str = "newcomer@example.com";
const GROUP: (&str, &str) = ("OIDC_MEMBER_GROUP", "family");
/// Both sides must escape it for the Basic header.
const SECRET: (&str, &str) = ("OIDC_CLIENT_SECRET", "a+secret/with:100%=");

struct Provider {
    host: Host,
    /// For the provider and the server alike.
    settings: Settings,
}

impl Provider {
    /// Not yet started. Unless `CLAIMS_IN=id_token`, only its userinfo endpoint tells the email and the groups.
    fn new(scene: &Scene, changes: &[(&str, &str)]) -> Result<Self> {
        let host = scene.lab.host("provider")?;
        ensure!(ISSUER == format!("https://{}", host.v4), "the provider's host is {}", host.v4);
        let settings = Server::https_settings(&scene.server_host, &scene.authority)?
            .with("CA_FILE", scene.authority.install_on(&scene.server_host)?)
            .with_all(&[("OIDC_ISSUER", ISSUER), ("OIDC_CLIENT_ID", "door"), ("OIDC_NAME", "Family ID")])
            .with_all(changes);
        let provider = Self { host, settings };
        provider.account("member", json!({ "email": MEMBER, "email_verified": true }))?;
        Ok(provider)
    }

    fn account(&self, name: &str, claims: Value) -> Result<()> {
        self.host.write(&format!("{name}.json"), claims.to_string()).map(drop)
    }

    /// Each start has a new signing key.
    fn start(&self, scene: &Scene) -> Result<Process> {
        let identity = scene.authority.certify(&self.host)?;
        let settings = (self.settings.clone())
            .with("REDIRECT_URI", format!("{}/oidc/callback", self.settings.get("BASE_URL")?))
            .with("TLS_CERT", identity.certificate)
            .with("TLS_KEY", identity.key);
        let mut node = settings.apply_to(command("node"));
        node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/browser/identity-provider.js"));
        let process = self.host.spawn(node)?;
        process.wait_for_output("listening")?;
        Ok(process)
    }

    /// A server that knows [`MEMBER`].
    fn server(&self, scene: &Scene) -> Result<Server> {
        let server = Server::start(&scene.server_host, self.settings.clone())?;
        server.command(&format!("member add {MEMBER}"))?;
        Ok(server)
    }

    fn check(&self, scene: &Scene) -> Result<Finished> {
        scene.server_host.run(self.settings.command("tyler-server", &["check"])?)
    }
}

/// A new browser on `host`, and the page on which it ends after logging in at the provider.
fn sign_in(scene: &Scene, server: &Server, host: &Host, account: &str) -> Result<(Browser, Page)> {
    let browser = scene.browser(host)?;
    let login = browser.get(&server.url("/oidc/start")?)?;
    let action = login.url.strip_prefix(ISSUER).with_context(|| format!("not at the provider: {login:?}"))?;
    let page = browser.submit(&login, action, &[("account", account)])?;
    Ok((browser, page))
}

#[test]
fn a_verified_email_signs_its_member_in_and_only_authorize_opens_the_port() -> Result<()> {
    let scene = Scene::new()?;
    let provider = Provider::new(&scene, &[SECRET])?;
    let _running = provider.start(&scene)?;
    let server = provider.server(&scene)?;
    let _agent = scene.agent(&server)?;
    let refused = |account: &str, words: &str| {
        let (browser, page) = sign_in(&scene, &server, &scene.stranger, account)?;
        expect_page(&page, 403, words)?;
        expect_page(&browser.get(&server.url(CONFIRM)?)?, 200, "Email me a link")
    };
    provider.account("stranger", json!({ "email": "stranger@example.com", "email_verified": true }))?;
    refused("stranger", "who is not a member here")?;
    provider.account("stranger", json!({ "email": MEMBER, "email_verified": false }))?;
    refused("stranger", "is not verified at Family ID")?;
    refused("", "You cancelled")?;

    let (browser, confirmation) = sign_in(&scene, &server, &scene.member, "member")?;
    expect_page(&confirmation, 200, &scene.member.v4.to_string())?;
    assert!(granted(&server, "")?.is_empty());
    expect_silence(&scene.member, &scene.guarded.addresses())?;
    browser.submit(&confirmation, CONFIRM, &[])?;
    scene.wait_until_open(&scene.member)?;

    // From now on the subject counts, and the email does not.
    provider.account("stranger", json!({ "email": MEMBER, "email_verified": true }))?;
    refused("stranger", "Another account at Family ID is connected")?;
    provider.account("member", json!({ "email": "renamed@example.com", "email_verified": false }))?;
    let (browser, _) = sign_in(&scene, &server, &scene.member, "member")?;
    expect_page(&browser.get(&server.url("/me")?)?, 200, MEMBER)?;
    scene.expect_member_only()?;

    let log = server.process.stderr();
    assert!(!log.contains(SECRET.1) && !log.contains("code=") && !log.contains("eyJ"), "{log}");
    Ok(())
}

#[test]
fn joining_the_group_makes_a_member_and_leaving_it_closes_the_port() -> Result<()> {
    let scene = Scene::new()?;
    let provider = Provider::new(&scene, &[SECRET, GROUP])?;
    let _running = provider.start(&scene)?;
    let server = provider.server(&scene)?;
    let _agent = scene.agent(&server)?;
    let arrive_with = |groups: Value| {
        let mut claims = json!({ "email": NEWCOMER, "email_verified": true });
        if !groups.is_null() {
            claims["groups"] = groups;
        }
        provider.account("newcomer", claims)?;
        sign_in(&scene, &server, &scene.member, "newcomer")
    };
    let is_member = || Ok::<_, anyhow::Error>(server.command("member list")?.contains(NEWCOMER));

    expect_page(&arrive_with(json!(["family friends"]))?.1, 403, "not shown as part of the group")?;
    assert!(!is_member()?);
    let (browser, confirmation) = arrive_with(json!(["chess", "family"]))?;
    browser.submit(&confirmation, CONFIRM, &[])?;
    scene.wait_until_open(&scene.member)?;
    let router = scene.browser(&scene.member)?;
    let router = router.with_header(&format!("Authorization: Bearer {}", device_token(&browser, &server)?));
    assert!(router.get(&server.url("/nic/update")?)?.body.contains(&scene.member.v4.to_string()));

    // A claim that is missing may be a wrong scope, so it removes nobody.
    expect_page(&arrive_with(Value::Null)?.1, 403, "sent no groups claim")?;
    scene.expect_member_only()?;

    expect_page(&arrive_with(json!(["chess"]))?.1, 403, "your access has ended")?;
    scene.wait_until_closed(&scene.member)?;
    assert!(!is_member()?);
    server.process.wait_for_log(&format!("removed the member {NEWCOMER}"), 1)?;
    assert_eq!(router.get(&server.url("/nic/update")?)?.body, "badauth");
    expect_page(&browser.get(&server.url("/me")?)?, 200, "Email me a link")?;

    // The group has no say over someone whom an admin added.
    provider.account("member", json!({ "email": MEMBER, "email_verified": true, "groups": [] }))?;
    expect_page(&sign_in(&scene, &server, &scene.member, "member")?.1, 200, "Authorize")
}

#[test]
fn a_group_member_is_freed_by_member_keep_and_by_no_other_settings() -> Result<()> {
    let scene = Scene::new()?;
    let provider = Provider::new(&scene, &[SECRET, GROUP, ("IP_TTL_DAYS", "0.01")])?;
    let _running = provider.start(&scene)?;
    let server = provider.server(&scene)?;
    let has_group_members = |server: &Server| Ok::<_, anyhow::Error>(server.command("member list")?.contains("GROUP"));
    assert!(!has_group_members(&server)?);
    server.command(&format!("list add ssh --approver {MEMBER}"))?;
    provider.account("newcomer", json!({ "email": NEWCOMER, "email_verified": true, "groups": ["family"] }))?;
    let (browser, _) = sign_in(&scene, &server, &scene.member, "newcomer")?;
    browser.submit(&browser.get(&server.url("/me/requests")?)?, "/me/requests", &[("for", "3600s")])?;
    server.process.stop(libc::SIGTERM)?;

    // A command that is given only the folder keeps to the lifetime that the server had.
    server.command("list add ssh --no-approvers")?;
    let first = |line: &str, field: &str| {
        let all: Vec<Value> = serde_json::from_str(&server.command(line)?)?;
        all.iter().find_map(|it| it.pointer(field)?.as_u64()).with_context(|| format!("no {field} in {all:?}"))
    };
    assert_eq!(first("grant list --json", "/ends_at")?, first("member list --json", "/group/confirmed_at")? + 864);
    let as_admin = provider.settings.clone().with("ADMIN_EMAILS", NEWCOMER);
    scene.server_host.run(as_admin.command("tyler-server", &["member", "invite", NEWCOMER])?)?.success()?;

    let (unset, warning) = (provider.settings.clone().with(GROUP.0, ""), "1 member joined by the group family");
    assert!(scene.server_host.run(unset.command("tyler-server", &["check"])?)?.stderr.contains(warning));
    let server = Server::start(&scene.server_host, unset)?;
    server.process.wait_for_log(warning, 1)?;
    assert!(server.command(&format!("member keep {NEWCOMER} --dry-run"))?.contains("an ordinary member for good"));
    assert!(server.command(&format!("member add {NEWCOMER}"))?.contains("`member keep`"));
    assert!(server.command(&format!("member keep {NEWCOMER} nobody@example.com")).is_err());
    assert!(has_group_members(&server)?);
    server.command(&format!("member keep {NEWCOMER} {MEMBER}"))?;
    assert!(!has_group_members(&server)?);
    Ok(())
}

#[test]
fn a_provider_that_is_down_stops_nothing_else_and_may_return_with_a_new_key() -> Result<()> {
    let scene = Scene::new()?;
    // Unlike the other tests: a public client, an elliptic curve, and no userinfo endpoint.
    let provider = Provider::new(&scene, &[("ALGORITHM", "ES256"), ("CLAIMS_IN", "id_token")])?;
    // The name is of the wrong kind, and is not used.
    provider.account("member", json!({ "email": MEMBER, "email_verified": true, "name": ["a"] }))?;
    let server = provider.server(&scene)?;
    let _agent = scene.agent(&server)?;
    let redirect_uri = server.url("/oidc/callback")?;
    let browser = scene.browser(&scene.member)?;
    let start = || browser.get(&server.url("/oidc/start")?);

    expect_page(&start()?, 502, "sign in another way")?;
    let checked = provider.check(&scene)?;
    assert!(
        checked.stdout.contains(&redirect_uri) && checked.stderr.contains("Nobody can sign in with Family ID"),
        "{checked:?}"
    );
    browser.ask_for_link(&server.url("/")?, MEMBER)?;
    browser.authorize(&server.wait_for_link(1)?)?;
    scene.wait_until_open(&scene.member)?;

    let running = provider.start(&scene)?;
    let checked = provider.check(&scene)?.success()?;
    assert!(checked.contains(&redirect_uri) && checked.contains(&format!("{ISSUER} answers")), "{checked}");
    // The server remembers a failure for five seconds, and limits how often one address may try.
    wait_until("the way to the provider", || {
        thread::sleep(Duration::from_millis(250));
        Ok(start()?.url.starts_with(ISSUER))
    })?;
    expect_page(&sign_in(&scene, &server, &scene.member, "member")?.1, 200, "Authorize")?;

    drop(running);
    let other = scene.browser(&scene.member)?;
    other.ask_for_link(&server.url("/")?, MEMBER)?;
    other.authorize(&server.wait_for_link(2)?)?;
    expect_page(&other.get(&server.url("/me")?)?, 200, MEMBER)?;
    scene.expect_member_only()?;

    let _running = provider.start(&scene)?;
    expect_page(&sign_in(&scene, &server, &scene.member, "member")?.1, 200, "Authorize")
}

#[test]
fn a_slip_in_the_scopes_is_named_and_a_stranger_cannot_fill_the_log() -> Result<()> {
    let scene = Scene::new()?;
    let provider = Provider::new(&scene, &[SECRET, ("OIDC_SCOPES", "openid emial")])?;
    let _running = provider.start(&scene)?;
    let server = provider.server(&scene)?;
    let told = provider.check(&scene)?.stderr;
    assert!(told.contains("OIDC_SCOPES lacks email") && told.contains(r#"OIDC_SCOPES has "emial""#), "{told}");
    expect_page(&sign_in(&scene, &server, &scene.member, "member")?.1, 403, "OIDC_SCOPES lacks email")?;

    // Cancelling brings the browser back with a state that stays good.
    let (stranger, declined) = sign_in(&scene, &server, &scene.stranger, "")?;
    for error in ["invalid_scope", "server_error"].repeat(6).into_iter().chain(["invalid_request"]) {
        let url = declined.url.replace("access_denied", &format!("{error}&error_description=call_this"));
        expect_page(&stranger.get(&url)?, 400, "call_this")?;
    }
    wait_until("the last failure in the log", || Ok(server.process.stderr().contains("invalid_request")))?;
    let log = server.process.stderr();
    assert!(log.contains("OIDC_SCOPES lacks email") && !log.contains("call_this"), "{log}");
    assert_eq!(log.matches("invalid_scope").count(), 3, "{log}");
    Ok(())
}

/// Named so that `make screenshots` runs it.
mod browser {
    use super::*;
    use crate::browser::travel_with;

    #[test]
    fn a_member_signs_in_and_an_admin_must_connect_first() -> Result<()> {
        let admin = ("ADMIN_EMAILS", "admin@example.com");
        travel_with("oidc.js", "mouse", &[admin, ("OIDC_ISSUER", ISSUER)], |scene| {
            let provider = Provider::new(scene, &[admin, SECRET, GROUP])?;
            provider.account("admin", json!({ "email": admin.1, "email_verified": true, "groups": ["family"] }))?;
            provider.account("newcomer", json!({ "email": NEWCOMER, "email_verified": true, "groups": ["family"] }))?;
            provider.account("mum", json!({ "email": "mum@example.com", "email_verified": false }))?;
            Ok((provider.server(scene)?, provider.start(scene)?))
        })
    }
}
