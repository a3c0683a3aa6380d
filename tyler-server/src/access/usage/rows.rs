//! What is stored of use.

use std::num::NonZero;

use serde::{Deserialize, Serialize};
use tyler_spec::ListName;

use super::{GrantUse, IdleRule, Ledger, Millis, Notice, Start, Watch, pack};
use crate::access::Id;
use crate::access::time::Seconds;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct GrantRow {
    pub grant_id: Id,
    pub last_used: Option<Seconds>,
    pub ends_at: Option<Seconds>,
    pub idle_from_ms: Option<Millis>,
    pub reminded: bool,
    pub lead_from_ms: Option<Millis>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ListRow {
    pub list: ListName,
    pub watched_ms: Millis,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DoubtedKeyRow {
    pub agent: Id,
    pub left_ms: Millis,
}

/// All that is stored, or what has changed. A table that is given replaces the stored one, except for `grants`.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct UseRows {
    pub grants: Vec<GrantRow>,
    pub lists: Option<Vec<ListRow>>,
    pub doubted_keys: Option<Vec<DoubtedKeyRow>>,
    /// The rule under which notices were given, and whether the server then stopped with all use stored.
    pub mark: Option<String>,
}

impl IdleRule {
    fn mark(rule: Option<Self>, is_whole: bool) -> String {
        let end = if is_whole { "stopped" } else { "running" };
        rule.map(|rule| format!("{} {} {end}", rule.limit, if rule.has_mail { "mail" } else { "page" }))
            .unwrap_or_default()
    }
}

impl Ledger {
    /// A notice holds only under the rule that gave it. Its lead begins anew if use may have been lost.
    pub fn load(rows: &UseRows, rule: Option<IdleRule>) -> Self {
        let has_mark = |is_whole| rows.mark.as_deref().unwrap_or_default() == IdleRule::mark(rule, is_whole);
        let (is_whole, is_same_rule) = (has_mark(true), has_mark(true) || has_mark(false));
        let start = |counter: Option<Millis>| counter.map_or(Start::Ahead(0), Start::At);
        let record = |row: &GrantRow| GrantUse {
            last_used: pack(row.last_used),
            ends_at: pack(row.ends_at),
            idle: start(row.idle_from_ms),
            notice: (row.reminded && is_same_rule)
                .then(|| Box::new(Notice::Given(start(row.lead_from_ms.filter(|_| is_whole))))),
            is_unstored: row.reminded && !is_whole,
        };
        let watch = |row: &ListRow| (row.list.clone(), Watch { counter: row.watched_ms, ..Watch::default() });
        // The mark must say that this server is running, and under which rule.
        let is_mark_outdated = !has_mark(false);
        Self {
            rule,
            grants: rows.grants.iter().map(|row| (row.grant_id, record(row))).collect(),
            lists: rows.lists.iter().flatten().map(watch).collect(),
            has_unstored_counters: is_mark_outdated,
            is_urgent: is_mark_outdated,
        }
    }

    /// Whether something should not wait for the next batch.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    /// What has changed since the last call. With `is_last`, the server is about to exit.
    pub fn take_unstored(&mut self, is_last: bool) -> UseRows {
        let counter = |start: Start| if let Start::At(counter) = start { Some(counter) } else { None };
        let mut grants = Vec::new();
        for (&grant_id, record) in self.grants.iter_mut().filter(|(_, record)| record.is_unstored) {
            record.is_unstored = false;
            let lead = if let Some(Notice::Given(start)) = record.notice() { Some(start) } else { None };
            grants.push(GrantRow {
                grant_id,
                last_used: record.last_used.map(NonZero::get),
                ends_at: record.ends_at.map(NonZero::get),
                idle_from_ms: counter(record.idle),
                reminded: lead.is_some(),
                lead_from_ms: lead.and_then(counter),
            });
        }
        grants.sort_unstable_by_key(|row| row.grant_id);
        let watched = self.lists.iter().filter(|(_, watch)| watch.counter > 0);
        let lists = watched.map(|(list, watch)| ListRow { list: list.clone(), watched_ms: watch.counter }).collect();
        let has_news = std::mem::take(&mut self.has_unstored_counters) || (is_last && self.rule.is_some());
        self.is_urgent = false;
        UseRows {
            grants,
            lists: has_news.then_some(lists),
            doubted_keys: None,
            mark: has_news.then(|| IdleRule::mark(self.rule, is_last)),
        }
    }

    /// For rows that the database did not take.
    pub fn note_unstored(&mut self, rows: &UseRows) {
        for row in &rows.grants {
            self.grants.entry(row.grant_id).and_modify(|record| record.is_unstored = true);
        }
        self.has_unstored_counters |= rows.lists.is_some();
        self.is_urgent = true;
    }
}
