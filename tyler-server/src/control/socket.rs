//! The Unix socket that commands reach a running server through.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::pin::pin;
use std::time::Duration;

use anyhow::Context;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use tokio::net::UnixListener;
use tower::ServiceExt;

use crate::store::data_dir::with_socket_path;
use crate::web::app::App;

pub struct Socket {
    listener: UnixListener,
    app: App,
}

impl Socket {
    pub fn bind(app: &App) -> anyhow::Result<Self> {
        let folder = app.service.data_dir().path();
        let listener = with_socket_path(folder, |path| {
            // This process holds the folder, so a socket found here was left by one that died.
            let _ = fs::remove_file(path);
            let socket = net::socket_with(
                AddressFamily::UNIX,
                SocketType::STREAM,
                SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
                None,
            )?;
            net::bind(&socket, &SocketAddrUnix::new(path)?)?;
            // Nobody can connect before `listen`, so the mode is never open even for an instant.
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
            net::listen(&socket, 128)?;
            UnixListener::from_std(socket.into())
        });
        let listener = listener.with_context(|| format!("cannot make the admin socket in {}", folder.display()))?;
        Ok(Self { listener, app: app.clone() })
    }

    pub async fn accept_once_possible(app: App) {
        while app.service.stopping.run_until_cancelled(tokio::time::sleep(Duration::from_secs(1))).await.is_some() {
            if let Ok(socket) = Self::bind(&app) {
                app.service.hold_spare_files();
                return socket.accept().await;
            }
        }
    }

    /// Serves until shutdown begins.
    pub async fn accept(self) {
        let (service, routes) = (&self.app.service, super::routes(self.app.clone()));
        while let Some(accepted) = service.stopping.run_until_cancelled(self.listener.accept()).await {
            let Ok((stream, _)) = accepted else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let routes = routes.clone();
            let handler = hyper::service::service_fn(move |request| routes.clone().oneshot(request));
            let stopping = service.stopping.clone();
            service.tasks.spawn(async move {
                let mut connection = pin!(http1::Builder::new().serve_connection(TokioIo::new(stream), handler));
                // An idle connection must not hold up a restart.
                if stopping.run_until_cancelled(&mut connection).await.is_none() {
                    connection.as_mut().graceful_shutdown();
                    let _ = connection.await;
                }
            });
        }
        let _ = with_socket_path(service.data_dir().path(), |path| fs::remove_file(path));
    }
}
