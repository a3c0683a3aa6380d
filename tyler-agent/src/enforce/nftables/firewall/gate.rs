//! Compares the gate, or a copy of it, with its plan.

use super::elements::{self, KnownElements};
use super::names::ALWAYS_PREFIX;
use super::netlink::is_encoding_of;
use super::ruleset::{
    Chain, Change, Comment, GatePart, HeldChain, HeldTable, Hook, IpVersion, Ownership, Rule, Step, TableState,
    Withdrawal,
};
use super::withdrawals;

/// Transactions, in their order. A rule that arrives together with its set finds the set empty for a moment.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Repair {
    /// Makes the table, the sets and the counters.
    pub declare: Vec<Change>,
    /// Fills sets that no rule uses yet: the always-allowed, and short lists.
    pub fill_first: Vec<Change>,
    /// Fills long lists that no rule uses yet. Where nothing guards the ports, this waits until they are closed.
    pub fill_rest: Vec<Change>,
    /// Everything that packets notice.
    pub switch: Vec<Change>,
    /// The sets of UDP peers on which no verdict rests yet, and which may thus lack some.
    pub unused_peer_sets: Vec<IpVersion>,
}

/// `None` if the table cannot be put right in place, and must be made anew.
pub fn repair(wanted: &GatePart, held: Option<&HeldTable>, ownership: Ownership) -> Option<Repair> {
    let mut repair = Repair::default();
    match (held.map(|held| held.state), ownership) {
        (None, _) | (Some(TableState::Orphaned), Ownership::Persistent) => {
            repair.declare.push(Change::AddTable(ownership))
        }
        (Some(TableState::Plain), Ownership::None) => {}
        (Some(TableState::OwnedByUs), Ownership::Transient | Ownership::Persistent) => {}
        _ => return None,
    }
    let held_set = |name: &str| held.and_then(|held| held.set(name));
    for set in &wanted.sets {
        let elements = match held_set(&set.name) {
            Some(found) if found.ip == Some(set.ip) && found.has_timeouts => &found.elements[..],
            Some(_) => return None,
            None => {
                repair.declare.push(Change::AddSet(set.name.clone(), set.ip));
                &[]
            }
        };
        let stage = if held.is_some_and(|held| held.rules().any(|rule| rule.names_set(&set.name))) {
            &mut repair.switch
        } else if set.name.starts_with(ALWAYS_PREFIX) || set.elements.len() <= elements::BATCH {
            &mut repair.fill_first
        } else {
            &mut repair.fill_rest
        };
        stage.extend(elements::changes(set, true, KnownElements::ReadBack(elements)));
    }
    let peer_sets = wanted.peer_sets.iter().map(|(name, ip)| (name, ip, Change::AddPeerSet(name.clone(), *ip)));
    let usage_sets = wanted.usage_sets.iter().map(|(name, ip)| (name, ip, Change::AddUsageSet(name.clone(), *ip)));
    for (name, ip, declaration) in peer_sets.chain(usage_sets) {
        match held_set(name) {
            Some(found) if found.is_dynamic && found.key_bytes == ip.address_bytes() => {}
            Some(_) => return None,
            None => repair.declare.push(declaration),
        }
    }
    let is_used = |name: &str| {
        held.is_some_and(|held| held.rules().any(|rule| rule.names_set(name) && rule.summary.verdict.is_some()))
    };
    repair.unused_peer_sets = wanted.peer_sets.iter().filter(|(name, _)| !is_used(name)).map(|(_, ip)| *ip).collect();
    let has_counter = |name: &String| held.is_some_and(|held| held.counters.iter().any(|found| found.name == *name));
    repair.declare.extend(wanted.counters.iter().filter(|name| !has_counter(name)).cloned().map(Change::AddCounter));
    repair.switch.extend(chains(wanted, held));
    // A start may go by the sets of a gate that has this note, so it never comes before they are full.
    let stage = if repair.fill_rest.is_empty() { &mut repair.switch } else { &mut repair.fill_rest };
    stage.extend(withdrawals::note_changes(held.into_iter().flat_map(withdrawals::noted), wanted.withdrawal));
    if let Some(held) = held {
        repair.switch.extend(leftovers(wanted, held)?);
    }
    Some(repair)
}

/// Takes the rules that let anyone but a UDP peer answer out of `switch`, and returns what puts them in afterwards.
pub fn defer_udp_replies(wanted: &GatePart, switch: &mut Vec<Change>) -> Vec<Change> {
    let is_peer_set = |name: &String| wanted.peer_sets.iter().any(|(set, _)| set == name);
    let is_deferred = |rule: &Rule| rule.iter().any(|it| matches!(it, Step::NotFromSet(_, set) if is_peer_set(set)));
    switch.retain(|change| !matches!(change, Change::AddRule { rule, .. } if is_deferred(rule)));
    let chains = wanted.chains.iter().filter(|chain| chain.rules.iter().any(is_deferred));
    chains.flat_map(|chain| [Change::FlushChain(chain.name.clone())].into_iter().chain(add_rules(chain))).collect()
}

fn add_rules(chain: &Chain) -> impl Iterator<Item = Change> {
    chain.rules.iter().map(|rule| Change::AddRule { chain: chain.name.clone(), rule: rule.clone(), before: None })
}

/// Any fault in a chain rewrites them all.
fn chains(wanted: &GatePart, held: Option<&HeldTable>) -> Vec<Change> {
    let held_chains = held.iter().flat_map(|held| &held.chains);
    let held_chains: Vec<_> = held_chains.filter(|chain| Withdrawal::of(chain).is_none()).collect();
    let is_alike = |found: &HeldChain, chain: &Chain| {
        found.name == chain.name && found.hook == chain.point.map_or(Hook::None, Hook::Gate)
    };
    let is_intact = |chain: &Chain| {
        let found = held_chains.iter().find(|found| is_alike(found, chain) && found.rules.len() == chain.rules.len());
        held.zip(found).is_some_and(|(held, found)| {
            found.rules.iter().zip(&chain.rules).all(|(found, rule)| {
                found.comment == Comment::Mark && is_encoding_of(&found.expressions, held.table.family, rule)
            })
        })
    };
    if held_chains.len() == wanted.chains.len() && wanted.chains.iter().all(is_intact) {
        return Vec::new();
    }
    let mut changes: Vec<_> = held_chains.iter().map(|found| Change::FlushChain(found.name.clone())).collect();
    let surplus = held_chains.iter().filter(|found| !wanted.chains.iter().any(|chain| is_alike(found, chain)));
    changes.extend(surplus.map(|found| Change::DeleteChain(found.name.clone())));
    let missing = wanted.chains.iter().filter(|chain| !held_chains.iter().any(|found| is_alike(found, chain)));
    changes.extend(missing.map(|chain| Change::AddChain(chain.name.clone(), chain.point)));
    changes.extend(wanted.chains.iter().flat_map(add_rules));
    changes
}

/// `None` if another program has put a set there.
fn leftovers(wanted: &GatePart, held: &HeldTable) -> Option<Vec<Change>> {
    let dynamic = || wanted.peer_sets.iter().chain(&wanted.usage_sets).map(|(name, _)| name);
    let names = || wanted.sets.iter().map(|set| &set.name).chain(dynamic());
    let sets = held.sets.iter().filter(|set| names().all(|name| *name != set.name));
    let sets = sets.map(|set| (set.comment != Comment::Other).then(|| Change::DeleteSet(set.name.clone())));
    let counters = held.counters.iter().filter(|counter| !wanted.counters.contains(&counter.name));
    sets.chain(counters.map(|counter| Some(Change::DeleteCounter(counter.name.clone())))).collect()
}
