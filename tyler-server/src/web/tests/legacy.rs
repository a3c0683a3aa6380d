//! Moving from the Go version.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use http_body_util::BodyExt;
use rusqlite::Connection;

use super::*;
use crate::access::testing::range;
use crate::access::time::DAY;
use crate::clock::now;
use crate::service::legacy::{self, Summary};

const FIRST: &str = include_str!("../../../tests/fixtures/go-first.sql");
const LAST: &str = include_str!("../../../tests/fixtures/go-last.sql");
const SALT: &[(&str, &str)] = &[("API_KEY_SALT", "old-salt")];
const KEY: &str = "0aWsmgFfrC73s0FnNjVRKhUR9B_jfREbJn8DnuxdT1g=";
/// The second byte of its digest is zero.
const ZERO_KEY: &str = "wwYwyPk-eldl-EErKDjwy0OdzdIG3_FSBcJYwhjgHvQ=";
const DISABLED_KEY: &str = "arnx6499M4j0-dWG9m6Z_VQIDfLERvDlhmiwnAihbdA=";
const NEW_YEAR_2020: u64 = 1_577_836_800;
const NOTHING: &str = "Nothing new to import.";

struct OldDatabase {
    connection: Connection,
    folder: TempDir,
}

impl OldDatabase {
    fn new(scripts: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let connection = Connection::open(folder.path().join("app.db")).unwrap();
        connection.execute_batch(&scripts.join(";")).unwrap();
        Self { connection, folder }
    }

    async fn import(&self, site: &Site) -> anyhow::Result<Summary> {
        Ok(legacy::import(&site.app.service, crate::store::legacy::read(&self.folder.path().join("app.db"))?, false)
            .await?
            .0)
    }
}

async fn moved(settings: &[(&str, &str)]) -> (Site, OldDatabase) {
    let (site, old) = (Site::with(settings).await, OldDatabase::new(&[FIRST, LAST]));
    old.import(&site).await.unwrap();
    (site, old)
}

/// Asks again, as an agent does, for as long as the key waits its turn.
async fn fetch(site: &Site, from: &str, key: &str) -> Reply {
    let mut agent = site.visitor(from).with("authorization", format!("Bearer {key}"));
    for _ in 0..20 {
        let reply = agent.get("/v1/snapshot").await;
        if !reply.body.contains("waiting its turn") {
            return reply;
        }
    }
    panic!("the key was never judged");
}

fn wrong_key(number: u8) -> String {
    URL_SAFE.encode([number; 32])
}

#[tokio::test]
async fn both_generations_arrive_with_their_dates() {
    for (scripts, is_last) in [(&[FIRST][..], false), (&[FIRST, LAST], true)] {
        let site = Site::with(SALT).await;
        let summary = OldDatabase::new(scripts).import(&site).await.unwrap();
        assert_eq!((summary.members, summary.agents, summary.revoked_agents), (1, 2, 1));
        assert!(summary.to_string().contains("admit nobody: 1"), "{summary}");
        assert_eq!(
            site.granted(),
            ["198.51.100.1/32", "2001:db8:1:2::/64", "192.0.2.0/24"][..2 + usize::from(is_last)]
        );

        let past = site.app.service.query(|store| store.past_grants(10)).await.unwrap();
        let ended = past.iter().find(|grant| grant.cidr == range("198.51.100.4")).unwrap();
        assert_eq!((past.len(), ended.ends_at), (2 + usize::from(is_last), Some(NEW_YEAR_2020 + 90 * DAY)));

        let state = site.app.service.query(|store| store.load()).await.unwrap();
        assert_eq!(state, *site.app.service.state());
        assert_eq!(state.member(&"old@example.com".parse().unwrap()).unwrap().created_at, NEW_YEAR_2020);
        let grant = state.grants.values().next().unwrap();
        assert_eq!((grant.created_at, grant.warned), (NEW_YEAR_2020, is_last));
        assert!(grant.ends_at.is_some_and(|end| end % DAY == 0 && (78..=80).contains(&((end - now()) / DAY))));
        let agents: Vec<_> = state.agents.values().map(|agent| (agent.name.as_str(), agent.created_at)).collect();
        assert_eq!(agents, [("door", NEW_YEAR_2020), ("Door-2", NEW_YEAR_2020)]);
    }
}

#[test]
fn a_read_only_folder_in_wal_mode_is_read_whole_and_left_as_it_was() {
    fn check(folder: &Path, files: usize) {
        let listing = || -> BTreeMap<_, _> {
            let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
            paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
        };
        let before = listing();
        for mode in [0o500, 0o700] {
            fs::set_permissions(folder, Permissions::from_mode(mode)).unwrap();
            assert_eq!(crate::store::legacy::read(&folder.join("app.db")).unwrap().records.len(), 5);
            assert!(before.len() == files && listing() == before);
        }
    }
    let old = OldDatabase::new(&["PRAGMA journal_mode = WAL", FIRST, LAST]);
    check(old.folder.path(), 3);
    drop(old.connection);
    check(old.folder.path(), 1);
}

#[tokio::test]
async fn a_bad_row_is_named_and_nothing_is_imported() {
    let site = Site::with(SALT).await;
    let before = site.app.service.state().clone();
    for (damage, words) in [
        ("UPDATE authorized_emails SET email = 'nobody' WHERE id = 2", "authorized_emails, id 2"),
        ("UPDATE ip_records SET ip = 'nowhere' WHERE id = 3", "ip_records, id 3"),
        ("UPDATE ip_records SET ip = '198.51.0.0/16' WHERE id = 4", "ip_records, id 4"),
        ("UPDATE api_keys SET disabled_at = 'yesterday' WHERE id = 3", "api_keys, id 3"),
        ("UPDATE api_keys SET key_hash = replace(key_hash, '$04$', '$31$') WHERE id = 2", "api_keys, id 2"),
        ("UPDATE api_key_cidrs SET cidr = '0.0.0.0/0' WHERE id = 2", "api_key_cidrs, id 2"),
        ("DROP TABLE ip_records", "no table ip_records"),
    ] {
        let error = format!("{:#}", OldDatabase::new(&[FIRST, LAST, damage]).import(&site).await.unwrap_err());
        assert!(error.contains(words), "{error}");
        assert_eq!(*site.app.service.state(), before);
    }
    assert_eq!(OldDatabase::new(&[FIRST]).import(&site).await.unwrap().members, 1);
}

#[tokio::test]
async fn importing_again_repeats_nothing_and_brings_nothing_back() {
    let (site, old) = (Site::with(SALT).await, OldDatabase::new(&[FIRST, LAST]));
    let (one, other) = tokio::join!(old.import(&site), old.import(&site));
    assert_eq!(one.unwrap().agents + other.unwrap().agents, 2);
    fetch(&site, MEMBER_ADDRESS, KEY).await.expect(200, "");
    site.change(|edit| edit.revoke_range(range("192.0.2.0/24"), None)).await;
    site.change(|edit| edit.revoke_range(range("198.51.100.1"), None)).await;
    site.change(|edit| edit.revoke_agent("Door-2")).await;
    assert_eq!(old.import(&site).await.unwrap().to_string(), NOTHING);

    site.change(|edit| edit.remove_member(&"old@example.com".parse().unwrap())).await;
    old.connection
        .execute_batch("INSERT INTO ip_records VALUES (6, 'old@example.com', '198.51.100.6', datetime(), NULL)")
        .unwrap();
    let before = site.app.service.state().clone();
    assert_eq!(old.import(&site).await.unwrap().past_grants, 1);
    assert_eq!((site.granted(), &site.app.service.state().members), (vec![], &before.members));
    fetch(&site, MEMBER_ADDRESS, ZERO_KEY).await.expect(401, "");
}

#[tokio::test]
async fn a_later_file_renews_grants_in_place_and_ends_keys_disabled_since() {
    let (site, old) = moved(SALT).await;
    let since = "UPDATE ip_records SET authed_at = datetime() WHERE id = 2;
                 UPDATE api_keys SET disabled_at = datetime() WHERE id = 1";
    old.connection.execute_batch(since).unwrap();
    old.import(&site).await.unwrap();
    assert_eq!(site.granted(), ["198.51.100.1/32", "2001:db8:1:2::/64"]);
    assert!(site.app.service.state().grants.values().all(|grant| grant.ends_at > Some(now() + 89 * DAY)));
    fetch(&site, MEMBER_ADDRESS, KEY).await.expect(401, "");
}

#[tokio::test]
async fn old_keys_are_rehashed_at_first_use_and_then_need_no_salt() {
    let (site, _) = moved(SALT).await;
    fetch(&site, MEMBER_ADDRESS, DISABLED_KEY).await.expect(401, "");
    assert!(!fetch(&site, MEMBER_ADDRESS, ZERO_KEY).await.expect(200, "198.51.100.1").body.contains("192.0.2.0"));
    fetch(&site, MEMBER_ADDRESS, KEY).await.expect(200, "192.0.2.0/24");
    assert!(site.app.service.state().agents.values().all(|agent| agent.key_hash.starts_with("$argon2id$")));

    let site = Site::in_folder(site.stop().await, &[]).await.unwrap();
    fetch(&site, MEMBER_ADDRESS, KEY).await.expect(200, "");
    fetch(&site, MEMBER_ADDRESS, DISABLED_KEY).await.expect(401, "");
}

#[tokio::test]
async fn on_grpc_an_old_key_subscribes_and_without_the_salt_is_told_to_try_later() {
    async fn subscribe(site: &Site, key: &str) -> Response<Body> {
        let request = Request::post("/tyler.v1.AllowlistService/Subscribe").extension(Peer::at(ip(MEMBER_ADDRESS)));
        let request =
            request.header("content-type", "application/grpc").header("authorization", format!("Bearer {key}"));
        site.routes.clone().oneshot(request.body(Body::from(vec![0; 5])).unwrap()).await.unwrap()
    }
    let (site, _) = moved(SALT).await;
    let message = subscribe(&site, ZERO_KEY).await.into_body().frame().await.unwrap().unwrap().into_data().unwrap();
    assert!(String::from_utf8_lossy(&message).contains("198.51.100.1"));
    assert_eq!(subscribe(&site, DISABLED_KEY).await.headers()["grpc-status"], "16");

    let (unsalted, _) = moved(&[]).await;
    assert_eq!(subscribe(&unsalted, KEY).await.headers()["grpc-status"], "14");
    fetch(&unsalted, MEMBER_ADDRESS, KEY).await.expect(503, "API_KEY_SALT");
    fetch(&unsalted, MEMBER_ADDRESS, "not-shaped-like-an-old-key").await.expect(401, "");
}

#[tokio::test]
async fn an_address_that_sends_wrong_keys_is_put_off_and_others_are_not() {
    let (site, _) = moved(SALT).await;
    // A wrong key is remembered, so repeating it uses up nothing.
    for number in [0; 20].into_iter().chain(1..10) {
        fetch(&site, "203.0.113.66", &wrong_key(number)).await.expect(401, "");
    }
    fetch(&site, "203.0.113.66", &wrong_key(10)).await.expect(503, "too many wrong keys");
    fetch(&site, "203.0.113.66", KEY).await.expect(503, "too many wrong keys");
    fetch(&site, MEMBER_ADDRESS, KEY).await.expect(200, "");
    fetch(&site, "203.0.113.66", KEY).await.expect(200, "");
}

#[tokio::test]
async fn a_key_found_wrong_works_once_it_is_imported() {
    let site = Site::with(SALT).await;
    OldDatabase::new(&[FIRST, "DELETE FROM api_keys WHERE id = 1"]).import(&site).await.unwrap();
    fetch(&site, MEMBER_ADDRESS, KEY).await.expect(401, "");
    OldDatabase::new(&[FIRST]).import(&site).await.unwrap();
    fetch(&site, MEMBER_ADDRESS, KEY).await.expect(200, "");
}
