use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use prost::Message;
use tonic::{Code, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;
use tonic_reflection::pb::v1::{ServerReflectionRequest, ServerReflectionResponse};

use super::*;
use crate::access::NewRange;
use crate::access::testing::new_range;
use crate::clock::now;
use crate::service::Transport;
use crate::web::grpc::proto::{AllowlistSnapshot, SubscribeRequest};

const SUBSCRIBE: &str = "/tyler.v1.AllowlistService/Subscribe";
/// A compression flag and a length come before each message.
const PREFIX_BYTES: usize = 5;

struct Call(Response<Body>);

impl Call {
    async fn start(site: &Site, path: &str, key: &str, message: impl Message) -> Self {
        let framed = [&[0][..], &(message.encoded_len() as u32).to_be_bytes(), &message.encode_to_vec()].concat();
        let request = Request::post(path).extension(Peer::at(ip("192.0.2.1")));
        let request =
            request.header("content-type", "application/grpc").header("authorization", format!("Bearer {key}"));
        Self(site.routes.clone().oneshot(request.body(Body::from(framed)).unwrap()).await.unwrap())
    }

    async fn subscribe(site: &Site, key: &str) -> Self {
        Self::start(site, SUBSCRIBE, key, SubscribeRequest::default()).await
    }

    /// The next message, or the status that ended the call.
    async fn next(&mut self) -> Result<Bytes, Status> {
        if let Some(status) = Status::from_header_map(self.0.headers()) {
            return Err(status);
        }
        let frame = tokio::time::timeout(Duration::from_secs(10), self.0.frame()).await.unwrap().unwrap().unwrap();
        let data = frame.into_data().map_err(|end| Status::from_header_map(end.trailers_ref().unwrap()).unwrap())?;
        Ok(data.slice(PREFIX_BYTES..))
    }

    async fn message<T: Message + Default>(&mut self) -> T {
        T::decode(self.next().await.unwrap()).unwrap()
    }

    async fn snapshot(&mut self) -> AllowlistSnapshot {
        self.message().await
    }

    async fn expect_end(&mut self, code: Code, words: &str) {
        let status = self.next().await.unwrap_err();
        assert!(status.code() == code && status.message().contains(words), "{status}");
    }
}

async fn add_key(site: &Site, name: &str, lists: &[&str]) -> String {
    let lists = lists.iter().map(|list| list.parse().unwrap()).collect();
    site.app.service.add_agent(Actor::server(), name.into(), lists).await.unwrap().api_key
}

async fn grant(site: &Site, list: &str, cidr: &str) {
    let range = NewRange { list: list.parse().unwrap(), ..new_range(cidr, None) };
    site.change(|edit| edit.add_ranges(vec![range])).await;
}

#[test]
fn the_messages_have_the_field_numbers_that_go_agents_use() {
    assert_eq!(SubscribeRequest { client_version: "v".into() }.encode_to_vec(), b"\x0a\x01v");
    let generated_at = Some(prost_types::Timestamp { seconds: 7, nanos: 0 });
    let snapshot = AllowlistSnapshot { ips: vec!["i".into()], generated_at, cidrs: vec!["c".into()] };
    assert_eq!(snapshot.encode_to_vec(), b"\x0a\x01i\x12\x02\x08\x07\x1a\x01c");
}

#[tokio::test]
async fn bare_hosts_and_distinct_64s_go_in_ips_and_other_ranges_in_cidrs() {
    let site = Site::with(&[]).await;
    let (key, other_key) = (add_key(&site, "media", &[]).await, add_key(&site, "other", &[]).await);
    for cidr in ["203.0.113.7", "198.51.100.0/24", "198.51.100.9", "2001:db8::/64", "2001:db8:1::1", "2001:db8:2::/56"]
    {
        grant(&site, "default", cidr).await;
    }
    site.change(|edit| edit.authorize(&member(), ip("2001:db8::5"))).await;
    let own = NewRange { agent: Some("other".into()), ..new_range("203.0.113.8", None) };
    site.change(|edit| edit.add_ranges(vec![own])).await;

    let before = now();
    let snapshot = Call::subscribe(&site, &key).await.snapshot().await;
    assert_eq!(snapshot.ips, ["198.51.100.9", "203.0.113.7", "2001:db8::/64"]);
    assert_eq!(snapshot.cidrs, ["198.51.100.0/24", "2001:db8:1::1/128", "2001:db8:2::/56"]);
    assert!((before..=now()).contains(&snapshot.generated_at.unwrap().seconds.try_into().unwrap()));
    let for_other = Call::subscribe(&site, &other_key).await.snapshot().await;
    assert_eq!(for_other.ips, ["198.51.100.9", "203.0.113.7", "203.0.113.8", "2001:db8::/64"]);
}

#[tokio::test]
async fn status_warns_while_a_list_is_longer_than_the_go_agent_takes() {
    let site = Site::with(&[]).await;
    let key = add_key(&site, "media", &[]).await;
    let hosts = (0..4096).map(|n| format!("198.18.{}.{}", n / 256, n % 256));
    let ranges =
        hosts.chain((0..1024).map(|n| format!("2001:db8:{n:x}::/64"))).map(|it| new_range(&it, None)).collect();
    site.change(|edit| edit.add_ranges(ranges)).await;
    let mut call = Call::subscribe(&site, &key).await;
    for (cidr, warnings) in [("192.0.2.0/24", 0), ("192.0.2.1", 1), ("2001:db8:ffff::/64", 2)] {
        grant(&site, "default", cidr).await;
        assert!(!call.snapshot().await.ips.contains(&"192.0.2.1".into()));
        assert_eq!(crate::service::views::AgentView::all(&site.app.service)[0].health.warnings.len(), warnings);
    }
}

#[tokio::test]
async fn a_key_gets_default_or_its_only_list_or_an_error_and_no_message() {
    let site = Site::with(&[]).await;
    for list in ["admin", "ssh"] {
        site.change(|edit| edit.add_list(list.parse().unwrap())).await;
    }
    grant(&site, "default", "203.0.113.1").await;
    grant(&site, "admin", "203.0.113.2").await;
    for (name, lists, address) in
        [("both", &["admin", "default"][..], "203.0.113.1"), ("one", &["admin"], "203.0.113.2")]
    {
        let key = add_key(&site, name, lists).await;
        assert_eq!(Call::subscribe(&site, &key).await.snapshot().await.ips, [address]);
    }
    let key = add_key(&site, "several", &["admin", "ssh"]).await;
    Call::subscribe(&site, &key).await.expect_end(Code::FailedPrecondition, "--list").await;
}

#[tokio::test]
async fn a_slow_reader_gets_only_the_newest_and_nothing_after_its_key_is_revoked() {
    let site = Site::with(&[]).await;
    let key = add_key(&site, "media", &[]).await;
    let mut call = Call::subscribe(&site, &key).await;
    assert!(call.snapshot().await.ips.is_empty());
    for n in 1..=3 {
        grant(&site, "default", &format!("203.0.113.{n}")).await;
    }
    assert_eq!(call.snapshot().await.ips.len(), 3);

    grant(&site, "default", "203.0.113.4").await;
    site.change(|edit| edit.revoke_agent("media")).await;
    call.expect_end(Code::Unauthenticated, "revoked").await;
    Call::subscribe(&site, &key).await.expect_end(Code::Unauthenticated, "revoked").await;
}

#[tokio::test]
async fn a_subscriber_shows_as_online_with_the_version_it_was_sent() {
    let site = Site::with(&[]).await;
    let mut call = Call::subscribe(&site, &add_key(&site, "media", &[]).await).await;
    call.snapshot().await;
    let service = &site.app.service;
    let health = service.presence.health(service.state().agents.values().next().unwrap().id);
    assert!(health.online);
    assert_eq!((health.transport, health.applied_version), (Some(Transport::Grpc), Some(service.snapshots().version)));
}

#[tokio::test]
async fn too_many_streams_and_a_shutdown_are_passing_faults() {
    let site = Site::with(&[]).await;
    let key = add_key(&site, "media", &[]).await;
    let mut calls = Vec::new();
    for _ in 0..64 {
        calls.push(Call::subscribe(&site, &key).await);
    }
    Call::subscribe(&site, &key).await.expect_end(Code::Unavailable, "too many").await;
    calls.clear();
    let mut call = Call::subscribe(&site, &key).await;
    call.snapshot().await;
    site.app.service.stopping.cancel();
    call.expect_end(Code::Unavailable, "stopping").await;
}

#[tokio::test]
async fn an_oversized_request_is_refused() {
    let site = Site::with(&[]).await;
    let (key, request) = (add_key(&site, "media", &[]).await, SubscribeRequest { client_version: "v".repeat(5000) });
    for path in [SUBSCRIBE, "/grpc.health.v1.Health/Check"] {
        let status = Call::start(&site, path, &key, request.clone()).await.next().await.unwrap_err();
        assert!(status.message().contains("4096"), "{status}");
    }
}

#[tokio::test]
async fn health_is_serving_until_shutdown() {
    let site = Site::with(&[]).await;
    let unknown = HealthCheckRequest { service: "other".into() };
    Call::start(&site, "/grpc.health.v1.Health/Check", "", unknown).await.expect_end(Code::NotFound, "no such").await;
    let mut call = Call::start(&site, "/grpc.health.v1.Health/Watch", "", HealthCheckRequest::default()).await;
    assert_eq!(call.message::<HealthCheckResponse>().await.status(), ServingStatus::Serving);
    site.app.service.stopping.cancel();
    assert_eq!(call.message::<HealthCheckResponse>().await.status(), ServingStatus::NotServing);
    call.expect_end(Code::Ok, "").await;
}

#[tokio::test]
async fn both_versions_of_reflection_list_the_allowlist() {
    let site = Site::with(&[]).await;
    for version in ["v1", "v1alpha"] {
        let path = format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo");
        let message_request = Some(MessageRequest::ListServices(String::new()));
        let request = ServerReflectionRequest { host: String::new(), message_request };
        let reply: ServerReflectionResponse = Call::start(&site, &path, "", request).await.message().await;
        let Some(MessageResponse::ListServicesResponse(list)) = reply.message_response else { panic!("{reply:?}") };
        assert!(list.service.iter().any(|service| service.name == "tyler.v1.AllowlistService"), "{list:?}");
    }
}
