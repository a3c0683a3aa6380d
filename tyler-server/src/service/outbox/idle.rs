//! Reminders of grants that will end for being idle.

use std::sync::Arc;
use std::time::Duration;

use super::{FIRST_RETRY, LONGEST_RETRY, Outbox};
use crate::outbound::mail::{Mail, SendError};

impl Outbox {
    /// Sends one mail for all of a member's, until shutdown. A grant's lead does not begin while its mail is retried.
    pub async fn remind_of_idle_grants(self: Arc<Self>) {
        let service = &self.service;
        while self.sleep_before_retry(service.idle_round()).await {
            // A reminder that cannot be stored would be sent again after a restart.
            let due = if service.storage_fault().is_none() { service.due_an_idle_reminder() } else { continue };
            for (member, grants) in due {
                let mail = Mail::idle_reminder(self.recipient(&member, None), &service.settings.base_url);
                let pause = match self.attempt(&mail).await {
                    Err(SendError::Transient { wait, .. }) => wait.clamp(FIRST_RETRY, LONGEST_RETRY),
                    _ => {
                        service.note_idle_reminded(&grants);
                        Duration::ZERO
                    }
                };
                if !self.sleep_before_retry(Some(pause)).await {
                    return;
                }
            }
        }
    }
}
