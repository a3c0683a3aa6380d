//! One trip to the provider. The server stores nothing for it.
//!
//! The state is a ticket sealed with a cookie of the browser, and the nonce and the PKCE verifier are derived from the
//! two. So a callback is good in that browser alone, and each of its tabs can have an attempt of its own.

use crate::clock::now;
use crate::crypto::token::{Token, hex, random};
use crate::outbound::oidc::Challenge;
use crate::web::oidc::ATTEMPT_LIFETIME;
use crate::web::visitor::Visitor;

pub struct Attempt {
    pub challenge: Challenge,
    /// The session that asked to connect the account. None for a sign-in.
    pub connects: Option<Token>,
}

impl Attempt {
    pub fn begin(visitor: &Visitor, browser: &Token, connects: Option<&Token>) -> Self {
        let (tokens, id) = (&visitor.app.service.tokens, hex(&random::<16>()));
        let state = tokens.ticket(&purpose(browser, connects), &id, now() + ATTEMPT_LIFETIME);
        Self::with_state(visitor, browser, connects, state)
    }

    /// None unless this browser began it, not long ago and, to connect, with the session that it still has.
    pub fn resume(visitor: &Visitor, browser: &Token, state: &str) -> Option<Self> {
        let (tokens, session) = (&visitor.app.service.tokens, visitor.session.as_ref().map(|(token, _)| token));
        let fits = |connects: &Option<&Token>| tokens.redeem(&purpose(browser, *connects), state, now()).is_some();
        [None, session]
            .into_iter()
            .find(fits)
            .map(|connects| Self::with_state(visitor, browser, connects, state.into()))
    }

    fn with_state(visitor: &Visitor, browser: &Token, connects: Option<&Token>, state: String) -> Self {
        let derive = |purpose| visitor.app.service.tokens.seal(purpose, &format!("{} {state}", browser.reveal()));
        // A verifier must have 43 characters or more, and a seal has 32.
        let (nonce, verifier) = (derive("oidc nonce"), derive("oidc verifier 1") + &derive("oidc verifier 2"));
        Self { challenge: Challenge { state, nonce, verifier }, connects: connects.cloned() }
    }
}

fn purpose(browser: &Token, connects: Option<&Token>) -> String {
    format!("oidc state {} {}", browser.reveal(), connects.map_or("", Token::reveal))
}
