//! Mail: what it says, and the drivers that carry it. A driver makes one attempt; the outbox retries.

mod hosted;
mod message;
mod sigv4;
mod smtp;
mod vendor;

use std::io::Write;
use std::time::Duration;

pub use self::message::{Mail, Recipient};
use crate::config::mail::MailSettings;
use crate::config::tls::ExtraRoots;

/// The longest that one attempt to send may take.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, thiserror::Error)]
pub enum SendError {
    /// Worth another attempt, though not before `wait`.
    #[error("{reason}")]
    Transient { reason: String, wait: Duration },
    #[error("{0}")]
    Permanent(String),
}

impl SendError {
    pub fn no_mail() -> Self {
        Self::Permanent("EMAIL_DRIVER is none, so this server sends no mail; choose a driver and restart it".into())
    }

    fn transient(reason: String) -> Self {
        Self::Transient { reason, wait: Duration::ZERO }
    }
}

pub enum Driver {
    None,
    Log,
    Smtp(Box<smtp::Smtp>),
    Hosted(Box<hosted::Hosted>),
}

impl Driver {
    pub fn new(settings: &MailSettings, roots: &ExtraRoots) -> anyhow::Result<Self> {
        Ok(match settings {
            MailSettings::None => Self::None,
            MailSettings::Log => Self::Log,
            MailSettings::Smtp(settings) => Self::Smtp(Box::new(smtp::Smtp::new(settings, roots)?)),
            MailSettings::Hosted(settings) => Self::Hosted(Box::new(hosted::Hosted::new(settings, roots)?)),
        })
    }

    pub async fn send(&self, mail: &Mail) -> Result<(), SendError> {
        let attempt = async {
            match self {
                Self::None => Err(SendError::no_mail()),
                // Standard output, not the log: the link is a secret.
                Self::Log => writeln!(std::io::stdout(), "To: {}\nSubject: {}\n\n{}", mail.to, mail.subject, mail.text)
                    .map_err(|error| SendError::Permanent(format!("cannot print the mail: {error}"))),
                Self::Smtp(smtp) => smtp.send(mail).await,
                Self::Hosted(hosted) => hosted.send(mail).await,
            }
        };
        tokio::time::timeout(ATTEMPT_TIMEOUT, attempt).await.unwrap_or_else(|_| {
            Err(SendError::transient(
                "no answer within 30 seconds; check the host and port, and that outgoing mail is not blocked".into(),
            ))
        })
    }
}
