//! Turns changes into nf_tables messages.

use std::net::IpAddr;

use nftnl::nftnl_sys::*;
use tyler_spec::Span;

use super::binding::{self, Attributes, Body, Header, Value, bytes, number, text};
use super::expression::expressions;
use super::{
    ELEMENT_COMMENT, ELEMENT_IS_END, OBJECT_COUNTER, RULE_COMMENT, RULE_EXPRESSIONS, SET_COMMENT, SET_DYNAMIC,
    SET_INTERVAL, SET_TIMEOUT, TABLE_OWNER, TABLE_PERSIST, key_type,
};
use crate::enforce::nftables::firewall::ruleset::{
    Change, ELEMENT_MARK, Family, GATE_PRIORITY, IpVersion, MARK, MAX_PEERS, MAX_SENDERS, Ownership,
    PEER_MEMORY_SECONDS, Peer, Rule, Table,
};
use crate::system::netlink;

/// An attribute holds at most 64 KiB, and a range takes up to 96 bytes.
const RANGES_PER_MESSAGE: usize = 512;
const NEW_OBJECT: i32 = 18;
const DELETE_OBJECT: i32 = 20;
/// The kernel would otherwise look for ended peers every second.
const PEER_SWEEP_MS: u32 = 600_000;
const CREATE: i32 = libc::NLM_F_CREATE;
const CREATE_NEW: i32 = libc::NLM_F_CREATE | libc::NLM_F_EXCL;

/// Hands the type, flags and body of each message of `change` to `emit`. `id` must be unique in the batch.
pub fn change(table: &Table, change: &Change, id: u32, now_ms: u64, mut emit: impl FnMut(i32, i32, Body)) {
    let chain = |name: &str| vec![text(NFTNL_CHAIN_TABLE, &table.name), text(NFTNL_CHAIN_NAME, name)];
    let rule_in = |chain: &str| vec![text(NFTNL_RULE_TABLE, &table.name), text(NFTNL_RULE_CHAIN, chain)];
    let counter = |name: &str| {
        Body::Counter(vec![
            text(NFTNL_OBJ_TABLE, &table.name),
            text(NFTNL_OBJ_NAME, name),
            number(NFTNL_OBJ_TYPE, OBJECT_COUNTER),
        ])
    };
    match change {
        Change::AddTable(ownership) => {
            let mut attributes = vec![text(NFTNL_TABLE_NAME, &table.name)];
            match ownership {
                Ownership::None => {}
                Ownership::Transient => attributes.push(number(NFTNL_TABLE_FLAGS, TABLE_OWNER)),
                Ownership::Persistent => attributes.push(number(NFTNL_TABLE_FLAGS, TABLE_OWNER | TABLE_PERSIST)),
            }
            emit(libc::NFT_MSG_NEWTABLE, CREATE, Body::Table(attributes));
        }
        Change::DeleteTable => emit(libc::NFT_MSG_DELTABLE, 0, Body::Table(vec![text(NFTNL_TABLE_NAME, &table.name)])),
        Change::AddChain(name, Some(point)) => {
            let mut attributes = chain(name);
            attributes.extend([
                text(NFTNL_CHAIN_TYPE, "filter"),
                number(NFTNL_CHAIN_HOOKNUM, *point as u32),
                number(NFTNL_CHAIN_PRIO, GATE_PRIORITY.cast_unsigned()),
                number(NFTNL_CHAIN_POLICY, libc::NF_ACCEPT as u32),
            ]);
            emit(libc::NFT_MSG_NEWCHAIN, CREATE, Body::Chain(attributes));
        }
        // A delete that names no rule is a flush.
        Change::FlushChain(name) => emit(libc::NFT_MSG_DELRULE, 0, Body::Rule(rule_in(name), Vec::new())),
        Change::AddChain(name, None) => emit(libc::NFT_MSG_NEWCHAIN, CREATE, Body::Chain(chain(name))),
        Change::DeleteChain(name) => emit(libc::NFT_MSG_DELCHAIN, 0, Body::Chain(chain(name))),
        Change::AddCounter(name) => emit(NEW_OBJECT, CREATE, counter(name)),
        Change::DeleteCounter(name) => emit(DELETE_OBJECT, 0, counter(name)),
        Change::AddSet(name, ip) | Change::AddPeerSet(name, ip) | Change::AddUsageSet(name, ip) => {
            let mut attributes = set(table, name);
            attributes.extend([
                number(NFTNL_SET_ID, id),
                number(NFTNL_SET_KEY_TYPE, key_type(*ip)),
                number(NFTNL_SET_KEY_LEN, ip.address_bytes() as u32),
                (NFTNL_SET_USERDATA, Value::Bytes(comment(SET_COMMENT, MARK))),
            ]);
            if matches!(change, Change::AddSet(..)) {
                attributes.push(number(NFTNL_SET_FLAGS, SET_INTERVAL | SET_TIMEOUT));
            } else {
                let size = if matches!(change, Change::AddPeerSet(..)) { MAX_PEERS } else { MAX_SENDERS };
                attributes.extend([
                    number(NFTNL_SET_FLAGS, SET_DYNAMIC | SET_TIMEOUT),
                    number(NFTNL_SET_DESC_SIZE, size),
                    (NFTNL_SET_TIMEOUT, Value::U64(1000 * PEER_MEMORY_SECONDS)),
                    number(NFTNL_SET_GC_INTERVAL, PEER_SWEEP_MS),
                ]);
            }
            emit(libc::NFT_MSG_NEWSET, CREATE_NEW, Body::Set(attributes));
        }
        Change::DeleteSet(name) => emit(libc::NFT_MSG_DELSET, 0, Body::Set(set(table, name))),
        // A delete that names no elements is a flush.
        Change::FlushSet(name) => emit(libc::NFT_MSG_DELSETELEM, 0, Body::Elements(set(table, name), Vec::new())),
        Change::AddElements(name, ip, elements) | Change::PutBack(name, ip, elements) => {
            let is_marked = matches!(change, Change::AddElements(..)) && !table.is_gate_or_copy();
            for chunk in elements.chunks(RANGES_PER_MESSAGE) {
                let body = Body::Elements(set(table, name), bounds(*ip, chunk, Some(now_ms), is_marked));
                emit(libc::NFT_MSG_NEWSETELEM, CREATE_NEW, body);
            }
        }
        Change::AddPeers(name, peers) => {
            for chunk in peers.chunks(RANGES_PER_MESSAGE) {
                let elements = chunk.iter().map(|it| peer(it, now_ms)).collect();
                emit(libc::NFT_MSG_NEWSETELEM, CREATE, Body::Elements(set(table, name), elements));
            }
        }
        Change::DeleteSenders(name, senders) => {
            for chunk in senders.chunks(RANGES_PER_MESSAGE) {
                let elements = chunk.iter().map(|it| vec![bytes(NFTNL_SET_ELEM_KEY, &octets(it))]).collect();
                emit(libc::NFT_MSG_DELSETELEM, 0, Body::Elements(set(table, name), elements));
            }
        }
        Change::DeleteElements(name, ip, elements) => {
            for chunk in elements.chunks(RANGES_PER_MESSAGE) {
                emit(libc::NFT_MSG_DELSETELEM, 0, Body::Elements(set(table, name), bounds(*ip, chunk, None, false)));
            }
        }
        Change::AddRule { chain, rule, before } => {
            let mut attributes = rule_in(chain);
            attributes.push((NFTNL_RULE_USERDATA, Value::Bytes(comment(RULE_COMMENT, MARK))));
            attributes.extend(before.map(|handle| (NFTNL_RULE_POSITION, Value::U64(handle))));
            let flags = if before.is_some() { CREATE } else { CREATE | libc::NLM_F_APPEND };
            emit(libc::NFT_MSG_NEWRULE, flags, Body::Rule(attributes, expressions(table.family, rule)));
        }
        Change::DeleteRule { chain, handle } => {
            let mut attributes = rule_in(chain);
            attributes.push((NFTNL_RULE_HANDLE, Value::U64(*handle)));
            emit(libc::NFT_MSG_DELRULE, 0, Body::Rule(attributes, Vec::new()));
        }
    }
}

/// Whether expressions read from the kernel are those of `rule`.
pub fn is_encoding_of(held: &[u8], family: Family, rule: &Rule) -> bool {
    let mut encoded = Vec::new();
    binding::write(&mut encoded, Header::default(), &Body::Rule(Vec::new(), expressions(family, rule)));
    netlink::messages(&encoded).next().is_some_and(|message| {
        let (wanted, held) = (message.attributes().nested(RULE_EXPRESSIONS), netlink::Attributes(held));
        wanted.items().count() == held.items().count()
            && wanted.items().zip(held.items()).all(|(wanted, held)| wanted.are_among(held))
    })
}

/// The attributes that name a set.
pub fn set(table: &Table, name: &str) -> Attributes {
    vec![text(NFTNL_SET_TABLE, &table.name), text(NFTNL_SET_NAME, name)]
}

/// A comment in nft's user data: type, length, text.
pub fn comment(comment_type: u8, words: &str) -> Vec<u8> {
    [&[comment_type, words.len() as u8 + 1], words.as_bytes(), &[0]].concat()
}

fn octets(address: &IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

fn peer((address, end): &Peer, now_ms: u64) -> Attributes {
    // The timeout stays the set's own, so that the peer's next use renews it in full.
    let left = end.saturating_mul(1000).saturating_sub(now_ms).clamp(1, 1000 * PEER_MEMORY_SECONDS);
    vec![bytes(NFTNL_SET_ELEM_KEY, &octets(address)), (NFTNL_SET_ELEM_EXPIRATION, Value::U64(left))]
}

/// A range is its first address and, flagged as an end, the address after its last. The top range has no end.
fn bounds(ip: IpVersion, elements: &[Span], timeouts_from_ms: Option<u64>, is_marked: bool) -> Vec<Attributes> {
    let key = |address: u128| bytes(NFTNL_SET_ELEM_KEY, &address.to_be_bytes()[16 - ip.address_bytes()..]);
    let mut bounds = Vec::with_capacity(2 * elements.len());
    for element in elements {
        let mut start = vec![key(element.first)];
        if let (Some(end), Some(now_ms)) = (element.expires_at, timeouts_from_ms) {
            // A timeout of zero would mean "for ever".
            let left = end.saturating_mul(1000).saturating_sub(now_ms).max(1);
            start.push((NFTNL_SET_ELEM_TIMEOUT, Value::U64(left)));
        }
        start
            .extend(is_marked.then(|| (NFTNL_SET_ELEM_USERDATA, Value::Bytes(comment(ELEMENT_COMMENT, ELEMENT_MARK)))));
        bounds.push(start);
        if element.last < ip.top_address() {
            bounds.push(vec![key(element.last + 1), number(NFTNL_SET_ELEM_FLAGS, ELEMENT_IS_END)]);
        }
    }
    bounds
}
