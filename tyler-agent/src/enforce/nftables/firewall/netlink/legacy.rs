//! Reads the filter table of legacy iptables, which nf_tables cannot see, and runs an imagined packet through it.
//! Offsets are those of `linux/netfilter_ipv4/ip_tables.h` and its IPv6 twin.

use std::ffi::CStr;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::binding;
use super::packet::{Packet, short_at, word_at};
use super::trace::MAX_RULES_WALKED;
use crate::enforce::nftables::firewall::ruleset::IpVersion;

const TABLE: &str = "filter";
const MAX_TABLE_BYTES: usize = 64 << 20;
const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
/// The size, name and revision that begin each match and target.
const EXTENSION_HEADER: usize = 32;

/// Where the fields of an entry are.
struct Layout {
    address_bytes: usize,
    flags: usize,
    goto_flag: u8,
    /// Followed by the offset of the next entry.
    target_offset: usize,
    matches: usize,
}

pub struct LegacyFilter {
    layout: Layout,
    entries: Vec<u8>,
    input: usize,
    /// The entry that holds the input chain's policy.
    policy: usize,
    /// The operator's chains, each with the offset of its first rule.
    chains: Vec<(usize, String)>,
}

impl LegacyFilter {
    /// `None` if there is no such table, or if it cannot be read.
    pub fn read(ip: IpVersion) -> Option<Self> {
        let (prefix, family, level, flags, goto_flag, target_offset) = match ip {
            IpVersion::V4 => ("ip", AddressFamily::INET, libc::IPPROTO_IP, 82, 2, 88),
            IpVersion::V6 => ("ip6", AddressFamily::INET6, libc::IPPROTO_IPV6, 131, 4, 140),
        };
        // Asking for a table that is not there would make it.
        let names = std::fs::read_to_string(format!("/proc/thread-self/net/{prefix}_tables_names")).ok()?;
        names.lines().find(|name| *name == TABLE)?;
        let socket = net::socket_with(family, SocketType::DGRAM, SocketFlags::CLOEXEC, None).ok()?;
        let question = |length| TABLE.bytes().chain(std::iter::repeat(0)).take(length).collect::<Vec<_>>();

        let mut info = question(84);
        binding::ask(&socket, level, GET_INFO, &mut info)?;
        let (input, policy, size) = (word_at(&info, 40)? as usize, word_at(&info, 60)? as usize, word_at(&info, 80)?);
        let header = 36_usize.next_multiple_of(align_of::<u64>());
        let mut answer = question(header + Some(size as usize).filter(|size| *size <= MAX_TABLE_BYTES)?);
        answer[32..36].copy_from_slice(&size.to_ne_bytes());
        binding::ask(&socket, level, GET_ENTRIES, &mut answer)?;

        let matches = usize::next_multiple_of(target_offset + 8, align_of::<u64>()) + 16;
        let layout = Layout { address_bytes: ip.address_bytes(), flags, goto_flag, target_offset, matches };
        let mut filter = Self { layout, entries: answer.split_off(header), input, policy, chains: Vec::new() };
        let mut at = 0;
        while let Some((entry, target)) = filter.entry(at) {
            at += entry.len() + target.len();
            // An entry with this target heads each chain and holds its name.
            if text(target.get(2..)?)? == "ERROR" {
                let name = text(target.get(EXTENSION_HEADER..)?)?.into();
                filter.chains.push((at, name));
            }
        }
        Some(filter)
    }

    pub fn chain_names(&self) -> impl Iterator<Item = &str> {
        self.chains.iter().map(|(_, name)| name.as_str())
    }

    /// The chain that drops or rejects `packet`.
    pub fn refusing_chain(&self, packet: &Packet<'_>) -> Option<&str> {
        const DROP: i32 = -libc::NF_DROP - 1;
        const RETURN: i32 = -libc::NF_REPEAT - 1;
        let (mut at, mut returns) = (self.input, Vec::new());
        for _ in 0..MAX_RULES_WALKED {
            let (entry, target) = self.entry(at)?;
            let next = at + entry.len() + target.len();
            let verdict = match text(target.get(2..)?)? {
                _ if self.matches(entry, packet) != Some(true) => None,
                "" => Some(word_at(target, EXTENSION_HEADER)?.cast_signed()),
                "REJECT" => Some(DROP),
                _ => None,
            };
            at = match verdict {
                None => next,
                Some(DROP) => {
                    return Some(self.chains.iter().rfind(|(start, _)| *start <= at).map_or("INPUT", |(_, name)| name));
                }
                Some(RETURN) => returns.pop().unwrap_or(self.policy),
                Some(..0) => return None,
                Some(offset) => {
                    if offset as usize != next && entry.get(self.layout.flags)? & self.layout.goto_flag == 0 {
                        returns.push(next);
                    }
                    offset as usize
                }
            };
        }
        None
    }

    /// An entry up to its target, and the target.
    fn entry(&self, at: usize) -> Option<(&[u8], &[u8])> {
        let rest = self.entries.get(at..)?;
        let offset = |place| short_at(rest, self.layout.target_offset + place).map(usize::from);
        rest.get(..offset(2)?)?.split_at_checked(offset(0)?).filter(|(_, target)| !target.is_empty())
    }

    fn matches(&self, entry: &[u8], packet: &Packet<'_>) -> Option<bool> {
        const NOT_INTERFACE: u8 = 0x01;
        const NOT_PROTOCOL: u8 = 0x40;
        let Layout { address_bytes, flags, matches, .. } = self.layout;
        let (interfaces, inverted) = (4 * address_bytes, entry.get(flags + 1)?);
        let any_address = entry.get(2 * address_bytes..interfaces)?.iter().all(|mask| *mask == 0);
        let fragments_only = packet.ip == IpVersion::V4 && entry.get(flags)? & 1 != 0;
        let pattern = entry.get(interfaces..)?.iter().zip(entry.get(interfaces + 32..)?);
        let same_interface = pattern.zip(packet.interface.name).all(|((name, mask), ours)| (name ^ ours) & mask == 0);
        let protocol = short_at(entry, interfaces + 64)?;
        let mut holds = any_address
            && !fragments_only
            && same_interface != (inverted & NOT_INTERFACE != 0)
            && (protocol == 0 || (protocol == packet.protocol as u16) != (inverted & NOT_PROTOCOL != 0));
        let mut rest = entry.get(matches..)?;
        while holds && !rest.is_empty() {
            let (extension, after) = rest.split_at_checked(short_at(rest, 0)?.into())?;
            let (header, data) = extension.split_at_checked(EXTENSION_HEADER)?;
            holds = packet.matches(text(&header[2..])?, header[EXTENSION_HEADER - 1].into(), data)?;
            rest = after;
        }
        Some(holds)
    }
}

fn text(bytes: &[u8]) -> Option<&str> {
    CStr::from_bytes_until_nul(bytes).ok()?.to_str().ok()
}
