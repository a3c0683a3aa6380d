//! What agents report of their guards, and the daily counts.

use serde_json::{Value, json};

use super::admin::{Browser, between, panel};
use super::*;
use crate::access::testing::hash;
use crate::access::time::{DAY, HOUR};
use crate::clock::now;
use crate::service::views::AgentView;

async fn agent(site: &Site) -> Visitor {
    let added = site.app.service.add_agent(Actor::command_line(), "media".into(), [].into()).await.unwrap();
    site.visitor(MEMBER_ADDRESS).with("authorization", format!("Bearer {}", added.api_key))
}

async fn report(agent: &mut Visitor, body: Value) {
    agent.send("POST", "/v1/status", body.to_string()).await.expect(204, "");
}

fn sign_ins(site: &Site) -> u64 {
    site.app.service.daily_counts().iter().map(|day| day.sign_ins).sum()
}

#[tokio::test]
async fn a_figure_that_is_not_reported_is_not_shown_as_zero() {
    let (site, mut admin) = panel().await;
    let mut agent = agent(&site).await;
    let version = site.app.service.snapshots().version;
    let older_release = json!({ "applied_version": version });
    report(&mut agent, older_release.clone()).await;
    let page = admin.get("/admin/agents").await.expect(200, "up to date").body;
    assert!(page.matches("not reported").count() == 2 && !page.contains(&version.to_string()));
    admin.get("/admin").await.expect(200, "No agent has reported this yet");

    report(&mut agent, json!({ "guards": ["22/tcp@ssh"], "turned_away": 900 })).await;
    admin.get("/admin/agents").await.expect(200, "@ssh</code>").expect(200, ">0 packets in all");
    admin.get("/admin").await.expect(200, "No stranger has tried");
    report(&mut agent, json!({ "turned_away": 2100, "counts_connections": true })).await;
    admin.get("/admin/agents").await.expect(200, "1,200 connections in all");
    admin.get("/admin").await.expect(200, "<td>1,200</td>").expect(200, "<td>not reported</td>").expect(200, ">2k<");

    report(&mut agent, older_release).await;
    assert_eq!(AgentView::all(&site.app.service)[0].turned_away, None);
}

#[tokio::test]
async fn a_hostile_report_is_bounded_stays_text_and_can_be_stored() {
    let (site, mut admin) = panel().await;
    let (mut agent, most) = (agent(&site).await, u64::MAX);
    let guards = vec![format!("<img>\n{}", "x".repeat(700)); 80];
    for count in [0, most] {
        let body = json!({
            "applied_version": most, "guards": guards, "guard_count": most, "turned_away": count, "counter_id": most,
        });
        report(&mut agent, body).await;
    }
    agent.send("POST", "/v1/status", r#"{"turned_away": -1}"#.into()).await.expect(400, "malformed");
    let page = admin.get("/admin/agents").await.expect(200, ">0 packets in all").expect(200, "999996 more").body;
    assert!(page.matches("&lt;img&gt; x").count() == 32 && !page.contains(&"x".repeat(600)));
    site.app.service.store_counts().await;
    assert_eq!(site.app.service.query(|store| store.load_counts()).await.unwrap().agents.len(), 1);

    site.change(|edit| edit.revoke_agent("media")).await;
    site.app.service.store_counts().await;
    assert_eq!(site.app.service.query(|store| store.load_counts()).await.unwrap().agents, []);
}

#[tokio::test]
async fn an_agent_that_is_days_behind_says_so_although_snapshots_are_reissued() {
    let (site, mut admin) = panel().await;
    report(&mut agent(&site).await, json!({ "applied_version": (now() - 3 * DAY - HOUR) * 1000 })).await;
    // It cannot have been behind before it existed.
    assert!(between(&admin.get("/admin/agents").await.body, "badge warn\">", "<").starts_with("moments"));
    let service = &site.app.service;
    let older = crate::access::Agent { created_at: 0, ..service.state().agents.values().next().unwrap().clone() };
    assert_eq!(AgentView::of(&older, service, &service.snapshots()).behind_seconds.unwrap() / DAY, 3);
}

#[tokio::test]
async fn each_way_in_counts_once_and_the_count_outlasts_a_restart() {
    let site = Site::with(&[]).await;
    let address = ip(MEMBER_ADDRESS);
    site.change(|edit| edit.print_link(&member(), hash("link"))).await;
    assert_eq!(sign_ins(&site), 0);
    let by_link = move |edit: &mut Edit| {
        edit.spend_link(&hash("link"), Some(hash("session")))?;
        edit.authorize(&member(), address)
    };
    let grant = site.change(by_link).await.id;
    assert!(site.app.service.change(Actor::server(), by_link).await.is_err());
    assert_eq!(sign_ins(&site), 1);
    Browser::of(&site, member()).await;
    site.change(move |edit| edit.authorize(&member(), address)).await;
    site.change(move |edit| edit.renew_network(&member(), grant)).await;
    site.change(move |edit| edit.label_network(&member(), grant, "Home")).await;
    assert_eq!(sign_ins(&site), 4);

    site.app.service.store_counts().await;
    assert_eq!(sign_ins(&Site::in_folder(site.stop().await, &[]).await.unwrap()), 4);
}
