//! Amazon's Signature Version 4, for a JSON `POST` to SES.
//!
//! Not `aws-sigv4`: it needs a newer Rust than the oldest that Tyler promises to build with.

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use crate::config::mail::hosted::AwsCredentials;
use crate::crypto::token::{hex, hmac_sha256};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";

impl AwsCredentials {
    /// The signed headers and `authorization`. `path` must need no escaping.
    pub fn headers(&self, host: &str, path: &str, body: &str, at: Timestamp) -> Vec<(&'static str, String)> {
        let (day, time) = (at.strftime("%Y%m%d").to_string(), at.strftime("%Y%m%dT%H%M%SZ").to_string());
        // In alphabetical order, as the signature requires.
        let mut headers =
            vec![("content-type", "application/json".into()), ("host", host.into()), ("x-amz-date", time.clone())];
        headers.extend(self.session_token.clone().map(|token| ("x-amz-security-token", token)));
        let lines: String = headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let names = headers.iter().map(|header| header.0).collect::<Vec<_>>().join(";");
        let request = format!("POST\n{path}\n\n{lines}\n{names}\n{}", hex(&Sha256::digest(body)));

        let parts = [day.as_str(), &self.region, "ses", "aws4_request"];
        let scope = parts.join("/");
        let first_key = format!("AWS4{}", self.secret).into_bytes();
        let key = parts.iter().fold(first_key, |key, part| hmac_sha256(&key, part.as_bytes()).to_vec());
        let claim = format!("{ALGORITHM}\n{time}\n{scope}\n{}", hex(&Sha256::digest(request)));
        let signature = hex(&hmac_sha256(&key, claim.as_bytes()));
        let credential = format!("{}/{scope}", self.key_id);
        headers.push((
            "authorization",
            format!("{ALGORITHM} Credential={credential}, SignedHeaders={names}, Signature={signature}"),
        ));
        headers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_is_the_one_that_botocore_makes() {
        let aws = AwsCredentials {
            region: "us-east-1".into(),
            key_id: "AKID".into(),
            secret: "testsecret".into(),
            session_token: None,
        };
        let body = concat!(
            r#"{"FromEmailAddress":"a@example.com","Destination":{"ToAddresses":["b@example.com"]},"#,
            r#""Content":{"Simple":{"Subject":{"Data":"s"},"Body":{"Text":{"Data":"t"}}}}}"#
        );
        let at = "2026-01-01T00:00:00Z".parse().unwrap();
        let mut headers = aws.headers("email.us-east-1.amazonaws.com", "/v2/email/outbound-emails", body, at);
        assert_eq!(
            headers.pop().unwrap().1,
            "AWS4-HMAC-SHA256 Credential=AKID/20260101/us-east-1/ses/aws4_request, \
             SignedHeaders=content-type;host;x-amz-date, \
             Signature=4c5b6f5c8b26045059fa76c10b3c3d8f10059b3b00a378d16128bf9f1db3ff21"
        );
    }
}
