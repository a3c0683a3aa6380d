//! The rules of access joined to the store and the clock. Pages, APIs and commands all act through here.

mod edition;
mod operations;
mod presence;
mod rotation;
mod timekeeper;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, bail};
use parking_lot::{RwLock, RwLockReadGuard};
use tokio::sync::{Mutex, Notify, broadcast, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tyler_spec::{MAX_DOCUMENT_BYTES, Range};

pub use self::edition::Edition;
use self::edition::{Blocked, MAX_RANGE_BYTES};
pub use self::operations::{Caller, Enrolment};
pub use self::presence::{AgentHealth, Connection, Presence, Transport};
pub use self::rotation::KeyStatus;
use crate::access::time::Seconds;
use crate::access::{Actor, AuditEntry, Block, BlockTarget, Change, Edit, Grant, Id, Record, Refusal, State};
use crate::data_dir::DataDir;
use crate::geo::Countries;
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

impl Happening {
    /// A grant is saved with its audit entry right behind it.
    fn among(pair: &[Change]) -> Option<Self> {
        let [Change::Put(Record::Grant(request)), Change::Audit(entry)] = pair else { return None };
        entry.action.starts_with("request.").then(|| Self { entry: entry.clone(), request: request.clone() })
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

/// Whoever holds this is the only one changing anything.
struct Writer {
    store: Store,
    keys: Arc<KeyRing>,
    link_secret: String,
    /// The first version known to name the newest key.
    keys_since: u64,
    version: u64,
    blocked: Arc<Blocked>,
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

    /// The live grants that a block would cut, or why it would be refused. Changes nothing.
    pub fn rehearse_block(&self, target: &BlockTarget, label: &str) -> Result<Vec<Grant>, Failure> {
        self.check_country(target)?;
        let (countries, state, now) = (self.settings.geo.countries(), self.state(), now());
        Edit::new(&state, &self.settings.policy, now, Actor::server()).add_block(target.clone(), label)?;
        let covered = countries.ranges(target);
        let is_cut = |grant: &&Grant| grant.admits(now) && !grant.cidr.overlapping(&covered).is_empty();
        Ok(state.grants.values().filter(is_cut).cloned().collect())
    }

    pub async fn add_block(
        self: &Arc<Self>,
        actor: Actor,
        target: BlockTarget,
        label: String,
    ) -> Result<Block, Failure> {
        self.check_country(&target)?;
        self.change(actor, move |edit| edit.add_block(target, &label)).await
    }

    fn check_country(&self, target: &BlockTarget) -> Result<(), Refusal> {
        let geo = &self.settings.geo;
        if !geo.countries().ranges(target).is_empty() {
            return Ok(());
        }
        Err(match geo.fault() {
            Some(fault) => Refusal::Conflict(format!("{fault}; to block a country, name a MaxMind database there")),
            None => Refusal::NotFound(format!("GEOIP_DB knows no country {target}; give an ISO code, like GB or SE")),
        })
    }

    /// Moves country blocks on to a newer database, unless snapshots would grow too large.
    pub async fn use_countries(self: &Arc<Self>, countries: Arc<Countries>) -> Result<(), Failure> {
        self.as_writer(move |service, writer| {
            let blocked = Blocked::of(service.state().blocks.keys(), &countries);
            check_room(&blocked, granted(&service.state()))?;
            service.settings.geo.replace(countries);
            writer.blocked = Arc::new(blocked);
            // The blocks have moved whether or not the database takes the new version.
            if service.write(writer, Actor::server(), true, |_| Ok(())).is_err() {
                service.announce(writer, service.next_version(writer));
            }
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
        let (mut changes, last_id) = edit.finish();
        let blocked = self.blocked_after(&state, &changes, &writer.blocked)?;
        drop(state);
        for change in &mut changes {
            if let Change::Audit(entry) = change {
                entry.country = entry.address.and_then(|address| self.settings.geo.country(address));
            }
        }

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
        writer.blocked = blocked;
        let happenings: Vec<Happening> = changes.windows(2).filter_map(Happening::among).collect();
        let mut state = self.state.write();
        state.last_id = last_id;
        changes.into_iter().for_each(|change| state.apply(change));
        drop(state);
        if announce {
            self.announce(writer, version);
        }
        happenings.into_iter().for_each(|happening| drop(self.happenings.send(happening)));
        Ok(outcome)
    }

    /// What is blocked once these changes are made. Blocks split grants, so either can make a snapshot too large.
    fn blocked_after(&self, state: &State, changes: &[Change], held: &Arc<Blocked>) -> Result<Arc<Blocked>, Refusal> {
        let mut targets: Option<BTreeSet<&BlockTarget>> = None;
        let mut new_ranges: HashMap<Id, Range> = HashMap::new();
        for change in changes {
            let before = || state.blocks.keys().collect();
            match change {
                Change::Put(Record::Block(block)) => _ = targets.get_or_insert_with(before).insert(&block.target),
                Change::Delete(Record::Block(block)) => _ = targets.get_or_insert_with(before).remove(&block.target),
                Change::Put(Record::Grant(grant))
                    if !held.is_empty() && state.grants.get(&grant.id).is_none_or(|old| old.cidr != grant.cidr) =>
                {
                    new_ranges.insert(grant.id, grant.cidr);
                }
                _ => {}
            }
        }
        if targets.is_none() && new_ranges.is_empty() {
            return Ok(held.clone());
        }
        let anew = |targets| Arc::new(Blocked::of(targets, &self.settings.geo.countries()));
        let blocked = targets.map_or_else(|| held.clone(), anew);
        let kept = state.grants.values().filter(|grant| !new_ranges.contains_key(&grant.id)).map(|grant| grant.cidr);
        let room = check_room(&blocked, kept.chain(new_ranges.values().copied()));
        // From a state that is too large already, removing blocks is the way out.
        let removes_a_block = changes.iter().any(|change| matches!(change, Change::Delete(Record::Block(_))));
        if !(removes_a_block && check_room(held, granted(state)).is_err()) {
            room?;
        }
        Ok(blocked)
    }

    fn reload(&self, writer: &mut Writer) -> Result<(), StoreError> {
        // The load goes last: once it succeeds, the store takes commits that were decided against it.
        writer.version = writer.version.max(writer.store.meta()?.snapshot_version());
        let stored = writer.store.load()?;
        if *self.state.read() != stored {
            if !self.state.read().blocks.keys().eq(stored.blocks.keys()) {
                writer.blocked = Arc::new(Blocked::of(stored.blocks.keys(), &self.settings.geo.countries()));
            }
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

/// Requests that wait count too, so that approving one needs no more room.
fn granted(state: &State) -> impl Iterator<Item = Range> {
    state.grants.values().map(|grant| grant.cidr)
}

/// With nothing blocked, the limit on grants is enough.
fn check_room(blocked: &Blocked, granted: impl Iterator<Item = Range>) -> Result<(), Refusal> {
    if blocked.is_empty() || blocked.bytes_with(granted) <= MAX_RANGE_BYTES {
        return Ok(());
    }
    Err(Refusal::Conflict(format!(
        "the blocks, and the parts they cut grants into, could push a snapshot past the {} MiB that agents accept; \
         remove a block or revoke a wide grant",
        MAX_DOCUMENT_BYTES >> 20
    )))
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
