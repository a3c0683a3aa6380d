//! Small turns of phrase that pages and commands share.

const MOST_NAMED: usize = 10;

/// `1 grant`, `2 grants`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// `a, b, c and 7 more`.
pub fn some_of(all: &[impl ToString]) -> String {
    let named: Vec<String> = all.iter().take(MOST_NAMED).map(ToString::to_string).collect();
    let more = all.len() - named.len();
    format!("{}{}", named.join(", "), if more > 0 { format!(" and {more} more") } else { String::new() })
}
