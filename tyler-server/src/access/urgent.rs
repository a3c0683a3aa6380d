//! Which changes must be stored even when there is hardly room for any.

use super::{Change, Email, Grant, GrantState, Policy, Record, State, Trust};

/// Whether the changes take access away or may let an admin in, and grant nothing to anyone else.
pub fn is_urgent(changes: &[Change], state: &State, policy: &Policy) -> bool {
    let is_admin = |member: &Email| policy.admins.contains(member);
    let is_shortened = |new: &Grant| {
        let ends_later = |old: &Grant| new.ends_at.is_some_and(|end| old.ends_at.is_none_or(|old| old > end));
        state.grants.get(&new.id).is_some_and(|old| (old.state, old.cidr) == (new.state, new.cidr) && ends_later(old))
    };
    let is_called_for = |change: &Change| match change {
        Change::Put(Record::Grant(grant)) if grant.state == GrantState::Active => !grant.warned || is_shortened(grant),
        Change::Put(Record::Grant(grant)) => matches!(grant.state, GrantState::Revoked | GrantState::Denied),
        Change::Put(Record::Agent(agent)) => agent.revoked_at.is_some(),
        Change::Put(Record::Link(link)) => is_admin(&link.member) && !link.is_invitation(),
        Change::Put(Record::Session(session)) => is_admin(&session.member) && !session.is_invited(),
        Change::Put(Record::Member(member)) => is_admin(&member.email),
        Change::Put(Record::List(list)) => state.lists.contains_key(&list.name),
        Change::Put(Record::Block(_) | Record::AgentKey(_) | Record::RecoveryCode(_)) => true,
        Change::Delete(Record::Block(_) | Record::Member(_) | Record::Device(_) | Record::List(_)) => true,
        Change::Put(Record::Passkey(passkey)) => is_admin(&passkey.member) && passkey.trust >= Trust::Ordinary,
        Change::Delete(Record::Name(_) | Record::Passkey(_) | Record::Tie(_)) => true,
        Change::Audit(entry) if entry.action == "phone.stopped" => true,
        Change::Audit(entry) => {
            ["member.signed-out", "invitation.withdrawn", "key.rotated", "key.retired"].contains(&entry.action.as_str())
        }
        _ => false,
    };
    let admits_another = |change: &Change| match change {
        Change::Put(Record::Grant(grant)) if grant.state == GrantState::Active => {
            !is_shortened(grant) && !grant.member.as_ref().is_some_and(is_admin)
        }
        Change::Put(Record::Session(session)) => !is_admin(&session.member),
        Change::Put(Record::Agent(agent)) => agent.revoked_at.is_none(),
        _ => false,
    };
    changes.iter().any(is_called_for) && !changes.iter().any(admits_another)
}

#[cfg(test)]
mod tests {
    use super::super::testing::*;
    use super::super::{Edit, PolicyChange, Refusal};
    use super::*;

    #[test]
    fn revokes_and_an_admins_sign_in_are_urgent_and_other_grants_are_not() {
        let mut world = World::new();
        world.policy.admins = [other()].into();
        let mut check = |wanted: bool, operation: &dyn Fn(&mut Edit) -> Result<(), Refusal>| {
            let (before, state) = (world.changes.len(), world.state.clone());
            world.run(operation).unwrap();
            assert_eq!(
                is_urgent(&world.changes[before..], &state, &world.policy),
                wanted,
                "{:?}",
                &world.changes[before..]
            );
        };
        for (email, is_admin) in [(member(), false), (other(), true)] {
            check(is_admin, &|edit| edit.print_link(&email, hash(email.as_str())).map(drop));
            check(is_admin, &|edit| edit.spend_link(&hash(email.as_str()), Some(hash(email.as_str()))).map(drop));
            check(is_admin, &|edit| edit.authorize(&email, ip("203.0.113.7")).map(drop));
        }
        check(false, &|edit| edit.invite(&member(), hash("invitation")).map(drop));
        check(true, &|edit| edit.withdraw_invitations(&member()).map(drop));
        check(true, &|edit| edit.issue_recovery_codes(&other(), ["a", "b", "c", "d", "e"].map(hash)));
        check(true, &|edit| {
            edit.spend_recovery_code(&hash("a")).and(edit.authorize(&other(), ip("192.0.2.7"))).map(drop)
        });
        check(false, &|edit| edit.add_ranges(vec![new_range("192.0.2.1", None)]).map(drop));
        check(true, &|edit| edit.add_ranges(vec![new_range("192.0.2.1", Some(60))]).map(drop));
        check(false, &|edit| edit.add_ranges(vec![new_range("192.0.2.1", Some(90))]).map(drop));
        check(true, &|edit| edit.revoke_range(range("192.0.2.1"), None).map(drop));
        check(true, &|edit| edit.add_block("192.0.2.9".parse().unwrap(), "").map(drop));
        check(true, &|edit| edit.remove_block(&"192.0.2.9".parse().unwrap()).map(drop));
        let only_admin = PolicyChange { members: Some([other()].into()), ..PolicyChange::default() };
        check(true, &|edit| edit.set_list(Default::default(), only_admin.clone()).map(drop));
        check(true, &|edit| edit.remove_member(&member()).map(drop));
    }
}
