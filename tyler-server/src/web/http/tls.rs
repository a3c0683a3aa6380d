//! The certificate being served: from files, which SIGHUP reloads, or by ACME.

use parking_lot::RwLock;
use rustls::server::Acceptor;
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use crate::config::tls::{CertificateFiles, HTTP_PROTOCOLS, ServerConfigs};
use crate::service::certificates::{CHALLENGE_PROTOCOL, Certificates};

pub struct Identity {
    files: Option<CertificateFiles>,
    configs: RwLock<ServerConfigs>,
}

impl Identity {
    pub fn load(files: CertificateFiles) -> anyhow::Result<Self> {
        Ok(Self { configs: RwLock::new(files.load().map_err(anyhow::Error::msg)?), files: Some(files) })
    }

    pub fn by_acme(certificates: &Certificates) -> anyhow::Result<Self> {
        let configs = ServerConfigs::new(|builder| {
            let mut config = builder.with_cert_resolver(certificates.resolver.clone());
            config.alpn_protocols = HTTP_PROTOCOLS.into_iter().chain([CHALLENGE_PROTOCOL]).map(Vec::from).collect();
            Ok(config)
        });
        Ok(Self { configs: RwLock::new(configs?), files: None })
    }

    /// None if no HTTP is to follow: the handshake failed, or was all that an authority came for.
    pub async fn accept(&self, stream: TcpStream) -> Option<TlsStream<TcpStream>> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await.ok()?;
        let config = self.configs.read().for_client(&start.client_hello());
        let stream = start.into_stream(config).await.ok()?;
        (stream.get_ref().1.alpn_protocol() != Some(CHALLENGE_PROTOCOL)).then_some(stream)
    }

    pub fn reload(&self) {
        match self.files.as_ref().map(CertificateFiles::load) {
            Some(Ok(configs)) => {
                *self.configs.write() = configs;
                tracing::info!("reloaded the TLS certificate");
            }
            Some(Err(problem)) => tracing::error!("kept the old TLS certificate: {problem}"),
            None => {}
        }
    }
}
