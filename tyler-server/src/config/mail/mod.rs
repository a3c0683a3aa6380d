//! Which driver carries mail, and what it needs.

pub mod hosted;
mod sender;
pub mod smtp;

use tyler_settings::Reader;

use self::hosted::Vendor;
pub use self::sender::Sender;

#[derive(Clone)]
pub enum MailSettings {
    None,
    Log,
    Smtp(smtp::Settings),
    Hosted(Box<hosted::Settings>),
}

impl MailSettings {
    pub fn read(reader: &mut Reader) -> Self {
        type Read = fn(&mut Reader) -> Option<MailSettings>;
        let drivers: [(&str, Read); 7] = [
            ("none", |_| Some(Self::None)),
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
            Self::None => "none",
            Self::Log => "log",
            Self::Smtp(_) => "smtp",
            Self::Hosted(settings) => settings.driver_name(),
        }
    }
}
