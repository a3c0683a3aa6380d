//! Mail: what it says, the drivers that carry it, and the outbox that retries it.

mod hosted;
mod letter;
mod sigv4;
mod smtp;
mod vendor;

use std::fmt;
use std::io::Write;
use std::str::FromStr;
use std::time::Duration;

use tyler_settings::Reader;

pub use self::letter::Letter;
use self::vendor::Vendor;
use crate::access::Email;
use crate::outbound::ExtraRoots;

/// The longest that one attempt to send may take.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub enum MailSettings {
    Log,
    Smtp(smtp::Settings),
    Hosted(Box<hosted::Settings>),
}

impl MailSettings {
    pub fn read(reader: &mut Reader) -> Self {
        type Read = fn(&mut Reader) -> Option<MailSettings>;
        let drivers: [(&str, Read); 6] = [
            ("log", |_| Some(Self::Log)),
            ("smtp", |reader| smtp::Settings::read(reader).map(Self::Smtp)),
            ("resend", |reader| hosted::Settings::read(reader, Vendor::resend, Some("RESEND_FROM")).map(Self::hosted)),
            ("ses", |reader| hosted::Settings::read(reader, Vendor::ses, None).map(Self::hosted)),
            ("sendgrid", |reader| hosted::Settings::read(reader, Vendor::sendgrid, None).map(Self::hosted)),
            ("postmark", |reader| hosted::Settings::read(reader, Vendor::postmark, None).map(Self::hosted)),
        ];
        // The AWS settings are not a sign: other programs use them too.
        for (setting, driver) in [
            ("SMTP_HOST", "smtp"),
            ("RESEND_API_KEY", "resend"),
            ("SENDGRID_API_KEY", "sendgrid"),
            ("POSTMARK_SERVER_TOKEN", "postmark"),
        ] {
            if reader.is_set(setting) {
                reader.require("EMAIL_DRIVER", &format!("set it to {driver} to use {setting}"));
            }
        }
        reader.choice("EMAIL_DRIVER", &drivers).and_then(|read| read(reader)).unwrap_or(Self::Log)
    }

    fn hosted(settings: hosted::Settings) -> Self {
        Self::Hosted(Box::new(settings))
    }

    pub fn driver_name(&self) -> &'static str {
        match self {
            Self::Log => "log",
            Self::Smtp(_) => "smtp",
            Self::Hosted(settings) => settings.driver_name(),
        }
    }
}

/// The `From` of every mail.
#[derive(Debug, Clone)]
pub struct Sender {
    name: Option<String>,
    address: Email,
}

impl Sender {
    /// `EMAIL_FROM`, or the driver's own name for it.
    fn read(reader: &mut Reader, alias: Option<&str>) -> Option<Self> {
        let name = alias.filter(|alias| reader.is_set(alias)).unwrap_or("EMAIL_FROM");
        reader.require(name, "give the address that mail comes from");
        reader.parse(name)
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) if name.chars().all(|c| c.is_alphanumeric() || c == ' ') => {
                write!(f, "{name} <{}>", self.address)
            }
            Some(name) => write!(f, "\"{name}\" <{}>", self.address),
            None => write!(f, "{}", self.address),
        }
    }
}

impl FromStr for Sender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some((name, address)) = text.strip_suffix('>').and_then(|rest| rest.rsplit_once('<')) else {
            return Ok(Self { name: None, address: text.parse()? });
        };
        let name = name.trim().trim_matches('"');
        if name.contains(|c: char| c.is_control() || "\"\\<>".contains(c)) {
            return Err("the sender's name may hold no quotes, brackets or line breaks".into());
        }
        Ok(Self { name: (!name.is_empty()).then(|| name.to_owned()), address: address.parse()? })
    }
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum SendError {
    /// Worth another attempt, though not before `wait`.
    #[error("{reason}")]
    Passing { reason: String, wait: Duration },
    #[error("{0}")]
    Lasting(String),
}

impl SendError {
    fn passing(reason: String) -> Self {
        Self::Passing { reason, wait: Duration::ZERO }
    }
}

pub enum Driver {
    Log,
    Smtp(Box<smtp::Smtp>),
    Hosted(Box<hosted::Hosted>),
}

impl Driver {
    pub fn new(settings: &MailSettings, roots: &ExtraRoots) -> anyhow::Result<Self> {
        Ok(match settings {
            MailSettings::Log => Self::Log,
            MailSettings::Smtp(settings) => Self::Smtp(Box::new(smtp::Smtp::new(settings, roots)?)),
            MailSettings::Hosted(settings) => Self::Hosted(Box::new(hosted::Hosted::new(settings, roots)?)),
        })
    }

    pub async fn send(&self, letter: &Letter) -> Result<(), SendError> {
        let attempt = async {
            match self {
                // Standard output, not the log: the link is a secret.
                Self::Log => {
                    writeln!(std::io::stdout(), "To: {}\nSubject: {}\n\n{}", letter.to, letter.subject, letter.text)
                        .map_err(|error| SendError::Lasting(format!("cannot print the mail: {error}")))
                }
                Self::Smtp(smtp) => smtp.send(letter).await,
                Self::Hosted(hosted) => hosted.send(letter).await,
            }
        };
        tokio::time::timeout(ATTEMPT_TIMEOUT, attempt).await.unwrap_or_else(|_| {
            Err(SendError::passing(
                "no answer within 30 seconds; check the host and port, and that outgoing mail is not blocked".into(),
            ))
        })
    }
}
