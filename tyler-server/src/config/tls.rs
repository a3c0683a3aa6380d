//! The certificates to serve and to trust.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, WantsServerCert};
use rustls::{ClientConfig, ConfigBuilder, NamedGroup, ServerConfig};
use tyler_settings::Reader;
use tyler_settings::outbound::{self, client_config};

pub const HTTP_PROTOCOLS: [&[u8]; 2] = [b"h2", b"http/1.1"];

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(outbound::provider())
}

/// rustls chooses P-384 whenever both sides know it. A client that began with X25519, as browsers do, is then sent
/// back to begin again, with a curve that takes ten times as long.
#[derive(Clone)]
pub struct ServerConfigs {
    x25519: Arc<ServerConfig>,
    any_group: Arc<ServerConfig>,
}

impl ServerConfigs {
    pub fn new(
        finish: impl Fn(ConfigBuilder<ServerConfig, WantsServerCert>) -> Result<ServerConfig, rustls::Error>,
    ) -> Result<Self, rustls::Error> {
        let config = |provider| {
            let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
            finish(builder.with_no_client_auth()).map(Arc::new)
        };
        let mut x25519 = outbound::provider();
        x25519.kx_groups.retain(|group| group.name() == NamedGroup::X25519);
        Ok(Self { x25519: config(x25519.into())?, any_group: config(provider())? })
    }

    pub fn for_client(&self, hello: &ClientHello) -> Arc<ServerConfig> {
        let is_known =
            |name: &&NamedGroup| self.any_group.crypto_provider().kx_groups.iter().any(|it| it.name() == **name);
        let first = hello.named_groups().unwrap_or_default().iter().find(is_known);
        if first == Some(&NamedGroup::X25519) { &self.x25519 } else { &self.any_group }.clone()
    }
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

    pub fn load(&self) -> Result<ServerConfigs, String> {
        let chain = certificates(&self.chain)?;
        let key = PrivateKeyDer::from_pem_file(&self.key).map_err(|error| {
            format!("cannot read a private key from {}: {error}; give an unencrypted PEM file", self.key.display())
        })?;
        let configs = ServerConfigs::new(|builder| {
            let mut config = builder.with_single_cert(chain.clone(), key.clone_key())?;
            config.alpn_protocols = HTTP_PROTOCOLS.map(Vec::from).into();
            Ok(config)
        });
        configs.map_err(|error| format!("{error}; give a certificate and the key that belongs to it"))
    }
}

/// The certificates of `CA_FILE`.
#[derive(Debug, Clone, Default)]
pub struct ExtraRoots(Vec<CertificateDer<'static>>);

impl ExtraRoots {
    pub fn load(path: &str) -> Result<Self, String> {
        certificates(path.as_ref()).map(Self)
    }

    /// Trusts these and the system's certificates.
    pub fn client_config(&self) -> anyhow::Result<ClientConfig> {
        client_config(self.0.clone()).context("no certificates to trust; install ca-certificates or set CA_FILE")
    }
}
