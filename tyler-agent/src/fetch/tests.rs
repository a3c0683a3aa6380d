//! The fetcher against scripted answers on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use tokio::time::timeout;
use tyler_settings::Reader;
use tyler_spec::{FullReport, MAX_DOCUMENT_BYTES, Report};

use super::*;
use crate::report;
use crate::run::settings::{self, SETTINGS};
use crate::verify::testing::{API_KEY, key};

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
            let mut reader = BufReader::new(&socket);
            let lines = reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
            let head = lines.collect::<Vec<_>>().join("\n");
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            let body = std::io::read_to_string(reader.take(length.unwrap_or(0))).unwrap();
            _ = sender.send(format!("{head}\n\n{body}"));
            _ = write!(socket, "HTTP/1.1 {answer}");
        }
    });
    let pairs = [("SERVER_URL", url.as_str()), ("API_KEY", API_KEY), ("SERVER_PUBLIC_KEY", &public_key)];
    let route = settings::sync(&mut Reader::from_pairs(&SETTINGS, &pairs)).unwrap().route;
    (Fetcher::new(Server::new(&route).unwrap(), transport), requests)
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
    let (mut fetcher, requests) = scripted(Transport::Sse, &[&first, &format!("{STREAM}: hello\n\n")]);
    for expected in ["connected", "one", "two", "connected"] {
        assert_eq!(next(&mut fetcher).await, expected);
    }
    let request = requests.recv().unwrap();
    for part in ["GET /base/v1/snapshot/stream?", "last-event-id: 7", "authorization: Bearer test-key"] {
        assert!(request.contains(part), "{request}");
    }
}

#[tokio::test]
async fn auto_polls_when_the_stream_is_refused() {
    for refusal in [
        "401 Unauthorized\r\n\r\n",
        "403 Forbidden\r\n\r\n",
        "407 Who\r\n\r\n",
        "broken",
        STREAM,
        "200 OK\r\nContent-Type: text/html\r\n\r\n<p>Blocked",
    ] {
        let (mut fetcher, requests) =
            scripted(Transport::Auto, &[refusal, "204 No Content\r\n\r\n", "200 OK\r\n\r\none"]);
        assert_eq!([next(&mut fetcher).await, next(&mut fetcher).await], ["connected", "one"]);
        assert_eq!(fetcher.link().borrow().transport_name(), "poll");
        assert!(requests.try_iter().last().unwrap().starts_with("GET /base/v1/snapshot?after=7&wait="));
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
async fn a_web_page_is_no_document_and_no_two_polls_look_alike() {
    let answers =
        ["200 OK\r\nContent-Type: text/html\r\n\r\nBlocked", "200 OK\r\n\r\n <p>Blocked", "200 OK\r\n\r\none"];
    let (mut fetcher, requests) = scripted(Transport::Poll, &answers);
    assert_eq!([next(&mut fetcher).await, next(&mut fetcher).await], ["connected", "one"]);
    assert_eq!(requests.try_iter().collect::<std::collections::HashSet<_>>().len(), 3);
}

#[tokio::test]
async fn the_link_shows_a_failure_until_the_server_answers() {
    let (mut fetcher, _requests) = scripted(Transport::Poll, &["502 Bad Gateway\r\n\r\n", "204 OK\r\n\r\n"]);
    let mut link = fetcher.link();
    let failed = async { link.wait_for(|link| link.last_failure.is_some()).await.unwrap().clone() };
    let (failed, _) = tokio::join!(failed, next(&mut fetcher));
    assert!(!failed.connected && failed.last_failure.unwrap().contains("502"));
    assert_eq!(*link.borrow(), Link { connected: true, last_failure: None, is_polling: true });
}

#[tokio::test]
async fn the_servers_refusal_and_a_wish_to_wait_are_recognized() {
    let answers = ["401 No\r\nContent-Type: application/problem+json\r\n\r\n", "429 No\r\nRetry-After: 40\r\n\r\n"];
    let (fetcher, _requests) = scripted(Transport::Poll, &answers);
    assert!(matches!(poll(&fetcher.server, 0, 0).await, Err(Failure::Unauthorized)));
    assert_eq!(poll(&fetcher.server, 0, 0).await.unwrap_err().retry_after(), Some(Duration::from_secs(40)));
}

#[tokio::test]
async fn a_report_is_repeated_until_the_server_has_it() {
    let answers = ["502 Bad Gateway\r\n\r\n", "200 OK\r\nContent-Type: text/html\r\n\r\n", "204 OK\r\n\r\n"];
    let (fetcher, requests) = scripted(Transport::Poll, &answers);
    let reports = report::start(fetcher.server);
    reports.send_modify(|full: &mut FullReport| full.report = Report { applied_version: Some(7), ..Report::default() });
    let receive = move || answers.map(|_| requests.recv_timeout(Duration::from_secs(60)).unwrap());
    for request in tokio::task::spawn_blocking(receive).await.unwrap() {
        assert!(request.contains(r#""applied_version":7"#), "{request}");
    }
}
