//! Runs an imagined packet through an nftables chain as the kernel would.

use super::packet::Packet;
use super::{
    DATA_VALUE, DATA_VERDICT, ELEMENT_IS_END, EXPRESSION_DATA, EXPRESSION_NAME, FIB_ADDRESS_TYPE, FIB_OF_DESTINATION,
    STATE_NEW, TCP_FLAGS_OFFSET, TCP_SYN, VERDICT_CHAIN, VERDICT_CODE,
};
use crate::enforce::nftables::firewall::ruleset::{Family, HeldChain, HeldSet, HeldTable, IpVersion};
use crate::system::netlink::Attributes;

/// Bounds the work on a ruleset of any shape. A longer walk finds nothing.
pub const MAX_RULES_WALKED: usize = 200_000;

/// The chain that drops or rejects `packet` once it enters `input`. Jumps to `skipped` are not followed, and
/// the agent's own rules count only `with_ours`.
pub fn refusing_chain<'t>(
    table: &'t HeldTable,
    input: &'t HeldChain,
    packet: &Packet<'_>,
    skipped: &str,
    with_ours: bool,
) -> Option<&'t str> {
    let mut stack = vec![(input, input.rules.iter())];
    for _ in 0..MAX_RULES_WALKED {
        let Some((chain, rules)) = stack.last_mut() else { return input.drops_by_default.then_some(&input.name) };
        let chain = *chain;
        let Some(rule) = rules.next() else {
            stack.pop();
            continue;
        };
        if rule.is_ours {
            // These accept members, or lead to the host chain, which does.
            if with_ours && rule.summary.destination().is_some_and(|(protocol, ports)| packet.is_to(protocol, ports)) {
                return None;
            }
            continue;
        }
        let mut machine = Tracer { table, packet, registers: [None; 64] };
        let Some((code, target)) = machine.run(Attributes(&rule.expressions)) else { continue };
        match code {
            libc::NF_DROP => return Some(&chain.name),
            libc::NFT_CONTINUE => {}
            libc::NFT_RETURN => _ = stack.pop(),
            libc::NFT_JUMP | libc::NFT_GOTO => {
                if target != Some(skipped) {
                    let next = table.chains.iter().find(|chain| Some(chain.name.as_str()) == target)?;
                    if code == libc::NFT_GOTO {
                        stack.pop();
                    }
                    stack.push((next, next.rules.iter()));
                }
            }
            _ => return None,
        }
    }
    None
}

type Verdict<'t> = (i32, Option<&'t str>);

struct Tracer<'t, 'p> {
    table: &'t HeldTable,
    packet: &'p Packet<'p>,
    /// `None` is a byte that is unknown.
    registers: [Option<u8>; 64],
}

impl<'t> Tracer<'t, '_> {
    /// `None` if the rule gives no verdict, does not match, or depends on something unknown.
    /// Attributes are numbered as in each expression's `enum nft_*_attributes`.
    fn run(&mut self, expressions: Attributes<'t>) -> Option<Verdict<'t>> {
        for expression in expressions.items() {
            let data = expression.nested(EXPRESSION_DATA);
            let value = |attribute| data.nested(attribute).bytes(DATA_VALUE);
            let holds = match expression.text(EXPRESSION_NAME)? {
                "counter" | "log" | "objref" => true,
                "reject" => return Some((libc::NF_DROP, None)),
                "target" => return (data.text(1)? == "REJECT").then_some((libc::NF_DROP, None)),
                "immediate" => match verdict(data.nested(2)) {
                    None => self.store(data.u32(1)?, value(2)?)?,
                    verdict => return verdict,
                },
                "match" => self.packet.matches(data.text(1)?, data.u32(2)?, data.bytes(3)?)?,
                // The packet is within every rate.
                "limit" => data.u32(5).unwrap_or(0) & libc::NFT_LIMIT_F_INV as u32 == 0,
                "meta" => self.store(data.u32(1)?, &self.meta(data.u32(2)?)?)?,
                "payload" => self.store(data.u32(1)?, &self.payload(data.u32(2)?, data.u32(3)?, data.u32(4)?)?)?,
                "ct" => match data.u32(2)?.cast_signed() {
                    libc::NFT_CT_STATE => self.store(data.u32(1)?, &STATE_NEW.to_ne_bytes())?,
                    libc::NFT_CT_DIRECTION | libc::NFT_CT_STATUS => self.store(data.u32(1)?, &[0; 4])?,
                    _ => false,
                },
                "fib"
                    if (data.u32(2)?, data.u32(3)? & FIB_OF_DESTINATION) == (FIB_ADDRESS_TYPE, FIB_OF_DESTINATION) =>
                {
                    self.store(data.u32(1)?, &u32::from(libc::RTN_LOCAL).to_ne_bytes())?
                }
                "bitwise" => {
                    let (mask, xor) = (value(4)?, value(5)?);
                    let held = self.load(data.u32(1)?, mask.len())?;
                    let result: Vec<_> =
                        held.iter().zip(mask).zip(xor).map(|((a, mask), xor)| a & mask ^ xor).collect();
                    self.store(data.u32(2)?, &result)?
                }
                "cmp" => {
                    let order = self.compare(&self.load(data.u32(1)?, value(3)?.len())?, value(3)?);
                    let by_operator =
                        [order.is_eq(), order.is_ne(), order.is_lt(), order.is_le(), order.is_gt(), order.is_ge()];
                    *by_operator.get(data.u32(2)? as usize)?
                }
                "range" => {
                    let held = self.load(data.u32(1)?, value(3)?.len())?;
                    self.is_within(&held, value(3)?, value(4)?) == (data.u32(2)? == 0)
                }
                "lookup" => {
                    let set = self.table.sets.iter().find(|set| Some(set.name.as_str()) == data.text(1))?;
                    let found = self.look_up(set.entries.as_ref()?, set, &self.load(data.u32(2)?, set.key_bytes)?);
                    if data.u32(3).is_some() {
                        return verdict(found?.nested(2));
                    }
                    found.is_some() == (data.u32(5).unwrap_or(0) == 0)
                }
                _ => false,
            };
            if !holds {
                break;
            }
        }
        None
    }

    fn meta(&self, key: u32) -> Option<Vec<u8>> {
        let Packet { ip, protocol, interface, .. } = self.packet;
        let (family, ether_type) = match ip {
            IpVersion::V4 => (Family::Ip, libc::ETH_P_IP),
            IpVersion::V6 => (Family::Ip6, libc::ETH_P_IPV6),
        };
        Some(match key.cast_signed() {
            libc::NFT_META_NFPROTO => vec![family as u8],
            libc::NFT_META_PROTOCOL => (ether_type as u16).to_be_bytes().into(),
            libc::NFT_META_L4PROTO => vec![*protocol as u8],
            libc::NFT_META_IIF => interface.index.to_ne_bytes().into(),
            libc::NFT_META_IIFNAME => interface.name.into(),
            libc::NFT_META_MARK | libc::NFT_META_PKTTYPE => vec![0; 4],
            _ => return None,
        })
    }

    fn payload(&self, header: u32, offset: u32, length: u32) -> Option<Vec<u8>> {
        Some(match (header.cast_signed(), self.packet.ip, offset, length) {
            (libc::NFT_PAYLOAD_NETWORK_HEADER, IpVersion::V4, 9, 1)
            | (libc::NFT_PAYLOAD_NETWORK_HEADER, IpVersion::V6, 6, 1) => vec![self.packet.protocol as u8],
            (libc::NFT_PAYLOAD_TRANSPORT_HEADER, _, 2, 2) => self.packet.port.to_be_bytes().into(),
            // nft shortens a test for a range such as 256-511 to its first byte.
            (libc::NFT_PAYLOAD_TRANSPORT_HEADER, _, 2, 1) => {
                self.packet.note_bound(self.packet.port | 0xff);
                vec![self.packet.port.to_be_bytes()[0]]
            }
            (libc::NFT_PAYLOAD_TRANSPORT_HEADER, _, TCP_FLAGS_OFFSET, 1) => vec![TCP_SYN],
            _ => return None,
        })
    }

    fn look_up(&self, entries: &'t [Vec<u8>], set: &HeldSet, key: &[u8]) -> Option<Attributes<'t>> {
        const KEY: u16 = 1;
        const FLAGS: u16 = 3;
        const KEY_END: u16 = 10;
        // In a set of simple intervals the nearest bound at or below the key decides, a start before an end.
        let mut nearest: Option<(&[u8], bool, Attributes<'t>)> = None;
        let mut found = None;
        for entry in entries.iter().map(|entry| Attributes(entry)) {
            let Some(first) = entry.nested(KEY).bytes(DATA_VALUE) else { continue };
            let last = entry.nested(KEY_END).bytes(DATA_VALUE);
            if set.has_intervals && last.is_none() {
                let is_start = entry.u32(FLAGS).unwrap_or(0) & ELEMENT_IS_END == 0;
                if self.compare(key, first).is_ge()
                    && nearest.is_none_or(|(at, starts, _)| (first, is_start) > (at, starts))
                {
                    nearest = Some((first, is_start, entry));
                }
            } else {
                // Each field of a concatenation fills whole words.
                let fields = key.chunks(4).zip(first.chunks(4)).zip(last.unwrap_or(first).chunks(4));
                if fields.filter(|((key, first), last)| !self.is_within(key, first, last)).count() == 0 {
                    found = Some(entry);
                }
            }
        }
        found.or(nearest.filter(|(_, is_start, _)| *is_start).map(|(.., entry)| entry))
    }

    fn is_within(&self, held: &[u8], first: &[u8], last: &[u8]) -> bool {
        self.compare(held, first).is_ge() & self.compare(held, last).is_le()
    }

    fn compare(&self, held: &[u8], bound: &[u8]) -> std::cmp::Ordering {
        if let Some(bound) = bound.first_chunk().filter(|_| held.starts_with(&self.packet.port.to_be_bytes())) {
            self.packet.note_bound(u16::from_be_bytes(*bound));
        }
        held.cmp(bound)
    }

    fn load(&self, register: u32, length: usize) -> Option<Vec<u8>> {
        self.registers.get(offset_of(register)?..)?.get(..length)?.iter().copied().collect()
    }

    /// Pads with zeros to a whole word. A store is a test that always holds.
    fn store(&mut self, register: u32, value: &[u8]) -> Option<bool> {
        let place = self.registers.get_mut(offset_of(register)?..)?.get_mut(..value.len().next_multiple_of(4))?;
        place.iter_mut().enumerate().for_each(|(index, byte)| *byte = Some(value.get(index).copied().unwrap_or(0)));
        Some(true)
    }
}

/// Registers 1 to 4 have 16 bytes; those from 8 on are the same bytes in fours.
fn offset_of(register: u32) -> Option<usize> {
    match register as usize {
        wide @ 1..=4 => Some((wide - 1) * 16),
        narrow @ 8..=23 => Some((narrow - 8) * 4),
        _ => None,
    }
}

fn verdict(data: Attributes<'_>) -> Option<Verdict<'_>> {
    let verdict = data.nested(DATA_VERDICT);
    Some((verdict.u32(VERDICT_CODE)?.cast_signed(), verdict.text(VERDICT_CHAIN)))
}
