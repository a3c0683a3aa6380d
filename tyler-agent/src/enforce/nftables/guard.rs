//! Guards: ports tied to a list, written like `22/tcp@ssh`.

use std::fmt;
use std::str::FromStr;

use tyler_spec::{ListName, quoted};

/// Numbered as in the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Tcp = 6,
    Udp = 17,
}

impl Protocol {
    pub const BOTH: [Self; 2] = [Self::Tcp, Self::Udp];

    pub fn word(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
        }
    }
}

/// The ports from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ports {
    pub first: u16,
    pub last: u16,
}

impl Ports {
    pub const fn one(port: u16) -> Self {
        Self { first: port, last: port }
    }

    /// The error completes a sentence that begins with the text.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let port = |digits: &str| {
            let number = digits.parse().ok().filter(|number| *number > 0 && !digits.starts_with('+'));
            number.ok_or("needs ports from 1 to 65535")
        };
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let (first, last) = (port(first)?, port(last)?);
        if first > last { Err("has its higher port first") } else { Ok(Self { first, last }) }
    }

    pub fn overlap(self, other: Self) -> Option<Self> {
        let (first, last) = (self.first.max(other.first), self.last.min(other.last));
        (first <= last).then_some(Self { first, last })
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last { write!(f, "{}", self.first) } else { write!(f, "{}-{}", self.first, self.last) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Guard {
    pub ports: Ports,
    /// `None` guards both.
    pub protocol: Option<Protocol>,
    pub list: ListName,
}

impl Guard {
    pub fn on_tcp(port: u16, list: ListName) -> Self {
        Self { ports: Ports::one(port), protocol: Some(Protocol::Tcp), list }
    }

    pub fn protocols(&self) -> impl Iterator<Item = Protocol> {
        Protocol::BOTH.into_iter().filter(|protocol| self.protocol.is_none_or(|only| only == *protocol))
    }

    /// Those of `ports` that it guards for `protocol`.
    pub fn overlap(&self, protocol: Protocol, ports: Ports) -> Option<Ports> {
        self.ports.overlap(ports).filter(|_| self.protocol.is_none_or(|only| only == protocol))
    }

    pub fn covers_tcp(&self, port: u16) -> bool {
        self.overlap(Protocol::Tcp, Ports::one(port)).is_some()
    }

    /// What is left of this guard without the ports and protocols of `other`.
    pub fn without(&self, other: &Self) -> Vec<Self> {
        let shared = self.protocols().find_map(|protocol| other.overlap(protocol, self.ports));
        let Some(shared) = shared else { return vec![self.clone()] };
        let piece = |first, last, protocol| Self { ports: Ports { first, last }, protocol, list: self.list.clone() };
        let below = (self.ports.first < shared.first).then(|| piece(self.ports.first, shared.first - 1, self.protocol));
        let above = (shared.last < self.ports.last).then(|| piece(shared.last + 1, self.ports.last, self.protocol));
        let spared = self.protocols().find(|protocol| other.overlap(*protocol, shared).is_none());
        let beside = spared.map(|protocol| piece(shared.first, shared.last, Some(protocol)));
        [below, beside, above].into_iter().flatten().collect()
    }
}

/// What is left of `guards` without the ports and protocols of `others`.
pub fn subtract(guards: &[Guard], others: &[Guard]) -> Vec<Guard> {
    others.iter().fold(guards.to_vec(), |left, other| left.iter().flat_map(|guard| guard.without(other)).collect())
}

/// As `NFT_PORTS` takes them.
pub fn joined(guards: &[Guard]) -> String {
    guards.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

impl FromStr for Guard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refuse =
            |why: &str| format!("{} {why}; write guards like 8920, 22/tcp@ssh or 27015-27020/udp", quoted(text));
        let (rest, list) = match text.split_once('@') {
            Some((rest, list)) => (rest, list.parse().map_err(|invalid| format!("in {}: {invalid}", quoted(text)))?),
            None => (text, ListName::default()),
        };
        let (ports, protocol) = match rest.split_once('/') {
            Some((ports, word)) => {
                let protocol = Protocol::BOTH.into_iter().find(|protocol| protocol.word().eq_ignore_ascii_case(word));
                (ports, Some(protocol.ok_or_else(|| refuse("names a protocol other than tcp or udp"))?))
            }
            None => (rest, None),
        };
        let ports = Ports::parse(ports).map_err(refuse)?;
        Ok(Self { ports, protocol, list })
    }
}

impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.ports)?;
        if let Some(protocol) = self.protocol {
            write!(f, "/{}", protocol.word())?;
        }
        write!(f, "@{}", self.list)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::verify::testing::seeded;

    #[test]
    fn a_bare_port_means_both_protocols_and_the_default_list() {
        let guard: Guard = "8920".parse().unwrap();
        assert_eq!(guard.protocols().collect::<Vec<_>>(), [Protocol::Tcp, Protocol::Udp]);
        assert_eq!(guard.to_string(), "8920@default");
    }

    #[test]
    fn a_bad_guard_is_refused_with_its_cause() {
        for (text, cause) in [
            ("0", "1 to 65535"),
            ("65536", "1 to 65535"),
            ("+22", "1 to 65535"),
            ("22-", "1 to 65535"),
            ("30-20", "higher port first"),
            ("22/sctp", "tcp or udp"),
            ("22@", "list name"),
            ("22@ssh/tcp", "list name"),
        ] {
            let error = text.parse::<Guard>().unwrap_err();
            assert!(error.contains(cause) && error.contains(text), "{error}");
        }
    }

    #[test]
    fn a_guard_loses_only_the_ports_and_protocols_that_are_subtracted() {
        for (guard, other, left) in [
            ("20-30@a", "22/tcp", "20-21@a, 22/udp@a, 23-30@a"),
            ("22/udp@a", "22/tcp", "22/udp@a"),
            ("1-65535/tcp@a", "1-22", "23-65535/tcp@a"),
            ("22", "1-65535@b", ""),
        ] {
            assert_eq!(joined(&subtract(&[guard.parse().unwrap()], &[other.parse().unwrap()])), left);
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn a_guard_reads_back_as_it_is_written(
            a in 1..=u16::MAX,
            b in 1..=u16::MAX,
            protocol in proptest::sample::select(vec![None, Some(Protocol::Tcp), Some(Protocol::Udp)]),
            list in "[a-z0-9][a-z0-9_-]{0,31}",
        ) {
            let guard = Guard { ports: Ports { first: a.min(b), last: a.max(b) }, protocol, list: list.parse().unwrap() };
            prop_assert_eq!(guard.to_string().to_uppercase().parse(), Ok(guard));
        }

        #[test]
        fn whatever_parses_is_a_real_range_of_ports(text in "[0-9+]{0,5}(-[0-9-]{0,5})?(/(tcp|é)?)?(@.{0,2})?") {
            if let Ok(Guard { ports, .. }) = text.parse() {
                prop_assert!(0 < ports.first && ports.first <= ports.last);
            }
        }
    }
}
