//! What the passing of time does.

use super::lifecycle::Event;
use super::time::{DAY, Seconds};
use super::{Edit, State};

/// Spent and expired links are kept this long, to say what became of them.
const LINK_MEMORY: Seconds = 7 * DAY;

impl State {
    pub fn has_ended_grants(&self, now: Seconds) -> bool {
        self.grants.ending_by(now).next().is_some()
    }
}

impl Edit<'_> {
    /// Records the end of at most `most` grants, and forgets as many links, sessions and phones.
    pub fn sweep(&mut self, most: usize) {
        let (state, now) = (self.state, self.now);
        state
            .grants
            .ending_by(now)
            .filter_map(|grant| self.advance(grant, Event::TimePasses))
            .take(most)
            .for_each(drop);
        self.end_names();
        self.delete_all(state.links.values().filter(|link| link.expires_at + LINK_MEMORY <= now).take(most));
        self.delete_all(state.sessions.values().filter(|session| session.expires_at <= now).take(most));
        self.delete_all(state.phones.values().filter(|phone| phone.has_lapsed(now)).take(most));
    }
}
