//! "Follow this phone". What the script does is tried in Chromium, by the lab.

use super::admin::{ADMIN, Browser};
use super::member::hidden;
use super::*;
use crate::access::testing::other;
use crate::access::{Email, Phone};

const CAFE: &str = "198.51.100.1";
const STATION: &str = "198.51.100.2";
const RELAYS: [&str; 2] = ["192.0.2.1", "192.0.2.2"];
const MOVE: &str = "/me/phone/move";

/// A followed phone, with the value that its own forms carry.
struct Handset {
    browser: Browser,
    csrf: String,
}

impl Handset {
    async fn follow(site: &Site, email: Email, address: &str, label: &str) -> Self {
        let mut browser = Browser::of(site, email).await;
        browser.visitor.address = address.into();
        let page = browser.submit("/me/phone", &[("label", label)]).await.expect(200, "This phone is followed");
        let form = Reply { body: page.body.split_once(MOVE).unwrap().1.into(), ..page };
        Self { browser, csrf: hidden(&form, "csrf") }
    }

    fn at(&self, address: &str) -> Visitor {
        Visitor { address: address.into(), ..self.browser.visitor.clone() }
    }

    async fn post(&self, address: &str, path: &str, fields: &[(&str, &str)]) -> Reply {
        self.at(address).post(path, &[fields, &[("csrf", &self.csrf)]].concat()).await
    }

    /// As the script does.
    async fn open(&self, address: &str) -> Reply {
        self.post(address, MOVE, &[("automatic", "yes")]).await
    }
}

fn labelled(site: &Site, label: &str) -> Phone {
    site.app.service.state().phones.values().find(|phone| phone.label == label).unwrap().clone()
}

fn places(site: &Site) -> Vec<String> {
    site.app.service.state().grants.values().map(|grant| grant.place()).collect()
}

#[tokio::test]
async fn only_a_post_with_the_phones_csrf_value_moves_its_grant() {
    let site = Site::with(&[]).await;
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    let phone = Handset::follow(&site, member(), CAFE, "").await;
    let before = site.app.service.state().clone();
    let mut visitor = phone.at(STATION).with("sec-fetch-site", "none");
    visitor.get("/me").await.expect(200, "data-direct data-due").expect(200, "1 of at most 10");
    visitor.send("HEAD", "/me", String::new()).await.expect(200, "");
    visitor.get(&format!("{MOVE}?csrf={}", phone.csrf)).await.expect(405, "");
    for path in [MOVE, "/me/phone/stop"] {
        visitor.post(path, &[]).await.expect(403, "out of date");
        visitor.post(path, &[("csrf", "0")]).await.expect(403, "out of date");
        let fields = [("csrf", phone.csrf.as_str())];
        phone.at(STATION).with("sec-fetch-site", "cross-site").post(path, &fields).await.expect(403, "another site");
        site.visitor(STATION).post(path, &fields).await.expect(403, "not followed");
    }
    assert_eq!(*site.app.service.state(), before);

    phone.open(STATION).await.expect(200, "It is let in at");
    let version = site.app.service.snapshots().version;
    for _ in 0..30 {
        phone.open(STATION).await.expect(200, STATION);
    }
    assert!(!visitor.get("/me").await.body.contains("data-due"));
    assert_eq!(site.app.service.snapshots().version, version);
    assert_eq!(places(&site), [MEMBER_ADDRESS, STATION]);
    assert!(!visitor.get("/me/requests").await.expect(200, "").body.contains("/me/requests/"));
    let id = labelled(&site, "Phone").grant_id.unwrap();
    visitor.get(&format!("/me/requests/{id}")).await.expect(404, "");
}

#[tokio::test]
async fn a_page_that_another_site_led_to_waits_for_a_tap() {
    let site = Site::with(&[]).await;
    let phone = Handset::follow(&site, member(), CAFE, "").await;
    let from = |relation| phone.at(STATION).with("sec-fetch-site", relation);
    for (mut visitor, is_direct) in [
        (from("none").with("sec-fetch-dest", "document"), true),
        (from("same-origin"), true),
        (from("same-site"), false),
        (from("cross-site"), false),
        (phone.at(STATION), false),
        (from("none").with("sec-purpose", "prefetch;prerender"), false),
        (from("same-origin").with("sec-fetch-dest", "iframe"), false),
    ] {
        let page = visitor.get("/me").await.expect(200, "Let this phone in");
        assert_eq!(page.body.contains("data-direct"), is_direct, "{:?}", visitor.headers);
    }
    phone.post(STATION, MOVE, &[]).await.expect(303, "");
    assert_eq!(places(&site), [STATION]);
}

#[tokio::test]
async fn a_phone_moves_to_a_shared_address_only_by_consent_and_never_to_a_refused_one() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "192.0.2.0/24\n").unwrap();
    let site = Site::with(&[("SHARED_RANGES_FILE", file.path().to_str().unwrap())]).await;
    site.change(|edit| edit.add_block(STATION.parse().unwrap(), "")).await;
    for address in [RELAYS[0], STATION, "10.0.0.1"] {
        Handset::follow(&site, member(), address, "").await;
    }
    let phone = Handset::follow(&site, member(), CAFE, "").await;
    let page = phone.at(RELAYS[0]).with("sec-fetch-site", "none").get("/me").await.expect(200, "in anyway");
    assert!(!page.body.contains("data-due"));
    let agreed = ("shared", RELAYS[0]);
    phone.open(RELAYS[0]).await.expect(409, "looks shared");
    phone.post(RELAYS[0], MOVE, &[]).await.expect(409, "looks shared");
    phone.post(RELAYS[0], MOVE, &[agreed, ("automatic", "yes")]).await.expect(409, "looks shared");
    phone.post(RELAYS[1], MOVE, &[agreed]).await.expect(409, RELAYS[1]);
    phone.open(STATION).await.expect(403, "is blocked");
    phone.post("10.0.0.1", MOVE, &[]).await.expect(403, "TRUSTED_PROXIES");
    assert_eq!(places(&site), [CAFE]);

    phone.post(RELAYS[0], MOVE, &[("shared", &hidden(&page, "shared"))]).await.expect(303, "");
    assert_eq!(places(&site), [RELAYS[0]]);
}

#[tokio::test]
async fn a_phone_outlasts_its_session_and_a_restart_and_can_then_only_move() {
    let site = Site::with(&[("ADMIN_EMAILS", ADMIN)]).await;
    site.change(|edit| edit.authorize(&ADMIN.parse().unwrap(), ip(MEMBER_ADDRESS))).await;
    let mut phone = Handset::follow(&site, ADMIN.parse().unwrap(), CAFE, "").await;
    let session = labelled(&site, "Phone").session_hash;
    site.app.service.note(move |edit| edit.sign_out(&session)).await.unwrap();
    phone.browser.visitor.routes = Router::new();
    let site = Site::in_folder(site.stop().await, &[("ADMIN_EMAILS", ADMIN)]).await.unwrap();
    phone.browser.visitor.routes = site.routes.clone();

    phone.browser.get("/").await.expect(200, "This phone is followed");
    let page = phone.at(STATION).get("/me").await.expect(200, "Let this phone in");
    assert!(!page.body.contains(MEMBER_ADDRESS) && !page.body.contains(ADMIN));
    let moved = phone.open(STATION).await.expect(200, "It is let in at");
    assert!(moved.headers["set-cookie"].to_str().unwrap().contains("Max-Age=31536000; HttpOnly"));
    phone.browser.get("/admin").await.expect(303, "");
    for path in ["/me/authorize", "/me/devices", "/me/phone"] {
        assert_eq!(phone.post(STATION, path, &[]).await.expect(303, "").headers["location"], "/");
    }
    assert_eq!(places(&site), [MEMBER_ADDRESS, STATION]);

    phone.post(STATION, "/me/phone/stop", &[]).await.expect(200, "no longer followed");
    phone.open(STATION).await.expect(403, "not followed");
    assert_eq!(places(&site), [MEMBER_ADDRESS]);
}

#[tokio::test]
async fn a_lost_phone_is_stopped_and_signed_out_from_another_browser() {
    let site = Site::with(&[]).await;
    site.change(|edit| edit.add_members([other()])).await;
    let mut lost = Handset::follow(&site, member(), CAFE, "<b>Old").await;
    let mut new = Handset::follow(&site, member(), STATION, "New").await;
    // It has signed in again since.
    lost.browser.visitor.cookies.extend(Browser::of(&site, member()).await.visitor.cookies);
    lost.open(CAFE).await.expect(200, "");
    let path = format!("/me/phones/{}/stop", labelled(&site, "<b>Old").id);
    Browser::of(&site, other()).await.post(&path, &[("confirmed", "yes")]).await.expect(404, "no longer followed");
    new.browser.get("/me").await.expect(200, "&lt;b&gt;Old");
    new.browser.post(&path, &[]).await.expect(200, "Stop following &lt;b&gt;Old?");
    new.browser.submit(&path, &[("confirmed", "yes")]).await.expect(200, "Stopped following");
    lost.open(CAFE).await.expect(403, "not followed");
    lost.browser.get("/me").await.expect(303, "");
    assert_eq!(places(&site), [STATION]);

    let mut borrowed = new.at(CAFE);
    borrowed.cookies.extend(Browser::of(&site, other()).await.visitor.cookies);
    assert!(!borrowed.get("/me").await.expect(200, "Follow this phone").body.contains(STATION));
    borrowed.post(MOVE, &[("csrf", &new.csrf)]).await.expect(403, "not followed");

    let cookies = new.browser.visitor.cookies.clone();
    new.browser.post("/me/sign-out", &[]).await.expect(303, "");
    assert!(new.browser.visitor.cookies.values().all(String::is_empty));
    new.browser.visitor.cookies = cookies;
    new.open(STATION).await.expect(403, "not followed");
    assert!(places(&site).is_empty());
}

#[tokio::test]
async fn admins_see_phones_once_there_is_one_and_end_them_for_good() {
    let site = Site::with(&[("ADMIN_EMAILS", ADMIN)]).await;
    let mut admin = Browser::of(&site, ADMIN.parse().unwrap()).await;
    for path in ["/admin/members", "/admin/grants", "/admin/audit", "/admin/why?q=member@example.com", "/"] {
        let page = admin.get(path).await.expect(200, "").body.to_lowercase();
        assert!(!page.contains("phone") && !page.contains("manifest"), "{path}");
    }
    let first = Handset::follow(&site, member(), CAFE, "<b>First").await;
    admin.get("/admin/phones").await.expect(200, "&lt;b&gt;First").expect(200, CAFE);
    let why = |address| format!("/admin/why?q=member@example.com+{address}");
    admin.get(&why(STATION)).await.expect(200, "Phone has not moved").expect(200, "First is let in at 198.51.100.1");
    assert!(!admin.get(&why(CAFE)).await.expect(200, "Granted").body.contains("has not moved"));
    first.open(STATION).await.expect(200, "");
    admin.get(&format!("/admin/why?q={CAFE}")).await.expect(200, "First is let in at 198.51.100.2");

    let id = labelled(&site, "<b>First").grant_id.unwrap().to_string();
    admin.post("/admin/grants/revoke", &[("id", &id)]).await.expect(200, "Phones that are no longer followed");
    admin.submit("/admin/grants/revoke", &[("id", &id), ("confirmed", "yes")]).await.expect(200, "Revoked");
    first.open(STATION).await.expect(403, "not followed");

    let mut second = Handset::follow(&site, member(), "10.0.0.1", "Second").await;
    admin.get(&why("")).await.expect(200, "Second is not let in anywhere");
    admin.get("/admin/members").await.expect(200, "/admin/phones");
    let id = labelled(&site, "Second").id.to_string();
    admin.submit("/admin/phones/stop", &[("id", &id), ("confirmed", "yes")]).await.expect(200, "No phone is followed");
    second.open(CAFE).await.expect(403, "not followed");
    second.browser.get("/me").await.expect(303, "");
    assert!(places(&site).is_empty());
    let audit = admin.get("/admin/audit.csv").await.body;
    assert_eq!(["phone.followed", "phone.stopped", "grant.added"].map(|it| audit.matches(it).count()), [2, 2, 2]);
}

#[tokio::test]
async fn a_phone_is_not_followed_for_someone_else_whom_the_proxy_names() {
    let site = Site::with(&[("TRUSTED_PROXIES", "10.0.0.1"), ("SSO_EMAIL_HEADER", "Remote-Email")]).await;
    site.change(|edit| edit.add_members([other()])).await;
    let mut phone = Handset::follow(&site, member(), CAFE, "").await;
    phone.browser.visitor.cookies.remove("__Host-tyler_session");
    for (name, status, place) in [(other(), 403, CAFE), (member(), 303, STATION)] {
        let mut visitor = phone.at("10.0.0.1").with("x-forwarded-for", STATION).with("remote-email", name);
        visitor.post(MOVE, &[("csrf", &phone.csrf)]).await.expect(status, "");
        assert_eq!(places(&site), [place]);
    }
}

#[tokio::test]
async fn a_phones_moves_are_limited_and_its_last_grant_stays() {
    let site = Site::with(&[]).await;
    let phone = Handset::follow(&site, member(), CAFE, "").await;
    let mut moves = 0;
    while phone.open(&format!("192.0.2.{}", moves + 1)).await.status == 200 {
        moves += 1;
        assert!(moves < 40);
    }
    assert!(moves >= 20);
    assert_eq!(places(&site), [format!("192.0.2.{moves}")]);
}

#[tokio::test]
async fn stopping_a_phone_also_ends_a_session_that_it_began_after_its_last_move() {
    let site = Site::with(&[]).await;
    let mut lost = Handset::follow(&site, member(), CAFE, "Lost").await.at(CAFE);
    let token = super::link::mailed_token(&site, &mut lost).await;
    lost.post("/authorize", &[("token", &token), ("sign_in_only", "yes")]).await.expect(303, "");
    let path = format!("/me/phones/{}/stop", labelled(&site, "Lost").id);
    Browser::of(&site, member()).await.submit(&path, &[("confirmed", "yes")]).await.expect(200, "Stopped following");
    lost.get("/me").await.expect(303, "");
}
