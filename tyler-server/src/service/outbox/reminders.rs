//! Mail that no request asks for: reminders to members, and word to approvers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::{FIRST_RETRY, LONGEST_RETRY, Outbox};
use crate::access::time::MINUTE;
use crate::access::{Edit, Email, Grant, GrantState, Id};
use crate::clock::now;
use crate::outbound::mail::{Mail, SendError};

impl Outbox {
    /// Tells members of standing grants that end soon, one mail for all of a member's, until shutdown.
    pub async fn remind(self: Arc<Self>) {
        let (service, policy) = (&self.service, &self.service.settings.policy);
        let interval = Duration::from_secs((policy.reminder_lead() / 4).clamp(1, 10 * MINUTE));
        loop {
            let mut due: BTreeMap<Email, Vec<_>> = BTreeMap::new();
            // A reminder that cannot be noted would be sent again each round.
            let can_note = service.storage_fault().is_none();
            for grant in service.state().due_a_reminder(policy, now()).filter(|_| can_note) {
                if let Some(member) = &grant.member {
                    due.entry(member.clone()).or_default().push((grant.id, grant.ends_at));
                }
            }
            for (member, grants) in due {
                // After a transient failure the grants are still due at the next round.
                if let Err(SendError::Transient { wait, .. }) = self.attempt(&self.reminder_for(&member)).await {
                    if !self.sleep_before_retry(Some(wait.min(LONGEST_RETRY))).await {
                        return;
                    }
                    continue;
                }
                let _ = service.note(move |edit| edit.note_reminded(&grants)).await;
            }
            if !self.sleep_before_retry(Some(interval)).await {
                return;
            }
        }
    }

    pub fn reminder_for(&self, member: &Email) -> Mail {
        let (settings, to) = (&self.service.settings, self.recipient(member, None));
        match (&settings.policy.provider, self.service.state().last_in_group(&settings.policy, member)) {
            (Some(provider), Some(_)) if provider.member_group.is_some() => {
                Mail::reminder_by_provider(to, &settings.base_url, &provider.name)
            }
            _ => Mail::reminder(to, &settings.base_url),
        }
    }

    /// Tells approvers of waiting requests, until shutdown. What was told is stored, so a restart loses no mail.
    pub async fn notify_approvers(self: Arc<Self>) {
        let (service, mut audit_events) = (&self.service, self.service.audit_events());
        // So that one approver's full mailbox, or a new approver, does not bring the others another mail.
        let mut told: BTreeSet<(Id, Email)> = BTreeSet::new();
        loop {
            let (mut waiting, mut due) = (Vec::new(), BTreeMap::<Email, Vec<Id>>::new());
            {
                let state = service.state();
                for request in state.requests(now()).filter(|request| !request.warned) {
                    waiting.push((request.id, request.ends_at));
                    let untold = state
                        .deciders(&service.settings.policy, request, now())
                        .filter(|&approver| !told.contains(&(request.id, approver.clone())));
                    untold.for_each(|approver| due.entry(approver.clone()).or_default().push(request.id));
                }
                told.retain(|(id, _)| state.grants.get(id).is_some_and(|it| it.state == GrantState::Pending));
            }
            let mut is_done = true;
            for (approver, requests) in due {
                let mail = Mail::decision_wanted(self.recipient(&approver, None), &service.settings.base_url);
                match self.attempt(&mail).await {
                    Err(SendError::Transient { .. }) => is_done = false,
                    _ => told.extend(requests.into_iter().map(|id| (id, approver.clone()))),
                }
            }
            let known = told.clone();
            let mark = move |edit: &mut Edit| {
                // The approvers may have changed meanwhile.
                let all_know = |request: &Grant| {
                    let mut deciders = edit.state.deciders(edit.policy, request, edit.now);
                    deciders.all(|it| known.contains(&(request.id, it.clone())))
                };
                waiting.retain(|(id, _)| edit.state.grants.get(id).is_some_and(all_know));
                edit.note_reminded(&waiting);
            };
            let is_done = is_done && service.note(mark).await.is_ok();
            let news = async {
                tokio::select! {
                    _ = audit_events.recv(), if is_done => {}
                    () = service.deciders_change.notified() => {}
                    () = tokio::time::sleep(10 * FIRST_RETRY), if !is_done => {}
                }
            };
            if service.stopping.run_until_cancelled(news).await.is_none() {
                return;
            }
        }
    }
}
