//! Times on pages. They are relative, since only the browser knows its zone; `times.js` adds the local date.

use super::words::{Markup, text};
use crate::access::time::{MINUTE, Seconds, roughly, timestamp};
use crate::clock::now;

/// `until 21 March`, or `for 80 days` without the script.
pub fn until(time: Seconds) -> Markup {
    let (count, unit) = roughly(time.saturating_sub(now()));
    let lasting = text!("time-for", span = text!("duration", count = count, unit = unit));
    let pattern = text!("time-until", date = "%s");
    Markup::element("time", &[("datetime", &timestamp(time)), ("data-as", &pattern)], lasting)
}

/// `3 hours ago` or `in 2 days`.
pub fn relative(time: Seconds) -> Markup {
    Markup::element("time", &[("datetime", &timestamp(time))], relative_text(time))
}

pub fn relative_text(time: Seconds) -> String {
    let now = now();
    let span = span(now.abs_diff(time));
    match now.checked_sub(time) {
        Some(..MINUTE) => text!("time-just-now"),
        Some(_) => text!("time-ago", span = span),
        None => text!("time-ahead", span = span),
    }
}

/// `3 days`, as it stands after "in" or before "ago".
pub fn span(duration: Seconds) -> String {
    let (count, unit) = roughly(duration);
    text!("duration-away", count = count, unit = unit)
}
