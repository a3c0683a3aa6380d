//! Standing lists in the panel.

use super::admin::{ADMIN, Browser, between, panel};
use super::*;
use crate::access::testing::other;
use crate::clock::now;

const GRID: &str = "/admin/lists/members";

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
    let member = member();
    let form = [("member", ADMIN), ("member", member.as_str()), ("was", "1 default"), ("tick", "1 films")];
    let question = admin.post(GRID, &form).await.expect(200, "203.0.113.7 for member@example.com on films");
    question.expect(200, "203.0.113.7 for member@example.com on default");
    assert_eq!(admits(&site), [true, false]);
    admin.submit(GRID, &[&form[..], &[("confirmed", "yes")]].concat()).await.expect(200, "value=\"1 films\" checked");
    assert_eq!(admits(&site), [false, true]);
    admin.get("/admin/grants").await.expect(200, ">films</td>");
}

#[tokio::test]
async fn an_old_page_or_an_empty_field_opens_a_list_to_nobody_else() {
    let (site, mut admin) = with_films().await;
    let (member, gone, yes) = (member(), other(), ("confirmed", "yes"));
    let unchanged = [("member", member.as_str()), ("was", "0 films"), ("tick", "0 films"), yes];
    admin.submit(GRID, &unchanged).await.expect(200, "No tick was changed.");
    admin.post(GRID, &[("was", "all films"), yes]).await.expect(303, "");
    admin.post(GRID, &[("member", gone.as_str()), ("tick", "0 films"), yes]).await.expect(404, "not a member");
    admin.post(GRID, &[("tick", "all gone"), yes]).await.expect(404, "no list gone");
    admin.post(GRID, &[("tick", "7 films"), yes]).await.expect(422, "malformed");
    let page = admin.get("/admin/lists").await.body;
    let digest = between(&page, "value=\"films\"><input type=\"hidden\" name=\"existing\" value=\"", "\"");
    admin.post("/admin/lists", &[("name", "films"), ("existing", digest), ("title", ""), yes]).await.expect(303, "");
    assert_eq!((terms(&site, "films").as_str(), admits(&site)), ("for nobody; standing", [true, false]));

    admin.post(GRID, &[("tick", "all films"), yes]).await.expect(303, "");
    assert_eq!(terms(&site, "films"), "for every member; standing");
    admin.post(GRID, &[("was", "all films"), yes]).await.expect(303, "");
    assert_eq!(terms(&site, "films"), "for admin@example.com, member@example.com; standing");
}
