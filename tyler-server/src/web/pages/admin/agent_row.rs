//! How one agent is doing, in words.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use crate::access::Agent;
use crate::access::counts::TurnedAway;
use crate::access::time::{MINUTE, roughly};
use crate::access::wording::{counted, with_commas};
use crate::service::views::AgentView;
use crate::web::pages::when::relative;
use crate::web::pages::words::Markup;

/// Any more are folded away.
const GUARDS_IN_VIEW: usize = 4;

#[derive(Hash)]
pub struct Row {
    pub id: String,
    pub name: String,
    pub lists: String,
    /// Its release and transport, as far as they are known.
    pub software: String,
    /// The badge's class and text.
    pub badge: (&'static str, String),
    /// For one that is offline.
    pub last_seen: Option<Markup>,
    pub remark: Option<String>,
    pub guards: Option<Guards>,
    /// Today, and in all.
    pub turned_away: Option<(String, String)>,
    pub error: Option<String>,
    pub warnings: Vec<String>,
    pub own_ranges: usize,
}

#[derive(Hash)]
pub struct Guards {
    pub in_view: Vec<String>,
    pub folded: Vec<String>,
    /// How many more it has than it sent.
    pub unnamed: u64,
}

impl Row {
    pub fn of(agent: &Agent, view: AgentView, own_ranges: usize) -> Self {
        let AgentView { name, waiting, up_to_date, behind_seconds, turned_away, health, .. } = view;
        let behind = behind_seconds.map(|seconds| match roughly(seconds) {
            _ if seconds < MINUTE => "moments behind".into(),
            (count, unit) => format!("{} behind", counted(count as usize, unit)),
        });
        let (badge, remark) = match behind {
            _ if waiting => (("warn", "not joined".into()), None),
            _ if !health.is_in_touch() => (("bad", "offline".into()), behind),
            _ if health.fetches_by_url() => (("good", "fetches by URL".into()), behind),
            _ if up_to_date => (("good", "up to date".into()), Some("online".into())),
            behind => (("warn", behind.unwrap_or("nothing confirmed yet".into())), Some("online".into())),
        };
        let release = health.agent_version.map(|release| format!("release {release}"));
        let transport = health.transport.map(|transport| transport.word().to_owned());
        Self {
            id: format!("agent-{}", agent.id),
            name,
            lists: agent.list_names(),
            software: release.into_iter().chain(transport).collect::<Vec<_>>().join(", "),
            badge,
            last_seen: health.last_seen_at.filter(|_| !health.online).map(relative),
            remark,
            guards: health.guards.map(|named| Guards::of(named, health.guard_count.unwrap_or(0))),
            turned_away: turned_away.map(in_words),
            error: health.error,
            warnings: health.warnings,
            own_ranges,
        }
    }
}

impl Guards {
    fn of(mut in_view: Vec<String>, count: u64) -> Self {
        let unnamed = count.saturating_sub(in_view.len() as u64);
        let folded = in_view.split_off(in_view.len().min(GUARDS_IN_VIEW));
        Self { in_view, folded, unnamed }
    }

    /// By this, htmx leaves the unfolded guards as they are until they change.
    pub fn digest(&self) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(self)
    }

    pub fn more(&self) -> u64 {
        self.folded.len() as u64 + self.unnamed
    }
}

fn in_words(TurnedAway { today, total, connections }: TurnedAway) -> (String, String) {
    let (noun, plural) = (if connections { "connection" } else { "packet" }, if total == 1 { "" } else { "s" });
    (format!("{} today", with_commas(today)), format!("{} {noun}{plural} in all", with_commas(total)))
}
