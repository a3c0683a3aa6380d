//! A member who has been taken off their lists.

use serde_json::json;

use super::admin::{ADMIN, Browser};
use super::member::{hidden, signed_in};
use super::result::{expect_none, set_list, share};
use super::*;
use crate::access::testing::other;

#[tokio::test]
async fn what_they_still_hold_is_said_to_be_unused_and_can_only_be_removed() {
    let site = Site::with(&[("ADMIN_EMAILS", ADMIN)]).await;
    site.change(|edit| edit.add_members([other()])).await;
    share(&site, "films", "Films", other()).await;
    set_list(&site, "ssh", json!({})).await;
    let ((mut laptop, csrf), (mut phone, phone_csrf)) = (signed_in(&site).await, signed_in(&site).await);
    laptop.post("/me/authorize", &[("csrf", &csrf)]).await.expect(200, "");
    laptop.post("/me/devices", &[("csrf", &csrf)]).await.expect(200, "");
    phone.post("/me/phone", &[("csrf", &phone_csrf)]).await.expect(303, "");
    set_list(&site, "default", json!({ "members": [other()] })).await;

    let promises = ["Access <time", "It is in", "It keeps", "Follow this", "Let this phone", "/renew", "/label"];
    let page = laptop.get("/me").await.expect(200, "by request only").expect(200, "Not in use");
    let page = page.expect(200, "/remove").expect(200, "/revoke").expect(200, "/stop");
    assert_eq!(page.body.matches("It is not in use").count(), 2);
    expect_none(&page, &promises);

    phone.cookies.remove("__Host-tyler_session");
    phone.address = "198.51.100.1".into();
    let page = phone.get("/me").await.expect(200, "access is not in use").expect(200, "/me/phone/stop");
    expect_none(&page.expect(200, "data-due").expect(200, r#"id="phone-move""#), &promises);
    expect_none(&phone.get("/").await, &["Let it in"]);

    let mut admin = Browser::of(&site, ADMIN.parse().unwrap()).await;
    for path in ["/admin/phones", "/admin/devices"] {
        admin.get(path).await.expect(200, "not in use: on no list");
    }
}

#[tokio::test]
async fn their_old_request_is_not_called_by_the_lists_own_name() {
    let site = Site::with(&[]).await;
    set_list(&site, "prod-db", json!({ "title": "Reports" })).await;
    let (mut visitor, _) = signed_in(&site).await;
    let csrf = hidden(&visitor.get("/me/requests").await, "csrf");
    let asked = visitor.post("/me/requests", &[("csrf", &csrf), ("list", "prod-db"), ("for", "1h")]).await;
    let path = asked.headers["location"].to_str().unwrap();
    visitor.get(path).await.expect(200, "Your request for Reports");
    set_list(&site, "prod-db", json!({ "no_members": true })).await;
    expect_none(&visitor.get(path).await.expect(200, "An earlier request"), &["prod-db", "Reports"]);
}
