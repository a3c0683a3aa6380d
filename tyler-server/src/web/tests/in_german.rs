//! The pages of devices, phones and requests, and their refusals, for a reader of German.

use std::collections::BTreeSet;

use super::admin::{Browser, between};
use super::*;
use crate::access::testing::other;
use crate::access::{Email, PolicyChange};

/// What the tests typed, and the words that both languages have.
const SAME: &str = "Box Pixel Labor Wartung Details Server FRITZ!Box OpenWrt UniFi ddclient";

async fn german(site: &Site, email: Email) -> Browser {
    let mut browser = Browser::of(site, email).await;
    browser.visitor = browser.visitor.with("accept-language", "de-AT, en;q=0.5");
    browser
}

/// The texts that a person sees or hears, but for code and what is marked as English.
fn texts(html: &str) -> BTreeSet<&str> {
    let (mut texts, mut is_in_english_list) = (BTreeSet::new(), false);
    for (tag, text) in html.split('<').filter_map(|part| part.split_once('>')) {
        let is_english = tag.contains("lang=\"en\"");
        is_in_english_list = (is_in_english_list && tag != "/dl") || (is_english && tag.starts_with("dl"));
        if !is_english && !is_in_english_list && !tag.starts_with("code") && !tag.starts_with("pre") {
            texts.insert(text.trim());
        }
        let spoken = ["aria-label=\"", "placeholder=\"", "data-stopped=\"", "data-no-answer=\""];
        texts.extend(spoken.iter().filter_map(|name| tag.split_once(name)?.1.split('"').next()));
    }
    texts
}

/// Opens a page, or sends a form that changes nothing, in both languages. From `start` to `end` they may share only
/// names, addresses and numbers. Returns the German.
async fn compare(browser: &mut Browser, path: &str, form: Option<&[(&str, &str)]>, [start, end]: [&str; 2]) -> Reply {
    let mut open = async |headers| {
        let own = std::mem::replace(&mut browser.visitor.headers, headers);
        let reply = match form {
            Some(form) => browser.post(path, form).await,
            None => browser.get(path).await,
        };
        browser.visitor.headers = own;
        reply
    };
    let (german, english) = (open(vec![("accept-language", "de".into())]).await, open(Vec::new()).await);
    assert_eq!(german.status, english.status, "{path}");
    let [in_german, in_english] = [&german, &english].map(|page| between(&page.body, start, end));
    assert!(!in_german.contains("UTC") && !in_english.contains("UTC"), "{in_german}");
    let is_word = |word: &str| {
        word.contains(char::is_alphabetic) && !word.contains(['@', ':']) && !SAME.split(' ').any(|same| same == word)
    };
    let (in_german, in_english) = (texts(in_german), texts(in_english));
    let left = in_german.intersection(&in_english).filter(|text| text.split(' ').any(is_word));
    assert_eq!(left.collect::<Vec<_>>(), [&""; 0], "{path}");
    assert!(in_german.len() > 2, "{path}");
    german
}

async fn read(browser: &mut Browser, path: &str) -> Reply {
    compare(browser, path, None, ["<main", "</main>"]).await
}

async fn try_form(browser: &mut Browser, path: &str, form: &[(&str, &str)]) -> Reply {
    compare(browser, path, Some(form), ["<main", "</main>"]).await
}

#[tokio::test]
async fn a_device_and_why_it_was_turned_away_are_german_while_the_api_stays_english() {
    let site = Site::with(&[("MAX_NETWORKS_PER_MEMBER", "1")]).await;
    let mut oma = german(&site, member()).await;
    try_form(&mut oma, "/me/devices", &[("label", &"x".repeat(61))]).await.expect(422, "Der Name muss in eine Zeile");
    let made = oma.post("/me/devices", &[("label", "Box")]).await.expect(200, "nur dieses eine Mal");
    try_form(&mut oma, "/me/devices", &[]).await.expect(409, "wie erlaubt (1)");
    let page = format!("/me/devices/{}", site.app.service.state().devices.keys().next().unwrap());
    read(&mut oma, &page).await.expect(200, "noch nicht gemeldet");

    let held = site.change(|edit| edit.authorize(&member(), ip(MEMBER_ADDRESS))).await;
    site.change(|edit| edit.add_block("192.0.2.1".parse().unwrap(), "")).await;
    let key = format!("Bearer {}", between(&made.body, "Bearer ", "&"));
    let device = |address| site.visitor(address).with("authorization", &key).with("accept-language", "de");
    for (address, status, answer, shown) in [
        ("198.51.100.1", 409, "a member may have 1 networks, and that many are in use; remove", "so viele Netzwerke"),
        ("192.0.2.1", 403, "is blocked", "ist gesperrt"),
        ("10.0.0.1", 403, "TRUSTED_PROXIES", r#"Zeig das dem Admin: <span lang="en">The server sees"#),
    ] {
        device(address).post("/v1/device", &[]).await.expect(status, answer);
        read(&mut oma, &page).await.expect(200, shown);
    }
    site.change(move |edit| edit.give_up(&member(), held.id)).await;
    device("2001:db8:1:2::1").get("/nic/update").await.expect(200, "good");
    read(&mut oma, &page).await.expect(200, "Stell es auf IPv4 um");

    let revoke = format!("{page}/revoke");
    try_form(&mut oma, &revoke, &[]).await.expect(200, "Abbrechen");
    oma.submit(&revoke, &[("confirmed", "yes")]).await.expect(200, "Das Token von Box ist widerrufen.");
    try_form(&mut oma, &revoke, &[("confirmed", "yes")]).await.expect(404, "wurde widerrufen");
}

#[tokio::test]
async fn a_phone_says_in_german_whether_it_is_in() {
    let site = Site::with(&[("ALLOW_PRIVATE_ADDRESSES", "true")]).await;
    site.change(|edit| edit.add_block("192.0.2.1".parse().unwrap(), "")).await;
    let (mut phone, mut laptop) = (german(&site, member()).await, german(&site, member()).await);
    phone.submit("/me/phone", &[("label", "Pixel")]).await.expect(200, "über das Menü des Browsers");
    for (address, shown) in [
        ("198.51.100.9", "freigeschaltet. Öffne diese Seite wieder"),
        ("198.51.100.1", "noch nicht drin"),
        ("100.64.0.1", "für 12 Stunden mit herein"),
        ("192.0.2.1", "ist gesperrt"),
    ] {
        phone.visitor.address = address.into();
        compare(&mut phone, "/me", None, ["id=\"phone\"", "</section>"]).await.expect(200, shown);
    }
    compare(&mut laptop, "/me", None, ["<strong>Pixel", "</section>"]).await.expect(200, "Diesem Handy folgen");

    let stored = site.app.service.state().phones.values().next().unwrap().clone();
    site.app.service.note(move |edit| edit.sign_out(&stored.session_hash)).await.unwrap();
    read(&mut phone, "/me").await.expect(200, "müsstest du dich anmelden");
    let stop = format!("/me/phones/{}/stop", stored.id);
    try_form(&mut laptop, &stop, &[]).await.expect(200, "Pixel nicht mehr folgen?");
    laptop.submit(&stop, &[("confirmed", "yes")]).await.expect(200, "folgt Pixel nicht mehr");
    try_form(&mut laptop, &stop, &[]).await.expect(404, "folgt diesem Handy nicht mehr");
    try_form(&mut phone, "/me/phone/move", &[]).await.expect(403, "Melde dich an");
    laptop.submit("/me/phone", &[]).await.expect(200, "freigeschaltet. Öffne diese Seite wieder");
    assert!(site.app.service.state().phones.values().map(|phone| &phone.label).eq(["Handy"]));
}

#[tokio::test]
async fn a_request_goes_by_its_lists_title_in_german_and_leads_there_only_while_it_is_open() {
    const LEADS_THERE: &str = r#"href="https://lab.example.com/" rel="noreferrer">Weiter zu Labor"#;
    let site = Site::with(&[]).await;
    let policy = PolicyChange {
        approvers: Some([other()].into()),
        needs_reason: Some(true),
        title: Some("Labor".into()),
        url: Some("https://lab.example.com".into()),
        ..Default::default()
    };
    site.change(|edit| edit.add_members([other()]).and(edit.set_list("ssh".parse().unwrap(), policy))).await;
    let (mut asker, mut approver) = (german(&site, member()).await, german(&site, other()).await);
    let form = |list, time, reason| [("list", list), ("for", time), ("reason", reason)];
    for (form, shown) in [
        (form("ssh", "bald", "Wartung"), "ist keine Dauer"),
        (form("ssh", "9h", "Wartung"), "zu Labor darf höchstens 8 Stunden"),
        (form("ssh", "1h", ""), "brauchst du einen Grund"),
        (form("ssh", "1h", "a\nb"), "Der Grund muss"),
        (form("no such", "1h", ""), "steht dir nicht offen"),
    ] {
        compare(&mut asker, "/me/requests", Some(&form), ["<main", "<form"]).await.expect(422, shown);
    }

    let mut pages = Vec::new();
    for (decision, flash, shown) in [("deny", "abgelehnt.", "abgelehnt."), ("approve", "genehmigt.", LEADS_THERE)] {
        let asked = asker.post("/me/requests", &form("ssh", "1h", "Wartung")).await.expect(303, "");
        let page = asked.headers["location"].to_str().unwrap().to_owned();
        for path in [&page, "/me/requests"] {
            assert!(!read(&mut asker, path).await.expect(200, "Die Anfrage bleibt").body.contains("lab.example"));
        }
        read(&mut approver, "/me/approvals").await.expect(200, "Zugang zu <strong>Labor</strong>");
        let (path, choice) = (page.replace("requests", "approvals"), [("decision", decision)]);
        try_form(&mut asker, &path, &choice).await.expect(409, "nie über die eigene");
        approver.submit(&path, &choice).await.expect(200, flash);
        try_form(&mut approver, &path, &choice).await.expect(409, "wartet nicht mehr");
        read(&mut asker, &page).await.expect(200, shown);
        pages.push(page);
    }
    read(&mut approver, "/me/approvals").await.expect(200, "Gerade wartet nichts");
    read(&mut asker, "/me/requests").await.expect(200, LEADS_THERE).expect(200, "Verlängerung anfragen");

    let end = format!("{}/end", pages[1]);
    try_form(&mut asker, &end, &[]).await.expect(200, "Jetzt beenden?");
    asker.submit(&end, &[("confirmed", "yes")]).await.expect(200, "Deine Anfrage für Labor ist beendet.");
    assert!(!read(&mut asker, &pages[1]).await.expect(200, "vorzeitig beendet").body.contains("lab.example"));

    let closed = PolicyChange { no_members: true, ..Default::default() };
    site.change(|edit| edit.set_list("ssh".parse().unwrap(), closed)).await;
    assert!(!read(&mut asker, &pages[1]).await.expect(200, "Eine frühere Anfrage").body.contains("Labor"));
}
