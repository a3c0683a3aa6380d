//! What mail says. Whoever intercepts one must not learn what is protected, so it says almost nothing.

use crate::access::Email;
use crate::access::language::{Argument, Language};
use crate::config::base_url::BaseUrl;
use crate::crypto::token::{Token, hex, random};

/// Plain text, in short lines. In English it is ASCII.
pub struct Mail {
    /// The same for every attempt, so that a second copy can be recognised.
    pub id: String,
    pub to: Email,
    pub subject: String,
    pub text: String,
}

pub struct Recipient {
    pub email: Email,
    pub language: Language,
}

impl Mail {
    /// `subject` and `text` are the ids of messages.
    fn new(Recipient { email, language }: Recipient, subject: &str, text: &str, values: &[(&str, Argument)]) -> Self {
        let (subject, text) = (language.message(subject, &[]), language.message(text, values) + "\n");
        Self { id: hex(&random::<16>()), to: email, subject, text }
    }

    pub fn link(to: Recipient, site: &BaseUrl, token: &Token) -> Self {
        Self::new(to, "mail-link-subject", "mail-link", &[("link", site.link(token).into()), front_page(site)])
    }

    pub fn invitation(to: Recipient, site: &BaseUrl) -> Self {
        Self::new(to, "mail-invitation-subject", "mail-invitation", &[front_page(site)])
    }

    pub fn test(to: Recipient) -> Self {
        Self::new(to, "mail-test-subject", "mail-test", &[])
    }

    pub fn decision_wanted(to: Recipient, site: &BaseUrl) -> Self {
        Self::new(to, "mail-decision-subject", "mail-decision", &[front_page(site)])
    }

    pub fn idle_reminder(to: Recipient, site: &BaseUrl) -> Self {
        Self::new(to, "mail-reminder-subject", "mail-idle-reminder", &[front_page(site)])
    }

    pub fn reminder(to: Recipient, site: &BaseUrl) -> Self {
        Self::new(to, "mail-reminder-subject", "mail-reminder", &[front_page(site)])
    }

    /// For a member whom only the OpenID provider lets renew. The front page names it to anyone.
    pub fn reminder_by_provider(to: Recipient, site: &BaseUrl, name: &str) -> Self {
        Self::new(to, "mail-reminder-subject", "oidc-mail-reminder", &[front_page(site), ("name", name.into())])
    }
}

fn front_page(site: &BaseUrl) -> (&'static str, Argument) {
    ("site", format!("{site}/").into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::testing::member;
    use crate::crypto::token::TokenMint;

    const SITE: &str = "https://door.example.com";

    /// Every mail, and the link that the first one holds.
    fn mails(language: Language) -> ([Mail; 6], String) {
        let (site, token) = (SITE.parse().unwrap(), TokenMint::new("secret".into()).mint());
        let to = || Recipient { email: member(), language };
        let mails = [
            Mail::link(to(), &site, &token),
            Mail::invitation(to(), &site),
            Mail::decision_wanted(to(), &site),
            Mail::idle_reminder(to(), &site),
            Mail::reminder(to(), &site),
            Mail::test(to()),
        ];
        (mails, site.link(&token))
    }

    /// Members may have filters for them.
    #[test]
    fn english_mails_read_as_they_always_have() {
        let (mails, link) = mails(Language::English);
        let expected = [
            format!(
                "Your link|Open this link from the network you want to authorize:\n\n{link}\n\n\
                 If you did not ask for it, ignore this mail.\nFor next time, bookmark {SITE}/\n"
            ),
            format!(
                "Your invitation|You have been invited. Enter this email address here:\n\n{SITE}/\n\n\
                 Bookmark that page for next time.\n"
            ),
            format!("Your decision is needed|Something is waiting for your decision. Sign in here:\n\n{SITE}/\n"),
            format!(
                "Time to renew|Something you authorized ends soon, because it has not been used.\n\
                 To keep it, use it again, or sign in here and renew it:\n\n{SITE}/\n"
            ),
            format!("Time to renew|Something you authorized ends soon. To renew it, sign in here:\n\n{SITE}/\n"),
            "Test mail|This is a test of the mail settings. There is nothing to do.\n".into(),
        ];
        assert_eq!(mails.map(|mail| format!("{}|{}", mail.subject, mail.text)), expected);
    }

    #[test]
    fn in_every_language_a_link_has_its_own_line_and_nothing_clings_to_an_address() {
        for language in Language::ALL {
            let (mails, link) = mails(language);
            assert!(mails[0].text.lines().any(|line| line == link), "{}", mails[0].text);
            for Mail { subject, text, .. } in &mails[..5] {
                assert!(text.split_whitespace().any(|word| word == format!("{SITE}/")), "{text}");
                assert!(!text.contains(['{', '$']) && !subject.contains('\n'), "{subject}: {text}");
            }
        }
    }
}
