//! The client of an ACME authority (RFC 8555). It makes one attempt; the service decides when.

mod advice;
mod certificate;
mod failure;
mod http;

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use instant_acme::{
    AccountBuilder, AuthorizationStatus, ChallengeType, Error, Identifier, NewAccount, NewOrder, Order, OrderStatus,
    RetryPolicy,
};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

pub use self::advice::Window;
pub use self::certificate::{Certificate, Issued};
pub use self::failure::Failure;
use self::http::{Http, is_unanswered};
use crate::access::time::Seconds;
use crate::clock::now;
use crate::config::acme::Settings;
use crate::config::tls::ExtraRoots;

/// For the validations, and again for the certificate.
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(120));

/// An account as it is stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub directory: String,
    pub url: String,
    /// PKCS #8, in base64.
    key: String,
    email: Option<String>,
}

pub struct Authority<'a> {
    settings: &'a Settings,
    http: Http,
}

impl<'a> Authority<'a> {
    pub fn new(settings: &'a Settings, roots: &ExtraRoots) -> Result<Self, Failure> {
        let http = Http::new(&settings.directory, roots).map_err(|error| format!("{error:#}"))?;
        Ok(Self { settings, http })
    }

    /// The window, if the authority gives one, and the wait that it asks for before the next question, or 0.
    pub async fn advice(&self, certificate: &Certificate) -> Result<(Option<Window>, Seconds), Failure> {
        let Some(id) = &certificate.id else { return Ok((None, 0)) };
        let window = advice::ask(&self.http, &self.settings.directory, id).await.map_err(|it| self.failure(&it))?;
        Ok((window, self.http.retry_after()))
    }

    /// Orders a certificate. It makes `account` if this authority knows none, and that lasts even if the order fails.
    pub async fn order(&self, account: &mut Option<Account>, old: Option<&Certificate>) -> Result<Order, Failure> {
        let outcome = async {
            if let Some(known) = account.as_mut().filter(|it| it.directory == self.settings.directory) {
                match async { self.place(&self.sign_in(known).await?, old).await }.await {
                    Err(error) if is_account_lost(&error) => {
                        tracing::warn!("the ACME account {} no longer works; making a new one", known.url);
                    }
                    outcome => return outcome,
                }
            }
            let (session, new) = self.register().await?;
            *account = Some(new);
            self.place(&session, None).await
        };
        outcome.await.map_err(|error| self.failure(&error))
    }

    /// Has each name validated, and fetches the certificate. `offer` must serve a challenge's certificate at once.
    pub async fn complete(&self, mut order: Order, offer: impl Fn(&str, CertifiedKey)) -> Result<Certificate, Failure> {
        if let Err(error) = self.validate(&mut order, offer).await {
            let mut failure = self.failure(&error);
            if failure.retry_after == 0
                && let Some(reason) = failed_validation(&mut order).await
            {
                failure.reason = reason;
            }
            return Err(failure);
        }
        let request = certificate::request(&self.settings.names);
        let (request, key) = request.map_err(|error| format!("cannot make a key for the certificate: {error}"))?;
        order.finalize_csr(&request).await.map_err(|error| self.failure(&error))?;
        let chain = order.poll_certificate(&POLLING).await.map_err(|error| self.failure(&error))?;
        let Settings { directory, names, .. } = self.settings.clone();
        let certificate = Certificate::try_from(Issued { directory, names, obtained_at: now(), chain, key });
        certificate.map_err(|error| self.failure(&Error::Other(format!("its certificate is unusable: {error}").into())))
    }

    fn builder(&self) -> AccountBuilder {
        instant_acme::Account::builder_with_http(Box::new(self.http.clone()))
    }

    fn email(&self) -> Option<String> {
        self.settings.email.as_ref().map(ToString::to_string)
    }

    fn contact(&self) -> Option<String> {
        self.settings.email.as_ref().map(|email| format!("mailto:{email}"))
    }

    async fn register(&self) -> Result<(instant_acme::Account, Account), Error> {
        let (contact, directory) = (self.contact(), self.settings.directory.clone());
        let contact = Vec::from_iter(contact.as_deref());
        let wanted = NewAccount { contact: &contact, terms_of_service_agreed: true, only_return_existing: false };
        let (session, credentials) = self.builder().create(&wanted, directory.clone(), None).await?;
        let key = STANDARD.encode(credentials.private_key().secret_pkcs8_der());
        let account = Account { directory, url: session.id().to_owned(), key, email: self.email() };
        Ok((session, account))
    }

    async fn sign_in(&self, account: &mut Account) -> Result<instant_acme::Account, Error> {
        let key = STANDARD.decode(&account.key).map_err(|_| Error::KeyRejected)?;
        let session = self.builder().from_parts(account.url.clone(), key.into(), account.directory.clone()).await?;
        if account.email != self.email() {
            let contact = self.contact();
            // A contact is not worth a certificate, and the next order tries again.
            match session.update_contacts(&Vec::from_iter(contact.as_deref())).await {
                Ok(()) => account.email = self.email(),
                Err(error) if is_account_lost(&error) || self.http.retry_after() > 0 => return Err(error),
                Err(error) => tracing::warn!("ACME_EMAIL was not changed: {}", self.failure(&error).reason),
            }
        }
        Ok(session)
    }

    async fn place(&self, session: &instant_acme::Account, old: Option<&Certificate>) -> Result<Order, Error> {
        let names: Vec<_> = self.settings.names.iter().cloned().map(Identifier::Dns).collect();
        // An order that names what it replaces is spared the authority's rate limits.
        if let Some(id) = old.filter(|old| old.suits(self.settings)).and_then(|old| old.id.clone()) {
            match session.new_order(&NewOrder::new(&names).replaces(id)).await {
                // It may not know the field, or after a restore have replaced that certificate already.
                Err(error) if self.http.retry_after() == 0 && !is_account_lost(&error) && !is_unanswered(&error) => {
                    tracing::debug!("ordering without naming the old certificate: {error}");
                }
                outcome => return outcome,
            }
        }
        session.new_order(&NewOrder::new(&names)).await
    }

    async fn validate(&self, order: &mut Order, offer: impl Fn(&str, CertifiedKey)) -> Result<(), Error> {
        let mut authorizations = order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let mut authorization = authorization?;
            let name = authorization.identifier().to_string();
            if !self.settings.names.contains(&name) {
                return Err(Error::Other("it asks for proof of a name that was not ordered".into()));
            }
            if authorization.status != AuthorizationStatus::Pending {
                continue;
            }
            let challenge = authorization.challenge(ChallengeType::TlsAlpn01);
            let mut challenge = challenge.ok_or(Error::Unsupported("the challenge tls-alpn-01"))?;
            let answer = certificate::for_challenge(&name, challenge.key_authorization().digest().as_ref());
            offer(&name, answer.map_err(|error| Error::Other(error.into()))?);
            challenge.set_ready().await?;
        }
        match order.poll_ready(&POLLING).await? {
            OrderStatus::Ready => Ok(()),
            _ => Err(Error::Other("it gave up the order without a reason".into())),
        }
    }

    fn failure(&self, error: &Error) -> Failure {
        Failure { reason: failure::explain(error, &self.settings.directory), retry_after: self.http.retry_after() }
    }
}

/// An order says only that it failed. The name and the cause are in one of its authorizations.
async fn failed_validation(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    loop {
        let mut authorization = authorizations.next().await?.ok()?;
        let state = authorization.refresh().await.ok()?;
        if let Some(problem) = state.challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
            return Some(failure::explain_validation(&state.identifier().to_string(), problem));
        }
    }
}

fn is_account_lost(error: &Error) -> bool {
    match error {
        Error::KeyRejected => true,
        Error::Api(problem) => match failure::kind(problem) {
            "accountDoesNotExist" => true,
            "unauthorized" => problem.detail.as_ref().is_some_and(|detail| detail.contains("deactivated")),
            _ => false,
        },
        _ => false,
    }
}
