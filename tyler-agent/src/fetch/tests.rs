//! The fetcher against scripted answers on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};

use tyler_settings::Reader;

use super::*;
use crate::settings::{self, SETTINGS};
use crate::testing::{API_KEY, key};

const STREAM: &str = "200 OK\r\nContent-Type: text/event-stream\r\n\r\n";

/// A fetcher whose server gives these answers in turn, and the requests that it received.
fn scripted(transport: Transport, answers: &[&str]) -> (Fetcher, Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, public_key) = (format!("http://{}/base/", listener.local_addr().unwrap()), key(1).public().to_string());
    let answers: Vec<String> =
        answers.iter().map(|answer| answer.replacen("\r\n", "\r\nConnection: close\r\n", 1)).collect();
    let (sender, requests) = channel();
    std::thread::spawn(move || {
        for (answer, socket) in answers.iter().zip(listener.incoming()) {
            let mut socket = socket.unwrap();
            let lines = BufReader::new(&socket).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
            _ = sender.send(lines.collect::<Vec<_>>().join("\n"));
            _ = write!(socket, "HTTP/1.1 {answer}");
        }
    });
    let pairs = [("SERVER_URL", url.as_str()), ("API_KEY", API_KEY), ("SERVER_PUBLIC_KEY", &public_key)];
    let route = settings::sync(&mut Reader::from_pairs(SETTINGS, &pairs)).unwrap().route;
    (Fetcher::new(Server::new(route).unwrap(), transport), requests)
}

async fn next(fetcher: &mut Fetcher) -> String {
    match timeout(Duration::from_secs(60), fetcher.next(Some(7))).await.unwrap() {
        Event::Connected => "connected".into(),
        Event::Document(document) => String::from_utf8(document).unwrap(),
        Event::TooLarge => "too large".into(),
    }
}

#[tokio::test]
async fn a_stream_yields_each_document_and_is_opened_again_when_it_ends() {
    let first = format!("{STREAM}event: snapshot\ndata: one\n\n: beat\n\nevent: snapshot\ndata: two\n\n");
    let (mut fetcher, requests) = scripted(Transport::Auto, &[&first, &format!("{STREAM}: hello\n\n")]);
    for expected in ["connected", "one", "two", "connected"] {
        assert_eq!(next(&mut fetcher).await, expected);
    }
    let request = requests.recv().unwrap();
    for part in ["GET /base/v1/snapshot/stream ", "last-event-id: 7", "authorization: Bearer test-key"] {
        assert!(request.contains(part), "{request}");
    }
}

#[tokio::test]
async fn auto_polls_when_the_stream_is_refused() {
    for refusal in ["403 Forbidden\r\n\r\n", "200 OK\r\nContent-Type: text/html\r\n\r\n<p>Blocked"] {
        let (mut fetcher, requests) =
            scripted(Transport::Auto, &[refusal, "204 No Content\r\n\r\n", "200 OK\r\n\r\none"]);
        assert_eq!([next(&mut fetcher).await, next(&mut fetcher).await], ["connected", "one"]);
        assert_eq!(fetcher.transport_name(), "poll");
        assert!(requests.try_iter().last().unwrap().starts_with("GET /base/v1/snapshot?after=7&wait=25 "));
    }
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let (mut fetcher, requests) =
        scripted(Transport::Poll, &["302 Found\r\nLocation: /other\r\n\r\n", "204 OK\r\n\r\n"]);
    assert_eq!(next(&mut fetcher).await, "connected");
    assert!(requests.try_iter().last().unwrap().starts_with("GET /base/v1/snapshot?"));
}

#[tokio::test]
async fn an_oversized_document_is_abandoned_and_the_next_one_taken() {
    let huge = format!("200 OK\r\n\r\n{}", "x".repeat(MAX_DOCUMENT_BYTES + 1));
    let (mut fetcher, _requests) = scripted(Transport::Poll, &[&huge, "200 OK\r\n\r\none"]);
    for expected in ["too large", "connected", "one"] {
        assert_eq!(next(&mut fetcher).await, expected);
    }
}

#[tokio::test]
async fn a_poll_waits_after_a_rejection_but_not_after_an_acceptance() {
    let (mut fetcher, _requests) = scripted(Transport::Poll, &[]);
    fetcher.note_verdict(true);
    assert_eq!(fetcher.pause, None);
    fetcher.note_verdict(false);
    assert!(fetcher.pause.is_some());
}

#[tokio::test]
async fn a_refused_key_and_retry_after_slow_the_retries() {
    for answer in ["401 Unauthorized\r\n\r\n", "429 Too Many Requests\r\nRetry-After: 40\r\n\r\n"] {
        let (mut fetcher, _requests) = scripted(Transport::Auto, &[answer]);
        let failure = fetcher.listen(None).await.unwrap_err();
        fetcher.recover_from(&failure);
        assert!(fetcher.pause.unwrap() >= Duration::from_secs(30));
        assert_eq!(fetcher.transport_name(), "sse");
    }
}
