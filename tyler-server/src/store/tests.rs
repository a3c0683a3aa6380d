use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tyler_spec::{Fingerprint, ListName};

use super::schema::{MIGRATIONS, statements};
use super::sqlite::Sqlite;
use super::*;
use crate::access::language::Language;
use crate::access::testing::*;
use crate::access::{Credential, GrantState, NewRange, Trust};
use crate::crypto::recovery_code::Code;

/// One dump of each schema that was ever released, holding the same sample and what is new in that schema.
const FIXTURES: &[&str] = &[
    include_str!("../../tests/fixtures/schema-1.sql"),
    include_str!("../../tests/fixtures/schema-2.sql"),
    include_str!("../../tests/fixtures/schema-3.sql"),
    include_str!("../../tests/fixtures/schema-4.sql"),
    include_str!("../../tests/fixtures/schema-5.sql"),
    include_str!("../../tests/fixtures/schema-6.sql"),
    include_str!("../../tests/fixtures/schema-7.sql"),
    include_str!("../../tests/fixtures/schema-8.sql"),
];

struct Scratch {
    folder: TempDir,
    sqld: Option<Child>,
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Some(sqld) = &mut self.sqld {
            let _ = sqld.kill().and_then(|()| sqld.wait());
        }
    }
}

/// An SQLite file, or a new sqld if `SQLD` names that program.
fn empty_database() -> (Database, Scratch) {
    let mut scratch = Scratch { folder: tempfile::tempdir().unwrap(), sqld: None };
    let path = scratch.folder.path().join("tyler.db");
    let Some(program) = std::env::var_os("SQLD") else { return (Database::Sqlite(path), scratch) };

    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut sqld = Command::new(program);
    sqld.env_clear().arg("-d").arg(path).args(["--http-listen-addr", &address.to_string()]);
    scratch.sqld = Some(sqld.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("SQLD is sqld's whole path"));
    let deadline = Instant::now() + Duration::from_secs(45);
    while TcpStream::connect(address).is_err() {
        assert!(Instant::now() < deadline, "sqld did not start");
        std::thread::sleep(Duration::from_millis(20));
    }
    let url = format!("http://{address}").parse().unwrap();
    (Database::Turso(crate::config::database::Remote { url, token: None, roots: Default::default() }), scratch)
}

pub fn newest_fixture() -> State {
    let mut store = Store::in_memory().unwrap();
    store.driver.write(&statements(FIXTURES[FIXTURES.len() - 1])).unwrap();
    store.load().unwrap()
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
        let named = |name: &str| hash(&format!("{name} of {email}"));
        world.run(|edit| edit.invite(&email, named("invitation"))).unwrap();
        world.run(|edit| edit.spend_link(&named("invitation"), Some(named("session")))).unwrap();
        let address = Some(ip("192.0.2.7")).filter(|_| email == member());
        world.run(|edit| edit.follow_phone(&named("session"), None, named("phone"), "", address)).unwrap();
        world.policy.admins = [email.clone()].into();
        world.run(|edit| edit.issue_recovery_codes(&email, ["a", "b", "c", "d", "e"].map(named))).unwrap();
    }
    world.policy.admins.clear();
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
fn counts_begin_with_the_audit_logs_sign_ins_and_are_stored_and_backed_up() {
    use crate::access::counts::Counts;
    use crate::access::time::DAY;

    let (database, scratch) = empty_database();
    let (mut store, now) = (Store::create(&database).unwrap(), crate::clock::now());
    store.driver.write(&(0..6).flat_map(super::schema::migration).collect::<Vec<_>>()).unwrap();
    for (days_ago, action) in [(1, "link.used"), (1, "member.signed-in"), (1, "grant.added"), (40, "link.used")] {
        let sql = "INSERT INTO audit (at, actor, action, subject, detail) VALUES (?, '', ?, '', '')";
        store.driver.write(&[Statement::new(sql, [(now - days_ago * DAY).into(), action.into()])]).unwrap();
    }
    store.migrate().unwrap();
    let world = busy_world();
    store.commit(&world.changes, world.state.last_id, 1).unwrap();
    let mut counts = Counts::from_rows(store.load_counts().unwrap());
    for count in [5, 12] {
        let guarding = tyler_spec::Guarding { turned_away: Some(count), counter_id: u64::MAX, ..Default::default() };
        counts.note_report(*world.state.agents.keys().next().unwrap(), &guarding, now);
    }
    let rows = counts.take_unstored().unwrap();
    assert_eq!(Vec::from_iter(rows.days.iter().map(|it| (it.sign_ins, it.turned_away))), [(2, None), (0, Some(7))]);
    for _ in 0..2 {
        store.store_agent_counts(&rows.agents).unwrap();
        store.store_daily_counts(&rows.days).unwrap();
    }
    let path = scratch.folder.path().join("backup");
    std::fs::write(&path, "").unwrap();
    store.back_up(&path, &[]).unwrap();
    assert_eq!(BackupFile::open(&path).unwrap().store.load_counts().unwrap(), rows);
}

#[test]
fn use_is_stored_for_live_grants_goes_with_them_and_is_restored_without_idle_time() {
    use crate::access::usage::{DoubtedKeyRow, GrantRow, UseRows};

    let (database, scratch) = empty_database();
    let (mut world, mut store) = (busy_world(), Store::open(&database).unwrap());
    store.commit(&std::mem::take(&mut world.changes), world.state.last_id, 1).unwrap();
    let some = Some(1_800_000_000_000);
    let row = |grant_id| GrantRow {
        grant_id,
        last_used: some,
        ends_at: None,
        idle_from_ms: some,
        reminded: true,
        lead_from_ms: some,
    };
    let rows = UseRows {
        grants: world.state.grants.keys().copied().map(row).collect(),
        lists: serde_json::from_str(r#"[{"list": "default", "watched_ms": 7}]"#).unwrap(),
        doubted_keys: Some(vec![DoubtedKeyRow { agent: 1, left_ms: 8 }]),
        mark: Some("9 mail running".into()),
    };
    for _ in 0..2 {
        store.store_grant_use(&(0..20).map(row).collect::<Vec<_>>()).unwrap();
        store.store_watch(&rows).unwrap();
    }
    assert_eq!(store.load_use().unwrap(), rows);
    world.wait(60);
    store.commit(&world.changes, world.state.last_id, 2).unwrap();
    let live = [0, 2].map(|index| rows.grants[index].clone());
    assert_eq!(store.load_use().unwrap().grants, live);

    let path = scratch.folder.path().join("backup");
    std::fs::File::create(&path).unwrap();
    store.back_up(&path, &[]).unwrap();
    let (database, _keep) = empty_database();
    let mut store = Store::create(&database).unwrap();
    store.restore(&mut BackupFile::open(&path).unwrap().store, &[]).unwrap();
    let kept = live.map(|row| GrantRow { idle_from_ms: None, reminded: false, lead_from_ms: None, ..row });
    assert_eq!(store.load_use().unwrap().grants, kept);
    store.erase_use().unwrap();
    let UseRows { grants, lists, doubted_keys, .. } = store.load_use().unwrap();
    assert_eq!((grants, lists, doubted_keys), (vec![], Some(vec![]), Some(vec![])));
}

#[test]
fn a_failed_batch_leaves_nothing_behind() {
    let (database, _keep) = empty_database();
    let mut store = Store::open(&database).unwrap();
    let before = store.load().unwrap();
    let mut changes = World::new().changes;
    let nobody = "nobody@example.com".parse().unwrap();
    changes.push(Change::Put(
        Session {
            token_hash: hash("t"),
            member: nobody,
            trust: Trust::Ordinary,
            passkey: None,
            by_provider: false,
            created_at: 0,
            expires_at: 0,
        }
        .into(),
    ));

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
        ("CREATE TABLE authorized_emails (id, email, created_at);\n", "`tyler-server import-legacy FILE`"),
    ] {
        let (database, _keep) = empty_database();
        Store::create(&database).unwrap().driver.write(&statements(script)).unwrap();
        let error = Store::open(&database).err().unwrap().to_string();
        assert!(error.contains(remedy), "{error}");
        assert_eq!(Store::create(&database).unwrap().column("SELECT name FROM sqlite_master").unwrap().len(), 1);
    }
}

#[test]
fn a_database_that_holds_only_tursos_own_table_is_new() {
    let (database, _keep) = empty_database();
    let script = "CREATE TABLE __turso_internal_mvcc_meta (k, v);\n";
    Store::create(&database).unwrap().driver.write(&statements(script)).unwrap();
    assert!(Store::open(&database).unwrap().tables().unwrap().iter().all(|name| !name.contains("turso")));
}

#[test]
fn every_released_schema_opens_whole_and_ends_up_like_a_new_one() {
    let layout = "SELECT t.name || '.' || c.name || ' ' || c.type FROM sqlite_master t, pragma_table_info(t.name) c \
                  UNION SELECT name FROM sqlite_master ORDER BY 1";
    let (database, _keep) = empty_database();
    let fresh = Store::open(&database).unwrap().column(layout).unwrap();
    assert_eq!(FIXTURES.len(), MIGRATIONS.len(), "each schema needs its fixture");

    for (schema, fixture) in (1..).zip(FIXTURES) {
        let (database, _keep) = empty_database();
        Store::create(&database).unwrap().driver.write(&statements(fixture)).unwrap();
        let as_read = Store::connect(&database, true).unwrap().upgraded_copy().unwrap().load().unwrap();
        let mut store = Store::open(&database).unwrap();
        assert_eq!(store.column(layout).unwrap(), fresh);

        let state = store.load().unwrap();
        assert_eq!(as_read, state);
        assert_eq!(state.members.keys().collect::<Vec<_>>(), [&member()]);
        assert!(state.agent_named("media").unwrap().lists.contains(&ListName::default()));
        let (named, plain): (Vec<&Grant>, Vec<&Grant>) = state.grants.values().partition(|it| it.follows.is_some());
        let grants: Vec<_> = plain.iter().map(|grant| (grant.cidr, grant.member.clone(), grant.time_boxed)).collect();
        assert_eq!(grants, [(range("127.0.0.1"), Some(member()), false), (range("198.51.100.0/24"), None, true)]);
        let since_5 = usize::from(schema >= 5);
        let counts = (state.links.len(), state.sessions.len(), store.past_grants(9).unwrap().len());
        assert_eq!(counts, (1 + since_5, 1 + since_5, 1));
        assert_eq!(state.unused_invitations(0).count(), since_5);
        assert_eq!(state.sessions.values().filter(|session| session.is_invited()).count(), since_5);
        let code = Code::read("7K2M-9QXD-41TB-VH0E").unwrap();
        assert_eq!(state.recovery_codes.contains_key(&code.hash()), schema >= 5);

        let stored_use = store.load_use().unwrap();
        let since_6 = [
            named
                .iter()
                .any(|it| it.follows.and_then(|id| state.names.get(&id)).is_some_and(|it| it.label == "Parents")),
            state.devices.values().any(|device| device.is_router && device.called_at == Some(1_797_824_960)),
            state.phones_of(&member()).any(|phone| state.sessions.contains_key(&phone.session_hash)),
            stored_use.grants.iter().any(|row| row.last_used == Some(1_797_824_961) && row.reminded),
            stored_use.lists.iter().flatten().any(|row| row.watched_ms == 86_400_000),
            stored_use.doubted_keys.iter().flatten().any(|row| row.agent == 1),
        ];
        assert_eq!(since_6, [schema >= 6; 6]);

        let counts = store.load_counts().unwrap();
        let standing: Vec<_> = state.standing_lists().map(|list| (list.title.as_str(), list.url.as_deref())).collect();
        assert_eq!(standing[0], ("", None));
        let since_7 = [
            standing[1..] == [("Films", Some("https://films.example.com/"))],
            state.members[&member()].language == Some(Language::German),
            counts.days.iter().any(|day| day.turned_away == Some(412)),
            serde_json::to_string(&counts.agents).unwrap().contains(r#""total":412"#),
        ];
        assert_eq!(since_7, [schema >= 7; 4]);

        let since_8 = [
            state.passkeys_of(&member()).iter().any(|passkey| passkey.counts() && passkey.label == "Laptop"),
            state.sessions.values().any(|session| session.trust == Trust::Server && session.passkey.is_some()),
            state.ties.get(&member()).is_some_and(|tie| tie.subject == "248289761001" && tie.trust == Trust::Ordinary),
            state.members[&member()].was_offered_passkey,
            state.members[&member()].in_group_at == Some(1_797_824_961),
            state.members[&member()].in_group.as_deref() == Some("family"),
        ];
        assert_eq!(since_8, [schema >= 8; 6]);
    }
}

#[test]
fn a_commit_that_was_decided_against_other_contents_does_not_land() {
    let (database, _keep) = empty_database();
    let world = busy_world();
    let [mut first, mut second] = [(); 2].map(|()| Store::open(&database).unwrap());
    first.commit(&[], 0, 1).unwrap();
    assert!(second.is_outdated().unwrap() && !first.is_outdated().unwrap());
    assert!(matches!(second.commit(&world.changes, world.state.last_id, 2), Err(StoreError::Outdated)));

    second.shut_out_late_commits().unwrap();
    assert!(matches!(first.commit(&world.changes, world.state.last_id, 2), Err(StoreError::Outdated)));
    assert!(second.load().unwrap().members.is_empty());
    second.commit(&world.changes, world.state.last_id, 2).unwrap();
    assert_eq!(first.load().unwrap(), world.state);
}

#[test]
fn more_than_one_reply_holds_is_loaded_and_searched_whole() {
    // 12 MB in each half, where sqld sends at most 10.
    const FILL: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 24000) \
        INSERT INTO grants (id, list, cidr, label, time_boxed, state, created_at, ends_at) \
        SELECT i, 'default', '10.0.' || (i / 256) || '.' || (i % 256) || '/32', hex(zeroblob(500)), 1, \
               iif(i % 2, 'active', 'ended'), 1, i FROM n";
    let (database, _keep) = empty_database();
    let mut store = Store::open(&database).unwrap();
    store.driver.write(&[Statement::new(FILL, [])]).unwrap();

    assert!(store.load().unwrap().grants.keys().copied().eq((1..24_000).step_by(2)));
    let past = store.past_grants(100_000).unwrap();
    assert!(past.iter().map(|grant| grant.id).eq((1..=12_000).rev().map(|half| half * 2)));
    let search = GrantSearch::overlapping(range("10.0.93.0/24"));
    let found = store.find_past_grants(&search, Window { skip: 90, take: 50 }).unwrap();
    assert_eq!((found.total, found.items.len()), (97, 7));
}

#[test]
fn a_backup_is_of_one_moment_and_restores_to_the_same_state() {
    let (database, scratch) = empty_database();
    let (world, path) = (busy_world(), scratch.folder.path().join("backup"));
    let mut store = Store::open(&database).unwrap();
    store.commit(&world.changes, world.state.last_id, 77).unwrap();
    let audit = |store: &mut Store| store.column("SELECT id || action || subject FROM audit ORDER BY id").unwrap();
    let entries = audit(&mut store);
    let mut frozen = store.another().unwrap();
    frozen.freeze().unwrap();
    if database.file().is_some() {
        store.commit(&World::new().changes, 99, 99).unwrap();
    }
    std::fs::File::create(&path).unwrap();
    frozen.back_up(&path, &[("format", "1".into())]).unwrap();

    let (database, _keep) = empty_database();
    let restore = |path| Store::create(&database).unwrap().restore(&mut BackupFile::open(path).unwrap().store, &[]);
    let broken = scratch.folder.path().join("broken");
    std::fs::copy(&path, &broken).unwrap();
    Sqlite::draft(&broken).unwrap().write(&statements("ALTER TABLE audit ADD COLUMN surplus TEXT;\n")).unwrap();
    assert!(restore(&broken).is_err());
    assert!(Store::open(&database).err().unwrap().to_string().contains("cut short"));
    restore(&path).unwrap();
    let mut restored = Store::open(&database).unwrap();
    assert_eq!(restored.load().unwrap(), world.state);
    assert_eq!((audit(&mut restored), restored.meta().unwrap().snapshot_version()), (entries, 77));
    assert_eq!(restored.past_grants(9).unwrap().len(), 1);
    let error = Store::open(&Database::Sqlite(path)).err().unwrap().to_string();
    assert!(error.contains("tyler-server restore"), "{error}");
}
