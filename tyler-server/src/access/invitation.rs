//! Invitations: links that an admin hands over, and the lasting sessions that they start.
//!
//! An invitation lies in a chat for days, so its session never has an admin's or an approver's rights.

use super::time::{DAY, Seconds, date_and_time};
use super::wording::counted;
use super::{Delivery, Edit, Email, Link, Refusal, Session, State, TokenHash};

const INVITATION_LIFETIME: Seconds = 7 * DAY;
const MAX_UNUSED_INVITATIONS_PER_MEMBER: usize = 5;

/// From its last use. It must outlast a grant, since many members come back only when theirs has ended.
/// Browsers keep no cookie beyond 400 days.
pub const INVITED_SESSION_LIFETIME: Seconds = 365 * DAY;
/// Spares the database a write for each page.
const RENEW_AFTER: Seconds = DAY;

impl State {
    pub fn unused_invitations(&self, now: Seconds) -> impl Iterator<Item = &Link> {
        self.links.values().filter(move |link| link.is_invitation() && link.fault(now).is_none())
    }

    pub fn session_to_renew(&self, token: &TokenHash, now: Seconds) -> Option<&Session> {
        let is_aged = |session: &Session| session.expires_at + RENEW_AFTER <= now + INVITED_SESSION_LIFETIME;
        self.session(token, now).filter(|session| session.is_invited() && is_aged(session))
    }
}

impl Edit<'_> {
    /// Adds the member if need be.
    pub fn invite(&mut self, member: &Email, token_hash: TokenHash) -> Result<Link, Refusal> {
        let unused = self.state.unused_invitations(self.now).filter(|link| link.member == *member).count();
        if unused >= MAX_UNUSED_INVITATIONS_PER_MEMBER {
            return Err(Refusal::Conflict(format!(
                "{member} has {unused} unused invitations, which is the limit; withdraw them first, with \
                 `member uninvite` or under Invitations in the panel"
            )));
        }
        self.add_members([member.clone()])?;
        let expires_at = self.now + INVITATION_LIFETIME;
        let link = Link { expires_at, ..self.new_link(member, token_hash, Delivery::Invitation) };
        self.put(link.clone());
        self.audit("member.invited", member, format_args!("by a link, until {}", date_and_time(expires_at)));
        Ok(link)
    }

    /// Returns how many there were. The member stays, and so does what they got by other invitations.
    pub fn withdraw_invitations(&mut self, member: &Email) -> Result<usize, Refusal> {
        let unused: Vec<&Link> = self.state.unused_invitations(self.now).filter(|it| it.member == *member).collect();
        if unused.is_empty() {
            return Err(Refusal::NotFound(format!(
                "{member} has no unused invitation; to end what a used one gave, remove the member"
            )));
        }
        self.delete_all(unused.iter().copied());
        self.audit("invitation.withdrawn", member, counted(unused.len(), "link"));
        Ok(unused.len())
    }

    /// Gives an invited session its whole lifetime again. Returns whether that was due.
    pub fn renew_session(&mut self, token: &TokenHash) -> bool {
        let Some(session) = self.state.session_to_renew(token, self.now) else { return false };
        self.put(Session { expires_at: self.now + INVITED_SESSION_LIFETIME, ..session.clone() });
        true
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::*;
    use super::super::{LinkFault, SESSION_LIFETIME};
    use super::*;

    fn invite(world: &mut World, token: &str) -> Result<Link, Refusal> {
        world.run(|edit| edit.invite(&member(), hash(token)))
    }

    fn accept(world: &mut World, token: &str) -> Result<Link, Refusal> {
        world.run(|edit| edit.spend_link(&hash(token), Some(hash(token))))
    }

    fn is_signed_in(world: &World, token: &str) -> bool {
        world.state.signed_in(&hash(token), world.now).is_some()
    }

    #[test]
    fn an_invitation_is_good_once_and_for_seven_days() {
        let mut world = World::new();
        invite(&mut world, "early").unwrap();
        invite(&mut world, "late").unwrap();
        world.wait(7 * DAY - 1);
        accept(&mut world, "early").unwrap();
        assert_eq!(accept(&mut world, "early"), Err(LinkFault::Used.into()));
        world.wait(1);
        assert_eq!(accept(&mut world, "late"), Err(LinkFault::Expired.into()));
    }

    #[test]
    fn unused_invitations_are_capped_and_withdrawn_apart_from_other_links() {
        let mut world = World::new();
        world.run(|edit| edit.invite(&other(), hash("other"))).unwrap();
        assert_eq!((0..9).filter(|n| invite(&mut world, &n.to_string()).is_ok()).count(), 5);
        world.run(|edit| edit.ask_for_link(&member(), hash("mailed"), None, None)).unwrap();
        accept(&mut world, "0").unwrap();

        assert_eq!(world.run(|edit| edit.withdraw_invitations(&member())), Ok(4));
        assert!(world.run(|edit| edit.withdraw_invitations(&member())).is_err());
        assert_eq!(["1", "mailed", "other"].map(|token| accept(&mut world, token).is_ok()), [false, true, true]);
        assert!(is_signed_in(&world, "0"));
    }

    #[test]
    fn an_invited_session_lasts_while_it_is_used_and_no_other_does() {
        let mut world = World::new();
        invite(&mut world, "invited").unwrap();
        accept(&mut world, "invited").unwrap();
        world.apply(|edit| edit.sign_in(&member(), hash("fixed")));
        let renew = |world: &mut World, token| world.apply(|edit| edit.renew_session(&hash(token)));
        world.wait(DAY - 1);
        assert!(!renew(&mut world, "invited"));
        world.wait(SESSION_LIFETIME - DAY);
        assert!(!renew(&mut world, "fixed"));
        for _ in 0..3 {
            assert!(renew(&mut world, "invited"));
            world.wait(INVITED_SESSION_LIFETIME - 1);
        }
        assert!(is_signed_in(&world, "invited") && !is_signed_in(&world, "fixed"));
        world.now += 1;
        assert!(!renew(&mut world, "invited") && !is_signed_in(&world, "invited"));
    }

    #[test]
    fn sessions_of_one_kind_never_push_out_the_other() {
        let mut world = World::new();
        invite(&mut world, "invited").unwrap();
        accept(&mut world, "invited").unwrap();
        for n in 0..30 {
            world.wait(1);
            world.apply(|edit| edit.sign_in(&member(), hash(&format!("fixed{n}"))));
        }
        assert!(is_signed_in(&world, "invited"));
        for n in 0..30 {
            world.wait(1);
            invite(&mut world, &n.to_string()).and_then(|_| accept(&mut world, &n.to_string())).unwrap();
        }
        assert!(is_signed_in(&world, "fixed10") && !is_signed_in(&world, "invited"));
        assert_eq!(world.state.sessions.len(), 40);
    }
}
