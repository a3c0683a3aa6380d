//! The rules of access joined to the store and the clock. Pages, APIs and commands all act through here.

mod blocks;
mod edition;
mod operations;
mod pace;
mod presence;
mod rotation;
mod timekeeper;
pub mod views;
mod writer;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, bail};
use parking_lot::{RwLock, RwLockReadGuard};
use tokio::sync::{Mutex, Notify, broadcast, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::blocks::{Blocked, check_room, granted};
pub use self::edition::Edition;
pub use self::operations::{Caller, Enrolment};
pub use self::presence::{AgentHealth, Connection, Presence, Transport};
pub use self::rotation::KeyStatus;
use self::writer::Writer;
use crate::access::time::Seconds;
use crate::access::{Actor, AuditEntry, BlockTarget, Edit, Grant, Refusal, State};
use crate::data_dir::DataDir;
use crate::key_ring::KeyRing;
use crate::secrets::Secrets;
use crate::settings::Settings;
use crate::store::{Store, StoreError};
use crate::token::TokenMint;

const MAX_UNREAD_HAPPENINGS: usize = 256;

/// A request that was made or settled, once that is stored.
#[derive(Debug, Clone)]
pub struct Happening {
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
    happenings: broadcast::Sender<Happening>,
    clock_check: Notify,
    data_dir: DataDir,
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
            happenings: broadcast::Sender::new(MAX_UNREAD_HAPPENINGS),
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

    pub fn happenings(&self) -> broadcast::Receiver<Happening> {
        self.happenings.subscribe()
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
