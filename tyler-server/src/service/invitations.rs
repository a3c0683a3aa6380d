//! The ways in that need no mail: invitations and recovery codes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Failure, Service};
use crate::access::time::Seconds;
use crate::access::{Actor, Edit, Email, Link, RECOVERY_CODES_IN_A_SET};
use crate::clock::now;
use crate::crypto::recovery_code::Code;

/// A new invitation, shown this once.
#[derive(Serialize, Deserialize)]
pub struct NewInvitation {
    pub link: String,
    pub expires_at: Seconds,
    pub is_new_member: bool,
    /// What the link will not do, in sentences.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct InvitationView {
    pub member: Email,
    pub created_at: Seconds,
    pub expires_at: Seconds,
}

impl Service {
    pub async fn invite(self: &Arc<Self>, actor: Actor, member: Email) -> Result<NewInvitation, Failure> {
        let token = self.tokens.mint();
        let (hash, link) = (token.hash(), self.settings.base_url.link(&token));
        let invite = move |edit: &mut Edit| {
            let (state, expires_at) = (edit.state, edit.invite(&member, hash)?.expires_at);
            let mut warnings = Vec::new();
            if !state.may_hold_networks(&member) {
                warnings.push(state.left_out_in_words(member.as_str()));
            }
            if state.is_admin_or_approver(edit.policy, &member) {
                warnings.push(format!(
                    "An invitation carries no admin's or approver's rights. For those, {member} needs a link from \
                     `tyler-server login-link`."
                ));
            }
            Ok(NewInvitation { link, expires_at, is_new_member: !state.members.contains_key(&member), warnings })
        };
        self.change(actor, invite).await
    }

    /// In the order of their members, and then of their age.
    pub fn unused_invitations(&self) -> Vec<InvitationView> {
        let view = |link: &Link| InvitationView {
            member: link.member.clone(),
            created_at: link.created_at,
            expires_at: link.expires_at,
        };
        let mut unused: Vec<InvitationView> = self.state().unused_invitations(now()).map(view).collect();
        unused.sort_by(|a, b| (&a.member, a.created_at).cmp(&(&b.member, b.created_at)));
        unused
    }

    /// A fresh set, shown this once.
    pub async fn recovery_codes(self: &Arc<Self>, actor: Actor, admin: Email) -> Result<Vec<String>, Failure> {
        let codes = [(); RECOVERY_CODES_IN_A_SET].map(|()| Code::generate());
        let hashes = codes.each_ref().map(Code::hash);
        self.change(actor, move |edit| edit.issue_recovery_codes(&admin, hashes)).await?;
        Ok(codes.iter().map(Code::reveal).collect())
    }
}
