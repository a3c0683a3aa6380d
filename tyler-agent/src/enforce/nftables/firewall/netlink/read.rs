//! Reads back what the kernel holds.

use std::time::Instant;

use tyler_spec::Span;

use super::binding::Body;
use super::watch::{EventScope, Watcher};
use super::{
    ELEMENT_COMMENT, ELEMENT_IS_END, Error, Netlink, RULE_COMMENT, RULE_EXPRESSIONS, SET_COMMENT, SET_DYNAMIC,
    SET_INTERVAL, SET_TIMEOUT, TABLE_OWNER, TABLE_PERSIST, encode, key_type, old_rules, summary,
};
use crate::enforce::nftables::firewall::drop_count::Readings;
use crate::enforce::nftables::firewall::ruleset::{
    Comment, ELEMENT_MARK, Family, GATE_PRIORITY, HeldChain, HeldCounter, HeldRule, HeldSet, HeldTable, Hook,
    IpVersion, MARK, OLD_MARK, Peer, Point, Table, TableState,
};
use crate::system::clock;
use crate::system::netlink::{Attributes, Message};

/// Every kind of object names its table in its first attribute.
const TABLE_NAME: u16 = 1;
const GET_OBJECT: i32 = 19;
const READ_ATTEMPTS: usize = 8;

/// Chooses the sets whose addresses are read.
type SetFilter<'a> = &'a dyn Fn(&HeldTable, &HeldSet) -> bool;

/// One message of a set's elements: the addresses at its two ends, in the kernel's order.
pub struct Page {
    pub first: u128,
    pub last: u128,
    pub received_at: Instant,
}

pub struct Listing {
    pub spans: Vec<Span>,
    /// As [`HeldSet::marked`].
    pub marked: Vec<u128>,
    pub pages: Vec<Page>,
}

impl Netlink {
    /// Every IP table, with the elements of the agent's own sets and of those that are watched in the host's table.
    pub fn read(&mut self) -> Result<Vec<HeldTable>, Error> {
        self.read_wanted(EventScope::Tyler, &|_, _| false)
    }

    /// Likewise, but for some sets' elements. It is thus no answer to an event about them.
    pub fn read_but_for(&mut self, left_out: SetFilter<'_>) -> Result<Vec<HeldTable>, Error> {
        self.read_wanted(EventScope::Neighbours, left_out)
    }

    fn read_wanted(&mut self, answers: EventScope, left_out: SetFilter<'_>) -> Result<Vec<HeldTable>, Error> {
        let host = self.watcher.as_ref().and_then(|watcher| watcher.host.clone());
        self.read_steadily(answers, &|held, set| {
            let is_watched = host.as_ref().is_some_and(|(host, sets)| *host == held.table && sets.contains(&set.name));
            (set.is_ours || held.table.is_gate_or_copy() || is_watched) && !left_out(held, set)
        })
    }

    /// One set of ranges, whether or not it changes meanwhile.
    pub fn read_spans(&mut self, table: &Table, set: &str, ip: IpVersion) -> Result<Listing, Error> {
        let (mut bounds, mut pages) = (Vec::new(), Vec::new());
        self.pages(table, set, |elements, now_ms| {
            let start = bounds.len();
            bounds.extend(elements.items().filter_map(|fields| bound(fields, now_ms)));
            let ends = bounds.get(start).zip(bounds.last());
            pages.extend(ends.map(|(a, b)| Page { first: a.address, last: b.address, received_at: Instant::now() }));
        })?;
        bounds.sort_unstable();
        // An insertion between two pages makes the kernel repeat elements.
        bounds.dedup_by_key(|bound| (bound.address, bound.is_start));
        let marked = bounds.iter().filter(|it| it.is_start && it.is_marked).map(|it| it.address).collect();
        Ok(Listing { spans: pair_up(&bounds, ip), marked, pages })
    }

    /// Every IP table, with the elements of the chosen sets.
    pub fn read_some(&mut self, with_addresses: SetFilter<'_>) -> Result<Vec<HeldTable>, Error> {
        self.read_steadily(EventScope::None, with_addresses)
    }

    /// Every IP table without any addresses, which is quick however long the lists are.
    pub fn read_rules(&mut self) -> Result<Vec<HeldTable>, Error> {
        self.read_steadily(EventScope::Neighbours, &|_, _| false)
    }

    /// What is in one of the gate's sets of peers.
    pub fn read_peers(&mut self, table: &Table, set: &str, ip: IpVersion) -> Result<Vec<Peer>, Error> {
        let mut peers = Vec::new();
        self.elements(table, set, |fields, now_ms| {
            peers.extend(bound(fields, now_ms).and_then(|it| Some((ip.address(it.address), it.expires_at?))));
        })?;
        Ok(peers)
    }

    /// The counters of the gate and its copies.
    pub fn read_drops(&mut self) -> Result<Readings, Error> {
        const HANDLE: u16 = 6;
        let (gates, mut readings) = (self.gate_handles()?, Readings::new());
        self.dump_all(GET_OBJECT, |message| {
            let (table, fields) = (table_of(message), message.attributes());
            let gate = gates.iter().find(|(gate, _)| Some(gate) == table.as_ref()).map(|(_, handle)| *handle);
            readings.extend(gate.zip(fields.u64(HANDLE)).zip(counter(fields).map(|counter| counter.packets)));
        })?;
        // Or a new table's counters would pass for the old one's.
        if self.gate_handles()? == gates { Ok(readings) } else { Err(Error::Interrupted) }
    }

    /// Those of the gate and its copies that exist, whatever else changes meanwhile.
    pub fn gate_handles(&mut self) -> Result<Vec<(Table, u64)>, Error> {
        const HANDLE: u16 = 4;
        let mut gates = Vec::new();
        self.dump_all(libc::NFT_MSG_GETTABLE, |message| {
            gates.extend(table_of(message).filter(Table::is_gate_or_copy).zip(message.attributes().u64(HANDLE)));
        })?;
        Ok(gates)
    }

    /// Reads until no change gets in the way. The result answers all earlier events up to the level `answers`.
    fn read_steadily(&mut self, answers: EventScope, with_addresses: SetFilter<'_>) -> Result<Vec<HeldTable>, Error> {
        for _ in 0..READ_ATTEMPTS {
            let earlier =
                self.watcher.as_mut().map(Watcher::take_event_scope).filter(|event_scope| *event_scope > answers);
            self.was_interrupted = false;
            let outcome = self.read_once(with_addresses);
            // An interrupted dump may have gaps, but not if all that changed was elements of other programs' sets.
            let is_whole = !self.was_interrupted
                || self.watcher.as_mut().is_some_and(|watcher| watcher.event_scope() == EventScope::None);
            if let Some(watcher) = &mut self.watcher {
                watcher.raise(earlier.unwrap_or(EventScope::None));
                outcome.iter().for_each(|tables| watcher.note_sets(tables));
            }
            match outcome {
                Err(Error::Interrupted) => {}
                Ok(_) if !is_whole => {}
                outcome => return outcome,
            }
        }
        Err(Error::Interrupted)
    }

    fn read_once(&mut self, with_addresses: SetFilter<'_>) -> Result<Vec<HeldTable>, Error> {
        let (mut tables, port) = (Vec::new(), self.port);
        self.dump_all(libc::NFT_MSG_GETTABLE, |message| tables.extend(table(message, port)))?;
        self.dump_into(&mut tables, libc::NFT_MSG_GETCHAIN, |table, fields| {
            table.chains.extend(chain(fields, table.table.is_gate_or_copy()));
        })?;
        self.dump_into(&mut tables, libc::NFT_MSG_GETSET, |table, fields| table.sets.extend(set(fields)))?;
        self.dump_into(&mut tables, libc::NFT_MSG_GETRULE, |table, fields| {
            const CHAIN: u16 = 2;
            let name = fields.text(CHAIN);
            if let Some(chain) = table.chains.iter_mut().find(|chain| Some(chain.name.as_str()) == name) {
                chain.rules.extend(rule(fields, table.table.family));
            }
        })?;
        self.dump_into(&mut tables, GET_OBJECT, |table, fields| table.counters.extend(counter(fields)))?;
        for held in &mut tables {
            old_rules::recognize(held);
            let chosen: Vec<bool> = held.sets.iter().map(|set| with_addresses(held, set)).collect();
            for (set, is_chosen) in held.sets.iter_mut().zip(chosen) {
                if let Some(ip) = set.ip.filter(|_| is_chosen) {
                    let Listing { spans, marked, .. } = self.read_spans(&held.table, &set.name, ip)?;
                    (set.elements, set.marked) = (spans, marked);
                } else if let Some(entries) = &mut set.entries {
                    self.elements(&held.table, &set.name, |fields, _| entries.push(fields.0.to_vec()))?;
                }
            }
        }
        Ok(tables)
    }

    fn dump_all(&mut self, kind: i32, each: impl FnMut(&Message<'_>)) -> Result<(), Error> {
        self.dump(kind, libc::NFPROTO_UNSPEC as u16, &Body::Table(Vec::new()), each)
    }

    fn dump_into(
        &mut self,
        tables: &mut [HeldTable],
        kind: i32,
        mut each: impl FnMut(&mut HeldTable, Attributes<'_>),
    ) -> Result<(), Error> {
        self.dump_all(kind, |message| {
            let table = table_of(message);
            if let Some(held) = tables.iter_mut().find(|held| Some(&held.table) == table.as_ref()) {
                each(held, message.attributes());
            }
        })
    }

    /// Hands over each element with the time at which it was read.
    fn elements(&mut self, table: &Table, set: &str, mut each: impl FnMut(Attributes<'_>, u64)) -> Result<(), Error> {
        self.pages(table, set, |elements, now_ms| elements.items().for_each(|fields| each(fields, now_ms)))
    }

    fn pages(&mut self, table: &Table, set: &str, mut each: impl FnMut(Attributes<'_>, u64)) -> Result<(), Error> {
        const ELEMENTS: u16 = 3;
        let request = Body::Elements(encode::set(table, set), Vec::new());
        self.dump(libc::NFT_MSG_GETSETELEM, table.family as u16, &request, |message| {
            each(message.attributes().nested(ELEMENTS), clock::now_ms());
        })
    }
}

pub fn table_of(message: &Message<'_>) -> Option<Table> {
    let family = Family::ALL.into_iter().find(|family| Some(*family as u8) == message.family())?;
    Some(Table { family, name: message.attributes().text(TABLE_NAME)?.into() })
}

fn table(message: &Message<'_>, our_port: u32) -> Option<HeldTable> {
    const FLAGS: u16 = 2;
    const OWNER: u16 = 7;
    const DORMANT: u32 = 1;
    let fields = message.attributes();
    let state = match fields.u32(FLAGS)? {
        flags if flags & DORMANT != 0 => TableState::Dormant,
        flags if flags & TABLE_OWNER != 0 && fields.u32(OWNER) == Some(our_port) => TableState::OwnedByUs,
        flags if flags & TABLE_OWNER != 0 => TableState::OwnedByAnother,
        flags if flags & TABLE_PERSIST != 0 => TableState::Orphaned,
        _ => TableState::Plain,
    };
    Some(HeldTable { table: table_of(message)?, state, chains: Vec::new(), sets: Vec::new(), counters: Vec::new() })
}

fn chain(fields: Attributes<'_>, is_in_gate: bool) -> Option<HeldChain> {
    const NAME: u16 = 3;
    const HOOK: u16 = 4;
    const POLICY: u16 = 5;
    const TYPE: u16 = 7;
    const HOOK_NUMBER: u16 = 1;
    const HOOK_PRIORITY: u16 = 2;
    let signed = |fields: Attributes<'_>, attribute| fields.u32(attribute).map(u32::cast_signed);
    let hook = fields.nested(HOOK);
    let hook = match (signed(hook, HOOK_NUMBER), fields.text(TYPE), signed(hook, HOOK_PRIORITY), signed(fields, POLICY))
    {
        (None, ..) => Hook::None,
        (Some(number), Some("filter"), Some(GATE_PRIORITY), Some(libc::NF_ACCEPT)) if is_in_gate => {
            Point::ALL.into_iter().find(|point| *point as i32 == number).map_or(Hook::Other, Hook::Gate)
        }
        (Some(libc::NF_INET_LOCAL_IN), Some("filter"), ..) if !is_in_gate => Hook::Input,
        _ => Hook::Other,
    };
    let drops_by_default = signed(fields, POLICY) == Some(libc::NF_DROP);
    Some(HeldChain { name: fields.text(NAME)?.into(), hook, drops_by_default, rules: Vec::new() })
}

/// Any other kind of named object reads as a counter of no use, which is enough to notice it in the gate.
fn counter(fields: Attributes<'_>) -> Option<HeldCounter> {
    const NAME: u16 = 2;
    const DATA: u16 = 4;
    const BYTES: u16 = 1;
    const PACKETS: u16 = 2;
    let count = |attribute| fields.nested(DATA).u64(attribute).unwrap_or(0);
    Some(HeldCounter { name: fields.text(NAME)?.into(), packets: count(PACKETS), bytes: count(BYTES) })
}

fn set(fields: Attributes<'_>) -> Option<HeldSet> {
    const NAME: u16 = 2;
    const FLAGS: u16 = 3;
    const KEY_TYPE: u16 = 4;
    const KEY_LENGTH: u16 = 5;
    const USER_DATA: u16 = 13;
    let flags = fields.u32(FLAGS).unwrap_or(0);
    let ip = IpVersion::BOTH.into_iter().find(|ip| Some(key_type(*ip)) == fields.u32(KEY_TYPE));
    // nft packs the types of a concatenated key into six bits each.
    let types = fields.u32(KEY_TYPE).unwrap_or(0);
    let has_address = (0..32).step_by(6).any(|shift| IpVersion::BOTH.map(key_type).contains(&(types >> shift & 0x3f)));
    let comment = comment(fields.bytes(USER_DATA), SET_COMMENT);
    Some(HeldSet {
        name: fields.text(NAME)?.into(),
        comment,
        is_ours: comment == Comment::Mark,
        is_dynamic: flags & SET_DYNAMIC != 0,
        ip: ip.filter(|_| flags & !SET_TIMEOUT == SET_INTERVAL),
        has_timeouts: flags & SET_TIMEOUT != 0,
        elements: Vec::new(),
        marked: Vec::new(),
        entries: (!has_address).then(Vec::new),
        key_bytes: fields.u32(KEY_LENGTH)? as usize,
        has_intervals: flags & SET_INTERVAL != 0,
    })
}

fn rule(fields: Attributes<'_>, family: Family) -> Option<HeldRule> {
    const HANDLE: u16 = 3;
    const USER_DATA: u16 = 7;
    let expressions = fields.nested(RULE_EXPRESSIONS);
    // `iptables-restore` turns a comment into a match.
    let is_marked_by_match = summary::iptables_comment(expressions) == Some(MARK);
    let comment = if is_marked_by_match { Comment::Mark } else { comment(fields.bytes(USER_DATA), RULE_COMMENT) };
    Some(HeldRule {
        handle: fields.u64(HANDLE)?,
        comment,
        is_ours: comment == Comment::Mark,
        expressions: expressions.0.to_vec(),
        summary: summary::of(expressions, family),
    })
}

/// nft keeps notes of its own beside the comment when it reloads a saved ruleset.
fn says(user_data: Option<&[u8]>, comment_type: u8, words: &str) -> bool {
    user_data.is_some_and(|data| {
        let encoded = encode::comment(comment_type, words);
        data.windows(encoded.len()).any(|window| window == encoded)
    })
}

fn comment(user_data: Option<&[u8]>, comment_type: u8) -> Comment {
    match (says(user_data, comment_type, MARK), says(user_data, comment_type, OLD_MARK)) {
        (true, _) => Comment::Mark,
        (_, true) => Comment::OldMark,
        _ => Comment::Other,
    }
}

/// Ordered so that one range's end comes before the start of the range that adjoins it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Bound {
    address: u128,
    is_start: bool,
    expires_at: Option<u64>,
    is_marked: bool,
}

fn bound(fields: Attributes<'_>, now_ms: u64) -> Option<Bound> {
    const KEY: u16 = 1;
    const FLAGS: u16 = 3;
    const TIME_LEFT: u16 = 5;
    const USER_DATA: u16 = 6;
    const VALUE: u16 = 1;
    Some(Bound {
        address: fields.nested(KEY).bytes(VALUE)?.iter().fold(0, |address, byte| address << 8 | u128::from(*byte)),
        is_start: fields.u32(FLAGS).unwrap_or(0) & ELEMENT_IS_END == 0,
        expires_at: fields.u64(TIME_LEFT).map(|left| now_ms.saturating_add(left).saturating_add(500) / 1000),
        is_marked: says(fields.bytes(USER_DATA), ELEMENT_COMMENT, ELEMENT_MARK),
    })
}

/// A start reaches to the next bound, or to the top. An end on its own, as a timeout leaves for a moment, admits nobody.
fn pair_up(bounds: &[Bound], ip: IpVersion) -> Vec<Span> {
    let starts = bounds.iter().enumerate().filter(|(_, bound)| bound.is_start);
    starts
        .map(|(index, start)| Span {
            first: start.address,
            last: bounds.get(index + 1).map_or(ip.top_address(), |next| next.address.saturating_sub(1)),
            expires_at: start.expires_at,
        })
        .collect()
}
