//! The settings of the drivers that post to a hosted service.

use tyler_settings::Reader;
use url::Url;

use super::Sender;
use crate::config::origin::origin;

#[derive(Clone)]
pub struct Settings {
    pub vendor: Vendor,
    pub url: Url,
    pub sender: Sender,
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

#[derive(Clone)]
pub struct AwsCredentials {
    pub region: String,
    pub key_id: String,
    pub secret: String,
    pub session_token: Option<String>,
}

/// A service, with its credentials.
#[derive(Clone)]
pub enum Vendor {
    Resend(String),
    SendGrid(String),
    Postmark(String),
    Ses(AwsCredentials),
}

impl Vendor {
    pub fn resend(reader: &mut Reader) -> Option<Self> {
        required(reader, "RESEND_API_KEY", "create one at Resend, with sending access").map(Self::Resend)
    }

    pub fn sendgrid(reader: &mut Reader) -> Option<Self> {
        required(reader, "SENDGRID_API_KEY", "create one at SendGrid, with Mail Send access").map(Self::SendGrid)
    }

    pub fn postmark(reader: &mut Reader) -> Option<Self> {
        required(reader, "POSTMARK_SERVER_TOKEN", "copy it from your Postmark server's API tokens").map(Self::Postmark)
    }

    pub fn ses(reader: &mut Reader) -> Option<Self> {
        reader.require("AWS_REGION", "name the region in which the sender is verified, such as eu-west-1");
        // The region becomes part of a host name.
        let region = reader.convert("AWS_REGION", |text| {
            let is_name = text.len() < 64 && text.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '-'));
            is_name.then(|| text.to_owned()).ok_or("this is not a region; write it like eu-west-1")
        });
        let remedy = "create an access key that is allowed ses:SendEmail";
        let key_id = required(reader, "AWS_ACCESS_KEY_ID", remedy);
        let secret = required(reader, "AWS_SECRET_ACCESS_KEY", remedy);
        let session_token = reader.convert("AWS_SESSION_TOKEN", credential);
        Some(Self::Ses(AwsCredentials { region: region?, key_id: key_id?, secret: secret?, session_token }))
    }

    pub fn driver_name(&self) -> &'static str {
        match self {
            Self::Resend(_) => "resend",
            Self::SendGrid(_) => "sendgrid",
            Self::Postmark(_) => "postmark",
            Self::Ses(_) => "ses",
        }
    }

    pub fn endpoint(&self) -> String {
        match self {
            Self::Resend(_) => "https://api.resend.com/emails".into(),
            Self::SendGrid(_) => "https://api.sendgrid.com/v3/mail/send".into(),
            Self::Postmark(_) => "https://api.postmarkapp.com/email".into(),
            Self::Ses(aws) => format!("https://email.{}.amazonaws.com/v2/email/outbound-emails", aws.region),
        }
    }
}

fn required(reader: &mut Reader, name: &str, remedy: &str) -> Option<String> {
    reader.require(name, remedy);
    reader.convert(name, credential)
}

fn credential(text: &str) -> Result<String, &'static str> {
    let fits_a_header = text.chars().all(|c| c.is_ascii_graphic());
    fits_a_header.then(|| text.to_owned()).ok_or("it holds a space or a character outside ASCII; copy it again")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::SETTINGS;
    use crate::config::mail::MailSettings;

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
