//! Which certificate a handshake gets.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

/// The protocol that an authority asks for when it validates a name.
pub const CHALLENGE_PROTOCOL: &[u8] = b"acme-tls/1";

#[derive(Debug, Default)]
pub struct Resolver {
    /// Until there is one, handshakes fail: a stand-in would teach people to click through a warning.
    pub(super) issued: RwLock<Option<Arc<CertifiedKey>>>,
    /// By name, while an order is open.
    pub(super) challenges: RwLock<HashMap<String, Arc<CertifiedKey>>>,
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if hello.alpn().is_some_and(|protocols| protocols.eq([CHALLENGE_PROTOCOL])) {
            return self.challenges.read().get(hello.server_name()?).cloned();
        }
        self.issued.read().clone()
    }
}
