//! WebAuthn: challenges, and the checks of what an authenticator answers.
//!
//! Anyone may ask for a challenge, so the server keeps none: each travels in a sealed ticket. It remembers only those
//! that were answered well, and a restart, which forgets them, voids every ticket too.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use webauthn_rs::prelude::{
    DiscoverableAuthentication, Passkey as Key, PasskeyRegistration, PublicKeyCredential, RegisterPublicKeyCredential,
    Url, Uuid, Webauthn, WebauthnBuilder, WebauthnError,
};

use super::token::{TokenMint, hex, random};
use crate::access::passkey::{NewPasskey, Passkey};
use crate::access::time::{MINUTE, Seconds};
use crate::access::{Id, Session};

/// As long as the browser is told to wait.
const CHALLENGE_LIFETIME: Seconds = 5 * MINUTE;
/// In bytes, as WebAuthn has it.
const LONGEST_CREDENTIAL_ID: usize = 1023;
/// In bytes. It leaves room for an RSA key and an attestation's certificates.
const LONGEST_CREDENTIAL: usize = 16 << 10;

/// The purpose of a ticket for signing in. That of a ticket for adding a passkey is its session's hash.
const SIGNING_IN: &str = "signing in";

pub struct Verifier {
    pub host: String,
    pub origin: String,
    webauthn: Webauthn,
    /// Its secret lasts as long as `spent`.
    tickets: TokenMint,
    /// The seals of tickets that were used, each with a time by which it has expired.
    spent: Mutex<HashMap<String, Seconds>>,
    /// For each passkey whose latest try failed, when and why.
    refusals: Mutex<HashMap<Id, (Seconds, String)>>,
}

#[derive(Serialize)]
pub struct Challenge {
    /// For `navigator.credentials`, with bytes in base64url.
    options: Value,
    /// To be sent back with the answer.
    ticket: String,
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the challenge was used already, is too old, or is from before a restart")]
    Stale,
    #[error("the browser's answer cannot be read")]
    Unreadable,
    #[error("the authenticator cannot keep a passkey that it finds by itself")]
    NotDiscoverable,
    #[error("the authenticator names another member")]
    OtherUser,
    #[error("{}", in_words(.0))]
    Refused(#[from] WebauthnError),
}

fn in_words(error: &WebauthnError) -> String {
    match error {
        WebauthnError::InvalidRPOrigin => "the page was not opened at BASE_URL".into(),
        WebauthnError::UserNotVerified => "the device asked for no PIN, fingerprint or face".into(),
        WebauthnError::CredentialPossibleCompromise => {
            "its counter went back, so there may be a copy; remove it".into()
        }
        WebauthnError::CredentialBackupEligibilityInconsistent => {
            "it has moved to another kind of storage; they must add it again".into()
        }
        WebauthnError::AuthenticationFailure => "its signature is wrong".into(),
        other => other.to_string(),
    }
}

impl From<serde_json::Error> for Fault {
    fn from(_: serde_json::Error) -> Self {
        Self::Unreadable
    }
}

/// An authenticator's answer to a challenge for signing in, not checked yet.
pub struct Assertion(PublicKeyCredential);

impl Assertion {
    pub fn read(json: &str) -> Result<Self, Fault> {
        Ok(Self(serde_json::from_str(json)?))
    }

    pub fn credential_id(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.0.get_credential_id())
    }
}

impl Verifier {
    /// `name` is shown only to members who add a passkey.
    pub fn new(origin: &str, host: &str, name: &str) -> anyhow::Result<Self> {
        Ok(Self {
            webauthn: WebauthnBuilder::new(host, &Url::parse(origin)?)?.rp_name(name).build()?,
            host: host.into(),
            origin: origin.into(),
            tickets: TokenMint::new(hex(&random::<32>())),
            spent: Mutex::default(),
            refusals: Mutex::default(),
        })
    }

    /// An authenticator that holds one of `held` declines. Otherwise it replaces what it has under `user_handle`.
    pub fn challenge_to_add(
        &self,
        session: &Session,
        [user_handle, name]: [&str; 2],
        held: &[&Passkey],
        now: Seconds,
    ) -> Result<Challenge, Fault> {
        let handle = user_handle.parse().map_err(|_| Fault::Unreadable)?;
        let (options, state) = self.webauthn.start_passkey_registration(handle, name, name, None)?;
        let mut options = serde_json::to_value(options.public_key)?;
        options["authenticatorSelection"] =
            json!({"residentKey": "required", "requireResidentKey": true, "userVerification": "required"});
        options["excludeCredentials"] =
            held.iter().map(|passkey| json!({"type": "public-key", "id": passkey.credential_id})).collect();
        // Some authenticators fail on the crate's other extensions, and each answer is checked for verification anyway.
        options["extensions"] = json!({"credProps": true});
        self.challenge(&session.token_hash.0, options, &(user_handle, state), now)
    }

    pub fn check_new(&self, session: &Session, ticket: &str, answer: &str, now: Seconds) -> Result<NewPasskey, Fault> {
        let (user_handle, state): (String, PasskeyRegistration) = self.state(&session.token_hash.0, ticket, now)?;
        let answer: RegisterPublicKeyCredential = serde_json::from_str(answer)?;
        if answer.extensions.cred_props.as_ref().is_some_and(|properties| properties.rk == Some(false)) {
            return Err(Fault::NotDiscoverable);
        }
        let key = self.webauthn.finish_passkey_registration(&answer, &state)?;
        let credential = serde_json::to_string(&key)?;
        if !(1..=LONGEST_CREDENTIAL_ID).contains(&key.cred_id().len()) || credential.len() > LONGEST_CREDENTIAL {
            return Err(Fault::Unreadable);
        }
        self.spend(ticket, now)?;
        let credential_id = URL_SAFE_NO_PAD.encode(key.cred_id());
        Ok(NewPasskey { credential_id, user_handle, host: self.host.clone(), credential })
    }

    /// It names no passkey, and is alike for everyone.
    pub fn challenge_to_sign_in(&self, now: Seconds) -> Result<Challenge, Fault> {
        let (mut options, state) = self.webauthn.start_discoverable_authentication()?;
        options.public_key.extensions = None;
        self.challenge(SIGNING_IN, serde_json::to_value(options.public_key)?, &state, now)
    }

    /// Returns the passkey's credential with its new counter.
    pub fn check(&self, passkey: &Passkey, ticket: &str, answer: &Assertion, now: Seconds) -> Result<String, Fault> {
        let outcome = self.verify(passkey, ticket, &answer.0, now);
        match &outcome {
            Ok(_) => self.refusals.lock().remove(&passkey.id),
            Err(fault) => self.refusals.lock().insert(passkey.id, (now, fault.to_string())),
        };
        outcome
    }

    /// Whether a challenge for signing in can still be answered. That says nothing about any passkey.
    pub fn is_fresh(&self, ticket: &str, now: Seconds) -> bool {
        self.state::<DiscoverableAuthentication>(SIGNING_IN, ticket, now).is_ok()
    }

    pub fn last_refusal(&self, passkey: Id) -> Option<(Seconds, String)> {
        self.refusals.lock().get(&passkey).cloned()
    }

    fn verify(
        &self,
        passkey: &Passkey,
        ticket: &str,
        answer: &PublicKeyCredential,
        now: Seconds,
    ) -> Result<String, Fault> {
        let (state, mut key): (_, Key) =
            (self.state(SIGNING_IN, ticket, now)?, serde_json::from_str(&passkey.credential)?);
        let (handle, _) = self.webauthn.identify_discoverable_authentication(answer)?;
        if passkey.user_handle.parse::<Uuid>().ok() != Some(handle) {
            return Err(Fault::OtherUser);
        }
        let result = self.webauthn.finish_discoverable_authentication_v2(answer, state, &key)?;
        self.spend(ticket, now)?;
        key.update_credential(&result);
        Ok(serde_json::to_string(&key)?)
    }

    fn challenge(
        &self,
        purpose: &str,
        options: Value,
        state: &impl Serialize,
        now: Seconds,
    ) -> Result<Challenge, Fault> {
        let claim = URL_SAFE_NO_PAD.encode(serde_json::to_vec(state)?);
        Ok(Challenge { options, ticket: self.tickets.ticket(purpose, &claim, now + CHALLENGE_LIFETIME) })
    }

    fn state<T: DeserializeOwned>(&self, purpose: &str, ticket: &str, now: Seconds) -> Result<T, Fault> {
        let claim = self.tickets.redeem(purpose, ticket, now).filter(|_| !self.spent.lock().contains_key(seal(ticket)));
        let state = URL_SAFE_NO_PAD.decode(claim.ok_or(Fault::Stale)?).map_err(|_| Fault::Stale)?;
        Ok(serde_json::from_slice(&state)?)
    }

    /// Succeeds once, even in a race.
    fn spend(&self, ticket: &str, now: Seconds) -> Result<(), Fault> {
        let mut spent = self.spent.lock();
        spent.retain(|_, &mut expired_by| expired_by > now);
        spent.insert(seal(ticket).into(), now + CHALLENGE_LIFETIME).map_or(Ok(()), |_| Err(Fault::Stale))
    }
}

fn seal(ticket: &str) -> &str {
    ticket.rsplit('.').next().unwrap_or_default()
}
