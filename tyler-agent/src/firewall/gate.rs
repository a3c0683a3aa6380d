//! Compares the gate with its plan. The table is the agent's alone, so any fault in its frame replaces it whole.

use super::elements::{self, Known};
use super::netlink::is_encoding_of;
use super::ruleset::{Change, GATE_ENTRY, GATE_EXIT, HeldTable, Hook, Part, Rule, TableState};

/// No changes when all is well.
pub fn repair(wanted: &Part, held: Option<&HeldTable>, own: bool) -> Vec<Change> {
    held.and_then(|held| differences(wanted, held, own)).unwrap_or_else(|| replace(wanted, own))
}

/// Add, delete, add replaces a table in one step, whether or not it was there.
pub fn replace(wanted: &Part, own: bool) -> Vec<Change> {
    let mut changes = vec![Change::AddTable { own: false }, Change::DeleteTable, Change::AddTable { own }];
    changes.extend(wanted.counters.iter().cloned().map(Change::AddCounter));
    changes.extend(wanted.sets.iter().flat_map(elements::new_set));
    changes.extend([Change::AddChain(wanted.chain.clone()), Change::AddGateEntry, Change::AddGateExit]);
    for (chain, rules) in
        [(wanted.chain.as_str(), &wanted.rules), (GATE_ENTRY, &wanted.jumps), (GATE_EXIT, &wanted.exits)]
    {
        changes.extend(rules.iter().map(|rule| Change::AddRule {
            chain: chain.into(),
            rule: rule.clone(),
            before: None,
        }));
    }
    changes
}

/// `None` when more than elements and ownership differ.
fn differences(wanted: &Part, held: &HeldTable, own: bool) -> Option<Vec<Change>> {
    let mut changes = match (held.state, own) {
        (TableState::OwnedByUs, true) | (TableState::Plain, false) => Vec::new(),
        (TableState::Orphaned, true) => vec![Change::AddTable { own }],
        _ => return None,
    };
    let has_chain = |name: &str, hook: Hook, rules: &[Rule]| {
        held.chains.iter().any(|chain| {
            (chain.name.as_str(), chain.hook, chain.rules.len()) == (name, hook, rules.len())
                && chain
                    .rules
                    .iter()
                    .zip(rules)
                    .all(|(held, rule)| held.marked && is_encoding_of(&held.expressions, wanted.table.family, rule))
        })
    };
    let intact = (held.chains.len(), held.sets.len(), held.counters.len())
        == (3, wanted.sets.len(), wanted.counters.len())
        && has_chain(GATE_ENTRY, Hook::GateEntry, &wanted.jumps)
        && has_chain(GATE_EXIT, Hook::GateExit, &wanted.exits)
        && has_chain(&wanted.chain, Hook::None, &wanted.rules);
    if !intact {
        return None;
    }
    for set in &wanted.sets {
        let held =
            held.sets.iter().find(|held| held.name == set.name && held.ip == Some(set.ip) && held.has_timeouts)?;
        changes.extend(elements::changes(set, true, Known::ReadBack(&held.elements)));
    }
    Some(changes)
}
