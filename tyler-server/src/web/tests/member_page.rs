//! A member's page in the admin panel.

use super::admin::{Browser, between, panel};
use super::*;
use crate::access::testing::hash;
use crate::access::{Email, PolicyChange};

const PAGE: &str = "/admin/members/show?email=member%40example.com";

fn activity(reply: &Reply) -> &str {
    between(&reply.body, "Recent activity", "</section>")
}

#[tokio::test]
async fn an_email_with_characters_that_urls_reserve_leads_to_its_page_and_an_unknown_one_to_none() {
    let (site, mut admin) = panel().await;
    let odd = "a+b%41&c#d/e?f='@example.com";
    site.change(move |edit| edit.add_members([odd.parse().unwrap()])).await;
    let table = admin.get("/admin/members?q=%2B").await.body;
    let path = between(between(&table, "<tbody>", "</td>"), "href=\"", "\"");
    let shown = "a+b%41&amp;c#d/e?f=&#039;@example.com";
    admin.get(path).await.expect(200, &format!("{shown}</h1>")).expect(200, &format!("\"member\" value=\"{shown}\""));
    let invited = admin.post("/admin/members/invite", &[("email", odd), ("member", odd)]).await;
    assert_eq!(invited.headers["location"], path);

    for query in ["", "?email=gone@example.com", "?email=%3Cscript%3Ex"] {
        let reply = admin.get(&format!("/admin/members/show{query}")).await.expect(404, "No such member");
        assert!(!reply.body.contains("<script>x"));
    }
    Browser::of(&site, member()).await.get(PAGE).await.expect(403, "for admins");
}

#[tokio::test]
async fn each_action_leads_back_to_the_page_until_the_member_is_gone() {
    let (site, mut admin) = panel().await;
    let network = site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await.id;
    let device = site.change(|edit| edit.add_device(&member(), "Box", hash("box"))).await.id;
    site.app.service.note(|edit| edit.sign_in(&member(), hash("session"))).await.unwrap();
    let address = Some(ip("192.0.2.9"));
    let phone =
        site.change(move |edit| edit.follow_phone(&hash("session"), None, hash("p"), "Pixel", address)).await.id;
    assert!(between(&admin.get(PAGE).await.body, "Last sign-in", "</dd>").contains("<time"));

    let from = ("member", "member@example.com");
    for (path, id, button) in [
        ("/admin/grants/revoke", network, "aria-label=\"Revoke 203.0.113.7/32"),
        ("/admin/devices/revoke", device, "aria-label=\"Revoke Box"),
        ("/admin/phones/stop", phone, "aria-label=\"Stop following Pixel"),
    ] {
        let id = ("id", &*id.to_string());
        admin.get(PAGE).await.expect(200, button);
        admin.post(path, &[id, from]).await.expect(200, &format!("{PAGE}\">Cancel"));
        let after = admin.submit(path, &[id, from, ("confirmed", "yes")]).await.expect(200, "member@example.com</h1>");
        assert!(!after.body.contains(button), "{path}");
    }
    let email = ("email", from.1);
    admin.post("/admin/members/invite", &[email, from, ("by", "link")]).await.expect(200, &format!("{PAGE}\">Done"));
    admin.get(PAGE).await.expect(200, "Unused invitation");
    let elsewhere = admin.post("/admin/members/invite", &[email, ("member", "https://example.net/")]).await;
    assert_eq!(elsewhere.headers["location"], "/admin/members");
    admin.submit("/admin/members/remove", &[email, from, ("confirmed", "yes")]).await.expect(200, "All members");
    assert!(!admin.get("/admin/grants?show=past").await.expect(200, from.1).body.contains(PAGE));
}

#[tokio::test]
async fn it_names_the_lists_that_the_member_may_use_once_there_are_several() {
    let (site, mut admin) = panel().await;
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    assert!(!admin.get(PAGE).await.body.contains("default"));
    for (name, standing, is_theirs) in [("films", true, true), ("games", true, false), ("ssh", false, true)] {
        let add_members = is_theirs.then(member).into_iter().collect();
        let change = PolicyChange { standing, add_members, ..PolicyChange::default() };
        site.change(move |edit| edit.set_list(name.parse().unwrap(), change)).await;
    }
    let page = admin.get(PAGE).await.body;
    let lists = between(&page, "<h2>Lists", "</section>");
    assert!(between(lists, "films", "</tr>").contains("networks are on it") && !lists.contains("games"), "{lists}");
    assert!(between(lists, "ssh", "</tr>").contains("On request"), "{lists}");
}

#[tokio::test]
async fn the_activity_is_this_members_alone_and_bounded() {
    let (site, mut admin) = panel().await;
    let lookalike: Email = "a.member@example.com".parse().unwrap();
    let added = lookalike.clone();
    site.change(move |edit| edit.add_members([added])).await;
    site.change(move |edit| edit.authorize(&lookalike, ip("192.0.2.1"))).await;
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    admin.enrol("member@example.com").await;
    let quoting = "on ssh for b@example.com until then: for member@example.com until now";
    site.app.service.note(move |edit| edit.audit("request.made", "192.0.2.2/32", quoting)).await.unwrap();
    let page = admin.get(PAGE).await;
    let actions: Vec<_> = activity(&page).split("<tr>").skip(2).map(|row| between(row, "badge\">", "<")).collect();
    assert_eq!(actions, ["grant.added", "member.added"]);
    assert!(activity(&page).contains(MEMBER_ADDRESS) && !activity(&page).contains("latest part"));

    site.app.service.note(|edit| (0..30).for_each(|_| edit.audit("link.printed", member(), ""))).await.unwrap();
    assert_eq!(activity(&admin.get(PAGE).await).matches("link.printed").count(), 20);

    let crowd = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000) \
                 INSERT INTO audit (at, actor, action, subject, detail) SELECT 1, 'server', 'x', '', '' FROM n";
    let database = rusqlite::Connection::open(site.app.service.settings.database.file().unwrap()).unwrap();
    database.execute(crowd, []).unwrap();
    admin.get(PAGE).await.expect(200, "There is none on record").expect(200, "Only the latest part of the log");
}
