//! Group members whose group is not the one in the settings, as admins are warned of them.

use std::collections::BTreeSet;
use std::fmt::{self, Display};

use crate::access::wording::{counted, first_of};
use crate::access::{Policy, State};

pub(super) const IF_UNSET: &str = "Put the setting back, make each an ordinary member on their page or with \
                                   tyler-server member keep, or remove them.";
pub(super) const IF_CHANGED: &str = "If the setting is mistyped, correct it. If you meant it, each is taken over at their \
                                     next sign-in; remove those who are not in the new group.";

pub struct Stranded {
    pub text: String,
    pub remedy: &'static str,
}

impl Display for Stranded {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} {}", self.text, self.remedy)
    }
}

impl State {
    pub fn stranded_members(&self, policy: &Policy) -> Option<Stranded> {
        let words = self.members.keys().filter_map(|email| Some((email, self.word_on(policy, email)?.group)));
        let (members, groups): (Vec<_>, BTreeSet<_>) =
            words.filter(|(_, group)| Some(*group) != policy.member_group()).unzip();
        if members.is_empty() {
            return None;
        }
        let who = format!(
            "{} joined by the group {} ({})",
            counted(members.len(), "member"),
            first_of(groups.into_iter().map(str::to_owned), 3),
            first_of(members.iter().map(ToString::to_string), 3)
        );
        Some(match policy.member_group() {
            None => Stranded {
                text: format!(
                    "{who}, but OIDC_MEMBER_GROUP is not set, so they cannot renew and their access runs out."
                ),
                remedy: IF_UNSET,
            },
            Some(group) => Stranded {
                text: format!(
                    "{who}, but OIDC_MEMBER_GROUP is {group}, so the provider signs them in only if they are in that."
                ),
                remedy: IF_CHANGED,
            },
        })
    }
}
