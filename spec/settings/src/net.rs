//! Listening, reading replies, and which URLs may be sent a secret.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use reqwest::{Response, Url};
use rustix::net::sockopt::set_ipv6_v6only;
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::timeout;

const BACKLOG: u32 = 4096;

/// `[::]` means every interface of both families, or of IPv4 alone where the machine has no IPv6.
///
/// `configure` runs before the bind, for the options that accepted sockets inherit.
pub fn listen(address: SocketAddr, configure: impl FnOnce(&TcpSocket) -> io::Result<()>) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let (socket, address) = match socket {
        Err(_) if address.is_ipv6() && address.ip().is_unspecified() => {
            (TcpSocket::new_v4()?, (Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        socket => (socket?, address),
    };
    if address.is_ipv6() {
        set_ipv6_v6only(&socket, false)?;
    }
    socket.set_reuseaddr(true)?;
    configure(&socket)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Whether a request to `url` is hidden from the network.
pub fn is_https_or_loopback(url: &Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url))
}

/// A body that was not read to its end.
#[derive(Debug)]
pub struct PartialBody {
    /// What came before the error, up to the limit.
    pub received: Vec<u8>,
    pub error: BodyError,
}

#[derive(Debug)]
pub enum BodyError {
    TooLarge,
    Stalled,
    Network(reqwest::Error),
}

/// Reads a body of at most `limit` bytes. `stall` bounds the wait for each chunk, where a request has no timeout.
pub async fn read_body(response: &mut Response, limit: usize, stall: Option<Duration>) -> Result<Vec<u8>, PartialBody> {
    let mut received = Vec::new();
    let error = loop {
        let chunk = match timeout(stall.unwrap_or(Duration::MAX), response.chunk()).await {
            Ok(Ok(Some(chunk))) => chunk,
            Ok(Ok(None)) => return Ok(received),
            Ok(Err(error)) => break BodyError::Network(error),
            Err(_) => break BodyError::Stalled,
        };
        let room = limit - received.len();
        received.extend_from_slice(&chunk[..chunk.len().min(room)]);
        if chunk.len() > room {
            break BodyError::TooLarge;
        }
    };
    Err(PartialBody { received, error })
}

#[cfg(test)]
mod tests {
    use rustls::{ClientConfig, RootCertStore};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// Reads from a server that promises five bytes and sends `sent`.
    #[allow(deprecated)]
    async fn read(sent: &'static str, hangs_up: bool, limit: usize) -> Result<Vec<u8>, PartialBody> {
        let listener = listen((Ipv4Addr::LOCALHOST, 0).into(), |_| Ok(())).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(async move {
            let (mut stream, _) = listener.accept().await.unwrap();
            _ = stream.read(&mut [0; 1024]).await;
            stream.write_all(format!("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n{sent}").as_bytes()).await.unwrap();
            if !hangs_up {
                std::future::pending::<()>().await;
            }
        });
        let tls = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().unwrap().with_root_certificates(RootCertStore::empty());
        let client = reqwest::Client::builder().no_proxy().tls_backend_preconfigured(tls.with_no_client_auth());
        let mut response = client.build().unwrap().get(url).send().await.unwrap();
        read_body(&mut response, limit, (!hangs_up).then_some(Duration::from_millis(50))).await
    }

    #[tokio::test]
    async fn a_body_is_whole_or_says_why_not() {
        assert_eq!(read("hello", true, 5).await.unwrap(), b"hello");
        let long = read("hello", true, 4).await.unwrap_err();
        assert!(matches!(long.error, BodyError::TooLarge) && long.received == b"hell");
        assert!(matches!(read("he", false, 5).await.unwrap_err().error, BodyError::Stalled));
        assert!(matches!(read("he", true, 5).await.unwrap_err().error, BodyError::Network(_)));
    }

    #[test]
    fn plain_http_is_for_loopback_only() {
        let passes = |url: &str| is_https_or_loopback(&url.parse().unwrap());
        assert!(
            ["https://example.com", "http://localhost:81", "http://127.0.0.2", "http://[::1]"].into_iter().all(passes)
        );
        assert!(!["http://192.0.2.1", "http://localhost.example.com", "ftp://localhost"].into_iter().any(passes));
    }
}
