//! Just enough HTTP/1.1 for the lab's own servers: one request a connection.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

const MAX_REQUEST_BYTES: u64 = 1 << 20;

pub struct Request {
    /// The path and the query.
    pub target: String,
    pub body: String,
}

impl Request {
    pub fn read(connection: &TcpStream) -> io::Result<Self> {
        let mut reader = BufReader::new(connection.take(MAX_REQUEST_BYTES));
        let mut lines = reader.by_ref().lines();
        let first = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
        let mut length = 0;
        for line in lines {
            let line = line?;
            let Some((name, value)) = line.split_once(':') else { break };
            if name.eq_ignore_ascii_case("content-length") {
                length = value.trim().parse().map_err(io::Error::other)?;
            }
        }
        let target = first.split(' ').nth(1).unwrap_or_default().to_owned();
        Ok(Self { target, body: io::read_to_string(reader.take(length))? })
    }
}

/// Sends a whole response.
pub fn respond(connection: &TcpStream, status: &str, content_type: &str, body: &[u8]) -> io::Result<()> {
    respond_with(connection, status, &[&format!("Content-Type: {content_type}")], body)
}

/// Likewise, with headers written as `Name: value`.
pub fn respond_with(mut connection: &TcpStream, status: &str, headers: &[&str], body: &[u8]) -> io::Result<()> {
    let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
    let head = format!(
        "HTTP/1.1 {status}\r\n{headers}Content-Length: {}\r\n\
         Cache-Control: no-store\r\nConnection: close\r\n\r\n",
        body.len()
    );
    connection.write_all(head.as_bytes())?;
    connection.write_all(body)
}
