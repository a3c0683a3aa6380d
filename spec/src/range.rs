//! One address range in CIDR form.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use crate::{Invalid, quoted};

/// A CIDR range with no bits set below its prefix. Ranges sort by first address, the wider one first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Range(IpNet);

impl Range {
    /// The range with this prefix that holds `address`. A prefix longer than the address means the address alone.
    pub fn around(address: IpAddr, prefix: u8) -> Self {
        Self(IpNet::new(address, prefix).map_or(IpNet::from(address), |net| net.trunc()))
    }

    pub fn first(self) -> IpAddr {
        self.0.network()
    }

    pub fn last(self) -> IpAddr {
        self.0.broadcast()
    }

    pub fn prefix(self) -> u8 {
        self.0.prefix_len()
    }

    pub fn is_ipv4(self) -> bool {
        self.0.addr().is_ipv4()
    }

    pub fn is_one_address(self) -> bool {
        self.prefix() == self.0.max_prefix_len()
    }

    pub fn contains(self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.contains(other.first()) || other.contains(self.first())
    }

    /// The same addresses in the fewest ranges, sorted and disjoint.
    pub fn merged(ranges: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut sorted: Vec<Self> = ranges.into_iter().collect();
        sorted.sort_unstable();
        let mut merged: Vec<Self> = Vec::new();
        for mut range in sorted {
            if merged.last().is_some_and(|outer| outer.contains(range.first())) {
                continue;
            }
            while let Some(whole) = range.0.supernet().filter(|whole| whole.network() != range.first())
                && merged.pop_if(|lower| *lower == Self::around(whole.network(), range.prefix())).is_some()
            {
                range = Self(whole.trunc());
            }
            merged.push(range);
        }
        merged.shrink_to_fit();
        merged
    }

    /// Those of some [merged](Self::merged) ranges that overlap this one.
    pub fn overlapping(self, merged: &[Self]) -> &[Self] {
        let rest = &merged[merged.partition_point(|range| range.last() < self.first())..];
        &rest[..rest.partition_point(|range| range.first() <= self.last())]
    }

    /// Whether any address of this range is in `merged`, which must come from [`Range::merged`].
    #[doc(hidden)]
    pub fn overlaps_any(self, merged: &[Self]) -> bool {
        !self.overlapping(merged).is_empty()
    }

    /// Hands `keep` each part of this range that is left once some [merged](Self::merged) ranges are cut out.
    pub fn cut(self, merged: &[Self], keep: &mut impl FnMut(Self)) {
        match self.overlapping(merged) {
            [] => keep(self),
            [outer, ..] if outer.prefix() <= self.prefix() => {}
            inner => {
                for end in [self.first(), self.last()] {
                    Self::around(end, self.prefix() + 1).cut(inner, keep);
                }
            }
        }
    }

    /// Appends what `Display` writes. The formatting machinery is several times slower, which shows in a long list.
    pub(crate) fn append_to(self, text: &mut String) {
        let IpAddr::V4(address) = self.0.addr() else { return text.push_str(&self.to_string()) };
        for (octet, separator) in address.octets().into_iter().zip(['.', '.', '.', '/']) {
            append_decimal(text, octet);
            text.push(separator);
        }
        append_decimal(text, self.prefix());
    }

    /// Parses the form that snapshots use, in which the prefix is never left out.
    pub(crate) fn from_cidr(text: &str) -> Result<Self, Invalid> {
        let malformed = || {
            Invalid(format!(
                "{} is not an address or range; write it like 203.0.113.47, 203.0.113.0/24 or 2001:db8::/64",
                quoted(text)
            ))
        };
        let (address, prefix) = text.split_once('/').ok_or_else(malformed)?;
        // Unlike ipnet's parser, std's refuses leading zeros, which other tools read as octal.
        let address: IpAddr = address.parse().map_err(|_| malformed())?;
        if prefix.starts_with('+') {
            return Err(malformed());
        }
        let net = prefix.parse().ok().and_then(|prefix| IpNet::new(address, prefix).ok()).ok_or_else(malformed)?;
        if net.network() != address {
            return Err(Invalid(format!(
                "{net} has bits set below its prefix; write {} for the whole range or {address} for one address",
                net.trunc()
            )));
        }
        Ok(Self(net))
    }
}

fn append_decimal(text: &mut String, number: u8) {
    for place in [100, 10, 1] {
        if number >= place || place == 1 {
            text.push(char::from(b'0' + number / place % 10));
        }
    }
}

impl From<IpAddr> for Range {
    fn from(address: IpAddr) -> Self {
        Self(address.into())
    }
}

/// Takes a CIDR or a bare address, as people type them. IPv4-mapped addresses become IPv4.
impl FromStr for Range {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let range = text.parse::<IpAddr>().map(Self::from).or_else(|_| Self::from_cidr(text))?;
        Ok(match (range.first(), range.first().to_canonical()) {
            (IpAddr::V6(_), unmapped @ IpAddr::V4(_)) => Self::around(unmapped, range.prefix().saturating_sub(96)),
            _ => range,
        })
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

crate::serde_as_text!(Range);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_ranges_are_normalised() {
        for (typed, range) in [
            (" 203.0.113.47 ", "203.0.113.47/32"),
            ("2001:DB8::/64", "2001:db8::/64"),
            ("::ffff:203.0.113.47", "203.0.113.47/32"),
            ("::ffff:203.0.113.0/120", "203.0.113.0/24"),
        ] {
            assert_eq!(typed.parse::<Range>().unwrap().to_string(), range);
        }
    }

    #[test]
    fn ambiguous_ranges_are_refused() {
        for typed in ["", "010.0.0.1", "203.0.113", "203.0.113.0/33", "203.0.113.0/+24", "203.0.113.0/", "::/129"] {
            assert!(typed.parse::<Range>().is_err(), "{typed}");
        }
        let error = "203.0.113.47/24".parse::<Range>().unwrap_err().to_string();
        assert!(error.contains("write 203.0.113.0/24 for the whole range"), "{error}");
    }

    #[test]
    fn the_quick_text_of_a_range_is_its_usual_text() {
        for number in 0..=u8::MAX {
            for address in [IpAddr::from([number, 0, 100, !number]), IpAddr::from([number; 16])] {
                let (range, mut text) = (Range::around(address, number), String::new());
                range.append_to(&mut text);
                assert_eq!(text, range.to_string());
            }
        }
    }
}
