//! Compares the host chain with its plan. The table is the operator's, so only the agent's own rules are ever removed.

use super::elements::{self, KnownElements};
use super::names::RENAMED_PREFIX;
use super::netlink::is_encoding_of;
use super::ruleset::{
    Change, Comment, HeldChain, HeldRule, HeldSet, HeldTable, Hook, HostPart, Rule, Set, Transaction, in_table,
};

/// Transactions, in their order.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Repair {
    pub declare: Transaction,
    /// Fills the sets that no rule uses yet.
    pub fill: Transaction,
    /// Everything that packets notice.
    pub switch: Transaction,
}

/// Puts `wanted` in its table, which must be its [`home`], and clears what earlier settings left in any table.
/// With `refill`, sets are emptied and filled instead of corrected.
pub fn repair(wanted: Option<&HostPart>, tables: &[HeldTable], refill: bool) -> Repair {
    let mut repair = Repair::default();
    for held in tables.iter().filter(|held| !held.table.is_gate_or_copy()) {
        let wanted = wanted.filter(|part| part.table == held.table);
        let mut switch = Vec::new();
        for set in wanted.iter().flat_map(|part| &part.sets) {
            let changes = match held.set(&set.name) {
                None => {
                    repair.declare.push((held.table.clone(), Change::AddSet(set.name.clone(), set.ip)));
                    elements::changes(set, true, KnownElements::ReadBack(&[]))
                }
                Some(found) if refill => elements::changes(set, found.has_timeouts, KnownElements::Nothing),
                Some(found) => corrections(set, found),
            };
            if held.rules().any(|rule| rule.names_set(&set.name)) {
                switch.extend(changes);
            } else {
                repair.fill.extend(in_table(&held.table, changes));
            }
        }
        if let Some(part) = wanted.filter(|part| !part.rules.is_empty() && held.chain(&part.chain).is_none()) {
            switch.push(Change::AddChain(part.chain.clone(), None));
            switch.extend(add_rules(&part.chain, &part.rules, None));
        }
        switch.extend(held.chains.iter().flat_map(|chain| rules(wanted, held, chain)));
        switch.extend(leftovers(wanted, held));
        repair.switch.extend(in_table(&held.table, switch));
    }
    repair
}

/// An element that lacks the agent's comment, as those of an earlier release do, is written again.
fn corrections(wanted: &Set, found: &HeldSet) -> Vec<Change> {
    let (marked, unmarked): (Vec<_>, Vec<_>) = found.elements.iter().partition(|span| found.is_marked(span));
    let mut changes = elements::changes(wanted, found.has_timeouts, KnownElements::ReadBack(&marked));
    match changes.first_mut() {
        _ if unmarked.is_empty() => {}
        Some(Change::DeleteElements(_, _, deleted)) => {
            deleted.extend(unmarked);
            deleted.sort_unstable();
        }
        _ => changes.insert(0, Change::DeleteElements(wanted.name.clone(), wanted.ip, unmarked)),
    }
    changes
}

/// The table of `wanted`, if it has an input chain.
pub fn home<'t>(wanted: &HostPart, tables: &'t [HeldTable]) -> Option<&'t HeldTable> {
    tables.iter().find(|held| held.table == wanted.table && held.chains.iter().any(|chain| chain.hook == Hook::Input))
}

fn rules(wanted: Option<&HostPart>, held: &HeldTable, chain: &HeldChain) -> Vec<Change> {
    let (rules, before): (&[Rule], _) = match wanted {
        // Below the operator's bans of chosen senders, above any rule that might refuse every member.
        Some(part) if chain.hook == Hook::Input => {
            (&part.jumps, others_rules(chain).find(|rule| rule.summary.refuses_any_sender()))
        }
        Some(part) if chain.name == part.chain => (&part.rules, others_rules(chain).next()),
        _ => (&[], None),
    };
    let ours: Vec<_> = chain.rules.iter().filter(|rule| rule.is_ours).collect();
    let is_same = |(found, rule): (&&HeldRule, _)| {
        found.comment == Comment::Mark && is_encoding_of(&found.expressions, held.table.family, rule)
    };
    if ours.len() == rules.len() && ours.iter().zip(rules).all(is_same) {
        return Vec::new();
    }
    let deletions = ours.iter().map(|rule| Change::DeleteRule { chain: chain.name.clone(), handle: rule.handle });
    deletions.chain(add_rules(&chain.name, rules, before.map(|rule| rule.handle))).collect()
}

fn add_rules(chain: &str, rules: &[Rule], before: Option<u64>) -> impl Iterator<Item = Change> {
    rules.iter().map(move |rule| Change::AddRule { chain: chain.into(), rule: rule.clone(), before })
}

/// The agent's chains and sets that are no longer wanted. A set that others' rules name is emptied once, as the
/// agent's last rule leaves it, and is theirs from then on.
fn leftovers(wanted: Option<&HostPart>, held: &HeldTable) -> Vec<Change> {
    let others = || held.chains.iter().flat_map(others_rules);
    let chains = held.chains.iter().filter(|chain| {
        chain.hook == Hook::None
            && wanted.is_none_or(|part| part.chain != chain.name || part.rules.is_empty())
            && !chain.rules.is_empty()
            && others_rules(chain).next().is_none()
            && !others().any(|rule| rule.summary.jumps_to.as_ref() == Some(&chain.name))
    });
    let is_wanted = |name: &str| wanted.is_some_and(|part| part.sets.iter().any(|set| set.name == name));
    let sets = held.sets.iter().filter(|set| set.is_ours && !is_wanted(&set.name)).filter_map(|set| {
        if others().any(|rule| rule.names_set(&set.name)) {
            is_in_our_use(set, held).then(|| Change::FlushSet(set.name.clone()))
        } else {
            let was_handed_back = is_wanted(&format!("{RENAMED_PREFIX}{}", set.name)) && !is_in_our_use(set, held);
            (!was_handed_back || set.elements.is_empty()).then(|| Change::DeleteSet(set.name.clone()))
        }
    });
    chains.map(|chain| Change::DeleteChain(chain.name.clone())).chain(sets).collect()
}

pub fn is_in_our_use(set: &HeldSet, held: &HeldTable) -> bool {
    held.rules().any(|rule| rule.is_ours && rule.names_set(&set.name))
}

pub fn others_rules(chain: &HeldChain) -> impl Iterator<Item = &HeldRule> {
    chain.rules.iter().filter(|rule| !rule.is_ours)
}
