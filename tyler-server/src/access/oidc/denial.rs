//! Why the provider's word lets someone no further.

use super::Provider;
use crate::access::refusal::refusal;
use crate::access::{Email, Refusal};

#[derive(Debug, Clone, PartialEq)]
pub struct Denial {
    pub cause: Cause,
    /// Whom the account is tied to, or claims to be.
    pub email: Option<Email>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cause {
    NoEmail,
    Unverified,
    Stranger,
    /// An admin or an approver, whom an email does not tie.
    NeedsTie,
    TiedToAnother,
    NoGroups,
    NotInGroup,
    /// A group member, by the word on their own tied account. This alone removes someone.
    Left,
    /// The account that a member connects is another member's.
    Taken,
}

impl Cause {
    pub(super) fn of(self, email: &Email) -> Denial {
        Denial { cause: self, email: Some(email.clone()) }
    }

    /// For an admin, with the remedy.
    pub fn reason(self, provider: &Provider) -> String {
        let (name, group) = (&provider.name, provider.member_group.as_deref().unwrap_or_default());
        match self {
            Self::NoEmail => format!(
                "{name} gave no usable email; give the account one, and check that OIDC_SCOPES and this client have \
                 the scope email"
            ),
            Self::Unverified => format!(
                "{name} does not call the email verified; verify it there, or have the member sign in another way and \
                 connect {name} under My networks"
            ),
            Self::Stranger => "no member has the email; add them".into(),
            Self::NeedsTie => format!(
                "an admin or approver is not connected by email; they must sign in another way and connect {name} under My \
                 networks"
            ),
            Self::TiedToAnother => format!(
                "the member is connected to another account at {name}; if the new one is theirs, disconnect the old one on \
                 the member's page"
            ),
            Self::NoGroups => format!(
                "{name} sent no groups claim; put the account in {group}, and check OIDC_SCOPES and the claims that \
                 this client is sent"
            ),
            Self::NotInGroup | Self::Left => format!("{name} says that the account is not in the group {group}"),
            Self::Taken => format!("the account at {name} is connected to another member; disconnect it there first"),
        }
    }
}

impl Denial {
    /// For the person who was denied.
    pub fn refusal(&self, provider: &Provider) -> Refusal {
        let (name, email) = (&provider.name, self.email.as_ref().map_or("", Email::as_str));
        match self.cause {
            Cause::NoEmail => refusal!(Conflict, "oidc-no-email", name = name),
            Cause::Unverified => refusal!(Conflict, "oidc-unverified", name = name, email = email),
            Cause::Stranger => refusal!(Conflict, "oidc-stranger", name = name, email = email),
            Cause::NeedsTie => refusal!(Conflict, "oidc-needs-tie", name = name),
            Cause::TiedToAnother => refusal!(Conflict, "oidc-tied-to-another", name = name, email = email),
            Cause::NoGroups | Cause::NotInGroup => refusal!(Conflict, "oidc-not-in-group", name = name),
            Cause::Left => refusal!(Conflict, "oidc-left", name = name),
            Cause::Taken => refusal!(Conflict, "oidc-taken", name = name),
        }
    }
}
