//! Blocks of ranges and countries, with MaxMind files that are written here.

use std::fs;
use std::net::Ipv6Addr;

use http_body_util::BodyExt;
use prost::Message;
use tyler_spec::{Coverage, Range};

use super::api::TestAgent;
use super::link::mailed_token;
use super::mmdb::mmdb;
use super::*;
use crate::access::NewRange;
use crate::access::testing::{new_range, range};
use crate::clock::now;
use crate::service::Failure;
use crate::web::grpc::proto::AllowlistSnapshot;

const WORLD: [(&str, &str); 4] =
    [("203.0.113.0/26", "SE"), ("203.0.113.64/26", "SE"), ("2001:db8:5::/48", "SE"), ("198.51.100.0/24", "NZ")];

/// A site whose one member is an admin, and its `GEOIP_DB`.
async fn site_knowing(networks: &[(impl AsRef<str>, &str)]) -> (Site, tempfile::NamedTempFile) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, mmdb(networks)).unwrap();
    let settings = [("GEOIP_DB", file.path().to_str().unwrap()), ("ADMIN_EMAILS", "member@example.com")];
    (Site::with(&settings).await, file)
}

async fn block(site: &Site, target: &str) -> Result<(), Failure> {
    site.app.service.add_block(Actor::command_line(), target.parse().unwrap(), String::new()).await.map(drop)
}

/// Signs in by link, and returns the browser and its forms' token.
async fn admin_at(site: &Site, address: &str) -> (Visitor, String) {
    let mut admin = site.visitor(address);
    let token = mailed_token(site, &mut admin).await;
    admin.post("/authorize", &[("token", &token), ("sign_in_only", "1")]).await.expect(303, "");
    let csrf = site.app.service.tokens.seal("csrf", &admin.cookies["__Host-tyler_session"]);
    (admin, csrf)
}

#[tokio::test]
async fn a_block_cuts_earlier_grants_on_every_transport_and_each_part_keeps_its_end() {
    let site = Site::with(&[("TRUSTED_PROXIES", "loopback")]).await;
    let mut agent = TestAgent::add(&site, "door", &["default"]).await;
    let own = NewRange { agent: Some("door".into()), ..new_range("198.51.100.0/24", None) };
    let granted = site.change(|edit| edit.add_ranges(vec![new_range("203.0.113.0/24", Some(600)), own])).await;
    for target in ["203.0.113.64/26", "198.51.100.0/25"] {
        block(&site, target).await.unwrap();
    }

    let snapshot = agent.fetch("").await;
    let entries: Vec<_> = snapshot.list("default").iter().map(|entry| (entry.cidr, entry.expires_at)).collect();
    let (end, left) = (granted[0].ends_at, ["198.51.100.128/25", "203.0.113.0/26", "203.0.113.128/25"]);
    assert_eq!(entries, [(range(left[1]), end), (range(left[2]), end), (range(left[0]), None)]);
    assert_eq!(snapshot.blocked(), [range("198.51.100.0/25"), range("203.0.113.64/26")]);
    assert_eq!(agent.visitor.get("/v1/lists/default").await.body.lines().skip(1).collect::<Vec<_>>(), left);

    let subscribe = Request::post("/tyler.v1.AllowlistService/Subscribe").extension(Peer::at(ip("192.0.2.1")));
    let subscribe =
        subscribe.header("content-type", "application/grpc").header("authorization", &agent.visitor.headers[0].1);
    let mut stream = site.routes.clone().oneshot(subscribe.body(Body::from(vec![0; 5])).unwrap()).await.unwrap();
    let frame = stream.frame().await.unwrap().unwrap().into_data().unwrap();
    let message = format!("{:?}", AllowlistSnapshot::decode(&frame[5..]).unwrap());
    assert!(left.iter().all(|part| message.contains(part)) && message.matches('/').count() == 3, "{message}");

    let proxy_for = |address| site.visitor("127.0.0.1").with("x-forwarded-for", address);
    proxy_for("203.0.113.63").get("/v1/check/default").await.expect(204, "");
    proxy_for("203.0.113.64").get("/v1/check/default").await.expect(403, "");
    site.change(|edit| edit.remove_block(&"203.0.113.64/26".parse().unwrap())).await;
    proxy_for("203.0.113.64").get("/v1/check/default").await.expect(204, "");
}

#[tokio::test]
async fn a_country_block_follows_a_good_file_and_outlasts_a_bad_one() {
    let (site, file) = site_knowing(&WORLD).await;
    let mut agent = TestAgent::add(&site, "door", &["default"]).await;
    block(&site, "se").await.unwrap();
    site.change(|edit| edit.add_ranges(vec![new_range("2001:db8::/32", None)])).await;
    let whole = mmdb(&WORLD);
    for bad in [&b"<html>"[..], &whole[..whole.len() / 2], &whole[64..]] {
        fs::write(&file, bad).unwrap();
        site.app.service.reload_countries().await;
    }
    let snapshot = agent.fetch("").await;
    assert_eq!(snapshot.blocked(), [range("203.0.113.0/25"), range("2001:db8:5::/48")]);
    let coverage = Coverage::of(snapshot.list("default").iter().copied(), now());
    assert!(coverage.admits(ip("2001:db8:4::1"), now()) && !coverage.admits(ip("2001:db8:5::1"), now()));

    fs::write(&file, mmdb(&[("192.0.2.0/24", "SE")])).unwrap();
    site.app.service.reload_countries().await;
    let newer = agent.fetch("").await;
    assert!(newer.version() > snapshot.version());
    assert_eq!((newer.blocked(), newer.list("default").len()), (&[range("192.0.2.0/24")][..], 1));
}

#[tokio::test]
async fn country_blocks_keep_a_server_without_their_database_from_starting() {
    for (settings, words) in [(&[][..], "GEOIP_DB is not set"), (&[("GEOIP_DB", "missing.mmdb")], "missing.mmdb")] {
        let (site, _file) = site_knowing(&WORLD).await;
        block(&site, "SE").await.unwrap();
        let error = Site::in_folder(site.stop().await, settings).await.err().unwrap().to_string();
        assert!(error.contains(words) && error.contains("block remove SE"), "{error}");
    }
}

#[tokio::test]
async fn an_admin_is_warned_of_blocking_their_own_country_and_can_still_sign_in_to_undo_it() {
    let (site, _file) = site_knowing(&WORLD).await;
    let (mut admin, csrf) = admin_at(&site, MEMBER_ADDRESS).await;
    let form = |target| [("csrf", csrf.as_str()), ("target", target), ("label", "<b>"), ("confirmed", "1")];
    for (target, status, words) in [
        ("0.0.0.0/0", 422, "shut everyone out"),
        ("::ffff:0:0/96", 422, "shut everyone out"),
        ("UK", 404, "no country UK"),
        ("Sweden", 422, "country code"),
        ("SE", 200, "Block your own address?"),
        ("203.0.113.0/24", 200, "Block your own address?"),
        ("NZ", 303, ""),
    ] {
        admin.post("/admin/blocks", &form(target)[..3]).await.expect(status, words);
    }
    assert_eq!(site.app.service.state().blocks.len(), 1);
    admin.post("/admin/blocks", &form("SE")).await.expect(303, "");

    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let token = mailed_token(&site, &mut visitor).await;
    visitor.post("/authorize", &[("token", &token)]).await.expect(403, "203.0.113.7 is blocked");
    assert!(site.granted().is_empty());
    visitor.post("/authorize", &[("token", &token), ("sign_in_only", "1")]).await.expect(303, "");
    visitor.get("/admin/blocks").await.expect(200, "&lt;b&gt;");
    visitor.get("/admin/why?q=203.0.113.7").await.expect(200, "The block of SE (&lt;b&gt;) reaches 203.0.113.7/32");
    visitor.get("/admin/audit").await.expect(200, "203.0.113.7</span> (SE)");
    visitor.get("/admin/audit.csv").await.expect(200, "block.added,NZ,<b>,SE\r\n");
    visitor.get("/admin/audit.json").await.expect(200, r#""country":"SE""#);

    admin.post("/admin/blocks/remove", &form("SE")).await.expect(303, "");
    let token = mailed_token(&site, &mut visitor).await;
    visitor.post("/authorize", &[("token", &token)]).await.expect(200, "");
    assert_eq!(site.granted(), ["203.0.113.7/32"]);
}

#[tokio::test]
async fn neither_a_block_nor_a_grant_can_push_a_snapshot_past_what_agents_accept() {
    // Each of these splits a grant around it into some 90 parts.
    let scattered: Vec<(String, &str)> =
        (0..1000).map(|n| (Ipv6Addr::new(0x2001, 0xdb8, n, 0, 0, 0, 0, 1).to_string(), "SE")).collect();
    let (site, _file) = site_knowing(&scattered).await;
    let wide = || (32..40).map(|prefix| Range::around(ip("2001:db8::"), prefix).to_string());
    let wide = move || wide().map(|cidr| new_range(&cidr, None)).collect::<Vec<_>>();

    block(&site, "SE").await.unwrap();
    let refusal = site.app.service.change(Actor::server(), move |edit| edit.add_ranges(wide())).await.unwrap_err();
    assert!(refusal.to_string().contains("32 MiB") && site.granted().is_empty(), "{refusal}");

    site.change(|edit| edit.remove_block(&"SE".parse().unwrap())).await;
    site.change(move |edit| edit.add_ranges(wide())).await;
    assert!(block(&site, "SE").await.unwrap_err().to_string().contains("32 MiB"));
    assert!(site.app.service.state().blocks.is_empty() && !site.app.service.snapshots().blocks(ip("2001:db8::1")));
}

#[test]
fn both_of_ipinfos_layouts_are_read() {
    use super::mmdb::{map, mmdb_with, text};
    let lite = |code: &str| map(&[("country", text("Sweden")), ("country_code", text(code))]);
    let older = |code: &str| map(&[("country", text(code)), ("country_name", text("Sweden"))]);
    let (networks, file) = ([("192.0.2.0/24", "SE")], tempfile::NamedTempFile::new().unwrap());
    for bytes in [mmdb_with(&networks, lite), mmdb_with(&networks, older)] {
        fs::write(&file, bytes).unwrap();
        let found = tyler_settings::countries::read(file.path(), |_| true).unwrap();
        assert_eq!(found, [("SE".into(), vec!["192.0.2.0/24".parse().unwrap()])].into());
    }
}
