//! What differs between the hosted mail services: requests, and what their refusals mean.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use reqwest::StatusCode;
use reqwest::header::HeaderMap;
use serde_json::{Value, json};
use url::{Position, Url};

use super::{Mail, SendError};
use crate::access::time::Seconds;
use crate::config::mail::Sender;
use crate::config::mail::hosted::Vendor;

/// At four bytes each, this many characters fit the 75 bytes of an encoded word.
const CHARACTERS_IN_A_WORD: usize = 11;

impl Vendor {
    /// Plain text only: Resend and SES track nothing in it, and the other two are told not to.
    pub fn body(&self, sender: &Sender, Mail { to, subject, text, .. }: &Mail) -> Value {
        match self {
            Self::Resend(_) => json!({ "from": sender.to_string(), "to": [to], "subject": subject, "text": text }),
            Self::SendGrid(_) => {
                let mut from = json!({ "email": sender.address });
                if let Some(name) = &sender.name {
                    from["name"] = json!(name);
                }
                json!({
                    "personalizations": [{ "to": [{ "email": to }] }],
                    "from": from,
                    "subject": subject,
                    "content": [{ "type": "text/plain", "value": text }],
                    "tracking_settings": {
                        "click_tracking": { "enable": false, "enable_text": false },
                        "open_tracking": { "enable": false },
                        "subscription_tracking": { "enable": false },
                        "ganalytics": { "enable": false },
                    },
                })
            }
            Self::Postmark(_) => json!({
                "From": sender.to_string(), "To": to, "Subject": subject, "TextBody": text,
                "MessageStream": "outbound", "TrackLinks": "None", "TrackOpens": false,
            }),
            Self::Ses(_) => json!({
                "FromEmailAddress": in_ascii(sender),
                "Destination": { "ToAddresses": [to] },
                "Content": { "Simple": {
                    "Subject": { "Data": subject, "Charset": "UTF-8" },
                    "Body": { "Text": { "Data": text, "Charset": "UTF-8" } },
                } },
            }),
        }
    }

    pub fn headers(&self, url: &Url, mail: &Mail, body: &str, at: Timestamp) -> Vec<(&'static str, String)> {
        let json = |name| (name, "application/json".to_owned());
        let bearer = |key| ("authorization", format!("Bearer {key}"));
        match self {
            Self::Resend(key) => vec![json("content-type"), bearer(key), ("idempotency-key", mail.id.clone())],
            Self::SendGrid(key) => vec![json("content-type"), bearer(key)],
            Self::Postmark(key) => vec![json("content-type"), json("accept"), ("x-postmark-server-token", key.clone())],
            Self::Ses(aws) => aws.headers(&url[Position::BeforeHost..Position::AfterPort], url.path(), body, at),
        }
    }

    /// What a reply other than 2xx means, in the service's own words.
    pub fn refusal(&self, status: StatusCode, headers: &HeaderMap, body: &str, now: Seconds) -> SendError {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let seconds = |name| header(name).and_then(|value| value.parse::<Seconds>().ok());
        let reply: Value = serde_json::from_str(body).unwrap_or_default();
        let text = |name: &str| reply[name].as_str().map(str::to_owned);
        let (kind, message, reset) = match self {
            Self::Resend(_) => (text("name"), text("message"), seconds("ratelimit-reset")),
            Self::SendGrid(_) => {
                let errors = reply["errors"].as_array().into_iter().flatten();
                let messages: Vec<_> = errors.filter_map(|error| error["message"].as_str()).collect();
                let reset = seconds("x-ratelimit-reset").map(|time| time.saturating_sub(now));
                (None, (!messages.is_empty()).then(|| messages.join("; ")), reset)
            }
            Self::Postmark(_) => {
                (reply["ErrorCode"].as_u64().map(|code| format!("ErrorCode {code}")), text("Message"), None)
            }
            Self::Ses(_) => {
                let kind = header("x-amzn-errortype").and_then(|kind| kind.split(':').next()?.rsplit('#').next());
                (kind.map(str::to_owned), text("message").or_else(|| text("Message")), None)
            }
        };
        let is_throttled = status == StatusCode::TOO_MANY_REQUESTS;
        let is_transient = match (self, kind.as_deref()) {
            (Self::Resend(_), Some("concurrent_idempotent_requests")) => true,
            (Self::Resend(_), Some("daily_quota_exceeded" | "monthly_quota_exceeded")) => false,
            _ => is_throttled || status.is_server_error(),
        };
        let kind = kind.map(|kind| format!(" {kind}")).unwrap_or_default();
        let message = message.as_deref().unwrap_or(body.trim());
        let reason = format!("{} answered {}{kind}: {message}", self.driver_name(), status.as_u16());
        let reason = self.without_secrets(reason.trim_end_matches([':', ' ']));
        if !is_transient {
            return SendError::Permanent(reason);
        }
        // The rate limit's headers come with every reply, and say how long to wait only with a 429.
        let wait = seconds("retry-after").or(reset.filter(|_| is_throttled)).unwrap_or(0);
        SendError::Transient { reason, wait: Duration::from_secs(wait) }
    }

    /// A refusal may quote the request: SES does, session token included, when a signature is wrong.
    fn without_secrets(&self, reason: &str) -> String {
        let secrets = match self {
            Self::Resend(key) | Self::SendGrid(key) | Self::Postmark(key) => [Some(key), None],
            Self::Ses(aws) => [Some(&aws.secret), aws.session_token.as_ref()],
        };
        secrets.into_iter().flatten().fold(reason.to_owned(), |reason, secret| reason.replace(secret, "[secret]"))
    }
}

/// SES takes a name outside ASCII only as the encoded words of RFC 2047.
fn in_ascii(sender: &Sender) -> String {
    let Some(name) = sender.name.as_ref().filter(|name| !name.is_ascii()) else { return sender.to_string() };
    let characters: Vec<char> = name.chars().collect();
    let word = |part: &[char]| format!("=?UTF-8?B?{}?= ", STANDARD.encode(String::from_iter(part)));
    format!("{}<{}>", characters.chunks(CHARACTERS_IN_A_WORD).map(word).collect::<String>(), sender.address)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::mail::hosted::AwsCredentials;

    const NOW: Seconds = 1_000;

    /// The seconds to wait, if there is to be another attempt.
    fn retry(vendor: &Vendor, status: u16, headers: &[(&'static str, &str)], body: &str) -> Option<u64> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        match vendor.refusal(StatusCode::from_u16(status).unwrap(), &headers, body, NOW) {
            SendError::Transient { wait, .. } => Some(wait.as_secs()),
            SendError::Permanent(_) => None,
        }
    }

    fn vendors() -> [Vendor; 4] {
        let key = || "hush".to_owned();
        let aws = AwsCredentials { region: "eu-west-1".into(), key_id: key(), secret: key(), session_token: None };
        [Vendor::Resend(key()), Vendor::SendGrid(key()), Vendor::Postmark(key()), Vendor::Ses(aws)]
    }

    #[test]
    fn throttling_and_outages_are_retried_and_refusals_are_not() {
        for vendor in vendors() {
            for status in [429, 500, 502, 503] {
                assert_eq!(retry(&vendor, status, &[], "<html>"), Some(0));
            }
            for status in [307, 400, 401, 403, 404, 409, 413, 422] {
                assert_eq!(retry(&vendor, status, &[], r#"{"ErrorCode":429}"#), None);
            }
        }
    }

    #[test]
    fn resends_error_name_outweighs_its_status() {
        for (status, name, outcome) in [
            (429, "rate_limit_exceeded", Some(0)),
            (429, "daily_quota_exceeded", None),
            (429, "monthly_quota_exceeded", None),
            (409, "concurrent_idempotent_requests", Some(0)),
            (409, "invalid_idempotent_request", None),
        ] {
            assert_eq!(retry(&vendors()[0], status, &[], &json!({ "name": name }).to_string()), outcome, "{name}");
        }
    }

    #[test]
    fn each_wait_hint_is_read_in_its_own_unit() {
        let [resend, sendgrid, ..] = vendors();
        assert_eq!(retry(&resend, 429, &[("retry-after", "7"), ("ratelimit-reset", "3")], ""), Some(7));
        assert_eq!(retry(&resend, 429, &[("retry-after", "-1"), ("ratelimit-reset", "3")], ""), Some(3));
        assert_eq!(retry(&sendgrid, 429, &[("x-ratelimit-reset", "1030")], ""), Some(30));
        assert_eq!(retry(&sendgrid, 429, &[("x-ratelimit-reset", "990")], ""), Some(0));
        assert_eq!(retry(&sendgrid, 500, &[("x-ratelimit-reset", "1030")], ""), Some(0));
    }

    #[test]
    fn ses_gets_a_name_outside_ascii_encoded() {
        assert_eq!(in_ascii(&"T\u{fc}r <a@example.com>".parse().unwrap()), "=?UTF-8?B?VMO8cg==?= <a@example.com>");
    }
}
