//! Why no certificate came, as a cause and a remedy.

use instant_acme::{Error, Problem};

use super::http::is_unanswered;
use crate::access::time::Seconds;

const LONGEST_DETAIL: usize = 400;

#[derive(Debug)]
pub struct Failure {
    pub reason: String,
    /// The wait that the authority asked for, or 0.
    pub retry_after: Seconds,
}

impl From<String> for Failure {
    fn from(reason: String) -> Self {
        Self { reason, retry_after: 0 }
    }
}

/// The end of a problem's type, such as `rateLimited`.
pub fn kind(problem: &Problem) -> &str {
    problem.r#type.as_deref().unwrap_or_default().trim_start_matches("urn:ietf:params:acme:error:")
}

pub fn explain(error: &Error, directory: &str) -> String {
    match error {
        Error::Api(problem) => format!("the authority refused: {}; {}", detail(problem), remedy(problem)),
        _ if is_unanswered(error) => format!(
            "cannot reach the authority at {directory}: {}; if this lasts, check the network, the clock, \
             ACME_DIRECTORY and CA_FILE",
            tidy(&error.to_string())
        ),
        Error::Timeout(_) => format!("the authority at {directory} took too long; if this lasts, see its status page"),
        other => format!(
            "{directory} does not answer as an ACME authority should: {}; check ACME_DIRECTORY",
            tidy(&other.to_string())
        ),
    }
}

pub fn explain_validation(name: &str, problem: &Problem) -> String {
    format!("the authority could not validate {}: {}; {}", tidy(name), detail(problem), remedy(problem))
}

fn remedy(problem: &Problem) -> &'static str {
    match kind(problem) {
        "dns" => "give the name an A or AAAA record with this server's address",
        "connection" => {
            "open port 443 to everyone in each firewall and router on the way, and check that every A and AAAA \
             record of the name leads to this server"
        }
        "tls" | "unauthorized" | "incorrectResponse" => {
            "open port 443 to everyone, and check that every A and AAAA record of the name leads to this server, with \
             no proxy or CDN in between"
        }
        "caa" => "allow this authority in the domain's CAA record",
        "rateLimited" => "the server waits as long as the authority asks",
        "rejectedIdentifier" | "unsupportedIdentifier" => "correct the name in BASE_URL, IPV4_HOST or IPV6_HOST",
        "invalidContact" | "unsupportedContact" | "invalidEmail" => "correct ACME_EMAIL, or remove it",
        "externalAccountRequired" => {
            "set ACME_DIRECTORY to an authority that needs no external account, or use TLS_CERT"
        }
        "serverInternal" | "badNonce" => "if this lasts, see the authority's status page",
        _ => "do what it asks, or set ACME_DIRECTORY to another authority",
    }
}

fn detail(problem: &Problem) -> String {
    let details = problem.detail.iter().chain(problem.subproblems.iter().filter_map(|it| it.detail.as_ref()));
    let details = details.map(String::as_str).collect::<Vec<_>>().join(": ");
    tidy(if details.is_empty() { kind(problem) } else { &details })
}

/// The authority's words go to terminals and logs.
fn tidy(text: &str) -> String {
    let text: String = text.chars().take(LONGEST_DETAIL).map(|it| if it.is_control() { ' ' } else { it }).collect();
    text.trim().trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_refusal_is_short_and_printable_and_ends_with_its_remedy() {
        let detail = format!("no\u{1b}[2J\n{}", "\u{e9}".repeat(5000));
        let problem = json!({ "type": "urn:ietf:params:acme:error:invalidContact", "detail": detail });
        let text = explain(&Error::Api(serde_json::from_value(problem).unwrap()), "https://ca.test/");
        assert!(text.ends_with("correct ACME_EMAIL, or remove it"), "{text}");
        assert!(text.chars().count() < 500 && !text.contains(char::is_control), "{text}");
    }
}
