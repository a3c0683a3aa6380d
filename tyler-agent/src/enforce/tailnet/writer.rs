//! The one task that writes to the tailnet. It runs beside the loop, so that a slow API stalls nothing else.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::info;
use tyler_spec::quoted;

use super::api::Api;
use super::plan::{AttributePlan, Device, Ends, Goal};
use crate::system::clock;

const DEVICES_AT_ONCE: usize = 8;
const MAX_WARNINGS: usize = 10;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub type Goals = watch::Receiver<Arc<Goal>>;

/// How the last pass over the devices went.
#[derive(Default, PartialEq)]
pub struct Outcome {
    pub version: Option<u64>,
    pub error: Option<String>,
    pub warnings: Vec<String>,
    pub devices: usize,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    Removal,
    Addition,
    Reading,
}

pub struct Writer {
    api: Arc<Api>,
    goals: Goals,
    /// By device ID, as last read or written. Reading them costs a call for each device.
    attributes: BTreeMap<String, Ends>,
}

impl Writer {
    pub fn new(api: Api, goals: Goals) -> Self {
        Self { api: Arc::new(api), goals, attributes: BTreeMap::new() }
    }

    pub async fn run(mut self, interval: Duration, outcomes: watch::Sender<Outcome>) {
        // A lost cache should not interrupt live grants while the server is about to confirm them.
        _ = timeout(interval, self.goals.wait_for(|goal| goal.version.is_some())).await;
        let (mut retry, mut check_at) = (FIRST_RETRY, Instant::now());
        loop {
            sleep_until(self.api.paused_until()).await;
            if Instant::now() >= check_at {
                self.attributes.clear();
                check_at = Instant::now() + interval;
            }
            let goal = self.goals.borrow_and_update().clone();
            let next_end = goal.next_end(clock::now());
            let Some(outcome) = self.pass(&goal, next_end).await else { continue };
            let mut wait = check_at.saturating_duration_since(Instant::now());
            if let Some(end) = next_end {
                wait = wait.min(Duration::from_millis((end * 1000).saturating_sub(clock::now_ms())));
            }
            if outcome.error.is_some() {
                wait = wait.min(retry);
                retry = (retry * 2).min(LONGEST_RETRY);
            } else {
                retry = FIRST_RETRY;
            }
            if *outcomes.borrow() != outcome {
                outcomes.send_replace(outcome);
            }
            if let Ok(Err(_)) = timeout(wait, self.goals.changed()).await {
                return;
            }
        }
    }

    /// Gives way, with `None`, to a new snapshot or the end of a grant, whose removals must not queue behind it.
    async fn pass(&mut self, goal: &Goal, next_end: Option<u64>) -> Option<Outcome> {
        let mut outcome = Outcome { version: goal.version, ..Outcome::default() };
        let devices = match self.api.devices().await {
            Ok(devices) => devices,
            Err(error) => return Some(Outcome { error: Some(format!("cannot list devices: {error:#}")), ..outcome }),
        };
        let now = clock::now();
        outcome.devices = devices.len();
        outcome.warnings = devices.iter().filter_map(|device| goal.tags(device, now).warning).collect();
        if outcome.warnings.len() > MAX_WARNINGS {
            let more = outcome.warnings.split_off(MAX_WARNINGS).len();
            outcome.warnings.push(format!("{more} more devices need attention"));
        }
        let mut queue: Vec<_> =
            devices.into_iter().filter_map(|device| Some((self.urgency(goal, &device, now)?, device))).collect();
        queue.sort_by(|a, b| b.0.cmp(&a.0));
        let (mut running, mut failures, mut is_overtaken) = (JoinSet::new(), Vec::new(), false);
        loop {
            while !is_overtaken
                && running.len() < DEVICES_AT_ONCE
                && let Some((_, device)) = queue.pop()
            {
                self.attributes.remove(&device.id);
                running.spawn(correct(self.api.clone(), self.goals.clone(), device));
            }
            let Some(finished) = running.join_next().await else { break };
            match finished.map_err(anyhow::Error::from).and_then(|corrected| corrected) {
                Ok((id, held)) => _ = self.attributes.insert(id, held),
                Err(error) => failures.push(format!("{error:#}")),
            }
            is_overtaken = self.goals.has_changed().unwrap_or(false) || next_end.is_some_and(|end| end <= clock::now());
        }
        outcome.error = failures.iter().min().map(|first| match failures.len() {
            1 => first.clone(),
            count => format!("{count} devices failed, such as {first}"),
        });
        // The corrections follow the newest goal, so an overtaken pass confirms nothing, but its failures count.
        (!is_overtaken || outcome.error.is_some()).then_some(outcome)
    }

    fn urgency(&self, goal: &Goal, device: &Device, now: u64) -> Option<Urgency> {
        if device.is_external {
            return None;
        }
        let (tags, held) = (goal.tags(device, now), self.attributes.get(&device.id));
        let AttributePlan { remove, set } = goal.attributes(device, held.unwrap_or(&Ends::new()), now);
        if tags.kept != device.tags || !remove.is_empty() {
            Some(Urgency::Removal)
        } else if tags.all != device.tags || !set.is_empty() {
            Some(Urgency::Addition)
        } else {
            (held.is_none() && goal.has_attributes()).then_some(Urgency::Reading)
        }
    }
}

/// Returns the device's ID and the attributes it is left with.
async fn correct(api: Arc<Api>, goals: Goals, device: Device) -> anyhow::Result<(String, Ends)> {
    let tags = correct_tags(&api, &goals, &device).await;
    let attributes = correct_attributes(&api, &goals, &device).await;
    Ok((device.id, tags.and(attributes).with_context(|| quoted(&device.name))?))
}

async fn correct_tags(api: &Api, goals: &Goals, listed: &Device) -> anyhow::Result<()> {
    let plan = |device: &Device| goals.borrow().tags(device, clock::now());
    if plan(listed).all == listed.tags {
        return Ok(());
    }
    // A write replaces every tag, so it must start from the latest ones.
    let device = api.device(&listed.id).await?;
    let plan = plan(&device);
    for (before, after) in [(&device.tags, &plan.kept), (&plan.kept, &plan.all)] {
        if before != after {
            api.set_tags(&listed.id, after).await?;
            info!("{} now has the tags {after:?}", quoted(&device.name));
        }
    }
    Ok(())
}

async fn correct_attributes(api: &Api, goals: &Goals, device: &Device) -> anyhow::Result<Ends> {
    if !goals.borrow().has_attributes() {
        return Ok(Ends::new());
    }
    let mut held = api.attributes(&device.id).await?;
    let plan = goals.borrow().attributes(device, &held, clock::now());
    for key in plan.remove {
        api.remove_attribute(&device.id, &key).await?;
        info!("removed {key} from {}", quoted(&device.name));
        held.remove(&key);
    }
    for (key, end) in plan.set {
        api.set_attribute(&device.id, &key, end).await?;
        info!("set {key} on {}", quoted(&device.name));
        held.insert(key, end);
    }
    Ok(held)
}
