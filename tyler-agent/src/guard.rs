//! Guards: ports tied to a list, written like `22/tcp@ssh`.

use std::fmt;
use std::str::FromStr;

use tyler_spec::{ListName, quoted};

/// Numbered as in the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Tcp = 6,
    Udp = 17,
}

impl Protocol {
    const BOTH: [Self; 2] = [Self::Tcp, Self::Udp];

    fn word(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
        }
    }
}

/// The ports from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub first: u16,
    pub last: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Guard {
    pub ports: Ports,
    /// `None` guards both.
    pub protocol: Option<Protocol>,
    pub list: ListName,
}

impl Guard {
    pub fn protocols(&self) -> impl Iterator<Item = Protocol> {
        Protocol::BOTH.into_iter().filter(|protocol| self.protocol.is_none_or(|only| only == *protocol))
    }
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
        let port = |digits: &str| {
            let number = digits.parse().ok().filter(|number| *number > 0 && !digits.starts_with('+'));
            number.ok_or_else(|| refuse("needs ports from 1 to 65535"))
        };
        let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
        let ports = Ports { first: port(first)?, last: port(last)? };
        if ports.first > ports.last {
            return Err(refuse("has its higher port first"));
        }
        Ok(Self { ports, protocol, list })
    }
}

impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.ports.first)?;
        if self.ports.last != self.ports.first {
            write!(f, "-{}", self.ports.last)?;
        }
        if let Some(protocol) = self.protocol {
            write!(f, "/{}", protocol.word())?;
        }
        write!(f, "@{}", self.list)
    }
}
