//! Addresses, CIDR ranges, and spans from one address to another.

use std::net::IpAddr;

use ipnet::{IpSubnets, Ipv4Subnets, Ipv6Subnets};
use tyler_spec::{Range, quoted};

pub const DASHES: [&str; 4] = ["-", "\u{2013}", "\u{2014}", ".."];

/// True of mistyped addresses too, so that they are refused and not taken for labels.
pub fn looks_like_one(word: &str) -> bool {
    let dotted = word.starts_with(|c: char| c.is_ascii_digit()) && word.matches('.').count() >= 2;
    dotted || (word.matches(':').count() >= 2 && word.starts_with(|c: char| c.is_ascii_hexdigit() || c == ':'))
}

/// Whether an address stands anywhere in the text, even inside a word.
pub fn is_in(text: &str) -> bool {
    let is_ipv4 = |run: &str| run.split('.').filter(|part| (1..=3).contains(&part.len())).count() >= 4;
    let is_ipv6 = |run: &str| {
        run.len() > 3
            && [run, run.trim_end_matches(':'), run.trim_start_matches(':')]
                .iter()
                .any(|it| it.parse::<IpAddr>().is_ok())
    };
    text.split(|c: char| !c.is_ascii_digit() && c != '.').any(is_ipv4)
        || text.split(|c: char| !c.is_ascii_hexdigit() && c != ':').any(is_ipv6)
}

/// `203.0.113.7`, `203.0.113.0/24`, `203.0.113.7-203.0.113.9` or `203.0.113.7-9`.
pub fn parse(word: &str) -> Result<Vec<Range>, String> {
    if let Some((first, last)) = DASHES.iter().find_map(|dash| word.split_once(dash)) {
        let is_last_part = last.parse::<u8>().is_ok();
        let whole = first.rsplit_once('.').filter(|_| is_last_part).map(|(network, _)| format!("{network}.{last}"));
        return span(first, whole.as_deref().unwrap_or(last));
    }
    let range: Range = word.parse().map_err(|invalid| format!("{invalid}"))?;
    if range.prefix() == 0 || (!word.contains('/') && is_mask(range.first())) {
        return Err(format!("{word} is a netmask or the whole internet; write a range like 203.0.113.0/24"));
    }
    Ok(vec![range])
}

fn is_mask(address: IpAddr) -> bool {
    let IpAddr::V4(address) = address else { return address.is_unspecified() };
    let bits = address.to_bits();
    [0, 255].contains(&address.octets()[0]) || bits.leading_ones() + bits.trailing_zeros() == 32
}

/// Whether a number beside a single address could be its prefix length, as 24 beside `203.0.113.0`.
pub fn may_be_prefix(number: &str, range: Range) -> bool {
    let is_network = match range.first() {
        IpAddr::V4(address) => range.prefix() == 32 && address.octets()[3] == 0,
        IpAddr::V6(address) => range.prefix() == 128 && address.segments()[7] == 0,
    };
    is_network && number.parse().is_ok_and(|prefix| (8..range.prefix()).contains(&prefix))
}

/// From `24`, `/24` or `255.255.255.0`.
pub fn with_prefix(address: &str, prefix: &str) -> String {
    match prefix.parse().ok().and_then(|mask| ipnet::ipv4_mask_to_prefix(mask).ok()) {
        Some(length) => format!("{address}/{length}"),
        None => format!("{address}/{}", prefix.trim_start_matches('/')),
    }
}

/// Some programs read `010` as ten, and others as eight.
pub fn check_zeros(word: &str) -> Result<(), String> {
    let is_padded = |part: &str| part.len() > 1 && part.starts_with('0');
    if !word.contains(':') && word.split('.').any(is_padded) {
        return Err(format!("{} has leading zeros, which programs read in two ways; leave them out", quoted(word)));
    }
    Ok(())
}

/// The fewest ranges that hold just the addresses from `first` to `last`.
pub fn span(first: &str, last: &str) -> Result<Vec<Range>, String> {
    [first, last].into_iter().try_for_each(check_zeros)?;
    let shown = quoted(&format!("{first}-{last}"));
    let subnets: IpSubnets = match (first.parse(), last.parse()) {
        (Ok(IpAddr::V4(first)), Ok(IpAddr::V4(last))) if first <= last => Ipv4Subnets::new(first, last, 0).into(),
        (Ok(IpAddr::V6(first)), Ok(IpAddr::V6(last))) if first <= last && first.to_ipv4_mapped().is_none() => {
            Ipv6Subnets::new(first, last, 0).into()
        }
        _ => {
            return Err(format!(
                "{shown} does not lead from one address up to another; write it like 203.0.113.7-203.0.113.9"
            ));
        }
    };
    if !share_bits(first, last, (8, 16)) {
        return Err(format!("{shown} is so wide that it may be a slip; write it as ranges like 203.0.113.0/24"));
    }
    Ok(subnets.map(|subnet| Range::around(subnet.network(), subnet.prefix_len())).collect())
}

/// Whether two addresses are near enough to be the ends of one network.
pub fn are_near(one: &str, other: &str) -> bool {
    share_bits(one, other, (16, 48))
}

fn share_bits(one: &str, other: &str, (ipv4, ipv6): (u8, u8)) -> bool {
    let (Ok(one), Ok(other)) = (one.parse::<IpAddr>(), other.parse()) else { return false };
    Range::around(one, if one.is_ipv4() { ipv4 } else { ipv6 }).contains(other)
}
