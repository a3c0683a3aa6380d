//! What passes between the two sides, in frames: one byte for the kind, a big-endian `u32` for the length, the bytes.

use std::io;
use std::net::SocketAddr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tyler_spec::{FullReport, MAX_DOCUMENT_BYTES};

use crate::fetch::client::Route;
use crate::fetch::errand::{Errand, Outcome};
use crate::fetch::probe::Probe;
use crate::fetch::{Link, Transport, Verdict};
use crate::report::usage::Batch;

/// A [`Setup`], a [`Request`] or a [`Reply`], as JSON.
const MESSAGE: u8 = 0;
/// A snapshot document, as it came from the network.
const DOCUMENT: u8 = 1;
/// A snapshot document that was made from a patch.
const REBUILT: u8 = 2;
pub const MAX_REPLY_BYTES: usize = 16 << 10;
/// A setup carries the certificates of `CA_FILE`.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;
const MAX_TEXT_CHARS: usize = 1000;

/// The first message to the fetcher holds this, and the sandbox's layers.
#[derive(Serialize, Deserialize)]
pub struct Setup {
    pub route: Route,
    pub transport: Transport,
    pub metrics_address: Option<SocketAddr>,
    pub job: Job,
}

#[derive(Serialize, Deserialize)]
pub enum Job {
    Follow,
    /// One request for `doctor`.
    Probe,
    Errand(Errand),
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    Next(Next),
    Report(FullReport),
    Usage(Batch),
    MetricsPage(String),
    Ping,
}

/// Asks for one event.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Next {
    pub version_held: Option<u64>,
    /// The verdict on the last event, if that was a document.
    pub verdict: Option<Verdict>,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Started(Result<Started, String>),
    Link(Link),
    Connected,
    TooLarge,
    Scrape,
    /// With the batch's receipt.
    UsageAccepted(u64),
    Probed(Probe),
    Done(Outcome),
    Pong,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Started {
    /// What the sandbox lacks on this host.
    pub gaps: Vec<String>,
    pub metrics_warning: Option<String>,
}

pub enum Frame<M> {
    Message(M),
    Document(Vec<u8>),
    Rebuilt(Vec<u8>),
    /// The document is left unread, so no frame can follow.
    OversizedDocument,
}

pub async fn read<M: DeserializeOwned>(from: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<Frame<M>> {
    let mut header = [0; 5];
    from.read_exact(&mut header).await?;
    let [kind, length @ ..] = header;
    let length = u32::from_be_bytes(length) as usize;
    // The parser's own words could quote the input.
    let malformed = || io::Error::new(io::ErrorKind::InvalidData, "a malformed message");
    match kind {
        DOCUMENT | REBUILT if length > MAX_DOCUMENT_BYTES => return Ok(Frame::OversizedDocument),
        DOCUMENT | REBUILT => {}
        MESSAGE if length <= limit => {}
        _ => return Err(malformed()),
    }
    let mut bytes = vec![0; length];
    from.read_exact(&mut bytes).await?;
    match kind {
        DOCUMENT => Ok(Frame::Document(bytes)),
        REBUILT => Ok(Frame::Rebuilt(bytes)),
        _ => serde_json::from_slice(&bytes).map(Frame::Message).map_err(|_| malformed()),
    }
}

pub async fn write_message(to: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    write(to, MESSAGE, &serde_json::to_vec(message)?).await
}

pub async fn write_document(to: &mut (impl AsyncWrite + Unpin), document: &[u8]) -> io::Result<()> {
    write(to, DOCUMENT, document).await
}

pub async fn write_rebuilt(to: &mut (impl AsyncWrite + Unpin), document: &[u8]) -> io::Result<()> {
    write(to, REBUILT, document).await
}

async fn write(to: &mut (impl AsyncWrite + Unpin), kind: u8, bytes: &[u8]) -> io::Result<()> {
    let [a, b, c, d] = u32::try_from(bytes.len()).map_err(io::Error::other)?.to_be_bytes();
    // A header on its own would wake the other side for nothing.
    let (start, rest) = bytes.split_at(bytes.len().min(MAX_REPLY_BYTES));
    to.write_all(&[&[kind, a, b, c, d], start].concat()).await?;
    to.write_all(rest).await
}

/// Makes the fetcher's words fit for one line of a log or a terminal.
pub fn sanitize(text: &mut String) {
    *text = text.chars().take(MAX_TEXT_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect();
}

impl Reply {
    pub fn sanitize(&mut self) {
        match self {
            Self::Started(Ok(Started { gaps, metrics_warning })) => {
                gaps.iter_mut().chain(metrics_warning).for_each(sanitize)
            }
            Self::Started(Err(problem)) => sanitize(problem),
            Self::Link(link) => link.last_failure.iter_mut().for_each(sanitize),
            Self::Probed(probe) => probe.problem_mut().into_iter().for_each(sanitize),
            Self::Done(outcome) => outcome.words_mut().into_iter().for_each(sanitize),
            Self::Connected | Self::TooLarge | Self::Scrape | Self::UsageAccepted(_) | Self::Pong => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read_reply(kind: u8, length: usize, bytes: &[u8]) -> io::Result<Frame<Reply>> {
        read(&mut [&[kind], &(length as u32).to_be_bytes()[..], bytes].concat().as_slice(), MAX_REPLY_BYTES).await
    }

    #[tokio::test]
    async fn a_frame_is_read_only_if_it_is_whole_known_and_within_its_limit() {
        assert!(matches!(read_reply(MESSAGE, 6, b"\"Pong\"").await, Ok(Frame::Message(Reply::Pong))));
        assert!(matches!(read_reply(DOCUMENT, 2, b"abc").await, Ok(Frame::Document(bytes)) if bytes == b"ab"));
        assert!(matches!(read_reply(DOCUMENT, MAX_DOCUMENT_BYTES + 1, b"").await, Ok(Frame::OversizedDocument)));
        let padded = format!("{:1$}", "\"Pong\"", MAX_REPLY_BYTES + 1);
        for (kind, length, bytes) in
            [(MESSAGE, padded.len(), &*padded), (MESSAGE, 6, "\"Ping\""), (3, 6, "\"Pong\""), (DOCUMENT, 9, "short")]
        {
            assert!(read_reply(kind, length, bytes.as_bytes()).await.is_err(), "{kind} {length}");
        }
    }

    #[test]
    fn the_fetchers_words_stay_on_one_line_of_bounded_length() {
        let last_failure = Some(format!("a\n\u{1b}[2Jb{}", "é".repeat(5000)));
        let mut reply = Reply::Link(Link { last_failure, ..Link::default() });
        reply.sanitize();
        let Reply::Link(Link { last_failure: Some(text), .. }) = reply else { panic!() };
        assert_eq!((&text[..7], text.chars().count()), ("a  [2Jb", MAX_TEXT_CHARS));
    }
}
