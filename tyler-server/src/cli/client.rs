//! Calling the admin API.

use anyhow::Context;
use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::http::Method;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tyler_settings::Reader;

use super::data_access::DataAccess;
use super::output::{confirm, is_interactive, tell};
use super::progress::Progress;
use super::route::{OTHER_RELEASE, Route};
use crate::config;
use crate::control::changes::{Operation, Outcome};
use crate::store::install::Mode;

pub struct Client {
    route: Route,
    reader: Reader,
    access: DataAccess,
    /// Off where the command shows its own.
    pub shows_progress: bool,
}

impl Client {
    pub async fn connect(reader: Reader, access: DataAccess) -> anyhow::Result<Self> {
        Ok(Self { route: Route::find(&reader, access.on_trial()).await?, reader, access, shows_progress: true })
    }

    /// For a command whose purpose is to make the data.
    pub async fn creating(reader: Reader) -> anyhow::Result<Self> {
        let access = DataAccess::plain(Mode::Create);
        Ok(Self { route: Route::find(&reader, access).await?, reader, access, shows_progress: true })
    }

    /// None unless a server runs on the data.
    pub async fn to_running(reader: Reader) -> anyhow::Result<Option<Self>> {
        let route = Route::to_socket_in(&config::data_dir(&reader)).await?;
        Ok(route.map(|route| Self { route, reader, access: DataAccess::plain(Mode::Read), shows_progress: false }))
    }

    pub fn holds_the_data(&self) -> bool {
        matches!(self.route, Route::Files(_))
    }

    /// `None` unless a running server takes the calls.
    pub fn server_user(&self) -> Option<u32> {
        if let Route::Socket { user, .. } = self.route { Some(user) } else { None }
    }

    /// So that a server can start while a question waits.
    pub fn disconnect(&mut self) {
        self.route = Route::Files(Router::new());
    }

    pub async fn reconnect(&mut self) -> anyhow::Result<()> {
        self.route = Route::find(&self.reader, self.access.on_trial()).await?;
        Ok(())
    }

    pub async fn get<T: DeserializeOwned>(&mut self, path: &str) -> anyhow::Result<T> {
        self.call(Method::GET, path, Value::Null).await
    }

    pub async fn stream(&mut self, path: &str) -> anyhow::Result<Body> {
        self.send(Method::GET, path, Bytes::new()).await
    }

    pub async fn call<T: DeserializeOwned>(
        &mut self,
        method: Method,
        path: &str,
        body: impl serde::Serialize,
    ) -> anyhow::Result<T> {
        let body = encoded(body)?;
        if method != Method::GET {
            self.create_data_for(&method, path, &body).await?;
        }
        decoded(self.send(method, path, body).await?).await
    }

    /// What an operation would do.
    pub async fn dry_run(&mut self, operation: &Operation) -> anyhow::Result<Outcome> {
        decoded(self.send(Method::POST, "changes?dry_run=true", encoded(operation)?).await?).await
    }

    async fn send(&mut self, method: Method, path: &str, body: Bytes) -> anyhow::Result<Body> {
        let _progress = self.shows_progress.then(|| Progress::start("Working"));
        self.route.exchange(method, path, body).await
    }

    /// The stand-in takes a change first, so that one which is refused leaves no data behind.
    async fn create_data_for(&mut self, method: &Method, path: &str, body: &Bytes) -> anyhow::Result<()> {
        let database = match &self.route {
            Route::StandIn { database, .. } if self.access.mode == Mode::Create => database.clone(),
            _ => return Ok(()),
        };
        drop(self.send(method.clone(), path, body.clone()).await?);
        self.disconnect();
        let remedy = "If you meant one that exists, give its DATA_DIR or --env-file and repeat the command.";
        if self.access.asks_to_create && is_interactive() {
            confirm(format_args!("There are no data in {database}, so this makes a NEW install. {remedy}\n"))?;
            self.route = Route::find(&self.reader, self.access).await?;
        } else {
            self.route = Route::find(&self.reader, self.access).await?;
            tell(format_args!("There were no data in {database}, so this is a NEW install. {remedy}"));
        }
        Ok(())
    }
}

fn encoded(body: impl serde::Serialize) -> anyhow::Result<Bytes> {
    let json = serde_json::to_vec(&body)?;
    // A call without arguments has no body.
    Ok(if json == b"null" { Bytes::new() } else { json.into() })
}

async fn decoded<T: DeserializeOwned>(body: Body) -> anyhow::Result<T> {
    serde_json::from_slice(&to_bytes(body, usize::MAX).await?).context(OTHER_RELEASE)
}

/// Text as one segment of a path, or one value of a query.
pub fn escaped(text: impl ToString) -> String {
    url::form_urlencoded::byte_serialize(text.to_string().as_bytes()).collect::<String>().replace('+', "%20")
}
