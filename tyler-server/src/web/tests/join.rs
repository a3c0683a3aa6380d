//! Join codes, from the panel to the key.

use std::collections::BTreeSet;

use tyler_settings::join::{JoinCode, Joined};

use super::{MEMBER_ADDRESS, Site, Visitor};
use crate::access::Actor;
use crate::clock::now;

async fn issue(site: &Site) -> JoinCode {
    let issued = site.app.service.issue_join_code(Actor::command_line(), "door".into(), BTreeSet::new()).await.unwrap();
    assert!((3599..=3600).contains(&(issued.expires_at - now())));
    issued.command.split(' ').nth(3).unwrap().parse().unwrap()
}

fn holder(site: &Site, token: &str) -> Visitor {
    site.visitor(MEMBER_ADDRESS).with("authorization", format!("Bearer {token}"))
}

#[tokio::test]
async fn a_code_brings_one_key_and_is_no_key_itself() {
    let site = Site::with(&[]).await;
    let code = issue(&site).await;
    assert_eq!(code.server_key, site.app.service.snapshots().keys.newest());
    let mut agent = holder(&site, &code.token);
    agent.get("/v1/snapshot").await.expect(401, "");
    agent.get("/v1/join").await.expect(200, r#"{"name":"door","lists":["default"]}"#);

    let mut rival = holder(&site, &code.token);
    let (first, second) =
        tokio::join!(agent.send("POST", "/v1/join", String::new()), rival.send("POST", "/v1/join", String::new()));
    let keys: Vec<Joined> = [first, second].iter().filter_map(|it| serde_json::from_str(&it.body).ok()).collect();
    let [Joined { api_key: Some(key), .. }] = &keys[..] else { panic!("{} keys", keys.len()) };
    holder(&site, key).get("/v1/snapshot").await.expect(200, "");
    agent.get("/v1/join").await.expect(401, "was used");

    let again = site.app.service.issue_join_code(Actor::command_line(), "door".into(), BTreeSet::new()).await;
    assert!(again.is_err_and(|failure| failure.to_string().contains("revoke it")));
}

#[tokio::test]
async fn a_code_ends_with_its_hour_a_newer_code_or_a_revoke() {
    let site = Site::with(&[]).await;
    let (service, older, newer) = (&site.app.service, issue(&site).await, issue(&site).await);
    holder(&site, &older.token).get("/v1/join").await.expect(401, "");
    holder(&site, &newer.token).get("/v1/join").await.expect(200, "");

    let claim = newer.token.split('.').next().unwrap();
    holder(&site, &service.tokens.ticket("join", claim, now())).get("/v1/join").await.expect(401, "");
    service.change(Actor::command_line(), |edit| edit.revoke_agent("door")).await.unwrap();
    holder(&site, &newer.token).send("POST", "/v1/join", String::new()).await.expect(401, "");
}
