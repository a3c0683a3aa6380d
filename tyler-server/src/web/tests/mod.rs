//! The server's routes, called in process with a real database. The lab tests the binaries.

mod admin;
mod api;
mod blocks;
mod changes;
mod counts;
mod grpc;
mod in_german;
mod invitations;
mod join;
mod languages;
mod legacy;
mod link;
mod lists;
mod member;
mod member_page;
mod mmdb;
mod names;
mod no_list;
mod oidc;
mod openapi;
mod overview;
mod passkeys;
mod patches;
mod phones;
mod recovery;
mod requests;
mod result;
mod routers;
mod setup;
mod sso;
mod usage;
mod way_back;

use std::collections::BTreeMap;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{HeaderMap, Request, Response};
use tempfile::TempDir;
use tower::ServiceExt;
use tyler_settings::Reader;

use crate::access::testing::{ip, member};
use crate::access::{Actor, Edit, Refusal};
use crate::config::{SETTINGS, Settings};
use crate::service::Service;
use crate::store::install::{DataLock, Install, Mode};
use crate::web::app::App;
use crate::web::http::Peer;

const MEMBER_ADDRESS: &str = "203.0.113.7";

struct Site {
    app: App,
    routes: Router,
    folder: TempDir,
}

impl Site {
    /// A public site with one member. `settings` override its own.
    async fn with(settings: &[(&str, &str)]) -> Self {
        let site = Self::in_folder(tempfile::tempdir().unwrap(), settings).await.unwrap();
        site.change(|edit| edit.add_members([member()])).await;
        site
    }

    async fn in_folder(folder: TempDir, settings: &[(&str, &str)]) -> anyhow::Result<Self> {
        let own = [
            ("DATA_DIR", folder.path().to_str().unwrap()),
            ("BASE_URL", "https://door.example.com"),
            ("EMAIL_DRIVER", "log"),
        ];
        let mut reader = Reader::from_pairs(&SETTINGS, &[&own, settings].concat());
        let settings = Settings::read(&mut reader, true);
        reader.finish()?;
        let install = Install::open(&settings, DataLock::take(&settings, true)?.unwrap(), Mode::Serve, false)?;
        let app = App::new(tokio::task::spawn_blocking(|| Service::open(settings, install)).await??)?;
        Ok(Self { routes: crate::web::routes::all(&app), app, folder })
    }

    async fn stop(self) -> TempDir {
        self.app.service.stopping.cancel();
        self.app.service.tasks.close();
        self.app.service.tasks.wait().await;
        self.folder
    }

    async fn change<T: Send + 'static>(
        &self,
        operation: impl FnOnce(&mut Edit) -> Result<T, Refusal> + Send + 'static,
    ) -> T {
        self.app.service.change(Actor::command_line(), operation).await.unwrap()
    }

    fn visitor(&self, address: &str) -> Visitor {
        Visitor { routes: self.routes.clone(), address: address.into(), headers: Vec::new(), cookies: BTreeMap::new() }
    }

    fn granted(&self) -> Vec<String> {
        self.app.service.state().grants.values().map(|grant| grant.cidr.to_string()).collect()
    }
}

#[derive(Clone)]
struct Visitor {
    routes: Router,
    address: String,
    headers: Vec<(&'static str, String)>,
    cookies: BTreeMap<String, String>,
}

struct Reply {
    status: u16,
    headers: HeaderMap,
    body: String,
}

impl Reply {
    #[track_caller]
    fn expect(self, status: u16, text: &str) -> Self {
        assert!(
            self.status == status && self.body.contains(text),
            "wanted {status} with {text:?}, got {}: {}",
            self.status,
            self.body
        );
        self
    }
}

impl Visitor {
    fn with(&self, name: &'static str, value: impl ToString) -> Self {
        Self { headers: [&self.headers[..], &[(name, value.to_string())]].concat(), ..self.clone() }
    }

    async fn open(&mut self, method: &str, path: &str, body: String) -> Response<Body> {
        let cookies: Vec<String> = self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let mut request = Request::builder().method(method).uri(path).extension(Peer::at(ip(&self.address)));
        request =
            request.header("cookie", cookies.join("; ")).header("content-type", "application/x-www-form-urlencoded");
        let request = self.headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
        let response = self.routes.clone().oneshot(request.body(Body::from(body)).unwrap()).await.unwrap();
        for cookie in response.headers().get_all("set-cookie") {
            let (name, value) = cookie.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.into(), value.into());
        }
        response
    }

    async fn send(&mut self, method: &str, path: &str, body: String) -> Reply {
        let (parts, body) = self.open(method, path, body).await.into_parts();
        let body = String::from_utf8(to_bytes(body, usize::MAX).await.unwrap().into()).unwrap();
        Reply { status: parts.status.as_u16(), headers: parts.headers, body }
    }

    async fn get(&mut self, path: &str) -> Reply {
        self.send("GET", path, String::new()).await
    }

    async fn post(&mut self, path: &str, fields: &[(&str, &str)]) -> Reply {
        self.send("POST", path, serde_urlencoded::to_string(fields).unwrap()).await
    }
}
