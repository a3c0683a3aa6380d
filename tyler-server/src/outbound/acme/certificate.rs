//! Certificates as TLS serves them: those that were issued, and those that answer a challenge.

use std::sync::Arc;

use anyhow::{Context, Result};
use instant_acme::CertificateIdentifier;
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use crate::access::time::Seconds;
use crate::config::acme::Settings;
use crate::config::tls::provider;

/// A certificate as it is stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct Issued {
    pub directory: String,
    pub names: Vec<String>,
    /// By this machine's clock, which may differ from the authority's.
    pub obtained_at: Seconds,
    /// PEM, as is the key.
    pub chain: String,
    pub key: String,
}

/// One that has been checked against its key and its names.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Issued", into = "Issued")]
pub struct Certificate {
    pub issued: Issued,
    pub served: Arc<CertifiedKey>,
    pub starts_at: Seconds,
    pub expires_at: Seconds,
    /// What the authority knows it by, if it names its issuer's key.
    pub id: Option<CertificateIdentifier<'static>>,
}

impl Certificate {
    /// Whether it is the one that these settings would order.
    pub fn suits(&self, settings: &Settings) -> bool {
        let Issued { directory, names, .. } = &self.issued;
        *directory == settings.directory
            && names.len() == settings.names.len()
            && settings.names.iter().all(|name| names.contains(name))
    }
}

impl TryFrom<Issued> for Certificate {
    type Error = anyhow::Error;

    fn try_from(issued: Issued) -> Result<Self> {
        let chain = CertificateDer::pem_slice_iter(issued.chain.as_bytes()).collect::<Result<_, _>>()?;
        let served = CertifiedKey::from_der(chain, PrivateKeyDer::from_pem_slice(issued.key.as_bytes())?, &provider())?;
        let own = served.end_entity_cert()?;
        for name in &issued.names {
            verify_server_name(&ParsedCertificate::try_from(own)?, &name.as_str().try_into()?)?;
        }
        let (_, parsed) = x509_parser::parse_x509_certificate(own)?;
        let [starts_at, expires_at] = [parsed.validity().not_before, parsed.validity().not_after]
            .map(|time| Seconds::try_from(time.timestamp()).unwrap_or(0));
        let id = CertificateIdentifier::try_from(own).ok().map(CertificateIdentifier::into_owned);
        Ok(Self { issued, served: Arc::new(served), starts_at, expires_at, id })
    }
}

impl From<Certificate> for Issued {
    fn from(certificate: Certificate) -> Self {
        certificate.issued
    }
}

/// P-256 signs a handshake much faster than rcgen's default, P-384.
fn new_key() -> Result<KeyPair> {
    Ok(KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)
}

/// A signing request in DER, and its new key in PEM.
pub fn request(names: &[String]) -> Result<(Vec<u8>, String)> {
    let (mut params, key) = (CertificateParams::new(names)?, new_key()?);
    params.distinguished_name = DistinguishedName::new();
    Ok((params.serialize_request(&key)?.der().to_vec(), key.serialize_pem()))
}

/// The self-signed certificate of RFC 8737, which shows that this server holds the account's key.
pub fn for_challenge(name: &str, digest: &[u8]) -> Result<CertifiedKey> {
    let mut params = CertificateParams::new([name.to_owned()])?;
    params.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
    let key = new_key()?;
    let certificate = params.self_signed(&key)?;
    let key = provider().key_provider.load_private_key(PrivatePkcs8KeyDer::from(key.serialize_der()).into());
    // Not `from_der`, whose check refuses the critical extension.
    Ok(CertifiedKey::new(vec![certificate.der().clone()], key.context("the new key is unusable")?))
}
