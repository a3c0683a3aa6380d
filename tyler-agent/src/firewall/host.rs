//! Compares the host chain with its plan. The table is the operator's, so only marked rules are ever removed.

use super::elements::{self, Known};
use super::findings::Finding;
use super::netlink::is_encoding_of;
use super::ruleset::{Change, HeldChain, HeldRule, HeldTable, Hook, Part, Rule, Table, Transaction};

#[derive(Default)]
pub struct Repair {
    pub transaction: Transaction,
    /// If the host chain will be in place: those of its sets that the operator declared without timeouts.
    pub untimed_sets: Option<Vec<String>>,
}

/// Puts `wanted` in its table, if that has an input chain, and clears what earlier settings left in any table.
/// With `refill`, sets are emptied and filled instead of corrected.
pub fn repair(wanted: Option<&Part>, tables: &[HeldTable], refill: bool) -> Repair {
    let mut repair = Repair::default();
    for held in tables.iter().filter(|held| held.table != Table::gate()) {
        let wanted = wanted.filter(|part| belongs_in(part, held) && conflict(part, held).is_none());
        let mut changes = Vec::new();
        if let Some(part) = wanted {
            changes.extend(sets(part, held, refill));
            if !held.chains.iter().any(|chain| chain.name == part.chain) {
                changes.push(Change::AddChain(part.chain.clone()));
                changes.extend(add_rules(&part.chain, &part.rules, None));
            }
            let untimed = held.sets.iter().filter(|set| !set.has_timeouts);
            repair.untimed_sets = Some(untimed.map(|set| set.name.clone()).collect());
        }
        changes.extend(held.chains.iter().flat_map(|chain| rules(wanted, held, chain)));
        changes.extend(leftovers(wanted, held));
        repair.transaction.extend(changes.into_iter().map(|change| (held.table.clone(), change)));
    }
    repair
}

pub fn belongs_in(wanted: &Part, held: &HeldTable) -> bool {
    wanted.table == held.table && held.chains.iter().any(|chain| chain.hook == Hook::Input)
}

/// The operator may declare the set and the chain ahead of the agent, but not use their names for something else.
pub fn conflict(wanted: &Part, held: &HeldTable) -> Option<Finding> {
    let clash = |why: String, setting: &str| {
        Some(Finding {
            problem: format!("table {} gets no host chain: {why}", held.table),
            remedy: format!("choose another {setting}"),
        })
    };
    if held.chains.iter().any(|chain| chain.name == wanted.chain && chain.hook != Hook::None) {
        return clash(format!("{} is a base chain", wanted.chain), "NFT_CHAIN");
    }
    wanted.sets.iter().find_map(|set| {
        let found = held.sets.iter().find(|held| held.name == set.name)?;
        let elsewhere = held.chains.iter().filter(|chain| chain.name != wanted.chain);
        if found.ip != Some(set.ip) {
            clash(format!("set {} is not an interval set of the right address type", set.name), "NFT_SET")
        } else if !found.marked && elsewhere.flat_map(unmarked).any(|rule| rule.sets.contains(&set.name)) {
            clash(format!("set {} already serves other rules", set.name), "NFT_SET")
        } else {
            None
        }
    })
}

fn sets(wanted: &Part, held: &HeldTable, refill: bool) -> Vec<Change> {
    let changes = wanted.sets.iter().flat_map(|set| match held.sets.iter().find(|held| held.name == set.name) {
        None => elements::new_set(set),
        Some(held) if refill => elements::changes(set, held.has_timeouts, Known::Nothing),
        Some(held) => elements::changes(set, held.has_timeouts, Known::ReadBack(&held.elements)),
    });
    changes.collect()
}

fn rules(wanted: Option<&Part>, held: &HeldTable, chain: &HeldChain) -> Vec<Change> {
    let (rules, before): (&[Rule], _) = match wanted {
        Some(part) if chain.name == part.chain => (&part.rules, unmarked(chain).next()),
        // Below the operator's bans of chosen senders, above any rule that might refuse every member.
        Some(part) if chain.hook == Hook::Input => (&part.jumps, unmarked(chain).find(|rule| rule.refuses_any_sender)),
        _ => (&[], None),
    };
    let marked: Vec<_> = chain.rules.iter().filter(|rule| rule.marked).collect();
    let is_same = |(found, rule): (&&HeldRule, _)| is_encoding_of(&found.expressions, held.table.family, rule);
    if marked.len() == rules.len() && marked.iter().zip(rules).all(is_same) {
        return Vec::new();
    }
    let deletions = marked.iter().map(|rule| Change::DeleteRule { chain: chain.name.clone(), handle: rule.handle });
    deletions.chain(add_rules(&chain.name, rules, before.map(|rule| rule.handle))).collect()
}

fn add_rules(chain: &str, rules: &[Rule], before: Option<u64>) -> impl Iterator<Item = Change> {
    rules.iter().map(move |rule| Change::AddRule { chain: chain.into(), rule: rule.clone(), before })
}

/// The agent's chains and sets that are no longer wanted. Those that others' rules name are only emptied.
fn leftovers(wanted: Option<&Part>, held: &HeldTable) -> Vec<Change> {
    let others_rules = || held.chains.iter().flat_map(unmarked);
    let chains = held.chains.iter().filter(|chain| {
        chain.hook == Hook::None
            && wanted.is_none_or(|part| part.chain != chain.name)
            && !chain.rules.is_empty()
            && unmarked(chain).next().is_none()
            && !others_rules().any(|rule| rule.jumps_to.as_ref() == Some(&chain.name))
    });
    let is_wanted = |name: &str| wanted.is_some_and(|part| part.sets.iter().any(|set| set.name == name));
    let sets = held.sets.iter().filter(|set| set.marked && !is_wanted(&set.name)).filter_map(|set| {
        if others_rules().any(|rule| rule.sets.contains(&set.name)) {
            (!set.elements.is_empty()).then(|| Change::FlushSet(set.name.clone()))
        } else {
            Some(Change::DeleteSet(set.name.clone()))
        }
    });
    chains.map(|chain| Change::DeleteChain(chain.name.clone())).chain(sets).collect()
}

fn unmarked(chain: &HeldChain) -> impl Iterator<Item = &HeldRule> {
    chain.rules.iter().filter(|rule| !rule.marked)
}
