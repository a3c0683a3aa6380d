//! What the webhook is told. It only watches, so its failure can delay nothing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::mpsc;

use crate::access::Id;
use crate::access::time::Seconds;
use crate::clock::now;
use crate::outbound::webhook::Sender;
use crate::service::views::GrantView;
use crate::service::{AuditEvent, Service, Transport};

const MAX_WAITING: usize = 1000;

pub fn start(service: &Arc<Service>) -> anyhow::Result<()> {
    let Some(target) = service.settings.webhook.target.clone() else { return Ok(()) };
    // A receiver that was written for one signature may drop a post with two, and still answer 200.
    let sender = Sender::new(target, &service.settings.extra_roots, !service.has_served_before_0_4)?;
    let (queue, mut waiting) = mpsc::channel::<Value>(MAX_WAITING);
    let mut watcher = Watcher { service: service.clone(), queue, started_at: now(), away: BTreeSet::new() };
    let mut audit_events = service.audit_events();
    let mut looks = tokio::time::interval(Duration::from_secs((service.settings.webhook.offline_after / 4).max(1)));

    let watch = async move {
        loop {
            tokio::select! {
                event = audit_events.recv() => match event {
                    Ok(event) => watcher.post_event(event),
                    Err(RecvError::Lagged(count)) => tracing::warn!("the webhook missed {count} events"),
                    Err(RecvError::Closed) => return,
                },
                _ = looks.tick() => watcher.check_agents(),
            }
        }
    };
    let deliver = async move {
        while let Some(event) = waiting.recv().await {
            sender.deliver(&event).await;
        }
    };
    service.tasks.spawn(service.stopping.clone().run_until_cancelled_owned(async { tokio::join!(watch, deliver) }));
    Ok(())
}

struct Watcher {
    service: Arc<Service>,
    queue: mpsc::Sender<Value>,
    started_at: Seconds,
    /// Agents that were said to be offline.
    away: BTreeSet<Id>,
}

impl Watcher {
    fn post_event(&self, AuditEvent { entry, request }: AuditEvent) {
        let grant = GrantView::of(&request, &self.service.state());
        let who = grant.owner.as_ref().map(ToString::to_string).unwrap_or_default();
        let subject = format!("{who} at {} on the list {}", grant.cidr, grant.list);
        self.post(&entry.action, &subject, json!({ "actor": entry.actor, "grant": grant, "seconds": request.seconds }));
    }

    fn check_agents(&mut self) {
        let (service, state) = (&self.service, self.service.state());
        self.away.retain(|id| state.agents.contains_key(id));
        for agent in state.agents.values().filter(|agent| !agent.is_waiting()) {
            let health = service.presence.health(agent.id);
            // A firewall that fetches a list now and then is never connected, and an unused key never was.
            let stays_connected = state.key_trusted_by(agent.id).is_some() || health.transport == Some(Transport::Grpc);
            let silence = now().saturating_sub(health.last_seen_at.unwrap_or(self.started_at));
            let is_overdue = stays_connected && silence >= service.settings.webhook.offline_after;
            let kind = match health.online {
                true if self.away.remove(&agent.id) => "agent.online",
                false if is_overdue && self.away.insert(agent.id) => "agent.offline",
                _ => continue,
            };
            self.post(kind, &agent.name, json!({ "agent": agent.name, "last_seen_at": health.last_seen_at }));
        }
    }

    fn post(&self, kind: &str, subject: &str, data: Value) {
        // Discord shows `content`, in which only code is free of links, mentions and markup.
        let content = format!("{}: `{}`", kind.replace('.', " "), subject.replace('`', "'"));
        if self.queue.try_send(json!({ "type": kind, "at": now(), "data": data, "content": content })).is_err() {
            tracing::warn!("the webhook dropped {kind}: {MAX_WAITING} events are waiting already");
        }
    }
}
