//! The settings of the `smtp` driver.

use tyler_settings::Reader;

use super::Sender;

#[derive(Clone, Copy, PartialEq)]
pub enum Security {
    StartTls,
    Implicit,
    None,
}

#[derive(Clone)]
pub struct Settings {
    pub host: String,
    pub port: u16,
    pub security: Security,
    pub login: Option<(String, String)>,
    pub sender: Sender,
}

impl Settings {
    pub(super) fn read(reader: &mut Reader) -> Option<Self> {
        reader.require("SMTP_HOST", "name your mail provider's SMTP server");
        let host = reader.convert("SMTP_HOST", |text| match url::Host::parse(text) {
            Err(_) if text.parse::<std::net::Ipv6Addr>().is_err() => {
                Err("give the host name alone, and the port in SMTP_PORT")
            }
            _ => Ok(text.trim_matches(['[', ']']).to_owned()),
        });
        let port = reader.number("SMTP_PORT", 1, u16::MAX);
        let choices = [("starttls", Security::StartTls), ("implicit", Security::Implicit), ("none", Security::None)];
        let usual = if port == Some(465) { Security::Implicit } else { Security::StartTls };
        let security = reader.choice("SMTP_TLS", &choices).unwrap_or(usual);

        if reader.is_set("SMTP_USER") || reader.is_set("SMTP_PASS") {
            reader.require("SMTP_USER", "SMTP_PASS needs its user name");
            reader.require("SMTP_PASS", "SMTP_USER needs its password");
            if security == Security::None {
                reader.problem("SMTP_TLS", "none would send SMTP_PASS in the clear; use starttls or implicit");
            }
        }
        let user_as_sender = reader.text("SMTP_USER").and_then(|user| user.parse().ok());
        let sender = match user_as_sender {
            Some(user) if !reader.is_set("SMTP_FROM") && !reader.is_set("EMAIL_FROM") => user,
            _ => Sender::read(reader, Some("SMTP_FROM"))?,
        };
        let port = port.unwrap_or(match security {
            Security::StartTls => 587,
            Security::Implicit => 465,
            Security::None => 25,
        });
        Some(Self {
            host: host?,
            port,
            security,
            login: reader.text("SMTP_USER").zip(reader.text("SMTP_PASS")),
            sender,
        })
    }
}
