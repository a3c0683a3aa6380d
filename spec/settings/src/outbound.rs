//! Reaching other hosts: whose certificates are trusted, and what `NO_PROXY` leaves to the proxy.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use rustls_platform_verifier::Verifier;

/// Whether this value of `NO_PROXY` leaves no host to the proxy. HTTP clients match `*` against names only.
pub fn bypasses_every_host(no_proxy: &str) -> bool {
    no_proxy.split(',').any(|item| item.trim() == "*")
}

/// With X25519 first, as browsers have it. Left alone, the provider begins with P-384, which takes ten times as long.
#[doc(hidden)]
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
pub fn provider() -> CryptoProvider {
    let kx_groups = vec![ring::kx_group::X25519, ring::kx_group::SECP256R1, ring::kx_group::SECP384R1];
    CryptoProvider { kx_groups, ..ring::default_provider() }
}

/// Trusts the system's authorities and those of `CA_FILE`, and a server that shows one of the latter as its own.
pub fn client_config(ca_file: Vec<CertificateDer<'static>>) -> Result<ClientConfig, Error> {
    let provider = Arc::new(provider());
    let trust = Trust { usual: Verifier::new_with_extra_roots(ca_file.clone(), provider.clone())?, ca_file };
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(trust)).with_no_client_auth())
}

#[derive(Debug)]
struct Trust {
    usual: Verifier,
    ca_file: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(own, intermediates, name, ocsp_response, now) {
            Err(Error::InvalidCertificate(fault)) if self.ca_file.contains(own) && comes_after_dates(&fault) => {
                check_name(own, name).map(|()| ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

/// The two faults of a certificate from plain `openssl req -x509`. webpki finds them only once the dates have passed.
fn comes_after_dates(fault: &CertificateError) -> bool {
    match fault {
        CertificateError::Other(other) => matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)),
        CertificateError::NotValidForNameContext { .. } => true,
        _ => false,
    }
}

/// The common name counts only where there is no other.
fn check_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> Result<(), Error> {
    match rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, name) {
        Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
            if presented.is_empty() && has_common_name(certificate, &name.to_str()) =>
        {
            Ok(())
        }
        outcome => outcome,
    }
}

fn has_common_name(certificate: &CertificateDer<'_>, name: &str) -> bool {
    let is_it = |part: &[u8]| match part {
        // The identifier 2.5.4.3, the kind of string, and its length.
        [6, 3, 85, 4, 3, _, length, text @ ..] => {
            usize::from(*length) == name.len() && text.eq_ignore_ascii_case(name.as_bytes())
        }
        _ => false,
    };
    webpki::anchor_from_trusted_cert(certificate).is_ok_and(|it| it.subject.windows(7 + name.len()).any(is_it))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, date_time_ymd};

    use super::*;

    fn self_signed(common_name: &str, names: &[&str]) -> CertificateDer<'static> {
        let mut params = CertificateParams::new(names.iter().map(|it| it.to_string()).collect::<Vec<_>>()).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, common_name);
        (params.not_before, params.not_after) = (date_time_ymd(2020, 1, 1), date_time_ymd(2030, 1, 1));
        params.self_signed(&KeyPair::generate().unwrap()).unwrap().der().clone()
    }

    #[test]
    #[allow(deprecated)]
    fn a_self_signed_certificate_passes_only_as_itself_under_its_name_and_within_its_dates() {
        let (named, plain) = (self_signed("other.test", &["mail.test", "127.0.0.1"]), self_signed("Mail.test", &[]));
        let (ca_file, provider) = (vec![named.clone(), plain.clone()], rustls::crypto::ring::default_provider());
        let trust = Trust { usual: Verifier::new_with_extra_roots(ca_file.clone(), provider.into()).unwrap(), ca_file };
        let passes = |certificate: &CertificateDer, name: &str, year: u64| {
            let now = UnixTime::since_unix_epoch(Duration::from_secs((year - 1970) * 365 * 86_400));
            trust.verify_server_cert(certificate, &[], &name.try_into().unwrap(), &[], now).is_ok()
        };
        for certificate in [&named, &plain] {
            assert_eq!([2019, 2025, 2031].map(|year| passes(certificate, "mail.test", year)), [false, true, false]);
            assert!(!passes(certificate, "other.test", 2025) && !passes(certificate, "mail.tes", 2025));
        }
        assert!(passes(&named, "127.0.0.1", 2025));
        assert!(!passes(&self_signed("other.test", &["mail.test"]), "mail.test", 2025));
    }
}
