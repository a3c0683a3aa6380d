//! Mail that no request asks for: reminders to members, and word to approvers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::outbox::{FIRST_RETRY, LONGEST_RETRY};
use super::{Letter, Outbox, SendError};
use crate::access::time::MINUTE;
use crate::access::{Email, Id};
use crate::service::now;

impl Outbox {
    /// Tells members of standing grants that end soon, one mail for all of a member's, until shutdown.
    pub async fn remind(self: Arc<Self>) {
        let (service, policy) = (&self.service, &self.service.settings.policy);
        let interval = Duration::from_secs((policy.reminder_lead() / 4).clamp(1, 10 * MINUTE));
        loop {
            let mut due: BTreeMap<Email, Vec<_>> = BTreeMap::new();
            for grant in service.state().due_a_reminder(policy, now()) {
                if let Some(member) = &grant.member {
                    due.entry(member.clone()).or_default().push((grant.id, grant.ends_at));
                }
            }
            for (member, grants) in due {
                // After a passing failure the grants are still due at the next round.
                if let Err(SendError::Passing { wait, .. }) =
                    self.attempt(&Letter::reminder(member, &service.settings.base_url)).await
                {
                    if !self.rest(Some(wait.min(LONGEST_RETRY))).await {
                        return;
                    }
                    continue;
                }
                let _ = service.note(move |edit| edit.note_reminded(&grants)).await;
            }
            if !self.rest(Some(interval)).await {
                return;
            }
        }
    }

    /// Tells approvers of waiting requests, until shutdown. What was told is stored, so a restart loses no mail.
    pub async fn tell_approvers(self: Arc<Self>) {
        let (service, mut happenings) = (&self.service, self.service.happenings());
        // Of the requests not yet marked, so that one approver's full mailbox does not bring the others a mail each round.
        let mut told: BTreeSet<(Id, Email)> = BTreeSet::new();
        loop {
            let (mut waiting, mut due) = (Vec::new(), BTreeMap::<Email, Vec<Id>>::new());
            {
                let state = service.state();
                for request in state.requests(now()).filter(|request| !request.warned) {
                    waiting.push((request.id, request.ends_at));
                    let untold =
                        state.deciders(request).filter(|&approver| !told.contains(&(request.id, approver.clone())));
                    untold.for_each(|approver| due.entry(approver.clone()).or_default().push(request.id));
                }
            }
            told.retain(|(id, _)| waiting.iter().any(|request| request.0 == *id));
            let mut is_done = true;
            for (approver, requests) in due {
                match self.attempt(&Letter::decision_wanted(approver.clone(), &service.settings.base_url)).await {
                    Err(SendError::Passing { .. }) => is_done = false,
                    _ => told.extend(requests.into_iter().map(|id| (id, approver.clone()))),
                }
            }
            let is_done = is_done && service.note(move |edit| edit.note_reminded(&waiting)).await.is_ok();
            let news = async {
                if is_done { drop(happenings.recv().await) } else { tokio::time::sleep(10 * FIRST_RETRY).await }
            };
            if service.stopping.run_until_cancelled(news).await.is_none() {
                return;
            }
        }
    }
}
