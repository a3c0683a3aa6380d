//! TLS: the one crypto provider, and the certificate being served.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;
use tyler_settings::Reader;

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if certificates.is_empty() => {
            Err(format!("{} holds no certificate; give a PEM file", path.display()))
        }
        Ok(certificates) => Ok(certificates),
        Err(error) => Err(format!("cannot read {}: {error}; give a PEM file that this user may read", path.display())),
    }
}

#[derive(Debug, Clone)]
pub struct CertificateFiles {
    chain: PathBuf,
    key: PathBuf,
}

impl CertificateFiles {
    pub fn read(reader: &mut Reader) -> Option<Self> {
        if reader.is_set("TLS_CERT") || reader.is_set("TLS_KEY") {
            reader.require("TLS_CERT", "TLS_KEY needs its certificate");
            reader.require("TLS_KEY", "TLS_CERT needs its private key");
        }
        let files = Self { chain: reader.path("TLS_CERT")?, key: reader.path("TLS_KEY")? };
        if let Err(problem) = files.load() {
            reader.problem("TLS_CERT, TLS_KEY", problem);
        }
        Some(files)
    }

    fn load(&self) -> Result<TlsAcceptor, String> {
        let chain = certificates(&self.chain)?;
        let key = PrivateKeyDer::from_pem_file(&self.key).map_err(|error| {
            format!("cannot read a private key from {}: {error}; give an unencrypted PEM file", self.key.display())
        })?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| format!("{error}; give a certificate and the key that belongs to it"))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }
}

/// The certificate being served.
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
