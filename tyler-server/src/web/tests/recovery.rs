//! Recovery codes on the front page.

use super::admin::ADMIN;
use super::member::hidden;
use super::*;
use crate::access::PolicyChange;

const AUTHORIZE: &str = "/recover/authorize";
const WRONG: &str = "mistyped, used or no longer good";

async fn with_codes(settings: &[(&str, &str)]) -> (Site, Vec<String>) {
    let site = Site::with(&[&[("ADMIN_EMAILS", ADMIN)], settings].concat()).await;
    let codes = site.app.service.recovery_codes(Actor::command_line(), ADMIN.parse().unwrap()).await.unwrap();
    (site, codes)
}

#[tokio::test]
async fn the_form_shows_only_where_it_is_of_use() {
    let has_form = async |site: Site| site.visitor(MEMBER_ADDRESS).get("/").await.body.contains("/recover");
    assert!(!has_form(Site::with(&[]).await).await);
    assert!(has_form(Site::with(&[("EMAIL_DRIVER", "none")]).await).await);
    assert!(has_form(with_codes(&[]).await.0).await);
}

#[tokio::test]
async fn a_recovery_code_authorizes_one_address_and_signs_nobody_in() {
    let (site, codes) = with_codes(&[]).await;
    let (mut owner, typed) = (site.visitor(MEMBER_ADDRESS), codes[0].to_lowercase().replace('-', " "));
    let offer = owner.post("/recover", &[("code", &typed)]).await.expect(200, MEMBER_ADDRESS).expect(200, AUTHORIZE);
    let token = hidden(&offer, "token");
    owner.post(AUTHORIZE, &[("token", &token), ("sign_in_only", "yes")]).await.expect(409, "cannot sign you in");
    owner.post("/authorize", &[("token", &token)]).await.expect(400, "not valid");
    assert!(site.granted().is_empty());

    owner.post(AUTHORIZE, &[("token", &token)]).await.expect(200, "has been authorized").expect(200, "have 4 left");
    assert!(owner.cookies.is_empty() && site.app.service.state().sessions.is_empty());
    assert_eq!(site.app.service.state().grants_of(&ADMIN.parse().unwrap()).count(), 1);
    owner.post("/recover", &[("code", &typed)]).await.expect(403, WRONG);

    let mut racers = tokio::task::JoinSet::new();
    for n in 1..=8 {
        let (mut racer, code) = (site.visitor(&format!("198.51.100.{n}")), codes[1].clone());
        racers.spawn(async move { racer.post(AUTHORIZE, &[("token", &code)]).await.status });
    }
    assert_eq!(racers.join_all().await.iter().filter(|&&status| status == 200).count(), 1);
    assert_eq!(site.granted().len(), 2);
}

#[tokio::test]
async fn a_refusal_leaves_the_code_good() {
    let (site, codes) = with_codes(&[("MAX_NETWORKS_PER_MEMBER", "1")]).await;
    let (mut owner, form) = (site.visitor(MEMBER_ADDRESS), [("token", codes[0].as_str()), ("address", MEMBER_ADDRESS)]);
    site.change(|edit| edit.add_block("192.0.2.9".parse().unwrap(), "")).await;
    site.visitor("192.0.2.9").post(AUTHORIZE, &form).await.expect(403, "Your code is still good");
    let mut behind_a_proxy = site.visitor("127.0.0.1").with("x-forwarded-for", MEMBER_ADDRESS);
    behind_a_proxy.post(AUTHORIZE, &form).await.expect(403, "TRUSTED_PROXIES");
    site.visitor("198.51.100.9").post(AUTHORIZE, &form).await.expect(409, "address changed");
    owner.with("sec-fetch-site", "cross-site").post(AUTHORIZE, &form).await.expect(403, "another site");

    let open_to = |members| PolicyChange { members: Some(members), ..Default::default() };
    site.change(move |edit| edit.set_list(Default::default(), open_to([member()].into()))).await;
    owner.post(AUTHORIZE, &form).await.expect(409, "This code opens nothing");
    site.change(move |edit| edit.set_list(Default::default(), open_to([].into()))).await;

    site.change(|edit| edit.authorize(&ADMIN.parse().unwrap(), ip("198.51.100.1"))).await;
    let replace = hidden(&owner.post(AUTHORIZE, &form).await.expect(409, "limit on networks"), "replace");
    owner.post(AUTHORIZE, &[form[0], form[1], ("replace", &replace)]).await.expect(200, "have 4 left");
    assert_eq!(site.granted(), ["203.0.113.7/32"]);
}

#[tokio::test]
async fn guessing_codes_is_slowed_and_does_not_lock_the_owner_out() {
    let (site, codes) = with_codes(&[]).await;
    for network in 1..=5 {
        for guess in 0..10 {
            let (path, field) = [("/recover", "code"), (AUTHORIZE, "token")][guess % 2];
            let mut stranger = site.visitor(&format!("2001:db8:{network}::{guess}"));
            stranger.post(path, &[(field, &format!("{guess:016}"))]).await.expect(403, WRONG);
        }
    }
    site.visitor("2001:db8:5::99").post("/recover", &[("code", &codes[0])]).await.expect(429, "Too many tries");
    site.visitor(MEMBER_ADDRESS).post(AUTHORIZE, &[("token", &codes[0])]).await.expect(200, "has been authorized");
}

#[tokio::test]
async fn codes_are_stored_hashed_outlast_a_restart_and_end_for_good_with_the_admins_role() {
    let (site, codes) = with_codes(&[]).await;
    let mut folder = site.stop().await;
    let files = std::fs::read_dir(folder.path()).unwrap().flat_map(|file| std::fs::read(file.unwrap().path()).unwrap());
    let stored = String::from_utf8_lossy(&files.collect::<Vec<u8>>()).into_owned();
    assert!(stored.contains("recovery.issued"));
    assert!(codes.iter().all(|code| !stored.contains(code) && !stored.contains(&code.replace('-', ""))));

    for (admins, status) in [(ADMIN, 200), ("member@example.com", 403), (ADMIN, 403)] {
        let site = Site::in_folder(folder, &[("ADMIN_EMAILS", admins)]).await.unwrap();
        site.visitor(MEMBER_ADDRESS).post("/recover", &[("code", &codes[0])]).await.expect(status, "");
        folder = site.stop().await;
    }
}
