//! Turns changes into nf_tables messages.

use std::ffi::CString;

use nftnl::nftnl_sys::*;
use tyler_spec::Span;

use super::binding::{self, Attributes, Body, Expression, Header, Value};
use super::{ELEMENT_IS_END, RULE_COMMENT, RULE_EXPRESSIONS, SET_COMMENT, SET_INTERVAL, SET_TIMEOUT};
use super::{FIB_ADDRESS_TYPE, FIB_OF_DESTINATION, STATE_NEW, TCP_FLAGS_OFFSET, TCP_SYN};
use super::{TABLE_OWNER, TABLE_PERSIST, key_type, wire};
use crate::firewall::ruleset::{
    Change, Family, GATE_ENTRY, GATE_EXIT, GATE_PRIORITY, IpVersion, Label, MARK, Rule, Step, Table,
};

/// An attribute holds at most 64 KiB, and a range takes up to 76 bytes.
const RANGES_PER_MESSAGE: usize = 512;
const NEW_OBJECT: i32 = 18;
const OBJECT_COUNTER: u32 = 1;
const CREATE: i32 = libc::NLM_F_CREATE;
const CREATE_NEW: i32 = libc::NLM_F_CREATE | libc::NLM_F_EXCL;

/// Hands the type, flags and body of each message of `change` to `emit`. `id` must be unique in the batch.
pub fn change(table: &Table, change: &Change, id: u32, now_ms: u64, mut emit: impl FnMut(i32, i32, Body)) {
    let chain = |name: &str| vec![text(NFTNL_CHAIN_TABLE, &table.name), text(NFTNL_CHAIN_NAME, name)];
    let rule_in = |chain: &str| vec![text(NFTNL_RULE_TABLE, &table.name), text(NFTNL_RULE_CHAIN, chain)];
    match change {
        Change::AddTable { own } => {
            let mut attributes = vec![text(NFTNL_TABLE_NAME, &table.name)];
            attributes.extend(own.then(|| number(NFTNL_TABLE_FLAGS, TABLE_OWNER | TABLE_PERSIST)));
            emit(libc::NFT_MSG_NEWTABLE, CREATE, Body::Table(attributes));
        }
        Change::DeleteTable => emit(libc::NFT_MSG_DELTABLE, 0, Body::Table(vec![text(NFTNL_TABLE_NAME, &table.name)])),
        Change::AddGateEntry | Change::AddGateExit => {
            let (name, hook) = match change {
                Change::AddGateEntry => (GATE_ENTRY, libc::NF_INET_PRE_ROUTING),
                _ => (GATE_EXIT, libc::NF_INET_POST_ROUTING),
            };
            let mut attributes = chain(name);
            attributes.extend([
                text(NFTNL_CHAIN_TYPE, "filter"),
                number(NFTNL_CHAIN_HOOKNUM, hook as u32),
                number(NFTNL_CHAIN_PRIO, GATE_PRIORITY.cast_unsigned()),
                number(NFTNL_CHAIN_POLICY, libc::NF_ACCEPT as u32),
            ]);
            emit(libc::NFT_MSG_NEWCHAIN, CREATE, Body::Chain(attributes));
        }
        Change::AddChain(name) => emit(libc::NFT_MSG_NEWCHAIN, CREATE, Body::Chain(chain(name))),
        Change::DeleteChain(name) => emit(libc::NFT_MSG_DELCHAIN, 0, Body::Chain(chain(name))),
        Change::AddCounter(name) => {
            let attributes = vec![
                text(NFTNL_OBJ_TABLE, &table.name),
                text(NFTNL_OBJ_NAME, name),
                number(NFTNL_OBJ_TYPE, OBJECT_COUNTER),
            ];
            emit(NEW_OBJECT, CREATE, Body::Counter(attributes));
        }
        Change::AddSet(name, ip) => {
            let mut attributes = set(table, name);
            attributes.extend([
                number(NFTNL_SET_ID, id),
                number(NFTNL_SET_FLAGS, SET_INTERVAL | SET_TIMEOUT),
                number(NFTNL_SET_KEY_TYPE, key_type(*ip)),
                number(NFTNL_SET_KEY_LEN, ip.address_bytes() as u32),
                (NFTNL_SET_USERDATA, Value::Bytes(mark(SET_COMMENT))),
            ]);
            emit(libc::NFT_MSG_NEWSET, CREATE_NEW, Body::Set(attributes));
        }
        Change::DeleteSet(name) => emit(libc::NFT_MSG_DELSET, 0, Body::Set(set(table, name))),
        // A delete that names no elements is a flush.
        Change::FlushSet(name) => emit(libc::NFT_MSG_DELSETELEM, 0, Body::Elements(set(table, name), Vec::new())),
        Change::AddElements(name, ip, elements) => {
            for chunk in elements.chunks(RANGES_PER_MESSAGE) {
                let body = Body::Elements(set(table, name), bounds(*ip, chunk, Some(now_ms)));
                emit(libc::NFT_MSG_NEWSETELEM, CREATE_NEW, body);
            }
        }
        Change::DeleteElements(name, ip, elements) => {
            for chunk in elements.chunks(RANGES_PER_MESSAGE) {
                emit(libc::NFT_MSG_DELSETELEM, 0, Body::Elements(set(table, name), bounds(*ip, chunk, None)));
            }
        }
        Change::AddRule { chain, rule, before } => {
            let mut attributes = rule_in(chain);
            attributes.push((NFTNL_RULE_USERDATA, Value::Bytes(mark(RULE_COMMENT))));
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
    wire::messages(&encoded).next().is_some_and(|message| {
        let (wanted, held) = (message.attributes().nested(RULE_EXPRESSIONS), wire::Attributes(held));
        wanted.items().count() == held.items().count()
            && wanted.items().zip(held.items()).all(|(wanted, held)| wanted.are_among(held))
    })
}

/// The attributes that name a set.
pub fn set(table: &Table, name: &str) -> Attributes {
    vec![text(NFTNL_SET_TABLE, &table.name), text(NFTNL_SET_NAME, name)]
}

/// The mark as a comment in nft's user data: type, length, text.
pub fn mark(comment_type: u8) -> Vec<u8> {
    [&[comment_type, MARK.len() as u8 + 1], MARK.as_bytes(), &[0]].concat()
}

/// A range is its first address and, flagged as an end, the address after its last. The top range has no end.
fn bounds(ip: IpVersion, elements: &[Span], timeouts_from_ms: Option<u64>) -> Vec<Attributes> {
    let key = |address: u128| bytes(NFTNL_SET_ELEM_KEY, &address.to_be_bytes()[16 - ip.address_bytes()..]);
    let mut bounds = Vec::with_capacity(2 * elements.len());
    for element in elements {
        let mut start = vec![key(element.first)];
        if let (Some(end), Some(now_ms)) = (element.expires_at, timeouts_from_ms) {
            // A timeout of zero would mean "for ever".
            let left = end.saturating_mul(1000).saturating_sub(now_ms).max(1);
            start.push((NFTNL_SET_ELEM_TIMEOUT, Value::U64(left)));
        }
        bounds.push(start);
        if element.last < ip.top_address() {
            bounds.push(vec![key(element.last + 1), number(NFTNL_SET_ELEM_FLAGS, ELEMENT_IS_END)]);
        }
    }
    bounds
}

fn expressions(family: Family, rule: &Rule) -> Vec<Expression> {
    rule.iter().flat_map(|step| step_expressions(family, step)).collect()
}

fn step_expressions(family: Family, step: &Step) -> Vec<Expression> {
    const REGISTER: u32 = libc::NFT_REG_1 as u32;
    const LOOPBACK_INDEX: u32 = 1;
    const DIRECTION_REPLY: u8 = 1;

    let meta =
        |key: i32| (c"meta", vec![number(NFTNL_EXPR_META_KEY, key as u32), number(NFTNL_EXPR_META_DREG, REGISTER)]);
    let payload = |header: i32, offset: u32, length: usize| {
        let attributes = vec![
            number(NFTNL_EXPR_PAYLOAD_DREG, REGISTER),
            number(NFTNL_EXPR_PAYLOAD_BASE, header as u32),
            number(NFTNL_EXPR_PAYLOAD_OFFSET, offset),
            number(NFTNL_EXPR_PAYLOAD_LEN, length as u32),
        ];
        (c"payload", attributes)
    };
    let compare = |operator: i32, value: &[u8]| {
        let attributes = vec![
            number(NFTNL_EXPR_CMP_SREG, REGISTER),
            number(NFTNL_EXPR_CMP_OP, operator as u32),
            bytes(NFTNL_EXPR_CMP_DATA, value),
        ];
        (c"cmp", attributes)
    };
    let equals = |value: &[u8]| compare(libc::NFT_CMP_EQ, value);
    let tracked =
        |key: i32, register: u32| (c"ct", vec![number(NFTNL_EXPR_CT_KEY, key as u32), number(register, REGISTER)]);
    let masked = |mask: &[u8]| {
        let attributes = vec![
            number(NFTNL_EXPR_BITWISE_SREG, REGISTER),
            number(NFTNL_EXPR_BITWISE_DREG, REGISTER),
            number(NFTNL_EXPR_BITWISE_LEN, mask.len() as u32),
            bytes(NFTNL_EXPR_BITWISE_MASK, mask),
            bytes(NFTNL_EXPR_BITWISE_XOR, &vec![0; mask.len()]),
        ];
        (c"bitwise", attributes)
    };
    let verdict = |code: i32, chain: Option<&str>| {
        let mut attributes = vec![
            number(NFTNL_EXPR_IMM_DREG, libc::NFT_REG_VERDICT as u32),
            number(NFTNL_EXPR_IMM_VERDICT, code.cast_unsigned()),
        ];
        attributes.extend(chain.map(|chain| text(NFTNL_EXPR_IMM_CHAIN, chain)));
        vec![(c"immediate", attributes)]
    };

    match step {
        Step::FromLoopback => vec![meta(libc::NFT_META_IIF), equals(&LOOPBACK_INDEX.to_ne_bytes())],
        Step::FromInterface(pattern) => {
            let mut name = pattern.trim_end_matches('*').as_bytes().to_vec();
            if !pattern.ends_with('*') {
                name.resize(libc::IFNAMSIZ, 0);
            }
            vec![meta(libc::NFT_META_IIFNAME), equals(&name)]
        }
        Step::FromSet(ip, set) => {
            let (protocol, offset) = match ip {
                IpVersion::V4 => (Family::Ip, 12),
                IpVersion::V6 => (Family::Ip6, 8),
            };
            let mut expressions = Vec::new();
            if family == Family::Inet {
                expressions.extend([meta(libc::NFT_META_NFPROTO), equals(&[protocol as u8])]);
            }
            // The flags are spelled out so that an inverted lookup does not pass for this one.
            let lookup = vec![
                number(NFTNL_EXPR_LOOKUP_SREG, REGISTER),
                text(NFTNL_EXPR_LOOKUP_SET, set),
                number(NFTNL_EXPR_LOOKUP_FLAGS, 0),
            ];
            expressions
                .extend([payload(libc::NFT_PAYLOAD_NETWORK_HEADER, offset, ip.address_bytes()), (c"lookup", lookup)]);
            expressions
        }
        Step::IsReply => vec![tracked(libc::NFT_CT_DIRECTION, NFTNL_EXPR_CT_DREG), equals(&[DIRECTION_REPLY])],
        Step::IsNew => vec![
            tracked(libc::NFT_CT_STATE, NFTNL_EXPR_CT_DREG),
            masked(&STATE_NEW.to_ne_bytes()),
            compare(libc::NFT_CMP_NEQ, &[0; 4]),
        ],
        Step::LacksSyn => {
            vec![payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, TCP_FLAGS_OFFSET, 1), masked(&[TCP_SYN]), equals(&[0])]
        }
        Step::Has(label) | Step::Lacks(label) => {
            let operator = if matches!(step, Step::Has(_)) { libc::NFT_CMP_EQ } else { libc::NFT_CMP_NEQ };
            let bit = label_bit(*label);
            vec![tracked(libc::NFT_CT_LABELS, NFTNL_EXPR_CT_DREG), masked(&bit), compare(operator, &bit)]
        }
        Step::Attach(label) => {
            let load = vec![number(NFTNL_EXPR_IMM_DREG, REGISTER), bytes(NFTNL_EXPR_IMM_DATA, &label_bit(*label))];
            vec![(c"immediate", load), tracked(libc::NFT_CT_LABELS, NFTNL_EXPR_CT_SREG)]
        }
        Step::IsForwarded => {
            let load = vec![
                number(NFTNL_EXPR_FIB_DREG, REGISTER),
                number(NFTNL_EXPR_FIB_RESULT, FIB_ADDRESS_TYPE),
                number(NFTNL_EXPR_FIB_FLAGS, FIB_OF_DESTINATION),
            ];
            let ours = [libc::RTN_LOCAL, libc::RTN_BROADCAST, libc::RTN_ANYCAST, libc::RTN_MULTICAST];
            let tests = ours.map(|kind| compare(libc::NFT_CMP_NEQ, &u32::from(kind).to_ne_bytes()));
            std::iter::once((c"fib", load)).chain(tests).collect()
        }
        Step::ToPorts(protocol, ports) | Step::FromPorts(protocol, ports) => {
            let offset = if matches!(step, Step::ToPorts(..)) { 2 } else { 0 };
            let mut expressions = vec![
                meta(libc::NFT_META_L4PROTO),
                equals(&[*protocol as u8]),
                payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, 2),
            ];
            let (first, last) = (ports.first.to_be_bytes(), ports.last.to_be_bytes());
            if first == last {
                expressions.push(equals(&first));
            } else {
                expressions.extend([compare(libc::NFT_CMP_GTE, &first), compare(libc::NFT_CMP_LTE, &last)]);
            }
            expressions
        }
        Step::Count(name) => {
            vec![(
                c"objref",
                vec![number(NFTNL_EXPR_OBJREF_IMM_TYPE, OBJECT_COUNTER), text(NFTNL_EXPR_OBJREF_IMM_NAME, name)],
            )]
        }
        Step::Accept => verdict(libc::NF_ACCEPT, None),
        Step::Drop => verdict(libc::NF_DROP, None),
        Step::Return => verdict(libc::NFT_RETURN, None),
        Step::Jump(chain) => verdict(libc::NFT_JUMP, Some(chain)),
    }
}

fn label_bit(label: Label) -> [u8; 16] {
    (1_u128 << label as u32).to_ne_bytes()
}

fn number(attribute: u32, value: u32) -> (u32, Value) {
    (attribute, Value::U32(value))
}

fn bytes(attribute: u32, value: &[u8]) -> (u32, Value) {
    (attribute, Value::Bytes(value.to_vec()))
}

/// Names come from checked settings or from the kernel, so none holds a zero byte; the kernel refuses an empty one.
fn text(attribute: u32, value: &str) -> (u32, Value) {
    (attribute, Value::Text(CString::new(value).unwrap_or_default()))
}
