//! Standing lists in the panel.

use super::admin::{ADMIN, Browser, between, panel};
use super::*;
use crate::access::PolicyChange;
use crate::access::testing::other;
use crate::clock::now;

const GRID: &str = "/admin/lists/members";
const YES: (&str, &str) = ("confirmed", "yes");
const STANDING: (&str, &str) = ("standing", "films");

async fn with_films() -> (Site, Browser) {
    let (site, mut admin) = panel().await;
    assert!(!admin.get("/admin/lists").await.body.contains(GRID));
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    let form = [("name", "films"), ("standing", "yes"), ("members", ""), ("title", "<Films>")];
    admin.submit("/admin/lists", &form).await.expect(200, "Saved films: for nobody; standing; shown as &lt;Films&gt;.");
    (site, admin)
}

fn admits(site: &Site) -> [bool; 2] {
    ["default", "films"].map(|list| site.app.service.snapshots().admits(list, ip(MEMBER_ADDRESS), now()))
}

fn terms(site: &Site, list: &str) -> String {
    site.app.service.state().list(&list.parse().unwrap()).unwrap().terms()
}

#[tokio::test]
async fn ticks_move_a_member_between_lists_in_one_change_after_asking() {
    let (site, mut admin) = with_films().await;
    let ticks = [("was", "member@example.com default"), ("tick member@example.com films", "on")];
    let form = [ticks, [STANDING, ("standing", "default")]].concat();
    let question = admin.post(GRID, &form).await.expect(200, "203.0.113.7 for member@example.com on films");
    question.expect(200, "203.0.113.7 for member@example.com on default");
    assert_eq!(admits(&site), [true, false]);
    admin.submit(GRID, &[&form[..], &[YES]].concat()).await.expect(200, "member@example.com films\" checked");
    assert_eq!(admits(&site), [false, true]);
    admin.get("/admin/grants").await.expect(200, ">films</td>");
}

#[tokio::test]
async fn an_old_page_or_an_empty_field_opens_a_list_to_nobody_else() {
    let (site, mut admin) = with_films().await;
    let tick = ("tick member@example.com films", "on");
    admin.submit(GRID, &[("was", "member@example.com films"), tick]).await.expect(200, "No tick was changed.");
    admin
        .post(GRID, &[("was", "all films"), ("was", "member@example.com films"), tick, STANDING, YES])
        .await
        .expect(303, "");
    admin.post(GRID, &[tick, YES]).await.expect(409, "has changed since");
    admin.post(GRID, &[("tick other@example.com films", "on"), STANDING, YES]).await.expect(404, "not a member");
    admin.post(GRID, &[("tick all gone", "on"), YES]).await.expect(404, "no list gone");
    admin.post(GRID, &[("tick 7 films", "on"), YES]).await.expect(422, "malformed");
    let page = admin.get("/admin/lists").await.body;
    let digest = between(&page, "value=\"films\"><input type=\"hidden\" name=\"existing\" value=\"", "\"");
    let emptied = [("name", "films"), ("existing", digest), ("title", ""), ("members", ""), YES];
    admin.post("/admin/lists", &emptied).await.expect(303, "");
    assert_eq!((terms(&site, "films").as_str(), admits(&site)), ("for nobody; standing", [true, false]));
}

#[tokio::test]
async fn clearing_ticks_leaves_nobody_on_a_list_who_was_out_of_view() {
    let (site, mut admin) = with_films().await;
    let outsider = PolicyChange { add_members: [other()].into(), title: Some(String::new()), ..Default::default() };
    site.change(|edit| edit.set_list("films".parse().unwrap(), outsider)).await;
    admin.get("/admin/lists").await.expect(200, "other@example.com films\" checked");
    admin.post(GRID, &[("was", "other@example.com films"), STANDING, YES]).await.expect(303, "");
    assert_eq!(terms(&site, "films"), "for nobody; standing");

    admin.post(GRID, &[("tick all films", "on"), STANDING, YES]).await.expect(303, "");
    assert_eq!(terms(&site, "films"), "for every member; standing");
    let shown = [("was", "all films"), ("was", "admin@example.com films"), ("tick admin@example.com films", "on")];
    admin.post(GRID, &[&shown[..], &[STANDING, YES]].concat()).await.expect(303, "");
    assert_eq!(terms(&site, "films"), format!("for {ADMIN}; standing"));
}
