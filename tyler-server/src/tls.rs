//! TLS, for serving and for reaching other services.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::RwLock;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ServerConfig};
use rustls_platform_verifier::Verifier;
use tokio_rustls::TlsAcceptor;
use tyler_settings::Reader;

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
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

/// The certificates of `CA_FILE`.
#[derive(Debug, Clone, Default)]
pub struct ExtraRoots(Vec<CertificateDer<'static>>);

impl ExtraRoots {
    pub fn load(path: &str) -> Result<Self, String> {
        certificates(path.as_ref()).map(Self)
    }

    /// A client for hosted services. It follows no redirect, which could carry a key elsewhere.
    pub fn http_client(&self, timeout: Duration) -> anyhow::Result<reqwest::Client> {
        // Only HTTPS may go through a proxy, which would otherwise read what was meant for loopback.
        let setting = ["HTTPS_PROXY", "https_proxy"]
            .iter()
            .find_map(|name| std::env::var(name).ok().filter(|url| !url.is_empty()));
        let proxy = setting
            .map(reqwest::Proxy::https)
            .transpose()
            .ok()
            .context("HTTPS_PROXY is not a URL; write it like http://proxy:3128")?;
        let builder = reqwest::Client::builder().no_proxy();
        let builder = proxy
            .into_iter()
            .fold(builder, |builder, proxy| builder.proxy(proxy.no_proxy(reqwest::NoProxy::from_env())));
        let builder = builder.tls_backend_preconfigured(self.client_config()?).timeout(timeout);
        Ok(builder
            .user_agent(concat!("tyler/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .build()?)
    }

    /// Trusts these and the system's certificates.
    pub fn client_config(&self) -> anyhow::Result<ClientConfig> {
        let verifier = Verifier::new_with_extra_roots(self.0.clone(), provider())
            .context("no certificates to trust; install ca-certificates or set CA_FILE")?;
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth())
    }
}
