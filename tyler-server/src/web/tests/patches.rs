use std::io::Read;
use std::net::Ipv4Addr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::read::GzDecoder;
use http_body_util::BodyExt;
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};
use tyler_spec::Patch;

use super::api::TestAgent;
use super::*;
use crate::access::NewRange;
use crate::access::testing::{new_range, range};

fn address(number: u32) -> String {
    Ipv4Addr::from_bits(0x6440_0000 + 2 * number).to_string()
}

async fn site_with(grants: u32) -> (Site, TestAgent) {
    let site = Site::with(&[]).await;
    site.change(|edit| edit.add_list("blocked".parse().unwrap())).await;
    site.change(move |edit| edit.add_ranges((0..grants).map(|n| new_range(&address(n), None)).collect())).await;
    let agent = TestAgent::add(&site, "media", &["default", "blocked"]).await;
    (site, agent)
}

async fn whole(agent: &mut TestAgent) -> (u64, String) {
    let document = agent.visitor.get("/v1/snapshot").await.body;
    (agent.verifier.verify(document.as_bytes()).unwrap().version(), document)
}

fn gunzip(bytes: &[u8]) -> String {
    let mut text = String::new();
    GzDecoder::new(bytes).read_to_string(&mut text).unwrap();
    text
}

async fn next_data(stream: &mut Body) -> String {
    let mut event = String::new();
    while !event.ends_with("\n\n") {
        event += str::from_utf8(&stream.frame().await.unwrap().unwrap().into_data().unwrap()).unwrap();
    }
    event.split_once("\ndata: ").unwrap().1.trim_end().into()
}

#[tokio::test]
async fn a_patch_from_any_earlier_version_rebuilds_the_very_document() {
    let (site, mut agent) = site_with(300).await;
    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let mut held = vec![whole(&mut agent).await];
    for _ in 0..120 {
        let (cidr, kind) = (address(random.random_range(0..330)), random.random_range(0..9));
        let (service, actor) = (&site.app.service, Actor::command_line());
        let change = service.change(actor, move |edit| {
            let (block, new) = (format!("{cidr}/31").parse().unwrap(), new_range(&cidr, None));
            match kind {
                0 | 1 => edit.revoke_range(range(&cidr), None).map(drop),
                2 => edit.add_ranges(vec![new_range(&cidr, Some(3600))]).map(drop),
                3 => edit.add_ranges(vec![NewRange { list: "blocked".parse().unwrap(), ..new }]).map(drop),
                4 => edit.add_ranges(vec![NewRange { agent: Some("media".into()), ..new }]).map(drop),
                5 => edit.add_block(block, "").map(drop),
                6 => edit.authorize(&member(), ip(&cidr)).map(drop),
                _ => edit.add_ranges(vec![new]).map(drop),
            }
        });
        // Some name what is not there.
        _ = change.await;
        let (version, document) = whole(&mut agent).await;
        for (base, old) in [held.last().unwrap(), &held[random.random_range(0..held.len())]] {
            let reply = agent.visitor.get(&format!("/v1/snapshot?patch={base}")).await.expect(200, "");
            let patch = Patch::read(reply.body.as_bytes()).expect(&reply.body);
            assert_eq!(String::from_utf8(patch.apply(*base, old.as_bytes()).unwrap()).unwrap(), document);
            assert!(*base != held.last().unwrap().0 || reply.body.len() < 1500, "{}", reply.body);
        }
        held.push((version, document));
    }
}

#[tokio::test]
async fn changes_far_apart_make_a_short_patch() {
    let (site, mut agent) = site_with(1000).await;
    let (base, old) = whole(&mut agent).await;
    site.change(|edit| {
        edit.add_list("other".parse().unwrap())?;
        [1, 500, 998].into_iter().try_for_each(|n| edit.revoke_range(range(&address(n)), None).map(drop))
    })
    .await;
    let patch = agent.visitor.get(&format!("/v1/snapshot?patch={base}")).await.body;
    let rebuilt = Patch::read(patch.as_bytes()).unwrap().apply(base, old.as_bytes()).unwrap();
    assert!(patch.len() < 1000 && rebuilt == whole(&mut agent).await.1.as_bytes(), "{patch}");
}

#[tokio::test]
async fn a_version_that_the_server_never_issued_or_has_forgotten_gets_the_whole() {
    let (site, mut agent) = site_with(300).await;
    let (forgotten, _) = whole(&mut agent).await;
    for seconds in 1000..1260 {
        site.change(move |edit| edit.add_ranges(vec![new_range(&address(7), Some(seconds * 10))])).await;
    }
    let (version, document) = whole(&mut agent).await;
    for base in [0, 1, forgotten, version + 1] {
        assert_eq!(agent.visitor.get(&format!("/v1/snapshot?patch={base}")).await.body, document);
        let stream = agent.visitor.open("GET", &format!("/v1/snapshot/stream?patch={base}"), String::new()).await;
        assert_eq!(next_data(&mut stream.into_body()).await, document);
    }
}

#[tokio::test]
async fn only_those_who_ask_get_compressed_documents_and_patches() {
    let (site, mut agent) = site_with(1000).await;
    let own = (2000..5000).map(|n| NewRange { agent: Some("media".into()), ..new_range(&address(n), None) });
    let own: Vec<_> = own.collect();
    let (base, document) = whole(&mut agent).await;
    let plain = agent.visitor.get("/v1/snapshot").await.headers;
    assert_eq!(plain["content-length"], document.len().to_string());
    assert!(!plain.contains_key("content-encoding"));

    let mut visitor = agent.visitor.with("accept-encoding", "gzip");
    let mut asking = visitor.open("GET", "/v1/snapshot/stream?patch=0", String::new()).await.into_body();
    let mut older = visitor.open("GET", "/v1/snapshot/stream", String::new()).await.into_body();
    assert_eq!(gunzip(&STANDARD.decode(next_data(&mut asking).await).unwrap()), document);
    assert_eq!(next_data(&mut older).await, document);

    site.change(|edit| edit.revoke_range(range(&address(3)), None)).await;
    let (_, next) = whole(&mut agent).await;
    let patch = Patch::read(next_data(&mut asking).await.as_bytes()).unwrap();
    assert_eq!(patch.apply(base, document.as_bytes()).unwrap(), next.as_bytes());
    assert_eq!(next_data(&mut older).await, next);

    site.change(|edit| edit.add_ranges(own)).await;
    let (parts, body) = visitor.open("GET", "/v1/snapshot", String::new()).await.into_parts();
    let (compressed, (_, document)) = (to_bytes(body, usize::MAX).await.unwrap(), whole(&mut agent).await);
    assert_eq!((&parts.headers["content-encoding"], gunzip(&compressed)), (&"gzip".parse().unwrap(), document.clone()));
    assert!(compressed.len() < document.len() / 2);
}
