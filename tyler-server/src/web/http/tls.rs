//! The certificate being served: from files, which SIGHUP reloads, or by ACME.

use std::sync::Arc;

use parking_lot::RwLock;
use rustls::ServerConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::config::tls::{CertificateFiles, HTTP_PROTOCOLS, provider};
use crate::service::certificates::{CHALLENGE_PROTOCOL, Certificates};

pub struct Identity {
    files: Option<CertificateFiles>,
    acceptor: RwLock<TlsAcceptor>,
}

impl Identity {
    pub fn load(files: CertificateFiles) -> anyhow::Result<Self> {
        Ok(Self { acceptor: RwLock::new(files.load().map_err(anyhow::Error::msg)?), files: Some(files) })
    }

    pub fn by_acme(certificates: &Certificates) -> anyhow::Result<Self> {
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(certificates.resolver.clone());
        config.alpn_protocols = HTTP_PROTOCOLS.into_iter().chain([CHALLENGE_PROTOCOL]).map(Vec::from).collect();
        Ok(Self { acceptor: RwLock::new(Arc::new(config).into()), files: None })
    }

    /// None if no HTTP is to follow: the handshake failed, or was all that an authority came for.
    pub async fn accept(&self, stream: TcpStream) -> Option<TlsStream<TcpStream>> {
        let acceptor = self.acceptor.read().clone();
        let stream = acceptor.accept(stream).await.ok()?;
        (stream.get_ref().1.alpn_protocol() != Some(CHALLENGE_PROTOCOL)).then_some(stream)
    }

    pub fn reload(&self) {
        match self.files.as_ref().map(CertificateFiles::load) {
            Some(Ok(acceptor)) => {
                *self.acceptor.write() = acceptor;
                tracing::info!("reloaded the TLS certificate");
            }
            Some(Err(problem)) => tracing::error!("kept the old TLS certificate: {problem}"),
            None => {}
        }
    }
}
