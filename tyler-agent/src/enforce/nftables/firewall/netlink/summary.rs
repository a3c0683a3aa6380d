//! Reads what a rule tests and does. Attributes are numbered as in each expression's `enum nft_*_attributes`.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::net::IpAddr;

use super::packet::{short_at, word_at};
use super::{
    DATA_VALUE, DATA_VERDICT, DIRECTION_REPLY, EXPRESSION_DATA, EXPRESSION_NAME, LOOPBACK_INDEX, TCP_FLAGS_OFFSET,
    VERDICT_CHAIN, VERDICT_CODE,
};
use crate::enforce::nftables::firewall::ruleset::{Family, Summary};
use crate::enforce::nftables::guard::{Ports, Protocol};
use crate::system::netlink::Attributes;

/// What the last load fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Protocol,
    Port,
    InterfaceIndex,
    InterfaceName,
    Direction,
    /// One whose comparison adds nothing to the summary.
    Incidental,
    Other,
}

struct Scan<'a> {
    summary: Summary,
    family: Family,
    field: Field,
    /// The constants in the registers.
    constants: BTreeMap<u32, &'a [u8]>,
}

pub fn of(expressions: Attributes<'_>, family: Family) -> Summary {
    let mut scan = Scan { summary: Summary::default(), family, field: Field::Other, constants: BTreeMap::new() };
    for expression in expressions.items() {
        let name = expression.text(EXPRESSION_NAME).unwrap_or_default();
        scan.summary.has_more |= scan.take(name, expression.nested(EXPRESSION_DATA)).is_none();
    }
    scan.summary
}

/// The text of the rule's `-m comment`.
pub fn iptables_comment(expressions: Attributes<'_>) -> Option<&str> {
    let matches = expressions.items().filter(|expression| expression.text(EXPRESSION_NAME) == Some("match"));
    let data = matches.map(|found| found.nested(EXPRESSION_DATA)).find(|data| data.text(1) == Some("comment"))?;
    CStr::from_bytes_until_nul(data.bytes(3)?).ok()?.to_str().ok()
}

impl<'a> Scan<'a> {
    /// `None` if the summary cannot stand for this expression.
    fn take(&mut self, name: &str, data: Attributes<'a>) -> Option<()> {
        let value = |attribute| data.nested(attribute).bytes(DATA_VALUE);
        match name {
            "meta" | "payload" | "ct" => self.field = self.load(name, data).unwrap_or(Field::Other),
            "bitwise" if self.field == Field::Incidental => {}
            "bitwise" => self.field = Field::Other,
            "cmp" => self.compare(data.u32(2)?.cast_signed(), value(3)?)?,
            "range" if self.field == Field::Port && data.u32(2)? == 0 => {
                self.summary.ports = Some(Ports { first: port(value(3)?)?, last: port(value(4)?)? });
            }
            "lookup" | "dynset" => self.summary.sets.push(data.text(1)?.into()),
            "reject" => self.summary.verdict = Some(libc::NF_DROP),
            "immediate" => match value(2) {
                Some(constant) => _ = self.constants.insert(data.u32(1)?, constant),
                None => {
                    let verdict = data.nested(2).nested(DATA_VERDICT);
                    self.summary.verdict = verdict.u32(VERDICT_CODE).map(u32::cast_signed);
                    self.summary.jumps_to = verdict.text(VERDICT_CHAIN).map(String::from);
                }
            },
            "nat" if data.u32(1)? == libc::NFT_NAT_DNAT as u32 => {
                let constant = |attribute| self.constants.get(&data.u32(attribute)?).copied();
                let first = constant(5).and_then(port);
                let ports = first.map(|first| Ports { first, last: constant(6).and_then(port).unwrap_or(first) });
                self.summary.translates_to = Some((address(constant(3)?)?, ports));
            }
            "match" => self.take_match(data.text(1)?, data.bytes(3)?)?,
            "target" => self.take_target(data.text(1)?, data.u32(2)?, data.bytes(3)?)?,
            _ => return None,
        }
        Some(())
    }

    fn load(&mut self, name: &str, data: Attributes<'_>) -> Option<Field> {
        // The key of `meta` and `ct`, and the header of `payload`.
        let key = data.u32(2)?.cast_signed();
        let place = (data.u32(3).unwrap_or(0), data.u32(4).unwrap_or(0));
        self.summary.is_selective |= name == "ct";
        Some(match (name, key, place) {
            ("meta", libc::NFT_META_L4PROTO, _) | ("payload", libc::NFT_PAYLOAD_NETWORK_HEADER, (6 | 9, 1)) => {
                Field::Protocol
            }
            ("meta", libc::NFT_META_IIF, _) => Field::InterfaceIndex,
            ("meta", libc::NFT_META_IIFNAME, _) => Field::InterfaceName,
            ("meta", libc::NFT_META_NFPROTO, _)
            | ("payload", libc::NFT_PAYLOAD_TRANSPORT_HEADER, (TCP_FLAGS_OFFSET, 1)) => Field::Incidental,
            ("payload", libc::NFT_PAYLOAD_TRANSPORT_HEADER, (2, 2)) => Field::Port,
            ("payload", libc::NFT_PAYLOAD_NETWORK_HEADER, (8 | 12, _)) => {
                self.summary.is_selective = true;
                Field::Other
            }
            ("ct", libc::NFT_CT_DIRECTION, _) => Field::Direction,
            ("ct", libc::NFT_CT_LABELS, _) => {
                self.summary.reads_label = true;
                Field::Incidental
            }
            _ => Field::Other,
        })
    }

    fn compare(&mut self, operator: i32, value: &[u8]) -> Option<()> {
        let summary = &mut self.summary;
        match (self.field, operator) {
            (Field::Incidental, _) => {}
            (Field::Protocol, libc::NFT_CMP_EQ) => {
                summary.protocol = Some(Protocol::BOTH.into_iter().find(|protocol| value == [*protocol as u8])?);
            }
            (Field::Port, libc::NFT_CMP_EQ) => summary.ports = Some(Ports::one(port(value)?)),
            (Field::Port, libc::NFT_CMP_GTE) => summary.ports = Some(Ports { first: port(value)?, last: u16::MAX }),
            (Field::Port, libc::NFT_CMP_LTE) => summary.ports.get_or_insert(Ports::one(1)).last = port(value)?,
            (Field::InterfaceIndex, libc::NFT_CMP_EQ) if value == LOOPBACK_INDEX.to_ne_bytes() => {
                summary.is_from_loopback = true;
            }
            (Field::InterfaceName, libc::NFT_CMP_EQ) => summary.interface = Some(interface(value)?),
            (Field::InterfaceName, libc::NFT_CMP_NEQ) => summary.excluded_interfaces.push(interface(value)?),
            (Field::Direction, libc::NFT_CMP_EQ) if value == [DIRECTION_REPLY] => summary.is_reply = true,
            _ => return None,
        }
        Some(())
    }

    /// Structures are as in `linux/netfilter/xt_*.h`.
    fn take_match(&mut self, name: &str, info: &[u8]) -> Option<()> {
        self.summary.is_selective |= matches!(name, "conntrack" | "state" | "set" | "recent" | "iprange");
        let protocol = Protocol::BOTH.into_iter().find(|protocol| protocol.word() == name)?;
        let inverted = info.get(if protocol == Protocol::Tcp { 11 } else { 8 })?;
        (inverted & 2 == 0).then_some(())?;
        self.summary.protocol = Some(protocol);
        self.summary.ports = Some(Ports { first: short_at(info, 4)?, last: short_at(info, 6)? });
        Some(())
    }

    /// Structures are as in `linux/netfilter/nf_nat.h`.
    fn take_target(&mut self, name: &str, revision: u32, info: &[u8]) -> Option<()> {
        const HAS_PORTS: u32 = 2;
        let (flags, address_at, ports_at) = match (name, revision) {
            ("REJECT", _) => {
                self.summary.verdict = Some(libc::NF_DROP);
                return Some(());
            }
            ("DNAT", 0) => (word_at(info, 4)?, 8, 16),
            ("DNAT", _) => (word_at(info, 0)?, 4, 36),
            _ => return None,
        };
        let length = if self.family == Family::Ip6 { 16 } else { 4 };
        let port_at = |offset: usize| port(info.get(offset..offset + 2)?);
        let ports = Ports { first: port_at(ports_at)?, last: port_at(ports_at + 2)? };
        let target = address(info.get(address_at..address_at + length)?)?;
        self.summary.translates_to = Some((target, Some(ports).filter(|_| flags & HAS_PORTS != 0)));
        Some(())
    }
}

fn port(value: &[u8]) -> Option<u16> {
    value.try_into().ok().map(u16::from_be_bytes)
}

fn address(value: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(value).map(IpAddr::from).or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

/// A name that no zero byte ends is a prefix.
fn interface(value: &[u8]) -> Option<String> {
    match CStr::from_bytes_until_nul(value) {
        Ok(name) => name.to_str().ok().map(String::from),
        Err(_) => Some(format!("{}*", str::from_utf8(value).ok()?)),
    }
}
