//! Reaching the admin API: through the socket of a running server, or else in this process.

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
use serde::de::DeserializeOwned;
use serde_json::Value;
use tower::ServiceExt;
use tyler_settings::Reader;

use super::need::Need;
use super::output::tell;
use super::progress::Progress;
use crate::app::App;
use crate::data_dir::with_socket_path;
use crate::http::NO_SUCH_ROUTE;
use crate::install::{self, Busy, Claim, Install, Mode};
use crate::service::Service;
use crate::service::views::Status;
use crate::settings::Settings;
use crate::{control, settings};

/// How long to wait while a server starts or stops, or another command holds the data.
const PATIENCE: Duration = Duration::from_secs(30);
const PATIENCE_OF_READERS: Duration = Duration::from_secs(2);
const OTHER_RELEASE: &str = "the running server is of another release; restart it";

pub struct Client {
    route: Route,
    /// Set while empty data stand in for missing ones, so that a command that is refused leaves none behind.
    to_create: Option<(Settings, Need)>,
    /// Off where the command shows its own.
    pub shows_progress: bool,
}

enum Route {
    Socket(SendRequest<Body>),
    InProcess(Router),
}

impl Client {
    pub async fn connect(reader: Reader, need: Need) -> anyhow::Result<Self> {
        if let Some(client) = Self::to_socket_in(&settings::data_dir(&reader)).await? {
            reader.finish()?;
            return Ok(client);
        }
        let mut again = reader.clone();
        let trial = Need { may_be_empty: need.may_be_empty || need.mode == Mode::Create, ..need };
        let (mut client, is_stand_in) = Self::to_files(super::checked(reader, false)?, trial).await?;
        if is_stand_in && need.mode == Mode::Create {
            client.to_create = Some((Settings::read(&mut again, false), need));
        }
        Ok(client)
    }

    pub fn holds_the_data(&self) -> bool {
        matches!(self.route, Route::InProcess(_))
    }

    /// Also returns whether empty data stand in for missing ones.
    async fn to_files(settings: Settings, need: Need) -> anyhow::Result<(Self, bool)> {
        let (started, progress) = (Instant::now(), Progress::start("Opening the data"));
        let (claim, notice) = loop {
            let busy = match Claim::take(&settings, false)? {
                Ok(claim) => break (claim, format!("No server is running on {}", settings.data_dir.display())),
                Err(busy) => busy,
            };
            if let Some(client) = Self::to_holder(&settings, busy).await? {
                return Ok((client, false));
            }
            let may_share = need.may_share && busy == Busy::Database && started.elapsed() > PATIENCE_OF_READERS;
            if may_share && let Some(claim) = Claim::of_folder(&settings)? {
                break (claim, format!("The server that holds {} cannot be reached", settings.database));
            }
            ensure!(
                started.elapsed() < PATIENCE,
                "another process holds {} but does not answer; give the running server's DATA_DIR, or restart it",
                busy.what(&settings)
            );
            tokio::time::sleep(Duration::from_millis(20)).await;
        };
        let open = move || {
            let install = Install::open(&settings, claim, need.mode, need.may_be_empty)?;
            anyhow::Ok((install.is_stand_in, Service::open(settings, install)?))
        };
        let (is_stand_in, service) = tokio::task::spawn_blocking(open).await??;
        drop(progress);
        if !is_stand_in {
            tell(format_args!("{notice}; using its files directly."));
        } else if need.mode != Mode::Create {
            tell(format_args!("There are no data in {}.", service.settings.database));
        }
        Ok((Self::over(Route::InProcess(control::routes(App::new(service)?))), is_stand_in))
    }

    fn over(route: Route) -> Self {
        Self { route, to_create: None, shows_progress: true }
    }

    async fn create(&mut self, settings: Settings, need: Need) -> anyhow::Result<()> {
        // The stand-in holds the folder.
        self.route = Route::InProcess(Router::new());
        let database = settings.database.to_string();
        self.route = Self::to_files(settings, need).await?.0.route;
        tell(format_args!(
            "There were no data in {database}, so this is a NEW install. If you meant one that exists, give its \
             DATA_DIR or --env-file and repeat the command."
        ));
        Ok(())
    }

    /// A server that holds the database may have another folder, which it has noted there.
    async fn to_holder(settings: &Settings, busy: Busy) -> anyhow::Result<Option<Self>> {
        if busy == Busy::Folder {
            return Self::to_socket_in(&settings.data_dir).await;
        }
        let Some((folder, id)) = install::last_server(settings) else { return Ok(None) };
        let Some(mut client) = Self::to_socket_in(&folder).await? else { return Ok(None) };
        Ok((client.get::<Status>("status").await?.install == id).then_some(client))
    }

    async fn to_socket_in(folder: &Path) -> anyhow::Result<Option<Self>> {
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
        let (sender, connection) = http1::handshake(TokioIo::new(tokio::net::UnixStream::from_std(stream)?)).await?;
        tokio::spawn(connection);
        Ok(Some(Self::over(Route::Socket(sender))))
    }

    pub async fn get<T: DeserializeOwned>(&mut self, path: &str) -> anyhow::Result<T> {
        self.call(Method::GET, path, Value::Null).await
    }

    pub async fn stream(&mut self, path: &str) -> anyhow::Result<Body> {
        self.send(Method::GET, path, Value::Null).await
    }

    pub async fn call<T: DeserializeOwned>(
        &mut self,
        method: Method,
        path: &str,
        body: impl serde::Serialize,
    ) -> anyhow::Result<T> {
        serde_json::from_slice(&to_bytes(self.send(method, path, body).await?, usize::MAX).await?)
            .context(OTHER_RELEASE)
    }

    /// `path` follows `/admin/v1/`. A refusal becomes an error with the server's own words.
    async fn send(&mut self, method: Method, path: &str, body: impl serde::Serialize) -> anyhow::Result<Body> {
        let body = Some(serde_json::to_vec(&body)?).filter(|json| json != b"null").map_or(Bytes::new(), Bytes::from);
        let is_change = method != Method::GET && !path.ends_with("dry_run=true");
        if let Some((settings, need)) = self.to_create.take_if(|_| is_change) {
            drop(self.exchange(method.clone(), path, body.clone()).await?);
            Box::pin(self.create(settings, need)).await?;
        }
        self.exchange(method, path, body).await
    }

    async fn exchange(&mut self, method: Method, path: &str, body: Bytes) -> anyhow::Result<Body> {
        let (_progress, body) = (self.shows_progress.then(|| Progress::start("Working")), Body::from(body));
        let request = Request::builder().method(method).uri(format!("/admin/v1/{path}"));
        let request = request.header(HOST, "localhost").header(CONTENT_TYPE, "application/json").body(body)?;
        let response = match &mut self.route {
            Route::Socket(sender) => {
                let exchange = async { sender.ready().await.and(sender.send_request(request).await) };
                exchange
                    .await
                    .context("the server went away before it answered; look whether the change was made")?
                    .map(Body::new)
            }
            Route::InProcess(routes) => routes.oneshot(request).await?,
        };
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        let problem: Value = serde_json::from_slice(&to_bytes(response.into_body(), usize::MAX).await?)?;
        match problem["detail"].as_str().unwrap_or(status.as_str()) {
            NO_SUCH_ROUTE => bail!(OTHER_RELEASE),
            detail => bail!("{detail}"),
        }
    }
}

/// Text as one segment of a path, or one value of a query.
pub fn escaped(text: impl ToString) -> String {
    url::form_urlencoded::byte_serialize(text.to_string().as_bytes()).collect::<String>().replace('+', "%20")
}
