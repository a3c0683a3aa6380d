//! Calling the admin API.

use anyhow::Context;
use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::http::Method;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tyler_settings::Reader;

use super::need::Need;
use super::output::tell;
use super::progress::Progress;
use super::route::{OTHER_RELEASE, Route};
use crate::install::Mode;

pub struct Client {
    route: Route,
    reader: Reader,
    need: Need,
    /// Off where the command shows its own.
    pub shows_progress: bool,
}

impl Client {
    pub async fn connect(reader: Reader, need: Need) -> anyhow::Result<Self> {
        Ok(Self { route: Route::find(&reader, need.on_trial()).await?, reader, need, shows_progress: true })
    }

    pub fn holds_the_data(&self) -> bool {
        matches!(self.route, Route::Files(_))
    }

    /// So that a server can start while a question waits.
    pub fn let_go(&mut self) {
        self.route = Route::Files(Router::new());
    }

    pub async fn reconnect(&mut self) -> anyhow::Result<()> {
        self.route = Route::find(&self.reader, self.need.on_trial()).await?;
        Ok(())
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

    async fn send(&mut self, method: Method, path: &str, body: impl serde::Serialize) -> anyhow::Result<Body> {
        let body = Some(serde_json::to_vec(&body)?).filter(|json| json != b"null").map_or(Bytes::new(), Bytes::from);
        let is_change = method != Method::GET && !path.ends_with("dry_run=true");
        let shows_progress = self.shows_progress;
        let progress = || shows_progress.then(|| Progress::start("Working"));
        // The stand-in takes a change first, so that one which is refused leaves no data behind.
        if let Route::StandIn { database, .. } = &self.route
            && is_change
            && self.need.mode == Mode::Create
        {
            let (database, shown) = (database.clone(), progress());
            drop((self.route.exchange(method.clone(), path, body.clone()).await?, shown));
            self.let_go();
            self.route = Route::find(&self.reader, self.need).await?;
            tell(format_args!(
                "There were no data in {database}, so this is a NEW install. If you meant one that exists, give its \
                 DATA_DIR or --env-file and repeat the command."
            ));
        }
        let _progress = progress();
        self.route.exchange(method, path, body).await
    }
}

/// Text as one segment of a path, or one value of a query.
pub fn escaped(text: impl ToString) -> String {
    url::form_urlencoded::byte_serialize(text.to_string().as_bytes()).collect::<String>().replace('+', "%20")
}
