//! What the provider sends back through the browser. Anyone can make it up.

use serde::Deserialize;
use tyler_spec::quoted;

use crate::access::oidc::Provider;
use crate::outbound::oidc::Fault;

/// In bytes.
const MAX_CODE: usize = 8192;
const SETTINGS: &str = "check OIDC_SCOPES, and this client's settings at the provider";
const LOG: &str = "look at the provider's log";
/// Those of RFC 6749, section 4.1.2.1, that are not about one person.
const ERRORS: [(&str, &str); 6] = [
    ("invalid_scope", SETTINGS),
    ("invalid_request", SETTINGS),
    ("unauthorized_client", SETTINGS),
    ("unsupported_response_type", SETTINGS),
    ("server_error", LOG),
    ("temporarily_unavailable", LOG),
];

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Answer {
    pub state: String,
    code: String,
    iss: Option<String>,
    error: Option<String>,
    error_description: Option<String>,
}

impl Answer {
    /// What the provider said, if the person cancelled or may not use this client.
    pub fn declined(&self) -> Option<String> {
        self.error.as_deref().filter(|error| *error == "access_denied").map(|error| self.said(error))
    }

    pub fn code(&self, provider: &Provider) -> Result<&str, Fault> {
        if let Some(other) = self.iss.as_ref().filter(|named| **named != provider.issuer) {
            return Err(Fault::Doubtful {
                why: format!("the answer is from the issuer {}; check OIDC_ISSUER", quoted(other)),
                hint: "the answer is from another issuer; check OIDC_ISSUER".into(),
            });
        }
        if let Some(error) = &self.error {
            return Err(match ERRORS.into_iter().find(|(known, _)| known == error) {
                Some((known, remedy)) => Fault::Doubtful {
                    why: format!("{}; {remedy}", self.said(error)),
                    hint: format!("the answer was {known}; {remedy}"),
                },
                None => Fault::Attempt(format!("{}; {SETTINGS}", self.said(error))),
            });
        }
        match self.code.len() {
            0 => Err(Fault::doubtful("the answer has no code; let this client use the authorization code flow")),
            1..=MAX_CODE => Ok(&self.code),
            _ => {
                Err(Fault::doubtful(format!("the code exceeds {MAX_CODE} bytes; have the provider issue shorter ones")))
            }
        }
    }

    fn said(&self, error: &str) -> String {
        let description = self.error_description.as_ref().map(|text| format!(": {}", quoted(text)));
        format!("the provider answered {}{}", quoted(error), description.unwrap_or_default())
    }
}
