//! What two texts of items between commas have in common. A patch copies that, and spells out the rest.

use std::collections::HashMap;

/// A shorter run takes more bytes to name than to spell out.
const SHORTEST_RUN: usize = 24;

/// Bytes that are alike in an older and a newer text. Runs are kept in the newer one's order, and do not overlap there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Run {
    pub old: usize,
    pub new: usize,
    pub length: usize,
}

/// Adds a run, as part of the last one if it continues that.
pub fn push(runs: &mut Vec<Run>, run: Run) {
    match runs.last_mut() {
        Some(last) if (last.old + last.length, last.new + last.length) == (run.old, run.new) => {
            last.length += run.length
        }
        _ if run.length > 0 => runs.push(run),
        _ => {}
    }
}

pub fn between(old: &[u8], new: &[u8]) -> Vec<Run> {
    let start = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let end = old[start..].iter().rev().zip(new[start..].iter().rev()).take_while(|(a, b)| a == b).count();
    let mut runs = Vec::new();
    push(&mut runs, Run { old: 0, new: 0, length: start });
    if start + end < old.len().min(new.len()) {
        let places: HashMap<&[u8], usize> = items(&old[..old.len() - end], start).collect();
        for (item, new) in items(&new[..new.len() - end], start) {
            let next = runs.last().map(|last| last.old + last.length).filter(|next| old[*next..].starts_with(item));
            if let Some(old) = next.or_else(|| places.get(item).copied()) {
                push(&mut runs, Run { old, new, length: item.len() });
            }
        }
        runs.retain(|run| run.length >= SHORTEST_RUN || run.new == 0);
    }
    push(&mut runs, Run { old: old.len() - end, new: new.len() - end, length: end });
    runs
}

/// Each with its place in the text.
fn items(text: &[u8], from: usize) -> impl Iterator<Item = (&[u8], usize)> {
    let items = text[from..].split_inclusive(|byte| *byte == b',');
    items.scan(from, |place, item| Some((item, std::mem::replace(place, *place + item.len()))))
}

/// From a first text to a third, given the runs from the first to the second and from the second to the third.
pub fn chained(first: &[Run], second: &[Run]) -> Vec<Run> {
    let mut runs = Vec::new();
    for later in second {
        let rest = &first[first.partition_point(|run| run.new + run.length <= later.old)..];
        for earlier in rest.iter().take_while(|run| run.new < later.old + later.length) {
            let (from, to) = (earlier.new.max(later.old), (earlier.new + earlier.length).min(later.old + later.length));
            let (old, new) = (earlier.old + (from - earlier.new), later.new + (from - later.old));
            push(&mut runs, Run { old, new, length: to - from });
        }
    }
    runs
}
