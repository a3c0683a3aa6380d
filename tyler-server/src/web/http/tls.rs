//! The certificate being served, which SIGHUP reloads.

use parking_lot::RwLock;
use tokio_rustls::TlsAcceptor;

use crate::config::tls::CertificateFiles;

pub struct Identity {
    files: CertificateFiles,
    acceptor: RwLock<TlsAcceptor>,
}

impl Identity {
    pub fn load(files: CertificateFiles) -> anyhow::Result<Self> {
        Ok(Self { acceptor: RwLock::new(files.load().map_err(anyhow::Error::msg)?), files })
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.acceptor.read().clone()
    }

    pub fn reload(&self) {
        match self.files.load() {
            Ok(acceptor) => {
                *self.acceptor.write() = acceptor;
                tracing::info!("reloaded the TLS certificate");
            }
            Err(problem) => tracing::error!("kept the old TLS certificate: {problem}"),
        }
    }
}
