//! The setup checklist. NetBird is a stand-in on loopback that answers as its API is documented to.

use std::sync::Arc;

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tyler_spec::Report;

use super::admin::{ADMIN, Browser, between};
use super::*;

const SETUP: &str = "/admin/setup";
const CHECKLIST: &str = "<h1>Set up Tyler";
const OVERVIEW: &str = "<title>Overview";
const TOKEN: &str = "nbp_hush";

async fn install(settings: &[(&str, &str)]) -> (Site, Browser) {
    let site = Site::with(&[&[("ADMIN_EMAILS", ADMIN)], settings].concat()).await;
    let admin = Browser::of(&site, ADMIN.parse().unwrap()).await;
    (site, admin)
}

/// The numbers of the steps that are done.
async fn done(admin: &mut Browser) -> Vec<usize> {
    let page = admin.get(SETUP).await.expect(200, CHECKLIST).body;
    (1..=4).filter(|step| between(&page, &format!("<h2>{step}. "), "</h2>").contains(">done<")).collect()
}

async fn agent_key(site: &Site, name: &str) -> String {
    site.app.service.add_agent(Actor::command_line(), name.into(), [].into()).await.unwrap().api_key
}

async fn report(site: &Site, key: &str, always_allowed: &[&str], error: Option<&str>) {
    let service = &site.app.service;
    let report = Report {
        applied_version: Some(service.snapshots().version),
        always_allowed: always_allowed.iter().map(ToString::to_string).collect(),
        error: error.map(str::to_owned),
        ..Report::default()
    };
    service.take_report(&service.authenticate(key).unwrap(), report).await;
}

#[tokio::test]
async fn an_install_that_had_agents_never_shows_the_checklist_unasked() {
    let (site, mut admin) = install(&[]).await;
    agent_key(&site, "media").await;
    admin.get("/admin").await.expect(200, OVERVIEW);
    site.change(|edit| edit.revoke_agent("media")).await;
    admin.get("/admin").await.expect(200, OVERVIEW);
    admin.get(SETUP).await.expect(200, CHECKLIST);
}

#[tokio::test]
async fn the_checklist_outlasts_a_new_agent_and_a_restart_and_blocks_no_other_page() {
    for form in ["/admin/setup/agent", "/admin/agents"] {
        let (site, mut admin) = install(&[]).await;
        admin.post(form, &[("name", "media")]).await.expect(200, "API_KEY=");
        admin.post(form, &[("name", "media")]).await.expect(409, "Nothing was changed");
        drop(admin);
        let site = Site::in_folder(site.stop().await, &[("ADMIN_EMAILS", ADMIN)]).await.unwrap();
        let mut admin = Browser::of(&site, ADMIN.parse().unwrap()).await;
        admin.get("/admin").await.expect(200, CHECKLIST).expect(200, "media has reported no snapshot");
        for path in ["/me", "/admin/members", "/admin/grants", "/admin/agents", "/admin/audit"] {
            assert!(!admin.get(path).await.expect(200, "").body.contains(CHECKLIST));
        }
    }
}

#[tokio::test]
async fn skipping_is_audited() {
    for (span, words) in [("day", "for a day"), ("good", "for good")] {
        let (_site, mut admin) = install(&[]).await;
        admin.post("/admin/setup/skip", &[("span", "week")]).await.expect(422, "for a day or for good");
        admin.get("/admin").await.expect(200, CHECKLIST);
        admin.submit("/admin/setup/skip", &[("span", span)]).await.expect(200, OVERVIEW);
        admin.get("/admin/audit.csv?action=setup.skipped").await.expect(200, words).expect(200, ADMIN);
    }
}

#[tokio::test]
async fn only_the_address_that_the_server_sees_can_be_confirmed() {
    let (_site, mut admin) = install(&[]).await;
    admin.post("/admin/setup/address", &[("address", "192.0.2.1")]).await.expect(409, "Look at it again");
    assert!(done(&mut admin).await.is_empty());
    admin.submit("/admin/setup/address", &[("address", "198.51.100.9")]).await.expect(200, "Confirmed");
    assert_eq!(done(&mut admin).await, [1]);
}

#[tokio::test]
async fn the_settings_shown_for_a_refused_address_mend_it() {
    for (proxy, header) in
        [("10.0.0.2", "x-forwarded-for"), ("10.0.0.2", "x-real-ip"), ("104.16.0.1", "cf-connecting-ip")]
    {
        let behind_proxy = |admin: &mut Browser| {
            admin.visitor = admin.visitor.with(header, MEMBER_ADDRESS).with("forwarded", "<script>x");
            admin.visitor.address = proxy.into();
        };
        let (_site, mut admin) = install(&[("TRUSTED_PROXIES", "192.0.2.1")]).await;
        behind_proxy(&mut admin);
        let page = admin.post("/admin/setup/address", &[("address", proxy)]).await.expect(409, "&lt;script&gt;x").body;
        let settings = format!("TRUSTED_PROXIES={}", between(&page, "TRUSTED_PROXIES=", "<"));
        let settings: Vec<_> = settings.lines().filter_map(|line| line.split_once('=')).collect();

        let (_site, mut admin) = install(&settings).await;
        behind_proxy(&mut admin);
        admin.submit("/admin/setup/address", &[("address", MEMBER_ADDRESS)]).await.expect(200, "Confirmed");
    }
    let (_site, mut admin) = install(&[("TRUSTED_PROXIES", "192.0.2.1")]).await;
    admin.visitor.address = "192.168.1.5".into();
    admin.get(SETUP).await.expect(200, ">ALLOW_PRIVATE_ADDRESSES=true<");
}

#[tokio::test]
async fn a_printed_mail_and_a_fetched_list_do_not_count() {
    let (site, mut admin) = install(&[]).await;
    admin.submit("/admin/setup/mail", &[]).await.expect(200, "EMAIL_DRIVER=smtp");
    let (service, key) = (&site.app.service, agent_key(&site, "media").await);
    service.presence.note_delivered(service.authenticate(&key).unwrap().agent.id, service.snapshots().version);
    assert!(done(&mut admin).await.is_empty());
}

#[tokio::test]
async fn every_reporting_agent_needs_a_way_in_from_outside() {
    let (site, mut admin) = install(&[]).await;
    let (media, shell) = (agent_key(&site, "media").await, agent_key(&site, "shell").await);
    report(&site, &media, &[], Some("no permission")).await;
    assert!(done(&mut admin).await.is_empty());
    report(&site, &media, &["wg0"], None).await;
    report(&site, &shell, &["lo", "127.0.0.0/8", "::1/128"], None).await;
    assert_eq!(done(&mut admin).await, [3]);
    report(&site, &shell, &["192.0.2.0/24"], None).await;
    assert_eq!(done(&mut admin).await, [3, 4]);
}

/// Serves `reply` to a request for the peers that carries [`TOKEN`], and returns its URL.
async fn netbird(reply: Arc<Mutex<(u16, Value)>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut connection, _)) = listener.accept().await {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                head.push(connection.read_u8().await.unwrap().into());
            }
            let is_right =
                head.starts_with("GET /api/peers ") && head.contains(&format!("authorization: Token {TOKEN}\r\n"));
            let (status, body) =
                if is_right { reply.lock().clone() } else { (401, json!({"message": "token invalid", "code": 401})) };
            let status = StatusCode::from_u16(status).unwrap();
            let answer =
                format!("HTTP/1.1 {status}\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n{body}");
            connection.write_all(answer.as_bytes()).await.unwrap();
        }
    });
    url
}

#[tokio::test]
async fn a_mesh_counts_only_while_netbird_shows_peers_that_can_be_used() {
    let peer = |ip: &str, connected: bool, login_expired: bool| json!({"id": ip, "name": "peer", "ip": ip, "connection_ip": "<nil>", "connected": connected, "login_expired": login_expired, "approval_required": false});
    let laptop = peer("100.92.0.7", false, false);
    // Loopback stands for the address that this host has in the mesh.
    let host = peer("127.0.0.1", true, false);
    let reply = Arc::new(Mutex::new((200, json!([peer("100.92.0.8", true, false), laptop]))));
    let url = netbird(reply.clone()).await;
    let (_site, mut admin) = install(&[("NETBIRD_API_URL", &url), ("NETBIRD_API_TOKEN", TOKEN)]).await;
    admin.submit("/admin/setup/mesh", &[]).await.expect(200, "No mesh address was found");

    for (status, body, words) in [
        (200, json!([]), "may not read peers"),
        (200, json!([host, peer("100.92.0.7", true, true)]), "Usable peers: 1,"),
        (200, json!([peer("100.92.0.8", false, false), laptop]), "connected: 0."),
        (200, json!({"peers": []}), "not a list of peers"),
        (429, json!({"message": "rate limit exceeded", "code": 429}), "Try again"),
    ] {
        *reply.lock() = (200, json!([host, laptop]));
        admin.submit("/admin/setup/mesh", &[]).await.expect(200, "mesh address is 127.0.0.1");
        assert_eq!(done(&mut admin).await, [4]);
        *reply.lock() = (status, body);
        assert!(!admin.post("/admin/setup/mesh", &[]).await.expect(424, words).body.contains(TOKEN));
        assert!(done(&mut admin).await.is_empty());
    }
    let (_site, mut admin) = install(&[("NETBIRD_API_URL", &url), ("NETBIRD_API_TOKEN", "nbp_old")]).await;
    admin.post("/admin/setup/mesh", &[]).await.expect(424, "has not expired");
}
