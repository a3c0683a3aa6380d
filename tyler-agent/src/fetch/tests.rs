//! The fetcher against scripted answers on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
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
    let server = server_at(&listener);
    let answers: Vec<String> =
        answers.iter().map(|answer| answer.replacen("\r\n", "\r\nConnection: close\r\n", 1)).collect();
    let (sender, requests) = channel();
    std::thread::spawn(move || {
        for (answer, socket) in answers.iter().zip(listener.incoming()) {
            let mut socket = socket.unwrap();
            _ = sender.send(read_request(&socket));
            _ = write!(socket, "HTTP/1.1 {answer}");
        }
    });
    (Fetcher::new(server, transport), requests)
}

fn server_at(listener: &TcpListener) -> Server {
    let (url, public_key) = (format!("http://{}/base/", listener.local_addr().unwrap()), key(1).public().to_string());
    let pairs = [("SERVER_URL", url.as_str()), ("API_KEY", API_KEY), ("SERVER_PUBLIC_KEY", &public_key)];
    Server::new(&settings::sync(&mut Reader::from_pairs(&SETTINGS, &pairs)).unwrap().route).unwrap()
}

fn read_request(socket: &TcpStream) -> String {
    let mut reader = BufReader::new(socket);
    let lines = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let head = lines.collect::<Vec<_>>().join("\n");
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    format!("{head}\n\n{}", std::io::read_to_string(reader.take(length.unwrap_or(0))).unwrap())
}

async fn next(fetcher: &mut Fetcher) -> String {
    match timeout(Duration::from_secs(60), fetcher.next(Some(7))).await.unwrap() {
        Event::Connected => "connected".into(),
        Event::Document(document) => String::from_utf8(document).unwrap(),
        Event::Rebuilt(document) => format!("rebuilt {}", String::from_utf8(document).unwrap()),
        Event::TooLarge => "too large".into(),
    }
}

#[tokio::test]
async fn a_stream_yields_each_document_and_is_opened_again_when_it_ends() {
    let first = format!("{STREAM}event: snapshot\ndata: one\n\n: beat\n\nevent: snapshot\ndata: {BASE}\n\n");
    let (mut fetcher, requests) = scripted(Transport::Sse, &[&first, &format!("{STREAM}: hello\n\n")]);
    for expected in ["connected", "one", BASE, "connected"] {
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
    assert!(matches!(poll(fetcher.server.clone(), 0, 0, None).await, Err(Failure::Unauthorized)));
    assert_eq!(
        poll(fetcher.server.clone(), 0, 0, None).await.unwrap_err().retry_after(),
        Some(Duration::from_secs(40))
    );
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

const BASE: &str = r#"{"snapshot":{"blocked":[abc]}}"#;
const PATCH: &str = r#"{"base":7,"parts":["x",[null,1,2]]}"#;

fn judge(fetcher: &mut Fetcher, event: fn(Vec<u8>) -> Event, verdict: Verdict) {
    fetcher.note_verdict(event(BASE.into()), verdict, Some(7));
}

fn bases_asked(requests: &Receiver<String>) -> Vec<String> {
    let base = |request: String| request.split_once("patch=").unwrap().1.split('&').next().unwrap().to_owned();
    requests.try_iter().map(base).collect()
}

#[tokio::test]
async fn a_poll_asks_for_a_patch_and_in_any_doubt_for_the_whole() {
    let unusable = [PATCH.replace('7', "6"), PATCH.replace('2', "9")];
    let answers = [BASE, PATCH, BASE, &unusable[0], BASE, &unusable[1], PATCH].map(|it| format!("200 OK\r\n\r\n{it}"));
    let (mut fetcher, requests) = scripted(Transport::Poll, &answers.each_ref().map(String::as_str));
    assert_eq!([next(&mut fetcher).await, next(&mut fetcher).await], ["connected", BASE]);
    judge(&mut fetcher, Event::Document, Verdict::Accepted);
    assert_eq!(next(&mut fetcher).await, "rebuilt xbc");
    judge(&mut fetcher, Event::Rebuilt, Verdict::Refused);
    // The last is a patch that nobody asked for, and goes to the checks as it is.
    for expected in [BASE, BASE, PATCH] {
        assert_eq!(next(&mut fetcher).await, expected);
        judge(&mut fetcher, Event::Document, Verdict::Accepted);
    }
    assert_eq!(bases_asked(&requests), ["0", "7", "0", "7", "0", "7", "0"]);
    assert_eq!(fetcher.link().borrow().last_failure, None);
}

#[tokio::test]
async fn a_stream_is_opened_anew_for_the_whole_after_any_refusal() {
    let stream =
        format!("{STREAM}event: snapshot\ndata: {BASE}\n\n{}", format!("event: snapshot\ndata: {PATCH}\n\n").repeat(2));
    let (mut fetcher, requests) = scripted(Transport::Auto, &[&stream, &stream, &stream]);
    assert_eq!([next(&mut fetcher).await, next(&mut fetcher).await], ["connected", BASE]);
    judge(&mut fetcher, Event::Document, Verdict::Refused);
    assert_eq!([next(&mut fetcher).await, next(&mut fetcher).await], ["connected", BASE]);
    judge(&mut fetcher, Event::Document, Verdict::AlreadyHeld);
    assert_eq!(next(&mut fetcher).await, "rebuilt xbc");
    judge(&mut fetcher, Event::Rebuilt, Verdict::Refused);
    assert_eq!(next(&mut fetcher).await, "connected");
    assert_eq!(bases_asked(&requests), ["0", "0", "0"]);
}

/// The number of the connection that answered each of six requests. Each answers two, and meets a third with `then`.
async fn connections_used(longest_idle: Duration, then: fn(TcpStream)) -> Vec<u8> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut connection = Connection::new(server_at(&listener), longest_idle, Duration::from_secs(3));
    std::thread::spawn(move || {
        for (number, socket) in listener.incoming().flatten().enumerate().take(6) {
            std::thread::spawn(move || {
                for _ in 0..2 {
                    read_request(&socket);
                    _ = write!(&socket, "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n{number}");
                }
                read_request(&socket);
                then(socket);
            });
        }
    });
    let mut used = Vec::new();
    for _ in 0..6 {
        used.extend(connection.request(|server| poll(server, 0, 0, None)).await.map(|body| body.unwrap()[0] - b'0'));
        sleep(Duration::from_millis(10)).await;
    }
    used
}

#[tokio::test]
async fn a_kept_connection_that_closes_goes_silent_or_is_too_old_costs_no_request() {
    let minute = Duration::from_secs(60);
    assert_eq!(connections_used(minute, drop).await, [0, 0, 1, 1, 2, 2]);
    assert_eq!(connections_used(minute, |socket| drop(read_request(&socket))).await, [0, 0, 1, 2, 3, 4]);
    assert_eq!(connections_used(Duration::ZERO, drop).await, [0, 1, 2, 3, 4, 5]);
}

#[tokio::test]
async fn no_connection_is_kept_after_one_has_failed_late() {
    let fail_late = |_| std::thread::sleep(Duration::from_millis(1200));
    assert_eq!(connections_used(Duration::from_secs(60), fail_late).await, [0, 0, 1, 2, 3]);
}

#[tokio::test]
async fn a_compressed_web_page_is_no_document_either() {
    let (mut fetcher, _requests) = scripted(Transport::Poll, &[]);
    let mut page = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    page.write_all(b"<p>Back soon").unwrap();
    fetcher.unpacker.ask();
    assert!(matches!(fetcher.unpack(page.finish().unwrap()), Err(Failure::Page)));
}
