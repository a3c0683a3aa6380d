//! Recovery codes, with which an admin who can get no link authorizes an address. They sign nobody in.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::refusal::refusal;
use super::time::Seconds;
use super::wording::counted;
use super::{Edit, Email, Policy, Refusal, State, TokenHash};

pub const RECOVERY_CODES_IN_A_SET: usize = 5;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RecoveryCode {
    pub code_hash: TokenHash,
    pub member: Email,
    pub created_at: Seconds,
}

impl State {
    pub fn recovery_codes_of<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a RecoveryCode> {
        self.recovery_codes.values().filter(move |code| code.member == *member)
    }

    pub fn usable_recovery_code(&self, policy: &Policy, hash: &TokenHash) -> Option<&RecoveryCode> {
        self.recovery_codes.get(hash).filter(|code| policy.admins.contains(&code.member))
    }
}

impl Edit<'_> {
    /// Voids the admin's earlier codes.
    pub fn issue_recovery_codes(
        &mut self,
        admin: &Email,
        hashes: [TokenHash; RECOVERY_CODES_IN_A_SET],
    ) -> Result<(), Refusal> {
        let state = self.state;
        if !self.policy.admins.contains(admin) {
            return Err(Refusal::Conflict(format!(
                "{admin} is not in ADMIN_EMAILS, and only admins have recovery codes; `member invite` lets a member in"
            )));
        }
        state.member(admin)?;
        self.delete_all(state.recovery_codes_of(admin));
        for code_hash in hashes {
            self.put(RecoveryCode { code_hash, member: admin.clone(), created_at: self.now });
        }
        self.audit("recovery.issued", admin, "");
        Ok(())
    }

    /// Uses the code up, and returns how many its admin has left. What follows in this edit is done in their name.
    pub fn spend_recovery_code(&mut self, hash: &TokenHash) -> Result<usize, Refusal> {
        let state = self.state;
        let spent = || refusal!(Conflict, "refusal-recovery-code");
        let code = state.usable_recovery_code(self.policy, hash).ok_or_else(spent)?;
        let left = state.recovery_codes_of(&code.member).count() - 1;
        self.act_as(&code.member);
        self.delete_all([code]);
        self.audit("recovery.used", &code.member, format_args!("{} left", counted(left, "code")));
        Ok(left)
    }

    /// So that making someone an admin again does not bring their old codes back.
    pub fn void_codes_of_former_admins(&mut self) {
        let state = self.state;
        let holders = state.recovery_codes.values().map(|code| &code.member);
        let former: BTreeSet<&Email> = holders.filter(|holder| !self.policy.admins.contains(holder)).collect();
        for member in former {
            self.delete_all(state.recovery_codes_of(member));
            self.audit("recovery.voided", member, "no longer an admin");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::*;
    use super::*;

    fn issue(world: &mut World, to: Email, set: &str) -> Result<(), Refusal> {
        world.run(|edit| edit.issue_recovery_codes(&to, std::array::from_fn(|n| hash(&format!("{set}{n}")))))
    }

    #[test]
    fn a_code_is_good_once_and_until_its_admin_gets_a_new_set() {
        let mut world = World::new();
        world.policy.admins = [member(), other()].into();
        issue(&mut world, member(), "old").unwrap();
        issue(&mut world, other(), "other").unwrap();
        assert_eq!(world.run(|edit| edit.spend_recovery_code(&hash("old0"))), Ok(4));
        assert!(world.run(|edit| edit.spend_recovery_code(&hash("old0"))).is_err());
        issue(&mut world, member(), "new").unwrap();
        let works = |code| world.state.usable_recovery_code(&world.policy, &hash(code)).is_some();
        assert_eq!(["old1", "new1", "other1"].map(works), [false, true, true]);
    }

    #[test]
    fn only_admins_have_codes_and_removing_one_ends_them() {
        let mut world = World::new();
        assert!(issue(&mut world, member(), "code").unwrap_err().to_string().contains("ADMIN_EMAILS"));
        world.policy.admins = [member()].into();
        issue(&mut world, member(), "code").unwrap();
        world.policy.admins.clear();
        assert!(world.run(|edit| edit.spend_recovery_code(&hash("code0"))).is_err());
        world.run(|edit| edit.remove_member(&member())).unwrap();
        assert!(world.state.recovery_codes.is_empty());
    }
}
