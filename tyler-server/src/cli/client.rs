//! Reaching the admin API: through the socket of a running server, or else in this process.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::header::{CONTENT_TYPE, HOST};
use axum::http::{Method, Request};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tower::ServiceExt;
use tyler_settings::Reader;

use crate::app::App;
use crate::data_dir::{DataDir, with_socket_path};
use crate::service::Service;
use crate::{control, settings};

/// How long to wait while a server starts or stops, or another command holds the data.
const PATIENCE: Duration = Duration::from_secs(30);

pub enum Client {
    Socket(SendRequest<Body>),
    InProcess(Router),
}

impl Client {
    pub async fn connect(reader: Reader) -> anyhow::Result<Self> {
        let folder = settings::data_dir(&reader);
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            match with_socket_path(&folder, |path| UnixStream::connect(path)) {
                Ok(stream) => {
                    reader.finish()?;
                    stream.set_nonblocking(true)?;
                    let (sender, connection) =
                        http1::handshake(TokioIo::new(tokio::net::UnixStream::from_std(stream)?)).await?;
                    tokio::spawn(connection);
                    return Ok(Self::Socket(sender));
                }
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {}
                Err(error) => {
                    bail!("cannot reach the server in {}: {error}; run this as the server's user", folder.display())
                }
            }
            if reader.has_problems() {
                return Err(super::checked(reader, false).err().context("the settings are bad")?.into());
            }
            if let Some(data_dir) = DataDir::claim(&folder)? {
                let settings = super::checked(reader, false)?;
                eprintln!("No server is running on {}; using its files directly.", folder.display());
                let service = tokio::task::spawn_blocking(|| Service::open(settings, data_dir, false)).await??;
                return Ok(Self::InProcess(control::routes(App::new(service)?)));
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        bail!("another process holds {} but does not answer on its socket; restart the server", folder.display())
    }

    pub async fn get<T: DeserializeOwned>(&mut self, path: &str) -> anyhow::Result<T> {
        self.call(Method::GET, path, Value::Null).await
    }

    pub async fn delete<T: DeserializeOwned>(&mut self, path: &str) -> anyhow::Result<T> {
        self.call(Method::DELETE, path, Value::Null).await
    }

    /// `path` follows `/admin/v1/`. A refusal becomes an error with the server's own words.
    pub async fn call<T: DeserializeOwned>(
        &mut self,
        method: Method,
        path: &str,
        body: impl serde::Serialize,
    ) -> anyhow::Result<T> {
        let body = Some(serde_json::to_vec(&body)?).filter(|json| json != b"null").map_or(Body::empty(), Body::from);
        let request = Request::builder().method(method).uri(format!("/admin/v1/{path}"));
        let request = request.header(HOST, "localhost").header(CONTENT_TYPE, "application/json").body(body)?;
        let response = match self {
            Self::Socket(sender) => {
                let exchange = async { sender.ready().await.and(sender.send_request(request).await) };
                exchange
                    .await
                    .context("the server went away before it answered; look whether the change was made")?
                    .map(Body::new)
            }
            Self::InProcess(routes) => routes.oneshot(request).await?,
        };
        let (status, answer) = (response.status(), to_bytes(response.into_body(), usize::MAX).await?);
        if !status.is_success() {
            bail!("{}", serde_json::from_slice::<Value>(&answer)?["detail"].as_str().unwrap_or(status.as_str()));
        }
        serde_json::from_slice(&answer).context("the running server is of another release; restart it")
    }
}

/// Text as one segment of a path, or one value of a query.
pub fn escaped(text: impl ToString) -> String {
    url::form_urlencoded::byte_serialize(text.to_string().as_bytes()).collect::<String>().replace('+', "%20")
}
