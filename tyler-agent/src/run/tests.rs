use super::*;
use crate::verify::testing::{anchor, document, key};

#[derive(Default)]
struct Recorder {
    enforced: Vec<u64>,
    closed: bool,
    broken: bool,
}

impl Enforcer for Recorder {
    async fn enforce(&mut self, snapshot: &Verified) -> anyhow::Result<()> {
        self.ensure(Some(snapshot)).await
    }

    async fn ensure(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        anyhow::ensure!(!self.broken || snapshot.is_none(), "broken");
        self.closed = snapshot.is_none();
        self.enforced.extend(snapshot.map(Verified::version));
        Ok(())
    }

    fn describe(&self, _: Option<&Verified>, _: &mut Report) {}
}

fn agent(directory: &std::path::Path) -> Agent<Recorder> {
    let state = State::new(directory, anchor());
    let restored = state.restore();
    Agent::new(Recorder::default(), state, restored, Duration::from_secs(300), watch::Sender::default())
}

fn cached_version(agent: &Agent<Recorder>) -> Option<u64> {
    agent.state.restore().snapshot.ok().map(|snapshot| snapshot.version())
}

#[tokio::test]
async fn a_rejected_snapshot_changes_nothing_and_is_reported_until_a_good_one_comes() {
    let directory = tempfile::tempdir().unwrap();
    let mut agent = agent(directory.path());
    assert_eq!(agent.take(document(5, &[], &[key(1)])).await, Verdict::Accepted);
    for (bad, check) in [(document(9, &[], &[key(2)]), "signature"), (document(4, &[], &[key(1)]), "version")] {
        assert_eq!(agent.take(bad).await, Verdict::Refused);
        assert!(agent.report("sse").error.unwrap().contains(check));
        assert_eq!(cached_version(&agent), Some(5));
    }
    assert_eq!(agent.take(document(6, &[], &[key(1)])).await, Verdict::Accepted);
    assert_eq!((agent.report("sse").error, agent.enforcer.enforced), (None, vec![5, 6]));
}

#[tokio::test]
async fn a_restart_remembers_the_version_and_the_rotated_key() {
    let directory = tempfile::tempdir().unwrap();
    let mut first = agent(directory.path());
    assert_eq!(first.take(document(5, &[], &[key(1), key(2)])).await, Verdict::Accepted);
    assert_eq!(first.take(document(6, &[], &[key(2)])).await, Verdict::Accepted);
    let mut second = agent(directory.path());
    assert_eq!(second.take(document(5, &[], &[key(1), key(2)])).await, Verdict::Refused);
    assert_eq!(second.take(document(7, &[], &[key(1)])).await, Verdict::Refused);
    assert_eq!(second.take(document(7, &[], &[key(2)])).await, Verdict::Accepted);
}

#[tokio::test]
async fn an_unwritable_cache_does_not_hold_back_a_snapshot_and_catches_up() {
    let directory = tempfile::tempdir().unwrap();
    let obstacle = directory.path().join("state");
    std::fs::write(&obstacle, "").unwrap();
    let mut agent = agent(&obstacle);
    agent.take(document(5, &[], &[key(1)])).await;
    let report = agent.report("sse");
    assert!(report.applied_version == Some(5) && report.warnings[0].contains("cannot write"));
    std::fs::remove_file(&obstacle).unwrap();
    agent.ensure().await;
    assert_eq!(cached_version(&agent), Some(5));
}

#[tokio::test]
async fn a_snapshot_that_cannot_be_enforced_is_retried_and_cached_only_then() {
    let directory = tempfile::tempdir().unwrap();
    let mut agent = agent(directory.path());
    agent.enforcer.broken = true;
    agent.take(document(5, &[], &[key(1)])).await;
    assert_eq!((agent.report("sse").applied_version, cached_version(&agent)), (None, None));
    assert!(agent.ensure_at <= Instant::now() + RETRY_ENFORCING_AFTER);
    agent.enforcer.broken = false;
    agent.ensure().await;
    assert_eq!((agent.report("sse").applied_version, cached_version(&agent)), (Some(5), Some(5)));
}

#[tokio::test]
async fn a_start_closes_the_ports_unless_the_cached_snapshot_is_enforced() {
    let directory = tempfile::tempdir().unwrap();
    let mut agent = agent(directory.path());
    let closes = async |state: &State, broken: bool| {
        let mut enforcer = Recorder { broken, ..Recorder::default() };
        crate::run::start::enforce(&mut state.restore(), &mut enforcer).await.unwrap();
        enforcer.closed
    };
    assert!(closes(&agent.state, false).await);
    agent.take(document(5, &[], &[key(1)])).await;
    assert!(!closes(&agent.state, false).await);
    assert!(closes(&agent.state, true).await);
}

#[tokio::test]
async fn a_rebuilt_document_gets_every_check_and_its_refusal_raises_no_alarm() {
    let directory = tempfile::tempdir().unwrap();
    let mut agent = agent(directory.path());
    for (version, signer, verdict) in
        [(5, 1, Verdict::Accepted), (5, 1, Verdict::AlreadyHeld), (4, 1, Verdict::Refused), (9, 2, Verdict::Refused)]
    {
        assert_eq!(agent.take_rebuilt(document(version, &[], &[key(signer)])).await, verdict);
    }
    assert_eq!((agent.report("sse").error, agent.enforcer.enforced), (None, vec![5]));
}
