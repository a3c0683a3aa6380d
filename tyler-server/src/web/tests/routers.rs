use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::member::{between, signed_in};
use super::*;
use crate::access::testing::other;

const UPDATE: &str = "/nic/update?hostname=home.example.net&myip=192.0.2.66";

struct Household {
    site: Site,
    member: Visitor,
    csrf: String,
    page: Reply,
}

impl Household {
    async fn with(settings: &[(&str, &str)]) -> Self {
        let site = Site::with(settings).await;
        let (mut member, csrf) = signed_in(&site).await;
        let page =
            member.post("/me/devices", &[("csrf", &csrf), ("label", "<b>Box")]).await.expect(200, "&lt;b&gt;Box");
        Self { site, member, csrf, page }
    }

    fn router_at(&self, address: &str) -> Visitor {
        let pair = STANDARD.encode(format!("any one:{}", between(&self.page.body, "Bearer ", '&')));
        self.site.visitor(address).with("authorization", format!("Basic {pair}"))
    }

    async fn call_from(&self, address: &str) -> (u16, String) {
        let reply = self.router_at(address).get(UPDATE).await;
        (reply.status, reply.body)
    }

    fn device_page(&self) -> String {
        format!("/me/devices/{}", self.site.app.service.state().devices.keys().next().unwrap())
    }
}

#[tokio::test]
async fn a_router_gets_the_connections_address_and_the_protocols_words() {
    let mut home = Household::with(&[]).await;
    assert_eq!(home.call_from("198.51.100.1").await, (200, "good 198.51.100.1".into()));
    let version = home.site.app.service.snapshots().version;
    assert_eq!(home.call_from("::ffff:198.51.100.1").await, (200, "nochg 198.51.100.1".into()));
    assert_eq!(home.site.app.service.snapshots().version, version);
    let both = home.router_at("198.51.100.2").get("/nic/update?hostname=a.example%2Cb.example").await;
    assert_eq!(both.body, "good 198.51.100.2\ngood 198.51.100.2");

    home.router_at("198.51.100.3").send("HEAD", UPDATE, String::new()).await.expect(405, "");
    home.router_at("198.51.100.3").with("sec-fetch-site", "cross-site").get(UPDATE).await.expect(503, "911");
    let challenge = home.site.visitor("198.51.100.3").get(UPDATE).await.expect(401, "badauth");
    assert!(challenge.headers["www-authenticate"].as_bytes().starts_with(b"Basic "));
    assert_eq!(home.site.granted(), ["198.51.100.2/32"]);

    let revoke = format!("{}/revoke", home.device_page());
    home.member.post(&revoke, &[("csrf", &home.csrf), ("confirmed", "yes")]).await.expect(303, "");
    assert_eq!(home.call_from("198.51.100.2").await, (401, "badauth".into()));
    assert!(home.site.granted().is_empty());
}

#[tokio::test]
async fn every_refusal_that_may_pass_is_911_and_the_member_sees_why() {
    let mut home = Household::with(&[("MAX_NETWORKS_PER_MEMBER", "1")]).await;
    let (later, page) = ((503, "911".to_owned()), home.device_page());
    home.member.get(&page).await.expect(200, "has not checked in yet");
    assert_eq!(home.call_from("10.0.0.1").await, later);
    home.member.get(&page).await.expect(200, "TRUSTED_PROXIES").expect(200, "last checked in");

    let held = home.site.change(|edit| edit.authorize(&member(), ip("198.51.100.9"))).await;
    assert_eq!(home.call_from("198.51.100.1").await, later);
    home.member.get("/me").await.expect(200, "A member may have 1 networks");
    home.site.change(move |edit| edit.give_up(&member(), held.id)).await;
    assert_eq!(home.call_from("198.51.100.1").await.0, 200);
    assert!(!home.member.get("/me").await.body.contains("refused"));

    let mut answers = Vec::new();
    for _ in 0..40 {
        answers.push(home.call_from("198.51.100.1").await);
    }
    assert!(answers.contains(&later) && answers.iter().all(|it| *it == later || it.1 == "nochg 198.51.100.1"));
    assert_eq!(home.site.granted(), ["198.51.100.1/32"]);
}

#[tokio::test]
async fn the_page_gives_routers_the_ipv4_name_and_the_token_once_to_its_member() {
    let mut home = Household::with(&[("IPV4_HOST", "v4.example.com:8443")]).await;
    for field in ["https://v4.example.com:8443/nic/update", "server=v4.example.com:8443", "door.example.com/v1/device"]
    {
        assert!(home.page.body.contains(field), "{field}");
    }
    let (token, page) = (between(&home.page.body, "Bearer ", '&').to_owned(), home.device_page());
    assert!(!home.member.get(&page).await.expect(200, "FRITZ!Box").body.contains(&token));

    home.site.change(|edit| edit.add_members([other()])).await;
    let hash = home.site.app.service.tokens.mint().hash();
    let theirs = home.site.change(move |edit| edit.add_device(&other(), "Theirs", hash)).await;
    home.member.get(&format!("/me/devices/{}", theirs.id)).await.expect(404, "");
}

#[tokio::test]
async fn the_member_is_told_of_an_ipv6_or_a_shared_address() {
    let mut home = Household::with(&[("ALLOW_PRIVATE_ADDRESSES", "true")]).await;
    for (address, warning) in
        [("2001:db8:1:2::1", "It checks in over IPv6"), ("100.64.0.1", "Its address looks shared")]
    {
        home.call_from(address).await;
        home.member.get("/me").await.expect(200, warning);
    }
}

#[tokio::test]
async fn a_router_that_has_moved_to_a_blocked_address_leaves_its_old_one() {
    let home = Household::with(&[]).await;
    home.call_from("198.51.100.1").await;
    assert_eq!(home.call_from("10.0.0.1").await.0, 503);
    home.site.change(|edit| edit.add_block("198.51.100.0/24".parse().unwrap(), "")).await;
    assert_eq!((home.call_from("198.51.100.1").await.0, home.site.granted().len()), (503, 1));
    assert_eq!((home.call_from("198.51.100.2").await.0, home.site.granted().len()), (503, 0));
}
