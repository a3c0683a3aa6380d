use super::link::mailed_token;
use super::*;
use crate::access::{Email, PolicyChange};
use crate::service::members_file::reconcile_members_file;

const HEADER: &str = "remote-email";
const MEMBER: &str = "member@example.com";
const AUTHORIZE: &str = "/sso/authorize";
const SSO: [(&str, &str); 4] = [
    ("TRUSTED_PROXIES", "10.0.0.1"),
    ("SSO_EMAIL_HEADER", "Remote-Email"),
    ("SSO_ENROL_DOMAINS", "Example.org"),
    ("ADMIN_EMAILS", "admin@example.com"),
];

fn through_proxy(site: &Site) -> Visitor {
    site.visitor("10.0.0.1").with("x-forwarded-for", MEMBER_ADDRESS)
}

fn named(site: &Site, name: &str) -> Visitor {
    through_proxy(site).with(HEADER, name)
}

async fn form_token(visitor: &mut Visitor) -> String {
    let page = visitor.get("/").await.expect(200, AUTHORIZE).body;
    page.split(r#"name="token" value=""#).nth(1).unwrap().split('"').next().unwrap().into()
}

async fn authorize(visitor: &mut Visitor) -> Reply {
    let token = form_token(visitor).await;
    visitor.post(AUTHORIZE, &[("token", &token)]).await
}

fn members(site: &Site) -> Vec<String> {
    site.app.service.state().members.keys().map(Email::to_string).collect()
}

async fn restrict_default(site: &Site, to: &[&str]) {
    let members = Some(to.iter().map(|email| email.parse().unwrap()).collect());
    site.change(|edit| edit.set_list(Default::default(), PolicyChange { members, ..Default::default() })).await;
}

#[tokio::test]
async fn a_named_member_authorizes_and_is_signed_in_without_mail() {
    let site = Site::with(&SSO).await;
    let mut visitor = named(&site, "Member@Example.com");
    visitor.get("/").await.expect(200, MEMBER_ADDRESS);
    assert!(site.granted().is_empty() && visitor.cookies.is_empty());
    authorize(&mut visitor).await.expect(200, "Authorized");
    authorize(&mut visitor).await.expect(200, "Authorized");
    visitor.get("/me").await.expect(200, MEMBER);
    assert_eq!(site.granted(), ["203.0.113.7/32"]);
    let state = site.app.service.state();
    assert_eq!((state.links.len(), state.sessions.len()), (0, 1));
}

#[tokio::test]
async fn the_form_works_only_for_the_person_it_was_shown_to() {
    let site = Site::with(&SSO).await;
    let mut visitor = named(&site, MEMBER);
    let (own, anothers) = (form_token(&mut visitor).await, form_token(&mut named(&site, "new@example.org")).await);
    let expired = site.app.service.tokens.ticket("sso", MEMBER, 1);
    for fields in [&[][..], &[("token", "")], &[("token", anothers.as_str())], &[("token", expired.as_str())]] {
        visitor.post(AUTHORIZE, fields).await.expect(403, "out of date");
    }
    visitor.with("sec-fetch-site", "cross-site").post(AUTHORIZE, &[("token", &own)]).await.expect(403, "another site");
    through_proxy(&site).post(AUTHORIZE, &[("token", &own)]).await.expect(403, "not signed on");
    assert!(site.granted().is_empty() && site.app.service.state().sessions.is_empty());
}

#[tokio::test]
async fn a_header_that_is_not_one_known_name_is_refused() {
    let site = Site::with(&SSO).await;
    for name in ["stranger@example.com", "a@mail.example.org", "a@notexample.org", "a@example.org.test", "member"] {
        named(&site, name).get("/").await.expect(403, "not a member");
    }
    named(&site, "<b>").get("/").await.expect(403, "&lt;b&gt;");
    for name in ["member@example.com, admin@example.com", &"a".repeat(255)] {
        named(&site, name).get("/").await.expect(403, "did not name one person");
    }
    named(&site, MEMBER).with(HEADER, MEMBER).get("/").await.expect(403, "did not name one person");
}

#[tokio::test]
async fn without_a_believed_header_the_mailed_link_works() {
    let site = Site::with(
        &[&SSO[..], &[("TRUSTED_PROXIES", "10.0.0.1,fly"), ("CLIENT_IP_HEADER", "X-Forwarded-For")]].concat(),
    )
    .await;
    for peer in [MEMBER_ADDRESS, "172.16.0.1"] {
        site.visitor(peer).with(HEADER, MEMBER).get("/").await.expect(200, "Email me a link");
    }
    named(&site, "").get("/").await.expect(200, "Email me a link");
    let mut visitor = through_proxy(&site);
    let token = mailed_token(&site, &mut visitor).await;
    visitor.post("/authorize", &[("token", &token)]).await.expect(200, "Authorized");
    visitor.get("/me").await.expect(200, MEMBER);
}

#[tokio::test]
async fn enrolment_is_stored_by_the_first_post() {
    let site = Site::with(&SSO).await;
    let (before, mut visitor) = (members(&site), named(&site, "new@example.org"));
    visitor.get("/").await.expect(200, "Let this network in?");
    visitor.post(AUTHORIZE, &[("token", "wrong")]).await.expect(403, "");
    assert_eq!(members(&site), before);
    authorize(&mut visitor).await.expect(200, "Authorized");
    visitor.get("/me").await.expect(200, "new@example.org");
}

#[tokio::test]
async fn a_session_does_not_outrank_the_proxy() {
    let site = Site::with(&SSO).await;
    let mut admin = named(&site, "admin@example.com");
    authorize(&mut admin).await.expect(200, "Authorized");
    admin.get("/admin/members").await.expect(200, MEMBER);
    let in_same_browser = |name| Visitor { cookies: admin.cookies.clone(), ..named(&site, name) };
    for name in [MEMBER, "new@example.org", "stranger@example.com", "a,b"] {
        assert_eq!(in_same_browser(name).get("/admin/members").await.expect(303, "").headers["location"], "/");
    }
    let mut next = in_same_browser(MEMBER);
    authorize(&mut next).await.expect(200, "Authorized");
    next.get("/admin/members").await.expect(403, "for admins");
}

#[tokio::test]
async fn someone_who_may_not_use_default_can_only_sign_in() {
    let site = Site::with(&SSO).await;
    restrict_default(&site, &["admin@example.com"]).await;
    let (mut by_mail, mut by_proxy) = (through_proxy(&site), named(&site, MEMBER));
    let (link, ticket) = (mailed_token(&site, &mut by_mail).await, form_token(&mut by_proxy).await);
    let page = by_mail.get(&format!("/verify?token={link}")).await.expect(200, "opens nothing by itself");
    assert!(page.body.contains("Cancel") && !page.body.contains("Authorize"));
    for (mut visitor, action, token) in [(by_mail, "/authorize", link), (by_proxy, AUTHORIZE, ticket)] {
        visitor.post(action, &[("token", &token)]).await.expect(409, "Nothing was authorized");
        visitor.post(action, &[("token", &token), ("sign_in_only", "yes")]).await.expect(303, "");
        visitor.get("/me/requests").await.expect(200, MEMBER);
    }
    assert!(site.granted().is_empty());
}

#[test]
fn settings_that_cannot_work_safely_are_refused() {
    for (change, complaint) in [
        (("TRUSTED_PROXIES", ""), "SSO_EMAIL_HEADER: "),
        (("TRUSTED_PROXIES", "cloudflare"), "SSO_EMAIL_HEADER: "),
        (("SSO_EMAIL_HEADER", ""), "SSO_EMAIL_HEADER: not set"),
        (("SSO_ENROL_DOMAINS", "*.example.org"), "SSO_ENROL_DOMAINS: "),
    ] {
        let mut reader = Reader::from_pairs(&SETTINGS, &[&SSO[..], &[change]].concat());
        Settings::read(&mut reader, true);
        assert!(reader.finish().unwrap_err().to_string().contains(complaint), "{change:?}");
    }
}

struct Filed {
    site: Site,
    file: tempfile::NamedTempFile,
}

impl Filed {
    async fn new(content: &str) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        let site = Site::with(&[&SSO[..], &[("MEMBERS_FILE", file.path().to_str().unwrap())]].concat()).await;
        let filed = Self { site, file };
        filed.apply(content).await;
        filed
    }

    async fn apply(&self, content: &str) {
        std::fs::write(&self.file, content).unwrap();
        reconcile_members_file(&self.site.app.service).await;
    }
}

#[tokio::test]
async fn removed_lines_take_their_members_but_no_admin_and_nobody_unlisted() {
    let filed = Filed::new("a@example.com\nb@example.com\nc@example.com\nroot=admin@example.com").await;
    let site = &filed.site;
    restrict_default(site, &["a@example.com", "b@example.com", MEMBER]).await;
    let mut leaver = named(site, "a@example.com");
    authorize(&mut leaver).await.expect(200, "Authorized");

    filed.apply("c@example.com").await;
    assert_eq!(members(site), ["admin@example.com", "c@example.com", MEMBER]);
    leaver.get("/").await.expect(403, "not a member");
    named(site, "root").get("/").await.expect(403, "not a member");
    assert!(site.granted().is_empty());
    let state = site.app.service.state();
    assert!(state.sessions.is_empty());
    assert_eq!(state.list(&Default::default()).unwrap().members, Some([member()].into()));
}

#[tokio::test]
async fn a_repeated_empty_bad_or_missing_file_changes_nothing() {
    let content = "a@example.com\nb=b@example.com";
    let filed = Filed::new(content).await;
    let service = &filed.site.app.service;
    let before = service.state().members.clone();
    assert_eq!(before.len(), 4);
    for content in [content, "", "# nobody\n", "new@example.com\nb example.com"] {
        filed.apply(content).await;
        assert_eq!(service.state().members, before, "{content}");
    }
    std::fs::remove_file(&filed.file).unwrap();
    reconcile_members_file(service).await;
    assert_eq!(service.state().members, before);
}

#[tokio::test]
async fn a_mapped_member_is_known_by_that_name_alone_also_after_a_restart() {
    let Filed { site, .. } = Filed::new("a@github=a@example.org\nb=b@example.org").await;
    let site = Site::in_folder(site.stop().await, &SSO).await.unwrap();
    named(&site, "a@github").get("/").await.expect(200, "signed on as a@example.org");
    for name in ["a@example.org", "B"] {
        named(&site, name).get("/").await.expect(403, "not a member");
    }
}
