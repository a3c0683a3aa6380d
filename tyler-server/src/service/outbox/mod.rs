//! Sending off the request path, with retries.

mod idle;
mod reminders;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::access::language::{Language, Preference};
use crate::access::time::{HOUR, Seconds};
use crate::access::{Actor, Delivery, Email, Link, TokenHash};
use crate::clock::now;
use crate::crypto::token::random;
use crate::outbound::mail::{Driver, Mail, Recipient, SendError};
use crate::service::Service;

const MAX_PARALLEL_SENDS: usize = 4;
const MAX_WAITING_LINKS: usize = 10_000;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const LONGEST_REASON: usize = 400;

pub struct Outbox {
    service: Arc<Service>,
    driver: Driver,
    sending: Semaphore,
    /// Mail other than links goes out few at a time, so that a pile of invitations never holds up a link.
    posting: Semaphore,
    waiting_links: Arc<Semaphore>,
    failures: AtomicU64,
    last_failure: Mutex<Option<(Email, String)>>,
    failed_invitations: Mutex<BTreeMap<Email, (Seconds, String)>>,
}

impl Outbox {
    pub fn new(service: Arc<Service>) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            driver: Driver::new(&service.settings.mail, &service.settings.extra_roots)?,
            sending: Semaphore::new(MAX_PARALLEL_SENDS),
            posting: Semaphore::new(MAX_PARALLEL_SENDS / 2),
            waiting_links: Arc::new(Semaphore::new(MAX_WAITING_LINKS)),
            failures: AtomicU64::new(0),
            last_failure: Mutex::default(),
            failed_invitations: Mutex::default(),
            service,
        }))
    }

    /// Mails a link if `email` is a member's. The caller does the same work either way and learns nothing.
    ///
    /// Anybody can ask, so the language of their page is not stored.
    pub fn request_link(
        self: &Arc<Self>,
        email: Email,
        browser: TokenHash,
        address: IpAddr,
        is_known: bool,
        asked_in: Preference,
    ) {
        let outbox = self.clone();
        self.service.tasks.spawn(async move {
            // A random pause parts the database write from the answer, whose timing would otherwise show it.
            tokio::time::sleep(Duration::from_millis(10 + u64::from(random::<1>()[0]) / 4)).await;
            if !outbox.service.state().members.contains_key(&email) {
                return tracing::info!("a link was asked for by someone who is not a member; none was sent");
            }
            match outbox.waiting_links.clone().try_acquire_owned() {
                Ok(_place) => outbox.issue_link(email, browser, address, is_known, asked_in).await,
                Err(_) => tracing::warn!("no link for {email}: {MAX_WAITING_LINKS} are waiting to be sent already"),
            }
        });
    }

    /// Makes one attempt, and says what became of it.
    pub async fn send_test(&self, actor: Actor, to: Email) -> Result<String, SendError> {
        // Not an attempt, which would count as a failure.
        if matches!(self.driver, Driver::None) {
            return Err(SendError::no_mail());
        }
        self.attempt(&Mail::test(self.recipient(&to, None))).await?;
        if matches!(self.driver, Driver::Log) {
            return Ok("The test mail was printed on the server's output, not sent: EMAIL_DRIVER is log.".into());
        }
        let driver = self.service.settings.mail.driver_name();
        let outcome = format!("A test mail to {to} was accepted ({driver}). Check that it arrives, and not as spam.");
        let record = self.service.change(actor, move |edit| {
            edit.audit("mail.tested", to, driver);
            Ok(())
        });
        // A failure to record is logged where it happens, and the mail has gone.
        let _ = record.await;
        Ok(outcome)
    }

    /// Attempts that have failed since the start.
    pub fn failures(&self) -> u64 {
        self.failures.load(Ordering::Relaxed)
    }

    /// To whom the latest attempt went and why it failed, if it did.
    pub fn last_failure(&self) -> Option<(Email, String)> {
        self.last_failure.lock().clone()
    }

    /// Why the last invitation to each of these did not go out, until they use a link or the server restarts.
    pub fn failed_invitations(&self) -> BTreeMap<Email, String> {
        let (mut failed, state) = (self.failed_invitations.lock(), self.service.state());
        failed.retain(|email, (at, _)| {
            state.members.contains_key(email) && state.links_of(email).all(|link| link.used_at <= Some(*at))
        });
        failed.iter().map(|(email, (_, why))| (email.clone(), why.clone())).collect()
    }

    /// Sends in the background, and goes on trying for an hour. The first failure goes into the audit log.
    pub fn invite(self: &Arc<Self>, email: Email) {
        let (outbox, mail) =
            (self.clone(), Mail::invitation(self.recipient(&email, None), &self.service.settings.base_url));
        self.service.tasks.spawn(async move {
            let began = now();
            let (mut retries, mut has_failed) = (Retries::until(began + HOUR), false);
            let attempt = || async {
                let _turn = outbox.posting.acquire().await;
                outbox.attempt(&mail).await
            };
            while let Err(error) = attempt().await {
                let (pause, to, reason) = (retries.after(&error), email.clone(), error.to_string());
                let outlook = if pause.is_some() { "; it is being tried again" } else { "" };
                outbox.failed_invitations.lock().insert(to.clone(), (began, format!("{reason}{outlook}")));
                if !std::mem::replace(&mut has_failed, true) {
                    _ = outbox.service.note(move |edit| edit.audit("invitation.failed", to, reason)).await;
                }
                if !outbox.sleep_before_retry(pause).await {
                    return;
                }
            }
            outbox.failed_invitations.lock().remove(&email);
        });
    }

    fn recipient(&self, email: &Email, asked_in: Option<Preference>) -> Recipient {
        let stored = self.service.state().members.get(email).and_then(|member| member.language);
        Recipient { email: email.clone(), language: language_of_mail(stored, asked_in) }
    }

    async fn issue_link(
        &self,
        email: Email,
        browser: TokenHash,
        address: IpAddr,
        is_known: bool,
        asked_in: Preference,
    ) {
        let service = &self.service;
        let token = service.tokens.mint();
        let (hash, network) = (token.hash(), (!is_known).then(|| service.settings.policy.network_of(address)));
        let link = service
            .change(Actor::visitor(Some(address)), move |edit| edit.ask_for_link(&email, hash, Some(browser), network));
        match link.await {
            Ok(link) => {
                let to = self.recipient(&link.member, Some(asked_in));
                self.deliver_link(&Mail::link(to, &service.settings.base_url, &token), &link).await
            }
            Err(failure) => tracing::info!("no link was sent: {failure}"),
        }
    }

    async fn deliver_link(&self, mail: &Mail, link: &Link) {
        let note = |delivery, error| {
            let hash = link.token_hash.clone();
            self.service.note(move |edit| edit.note_delivery(&hash, delivery, error))
        };
        let mut retries = Retries::until(link.expires_at);
        loop {
            // A failure to take a note is logged where it happens, and must not stop the mail.
            let Err(error) = self.attempt(mail).await else { return drop(note(Delivery::Sent, None).await) };
            let pause = retries.after(&error);
            let _ =
                note(if pause.is_some() { Delivery::Sending } else { Delivery::Failed }, Some(error.to_string())).await;
            if !self.sleep_before_retry(pause).await
                || self.service.state().usable_link(&link.token_hash, now()).is_err()
            {
                return;
            }
        }
    }

    async fn attempt(&self, mail: &Mail) -> Result<(), SendError> {
        let _turn = self.sending.acquire().await;
        let mut outcome = self.driver.send(mail).await;
        match &mut outcome {
            Ok(()) => tracing::info!("sent mail to {}", mail.to),
            Err(SendError::Transient { reason, .. } | SendError::Permanent(reason)) => {
                self.failures.fetch_add(1, Ordering::Relaxed);
                *reason = sanitized(reason);
                tracing::warn!("mail to {} failed: {reason}", mail.to);
            }
        }
        *self.last_failure.lock() = outcome.as_ref().err().map(|error| (mail.to.clone(), error.to_string()));
        outcome
    }

    /// Returns whether to try again.
    async fn sleep_before_retry(&self, pause: Option<Duration>) -> bool {
        let Some(pause) = pause else { return false };
        self.service.stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_some()
    }
}

/// A provider's words as one short line. Spam filters quote the link they object to, so tokens are cut out.
fn sanitized(reason: &str) -> String {
    let words = reason.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    let words: Vec<&str> = words.map(|word| word.split_once("token=").map_or(word, |(before, _)| before)).collect();
    words.join(" ").chars().take(LONGEST_REASON).collect()
}

struct Retries {
    deadline: Seconds,
    backoff: Duration,
}

impl Retries {
    fn until(deadline: Seconds) -> Self {
        Self { deadline, backoff: FIRST_RETRY }
    }

    /// How long to wait before the next attempt, if there is to be one.
    fn after(&mut self, error: &SendError) -> Option<Duration> {
        let SendError::Transient { wait, .. } = error else { return None };
        let pause = self.backoff.max(*wait);
        self.backoff = (self.backoff * 2).min(LONGEST_RETRY);
        (now().saturating_add(pause.as_secs()) < self.deadline).then_some(pause)
    }
}

/// A choice by the switch outranks the stored language, which outranks the browser's.
fn language_of_mail(stored: Option<Language>, asked_in: Option<Preference>) -> Language {
    match asked_in {
        Some(Preference { language, is_chosen }) if is_chosen || stored.is_none() => language,
        _ => stored.unwrap_or_default(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_providers_reply_loses_its_tokens_and_line_breaks() {
        assert_eq!(
            sanitized("554 listed:\r\nhttps://example.com/verify?token=abc now"),
            "554 listed: https://example.com/verify? now"
        );
    }

    #[test]
    fn a_link_is_mailed_in_the_language_that_was_chosen_on_its_page() {
        use Language::{English, French, German};
        let french = |is_chosen| Some(Preference { language: French, is_chosen });
        assert_eq!(language_of_mail(Some(German), french(true)), French);
        assert_eq!(language_of_mail(Some(German), french(false)), German);
        assert_eq!(language_of_mail(None, french(false)), French);
        assert_eq!(language_of_mail(None, None), English);
    }
}
