//! `tyler-agent proxy`: guards TLS services by host name, and never decrypts.
//!
//! The agent's loop keeps its thread; connections run on workers. The two meet in `admission`.

mod admission;
mod backends;
mod config;
mod connection;
mod connection_table;
mod hello;
mod listeners;
mod proxy_protocol;
mod refusals;
mod relay;
mod usage;

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::signal::unix::Signal;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};
use tyler_settings::{Reader, system};
use tyler_spec::{Guarding, ListName, Range, Report, Verified};

use self::admission::{Grants, SharedAdmission};
use self::config::Rules;
use self::listeners::Listeners;
use self::refusals::Refusals;
use crate::config::always_allowed;
use crate::enforce::{Details, Enforcer, Traffic};
use crate::system::clock;

/// Open files beside the connections': the pipes, each listener and the socket it has just accepted, the agent's own.
const RESERVED_FILES: usize = 2 * relay::MAX_PIPES + 2 * config::MAX_LISTENERS + 64;
const DRAIN_CHECK_INTERVAL: Duration = Duration::from_millis(50);

pub struct Config {
    file: PathBuf,
    rules: Rules,
    always_allowed: Vec<Range>,
}

pub fn config(reader: &mut Reader, file: &Path) -> Option<Config> {
    let always_allowed = always_allowed(reader);
    let rules = Rules::load(file).map_err(|error| reader.problem("--config", error)).ok()?;
    Some(Config { file: file.into(), rules, always_allowed })
}

struct Shared {
    admission: SharedAdmission,
    refusals: Refusals,
    /// A connection holds a permit until its sockets are closed, which is a little after it has given way.
    files: Arc<Semaphore>,
    /// Wakes the agent's loop, which logs and reports new warnings.
    new_rules: Notify,
}

/// Raises the limit on open files as far as it goes, and returns how many connections fit in it.
fn connection_capacity() -> usize {
    system::raise_file_limit();
    (system::file_limit().saturating_sub(RESERVED_FILES) / 2).clamp(1, Semaphore::MAX_PERMITS - 1)
}

/// Grants end on whole seconds of the wall clock, which may be stepped, so no timer is set for any one of them.
async fn sweep_each_second(shared: Arc<Shared>) {
    loop {
        sleep(Duration::from_millis(1000 - clock::now_ms() % 1000)).await;
        shared.admission.lock().sweep(clock::now());
    }
}

async fn reload(file: &Path, shared: &Shared, listeners: &mut Listeners) -> anyhow::Result<()> {
    let file = file.to_owned();
    let rules = crate::system::blocking::run(move || Rules::load(&file)).await?.map_err(anyhow::Error::msg)?;
    let bound = listeners.bind(&rules)?;
    let mut standing = shared.admission.lock().rules().backends.warnings.clone();
    standing.retain(|warning| rules.backends.warnings.contains(warning));
    shared.admission.lock().replace_rules(rules, clock::now());
    listeners.serve(bound);
    // The loop logs only new warnings, and whoever reloads should see that these are not mended.
    standing.iter().for_each(|warning| warn!("{warning}"));
    shared.new_rules.notify_one();
    Ok(())
}

async fn drain(shared: &Shared) {
    let open = || shared.admission.lock().open();
    let limit = shared.admission.lock().rules().timeouts.drain;
    info!("draining {} connections for at most {} s", open(), limit.as_secs());
    let emptied = async {
        while open() > 0 {
            sleep(DRAIN_CHECK_INTERVAL).await;
        }
    };
    _ = timeout(limit, emptied).await;
}

pub struct Proxy {
    shared: Arc<Shared>,
    file: PathBuf,
    always_allowed: Vec<Range>,
}

impl Proxy {
    pub fn new(Config { file, rules, always_allowed }: Config) -> Self {
        let capacity = connection_capacity();
        let shared = Arc::new(Shared {
            admission: SharedAdmission::new(rules, &always_allowed, capacity),
            refusals: Refusals::default(),
            // One more, for the newcomer to whom another gives way.
            files: Arc::new(Semaphore::new(capacity + 1)),
            new_rules: Notify::new(),
        });
        shared.new_rules.notify_one();
        Self { shared, file, always_allowed }
    }

    /// Call this before it listens.
    pub fn note_traffic(&self, is_wanted: bool) {
        self.shared.admission.lock().note_traffic(is_wanted);
    }

    /// Serves on `workers`. The future reloads the file at each `hangup`, and ends once the connections that were open
    /// at `stop` have drained.
    pub fn listen<Stop: Future<Output = ()>>(
        &self,
        workers: &Handle,
        mut hangup: Signal,
        stop: Stop,
    ) -> anyhow::Result<impl Future<Output = ()> + use<Stop>> {
        let (shared, file) = (self.shared.clone(), self.file.clone());
        let mut listeners = Listeners::new(shared.clone(), workers.clone());
        let bound = listeners.bind(shared.admission.lock().rules())?;
        listeners.serve(bound);
        workers.spawn(sweep_each_second(shared.clone()));
        Ok(async move {
            let mut stop = pin!(stop);
            loop {
                tokio::select! {
                    () = &mut stop => break,
                    _ = hangup.recv() => match reload(&file, &shared, &mut listeners).await {
                        Ok(()) => info!("reloaded {}", file.display()),
                        Err(error) => error!("{error:#}; the old routes stay"),
                    },
                }
            }
            listeners.close().await;
            drain(&shared).await;
        })
    }
}

impl Enforcer for Proxy {
    async fn enforce(&mut self, snapshot: &Verified) -> anyhow::Result<()> {
        self.ensure(Some(snapshot)).await
    }

    async fn ensure(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        let grants = snapshot.map(Grants::of).unwrap_or_default();
        self.shared.admission.lock().replace_grants(grants, clock::now());
        Ok(())
    }

    async fn needs_check(&mut self) {
        self.shared.new_rules.notified().await
    }

    fn take_traffic(&mut self, _is_last: bool) -> Traffic {
        self.shared.admission.lock().take_traffic(clock::now())
    }

    fn guarding(&self) -> Guarding {
        let mut guards = self.shared.admission.lock().rules().guards();
        guards.sort();
        guards.dedup();
        let turned_away = Some(self.shared.refusals.turned_away());
        Guarding { guards: Some(guards), turned_away, counts_connections: true, ..Guarding::default() }
    }

    fn details(&self) -> Details {
        let details = self.shared.admission.lock().details();
        let details = details.into_iter().chain([("resets", self.shared.refusals.totals())]);
        details.map(|(name, value)| (name.to_owned(), value)).collect()
    }

    fn describe(&self, snapshot: Option<&Verified>, report: &mut Report) {
        report.always_allowed.extend(self.always_allowed.iter().map(ToString::to_string));
        let admission = self.shared.admission.lock();
        if admission.capacity() < admission.rules().max_connections {
            let room = admission.capacity();
            report.warnings.push(format!(
                "the limit on open files leaves room for {room} connections; raise it, or lower max_connections"
            ));
        }
        let mut lists: Vec<&str> = admission.rules().lists.iter().map(ListName::as_str).collect();
        lists.retain(|list| snapshot.is_some_and(|snapshot| snapshot.list_names().all(|name| name != *list)));
        report.warnings.extend(lists.into_iter().map(|list| {
            format!("routes with list {list} admit no member, as this agent is not given it; check the agent's lists")
        }));
        report.warnings.extend_from_slice(&admission.rules().backends.warnings);
    }
}
