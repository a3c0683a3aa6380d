//! Every change says who gains and who loses access, and reaches only the agents that it concerns.

use serde_json::{Value, json};

use super::admin::{ADMIN, between, panel};
use super::api::TestAgent;
use super::link::mailed_token;
use super::member::{hidden, signed_in};
use super::*;
use crate::access::import::Context;
use crate::access::testing::{hash, new_range, other};
use crate::access::{Effects, GrantState, NewRange, PolicyChange, RequestTerms};
use crate::service::views::AgentView;

async fn post(site: &Site, query: &str, operation: &Value) -> (u16, Value) {
    let request = Request::post(format!("/admin/v1/changes{query}")).header("content-type", "application/json");
    let request = request.body(Body::from(operation.to_string())).unwrap();
    let reply = crate::control::routes(site.app.clone()).oneshot(request).await.unwrap();
    (reply.status().as_u16(), serde_json::from_slice(&to_bytes(reply.into_body(), usize::MAX).await.unwrap()).unwrap())
}

async fn with_networks(site: &Site) {
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    site.change(|edit| edit.authorize(&ADMIN.parse().unwrap(), ip("198.51.100.9"))).await;
}

fn set_default(policy: Value) -> Value {
    json!({ "set_list": { "name": "default", "policy": policy } })
}

#[tokio::test]
async fn a_dry_run_changes_nothing_and_tells_what_the_change_then_does() {
    let (site, _) = panel().await;
    with_networks(&site).await;
    for (operation, words) in [
        (json!({ "add_grants": [{ "cidr": "203.0.113.0/24", "label": "Office" }] }), "203.0.113.0/24 (Office)"),
        (json!({ "add_grants": [{ "cidr": "203.0.113.0/24", "seconds": 600 }] }), "in place of no end"),
        (json!({ "add_block": { "target": "198.51.100.0/24" } }), r#""admins_shut_out":["admin@example.com"]"#),
        (json!({ "add_grants": [{ "cidr": "198.51.100.1" }] }), "but 198.51.100.0/24 is blocked"),
        (json!({ "remove_block": "198.51.100.0/24" }), "198.51.100.9 for admin@example.com"),
        (json!({ "remove_member": member() }), "still admitted by the grant of 203.0.113.0/24 (Office)"),
        (json!({ "add_members": [member()] }), "May now ask for a link: member@example.com"),
        (set_default(json!({ "members": [ADMIN] })), "May no longer use default: member@example.com"),
    ] {
        let before = site.app.service.state().clone();
        let (status, rehearsed) = post(&site, "?dry_run=true", &operation).await;
        assert_eq!(post(&site, "?dryrun=true", &operation).await.0, 400);
        assert!(status == 200 && *site.app.service.state() == before, "{rehearsed}");
        let done = post(&site, "", &operation).await.1;
        assert!([&rehearsed, &done].iter().all(|it| it["effects"].to_string().contains(words)), "{rehearsed} {done}");
        assert_ne!(*site.app.service.state(), before);
    }
}

#[tokio::test]
async fn an_end_that_moves_within_its_minute_is_not_named_twice() {
    let (site, _) = panel().await;
    let grant = |seconds: u64| json!({ "add_grants": [{ "cidr": "203.0.113.7", "seconds": seconds }] });
    post(&site, "", &grant(3600 - crate::clock::now() % 60)).await;
    let end = site.app.service.state().grants.values().next().unwrap().ends_at.unwrap();
    let (_, answer) = post(&site, "", &grant(end - end % 60 + 30 - crate::clock::now())).await;
    assert!(answer.to_string().contains("203.0.113.7 (less than a minute later)"), "{answer}");
}

#[tokio::test]
async fn effects_count_what_is_blocked_and_each_grant_once() {
    let (site, _) = panel().await;
    with_networks(&site).await;
    site.change(|edit| edit.authorize(&ADMIN.parse().unwrap(), ip("2001:db8::1"))).await;
    TestAgent::add(&site, "door", &[]).await;
    let block = |target| json!({ "add_block": { "target": target } });
    let range = json!({ "cidr": "203.0.113.0/24" });
    for (operation, shown, shuts_admin_out) in [
        (json!({ "add_grants": [range, range] }), "203.0.113.0/24", false),
        (block("198.51.100.9"), "198.51.100.9 for admin@example.com", false),
        (block("198.51.100.0/24"), "", false),
        (json!({ "remove_block": "198.51.100.9" }), "", false),
        (block("2001:db8::5"), "2001:db8::/64 for admin@example.com, in part", false),
        (json!({ "revoke_grants": { "cidr": "2001:db8::/64" } }), "2001:db8::/64 for admin@example.com", true),
        (block("203.0.113.7"), "203.0.113.7 for member@example.com; 203.0.113.0/24, in part", false),
        (json!({ "remove_member": member() }), "203.0.113.7 for member@example.com, which was blocked already", false),
        (json!({ "add_grants": [{ "cidr": "192.0.2.1", "agent": "door" }] }), "192.0.2.1 at the agent door", false),
        (json!({ "revoke_agent": "door" }), "192.0.2.1 at the agent door, once its firewall is cleared", false),
    ] {
        let effects: Effects = serde_json::from_value(post(&site, "", &operation).await.1["effects"].take()).unwrap();
        let lines = [effects.gained.shown, effects.lost.shown].concat().join("; ");
        assert_eq!((lines.as_str(), !effects.admins_shut_out.is_empty()), (shown, shuts_admin_out), "{operation}");
    }
}

#[tokio::test]
async fn a_change_that_bars_an_admin_widens_a_list_or_strands_a_request_warns() {
    let (site, mut admin) = panel().await;
    let set_ssh = |policy| json!({ "set_list": { "name": "ssh", "policy": policy } });
    site.change(|edit| edit.add_members([other()])).await;
    post(&site, "", &set_ssh(json!({ "members": [member()], "approvers": [other()] }))).await;
    let terms = RequestTerms { seconds: 600, reason: String::new() };
    site.change(|edit| edit.request(&member(), &"ssh".parse().unwrap(), ip(MEMBER_ADDRESS), terms)).await;
    for (operation, words) in [
        (set_default(json!({ "members": [other()] })), "The admin admin@example.com can no longer authorize"),
        (set_default(json!({ "remove_members": [other()] })), "added later may not use default"),
        (set_ssh(json!({ "members": [] })), "Every member may now use ssh"),
        (set_ssh(json!({ "approvers": [] })), "now open without approval"),
        (set_ssh(json!({ "approvers": [member()] })), "Nobody can decide on 1 waiting request"),
        (json!({ "remove_member": other() }), "Nobody can decide on 1 waiting request"),
    ] {
        let outcome = post(&site, "?dry_run=true", &operation).await.1;
        assert!(outcome["effects"]["warnings"].to_string().contains(words), "{outcome}");
    }
    let typo = json!({ "set_list": { "name": "shh", "policy": { "remove_members": [member()] } } });
    assert_eq!(post(&site, "", &typo).await.0, 404);
    let harmless = post(&site, "?dry_run=true", &set_ssh(json!({ "approvers": [ADMIN] }))).await.1;
    assert_eq!(harmless["effects"]["warnings"], json!([]));

    post(&site, "", &set_default(json!({ "members": [ADMIN] }))).await;
    let digest = hidden(&admin.get("/admin/lists").await, "existing");
    let emptied = [("name", "default"), ("existing", &digest), ("members", "")];
    admin.post("/admin/lists", &emptied).await.expect(200, "Every member may now use default");
    admin.submit("/admin/members", &[("emails", "late@example.com")]).await.expect(200, "cannot authorize a network");
    admin.get("/admin/why?q=late@example.com").await.expect(200, "Not on the list");

    post(&site, "", &set_ssh(json!({ "add_members": [ADMIN], "approvers": [ADMIN, other()] }))).await;
    let effects = post(&site, "?dry_run=true", &set_ssh(json!({ "members": [other()] }))).await.1["effects"].take();
    assert!(effects["barred"] == 2 && effects.to_string().contains("can no longer ask for ssh"), "{effects}");
    let outcome = post(&site, "", &json!({ "remove_member": other() })).await.1;
    assert!(outcome.to_string().contains("Nobody can decide on requests by admin@example.com"), "{outcome}");
}

#[tokio::test]
async fn an_approver_who_becomes_a_member_later_is_due_a_mail() {
    let (site, _) = panel().await;
    let policy = json!({ "approvers": [ADMIN, other()] });
    post(&site, "", &json!({ "set_list": { "name": "ssh", "policy": policy } })).await;
    let terms = RequestTerms { seconds: 600, reason: String::new() };
    let asked = site.change(|edit| edit.request(&member(), &"ssh".parse().unwrap(), ip(MEMBER_ADDRESS), terms)).await;
    site.app.service.note(move |edit| edit.note_reminded(&[(asked.id, asked.ends_at)])).await.unwrap();
    site.change(|edit| edit.add_members([other()])).await;
    assert!(!site.app.service.state().grants[&asked.id].warned);
}

#[tokio::test]
async fn a_lists_members_are_added_and_removed_and_an_admins_last_grant_takes_force() {
    let (site, _) = panel().await;
    with_networks(&site).await;
    let (status, refusal) = post(&site, "", &set_default(json!({ "members": [other()] }))).await;
    assert!(status == 409 && refusal["detail"].as_str().unwrap().contains("--add-member"), "{refusal}");
    assert_eq!(post(&site, "", &set_default(json!({ "remove_members": ["typo@example.com"] }))).await.0, 404);
    for (policy, terms, grants) in [
        (json!({ "add_members": [other()] }), "for every member.", 2),
        (json!({ "remove_members": [member()] }), "for admin@example.com.", 1),
        (json!({ "add_members": [member()] }), "for admin@example.com, member@example.com.", 1),
        (json!({ "remove_members": [ADMIN, member()], "force": true }), "for nobody.", 0),
    ] {
        let outcome = post(&site, "", &set_default(policy)).await.1;
        assert_eq!(
            (&outcome["summary"], site.granted().len()),
            (&format!("The list default is {terms}").into(), grants)
        );
    }
}

#[tokio::test]
async fn nobody_in_the_panel_closes_a_list_once_the_admin_has_seen_who_loses() {
    let (site, mut admin) = panel().await;
    with_networks(&site).await;
    let digest = hidden(&admin.get("/admin/lists").await, "existing");
    let form = [("name", "default"), ("existing", &digest), ("members", " Nobody\r\n")];
    admin
        .post("/admin/lists", &form)
        .await
        .expect(200, "203.0.113.7 for member@")
        .expect(200, "loses their last grant");
    assert_eq!(site.granted().len(), 2);
    let confirmed = [&form[..], &[("confirmed", "yes")]].concat();
    admin.submit("/admin/lists", &confirmed).await.expect(200, "for nobody. Revoked 2 grants.");
    admin.submit("/admin/lists", &[("name", "new"), ("members", "nobody")]).await.expect(200, "Saved new: for nobody");
}

#[tokio::test]
async fn an_admin_sees_and_revokes_devices_and_a_revoked_address_stays_revoked() {
    let (site, mut admin) = panel().await;
    assert!(!admin.get("/admin/members").await.body.contains("Devices"));
    for by_address in [true, false] {
        let token = site.app.service.tokens.mint();
        let hash = token.hash();
        let id = site.change(move |edit| edit.add_device(&member(), "Router", hash)).await.id.to_string();
        let mut device = site.visitor("198.51.100.1").with("authorization", format!("Bearer {}", token.reveal()));
        device.post("/v1/device", &[]).await.expect(200, "");
        admin.get("/admin/devices").await.expect(200, "Router").expect(200, "198.51.100.1/32");
        if by_address {
            let outcome = post(&site, "", &json!({ "revoke_grants": { "cidr": "198.51.100.1" } })).await.1;
            assert_eq!(
                outcome["effects"]["notes"][0],
                "Device tokens that stop working: Router of member@example.com."
            );
        } else {
            admin.post("/admin/devices/revoke", &[("id", &id)]).await.expect(200, "Lose access");
            admin.submit("/admin/devices/revoke", &[("id", &id), ("confirmed", "yes")]).await;
        }
        device.post("/v1/device", &[]).await.expect(401, "revoked");
        assert!(site.granted().is_empty());
    }
}

#[tokio::test]
async fn the_page_names_the_network_that_goes_and_the_consent_is_to_that_one() {
    let site = Site::with(&[("MAX_NETWORKS_PER_MEMBER", "1")]).await;
    site.change(|edit| edit.authorize(&member(), ip("198.51.100.1"))).await;
    let link = format!("/verify?token={}", mailed_token(&site, &mut site.visitor(MEMBER_ADDRESS)).await);
    let elsewhere = site.visitor("192.0.2.1").get(&link).await.expect(200, "begins with 198.51. and");
    assert!(!elsewhere.body.contains("198.51.100.1"));

    let (mut visitor, csrf) = signed_in(&site).await;
    let page = visitor.get("/me").await;
    assert!(between(&page.body, "removes <strong>", "</strong>").starts_with("198.51.100.1, added "));
    site.change(|edit| edit.make_room_for(&member(), ip("198.51.100.2"), None)).await;
    let again = visitor.post("/me/authorize", &[("csrf", &csrf), ("replace", &hidden(&page, "replace"))]).await;
    let replace = hidden(&again.expect(409, "198.51.100.2, added"), "replace");
    visitor.post("/me/authorize", &[("csrf", &csrf), ("replace", &replace)]).await.expect(200, "was removed");
}

#[tokio::test]
async fn at_the_cap_a_member_who_is_signed_in_chooses_which_of_their_own_networks_goes() {
    let site = Site::with(&[("MAX_NETWORKS_PER_MEMBER", "2")]).await;
    let first = site.change(|edit| edit.authorize(&member(), ip("198.51.100.1"))).await.id.to_string();
    site.change(|edit| edit.authorize(&member(), ip("198.51.100.2"))).await;
    site.change(|edit| edit.add_members([other()])).await;
    let others = site.change(|edit| edit.authorize(&other(), ip("198.51.100.3"))).await.id.to_string();
    let (mut visitor, csrf) = signed_in(&site).await;
    let page = visitor.get("/me").await.expect(200, "Network to remove");
    assert_eq!(between(&page.body, "<select", "</select>").matches("<option").count(), 2);
    visitor.post("/me/authorize", &[("csrf", &csrf), ("replace", &others)]).await.expect(409, "reached the limit");

    // Either is the alternative to the other, but a browser that the link does not sign in has no choice.
    let second = (first.parse::<u64>().unwrap() + 1).to_string();
    let offered = between(&page.body, "name=\"replace\"><option value=\"", "\"").to_owned();
    let chosen = if offered == first { second } else { first };
    let token = mailed_token(&site, &mut site.visitor(MEMBER_ADDRESS)).await;
    let refused = site.visitor("192.0.2.1").post("/authorize", &[("token", &token), ("replace", &chosen)]).await;
    assert!(!refused.expect(409, "reached the limit").body.contains("<select"));
    visitor.post("/me/authorize", &[("csrf", &csrf), ("replace", &chosen)]).await.expect(200, "was removed");
    let is_held = |id: &String| site.app.service.state().grants.contains_key(&id.parse().unwrap());
    assert_eq!([&chosen, &offered, &others].map(is_held), [false, true, true]);
}

#[tokio::test]
async fn waiting_requests_open_when_their_list_no_longer_needs_approval() {
    let (site, _) = panel().await;
    let approvers =
        |emails: Vec<_>| PolicyChange { approvers: Some(emails.into_iter().collect()), ..Default::default() };
    let [with, without] = [vec![ADMIN.parse().unwrap()], Vec::new()].map(approvers);
    site.change(|edit| edit.set_list("ssh".parse().unwrap(), with)).await;
    let terms = RequestTerms { seconds: 600, reason: String::new() };
    let id = site.change(|edit| edit.request(&member(), &"ssh".parse().unwrap(), ip(MEMBER_ADDRESS), terms)).await.id;
    let open = |edit: &mut Edit| edit.set_list("ssh".parse().unwrap(), without);
    let (_, effects) = site.app.service.change_with_effects(Actor::server(), false, open).await.unwrap();
    assert_eq!((site.app.service.state().grants[&id].state, effects.gained.grants), (GrantState::Active, 1));
}

#[tokio::test]
async fn a_newcomer_whose_network_is_refused_is_not_enrolled() {
    let (site, _) = panel().await;
    site.change(|edit| edit.set_list(Default::default(), PolicyChange { no_members: true, ..Default::default() }))
        .await;
    let enrol = |edit: &mut Edit| {
        edit.enrol(&other())?;
        edit.sign_on(&other(), Some(hash("session")))?;
        edit.authorize(&other(), ip(MEMBER_ADDRESS))
    };
    assert!(site.app.service.change(Actor::server(), enrol).await.unwrap_err().to_string().contains("not open"));
    assert!(!site.app.service.state().members.contains_key(&other()));
}

#[tokio::test]
async fn only_a_change_to_its_own_lists_gives_an_agent_a_new_snapshot() {
    let site = Site::with(&[]).await;
    site.change(|edit| edit.add_list("ssh".parse().unwrap())).await;
    let grant = site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    let mut agent = TestAgent::add(&site, "door", &[]).await;
    let version = agent.fetch("").await.version();
    agent.report(version).await;

    TestAgent::add(&site, "other", &["default", "ssh"]).await;
    site.app.service.note(move |edit| edit.note_reminded(&[(grant.id, grant.ends_at)])).await.unwrap();
    site.change(move |edit| edit.label_network(&member(), grant.id, "Home")).await;
    site.change(move |edit| edit.renew_network(&member(), grant.id)).await;
    let on_ssh = NewRange { list: "ssh".parse().unwrap(), ..new_range("192.0.2.1", None) };
    let for_other = NewRange { agent: Some("other".into()), ..new_range("192.0.2.2", None) };
    site.change(|edit| edit.add_ranges(vec![on_ssh, for_other])).await;
    let after = format!("?after={version}");
    agent.visitor.get(&format!("/v1/snapshot{after}")).await.expect(204, "");
    assert!(AgentView::all(&site.app.service)[0].up_to_date);

    site.change(move |edit| edit.give_up(&member(), grant.id)).await;
    assert!(!AgentView::all(&site.app.service)[0].up_to_date);
    assert!(agent.fetch(&after).await.list("default").is_empty());
}

#[tokio::test]
async fn too_long_an_array_or_file_is_refused_with_the_limit() {
    let site = Site::with(&[]).await;
    let (status, refusal) = post(&site, "", &json!({ "add_grants": vec![json!({ "cidr": "::1" }); 250_001] })).await;
    assert!(status == 422 && refusal["detail"].as_str().unwrap().contains("at most 250000"), "{refusal}");
    assert!(
        crate::access::import::members(&"a@example.com\n".repeat(700_000), Context::at(0))
            .unwrap_err()
            .contains("at most 250000")
    );
    let padded = format!("a@example.com,\n{}", ",\n".repeat(300_000));
    assert_eq!(crate::access::import::members(&padded, Context::at(0)).unwrap().items.len(), 1);
}
