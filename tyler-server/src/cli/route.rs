//! The way to the admin API: through the socket of a running server, or else in this process.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::http::header::{CONTENT_TYPE, HOST};
use axum::http::{Method, Request};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tower::ServiceExt;
use tyler_settings::Reader;

use super::data_access::DataAccess;
use super::output::tell;
use super::progress::Progress;
use crate::config;
use crate::config::Settings;
use crate::control;
use crate::service::Service;
use crate::service::views::Status;
use crate::store::data_dir::with_socket_path;
use crate::store::install::{self, Busy, DataLock, DiskWait, Install, Mode};
use crate::web::app::App;
use crate::web::http::NO_SUCH_ROUTE;

/// How long to wait while a server starts or stops, or another command holds the data.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);
const READER_TIMEOUT: Duration = Duration::from_secs(2);
pub const OTHER_RELEASE: &str = "the running server is of another release; restart it";

pub enum Route {
    Socket {
        sender: SendRequest<Body>,
        /// The server's user id.
        user: u32,
    },
    Files(Router),
    /// Empty data in memory, in place of a database that is missing.
    StandIn {
        routes: Router,
        database: String,
    },
}

impl Route {
    pub async fn find(reader: &Reader, access: DataAccess) -> anyhow::Result<Self> {
        if let Some(route) = Self::to_socket_in(&config::data_dir(reader)).await? {
            reader.clone().finish()?;
            return Ok(route);
        }
        let (settings, started) = (Settings::checked(reader.clone(), false)?, Instant::now());
        let progress = Progress::start("Opening the data");
        let (data_lock, notice) = loop {
            let busy = match DataLock::take(&settings, access.mode == Mode::Create && !access.may_be_empty)? {
                Ok(data_lock) => break (data_lock, format!("No server is running on {}", settings.data_dir.display())),
                Err(busy) => busy,
            };
            if let Some(route) = Self::to_holder(&settings, busy).await? {
                return Ok(route);
            }
            // A server that started on such a disk has no socket, and nothing can change under a reader.
            if let Some(wait) = settings.database.file().and_then(DiskWait::before_opening) {
                ensure!(access.may_share, "the server cannot store changes or take this command, as {wait}");
                break (DataLock::of_nothing(&settings), "The disk takes no changes".into());
            }
            let may_share = access.may_share && busy == Busy::Database && started.elapsed() > READER_TIMEOUT;
            if may_share && let Some(data_lock) = DataLock::of_folder(&settings)? {
                break (data_lock, format!("The server that holds {} cannot be reached", settings.database));
            }
            ensure!(
                started.elapsed() < WAIT_TIMEOUT,
                "another process holds {} but does not answer; give the running server's DATA_DIR, or restart it",
                busy.what(&settings)
            );
            tokio::time::sleep(Duration::from_millis(20)).await;
        };
        let database = settings.database.to_string();
        let open = move || {
            let install = Install::open(&settings, data_lock, access.mode, access.may_be_empty)?;
            anyhow::Ok((install.is_stand_in, Service::open(settings, install)?))
        };
        let (is_stand_in, service) = tokio::task::spawn_blocking(open).await??;
        drop(progress);
        let routes = control::routes(App::new(service)?);
        if !is_stand_in {
            tell(format_args!("{notice}; using its files directly."));
            return Ok(Self::Files(routes));
        }
        if access.mode != Mode::Create {
            tell(format_args!("There are no data in {database}."));
        }
        Ok(Self::StandIn { routes, database })
    }

    /// A server that holds the database may have another folder, which it has noted there.
    async fn to_holder(settings: &Settings, busy: Busy) -> anyhow::Result<Option<Self>> {
        if busy == Busy::Folder {
            return Self::to_socket_in(&settings.data_dir).await;
        }
        let Some((folder, id)) = install::last_server(settings) else { return Ok(None) };
        let Some(mut route) = Self::to_socket_in(&folder).await? else { return Ok(None) };
        let status = to_bytes(route.exchange(Method::GET, "status", Bytes::new()).await?, usize::MAX).await?;
        Ok((serde_json::from_slice::<Status>(&status).context(OTHER_RELEASE)?.install == id).then_some(route))
    }

    pub async fn to_socket_in(folder: &Path) -> anyhow::Result<Option<Self>> {
        let stream = match with_socket_path(folder, |path| UnixStream::connect(path)) {
            Ok(stream) => stream,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            Err(error) => {
                bail!("cannot reach the server in {}: {error}; run this as the server's user", folder.display())
            }
        };
        stream.set_nonblocking(true)?;
        let stream = tokio::net::UnixStream::from_std(stream)?;
        let user = stream.peer_cred()?.uid();
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Some(Self::Socket { sender, user }))
    }

    /// `path` follows `/admin/v1/`. A refusal becomes an error with the server's own words.
    pub async fn exchange(&mut self, method: Method, path: &str, body: Bytes) -> anyhow::Result<Body> {
        let request = Request::builder().method(method).uri(format!("/admin/v1/{path}"));
        let request = request.header(HOST, "localhost").header(CONTENT_TYPE, "application/json").body(body.into())?;
        let response = match self {
            Self::Socket { sender, .. } => {
                let exchange = async { sender.ready().await.and(sender.send_request(request).await) };
                exchange
                    .await
                    .context("the server went away before it answered; look whether the change was made")?
                    .map(Body::new)
            }
            Self::Files(routes) | Self::StandIn { routes, .. } => routes.oneshot(request).await?,
        };
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        let problem: Value = serde_json::from_slice(&to_bytes(response.into_body(), usize::MAX).await?)?;
        match problem["detail"].as_str().unwrap_or(status.as_str()) {
            NO_SUCH_ROUTE => bail!(OTHER_RELEASE),
            // An operation or a flag that it does not have yet.
            detail
                if detail.contains("body into the target type")
                    && ["unknown variant", "unknown field"].iter().any(|it| detail.contains(it)) =>
            {
                bail!(OTHER_RELEASE)
            }
            detail => bail!("{detail}"),
        }
    }
}
