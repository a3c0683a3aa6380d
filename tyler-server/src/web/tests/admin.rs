//! The admin panel.

use tokio::io::AsyncWriteExt;
use tyler_spec::Report;

use super::*;
use crate::access::testing::{hash, new_range, other};
use crate::access::time::DAY;
use crate::access::{Delivery, Email, NewRange};
use crate::clock::now;

pub(super) const ADMIN: &str = "admin@example.com";
const MARKUP: &str = "\"><script>x</script>";
const PAGES: [&str; 16] = [
    "/admin/invitations",
    "/admin/devices",
    "/admin/lists",
    "/admin/blocks",
    "/admin",
    "/admin/setup",
    "/admin/phones",
    "/admin/members",
    "/admin/grants",
    "/admin/grants?show=past",
    "/admin/agents",
    "/admin/agents/live",
    "/admin/why",
    "/admin/audit",
    "/admin/audit.json",
    "/admin/audit.csv",
];
const FORMS: [&str; 24] = [
    "/admin/passkeys/remove",
    "/admin/invitations",
    "/admin/invitations/withdraw",
    "/admin/devices/revoke",
    "/admin/lists",
    "/admin/lists/members",
    "/admin/lists/remove",
    "/admin/blocks",
    "/admin/blocks/remove",
    "/admin/members",
    "/admin/members/invite",
    "/admin/members/remove",
    "/admin/members/free",
    "/admin/grants",
    "/admin/grants/revoke",
    "/admin/agents",
    "/admin/agents/revoke",
    "/admin/mail/test",
    "/admin/setup/address",
    "/admin/setup/mail",
    "/admin/setup/agent",
    "/admin/setup/mesh",
    "/admin/setup/skip",
    "/admin/phones/stop",
];

/// A signed-in browser.
pub(super) struct Browser {
    pub(super) visitor: Visitor,
    csrf: String,
}

impl Browser {
    pub(super) async fn of(site: &Site, email: Email) -> Self {
        let tokens = &site.app.service.tokens;
        let session = tokens.mint();
        let hash = session.hash();
        site.app.service.note(move |edit| edit.sign_in(&email, hash)).await.unwrap();
        let mut visitor = site.visitor("198.51.100.9");
        visitor.cookies.insert("__Host-tyler_session".into(), session.reveal().into());
        Self { visitor, csrf: tokens.seal("csrf", session.reveal()) }
    }

    pub(super) async fn get(&mut self, path: &str) -> Reply {
        self.visitor.get(path).await
    }

    pub(super) async fn post(&mut self, path: &str, fields: &[(&str, &str)]) -> Reply {
        self.visitor.post(path, &[fields, &[("csrf", &self.csrf)]].concat()).await
    }

    /// Posts, and returns the page that it leads to.
    pub(super) async fn submit(&mut self, path: &str, fields: &[(&str, &str)]) -> Reply {
        let reply = self.post(path, fields).await.expect(303, "");
        self.get(reply.headers["location"].to_str().unwrap()).await
    }

    async fn search(&mut self, path: &str, parameters: &[(&str, &str)]) -> Reply {
        self.get(&format!("{path}?{}", serde_urlencoded::to_string(parameters).unwrap())).await
    }

    /// The heading of the first finding.
    async fn why(&mut self, question: &str) -> String {
        between(&self.search("/admin/why", &[("q", question)]).await.expect(200, "").body, "<strong>", ".</strong>")
            .into()
    }

    /// Creates an agent, and returns its key.
    pub(super) async fn enrol(&mut self, name: &str) -> String {
        between(
            &self.post("/admin/agents", &[("name", name)]).await.expect(200, "API_KEY=").body,
            "id=\"api-key\">",
            "<",
        )
        .into()
    }
}

pub(super) fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    text.split_once(start)
        .and_then(|(_, rest)| rest.split_once(end))
        .unwrap_or_else(|| panic!("no {start} in {text}"))
        .0
}

pub(super) async fn panel() -> (Site, Browser) {
    let site = Site::with(&[("ADMIN_EMAILS", ADMIN), ("AUDIT_RETENTION_DAYS", "30")]).await;
    site.app.service.note(|edit| edit.skip_setup_for_good()).await.unwrap();
    let admin = Browser::of(&site, ADMIN.parse().unwrap()).await;
    (site, admin)
}

/// The agent says that it applied the newest snapshot.
pub(super) async fn report(site: &Site, key: &str, warnings: &[&str]) {
    let service = &site.app.service;
    let warnings = warnings.iter().map(ToString::to_string).collect();
    let report = Report { applied_version: Some(service.snapshots().version), warnings, ..Report::default() };
    service.take_report(&service.authenticate(key).unwrap(), report).await;
}

pub(super) fn connect(site: &Site, key: &str) -> crate::service::Connection {
    let service = &site.app.service;
    service.presence.connect(service.authenticate(key).unwrap().agent.id, crate::service::Transport::Sse).unwrap()
}

#[tokio::test]
async fn every_route_refuses_visitors_members_and_forms_without_the_csrf_field() {
    let (site, mut admin) = panel().await;
    admin.enrol("media").await;
    let grant = site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await.id.to_string();
    let (mut visitor, mut plain) = (site.visitor(MEMBER_ADDRESS), Browser::of(&site, member()).await);
    let audit = admin.get("/admin/audit.json").await.body;
    let before = (site.app.service.state().clone(), audit);
    for path in PAGES {
        assert_eq!(visitor.get(path).await.expect(303, "").headers["location"], "/");
        plain.get(path).await.expect(403, "for admins");
        admin.get(path).await.expect(200, "");
    }
    let fields = [
        ("emails", "new@example.com"),
        ("email", "member@example.com"),
        ("cidr", "192.0.2.0/24"),
        ("id", &grant),
        ("name", "media"),
        ("confirmed", "yes"),
    ];
    for path in FORMS {
        assert_eq!(visitor.post(path, &fields).await.expect(303, "").headers["location"], "/");
        plain.post(path, &fields).await.expect(403, "for admins");
        admin.visitor.post(path, &fields).await.expect(403, "out of date");
        admin.visitor.post(path, &[&fields[..], &[("csrf", &plain.csrf)]].concat()).await.expect(403, "out of date");
    }
    let audit = admin.get("/admin/audit.json").await.body;
    assert_eq!((site.app.service.state().clone(), audit), before);
}

#[tokio::test]
async fn a_refused_test_mail_shows_the_providers_words_as_text_and_is_counted() {
    let relay = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = Site::with(&[
        ("ADMIN_EMAILS", ADMIN),
        ("EMAIL_DRIVER", "smtp"),
        ("EMAIL_FROM", ADMIN),
        ("SMTP_HOST", "127.0.0.1"),
        ("SMTP_PORT", &relay.local_addr().unwrap().port().to_string()),
    ])
    .await;
    tokio::spawn(async move {
        let (mut connection, _) = relay.accept().await.unwrap();
        connection.write_all(b"554 <b>account closed\r\n").await.unwrap();
    });
    let mut admin = Browser::of(&site, ADMIN.parse().unwrap()).await;
    admin.get("/admin").await.expect(200, "Send a test mail");
    admin.submit("/admin/setup/skip", &[("span", "day")]).await.expect(200, "/admin/mail/test");
    admin.post("/admin/mail/test", &[]).await.expect(424, "554 &lt;b&gt;account closed");
    assert_eq!(site.app.outbox.failures(), 1);
    admin.get("/admin").await.expect(200, "The latest mail, to admin@example.com, failed");
    assert_eq!(admin.get("/admin/audit.csv?action=mail.tested").await.body.lines().count(), 1);
}

#[tokio::test]
async fn a_printed_test_mail_does_not_pass_for_a_sent_one() {
    let (_site, mut admin) = panel().await;
    admin.submit("/admin/mail/test", &[]).await.expect(200, "not sent: EMAIL_DRIVER is log");
    assert_eq!(admin.get("/admin/audit.csv?action=mail.tested").await.body.lines().count(), 1);
}

#[tokio::test]
async fn a_comment_in_a_field_names_nobody_and_what_is_left_out_is_shown_first() {
    let (site, mut admin) = panel().await;
    let typed = "bo@example.com  # do not add: eve@example.net, max@example.net\ncy@example.com,banned";
    for (path, field) in [("/admin/members", "emails"), ("/admin/lists", "members")] {
        let preview = admin.post(path, &[("name", "ssh"), (field, typed)]).await.expect(200, "was left out");
        let listed = between(&preview.body, "</h1>", "<form");
        assert!(listed.contains("bo@example.com</li>") && !listed.contains("example.net"), "{listed}");
        admin.submit(path, &[("name", "ssh"), (field, typed), ("confirmed", "yes")]).await;
    }
    let state = site.app.service.state();
    assert_eq!(state.members.len(), 3);
    assert_eq!(state.lists["ssh"].members, Some(["bo@example.com".parse().unwrap()].into()));
}

#[tokio::test]
async fn pasted_members_are_added_all_or_not_at_all() {
    let (site, mut admin) = panel().await;
    let typed = "one@example.com\r\ntwo@@example.com";
    admin.post("/admin/members", &[("emails", typed)]).await.expect(422, "Line 2").expect(422, typed);
    let crowd: String = (0..501).map(|n| format!("m{n}@example.com\n")).collect();
    admin.post("/admin/members", &[("emails", &crowd), ("invite", "yes")]).await.expect(422, "500 people");
    assert_eq!(site.app.service.state().members.len(), 2);

    let typed = "One <ONE@example.com>; two@example.com\nmember@example.com";
    let preview =
        admin.post("/admin/members", &[("emails", typed), ("invite", "yes")]).await.expect(200, "Add 3 members?");
    assert!(preview.body.contains("<li>one@example.com</li>") && site.app.service.state().members.len() == 2);
    admin
        .submit("/admin/members", &[("emails", typed), ("invite", "yes"), ("confirmed", "yes")])
        .await
        .expect(200, "Added and invited 2 members; 1 known already.");
    assert_eq!(admin.get("/admin/audit.csv?action=member.invited").await.body.lines().count(), 3);
    assert!(!admin.get("/admin/members?q=TWO").await.expect(200, "two@example.com").body.contains("one@"));
    admin.post("/admin/members/invite", &[("email", "stranger@example.com")]).await.expect(404, "not a member");
}

#[tokio::test]
async fn nothing_is_removed_until_confirmed() {
    let (site, mut admin) = panel().await;
    admin.enrol("media").await;
    let id = site.change(|edit| edit.add_ranges(vec![new_range("198.51.100.0/24", None)])).await[0].id.to_string();
    for (path, field, question, outcome) in [
        ("/admin/grants/revoke", ("id", id.as_str()), "the address you are using now", "Revoked 198.51.100.0/24"),
        ("/admin/members/remove", ("email", "member@example.com"), "Remove member@example.com?", "Removed member@"),
        ("/admin/agents/revoke", ("name", "media"), "Revoke media?", "Revoked the key of media"),
    ] {
        let before = site.app.service.state().clone();
        admin.post(path, &[field]).await.expect(200, question);
        assert_eq!(*site.app.service.state(), before);
        admin.submit(path, &[field, ("confirmed", "yes")]).await.expect(200, outcome);
    }
    let state = site.app.service.state();
    assert_eq!((state.grants.len(), state.members.len(), state.agents.len()), (0, 1, 0));
}

#[tokio::test]
async fn active_and_past_grants_are_found_by_email_label_and_address() {
    let (site, mut admin) = panel().await;
    admin.post("/admin/grants", &[("cidr", "192.0.2.0/24"), ("for", "soon")]).await.expect(422, "value=\"soon\"");
    admin
        .submit("/admin/grants", &[("cidr", "192.0.2.0/24"), ("label", "Office 100%")])
        .await
        .expect(200, "until revoked");
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    for show in ["", "past"] {
        for (text, range) in [
            ("MEMBER@", "203.0.113.7/32"),
            ("office", "192.0.2.0/24"),
            ("%", "192.0.2.0/24"),
            ("192.0.2.77", "192.0.2.0/24"),
        ] {
            let page = admin.search("/admin/grants", &[("q", text), ("show", show)]).await.expect(200, range);
            assert_eq!(page.body.matches("data-label=\"Range\"").count(), 1, "{text} in {show:?}");
        }
        site.change(|edit| edit.state.grants.keys().try_for_each(|id| edit.revoke_grant(*id).map(drop))).await;
    }
}

#[tokio::test]
async fn long_tables_come_a_page_at_a_time() {
    let (site, mut admin) = panel().await;
    site.change(|edit| edit.add_ranges((0..120).map(|n| new_range(&format!("192.0.2.{n}"), None)).collect())).await;
    for (page, rows) in [("x", 50), ("2", 50), ("3", 20), ("4294967295", 0)] {
        let reply = admin.search("/admin/grants", &[("page", page)]).await.expect(200, "of 3, 120 in all");
        assert_eq!(reply.body.matches("data-label=\"Range\"").count(), rows);
    }
}

#[tokio::test]
async fn an_agents_key_is_shown_once_and_its_table_follows_its_reports() {
    let (site, mut admin) = panel().await;
    let key = admin.enrol("media").await;
    admin.get("/admin").await.expect(200, "media is offline");
    let refresh = between(&admin.get("/admin/agents").await.body, "hx-get=\"", "\"").to_owned();
    admin.get(&refresh).await.expect(204, "");

    let _connection = connect(&site, &key);
    report(&site, &key, &["ufw is active"]).await;
    admin.get(&refresh).await.expect(200, ">online<").expect(200, "sse").expect(200, "ufw is active");
    admin.get("/admin").await.expect(200, "media warns: ufw is active");

    admin.submit("/admin/grants", &[("cidr", "192.0.2.0/24"), ("agent", "media")]).await.expect(200, "media only");
    admin.get("/admin/agents").await.expect(200, "Own ranges (1)").expect(200, "moments behind");
    admin.get("/admin").await.expect(200, "media is behind");
    for path in PAGES {
        assert!(!admin.get(path).await.body.contains(&key), "{path}");
    }
}

#[tokio::test]
async fn lists_are_not_mentioned_until_there_is_a_second() {
    let (site, mut admin) = panel().await;
    admin.enrol("media").await;
    site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    let paths = ["/admin/grants", "/admin/agents", "/admin/audit"];
    for path in paths {
        assert!(!admin.get(path).await.body.contains("default"), "{path}");
    }
    site.change(|edit| edit.add_list("ssh".parse().unwrap())).await;
    for path in paths {
        admin.get(path).await.expect(200, "default");
    }
}

#[tokio::test]
async fn what_people_type_stays_text_in_pages_and_sheets() {
    let (site, mut admin) = panel().await;
    let name = format!("a;=1+1{MARKUP}");
    let key = admin.enrol(&name).await;
    let _connection = connect(&site, &key);
    site.change(|edit| edit.add_ranges(vec![NewRange { label: MARKUP.into(), ..new_range("192.0.2.1", None) }])).await;
    site.change(|edit| edit.add_members(["=1+1@example.com".parse().unwrap()])).await;
    report(&site, &key, &[MARKUP]).await;

    let mut replies = vec![admin.post("/admin/agents/revoke", &[("name", &name)]).await];
    for path in
        ["/admin", "/admin/grants", "/admin/agents", "/admin/agents/live", "/admin/audit", "/admin/why?q=192.0.2.1"]
    {
        replies.push(admin.get(path).await);
    }
    for path in ["/admin/members", "/admin/grants", "/admin/agents", "/admin/why", "/admin/audit"] {
        replies.push(admin.search(path, &[("q", MARKUP), ("from", MARKUP)]).await);
    }
    for path in ["/admin/members", "/admin/grants", "/admin/agents"] {
        replies.push(admin.post(path, &[("emails", MARKUP), ("cidr", MARKUP), ("name", MARKUP)]).await);
    }
    for Reply { body, .. } in replies {
        assert!(body.contains("&lt;script&gt;x") && !body.contains("<script>x"), "{body}");
    }
    admin.get("/admin/audit.csv").await.expect(200, ",'=1+1@example.com,").expect(200, "\"a;'=1+1\"\"><script>");
    admin.get("/admin/audit.json").await.expect(200, "\"=1+1@example.com\"");
}

#[tokio::test]
async fn the_diagnosis_follows_a_member_from_stranger_to_revoked() {
    let (site, mut admin) = panel().await;
    assert_eq!(admin.why("other@example.com").await, "Not a member");
    site.change(|edit| edit.add_members([other()])).await;
    assert_eq!(admin.why("other@example.com").await, "Nothing granted");
    assert_eq!(admin.why(MEMBER_ADDRESS).await, "Nothing granted");

    site.change(|edit| edit.ask_for_link(&member(), hash("link"), None, None)).await;
    assert_eq!(admin.why("member@example.com").await, "Mail is delayed");
    let note = |delivery, error: Option<&str>| {
        let error = error.map(str::to_owned);
        site.app.service.note(move |edit| edit.note_delivery(&hash("link"), delivery, error))
    };
    note(Delivery::Failed, Some("550 mailbox full")).await.unwrap();
    admin.get("/admin/why?q=member@example.com").await.expect(200, "Mail failed").expect(200, "550 mailbox full");
    admin.get("/admin").await.expect(200, "Mail to member@example.com failed: 550 mailbox full");
    note(Delivery::Sent, None).await.unwrap();
    assert_eq!(admin.why("member@example.com").await, "Link not used yet");

    let grant = site
        .change(|edit| edit.spend_link(&hash("link"), None).and_then(|_| edit.authorize(&member(), ip("2001:db8::1"))))
        .await;
    assert_eq!(admin.why("2001:db8::2").await, "No agent");
    let key = admin.enrol("media").await;
    assert_eq!(admin.why("2001:db8::2").await, "Agent offline");
    let _connection = connect(&site, &key);
    assert_eq!(admin.why("2001:db8::2").await, "Agent behind");
    report(&site, &key, &[]).await;
    assert_eq!(admin.why("member@example.com 2001:db8::2").await, "Granted");
    assert_eq!(admin.why("member@example.com").await, "Other address family");
    assert_eq!(admin.why("member@example.com 203.0.113.7").await, "Other address family");

    site.change(move |edit| edit.revoke_grant(grant.id)).await;
    assert_eq!(admin.why("member@example.com").await, "Grant ended");
    assert_eq!(admin.why("2001:db8::2").await, "Grant ended");

    site.change(|edit| {
        edit.now -= DAY;
        edit.ask_for_link(&other(), hash("old"), None, None)
    })
    .await;
    site.app.service.note(|edit| edit.note_delivery(&hash("old"), Delivery::Sent, None)).await.unwrap();
    assert_eq!(admin.why("other@example.com").await, "Link expired unused");
}

#[tokio::test]
async fn the_audit_log_is_filtered_by_text_action_and_whole_days() {
    let (site, mut admin) = panel().await;
    admin.submit("/admin/members", &[("emails", "new@example.com")]).await;
    // The last second of 2001-09-08, and the first of the day after.
    for at in [999_993_599, 999_993_600] {
        let old_entry = move |edit: &mut Edit| {
            edit.now = at;
            edit.audit("member.removed", at, "");
        };
        site.app.service.note(old_entry).await.unwrap();
    }
    for (query, subject) in [
        ("q=198.51.100.9", "new@example.com"),
        ("action=member.signed-in", ADMIN),
        ("to=2001-09-08", "999993599"),
        ("from=2001-09-09&to=2001-09-09", "999993600"),
    ] {
        let entries: Vec<serde_json::Value> =
            serde_json::from_str(&admin.get(&format!("/admin/audit.json?{query}")).await.body).unwrap();
        assert_eq!(entries.iter().map(|entry| &entry["subject"]).collect::<Vec<_>>(), [subject]);
    }
    admin.get("/admin/audit.csv?to=yesterday").await.expect(422, "not a date");
}

#[tokio::test]
async fn audit_entries_are_kept_for_their_retention_and_no_longer() {
    let (site, mut admin) = panel().await;
    let old_entries = |edit: &mut Edit| {
        edit.now = now() - 29 * DAY;
        edit.audit("member.removed", "recent@example.com", "");
        edit.now = now() - 31 * DAY;
        (0..5_001).for_each(|_| edit.audit("member.removed", "old@example.com", ""));
    };
    site.app.service.note(old_entries).await.unwrap();
    site.app.service.tasks.spawn(site.app.service.clone().run_timers());
    let pruned = async {
        while !admin.get("/admin/audit?q=old@").await.body.contains("No entries match") {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(60), pruned).await.unwrap();
    admin.get("/admin/audit").await.expect(200, "recent@example.com");
    site.stop().await;
}
