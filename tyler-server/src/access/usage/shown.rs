//! What people are told of use. It never says that a grant is unused where that is unknown.

use std::fmt;

use tyler_spec::ListName;

use super::{Ledger, Millis};
use crate::access::diagnosis::{Finding, Verdict};
use crate::access::time::{DAY, MINUTE, Seconds};
use crate::access::wording::{counted, some_of};
use crate::access::{Grant, State};

const TIME_TO_REPORT: Millis = 15 * MINUTE * 1000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Activity {
    Today,
    /// It was last used that long ago.
    NotFor(Seconds),
    /// It has been watched for that long, and was never seen in use.
    NotIn(Seconds),
    /// It was used that long ago, and perhaps since.
    Seen(Seconds),
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct ShownUse {
    pub activity: Option<Activity>,
    /// The least time until it ends for being idle, once notice is given.
    pub time_left: Option<Seconds>,
}

impl fmt::Display for Activity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let roughly = |time: Seconds| match (time / DAY) as usize {
            days @ ..14 => counted(days, "day"),
            days @ 14..90 => counted(days / 7, "week"),
            days => counted(days / 30, "month"),
        };
        match *self {
            Self::Today => f.write_str("used today"),
            Self::NotFor(time) => write!(f, "used, but not for {}", roughly(time)),
            Self::NotIn(time) => write!(f, "not used in {}", roughly(time)),
            Self::Seen(time) => write!(f, "seen in use {} ago", roughly(time)),
        }
    }
}

/// For "Why can't they get in?". If no grant sees traffic, their address has probably changed.
pub fn use_finding<'a>(grants: impl Iterator<Item = (&'a Grant, ShownUse)>) -> Option<Finding> {
    let (mut parts, mut is_all_idle) = (Vec::new(), true);
    for (grant, shown) in grants {
        is_all_idle &=
            shown.time_left.is_some() || matches!(shown.activity, Some(Activity::NotFor(_) | Activity::NotIn(_)));
        let notice = shown.time_left.map(|_| "soon to end for being idle".to_owned());
        let words: Vec<String> = shown.activity.iter().map(Activity::to_string).chain(notice).collect();
        parts.extend((!words.is_empty()).then(|| format!("{} ({})", grant.cidr, words.join("; "))));
    }
    let (verdict, remark) = match is_all_idle {
        true => (Verdict::Suspect, " If they have been trying, their address has probably changed."),
        false => (Verdict::Fine, ""),
    };
    (!parts.is_empty()).then(|| Finding {
        verdict,
        heading: "Last used",
        text: format!("{}.{remark}", some_of(&parts)),
    })
}

impl Ledger {
    pub fn shown(&self, grant: &Grant, now: Seconds) -> ShownUse {
        if !grant.admits(now) {
            return ShownUse::default();
        }
        let is_watched = self.lists.get(&grant.list).is_some_and(|watch| watch.is_on());
        let idle = if is_watched { self.idle_time(grant) / 1000 } else { 0 };
        // Restarts leave small gaps in any watch.
        let covers = |time: Seconds| idle >= time - time / 20;
        let activity = match self.last_used(grant.id).map(|at| now.saturating_sub(at)) {
            Some(..DAY) => Some(Activity::Today),
            Some(ago) if covers(ago) => Some(Activity::NotFor(ago)),
            Some(ago) => Some(Activity::Seen(ago)),
            None => (idle >= DAY).then_some(Activity::NotIn(idle)),
        };
        ShownUse { activity, time_left: self.time_left(grant) }
    }

    /// Whether time is not counted, but has been so for no longer than readers take to report.
    pub fn awaits_first_reports(&self, now: Millis) -> bool {
        let watch = self.lists.get(&ListName::default());
        watch.is_some_and(|watch| !watch.is_on() && now < watch.until + TIME_TO_REPORT)
    }

    /// A sentence that tells admins why members' idle networks do not end now.
    pub fn pause(&self, state: &State) -> Option<String> {
        let coverage = self.rule.and(self.lists.get(&ListName::default()))?.coverage.as_ref()?;
        let silent: Vec<&String> = coverage.silent.iter().filter_map(|id| Some(&state.agents.get(id)?.name)).collect();
        let cause = match silent.is_empty() {
            true if state.has_other_standing_lists() => "nothing reads a standing list".into(),
            true => "nothing reads the list default".into(),
            false => format!("use is unknown at {}", some_of(&silent)),
        };
        let waits_for_mail = || {
            let text = "Some idle grants cannot end until the reminders to their members have been sent.";
            (!self.due_a_reminder(state).is_empty()).then(|| text.to_owned())
        };
        let pause = coverage.stretch.is_none().then(|| format!("Idle time is not being counted, because {cause}."));
        pause.or_else(waits_for_mail)
    }
}
