//! Keeps the agent off the names that the operator uses in the host's table.

use super::host::{home, is_in_our_use, others_rules};
use super::plan::{HostForm, host_outline};
use super::policy::Policy;
use super::ruleset::{Comment, HeldSet, HeldTable, Hook, HostPart};

/// With `may_come`, the operator's script may yet make a set of the usual name, and would fail or share the agent's.
pub fn choose_form(policy: &Policy, tables: &[HeldTable], may_come: bool) -> Option<HostForm> {
    let (named, renamed) = (host_outline(policy, HostForm::Named)?, host_outline(policy, HostForm::Renamed)?);
    let held = home(&named, tables)?;
    // A table with a named set of the operator's is not iptables', whatever it is called.
    let has_others_sets = held.sets.iter().any(|set| !set.is_ours && !set.name.starts_with("__"));
    if held.table.is_named_as_by_iptables() && held.chain("INPUT").is_some() && !has_others_sets {
        return Some(HostForm::Iptables);
    }
    let mut in_chain = held.chain(&named.chain).into_iter().flat_map(others_rules);
    let is_declared_for_us = in_chain.any(|rule| named.sets.iter().any(|set| rule.names_set(&set.name)));
    let found: Vec<_> = named.sets.iter().filter_map(|set| held.set(&set.name)).collect();
    let was_renamed = renamed.sets.iter().any(|set| held.set(&set.name).is_some_and(|found| found.is_ours));
    // A set that was handed back keeps the agent's comment.
    let is_held = |set: &&HeldSet| is_in_our_use(set, held) || (set.is_ours && !was_renamed);
    let may_be_theirs = !found.iter().any(is_held) && (may_come || found.iter().any(|set| !set.elements.is_empty()));
    let avoids = may_be_theirs && !has_chosen_set(policy) && !is_declared_for_us;
    Some(if avoids || taken_set(policy, &named, held).is_some() { HostForm::Renamed } else { HostForm::Named })
}

/// Why `wanted` cannot go in its table, and the setting that would help.
pub fn conflict(policy: &Policy, wanted: &HostPart, held: &HeldTable) -> Option<(String, &'static str)> {
    if !wanted.rules.is_empty() && held.chain(&wanted.chain).is_some_and(|chain| chain.hook != Hook::None) {
        return Some((format!("{} is a base chain", wanted.chain), "NFT_CHAIN"));
    }
    taken_set(policy, wanted, held).map(|set| (format!("set {} has another use", set.name), "NFT_SET"))
}

/// The operator may declare a set ahead of the agent, but not use its name for something else. Their rules may share
/// a set that the agent made only if they chose its name, or did so under release 0.1.0.
pub fn taken_set<'t>(policy: &Policy, wanted: &HostPart, held: &'t HeldTable) -> Option<&'t HeldSet> {
    wanted.sets.iter().find_map(|set| {
        let found = held.set(&set.name)?;
        let may_be_shared = found.is_ours && (has_chosen_set(policy) || found.comment == Comment::OldMark);
        (found.ip != Some(set.ip) || (serves_others(found, wanted, held) && !may_be_shared)).then_some(found)
    })
}

pub fn has_chosen_set(policy: &Policy) -> bool {
    policy.host.as_ref().is_some_and(|names| names.set.is_some())
}

/// Whether a rule of the operator's, outside the host chain, names the set.
pub fn serves_others(set: &HeldSet, wanted: &HostPart, held: &HeldTable) -> bool {
    let elsewhere = held.chains.iter().filter(|chain| chain.name != wanted.chain);
    elsewhere.flat_map(others_rules).any(|rule| rule.names_set(&set.name))
}
