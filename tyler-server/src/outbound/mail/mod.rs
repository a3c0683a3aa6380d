//! Mail: what it says, and the drivers that carry it. A driver makes one attempt; the outbox retries.

mod hosted;
mod letter;
mod sigv4;
mod smtp;
mod vendor;

use std::io::Write;
use std::time::Duration;

pub use self::letter::Letter;
use crate::config::mail::MailSettings;
use crate::config::tls::ExtraRoots;

/// The longest that one attempt to send may take.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(30);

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
