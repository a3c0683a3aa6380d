//! The rules of access joined to the store and the clock. Pages, APIs and commands all act through here.

pub mod backup;
mod blocks;
pub mod certificates;
mod counts;
pub mod invitations;
pub mod join;
pub mod legacy;
pub mod members_file;
pub mod names;
mod operations;
pub mod outbox;
mod presence;
mod rotation;
mod snapshots;
mod state_guard;
mod storage;
mod throttle;
mod timers;
mod usage;
pub mod views;
pub mod webhook;
mod writer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, bail};
use parking_lot::RwLock;
use tokio::sync::{Mutex, Notify, broadcast, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::blocks::{Blocked, check_room, granted};
use self::certificates::Certificates;
use self::counts::CountRecord;
pub use self::operations::{Caller, Enrolment};
pub use self::presence::{AgentHealth, Connection, Presence, Transport};
pub use self::rotation::KeyStatus;
use self::snapshots::Touched;
pub use self::snapshots::{Document, Snapshots};
use self::state_guard::StateGuard;
pub use self::storage::StorageFault;
use self::usage::{Checks, UseRecord};
use self::writer::Writer;
use crate::access::{Actor, AdminSource, AuditEntry, BlockTarget, Edit, Effects, Grant, Refusal, State};
use crate::clock::now;
use crate::config::Settings;
use crate::crypto::key_ring::KeyRing;
use crate::crypto::token::TokenMint;
use crate::store::data_dir::DataDir;
use crate::store::install::{ADMINS, DataLock, DiskWait, Install, Mode, has_served_before_0_4};
use crate::store::reserve::DiskReserve;
use crate::store::secrets::Secrets;
use crate::store::{Store, StoreError};

const MAX_UNREAD_EVENTS: usize = 256;

/// A request that was made or settled, once that is stored.
#[derive(Debug, Clone)]
pub struct AuditEvent {
    pub entry: AuditEntry,
    pub request: Grant,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The server's own trouble; trying again later may work.
    #[error("{0}")]
    Unavailable(String),
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        tracing::error!("{error}");
        Self::Unavailable(format!("{error}; try again, and check the database if this lasts"))
    }
}

/// The actions in the audit log. Finding them takes a pass over all of it, so that is done once.
#[derive(Default)]
struct AuditActions {
    names: BTreeSet<String>,
    is_complete: bool,
}

pub struct Service {
    pub settings: Settings,
    pub mode: Mode,
    pub install_id: String,
    pub has_served_before_0_4: bool,
    /// While this is set, the store is a copy in memory and takes no changes.
    pub disk_wait: Option<DiskWait>,
    pub tokens: TokenMint,
    pub presence: Presence,
    /// None unless ACME is on.
    pub certificates: Option<Certificates>,
    /// Cancelled when shutdown begins.
    pub stopping: CancellationToken,
    /// Work that shutdown waits a little for.
    pub tasks: TaskTracker,
    state: RwLock<State>,
    /// None if use is not recorded.
    usage: Option<UseRecord>,
    daily: CountRecord,
    /// Without `usage`, the lists that proxies ask about. It is given no address.
    unrecorded_checks: Checks,
    writer: Arc<Mutex<Writer>>,
    reader: Arc<Mutex<Store>>,
    updates: watch::Sender<Arc<Snapshots>>,
    /// The highest version that an agent says it holds.
    version_floor: AtomicU64,
    audit_events: broadcast::Sender<AuditEvent>,
    clock_check: Notify,
    /// Told when a name may have come or gone.
    names_change: Notify,
    /// Told when lists or members have changed, and so perhaps who decides on a request.
    pub deciders_change: Notify,
    storage_fault: parking_lot::Mutex<Option<StorageFault>>,
    reserve: Option<DiskReserve>,
    audit_actions: parking_lot::Mutex<AuditActions>,
    /// Last, so that it is dropped after the connections.
    data_lock: DataLock,
}

impl Service {
    pub fn hold_spare_files(&self) {
        self.reserve.iter().for_each(DiskReserve::hold_spare_files);
    }

    /// Blocks while it reads the database. A `BASE_URL` that was not given is the one the server last ran with,
    /// unless this is the server.
    pub fn open(mut settings: Settings, install: Install) -> anyhow::Result<Arc<Self>> {
        let Install { data_lock, mut store, secrets, id, mode, marks, disk_wait, .. } = install;
        let (meta, serving) = (store.meta()?, mode == Mode::Serve);
        if let Some(last) = meta.text("base_url").filter(|_| !serving && !settings.base_url_given) {
            settings.base_url = last.parse().map_err(anyhow::Error::msg)?;
        }
        // A command that is given only the folder must still know whom not to shut out.
        if !serving && settings.policy.admins.is_empty() {
            settings.policy.admins = meta.text(ADMINS).unwrap_or_default().lines().flat_map(str::parse).collect();
            let was_unrecorded = meta.text(ADMINS).is_none() && meta.text("base_url").is_some();
            settings.policy.admin_source = if was_unrecorded { AdminSource::Unknown } else { AdminSource::LastStart };
        }
        // Nor may it grant a name more widely than the server would.
        if let Some(last) = meta.text("ipv6_prefix").filter(|_| !serving).and_then(|text| text.parse().ok()) {
            settings.policy.ipv6_prefix = settings.policy.ipv6_prefix.max(last).min(128);
        }
        // Nor give a group member more time.
        settings.policy.servers_lifetime = meta
            .text("standing_lifetime")
            .filter(|_| !serving)
            .and_then(|text| text.parse::<u32>().ok())
            .map(u64::from);
        let reader = store.another()?;
        let state = store.load()?;
        let usage = UseRecord::open(&settings, &mut store)?;
        let daily = CountRecord::open(&mut store)?;
        if serving
            && let Some(fault) = settings.geo.fault()
            && let Some(country) = state.blocks.keys().find(|target| matches!(target, BlockTarget::Country(_)))
        {
            bail!("{country} is blocked, but {fault}; name a MaxMind database there, or run `block remove {country}`");
        }
        let blocked = Blocked::of(state.blocks.keys(), &settings.geo.countries());
        if serving {
            check_room(&blocked, granted(&state))?;
        }
        let version = meta.snapshot_version();
        let writer = Writer {
            store,
            keys: Arc::new(secrets.keys),
            link_secret: secrets.link_secret,
            keys_since: version + 1,
            version,
            blocked: Arc::new(blocked),
            may_be_stale: false,
            reissues_all: serving,
            touched: Touched::Everything,
            sweep_size: usize::MAX,
            unstored_marks: (mode != Mode::Read).then_some(marks),
        };
        // A version is the clock in milliseconds when it was issued.
        let last_issued = Snapshots::first(&writer, version / 1000);
        let service = Self {
            tokens: secrets.tokens,
            presence: Presence::default(),
            certificates: settings.acme.as_ref().map(|acme| Certificates::open(acme, &settings.data_dir)),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            updates: watch::Sender::new(Arc::new(last_issued)),
            state: RwLock::new(state),
            usage,
            daily,
            unrecorded_checks: Checks::default(),
            writer: Arc::new(Mutex::new(writer)),
            reader: Arc::new(Mutex::new(reader)),
            version_floor: AtomicU64::new(0),
            audit_events: broadcast::Sender::new(MAX_UNREAD_EVENTS),
            clock_check: Notify::new(),
            names_change: Notify::new(),
            deciders_change: Notify::new(),
            storage_fault: parking_lot::Mutex::default(),
            reserve: settings.database.file().filter(|file| file.exists()).map(DiskReserve::beside),
            audit_actions: parking_lot::Mutex::default(),
            data_lock,
            mode,
            install_id: id,
            has_served_before_0_4: has_served_before_0_4(&meta),
            disk_wait,
            settings,
        };
        if let Some(wait) = &service.disk_wait {
            service.set_storage_fault(Some(StorageFault::Failing(wait.to_string())));
        } else if let Some(reserve) = service.reserve.as_ref().filter(|reserve| serving || reserve.is_used()) {
            let is_whole = if mode == Mode::Read { reserve.has_room_to_refill() } else { reserve.refill() };
            service.set_storage_fault((!is_whole && reserve.is_used()).then_some(StorageFault::DiskFull));
        }
        let mut writer = service.writer.try_lock().context("nothing else holds a new lock")?;
        service.store_start(&mut writer)?;
        if serving && writer.unstored_marks.is_some() {
            let version = service.next_version(&writer);
            service.announce(&mut writer, version);
        }
        drop(writer);
        Ok(Arc::new(service))
    }

    /// Hold this briefly, and never across an `await`.
    #[track_caller]
    pub fn state(&self) -> StateGuard<'_> {
        StateGuard::of(&self.state)
    }

    pub fn data_dir(&self) -> &DataDir {
        &self.data_lock.data_dir
    }

    /// False when a command opened the data with the server stopped.
    pub fn is_serving(&self) -> bool {
        self.mode == Mode::Serve
    }

    pub fn snapshots(&self) -> Arc<Snapshots> {
        self.updates.borrow().clone()
    }

    /// Always holds the newest version, so a slow reader skips those in between.
    pub fn updates(&self) -> watch::Receiver<Arc<Snapshots>> {
        self.updates.subscribe()
    }

    pub fn audit_events(&self) -> broadcast::Receiver<AuditEvent> {
        self.audit_events.subscribe()
    }

    /// Runs one operation: decided against memory, stored, applied to memory, then announced.
    pub async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        actor: Actor,
        operation: impl FnOnce(&mut Edit) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Failure> {
        self.as_writer(move |service, writer| service.write(writer, actor, false, operation)).await
    }

    /// Runs an operation against memory alone, to see who would gain and lose access. Blocks.
    pub fn dry_run<T>(&self, operation: impl FnOnce(&mut Edit) -> Result<T, Refusal>) -> Result<(T, Effects), Refusal> {
        let (snapshots, state) = (self.snapshots(), self.state());
        let mut edit = Edit::new(&state, &self.settings.policy, now(), Actor::server());
        let outcome = (operation(&mut edit)?, self.effects_of(&edit));
        self.blocked_after(&state, &edit.finish().0, snapshots.blocked())?;
        Ok(outcome)
    }

    /// Like [`Self::change`], or with `is_dry_run` like [`Self::dry_run`].
    pub async fn change_with_effects<T: Send + 'static>(
        self: &Arc<Self>,
        actor: Actor,
        is_dry_run: bool,
        operation: impl FnOnce(&mut Edit) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<(T, Effects), Failure> {
        let service = self.clone();
        if is_dry_run {
            return run_blocking(move || Ok(service.dry_run(operation)?)).await;
        }
        self.change(actor, move |edit| Ok((operation(edit)?, service.effects_of(edit)))).await
    }

    /// A change of the server's own that cannot be refused.
    pub async fn note(self: &Arc<Self>, operation: impl FnOnce(&mut Edit) + Send + 'static) -> Result<(), Failure> {
        self.change(Actor::server(), |edit| {
            operation(edit);
            Ok(())
        })
        .await
    }

    /// Asks the database for what memory does not hold, without delaying writes.
    pub async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Failure> {
        let mut store = self.reader.clone().lock_owned().await;
        run_blocking(move || Ok(query(&mut store)?)).await
    }

    /// The actions in the audit log. One whose last entry is pruned stays until a restart.
    pub async fn audit_actions(&self) -> Result<Vec<String>, Failure> {
        if !self.audit_actions.lock().is_complete {
            let mut store = self.reader.lock().await.another()?;
            let stored = run_blocking(move || Ok(store.audit_actions()?)).await?;
            let mut known = self.audit_actions.lock();
            known.names.extend(stored);
            known.is_complete = true;
        }
        Ok(self.audit_actions.lock().names.iter().cloned().collect())
    }

    /// Hands over the database and the secrets as of one moment. Changes wait meanwhile.
    pub async fn while_unchanged<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Self, &mut Store, Secrets) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Failure> {
        self.as_writer(move |service, writer| {
            let secrets = Secrets::new(KeyRing::clone(&writer.keys), writer.link_secret.clone());
            Ok(read(service, &mut writer.store, secrets)?)
        })
        .await
    }
}

async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    let stopped = |_| Err(Failure::Unavailable("the server is stopping; try again shortly".into()));
    tokio::task::spawn_blocking(work).await.unwrap_or_else(stopped)
}
