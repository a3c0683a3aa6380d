//! Small turns of phrase that pages and commands share.

const MOST_NAMED: usize = 10;

/// `1 grant`, `2 grants`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// `1,234,567`.
pub fn with_commas(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", with_commas(number / 1000), number % 1000) }
}

/// `a, b, c and 7 more`.
pub fn some_of(all: &[impl ToString]) -> String {
    first_of(all.iter().map(ToString::to_string), MOST_NAMED)
}

/// Likewise, naming at most `most`.
pub fn first_of(all: impl ExactSizeIterator<Item = String>, most: usize) -> String {
    let more = all.len().saturating_sub(most);
    let named: Vec<String> = all.take(most).collect();
    format!("{}{}", named.join(", "), if more > 0 { format!(" and {more} more") } else { String::new() })
}
