//! The overview's bar charts of the daily counts, each with its table.

use sailfish::TemplateSimple;

use super::Admin;
use crate::access::counts::{DAYS_KEPT, DayCount};
use crate::access::time::{DAY, day_and_month};
use crate::access::wording::with_commas;

/// In pixels. Widths are percentages, so that a chart fits any screen while its text keeps its size.
const PLOT_HEIGHT: u64 = 120;
const LOWEST_BAR: u64 = 2;
const DAYS_BETWEEN_LABELS: usize = 7;

#[derive(TemplateSimple)]
#[template(path = "admin/charts.stpl")]
struct Charts {
    charts: [Chart; 2],
}

struct Chart {
    title: &'static str,
    about: &'static str,
    /// What is said in place of a chart that would have no bar.
    empty: Option<&'static str>,
    total: String,
    /// For those who cannot see it.
    summary: String,
    /// Each with its distance from the top.
    grid: [(u64, String); 3],
    bars: Vec<Bar>,
}

struct Bar {
    date: String,
    count: String,
    /// Its place in percent of the width.
    left: String,
    middle: String,
    height: u64,
    label: Option<String>,
}

/// HTML for the overview.
pub fn section(who: &Admin) -> String {
    let days = who.app.service.daily_counts();
    let sign_ins = Chart::of(
        "Sign-ins",
        "Each time that a member signed in or authorized a network.",
        "Nobody has signed in during these days.",
        &days,
        |day| Some(day.sign_ins),
    );
    let if_empty = match days.iter().any(|day| day.turned_away.is_some()) {
        true => "No stranger has tried a guarded port while the agents reported.",
        false => "No agent has reported this yet. Those that guard ports do from release 0.8.0.",
    };
    let about = "Strangers’ packets, as agents report them. A connection that a TLS proxy refused counts as one.";
    let turned_away = Chart::of("Packets turned away", about, if_empty, &days, |day| day.turned_away);
    Charts { charts: [sign_ins, turned_away] }.render_once().unwrap_or_else(|error| {
        tracing::error!("cannot draw the charts: {error}");
        String::new()
    })
}

impl Chart {
    fn of(
        title: &'static str,
        about: &'static str,
        if_empty: &'static str,
        days: &[DayCount],
        count_of: fn(&DayCount) -> Option<u64>,
    ) -> Self {
        let count = |day: &DayCount| count_of(day).unwrap_or(0);
        let total = with_commas(days.iter().map(count).fold(0, u64::saturating_add));
        let (most, busiest) = days.iter().map(|day| (count(day), day.day)).max().unwrap_or_default();
        let top = round_top(most);
        let bar = |(place, day): (usize, &DayCount)| {
            let (date, days_ago) = (day_and_month(day.day * DAY), days.len() - 1 - place);
            let percent = |within: f64| format!("{:.2}%", (place as f64 + within) * 100.0 / days.len() as f64);
            let height = (count(day) as f64 / top as f64 * PLOT_HEIGHT as f64).round() as u64;
            Bar {
                count: count_of(day).map_or("not reported".into(), with_commas),
                left: percent(0.125),
                middle: percent(0.5),
                height: if count(day) > 0 { height.max(LOWEST_BAR) } else { 0 },
                label: match days_ago {
                    0 => Some("Today".into()),
                    _ => days_ago.is_multiple_of(DAYS_BETWEEN_LABELS).then(|| date.clone()),
                },
                date,
            }
        };
        Self {
            title,
            about,
            empty: (most == 0).then_some(if_empty),
            summary: format!(
                "{title} by day: {total} in {DAYS_KEPT} days, at most {} on {}",
                with_commas(most),
                day_and_month(busiest * DAY)
            ),
            total,
            grid: [(0, top), (PLOT_HEIGHT / 2, top / 2), (PLOT_HEIGHT, 0)].map(|(y, figure)| (y, short(figure))),
            bars: days.iter().enumerate().map(bar).collect(),
        }
    }
}

/// The lowest figure from `most` up that is round, and whose half is too.
fn round_top(most: u64) -> u64 {
    let round = (0..19).flat_map(|power| [2, 4, 6, 8, 10].map(|digits| digits * 10_u64.pow(power)));
    round.into_iter().find(|top| *top >= most).unwrap_or(most)
}

/// A round figure in a few characters, such as `40k`.
fn short(figure: u64) -> String {
    let units = [(5, "P"), (4, "T"), (3, "G"), (2, "M"), (1, "k")].map(|(power, unit)| (1000_u64.pow(power), unit));
    let (size, unit) = units.into_iter().find(|(size, _)| figure >= *size).unwrap_or((1, ""));
    format!("{}{unit}", figure / size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_axis_has_round_figures_whatever_the_count() {
        let axis = |most| [round_top(most), round_top(most) / 2].map(short).join(" ");
        let counts = [0, 1, 7, 11, 999, 1001, 52_000, (1 << 53) - 1];
        assert_eq!(counts.map(axis), ["2 1", "2 1", "8 4", "20 10", "1k 500", "2k 1k", "60k 30k", "10P 5P"]);
    }
}
