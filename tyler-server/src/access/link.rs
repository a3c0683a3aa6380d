//! Links: mailed, printed on the server, or handed over as invitations.

use serde::{Deserialize, Serialize};
use tyler_spec::Range;

use super::time::Seconds;
use super::{Edit, Email, Means, Refusal, State, Trust};

/// Limits on a member's links that are still good, which bound the mail that strangers can cause.
const MAX_LINKS_PER_NETWORK: usize = 5;
const MAX_LINKS_FROM_UNKNOWN_NETWORKS: usize = 10;
const MAX_LINKS_WITH_FAILED_MAIL: usize = 50;

/// The SHA-256 of a token, in hex. Tokens themselves are never kept.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TokenHash(pub String);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Delivery {
    /// Shown by the `login-link` command. Such a link signs in any browser.
    Printed,
    /// Handed over by an admin. It signs in any browser too, but only as a member.
    Invitation,
    Sending,
    Sent,
    Failed,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub token_hash: TokenHash,
    pub member: Email,
    /// The cookie of the browser that asked for the link.
    pub browser_hash: Option<TokenHash>,
    /// None for a browser that the member has signed in with before, wherever it is.
    pub asked_from: Option<Range>,
    pub delivery: Delivery,
    pub delivery_error: Option<String>,
    pub created_at: Seconds,
    pub expires_at: Seconds,
    pub used_at: Option<Seconds>,
}

impl Link {
    /// An intercepted link must yield one address at most, never a session.
    pub fn signs_in(&self, browser: Option<&TokenHash>) -> bool {
        !self.is_mailed() || (browser.is_some() && browser == self.browser_hash.as_ref())
    }

    pub fn is_mailed(&self) -> bool {
        !matches!(self.delivery, Delivery::Printed | Delivery::Invitation)
    }

    pub fn is_invitation(&self) -> bool {
        self.delivery == Delivery::Invitation
    }

    pub(super) fn fault(&self, now: Seconds) -> Option<LinkFault> {
        self.used_at.map(|_| LinkFault::Used).or((self.expires_at <= now).then_some(LinkFault::Expired))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum LinkFault {
    #[error("This link has already been used")]
    Used,
    #[error("This link has expired")]
    Expired,
    #[error("This link is not valid")]
    Forged,
}

impl State {
    /// A link that is no longer on record was cleared away, or went with its member: it reads as expired.
    pub fn usable_link(&self, token: &TokenHash, now: Seconds) -> Result<&Link, LinkFault> {
        let link = self.links.get(token).ok_or(LinkFault::Expired)?;
        link.fault(now).map_or(Ok(link), Err)
    }

    pub fn links_of<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a Link> {
        self.links.values().filter(move |link| link.member == *member)
    }
}

impl Edit<'_> {
    /// Records a link to be mailed, unless the member has too many already.
    ///
    /// A flood cannot lock the member out: the links it caused are in their inbox and authorize any device, and
    /// a network that they hold, and the browsers they have signed in with, have allowances of their own.
    pub fn ask_for_link(
        &mut self,
        member: &Email,
        token_hash: TokenHash,
        browser_hash: Option<TokenHash>,
        asked_from: Option<Range>,
    ) -> Result<Link, Refusal> {
        let (state, now) = (self.state, self.now);
        state.member(member)?;
        let (failed, mailed): (Vec<&Link>, Vec<&Link>) = (state.links_of(member))
            .filter(|link| link.fault(now).is_none() && link.is_mailed())
            .partition(|link| link.delivery == Delivery::Failed);
        let is_own_network =
            asked_from.is_none() || state.grants_of(member).any(|grant| Some(grant.cidr) == asked_from);
        if mailed.iter().filter(|link| link.asked_from == asked_from).count() >= MAX_LINKS_PER_NETWORK
            || (mailed.len() >= MAX_LINKS_FROM_UNKNOWN_NETWORKS && !is_own_network)
            || failed.len() >= MAX_LINKS_WITH_FAILED_MAIL
        {
            return Err(Refusal::Conflict(format!("{member} has too many unused links; one of those will do")));
        }
        let link = Link { browser_hash, asked_from, ..self.new_link(member, token_hash, Delivery::Sending) };
        self.put(link.clone());
        self.audit("link.requested", member, "");
        Ok(link)
    }

    pub fn print_link(&mut self, member: &Email, token_hash: TokenHash) -> Result<Link, Refusal> {
        self.state.member(member)?;
        let link = self.new_link(member, token_hash, Delivery::Printed);
        self.put(link.clone());
        self.audit("link.printed", member, "");
        Ok(link)
    }

    pub fn note_delivery(&mut self, token: &TokenHash, delivery: Delivery, delivery_error: Option<String>) {
        if let Some(link) = self.state.links.get(token) {
            self.put(Link { delivery, delivery_error, ..link.clone() });
        }
    }

    /// Mail that was on its way when the server stopped cannot be sent again: only the token's hash is left.
    pub fn abandon_unsent_links(&mut self) {
        for link in self.state.links.values().filter(|link| link.delivery == Delivery::Sending) {
            let error = link.delivery_error.clone().unwrap_or("the server stopped before the mail went out".into());
            self.note_delivery(&link.token_hash, Delivery::Failed, Some(error));
        }
    }

    /// Uses the link up, and starts a session if given one. What follows in this edit is done in its member's name.
    pub fn spend_link(&mut self, token: &TokenHash, session: Option<TokenHash>) -> Result<Link, Refusal> {
        let link = Link { used_at: Some(self.now), ..self.state.usable_link(token, self.now)?.clone() };
        self.state.check_link_suffices(self.policy, &link)?;
        self.act_as(&link.member);
        self.is_a_sign_in = true;
        self.put(link.clone());
        let (trust, how) = match link.delivery {
            Delivery::Printed => (Trust::Server, "by a link from the server"),
            Delivery::Invitation => (Trust::Invitation, "by invitation"),
            Delivery::Sending | Delivery::Sent | Delivery::Failed => (Trust::Ordinary, ""),
        };
        match session {
            Some(session) => drop(self.start_session(&link.member, session, trust, Means::Direct, how)),
            None => self.audit("link.used", &link.member, "in another browser than the one that asked"),
        }
        Ok(link)
    }

    pub(super) fn new_link(&self, member: &Email, token_hash: TokenHash, delivery: Delivery) -> Link {
        Link {
            token_hash,
            member: member.clone(),
            browser_hash: None,
            asked_from: None,
            delivery,
            delivery_error: None,
            created_at: self.now,
            expires_at: self.now + self.policy.link_lifetime,
            used_at: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::*;
    use super::*;

    fn ask(world: &mut World, token: &str, from: &str) -> Result<Link, Refusal> {
        world.run(|edit| edit.ask_for_link(&member(), hash(token), Some(hash("browser")), Some(range(from))))
    }

    #[test]
    fn a_link_is_good_once_and_for_fifteen_minutes() {
        let mut world = World::new();
        ask(&mut world, "early", "203.0.113.7").unwrap();
        ask(&mut world, "late", "203.0.113.7").unwrap();
        world.wait(15 * 60 - 1);
        world.run(|edit| edit.spend_link(&hash("early"), None)).unwrap();
        assert_eq!(world.run(|edit| edit.spend_link(&hash("early"), None)), Err(LinkFault::Used.into()));
        world.wait(1);
        assert_eq!(world.run(|edit| edit.spend_link(&hash("late"), None)), Err(LinkFault::Expired.into()));
    }

    #[test]
    fn a_mailed_link_signs_in_only_the_browser_that_asked() {
        let mut world = World::new();
        let link = ask(&mut world, "mailed", "203.0.113.7").unwrap();
        assert!(link.signs_in(Some(&hash("browser"))));
        assert!(!link.signs_in(Some(&hash("another"))) && !link.signs_in(None));
        assert!(!Link { browser_hash: None, ..link }.signs_in(None));
        assert!(world.run(|edit| edit.print_link(&member(), hash("printed"))).unwrap().signs_in(None));
    }

    #[test]
    fn a_flood_is_capped_and_leaves_the_member_a_way_in() {
        let mut world = World::new();
        let sent =
            (0..60).filter(|n| ask(&mut world, &n.to_string(), &format!("198.51.100.{}", n / 10)).is_ok()).count();
        assert_eq!(sent, 10);
        world
            .run(|edit| {
                edit.spend_link(&hash("0"), None).and_then(|link| edit.authorize(&link.member, ip("203.0.113.7")))
            })
            .unwrap();
        ask(&mut world, "refill", "198.51.100.9").unwrap();
        ask(&mut world, "own", "203.0.113.7").unwrap();
    }

    #[test]
    fn removing_a_member_ends_their_links_and_sessions_for_good() {
        let mut world = World::new();
        ask(&mut world, "link", "203.0.113.7").unwrap();
        world.apply(|edit| edit.sign_in(&member(), hash("session")));
        world.run(|edit| edit.remove_member(&member())).unwrap();
        world.run(|edit| edit.add_members([member()])).unwrap();
        assert!(world.state.usable_link(&hash("link"), world.now).is_err());
        assert_eq!(world.state.signed_in(&hash("session"), world.now), None);
    }
}
