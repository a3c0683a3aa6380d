//! The hosted mail drivers, against stand-ins that answer as each service documents; and the test mail.

use std::io::Write;
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};
use tyler_lab::http::Request;
use tyler_lab::{Server, Service, SmtpServer, links_in, wait_for};

use crate::scene::{MEMBER, Scene, expect_page, login_link};

const KEY: &str = "lab-mail-key";
const SESSION_TOKEN: &str = "lab-session-token";
const SENDER: &str = "\"Door, front\" <door@example.com>";
const API_PORT: u16 = 8025;

#[derive(Clone)]
struct Call {
    /// In lower case.
    head: String,
    body: Value,
    at: Instant,
}

/// A server whose mail service gives prepared replies in turn.
struct Mailer {
    server: Server,
    calls: Arc<Mutex<Vec<Call>>>,
    _api: Service,
    scene: Scene,
}

impl Mailer {
    fn start(driver: &str, replies: &[String]) -> Result<Self> {
        let scene = Scene::new()?;
        let calls = Arc::new(Mutex::new(Vec::new()));
        let (seen, replies) = (calls.clone(), replies.to_vec());
        let _api = scene.server_host.serve(API_PORT, move |mut connection| {
            let head = peek_at_head(&connection).map_err(std::io::Error::other)?;
            let body = serde_json::from_str(&Request::read(&connection)?.body)?;
            let mut seen = seen.lock().expect("no thread panicked");
            let reply = replies.get(seen.len()).cloned().unwrap_or_default();
            seen.push(Call { head, body, at: Instant::now() });
            drop(seen);
            connection.write_all(reply.as_bytes())
        })?;
        let server = scene.server_with(&[
            ("ADMIN_EMAILS", MEMBER),
            ("EMAIL_DRIVER", driver),
            ("EMAIL_API_URL", &format!("http://127.0.0.1:{API_PORT}")),
            ("EMAIL_FROM", SENDER),
            ("RESEND_API_KEY", KEY),
            ("SENDGRID_API_KEY", KEY),
            ("POSTMARK_SERVER_TOKEN", KEY),
            ("AWS_REGION", "eu-west-1"),
            ("AWS_ACCESS_KEY_ID", "akid"),
            ("AWS_SECRET_ACCESS_KEY", KEY),
            ("AWS_SESSION_TOKEN", SESSION_TOKEN),
        ])?;
        Ok(Self { server, calls, _api, scene })
    }

    fn calls(&self, count: usize) -> Result<Vec<Call>> {
        wait_for("calls to the API", || {
            Ok(Some(self.calls.lock().expect("no thread panicked").clone()).filter(|calls| calls.len() >= count))
        })
    }

    /// Asks for a link, which the second call must carry unchanged and in working order.
    fn deliver_link(&self, text_pointer: &str) -> Result<(Vec<Call>, String)> {
        let browser = self.scene.browser(&self.scene.member)?;
        expect_page(&browser.ask_for_link(&self.server.url("/")?, MEMBER)?, 200, "Check your email")?;
        let calls = self.calls(2)?;
        assert_eq!(calls[0].body, calls[1].body);
        let text = calls[1].body.pointer(text_pointer).and_then(Value::as_str).expect("no thread panicked").to_owned();
        expect_page(&browser.authorize(&links_in(&text)[0])?, 200, "has been authorized")?;
        Ok((calls, text))
    }

    fn expect_refusal(&self, words: &str) -> Result<()> {
        let refusal = self.server.try_command(&format!("test-mail {MEMBER}"))?;
        assert!(!refusal.status.success() && refusal.stderr.contains(words), "{refusal:?}");
        assert!(refusal.stderr.len() < 1000, "{refusal:?}");
        let shown = refusal.stderr + &self.server.process.stderr();
        assert!(!shown.contains(KEY) && !shown.contains(SESSION_TOKEN), "{shown}");
        Ok(())
    }
}

fn peek_at_head(connection: &TcpStream) -> Result<String> {
    wait_for("a request's head", || {
        let mut start = [0; 4096];
        let length = connection.peek(&mut start)?;
        let start = String::from_utf8_lossy(&start[..length]).to_lowercase();
        Ok(start.split_once("\r\n\r\n").map(|(head, _)| format!("{head}\r\n")))
    })
}

fn reply(status: u16, headers: &[&str], body: impl ToString) -> String {
    let (headers, body) = (headers.iter().flat_map(|line| [*line, "\r\n"]).collect::<String>(), body.to_string());
    format!("HTTP/1.1 {status} \r\n{headers}Content-Length: {}\r\nConnection: close\r\n\r\n{body}", body.len())
}

fn expect_head(call: &Call, path: &str, parts: &[&str]) {
    assert!(call.head.starts_with(&format!("post {path} ")), "{}", call.head);
    for part in parts.iter().chain(&["content-type: application/json\r", "user-agent: tyler/"]) {
        assert!(call.head.contains(part), "no {part} in {}", call.head);
    }
}

#[test]
fn resend_is_retried_after_its_wait_under_the_same_idempotency_key() -> Result<()> {
    let error =
        |status: u16, name: &str, message: &str| json!({ "statusCode": status, "name": name, "message": message });
    let replies = [
        reply(429, &["retry-after: 3"], error(429, "rate_limit_exceeded", "Too many requests")),
        reply(200, &[], json!({ "id": "1" })),
        reply(403, &[], error(403, "validation_error", "The domain is not verified")),
    ];
    let mailer = Mailer::start("resend", &replies)?;
    let (calls, text) = mailer.deliver_link("/text")?;
    expect_head(&calls[0], "/emails", &[&format!("authorization: bearer {KEY}\r"), "idempotency-key: "]);
    assert_eq!(calls[0].head, calls[1].head);
    assert!(calls[1].at - calls[0].at >= Duration::from_secs(3));
    assert_eq!(calls[0].body, json!({ "from": SENDER, "to": [MEMBER], "subject": "Your link", "text": text }));
    mailer.expect_refusal("403 validation_error: The domain is not verified")
}

#[test]
fn sendgrid_gets_the_link_with_all_tracking_off() -> Result<()> {
    let errors = |message: &str| json!({ "errors": [{ "message": message, "field": null }] });
    let replies = [
        reply(429, &["X-RateLimit-Reset: 1"], errors("too many requests")),
        reply(202, &["X-Message-Id: 1"], ""),
        reply(403, &[], errors("The sender is not verified")),
    ];
    let mailer = Mailer::start("sendgrid", &replies)?;
    let (calls, text) = mailer.deliver_link("/content/0/value")?;
    expect_head(&calls[0], "/v3/mail/send", &[&format!("authorization: bearer {KEY}\r")]);
    let off = json!({ "enable": false });
    let expected = json!({
        "personalizations": [{ "to": [{ "email": MEMBER }] }],
        "from": { "email": "door@example.com", "name": "Door, front" },
        "subject": "Your link",
        "content": [{ "type": "text/plain", "value": text }],
        "tracking_settings": {
            "click_tracking": { "enable": false, "enable_text": false },
            "open_tracking": off, "subscription_tracking": off, "ganalytics": off,
        },
    });
    assert_eq!(calls[0].body, expected);
    mailer.expect_refusal("403: The sender is not verified")
}

#[test]
fn postmark_gets_the_link_with_all_tracking_off() -> Result<()> {
    let replies = [
        reply(503, &[], "<h1>Maintenance</h1>"),
        reply(200, &[], json!({ "ErrorCode": 0, "Message": "OK", "MessageID": "1" })),
        reply(422, &[], json!({ "ErrorCode": 406, "Message": "The recipient is inactive" })),
    ];
    let mailer = Mailer::start("postmark", &replies)?;
    let (calls, text) = mailer.deliver_link("/TextBody")?;
    expect_head(&calls[0], "/email", &[&format!("x-postmark-server-token: {KEY}\r"), "accept: application/json\r"]);
    let expected = json!({
        "From": SENDER, "To": MEMBER, "Subject": "Your link", "TextBody": text,
        "MessageStream": "outbound", "TrackLinks": "None", "TrackOpens": false,
    });
    assert_eq!(calls[0].body, expected);
    mailer.expect_refusal("422 ErrorCode 406: The recipient is inactive")
}

#[test]
fn ses_gets_a_signed_request_and_its_refusal_loses_the_session_token() -> Result<()> {
    let quoting = json!({ "message": format!("Expected\nx-amz-security-token:{SESSION_TOKEN}") });
    let replies = [
        reply(429, &["x-amzn-ErrorType: TooManyRequestsException"], json!({ "message": "Slow down" })),
        reply(200, &[], json!({ "MessageId": "1" })),
        reply(403, &["x-amzn-ErrorType: ses#InvalidSignatureException:http://example.com/"], quoting),
    ];
    let mailer = Mailer::start("ses", &replies)?;
    let (calls, text) = mailer.deliver_link("/Content/Simple/Body/Text/Data")?;
    let signed = "/eu-west-1/ses/aws4_request, signedheaders=content-type;host;x-amz-date;x-amz-security-token, ";
    expect_head(&calls[0], "/v2/email/outbound-emails", &["credential=akid/", signed, SESSION_TOKEN]);
    assert!(!calls[0].head.contains(KEY));
    let utf8 = |data: &str| json!({ "Data": data, "Charset": "UTF-8" });
    let expected = json!({
        "FromEmailAddress": SENDER,
        "Destination": { "ToAddresses": [MEMBER] },
        "Content": { "Simple": { "Subject": utf8("Your link"), "Body": { "Text": utf8(&text) } } },
    });
    assert_eq!(calls[0].body, expected);
    mailer.expect_refusal("403 InvalidSignatureException: Expected x-amz-security-token:[secret]")
}

#[test]
fn each_service_gets_a_french_mail_as_utf8_with_its_link_whole() -> Result<()> {
    for (driver, subject, text) in [
        ("resend", "/subject", "/text"),
        ("sendgrid", "/subject", "/content/0/value"),
        ("postmark", "/Subject", "/TextBody"),
        ("ses", "/Content/Simple/Subject/Data", "/Content/Simple/Body/Text/Data"),
    ] {
        let mailer = Mailer::start(driver, &[reply(200, &[], "{}")])?;
        let browser = mailer.scene.browser(&mailer.scene.member)?.with_header("Accept-Language: fr");
        browser.ask_for_link(&mailer.server.url("/")?, MEMBER)?;
        let body = &mailer.calls(1)?[0].body;
        let [subject, text] = [subject, text].map(|part| body.pointer(part).and_then(Value::as_str).unwrap());
        assert!(subject == "Votre lien" && text.contains("ne l’avez pas demandé"), "{body}");
        assert_eq!(browser.authorize(&links_in(text)[0])?.status, 200);
    }
    Ok(())
}

#[test]
fn a_redirect_a_huge_reply_and_a_hangup_each_give_one_short_error() -> Result<()> {
    // Were all of it read, this would be JSON, and only its message would show.
    let huge = json!({ "message": "long", "padding": "x".repeat(1 << 20) });
    let mailer = Mailer::start("resend", &[reply(307, &["Location: /elsewhere"], ""), reply(500, &[], huge)])?;
    for words in ["answered 307", "\"padding\":\"xxx", "cannot reach http://127.0.0.1"] {
        mailer.expect_refusal(words)?;
    }
    assert_eq!(mailer.calls(3)?.len(), 3);
    Ok(())
}

#[test]
fn the_button_and_the_command_each_leave_an_audit_entry() -> Result<()> {
    let accepted = reply(202, &[], "");
    let mailer = Mailer::start("sendgrid", &[accepted.clone(), accepted])?;
    let (server, browser) = (&mailer.server, mailer.scene.browser(&mailer.scene.member)?);
    browser.authorize(&login_link(server)?)?;
    browser.submit(&browser.get(&server.url("/admin")?)?, "/admin/setup/mail", &[])?;
    assert!(server.command("test-mail other@example.com")?.contains("other@example.com was accepted"));
    let entries = browser.get(&server.url("/admin/audit.json?action=mail.tested")?)?.json()?;
    let entries = entries.as_array().unwrap();
    let by_member = |subject: &str| entries.iter().find(|e| e["subject"] == subject).map(|e| e["actor"] == MEMBER);
    assert_eq!((entries.len(), by_member(MEMBER), by_member("other@example.com")), (2, Some(true), Some(false)));
    Ok(())
}

#[test]
fn the_test_mail_shows_an_smtp_servers_reply_to_a_wrong_password() -> Result<()> {
    let scene = Scene::new()?;
    let relay = scene.lab.host("relay")?;
    let _smtp = SmtpServer::start(&relay, "starttls", &scene.authority)?;
    let server = scene.server_with(&[
        ("EMAIL_DRIVER", "smtp"),
        ("SMTP_HOST", &relay.v4.to_string()),
        ("SMTP_PORT", SmtpServer::PORT),
        ("SMTP_USER", "door@example.com"),
        ("SMTP_PASS", KEY),
        ("CA_FILE", &scene.authority.install_on(&scene.server_host)?),
    ])?;
    let refusal = server.try_command(&format!("test-mail {MEMBER}"))?;
    assert!(!refusal.status.success() && !refusal.stderr.contains(KEY), "{refusal:?}");
    assert!(refusal.stderr.contains("535") && refusal.stderr.contains("credentials invalid"), "{refusal:?}");
    Ok(())
}
