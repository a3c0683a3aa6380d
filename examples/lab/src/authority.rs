//! A certificate authority that lasts for one test.

use anyhow::Result;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};

use crate::Host;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// Paths of two PEM files.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new() -> Result<Self> {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Tyler lab authority");
        Ok(Self(CertifiedIssuer::self_signed(params, new_key()?)?))
    }

    /// Puts the authority's certificate on `host` and returns its path, for `CA_FILE`.
    pub fn install_on(&self, host: &Host) -> Result<String> {
        host.write("authority.pem", self.0.pem())
    }

    /// Certifies the addresses of `host`, replacing the files of any earlier call.
    pub fn certify(&self, host: &Host) -> Result<Identity> {
        self.certify_as(host, host.addresses().map(|address| address.to_string()))
    }

    pub fn certify_as(&self, host: &Host, names: impl Into<Vec<String>>) -> Result<Identity> {
        let mut params = CertificateParams::new(names)?;
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        let key = new_key()?;
        Ok(Identity {
            certificate: host.write("certificate.pem", params.signed_by(&key, &self.0)?.pem())?,
            key: host.write("key.pem", key.serialize_pem())?,
        })
    }
}

/// Of the kind that the server asks for by ACME.
fn new_key() -> Result<KeyPair> {
    Ok(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?)
}
