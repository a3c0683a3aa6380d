//! Daily counts of sign-ins and of what agents turned away. They are only shown. In doubt, less is counted.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use tyler_spec::Guarding;

use super::Id;
use super::time::{DAY, HOUR, Seconds};

/// Counted from the Unix epoch, in UTC.
pub type Day = u64;

pub const DAYS_KEPT: u64 = 30;
/// Each start of an agent begins a counter, and several hosts may share a key.
const COUNTERS_PER_AGENT: usize = 16;
/// A counter that rose faster is broken or lies.
const MOST_PER_SECOND: u64 = 10_000_000;
/// Every JSON tool holds integers up to here exactly.
const HIGHEST: u64 = (1 << 53) - 1;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct DayCount {
    pub day: Day,
    pub sign_ins: u64,
    /// None if no agent reported a count.
    pub turned_away: Option<u64>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AgentCount {
    agent: Id,
    connections: bool,
    total: u64,
    day: Day,
    on_day: u64,
    /// The one heard of longest ago comes first.
    readings: Vec<Reading>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Reading {
    counter: u64,
    count: u64,
    at: Seconds,
}

/// By one agent.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct TurnedAway {
    pub today: u64,
    pub total: u64,
    /// Whether these are connections, and not packets.
    pub connections: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct CountRows {
    pub days: Vec<DayCount>,
    pub agents: Vec<AgentCount>,
}

#[derive(Default)]
pub struct Counts {
    days: BTreeMap<Day, DayCount>,
    agents: BTreeMap<Id, AgentCount>,
    has_unstored: bool,
    unstored_agents: BTreeSet<Id>,
}

impl Counts {
    pub fn from_rows(CountRows { days, agents }: CountRows) -> Self {
        Self {
            days: days.into_iter().map(|row| (row.day, row)).collect(),
            agents: agents.into_iter().map(|row| (row.agent, row)).collect(),
            ..Self::default()
        }
    }

    pub fn note_sign_in(&mut self, now: Seconds) {
        self.change_day(now / DAY, now, |day| day.sign_ins = sum(day.sign_ins, 1));
    }

    /// Counts what a counter has gained since its last report. Its first report counts for nothing: that may hold
    /// months, or what was counted before.
    pub fn note_report(&mut self, agent: Id, guarding: &Guarding, now: Seconds) {
        let Some(count) = guarding.turned_away else { return };
        let (counter, today) = (guarding.counter_id, now / DAY);
        let own = self.agents.entry(agent).or_insert_with(|| AgentCount { agent, ..AgentCount::default() });
        let last = own.readings.iter().position(|it| it.counter == counter).map(|place| own.readings.remove(place));
        // A report that comes late must not wind the counter back.
        own.readings.push(Reading { counter, count: last.map_or(count, |last| last.count.max(count)), at: now });
        own.readings.drain(..own.readings.len().saturating_sub(COUNTERS_PER_AGENT));
        if last.is_some_and(|last| count <= last.count && last.at / DAY == today) {
            return;
        }
        let since = last.map_or(now, |last| last.at.min(now));
        let gain = last.map_or(0, |last| count.saturating_sub(last.count));
        let gain = if gain / MOST_PER_SECOND > now - since + HOUR { 0 } else { gain };
        let shares = spread(gain, since, now);
        let earlier_today = if own.day == today { own.on_day } else { 0 };
        (own.day, own.on_day) = (today, sum(earlier_today, shares.last().map_or(0, |(_, share)| *share)));
        (own.total, own.connections) = (sum(own.total, gain), guarding.counts_connections);
        self.unstored_agents.insert(agent);
        for (day, share) in shares {
            self.change_day(day, now, |day| day.turned_away = Some(sum(day.turned_away.unwrap_or(0), share)));
        }
    }

    /// One for each day that is kept, with today last.
    pub fn days(&self, now: Seconds) -> Vec<DayCount> {
        kept(now).map(|day| self.days.get(&day).copied().unwrap_or(DayCount { day, ..DayCount::default() })).collect()
    }

    /// None if the agent has never reported a count.
    pub fn turned_away_by(&self, agent: Id, now: Seconds) -> Option<TurnedAway> {
        let &AgentCount { connections, total, day, on_day, .. } = self.agents.get(&agent)?;
        Some(TurnedAway { today: if day == now / DAY { on_day } else { 0 }, total, connections })
    }

    pub fn keep_agents(&mut self, is_kept: impl Fn(&Id) -> bool) {
        let before = self.agents.len();
        self.agents.retain(|agent, _| is_kept(agent));
        self.has_unstored |= self.agents.len() < before;
    }

    /// Every day, and the agents that have changed. None if nothing has.
    pub fn take_unstored(&mut self) -> Option<CountRows> {
        let changed = std::mem::take(&mut self.unstored_agents);
        std::mem::take(&mut self.has_unstored).then(|| CountRows {
            days: self.days.values().copied().collect(),
            agents: changed.iter().filter_map(|agent| self.agents.get(agent)).cloned().collect(),
        })
    }

    /// Takes back what could not be stored.
    pub fn note_unstored(&mut self, rows: &CountRows) {
        self.has_unstored = true;
        self.unstored_agents.extend(rows.agents.iter().map(|row| row.agent));
    }

    /// A day goes only to make room for another, so a clock that is wrong for a while erases little.
    fn change_day(&mut self, day: Day, now: Seconds, change: impl FnOnce(&mut DayCount)) {
        change(self.days.entry(day).or_insert(DayCount { day, ..DayCount::default() }));
        self.has_unstored = true;
        while self.days.len() as u64 > DAYS_KEPT
            && let Some(&unshown) = self.days.keys().find(|day| !kept(now).contains(day))
        {
            self.days.remove(&unshown);
        }
    }
}

fn kept(now: Seconds) -> RangeInclusive<Day> {
    (now / DAY).saturating_sub(DAYS_KEPT - 1)..=now / DAY
}

fn sum(count: u64, more: u64) -> u64 {
    count.saturating_add(more).min(HIGHEST)
}

/// Shares a gain out evenly over its time, so that the end of an outage draws no spike. Today comes last.
fn spread(gain: u64, since: Seconds, now: Seconds) -> Vec<(Day, u64)> {
    let gained_by = |time: Seconds| match time {
        _ if time > now => gain,
        _ if time <= since => 0,
        _ => (u128::from(gain) * u128::from(time - since) / u128::from(now - since)) as u64,
    };
    let days = kept(now).filter(|day| *day >= since / DAY);
    days.map(|day| (day, gained_by((day + 1) * DAY) - gained_by(day * DAY))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: Seconds = 20_000 * DAY + 12 * HOUR;

    fn report(counts: &mut Counts, counter_id: u64, count: u64, now: Seconds) -> u64 {
        counts.note_report(1, &Guarding { turned_away: Some(count), counter_id, ..Guarding::default() }, now);
        counts.days(now).iter().filter_map(|day| day.turned_away).sum()
    }

    #[test]
    fn first_repeated_late_and_interleaved_reports_count_nothing_twice() {
        let mut counts = Counts::default();
        let reports = [(1, 90_000, 0), (1, 90_010, 10), (1, 90_010, 10), (1, 90_004, 10), (1, 90_011, 11)];
        for (counter, count, wanted) in reports.into_iter().chain([(2, 0, 11), (2, 5, 16), (1, 90_012, 17)]) {
            assert_eq!(report(&mut counts, counter, count, NOON), wanted);
        }
        let mut restarted = Counts::from_rows(counts.take_unstored().unwrap());
        assert_eq!(report(&mut restarted, 2, 5, NOON + 60), 17);
        assert_eq!(restarted.take_unstored(), None, "an idle agent causes no write");
        assert_eq!(report(&mut restarted, 2, 8, NOON + 60), 20);
    }

    #[test]
    fn what_an_outage_held_back_is_shared_among_its_days() {
        let mut counts = Counts::default();
        report(&mut counts, 1, 0, NOON);
        report(&mut counts, 1, 601, NOON + 3 * DAY);
        let days: Vec<_> = counts.days(NOON + 3 * DAY).iter().map(|day| day.turned_away).collect();
        assert_eq!(days[25..], [None, Some(100), Some(200), Some(200), Some(101)]);
        let figures = |now| counts.turned_away_by(1, now).map(|it| (it.today, it.total));
        assert_eq!([NOON + 3 * DAY, NOON + 4 * DAY].map(figures), [Some((101, 601)), Some((0, 601))]);
    }

    #[test]
    fn a_hostile_agent_and_a_wrong_clock_stay_within_bounds() {
        let mut counts = Counts::default();
        for counter in 0..100 {
            report(&mut counts, counter, 0, NOON);
            assert_eq!(report(&mut counts, counter, u64::MAX, NOON), 0);
        }
        assert_eq!(counts.agents[&1].readings.len(), COUNTERS_PER_AGENT);
        for now in (0..100).map(|day| NOON + day * DAY).chain([0, NOON + 9000 * DAY]) {
            counts.note_sign_in(now);
        }
        let sign_ins: u64 = counts.days(NOON + 99 * DAY).iter().map(|day| day.sign_ins).sum();
        assert!(counts.days.len() == 30 && sign_ins >= 28);
        assert_eq!(sum(HIGHEST, u64::MAX), HIGHEST);
    }
}
