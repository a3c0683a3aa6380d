use super::member::{hidden, signed_in};
use super::*;
use crate::access::testing::other;
use crate::access::{Email, PolicyChange};

async fn sign_in(site: &Site, email: Email) -> (Visitor, String) {
    let link = site.app.service.login_link(Actor::server(), email).await.unwrap();
    let mut visitor = site.visitor("198.51.100.9");
    visitor
        .post("/authorize", &[("token", link.split_once('=').unwrap().1), ("sign_in_only", "yes")])
        .await
        .expect(303, "");
    let csrf = hidden(&visitor.get("/me/requests").await, "csrf");
    (visitor, csrf)
}

#[tokio::test]
async fn a_household_sees_nothing_of_lists() {
    let site = Site::with(&[("ADMIN_EMAILS", "member@example.com")]).await;
    let (mut visitor, _) = signed_in(&site).await;
    let page = visitor.get("/me").await.body;
    assert!(["Requests", "Approvals", "Lists", "Blocks", "default"].iter().all(|word| !page.contains(word)), "{page}");
}

#[tokio::test]
async fn two_approvers_racing_give_one_outcome_which_only_the_requester_can_follow() {
    let site = Site::with(&[("ADMIN_EMAILS", "admin@example.com")]).await;
    let admin: Email = "admin@example.com".parse().unwrap();
    let policy = PolicyChange { approvers: Some([member(), other(), admin.clone()].into()), ..Default::default() };
    site.change(|edit| edit.add_members([other()]).and(edit.set_list("ssh".parse().unwrap(), policy))).await;
    let (mut asker, csrf) = signed_in(&site).await;
    let form =
        [("csrf", csrf.as_str()), ("list", "ssh"), ("for", "1h"), ("reason", "<i>deploy"), ("address", MEMBER_ADDRESS)];
    Visitor { address: "198.51.100.1".into(), ..asker.clone() }
        .post("/me/requests", &form)
        .await
        .expect(422, "address changed");
    let page = asker.post("/me/requests", &form).await.expect(303, "").headers["location"].to_str().unwrap().to_owned();
    asker.get(&page).await.expect(200, "Waiting for an approver");

    let decision = page.replace("requests", "approvals");
    asker.post(&decision, &[("csrf", &csrf), ("decision", "approve")]).await.expect(409, "never on their own");
    let ((mut first, first_csrf), (mut second, second_csrf)) =
        (sign_in(&site, other()).await, sign_in(&site, admin).await);
    first.get("/me/approvals").await.expect(200, "&lt;i&gt;deploy").expect(200, MEMBER_ADDRESS).expect(200, "1 hour");
    first.get(&page).await.expect(404, "");
    let (yes, no) = (
        [("csrf", first_csrf.as_str()), ("decision", "approve")],
        [("csrf", second_csrf.as_str()), ("decision", "deny")],
    );
    let (approval, denial) = tokio::join!(first.post(&decision, &yes), second.post(&decision, &no));

    let was_approved = match (approval.status, denial.status) {
        (303, 409) => true,
        (409, 303) => false,
        both => panic!("{both:?}"),
    };
    assert_eq!(site.app.service.snapshots().admits("ssh", ip(MEMBER_ADDRESS), crate::clock::now()), was_approved);
    asker
        .with("hx-request", "true")
        .get(&page)
        .await
        .expect(200, if was_approved { "Approved by other" } else { "Denied by admin" });
}

#[tokio::test]
async fn saving_a_list_whose_last_approver_is_gone_does_not_open_it() {
    let site = Site::with(&[("ADMIN_EMAILS", "member@example.com")]).await;
    site.change(|edit| edit.add_members([other()])).await;
    let (mut admin, csrf) = signed_in(&site).await;
    let form = |approvers, existing| {
        [("csrf", csrf.as_str()), ("name", "ssh"), ("max", "2h"), ("approvers", approvers), ("existing", existing)]
    };
    admin.post("/admin/lists", &form("other", "")).await.expect(422, "line 1");
    admin.post("/admin/lists", &form("Other <other@example.com>", "")).await.expect(303, "");
    admin.post("/admin/lists", &form("", "")).await.expect(409, "already");
    let digest = |page: Reply| page.body.rsplit(r#"name="existing" value=""#).next().unwrap()[..16].to_owned();
    let stale = digest(admin.get("/admin/lists").await);
    site.change(|edit| edit.remove_member(&other())).await;
    admin.post("/admin/lists", &form("other@example.com", &stale)).await.expect(409, "has changed since");

    let fresh = digest(admin.get("/admin/lists").await.expect(200, ">nobody</textarea>"));
    admin.post("/admin/lists", &form("nobody", &fresh)).await.expect(303, "");
    assert_eq!(site.app.service.state().lists["ssh"].terms(), "for every member; at most 2 hours; approved by nobody");
}
