//! The test mail.

use axum::http::StatusCode;

use super::{Admin, Answer, Notice, sentence};

pub async fn send_test(who: Admin) -> Answer {
    let failed = |problem| Notice::new(StatusCode::FAILED_DEPENDENCY, "The test mail was not sent", problem);
    Ok(who.redirect("/admin", &attempt(&who).await.map_err(failed)?))
}

/// Mails the admin who asks, and gives the provider's own words if it refuses.
pub async fn attempt(who: &Admin) -> Result<String, String> {
    let outcome = who.app.outbox.send_test(who.actor(), who.member.clone()).await;
    outcome.map_err(|error| sentence(&format!("sending failed: {}", error.to_string().trim_end_matches('.'))))
}
