//! The `smtp` driver.

use std::sync::Arc;

use mail_send::mail_builder::MessageBuilder;
use mail_send::mail_builder::headers::address::Address;
use mail_send::mail_builder::headers::content_type::ContentType;
use mail_send::mail_builder::headers::raw::Raw;
use mail_send::mail_builder::mime::MimePart;
use mail_send::{Credentials, Error, SmtpClient, SmtpClientBuilder};
use smtp_proto::{AUTH_LOGIN, AUTH_PLAIN, EhloResponse, Response};
use tokio::io::{AsyncRead, AsyncWrite};

use super::{ATTEMPT_TIMEOUT, Mail, SendError};
use crate::config::mail::Sender;
use crate::config::mail::smtp::{Security, Settings};
use crate::config::tls::ExtraRoots;

const MICROSOFT_ADVICE: &str = "; Microsoft 365 is turning passwords for SMTP off, so if yours is right, send through a relay \
    connector or Azure Communication Services, or choose another EMAIL_DRIVER";

pub struct Smtp {
    client: SmtpClientBuilder<String>,
    login: Option<Credentials<String>>,
    security: Security,
    sender: Sender,
}

impl Smtp {
    pub fn new(settings: &Settings, roots: &ExtraRoots) -> anyhow::Result<Self> {
        let Settings { host, port, security, login, sender } = settings.clone();
        let mut client =
            SmtpClientBuilder::new_with_tls_connector(host.clone(), port, Arc::new(roots.client_config()?).into())
                .implicit_tls(security == Security::Implicit)
                .helo_host(sender.address.domain())
                .say_ehlo(false)
                .timeout(ATTEMPT_TIMEOUT);
        if host.contains(':') {
            client.addr = format!("[{host}]:{port}");
        }
        Ok(Self { client, login: login.map(Credentials::from), security, sender })
    }

    pub async fn send(&self, mail: &Mail) -> Result<(), SendError> {
        let serving = async {
            match self.security {
                Security::None => self.transmit(self.client.connect_plain().await?, mail).await,
                Security::StartTls | Security::Implicit => self.transmit(self.client.connect().await?, mail).await,
            }
        };
        serving.await.map_err(|error| self.explain(error))
    }

    async fn transmit<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        mut client: SmtpClient<S>,
        mail: &Mail,
    ) -> Result<(), Error> {
        let offer = client.ehlo(&self.client.local_host).await?;
        if let Some(login) = &self.login {
            log_in(&mut client, login, offer).await?;
        }
        let message = MessageBuilder::new()
            .from(Address::new_address(self.sender.name.as_deref(), self.sender.address.as_str()))
            .to(mail.to.as_str())
            .subject(mail.subject.as_str())
            .message_id(format!("{}@{}", mail.id, self.sender.address.domain()))
            .header("Auto-Submitted", Raw::new("auto-generated"))
            .body(body(&mail.text));
        client.send(message).await?;
        // The mail is accepted; a failed goodbye must not cause a second copy.
        let _ = tokio::time::timeout(std::time::Duration::from_secs(1), client.quit()).await;
        Ok(())
    }

    fn explain(&self, error: Error) -> SendError {
        let server = &self.client.addr;
        match error {
            Error::UnexpectedReply(reply) | Error::AuthenticationFailed(reply) => {
                let advice = if refuses_passwords(&reply) { MICROSOFT_ADVICE } else { "" };
                let reason = format!("{server} answered {} {}{advice}", reply.code, reply.message);
                if reply.code < 500 { SendError::transient(reason) } else { SendError::Permanent(reason) }
            }
            Error::MissingStartTls => SendError::Permanent(format!(
                "{server} offers no STARTTLS, so nothing was sent; check SMTP_PORT and SMTP_TLS"
            )),
            Error::UnsupportedAuthMechanism => SendError::Permanent(format!(
                "{server} offers no way to log in with a password; check SMTP_USER and SMTP_PORT"
            )),
            Error::Tls(error) => {
                SendError::transient(format!("TLS with {server} failed: {error}; check SMTP_TLS and CA_FILE"))
            }
            error => SendError::transient(format!(
                "cannot talk to {server}: {error}; check SMTP_HOST, SMTP_PORT and SMTP_TLS"
            )),
        }
    }
}

/// Only ASCII is sent, so a server needs no 8BITMIME.
fn body(text: &str) -> MimePart<'static> {
    let part = |charset: &'static str| {
        MimePart::new(ContentType::new("text/plain").attribute("charset", charset), text.replace('\n', "\r\n"))
    };
    // 7bit keeps the link whole in the raw message. For other text the library chooses an encoding and applies it.
    if text.is_ascii() { part("us-ascii").transfer_encoding("7bit") } else { part("utf-8") }
}

/// The library would go on to other mechanisms after any refusal, and report only the last one.
async fn log_in<S: AsyncRead + AsyncWrite + Unpin>(
    client: &mut SmtpClient<S>,
    login: &Credentials<String>,
    mut offer: EhloResponse<String>,
) -> Result<(), Error> {
    let (offered, mut outcome) = (offer.auth_mechanisms, Err(Error::UnsupportedAuthMechanism));
    for mechanism in [AUTH_PLAIN, AUTH_LOGIN].into_iter().filter(|mechanism| offered & mechanism != 0) {
        offer.auth_mechanisms = mechanism;
        outcome = client.authenticate(login, &offer).await.map(drop);
        // Another mechanism cannot help a busy server or a wrong password.
        if !matches!(&outcome, Err(Error::AuthenticationFailed(reply)) if reply.code >= 500 && reply.code != 535 && !refuses_passwords(reply))
        {
            break;
        }
    }
    outcome
}

/// As Microsoft 365 words it.
fn refuses_passwords(reply: &Response<String>) -> bool {
    matches!((reply.code, reply.esc), (535, [5, 7, 139]) | (550, [5, 7, 30]))
}
