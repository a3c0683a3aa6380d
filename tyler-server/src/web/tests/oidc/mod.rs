//! OpenID Connect, against a stand-in for the provider. The lab runs a real one.

mod connect;
mod failures;
mod flow;
mod group;
mod stand_in;
mod ties;
mod tokens;

use serde_json::{Value, json};

use self::stand_in::{CLIENT, SECRET, StandIn};
use super::admin::ADMIN;
use super::member::hidden;
use super::{MEMBER_ADDRESS, Reply, Site, Visitor};
use crate::access::Email;

const MEMBER: &str = "member@example.com";

struct Scene {
    site: Site,
    provider: StandIn,
}

fn settings<'a>(provider: &'a StandIn, more: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
    let own = [
        ("OIDC_ISSUER", provider.issuer.as_str()),
        ("OIDC_CLIENT_ID", CLIENT),
        ("OIDC_CLIENT_SECRET", SECRET),
        ("OIDC_NAME", "Home ID"),
        ("ADMIN_EMAILS", ADMIN),
    ];
    [&own, more].concat()
}

fn location(reply: Reply) -> String {
    reply.expect(303, "").headers["location"].to_str().unwrap().into()
}

/// Posts a form of a signed-in visitor's, and agrees to any question.
async fn press(visitor: &mut Visitor, path: &str, fields: &[(&str, &str)]) -> Reply {
    let csrf = hidden(&visitor.get("/me").await, "csrf");
    visitor.post(path, &[&[("csrf", csrf.as_str()), ("confirmed", "yes")], fields].concat()).await
}

impl Scene {
    async fn with(more: &[(&str, &str)]) -> Self {
        let provider = StandIn::start().await;
        Self { site: Site::with(&settings(&provider, more)).await, provider }
    }

    fn visitor(&self) -> Visitor {
        self.site.visitor(MEMBER_ADDRESS)
    }

    /// Goes to the provider, and returns the path that leads back.
    async fn way_back(&self, visitor: &mut Visitor, claims: Value) -> String {
        self.provider.answer(&location(visitor.get("/oidc/start").await), &claims)
    }

    /// The callback's answer to a new browser.
    async fn attempt(&self, claims: Value) -> Reply {
        let mut visitor = self.visitor();
        let back = self.way_back(&mut visitor, claims).await;
        visitor.get(&back).await
    }

    async fn signed_in(&self, claims: Value) -> Visitor {
        let mut visitor = self.visitor();
        let back = self.way_back(&mut visitor, claims).await;
        assert_eq!(location(visitor.get(&back).await), "/me/confirm");
        visitor
    }

    /// By a link from `login-link`.
    async fn linked_in(&self, email: &str) -> Visitor {
        let (mut visitor, token) = (self.visitor(), self.site.app.service.tokens.mint());
        let (email, hash): (Email, _) = (email.parse().unwrap(), token.hash());
        self.site.change(move |edit| edit.print_link(&email, hash)).await;
        visitor.post("/authorize", &[("token", token.reveal()), ("sign_in_only", "yes")]).await.expect(303, "");
        visitor
    }

    /// Presses Connect, and returns the path that leads back from the provider.
    async fn way_back_to_connect(&self, visitor: &mut Visitor, claims: Value) -> String {
        let page = press(visitor, "/me/oidc/connect", &[]).await.expect(200, "Continue to Home ID");
        self.provider.answer(page.headers["refresh"].to_str().unwrap().strip_prefix("0; url=").unwrap(), &claims)
    }

    /// The callback's answer to Connect.
    async fn question(&self, visitor: &mut Visitor, claims: Value) -> Reply {
        let back = self.way_back_to_connect(visitor, claims).await;
        visitor.get(&back).await
    }

    /// Agrees to the question, unless the account is refused.
    async fn connect(&self, visitor: &mut Visitor, claims: Value) -> Reply {
        let page = self.question(visitor, claims).await;
        if page.status != 200 {
            return page;
        }
        press(visitor, "/me/oidc/confirm", &[("ticket", &hidden(&page, "ticket"))]).await
    }

    async fn panel(&self, path: &str) -> Reply {
        self.linked_in(ADMIN).await.get(path).await
    }

    /// Each entry whose action begins so, as `action subject detail`, oldest first.
    async fn audit(&self, start: &str) -> Vec<String> {
        let entries: Vec<Value> = serde_json::from_str(&self.panel("/admin/audit.json").await.body).unwrap();
        let line =
            |entry: &Value| ["action", "subject", "detail"].map(|field| entry[field].as_str().unwrap()).join(" ");
        entries.iter().rev().map(line).filter(|line| line.starts_with(start)).collect()
    }

    fn has_let_nobody_in(&self) -> bool {
        let state = self.site.app.service.state();
        state.sessions.is_empty() && state.ties.is_empty() && state.grants.is_empty()
    }
}
