use tempfile::TempDir;
use tyler_spec::{Fingerprint, ListName};

use super::schema::{MIGRATIONS, statements};
use super::*;
use crate::access::testing::*;
use crate::access::{Credential, GrantState, NewRange};

/// One dump of each schema that was ever released, holding the same sample.
const FIXTURES: &[&str] = &[
    include_str!("../../tests/fixtures/schema-1.sql"),
    include_str!("../../tests/fixtures/schema-2.sql"),
    include_str!("../../tests/fixtures/schema-3.sql"),
];

fn empty_database() -> (Database, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    (Database::Sqlite(dir.path().join("tyler.db")), dir)
}

fn busy_world() -> World {
    let mut world = World::new();
    let key = Credential { fingerprint: Fingerprint::of("key"), key_hash: "hash".into() };
    world.run(|edit| edit.add_agent("media", [].into(), key)).unwrap();
    world
        .run(|edit| edit.ask_for_link(&member(), hash("link"), Some(hash("browser")), Some(range("203.0.113.7"))))
        .unwrap();
    world.run(|edit| edit.authorize(&member(), ip("203.0.113.7"))).unwrap();
    world.run(|edit| edit.authorize(&other(), ip("2001:db8::7"))).unwrap();
    let own = NewRange {
        agent: Some("media".into()),
        label: "'); DROP TABLE grants; --".into(),
        ..new_range("198.51.100.0/24", Some(60))
    };
    world.run(|edit| edit.add_ranges(vec![own])).unwrap();
    for email in [member(), other()] {
        world.apply(|edit| edit.sign_in(&email, hash(email.as_str())));
    }
    world.run(|edit| edit.remove_member(&other())).unwrap();
    world
}

#[test]
fn what_was_committed_loads_as_the_same_state_and_the_past_stays_on_record() {
    let (database, _keep) = empty_database();
    let world = busy_world();
    Store::open(&database).unwrap().commit(&world.changes, world.state.last_id, 77).unwrap();

    let mut store = Store::open(&database).unwrap();
    assert_eq!(store.load().unwrap(), world.state);
    assert_eq!(store.meta().unwrap().snapshot_version(), 77);
    let past = store.past_grants(10).unwrap();
    assert_eq!(
        past.iter().map(|grant| (grant.cidr, grant.state)).collect::<Vec<_>>(),
        [(range("2001:db8::/64"), GrantState::Revoked)]
    );
}

#[test]
fn a_failed_batch_leaves_nothing_behind() {
    let (database, _keep) = empty_database();
    let mut store = Store::open(&database).unwrap();
    let before = store.load().unwrap();
    let mut changes = World::new().changes;
    let nobody = "nobody@example.com".parse().unwrap();
    changes.push(Change::Put(Session { token_hash: hash("t"), member: nobody, created_at: 0, expires_at: 0 }.into()));

    assert!(matches!(store.commit(&changes, 9, 9), Err(StoreError::Failed(_))));
    assert_eq!(store.load().unwrap(), before);
    assert!(store.column("SELECT action FROM audit").unwrap().is_empty());
}

#[test]
fn a_newer_or_foreign_database_is_refused_untouched() {
    for (script, remedy) in [
        (
            "CREATE TABLE meta (name, value);\nINSERT INTO meta VALUES ('schema_version', '999');\n",
            "upgrade tyler-server",
        ),
        ("CREATE TABLE recipes (name);\n", "another program's"),
    ] {
        let (database, _keep) = empty_database();
        Store::connect(&database).unwrap().driver.write(&statements(script)).unwrap();
        let error = Store::open(&database).err().unwrap().to_string();
        assert!(error.contains(remedy), "{error}");
        assert_eq!(Store::connect(&database).unwrap().column("SELECT name FROM sqlite_master").unwrap().len(), 1);
    }
}

#[test]
fn every_released_schema_opens_whole_and_ends_up_like_a_new_one() {
    let layout = "SELECT t.name || '.' || c.name || ' ' || c.type FROM sqlite_master t, pragma_table_info(t.name) c \
                  UNION SELECT name FROM sqlite_master ORDER BY 1";
    let (database, _keep) = empty_database();
    let fresh = Store::open(&database).unwrap().column(layout).unwrap();
    assert_eq!(FIXTURES.len(), MIGRATIONS.len(), "each schema needs its fixture");

    for fixture in FIXTURES {
        let (database, _keep) = empty_database();
        Store::connect(&database).unwrap().driver.write(&statements(fixture)).unwrap();
        let mut store = Store::open(&database).unwrap();
        assert_eq!(store.column(layout).unwrap(), fresh);

        let state = store.load().unwrap();
        assert_eq!(state.members.keys().collect::<Vec<_>>(), [&member()]);
        assert!(state.agent_named("media").unwrap().lists.contains(&ListName::default()));
        let grants: Vec<_> =
            state.grants.values().map(|grant| (grant.cidr, grant.member.clone(), grant.time_boxed)).collect();
        assert_eq!(grants, [(range("127.0.0.1"), Some(member()), false), (range("198.51.100.0/24"), None, true)]);
        assert_eq!((state.links.len(), state.sessions.len(), store.past_grants(9).unwrap().len()), (1, 1, 1));
    }
}
