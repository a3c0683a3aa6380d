//! Reads a ClientHello as far as the host that it names.

use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::config::canonical;
use super::refusals::Refusal;

const MAX_BYTES: usize = 16 << 10;
/// Holds a browser's hello, post-quantum key share included.
const USUAL_BYTES: usize = 2560;

/// Returns the name, and every byte that was read.
pub async fn read(client: impl AsyncRead + Unpin) -> Result<(String, Vec<u8>), Refusal> {
    let mut client = client.take(MAX_BYTES as u64);
    let mut bytes = Vec::with_capacity(USUAL_BYTES);
    // Boxed, or it would add its size to every open connection.
    let mut acceptor = Box::new(Acceptor::default());
    loop {
        let count = client.read_buf(&mut bytes).await.ok().filter(|count| *count > 0).ok_or(Refusal::BadHello)?;
        let mut fresh = &bytes[bytes.len() - count..];
        while !fresh.is_empty() {
            acceptor.read_tls(&mut fresh).ok().filter(|count| *count > 0).ok_or(Refusal::BadHello)?;
            if let Some(accepted) = acceptor.accept().map_err(|_| Refusal::BadHello)? {
                return Ok((canonical(accepted.client_hello().server_name().ok_or(Refusal::NoName)?), bytes));
            }
        }
    }
}
