//! Reads back what the kernel holds.

use tyler_spec::Span;

use super::binding::Body;
use super::wire::{Attributes, Message};
use super::{ELEMENT_IS_END, RULE_COMMENT, RULE_EXPRESSIONS, SET_COMMENT, SET_INTERVAL, SET_TIMEOUT};
use super::{Error, Netlink, TABLE_OWNER, TABLE_PERSIST, encode, key_type};
use crate::clock;
use crate::firewall::ruleset::{
    Family, GATE_PRIORITY, HeldChain, HeldRule, HeldSet, HeldTable, Hook, IpVersion, Refuses, Ruleset, Table,
    TableState,
};

/// Every kind of object names its table in its first attribute.
const TABLE_NAME: u16 = 1;
const GET_OBJECT: i32 = 19;

impl Netlink {
    /// Every IP table, with the elements of the sets that are marked or that `wanted` names.
    pub fn read(&mut self, wanted: &Ruleset) -> Result<Vec<HeldTable>, Error> {
        // A dump that someone's change interrupted may have gaps.
        for _ in 0..4 {
            match self.read_once(wanted) {
                Err(Error::Interrupted) => {}
                result => return result,
            }
        }
        Err(Error::Interrupted)
    }

    fn read_once(&mut self, wanted: &Ruleset) -> Result<Vec<HeldTable>, Error> {
        let (mut tables, port) = (Vec::new(), self.port);
        self.dump_all(libc::NFT_MSG_GETTABLE, |message| tables.extend(table(message, port)))?;
        self.dump_into(&mut tables, libc::NFT_MSG_GETCHAIN, |table, fields| table.chains.extend(chain(fields)))?;
        self.dump_into(&mut tables, libc::NFT_MSG_GETSET, |table, fields| table.sets.extend(set(fields)))?;
        self.dump_into(&mut tables, libc::NFT_MSG_GETRULE, |table, fields| {
            const CHAIN: u16 = 2;
            let name = fields.text(CHAIN);
            if let Some(chain) = table.chains.iter_mut().find(|chain| Some(chain.name.as_str()) == name) {
                chain.rules.extend(rule(fields));
            }
        })?;
        self.dump_into(&mut tables, GET_OBJECT, |table, fields| {
            const NAME: u16 = 2;
            table.counters.extend(fields.text(NAME).map(String::from));
        })?;
        for held in &mut tables {
            let part = std::iter::once(&wanted.gate).chain(&wanted.host).find(|part| part.table == held.table);
            for set in &mut held.sets {
                let is_wanted = part.is_some_and(|part| part.sets.iter().any(|wanted| wanted.name == set.name));
                if let Some(ip) = set.ip.filter(|_| set.marked || is_wanted) {
                    set.elements = self.elements(&held.table, &set.name, ip)?;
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

    fn elements(&mut self, table: &Table, set: &str, ip: IpVersion) -> Result<Vec<Span>, Error> {
        const ELEMENTS: u16 = 3;
        let request = Body::Elements(encode::set(table, set), Vec::new());
        let mut bounds = Vec::new();
        self.dump(libc::NFT_MSG_GETSETELEM, table.family as u16, &request, |message| {
            let now_ms = clock::now_ms();
            bounds.extend(message.attributes().nested(ELEMENTS).items().filter_map(|fields| bound(fields, now_ms)));
        })?;
        Ok(pair_up(bounds, ip))
    }
}

fn table_of(message: &Message<'_>) -> Option<Table> {
    let family = Family::ALL.into_iter().find(|family| Some(*family as u8) == message.family())?;
    Some(Table { family, name: message.attributes().text(TABLE_NAME)?.into() })
}

fn table(message: &Message<'_>, our_port: u32) -> Option<HeldTable> {
    const FLAGS: u16 = 2;
    const OWNER: u16 = 7;
    const OWNED: u32 = TABLE_OWNER | TABLE_PERSIST;
    let fields = message.attributes();
    let state = match fields.u32(FLAGS)? {
        0 => TableState::Plain,
        TABLE_PERSIST => TableState::Orphaned,
        OWNED if fields.u32(OWNER) == Some(our_port) => TableState::OwnedByUs,
        _ => TableState::Unusable,
    };
    Some(HeldTable { table: table_of(message)?, state, chains: Vec::new(), sets: Vec::new(), counters: Vec::new() })
}

fn chain(fields: Attributes<'_>) -> Option<HeldChain> {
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
        (Some(libc::NF_INET_LOCAL_IN), Some("filter"), ..) => Hook::Input,
        (Some(libc::NF_INET_PRE_ROUTING), Some("filter"), Some(GATE_PRIORITY), Some(libc::NF_ACCEPT)) => Hook::Gate,
        _ => Hook::Other,
    };
    Some(HeldChain { name: fields.text(NAME)?.into(), hook, rules: Vec::new() })
}

fn set(fields: Attributes<'_>) -> Option<HeldSet> {
    const NAME: u16 = 2;
    const FLAGS: u16 = 3;
    const KEY_TYPE: u16 = 4;
    const USER_DATA: u16 = 13;
    let flags = fields.u32(FLAGS).unwrap_or(0);
    let ip = IpVersion::BOTH.into_iter().find(|ip| Some(key_type(*ip)) == fields.u32(KEY_TYPE));
    Some(HeldSet {
        name: fields.text(NAME)?.into(),
        marked: is_marked(fields.bytes(USER_DATA), SET_COMMENT),
        ip: ip.filter(|_| flags & !SET_TIMEOUT == SET_INTERVAL),
        has_timeouts: flags & SET_TIMEOUT != 0,
        elements: Vec::new(),
    })
}

fn rule(fields: Attributes<'_>) -> Option<HeldRule> {
    const HANDLE: u16 = 3;
    const USER_DATA: u16 = 7;
    const EXPRESSION_NAME: u16 = 1;
    const EXPRESSION_DATA: u16 = 2;
    const SET_NAME: u16 = 1;
    const PAYLOAD_BASE: u16 = 2;
    const PAYLOAD_OFFSET: u16 = 3;
    const IMMEDIATE_DATA: u16 = 2;
    const DATA_VERDICT: u16 = 2;
    const VERDICT_CODE: u16 = 1;
    const VERDICT_CHAIN: u16 = 2;

    let expressions = fields.nested(RULE_EXPRESSIONS);
    let (mut sets, mut jumps_to) = (Vec::new(), None);
    let (mut refuses, mut conditional, mut selective) = (false, false, false);
    for expression in expressions.items() {
        let data = expression.nested(EXPRESSION_DATA);
        match expression.text(EXPRESSION_NAME).unwrap_or_default() {
            "counter" | "log" | "objref" => {}
            "reject" => refuses = true,
            "immediate" => {
                let verdict = data.nested(IMMEDIATE_DATA).nested(DATA_VERDICT);
                refuses |= verdict.u32(VERDICT_CODE) == Some(libc::NF_DROP as u32);
                jumps_to = verdict.text(VERDICT_CHAIN).map(String::from);
            }
            name => {
                conditional = true;
                let reads_sender = name == "payload"
                    && data.u32(PAYLOAD_BASE) == Some(libc::NFT_PAYLOAD_NETWORK_HEADER as u32)
                    && matches!(data.u32(PAYLOAD_OFFSET), Some(8 | 12));
                selective |= reads_sender || name == "ct";
                if matches!(name, "lookup" | "dynset") {
                    sets.extend(data.text(SET_NAME).map(String::from));
                }
            }
        }
    }
    Some(HeldRule {
        handle: fields.u64(HANDLE)?,
        marked: is_marked(fields.bytes(USER_DATA), RULE_COMMENT).then(|| expressions.0.to_vec()),
        sets,
        jumps_to,
        refuses: match (refuses && !selective, conditional) {
            (false, _) => Refuses::Selectively,
            (true, true) => Refuses::AnySender,
            (true, false) => Refuses::Everything,
        },
    })
}

/// nft keeps notes of its own beside the comment when it reloads a saved ruleset.
fn is_marked(user_data: Option<&[u8]>, comment_type: u8) -> bool {
    let mark = encode::mark(comment_type);
    user_data.is_some_and(|data| data.windows(mark.len()).any(|window| window == mark))
}

/// Ordered so that one range's end comes before the start of the range that adjoins it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Bound {
    address: u128,
    is_start: bool,
    expires_at: Option<u64>,
}

fn bound(fields: Attributes<'_>, now_ms: u64) -> Option<Bound> {
    const KEY: u16 = 1;
    const FLAGS: u16 = 3;
    const TIME_LEFT: u16 = 5;
    const VALUE: u16 = 1;
    Some(Bound {
        address: fields.nested(KEY).bytes(VALUE)?.iter().fold(0, |address, byte| address << 8 | u128::from(*byte)),
        is_start: fields.u32(FLAGS).unwrap_or(0) & ELEMENT_IS_END == 0,
        expires_at: fields.u64(TIME_LEFT).map(|left| now_ms.saturating_add(left).saturating_add(500) / 1000),
    })
}

/// A start reaches to the next bound, or to the top. An end on its own, as a timeout leaves for a moment, admits nobody.
fn pair_up(mut bounds: Vec<Bound>, ip: IpVersion) -> Vec<Span> {
    bounds.sort_unstable();
    let starts = bounds.iter().enumerate().filter(|(_, bound)| bound.is_start);
    starts
        .map(|(index, start)| Span {
            first: start.address,
            last: bounds.get(index + 1).map_or(ip.top_address(), |next| next.address.saturating_sub(1)),
            expires_at: start.expires_at,
        })
        .collect()
}
