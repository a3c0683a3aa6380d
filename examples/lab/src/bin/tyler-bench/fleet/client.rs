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
pub struct Response {
    stream: TlsStream<TcpStream>,
    server: SocketAddr,
    pub is_kept: bool,
}

impl Client {
    pub fn new(server: SocketAddr, authority_file: &str) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(authority_file)?)?;
        let provider = tyler_settings::outbound::provider();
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
        let stream = self.connector.connect(self.server.ip().into(), socket.connect(self.server).await?).await?;
        Response { stream, server: self.server, is_kept: true }.send_next(request, key, body).await
    }
}

impl Response {
    /// Another request on the same connection. This response must have had no body.
    pub async fn send_next(mut self, request: &str, key: Option<&str>, body: &str) -> Result<Self> {
        let authorization = key.map(|key| format!("Authorization: Bearer {key}\r\n")).unwrap_or_default();
        let (host, length) = (self.server, body.len());
        let text =
            format!("{request} HTTP/1.1\r\nHost: {host}\r\n{authorization}Content-Length: {length}\r\n\r\n{body}");
        self.stream.write_all(text.as_bytes()).await?;
        self.stream.flush().await?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            ensure!(self.stream.read_line(&mut head).await? > 0, "{request} got no answer");
        }
        ensure!(head.starts_with("HTTP/1.1 2"), "{request} got {head}");
        Ok(Self { is_kept: !head.contains("connection: close"), ..self })
    }

    /// The version and the data of the next snapshot event. The server ends a chunk with each event.
    pub async fn next_snapshot(&mut self) -> Result<(u64, String)> {
        loop {
            let mut event = Vec::new();
            while !event.ends_with(b"\n\n") {
                let mut size = String::new();
                self.stream.read_line(&mut size).await?;
                let (start, size) = (event.len(), usize::from_str_radix(size.trim_end(), 16)?);
                ensure!(size > 0, "the stream ended");
                event.resize(start + size + "\r\n".len(), 0);
                self.stream.read_exact(&mut event[start..]).await?;
                event.truncate(start + size);
            }
            let event = String::from_utf8(event)?;
            let field = |name| event.lines().find_map(|line| line.strip_prefix(name));
            if let (Some(version), Some(data)) = (field("id: "), field("data: ")) {
                return Ok((version.parse()?, data.to_owned()));
            }
        }
    }
}
