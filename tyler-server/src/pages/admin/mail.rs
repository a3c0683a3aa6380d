//! The test mail.

use axum::http::StatusCode;

use super::{Admin, Answer, Notice, sentence};

/// Mails the admin who asks, and shows the provider's own words if it refuses.
pub async fn send_test(who: Admin) -> Answer {
    match who.app.outbox.send_test_as(who.actor(), who.member.clone()).await {
        Ok(outcome) => Ok(who.redirect("/admin", &outcome)),
        Err(error) => Err(Notice::new(
            StatusCode::FAILED_DEPENDENCY,
            "The test mail was not sent",
            sentence(&format!("sending failed: {}", error.to_string().trim_end_matches('.'))),
        )),
    }
}
