//! The rules of access. Nothing here does I/O or reads a clock.
//!
//! An operation is a method of [`Edit`]: it reads the [`State`] and the time, and either refuses or lists changes.

mod agent;
mod block;
pub mod counts;
mod device;
pub mod diagnosis;
mod edit;
mod effects;
mod email;
mod grant;
pub mod grants;
pub mod import;
mod invitation;
pub mod language;
pub mod legacy;
mod lifecycle;
mod link;
mod list;
mod member;
mod name;
mod network;
pub mod oidc;
pub mod passkey;
mod phone;
mod recovery;
pub mod refusal;
mod request;
mod session;
pub mod setup;
mod standing;
mod state;
mod sweep;
#[cfg(test)]
pub mod testing;
pub mod time;
mod urgent;
pub mod usage;
mod warnings;
pub mod wording;

use std::collections::BTreeSet;

pub use agent::{Agent, AgentKey, Credential};
pub use block::{Block, BlockTarget};
pub use device::Device;
pub use edit::{Actor, AuditEntry, Edit};
pub use effects::Effects;
pub use email::Email;
pub use grant::{Grant, MAX_GRANTS, MAX_LABEL, NewRange};
pub use invitation::INVITED_SESSION_LIFETIME;
pub use lifecycle::GrantState;
pub use link::{Delivery, Link, LinkFault, TokenHash};
pub use list::{List, MAX_DESCRIPTION, MAX_URL, PolicyChange};
pub use member::Member;
pub use name::{Answer, GrantTarget, GrantedName, HostName, LeftOut, Name, NewName, Resolution};
pub use network::Authorized;
pub use phone::{PHONE_GRANT_LIFETIME, PHONE_LIFETIME, Phone};
pub use recovery::{RECOVERY_CODES_IN_A_SET, RecoveryCode};
pub use refusal::Refusal;
pub use request::{MAX_REASON, RequestTerms};
pub use session::{Means, SESSION_LIFETIME, Session, Shortfall, Trust};
pub use standing::{NO_LIST, lists_in_words};
pub use state::{Change, Id, Record, State};
pub use urgent::is_urgent;

/// The settings that bear on access.
#[derive(Debug, Clone)]
pub struct Policy {
    pub admins: BTreeSet<Email>,
    pub admin_source: AdminSource,
    pub link_lifetime: time::Seconds,
    pub standing_lifetime: time::Seconds,
    /// For a command on a stopped server: the `standing_lifetime` that the server last ran with.
    pub servers_lifetime: Option<time::Seconds>,
    /// How long a request waits for a decision.
    pub request_lifetime: time::Seconds,
    pub ipv6_prefix: u8,
    /// The most standing grants that one member may hold.
    pub max_networks: usize,
    /// None unless OpenID Connect is on.
    pub provider: Option<oidc::Provider>,
    /// Without mail nobody can ask for a link, and members come in by invitation.
    pub has_mail: bool,
    /// Whether the panel and approvals need a sign-in by passkey.
    pub needs_admin_passkey: bool,
}

/// Checks free text that someone typed, and trims it.
fn typed_text(what: &str, text: &str, longest: usize) -> Result<String, Refusal> {
    let text = text.trim();
    if text.chars().count() > longest || text.contains(char::is_control) {
        return Err(refusal::refusal!(Invalid, "refusal-typed-text", what = what, longest = longest));
    }
    Ok(text.to_owned())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AdminSource {
    Settings,
    /// For a command that is not told. The next start may have others.
    LastStart,
    /// Likewise, and the last start was of a release that did not record them.
    Unknown,
}
