//! Samples, their medians, and the verdict on each target.

use std::array;
use std::ops::{Bound, RangeBounds};

const COLUMNS: usize = 9;
const HEADINGS: [&str; COLUMNS] = ["measure", "Tyler", "p99", "peer", "median", "p99", "ratio", "target", "result"];

/// Says which end of the samples is the bad one, where the p99 lies.
#[derive(Clone, Copy)]
pub enum Better {
    Higher,
    Lower,
}

/// One line of the table.
pub struct Row {
    name: String,
    better: Better,
    tyler: Summary,
    peer: Option<(&'static str, Summary)>,
    target: Option<(Bound<f64>, Bound<f64>)>,
}

/// By nearest rank. Without samples both are NaN, which meets no target.
struct Summary {
    median: f64,
    p99: f64,
}

impl Summary {
    fn of(samples: impl IntoIterator<Item = f64>, better: Better) -> Self {
        let mut best_first: Vec<_> = samples.into_iter().collect();
        best_first.sort_by(|a, b| match better {
            Better::Higher => b.total_cmp(a),
            Better::Lower => a.total_cmp(b),
        });
        let rank = |percent: usize| (best_first.len() * percent).div_ceil(100).saturating_sub(1);
        let at = |percent| best_first.get(rank(percent)).copied().unwrap_or(f64::NAN);
        Self { median: at(50), p99: at(99) }
    }
}

impl Row {
    /// Tyler's samples, under a name that ends with their unit.
    pub fn new(name: impl Into<String>, better: Better, samples: impl IntoIterator<Item = f64>) -> Self {
        Self { name: name.into(), better, tyler: Summary::of(samples, better), peer: None, target: None }
    }

    pub fn against(self, peer: &'static str, samples: impl IntoIterator<Item = f64>) -> Self {
        Self { peer: Some((peer, Summary::of(samples, self.better))), ..self }
    }

    /// A range such as `0.9..` or `..=7.0`, for the ratio of the medians or, without a peer, for Tyler's median.
    pub fn target(self, range: impl RangeBounds<f64>) -> Self {
        Self { target: Some((range.start_bound().cloned(), range.end_bound().cloned())), ..self }
    }

    fn cells(&self) -> [String; COLUMNS] {
        let ratio = self.peer.as_ref().map(|(_, peer)| self.tyler.median / peer.median);
        let [peer, median, p99] = (self.peer.as_ref())
            .map(|(name, peer)| [(*name).to_owned(), figure(peer.median), figure(peer.p99)])
            .unwrap_or_default();
        let judged = ratio.unwrap_or(self.tyler.median);
        let verdict = self.target.map_or("", |target| if target.contains(&judged) { "met" } else { "missed" });
        [
            self.name.clone(),
            figure(self.tyler.median),
            figure(self.tyler.p99),
            peer,
            median,
            p99,
            ratio.map(figure).unwrap_or_default(),
            self.target.map(describe).unwrap_or_default(),
            verdict.to_owned(),
        ]
    }
}

fn describe((low, high): (Bound<f64>, Bound<f64>)) -> String {
    let side = |bound, sign| match bound {
        Bound::Included(limit) => Some(format!("{sign}= {}", figure(limit))),
        Bound::Excluded(limit) => Some(format!("{sign} {}", figure(limit))),
        Bound::Unbounded => None,
    };
    [side(low, '>'), side(high, '<')].into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// Three significant digits, or all those before the point.
fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].into_iter().filter(|limit| value.abs() < *limit).count();
    format!("{value:.decimals$}")
}

/// A Markdown table that also lines up in a terminal.
pub fn render(rows: &[Row]) -> String {
    let mut lines = vec![HEADINGS.map(str::to_owned), HEADINGS.map(|_| "---".to_owned())];
    lines.extend(rows.iter().map(Row::cells));
    let widths: [usize; COLUMNS] =
        array::from_fn(|column| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or_default());
    let join = |line: &[String; COLUMNS]| {
        let cells: Vec<_> = line.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("| {} |\n", cells.join(" | "))
    };
    lines.iter().map(join).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_p99_lies_at_the_bad_end() {
        let summary = |better| Summary::of((1..=201).map(f64::from), better);
        let (delay, rate) = (summary(Better::Lower), summary(Better::Higher));
        assert_eq!([delay.median, delay.p99, rate.median, rate.p99], [101.0, 199.0, 101.0, 3.0]);
    }

    #[test]
    fn a_target_judges_the_ratio_or_without_a_peer_the_median() {
        let row = || Row::new("rate", Better::Higher, [8.0]);
        assert_eq!(row().against("peer", [10.0]).target(0.9..).cells()[6..], ["0.800", ">= 0.900", "missed"]);
        assert_eq!(row().against("peer", [8.0]).target(0.9..).cells()[6..], ["1.00", ">= 0.900", "met"]);
        assert_eq!(row().target(..=7.0).cells()[6..], ["", "<= 7.00", "missed"]);
    }

    #[test]
    fn no_samples_meet_no_target() {
        assert_eq!(Row::new("delay", Better::Lower, []).target(..=7.0).cells()[8], "missed");
    }
}
