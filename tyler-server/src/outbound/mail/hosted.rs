//! The drivers that post mail to a hosted service's HTTP API.

use jiff::Timestamp;
use tyler_settings::Reader;
use tyler_settings::net::read_body;
use url::Url;

use super::vendor::Vendor;
use super::{ATTEMPT_TIMEOUT, Letter, SendError, Sender};
use crate::clock::now;
use crate::outbound::{ExtraRoots, origin};

const MAX_REPLY_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub struct Settings {
    vendor: Vendor,
    url: Url,
    sender: Sender,
}

impl Settings {
    /// `sender_alias` is the driver's own name for `EMAIL_FROM`.
    pub(super) fn read(
        reader: &mut Reader,
        read_vendor: fn(&mut Reader) -> Option<Vendor>,
        sender_alias: Option<&str>,
    ) -> Option<Self> {
        let vendor = read_vendor(reader);
        let sender = Sender::read(reader, sender_alias);
        let origin = reader.convert("EMAIL_API_URL", origin);
        let vendor = vendor?;
        let usual = Url::parse(&vendor.endpoint());
        let url = usual.and_then(|usual| origin.as_ref().unwrap_or(&usual).join(usual.path()));
        let url = url.map_err(|error| reader.problem("AWS_REGION", format!("{error}; write it like eu-west-1")));
        Some(Self { vendor, url: url.ok()?, sender: sender? })
    }

    pub(super) fn driver_name(&self) -> &'static str {
        self.vendor.driver_name()
    }
}

pub struct Hosted {
    client: reqwest::Client,
    settings: Settings,
}

impl Hosted {
    pub fn new(settings: &Settings, roots: &ExtraRoots) -> anyhow::Result<Self> {
        Ok(Self { client: roots.http_client(ATTEMPT_TIMEOUT)?, settings: settings.clone() })
    }

    pub async fn send(&self, letter: &Letter) -> Result<(), SendError> {
        let Settings { vendor, url, sender } = &self.settings;
        let body = vendor.body(sender, letter).to_string();
        let headers = vendor.headers(url, letter, &body, Timestamp::now());
        let request = self.client.post(url.clone()).body(body);
        let request = headers.into_iter().fold(request, |request, (name, value)| request.header(name, value));
        let mut reply = request.send().await.map_err(|error| {
            let error = anyhow::Error::new(error);
            SendError::passing(format!(
                "cannot reach {}: {}; check the network, EMAIL_API_URL and CA_FILE",
                url.origin().ascii_serialization(),
                error.root_cause()
            ))
        })?;
        // The mail is accepted; a body that breaks off must not cause a second copy.
        if reply.status().is_success() {
            return Ok(());
        }
        let body = read_body(&mut reply, MAX_REPLY_BYTES, None).await.unwrap_or_else(|partial| partial.received);
        Err(vendor.refusal(reply.status(), reply.headers(), &String::from_utf8_lossy(&body), now()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::SETTINGS;
    use crate::outbound::mail::MailSettings;

    /// Where mail would go, or what is wrong with the settings.
    fn endpoint(driver: &str, changes: &[(&str, &str)]) -> String {
        let keys = ["RESEND_API_KEY", "SENDGRID_API_KEY", "POSTMARK_SERVER_TOKEN", "AWS_SECRET_ACCESS_KEY"];
        let rest = [
            ("EMAIL_DRIVER", driver),
            ("EMAIL_FROM", "door@example.com"),
            ("AWS_REGION", "eu-west-1"),
            ("AWS_ACCESS_KEY_ID", "AKID"),
        ];
        let mut reader =
            Reader::from_pairs(&SETTINGS, &[&keys.map(|name| (name, "hush"))[..], &rest, changes].concat());
        match (MailSettings::read(&mut reader), reader.finish()) {
            (_, Err(problems)) => problems.to_string(),
            (MailSettings::Hosted(settings), Ok(())) => settings.url.into(),
            _ => panic!("{driver} was not chosen"),
        }
    }

    #[test]
    fn each_driver_knows_its_endpoint() {
        let old_sender = [("EMAIL_FROM", ""), ("RESEND_FROM", "door@example.com")];
        assert_eq!(endpoint("resend", &old_sender), "https://api.resend.com/emails");
        assert_eq!(endpoint("sendgrid", &[]), "https://api.sendgrid.com/v3/mail/send");
        assert_eq!(endpoint("postmark", &[]), "https://api.postmarkapp.com/email");
        assert_eq!(endpoint("ses", &[]), "https://email.eu-west-1.amazonaws.com/v2/email/outbound-emails");
        for origin in ["https://mail.example.com", "http://localhost:81", "http://[::1]:81"] {
            assert_eq!(endpoint("postmark", &[("EMAIL_API_URL", origin)]), format!("{origin}/email"));
        }
    }

    #[test]
    fn a_bad_setting_is_named_and_not_repeated() {
        for (driver, name, value) in [
            ("resend", "RESEND_API_KEY", ""),
            ("sendgrid", "SENDGRID_API_KEY", "hush\nhush"),
            ("postmark", "EMAIL_FROM", ""),
            ("ses", "AWS_REGION", "example.com/"),
            ("ses", "AWS_SECRET_ACCESS_KEY", ""),
            ("ses", "EMAIL_API_URL", "http://192.0.2.1"),
            ("ses", "EMAIL_API_URL", "http://localhost.example.com"),
            ("ses", "EMAIL_API_URL", "https://user:hush@example.com"),
            ("ses", "EMAIL_API_URL", "https://example.com/path"),
        ] {
            let problems = endpoint(driver, &[(name, value)]);
            assert!(problems.contains(&format!("{name}: ")) && !problems.contains("hush"), "{problems}");
        }
    }
}
