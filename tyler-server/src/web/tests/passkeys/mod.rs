//! Passkeys, against an authenticator in software.

mod authenticator;
mod checks;
mod required;

use serde_json::Value;

use self::authenticator::Authenticator;
use super::admin::{ADMIN, panel};
use super::link::mailed_token;
use super::member::{hidden, signed_in};
use super::*;
use crate::access::{Email, PolicyChange};

const BUTTON: &str = "Sign in with a passkey";
const OFFER: &str = "Next time, sign in with your fingerprint";
const REFUSED: &str = "This passkey does not work here";
const TOO_LATE: &str = "This try is over";

/// The options and the ticket.
fn challenge(reply: Reply) -> (Value, String) {
    let challenge: Value = serde_json::from_str(&reply.expect(200, "ticket").body).unwrap();
    (challenge["options"].clone(), challenge["ticket"].as_str().unwrap().into())
}

impl Visitor {
    /// From the first page that they may see.
    async fn csrf(&mut self) -> String {
        hidden(&self.get("/me/requests").await, "csrf")
    }

    async fn add_passkey(&mut self, device: &mut Authenticator) -> Reply {
        let csrf = self.csrf().await;
        let (options, ticket) = challenge(self.post("/me/passkeys/challenge", &[("csrf", &csrf)]).await);
        let answer = device.create(&options).to_string();
        self.post("/me/passkeys", &[("csrf", &csrf), ("ticket", &ticket), ("answer", &answer)]).await
    }

    async fn use_passkey(&mut self, device: &mut Authenticator) -> Reply {
        let (options, ticket) = challenge(self.post("/passkey/challenge", &[]).await);
        self.post("/passkey", &[("ticket", &ticket), ("answer", &device.get(&options).to_string())]).await
    }
}

async fn enrolled(site: &Site) -> (Visitor, Authenticator) {
    let ((mut visitor, _), mut device) = (signed_in(site).await, Authenticator::new("phone"));
    visitor.add_passkey(&mut device).await.expect(303, "");
    (visitor, device)
}

async fn by_printed_link(site: &Site, email: Email) -> Visitor {
    let link = site.app.service.login_link(Actor::server(), email).await.unwrap();
    let mut visitor = site.visitor("198.51.100.9");
    let form = [("token", link.split_once('=').unwrap().1), ("sign_in_only", "yes")];
    visitor.post("/authorize", &form).await.expect(303, "");
    visitor
}

/// The visitors keep their cookies.
async fn restart(site: Site, visitors: &mut [&mut Visitor], settings: &[(&str, &str)]) -> Site {
    visitors.iter_mut().for_each(|visitor| visitor.routes = Router::new());
    let site = Site::in_folder(site.stop().await, settings).await.unwrap();
    visitors.iter_mut().for_each(|visitor| visitor.routes = site.routes.clone());
    site
}

fn passkey_id(site: &Site) -> String {
    site.app.service.state().passkeys.values().map(|passkey| passkey.id).max().unwrap().to_string()
}

#[tokio::test]
async fn a_passkey_signs_in_and_grants_nothing_until_the_network_is_confirmed() {
    let (site, mut admin) = panel().await;
    let mut newcomer = site.visitor("192.0.2.44");
    assert!(!newcomer.get("/").await.body.contains("passkey"));
    let (_, mut device) = enrolled(&site).await;
    newcomer.get("/").await.expect(200, BUTTON);
    assert_eq!(newcomer.use_passkey(&mut device).await.headers["location"], "/me/confirm");
    let page = newcomer.get("/me/confirm").await.expect(200, "Let this network in?");
    assert!(site.granted().is_empty());
    let csrf = hidden(&page, "csrf");
    newcomer.post("/me/confirm", &[("token", &csrf)]).await.expect(403, "out of date");
    let result = newcomer.post("/me/confirm", &[("token", &csrf), ("csrf", &csrf)]).await;
    assert!(!result.expect(200, "has been authorized").body.contains(OFFER));
    assert_eq!(site.granted(), ["192.0.2.44/32"]);

    admin.get("/admin/audit").await.expect(200, "passkey.added").expect(200, "by the passkey Passkey");
    admin.get("/admin/why?q=member@example.com").await.expect(200, "They have 1 passkey, and last signed in");
}

#[tokio::test]
async fn the_offer_is_made_until_a_browser_has_shown_it() {
    let site = Site::with(&[]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let token = mailed_token(&site, &mut visitor).await;
    let elsewhere = site.visitor(MEMBER_ADDRESS).post("/authorize", &[("token", &token)]).await;
    assert!(!elsewhere.expect(200, "has been authorized").body.contains("passkey"));
    let token = mailed_token(&site, &mut visitor).await;
    let result = visitor.post("/authorize", &[("token", &token)]).await.expect(200, OFFER);
    visitor.get("/me").await.expect(200, OFFER);
    visitor.post("/me/passkeys/offered", &[("csrf", &hidden(&result, "csrf"))]).await.expect(204, "");
    assert!(!visitor.get("/me").await.expect(200, "Add a passkey").body.contains(OFFER));
}

#[tokio::test]
async fn nothing_shows_where_passkeys_are_off_or_cannot_work() {
    for setting in [("PASSKEYS", "false"), ("BASE_URL", "https://203.0.113.1"), ("BASE_URL", "http://door.example.com")]
    {
        let site = Site::with(&[]).await;
        enrolled(&site).await;
        let site = restart(site, &mut [], &[setting]).await;
        let mut visitor = by_printed_link(&site, member()).await;
        for path in ["/", "/me"] {
            assert!(!visitor.get(path).await.expect(200, "").body.to_lowercase().contains("passkey"));
        }
        visitor.post("/passkey/challenge", &[]).await.expect(404, "");
        let refused = Site::in_folder(tempfile::tempdir().unwrap(), &[setting, ("ADMIN_PASSKEY", "required")]).await;
        assert!(refused.err().unwrap().to_string().contains("nobody could open the panel"));
    }
}

#[tokio::test]
async fn a_passkey_ends_when_it_or_its_member_is_removed() {
    let (site, mut admin) = panel().await;
    for remover in ["member", "admin", "removal of the member"] {
        let ((mut owner, mut device), mut lost) = (enrolled(&site).await, site.visitor("192.0.2.44"));
        lost.use_passkey(&mut device).await.expect(303, "");
        let (id, csrf) = (passkey_id(&site), owner.csrf().await);
        match remover {
            "member" => {
                let path = format!("/me/passkeys/{id}/remove");
                owner.post(&path, &[("csrf", &csrf)]).await.expect(200, "Remove the passkey Passkey?");
                owner.post(&path, &[("csrf", &csrf), ("confirmed", "yes")]).await.expect(303, "");
            }
            "admin" => {
                admin.get("/admin/members/show?email=member@example.com").await.expect(200, "/admin/passkeys/remove");
                admin
                    .submit("/admin/passkeys/remove", &[("id", &id), ("confirmed", "yes")])
                    .await
                    .expect(200, "Removed");
            }
            _ => drop(site.change(|edit| edit.remove_member(&member())).await),
        }
        lost.get("/me").await.expect(303, "");
        lost.use_passkey(&mut device).await.expect(403, REFUSED);
    }
}

#[tokio::test]
async fn a_member_who_can_only_ask_finds_their_passkeys_with_their_requests() {
    let site = Site::with(&[]).await;
    let nobody = PolicyChange { no_members: true, ..Default::default() };
    site.change(|edit| edit.set_list("ssh".parse().unwrap(), PolicyChange::default())).await;
    site.change(|edit| edit.set_list(Default::default(), nobody)).await;
    let (mut visitor, mut device) = (by_printed_link(&site, member()).await, Authenticator::new("laptop"));
    visitor.add_passkey(&mut device).await.expect(303, "");
    visitor.get("/me").await.expect(303, "");
    visitor.get("/me/requests").await.expect(200, "Added the passkey").expect(200, "/remove");
}

#[tokio::test]
async fn passkeys_of_another_host_are_named_and_work_again_once_it_is_back() {
    let site = Site::with(&[]).await;
    let (_, mut device) = enrolled(&site).await;
    let moved = [("BASE_URL", "https://gate.example.com"), ("ADMIN_EMAILS", "member@example.com")];
    let site = restart(site, &mut [], &moved).await;
    let mut visitor = by_printed_link(&site, member()).await;
    assert!(!visitor.get("/").await.body.contains(BUTTON));
    visitor.get("/me").await.expect(200, "It was made for door.example.com");
    visitor.get("/admin/why?q=member@example.com").await.expect(200, "Passkey for another host");
    visitor.use_passkey(&mut device).await.expect(403, REFUSED);
    let site = restart(site, &mut [&mut visitor], &[]).await;
    site.visitor(MEMBER_ADDRESS).use_passkey(&mut device).await.expect(303, "");
}

#[tokio::test]
async fn a_passkey_ends_the_browsers_session_and_a_link_whose_answer_is_lost_does_not() {
    let site = Site::with(&[]).await;
    let (mut visitor, mut device) = enrolled(&site).await;
    visitor.use_passkey(&mut device).await.expect(303, "");
    assert_eq!(site.app.service.state().sessions.len(), 1);
    let token = mailed_token(&site, &mut visitor).await;
    visitor.clone().post("/authorize", &[("token", &token)]).await.expect(200, "has been authorized");
    visitor.get("/me").await.expect(200, "My networks");
}
