//! The `serve` command, from start to shutdown.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::bail;
use futures_util::future::OptionFuture;
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tyler_settings::system;

use crate::config::Settings;
use crate::config::base_url::BaseUrl;
use crate::control::Socket;
use crate::service::Service;
use crate::service::certificates::keep_certificate;
use crate::service::legacy;
use crate::service::members_file::reconcile_members_file;
use crate::service::webhook;
use crate::store::install::{self, DataLock, DiskWait, Install, Mode};
use crate::web::app::App;
use crate::web::grpc;
use crate::web::http::{self, Identity, Listener};
use crate::web::metrics;
use crate::web::routes;

/// Long enough for a command, or a server that is stopping, to let go of the data folder.
const LOCK_TIMEOUT: Duration = Duration::from_secs(4);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(3);

/// Runs the server until it is told to stop. It begins anew with `settings` when a disk that it waited for is in order.
pub fn run(settings: impl Fn() -> anyhow::Result<Settings>) -> anyhow::Result<()> {
    let mut signals = None;
    loop {
        // Dropping a runtime ends its tasks, and with them every lock and connection.
        let (settings, runtime) = (settings()?, Builder::new_multi_thread().enable_all().build()?);
        let signals = match &mut signals {
            Some(signals) => signals,
            none => none.insert(runtime.block_on(async { Signals::listen() })?),
        };
        if runtime.block_on(serve(settings, signals))? == Ending::Stop {
            return Ok(());
        }
    }
}

#[derive(PartialEq)]
enum Ending {
    Stop,
    Restart,
}

/// These outlive a restart, so that none is missed.
struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

impl Signals {
    fn listen() -> std::io::Result<Self> {
        let (terminate, interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(Self { terminate, interrupt, hang_up: signal(SignalKind::hangup())? })
    }
}

async fn serve(
    mut settings: Settings,
    Signals { terminate, interrupt, hang_up }: &mut Signals,
) -> anyhow::Result<Ending> {
    // Each agent holds a connection, and the usual soft limit is 1,024 files.
    system::raise_file_limit();

    let data_lock = wait_for_lock(&settings).await?;
    let socket = http::bind(settings.listen, "LISTEN_ADDR")?;
    let address = socket.local_addr()?;
    if !settings.base_url_given {
        settings.base_url = BaseUrl::local(address, settings.certificate.is_some());
    }
    let identity = settings.certificate.clone().map(Identity::load).transpose()?.map(Arc::new);
    // The package's timer writes to the second.
    [settings.data_dir.clone(), settings.data_dir.join("backups")]
        .iter()
        .for_each(|it| install::remove_abandoned_drafts(it));
    // The admin socket gets its inode first, since commands could not learn of any trouble without it.
    let held_inode = tempfile::tempfile_in(&settings.data_dir);
    let open = move || {
        Install::open(&settings, data_lock, Mode::Serve, false).and_then(|install| Service::open(settings, install))
    };
    let service = tokio::task::spawn_blocking(open).await??;
    let identity = identity.or(service.certificates.as_ref().map(Identity::by_acme).transpose()?.map(Arc::new));
    let app = App::new(service.clone())?;
    webhook::start(&service)?;
    reconcile_members_file(&service).await;

    drop(held_inode);
    match Socket::bind(&app) {
        Ok(socket) => _ = service.tasks.spawn(socket.accept()),
        Err(error) if service.disk_wait.is_some() || is_out_of_space(&error) => {
            tracing::warn!("{error:#}; commands cannot reach this server until the disk allows it");
            service.tasks.spawn(Socket::accept_once_possible(app.clone()));
        }
        Err(error) => return Err(error),
    }
    service.hold_spare_files();
    service.tasks.spawn(Listener::new(service.clone(), routes::all(&app), identity.clone()).accept(socket));
    for (address, setting, routes) in [
        (service.settings.grpc_listen, "GRPC_PORT", grpc::routes(&app)),
        (service.settings.metrics_listen, "METRICS_ADDR", metrics::routes(&app)),
    ] {
        if let Some(address) = address {
            service.tasks.spawn(Listener::new(service.clone(), routes, None).accept(http::bind(address, setting)?));
        }
    }
    service.tasks.spawn(service.clone().run_timers());
    service.tasks.spawn(service.clone().follow_names());
    service.tasks.spawn(service.clone().keep_use());
    service.tasks.spawn(service.clone().keep_counts());
    service.tasks.spawn(keep_certificate(service.clone()));
    // Without mail nobody is noted as told, so what is still due goes out once there is mail.
    if service.settings.policy.has_mail {
        service.tasks.spawn(app.outbox.clone().remind());
        service.tasks.spawn(app.outbox.clone().remind_of_idle_grants());
        service.tasks.spawn(app.outbox.clone().notify_approvers());
    }
    tracing::info!("listening on {address}; open {}", service.settings.base_url);
    legacy::warning(&service).inspect(|warning| tracing::warn!("{warning}"));
    let about_passkeys = service.settings.passkey_survey(&service.state()).map(|survey| survey.warnings());
    about_passkeys.iter().flatten().for_each(|warning| tracing::warn!("{warning}"));
    service.state().stranded_members(&service.settings.policy).inspect(|stranded| tracing::warn!("{stranded}"));
    if service.state().members.is_empty() {
        let verb = if service.settings.policy.has_mail { "add" } else { "invite" };
        tracing::info!("there are no members yet; set ADMIN_EMAILS, or run `tyler-server member {verb} EMAIL`");
    }

    let ending = loop {
        tokio::select! {
            Some(()) = OptionFuture::from(service.disk_wait.as_ref().map(DiskWait::ended)) => break Ending::Restart,
            _ = hang_up.recv() => {
                identity.iter().for_each(|identity| identity.reload());
                service.certificates.iter().for_each(|certificates| certificates.try_again());
                service.settings.shared_ranges.reload();
                service.reload_countries().await;
                reconcile_members_file(&service).await;
            }
            _ = terminate.recv() => break Ending::Stop,
            _ = interrupt.recv() => break Ending::Stop,
        }
    };
    tracing::info!("{}", if ending == Ending::Restart { "the disk is in order again; restarting" } else { "stopping" });
    service.stopping.cancel();
    service.tasks.close();
    // Every acknowledged change is stored already; what is still running can be left.
    let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, service.tasks.wait()).await;
    let last_writes = async { tokio::join!(service.store_use(true), service.store_counts()) };
    let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, last_writes).await;
    Ok(ending)
}

fn is_out_of_space(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(std::io::Error::kind);
    matches!(kind, Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

async fn wait_for_lock(settings: &Settings) -> anyhow::Result<DataLock> {
    let deadline = Instant::now() + LOCK_TIMEOUT;
    loop {
        match DataLock::take(settings, true)? {
            Ok(data_lock) => return Ok(data_lock),
            Err(_) if Instant::now() < deadline => tokio::time::sleep(Duration::from_millis(50)).await,
            Err(busy) => bail!(
                "another tyler-server is already using {}; stop it, or give this one its own DATA_DIR and database",
                busy.what(settings)
            ),
        }
    }
}
