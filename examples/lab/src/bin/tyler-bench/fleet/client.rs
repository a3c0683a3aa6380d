//! Just enough of HTTPS and of event streams to stand in for an agent.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Result, ensure};
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

#[derive(Clone)]
pub struct Client {
    connector: TlsConnector,
    server: SocketAddr,
}

/// A successful response, read as far as its body.
pub struct Response(TlsStream<TcpStream>);

impl Client {
    pub fn new(server: SocketAddr, authority_file: &str) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(authority_file)?)?;
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is the project's one provider")]
        let provider = rustls::crypto::ring::default_provider();
        let mut config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        // Agents on separate machines cannot resume each other's sessions.
        config.resumption = Resumption::disabled();
        Ok(Self { connector: Arc::new(config).into(), server })
    }

    /// One request, such as `GET /`, on a new connection.
    pub async fn send(&self, from: IpAddr, request: &str, key: Option<&str>, body: &str) -> Result<Response> {
        let socket = TcpSocket::new_v4()?;
        socket.set_nodelay(true)?;
        socket.bind((from, 0).into())?;
        let mut stream = self.connector.connect(self.server.ip().into(), socket.connect(self.server).await?).await?;
        let authorization = key.map(|key| format!("Authorization: Bearer {key}\r\n")).unwrap_or_default();
        let (host, length) = (self.server, body.len());
        let text =
            format!("{request} HTTP/1.1\r\nHost: {host}\r\n{authorization}Content-Length: {length}\r\n\r\n{body}");
        stream.write_all(text.as_bytes()).await?;
        stream.flush().await?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            ensure!(stream.read_line(&mut head).await? > 0, "{request} got no answer");
        }
        ensure!(head.starts_with("HTTP/1.1 2"), "{request} got {head}");
        Ok(Response(stream))
    }
}

impl Response {
    /// The version and the document of the next snapshot. The server sends each event as one chunk.
    pub async fn next_snapshot(&mut self) -> Result<(u64, String)> {
        loop {
            let mut size = String::new();
            self.0.read_line(&mut size).await?;
            let size = usize::from_str_radix(size.trim_end(), 16)?;
            ensure!(size > 0, "the stream ended");
            let mut chunk = vec![0; size + "\r\n".len()];
            self.0.read_exact(&mut chunk).await?;
            let field =
                |name| Ok::<_, anyhow::Error>(str::from_utf8(&chunk)?.lines().find_map(|line| line.strip_prefix(name)));
            if let (Some(version), Some(document)) = (field("id: ")?, field("data: ")?) {
                return Ok((version.parse()?, document.to_owned()));
            }
        }
    }
}
