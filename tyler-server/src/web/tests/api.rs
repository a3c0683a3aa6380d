use std::time::Duration;

use http_body_util::BodyExt;
use tyler_spec::{Fingerprint, ListName, Verified, Verifier};

use super::*;
use crate::access::NewRange;
use crate::access::testing::new_range;

pub(super) struct TestAgent {
    pub visitor: Visitor,
    pub verifier: Verifier,
}

impl TestAgent {
    pub async fn add(site: &Site, name: &str, lists: &[&str]) -> Self {
        let lists = lists.iter().map(|list| list.parse().unwrap()).collect();
        let key = site.app.service.add_agent(Actor::server(), name.into(), lists).await.unwrap().api_key;
        let verifier = Verifier::new(site.app.service.snapshots().keys.public(), Fingerprint::of(&key), 0);
        Self { visitor: site.visitor("192.0.2.1").with("authorization", format!("Bearer {key}")), verifier }
    }

    pub async fn fetch(&mut self, query: &str) -> Verified {
        let reply = self.visitor.get(&format!("/v1/snapshot{query}")).await.expect(200, "");
        self.verifier.verify(reply.body.as_bytes()).unwrap()
    }

    pub async fn report(&mut self, applied_version: u64) {
        self.visitor
            .send("POST", "/v1/status", format!(r#"{{"applied_version":{applied_version}}}"#))
            .await
            .expect(204, "");
    }

    /// With `count` guards in all.
    pub async fn report_guards(&mut self, applied_version: u64, guards: &[&str], count: usize) {
        let report = serde_json::json!({ "applied_version": applied_version, "guards": guards, "guard_count": count });
        self.visitor.send("POST", "/v1/status", report.to_string()).await.expect(204, "");
    }

    async fn next_event(&self, stream: &mut Body) -> Option<Verified> {
        let frame =
            tokio::time::timeout(Duration::from_secs(10), stream.frame()).await.unwrap()?.unwrap().into_data().unwrap();
        let (head, document) = str::from_utf8(&frame).unwrap().split_once("data: ").unwrap();
        let snapshot = self.verifier.verify(document.as_bytes()).unwrap();
        assert_eq!(head, format!("event: snapshot\nid: {}\n", snapshot.version()));
        Some(snapshot)
    }
}

pub(super) fn cidrs(snapshot: &Verified, list: &str) -> Vec<String> {
    snapshot.list(list).iter().map(|entry| entry.cidr.to_string()).collect()
}

#[tokio::test]
async fn an_agent_sees_only_its_lists_and_its_own_ranges() {
    let site = Site::with(&[]).await;
    let ssh: ListName = "ssh".parse().unwrap();
    site.change(|edit| edit.add_list("ssh".parse().unwrap())).await;
    let (mut media, mut bastion) =
        (TestAgent::add(&site, "media", &[]).await, TestAgent::add(&site, "bastion", &["default", "ssh"]).await);
    let ranges = vec![
        new_range("203.0.113.1", None),
        NewRange { list: ssh, ..new_range("203.0.113.2", Some(600)) },
        NewRange { agent: Some("media".into()), ..new_range("203.0.113.3", None) },
    ];
    site.change(|edit| edit.add_ranges(ranges)).await;

    let (for_media, for_bastion) = (media.fetch("").await, bastion.fetch("").await);
    assert_eq!(for_media.list_names().collect::<Vec<_>>(), ["default"]);
    assert_eq!(cidrs(&for_media, "default"), ["203.0.113.1/32", "203.0.113.3/32"]);
    assert_eq!(cidrs(&for_bastion, "default"), ["203.0.113.1/32"]);
    assert!(for_bastion.list("ssh")[0].expires_at.is_some());
}

#[tokio::test]
async fn a_poll_waits_for_news_and_a_tag_spares_the_body() {
    let site = Site::with(&[]).await;
    let mut agent = TestAgent::add(&site, "media", &[]).await;
    let version = agent.fetch("").await.version();
    agent.visitor.with("if-none-match", format!("\"1\", W/\"{version}\"")).get("/v1/snapshot").await.expect(304, "");
    agent.visitor.get(&format!("/v1/snapshot?after={version}&wait=0")).await.expect(204, "");

    let query = format!("?after={version}&wait=50");
    let (news, _) =
        tokio::join!(agent.fetch(&query), site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))));
    assert_eq!(cidrs(&news, "default"), ["203.0.113.7/32"]);
}

#[tokio::test]
async fn a_slow_stream_gets_only_the_newest_and_ends_with_its_key() {
    let site = Site::with(&[]).await;
    let mut agent = TestAgent::add(&site, "media", &[]).await;
    let mut stream = agent.visitor.open("GET", "/v1/snapshot/stream", String::new()).await.into_body();
    assert!(agent.next_event(&mut stream).await.unwrap().list("default").is_empty());
    for n in 1..=3 {
        site.change(move |edit| edit.add_ranges(vec![new_range(&format!("203.0.113.{n}"), None)])).await;
    }
    assert_eq!(agent.next_event(&mut stream).await.unwrap().list("default").len(), 3);

    site.change(|edit| edit.revoke_agent("media")).await;
    assert!(agent.next_event(&mut stream).await.is_none());
    agent.visitor.get("/v1/snapshot").await.expect(401, "revoked");
}

#[tokio::test]
async fn every_api_error_is_a_problem_document() {
    let site = Site::with(&[]).await;
    let mut agent = TestAgent::add(&site, "media", &[]).await.visitor;
    for (method, path, status) in [
        ("GET", "/v1/snapshot?after=x", 400),
        ("POST", "/v1/status", 400),
        ("GET", "/v1/nothing", 404),
        ("PUT", "/v1/keys", 405),
    ] {
        let reply = agent.send(method, path, String::new()).await.expect(status, "detail");
        assert_eq!(reply.headers["content-type"], "application/problem+json");
    }
    site.visitor(MEMBER_ADDRESS).get("/admin/v1/status").await.expect(404, "");
}

#[tokio::test]
async fn the_version_overtakes_an_agent_that_is_ahead_and_survives_a_restart() {
    let site = Site::with(&[]).await;
    site.app.service.tasks.spawn(site.app.service.clone().run_timers());
    let mut agent = TestAgent::add(&site, "media", &[]).await;
    let current = agent.fetch("").await.version();
    let ahead = current + 1_000_000_000;
    agent.report((1 << 53) - 1).await;
    agent.report(ahead).await;
    assert_eq!(agent.fetch(&format!("?after={current}&wait=20")).await.version(), ahead + 1);

    drop(agent);
    let restarted = Site::in_folder(site.stop().await, &[]).await.unwrap();
    assert_eq!(restarted.app.service.snapshots().version, ahead + 2);
}

#[tokio::test]
async fn a_locked_database_refuses_changes_but_grants_still_end() {
    let site = Site::with(&[]).await;
    site.app.service.tasks.spawn(site.app.service.clone().run_timers());
    let mut agent = TestAgent::add(&site, "media", &[]).await;
    site.change(|edit| edit.add_ranges(vec![new_range("203.0.113.1", None), new_range("203.0.113.2", Some(2))])).await;
    let intruder = rusqlite::Connection::open(site.folder.path().join("tyler.db")).unwrap();
    intruder.execute_batch("BEGIN IMMEDIATE").unwrap();

    let before = site.app.service.snapshots().version;
    assert!(
        site.app.service.change(Actor::server(), |edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await.is_err()
    );
    assert_eq!(cidrs(&agent.fetch(&format!("?after={before}&wait=20")).await, "default"), ["203.0.113.1/32"]);
}

#[tokio::test]
async fn a_lost_signing_key_is_never_silently_replaced() {
    let folder = Site::with(&[]).await.stop().await;
    std::fs::remove_file(folder.path().join("signing.key")).unwrap();
    assert!(Site::in_folder(folder, &[]).await.err().unwrap().to_string().contains("SIGNING_KEY"));
}
