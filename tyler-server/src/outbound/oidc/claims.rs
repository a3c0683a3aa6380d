//! What an ID token or the userinfo endpoint says of a person.

use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::{Fault, http};
use crate::access::oidc::{Account, Provider};

/// In bytes, as OpenID Connect has it.
const MAX_SUBJECT: usize = 255;

#[derive(Deserialize)]
pub struct Claims {
    sub: String,
    email: Option<Value>,
    email_verified: Option<Value>,
    groups: Option<Value>,
}

impl Claims {
    pub async fn of_userinfo(client: &reqwest::Client, url: &Url, access_token: &str) -> Result<Self, Fault> {
        let request = client.get(url.clone()).bearer_auth(access_token);
        let body = http::fetch(request, url, "let this client read it, or put the claims in the ID token").await?;
        serde_json::from_slice(&body).map_err(|_| {
            Fault::Provider(format!(
                "{url} gave no claims in plain JSON; have the provider neither sign nor encrypt them"
            ))
        })
    }

    pub fn is_incomplete(&self, provider: &Provider) -> bool {
        !self.has_email() || (provider.member_group.is_some() && self.groups().is_none())
    }

    pub fn complete(&mut self, userinfo: Self) -> Result<(), Fault> {
        if userinfo.sub != self.sub {
            let why = "the userinfo is of another subject than the ID token; check how the provider sets the claim sub";
            return Err(Fault::Provider(why.into()));
        }
        // Both or neither: that one address is verified says nothing of another.
        if !self.has_email() && userinfo.email().is_some() {
            (self.email, self.email_verified) = (userinfo.email, userinfo.email_verified);
        }
        if self.groups().is_none() {
            self.groups = userinfo.groups;
        }
        Ok(())
    }

    pub fn into_account(self) -> Result<Account, Fault> {
        if !(1..=MAX_SUBJECT).contains(&self.sub.len()) || self.sub.contains(char::is_control) {
            return Err(Fault::Provider(format!(
                "the subject is not one line of 1 to {MAX_SUBJECT} bytes; check how the provider sets the claim sub"
            )));
        }
        Ok(Account {
            email: self.email().and_then(|email| email.parse().ok()),
            is_email_verified: self.email_verified.as_ref().is_some_and(|said| *said == true || *said == "true"),
            groups: self.groups(),
            subject: self.sub,
        })
    }

    fn email(&self) -> Option<&str> {
        self.email.as_ref()?.as_str()
    }

    fn has_email(&self) -> bool {
        self.email().is_some_and(|email| !email.is_empty()) && self.email_verified.is_some()
    }

    /// A claim of any other shape counts as missing, and so removes nobody.
    fn groups(&self) -> Option<Vec<String>> {
        match self.groups.as_ref()? {
            Value::String(only) => Some(vec![only.clone()]),
            Value::Array(groups) => groups.iter().map(|group| group.as_str().map(str::to_owned)).collect(),
            _ => None,
        }
    }
}
