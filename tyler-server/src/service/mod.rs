//! The rules of access joined to the store and the clock. Pages, APIs and commands all act through here.

mod edition;
mod operations;
mod presence;
mod rotation;
mod timekeeper;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Context;
use parking_lot::{RwLock, RwLockReadGuard};
use tokio::sync::{Mutex, Notify, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::edition::Edition;
pub use self::operations::{Caller, Enrolment};
pub use self::presence::{AgentHealth, Connection, Presence, Transport};
pub use self::rotation::KeyStatus;
use crate::access::time::Seconds;
use crate::access::{Actor, Change, Edit, Refusal, State};
use crate::data_dir::DataDir;
use crate::key_ring::KeyRing;
use crate::secrets::Secrets;
use crate::settings::Settings;
use crate::store::{Store, StoreError};
use crate::token::TokenMint;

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

pub struct Service {
    pub settings: Settings,
    /// False when a command opened the data with the server stopped.
    pub serving: bool,
    pub tokens: TokenMint,
    pub presence: Presence,
    /// Cancelled when shutdown begins.
    pub stopping: CancellationToken,
    /// Work that shutdown waits a little for.
    pub tasks: TaskTracker,
    state: RwLock<State>,
    writer: Arc<Mutex<Writer>>,
    reader: Arc<Mutex<Store>>,
    editions: watch::Sender<Arc<Edition>>,
    /// The highest version that an agent says it holds.
    version_floor: AtomicU64,
    clock_check: Notify,
    data_dir: DataDir,
}

/// Whoever holds this is the only one changing anything.
struct Writer {
    store: Store,
    keys: Arc<KeyRing>,
    link_secret: String,
    /// The first version known to name the newest key.
    keys_since: u64,
    version: u64,
    /// Set after a write whose outcome is unknown, or that found the database changed.
    memory_in_doubt: bool,
}

impl Service {
    /// Blocks while it reads the database. A `BASE_URL` that was not given is the one the server last ran with,
    /// unless this is the server.
    pub fn open(mut settings: Settings, data_dir: DataDir, serving: bool) -> anyhow::Result<Arc<Self>> {
        let mut store = Store::open(&settings.database)?;
        let meta = store.meta()?;
        let secrets = Secrets::load(&settings.secrets, &data_dir, &meta)?;
        if serving {
            let [keys, links] = secrets.marks();
            store.set_meta(&[keys, links, ("base_url", settings.base_url.to_string())])?;
        } else if let Some(last) = meta.text("base_url").filter(|_| !settings.base_url_given) {
            settings.base_url = last.parse().map_err(anyhow::Error::msg)?;
        }
        let reader = Store::open(&settings.database)?;
        let state = store.load()?;
        let version = meta.snapshot_version();
        let writer = Writer {
            store,
            keys: Arc::new(secrets.keys),
            link_secret: secrets.link_secret,
            keys_since: version + 1,
            version,
            memory_in_doubt: false,
        };
        let service = Self {
            tokens: secrets.tokens,
            presence: Presence::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            editions: watch::Sender::new(Arc::new(Edition::of(&State::default(), &writer, now()))),
            state: RwLock::new(state),
            writer: Arc::new(Mutex::new(writer)),
            reader: Arc::new(Mutex::new(reader)),
            version_floor: AtomicU64::new(0),
            clock_check: Notify::new(),
            data_dir,
            serving,
            settings,
        };
        let start = |edit: &mut Edit| {
            edit.abandon_unsent_links();
            edit.sweep();
            edit.add_members(edit.policy.admins.iter().cloned())
        };
        let mut writer = service.writer.try_lock().context("nothing else holds a new lock")?;
        service.write(&mut writer, Actor::server(), true, start)?;
        drop(writer);
        Ok(Arc::new(service))
    }

    /// Hold this briefly, and never across an `await`.
    pub fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    pub fn data_dir(&self) -> &DataDir {
        &self.data_dir
    }

    pub fn edition(&self) -> Arc<Edition> {
        self.editions.borrow().clone()
    }

    /// Always holds the newest edition, so a slow reader skips those in between.
    pub fn editions(&self) -> watch::Receiver<Arc<Edition>> {
        self.editions.subscribe()
    }

    /// Runs one operation: decided against memory, stored, applied to memory, then announced.
    pub async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        actor: Actor,
        operation: impl FnOnce(&mut Edit) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Failure> {
        self.as_writer(move |service, writer| service.write(writer, actor, false, operation)).await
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
        off_the_runtime(move || Ok(query(&mut store)?)).await
    }

    /// Reads the database, the signing keys and the link secret as of one moment. Changes wait meanwhile.
    pub async fn while_unchanged<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&mut Store, &KeyRing, &str) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Failure> {
        self.as_writer(|_, writer| Ok(read(&mut writer.store, &writer.keys, &writer.link_secret)?)).await
    }

    /// Once begun, the work runs to its end even if the caller goes away.
    async fn as_writer<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &mut Writer) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let (service, mut writer) = (self.clone(), self.writer.clone().lock_owned().await);
        off_the_runtime(move || work(&service, &mut writer)).await
    }

    fn write<T>(
        &self,
        writer: &mut Writer,
        actor: Actor,
        announce: bool,
        operation: impl FnOnce(&mut Edit) -> Result<T, Refusal>,
    ) -> Result<T, Failure> {
        if writer.memory_in_doubt {
            // Memory follows the database even when that takes no writes; the doubt then stays.
            let settled = writer.store.shut_out_late_commits();
            self.reload(writer)?;
            settled?;
            writer.memory_in_doubt = false;
        }
        let state = self.state.read();
        let mut edit = Edit::new(&state, &self.settings.policy, now(), actor);
        let outcome = operation(&mut edit)?;
        let (changes, last_id) = edit.finish();
        drop(state);

        let announce = announce || changes.iter().any(Change::calls_for_a_snapshot);
        if changes.is_empty() && !announce {
            return Ok(outcome);
        }
        let version = if announce { self.next_version(writer) } else { writer.version };
        if let Err(error) = writer.store.commit(&changes, last_id, version) {
            writer.memory_in_doubt = matches!(error, StoreError::Unconfirmed(_) | StoreError::Outdated);
            self.clock_check.notify_one();
            return Err(error.into());
        }
        let mut state = self.state.write();
        state.last_id = last_id;
        changes.into_iter().for_each(|change| state.apply(change));
        drop(state);
        if announce {
            self.announce(writer, version);
        }
        Ok(outcome)
    }

    fn reload(&self, writer: &mut Writer) -> Result<(), StoreError> {
        // The load goes last: once it succeeds, the store takes commits that were decided against it.
        writer.version = writer.version.max(writer.store.meta()?.snapshot_version());
        let stored = writer.store.load()?;
        if *self.state.read() != stored {
            *self.state.write() = stored;
            self.announce(writer, self.next_version(writer));
        }
        Ok(())
    }

    fn announce(&self, writer: &mut Writer, version: u64) {
        writer.version = version;
        let edition = Edition::of(&self.state.read(), writer, now());
        self.editions.send_replace(Arc::new(edition));
        self.clock_check.notify_one();
    }
}

async fn off_the_runtime<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    let stopped = |_| Err(Failure::Unavailable("the server is stopping; try again shortly".into()));
    tokio::task::spawn_blocking(work).await.unwrap_or_else(stopped)
}

pub fn now() -> Seconds {
    now_in_milliseconds() / 1000
}

fn now_in_milliseconds() -> u64 {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_secs() * 1000 + u64::from(since_epoch.subsec_millis())
}
