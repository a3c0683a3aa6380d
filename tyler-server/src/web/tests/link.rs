use super::*;

const SESSION: &str = "__Host-tyler_session";

/// The token of a link that `asker` asked for, as if it had come by mail.
pub(super) async fn mailed_token(site: &Site, asker: &mut Visitor) -> String {
    asker.post("/submit", &[("email", "stranger@example.com")]).await.expect(200, "Check your email");
    let tokens = &site.app.service.tokens;
    let (token, browser) = (tokens.mint(), tokens.check(&asker.cookies["__Host-tyler_browser"]).unwrap().hash());
    let hash = token.hash();
    site.change(|edit| edit.ask_for_link(&member(), hash, Some(browser), None)).await;
    token.reveal().into()
}

#[tokio::test]
async fn members_and_strangers_get_the_same_answer() {
    let site = Site::with(&[]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let for_member =
        visitor.post("/submit", &[("email", " Member@Example.com ")]).await.expect(200, "Check your email");
    let for_stranger = visitor.post("/submit", &[("email", "stranger@example.com")]).await;
    assert_eq!((for_member.headers, for_member.body), (for_stranger.headers, for_stranger.body));

    site.app.service.tasks.close();
    site.app.service.tasks.wait().await;
    assert_eq!(site.app.service.state().links.values().map(|link| &link.member).collect::<Vec<_>>(), [&member()]);
}

#[tokio::test]
async fn what_was_typed_comes_back_as_text() {
    let reply = Site::with(&[]).await.visitor(MEMBER_ADDRESS).post("/submit", &[("email", "\"><script>")]).await;
    assert!(!reply.expect(400, "&quot;&gt;&lt;script&gt;").body.contains("\"><script>"));
}

#[tokio::test]
async fn only_the_post_spends_a_link_and_only_once_in_a_race() {
    let site = Site::with(&[]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let token = mailed_token(&site, &mut visitor).await;
    let page = format!("/verify?token={token}");
    visitor.send("HEAD", &page, String::new()).await.expect(200, "");
    assert_eq!(visitor.get(&page).await.expect(200, MEMBER_ADDRESS).headers["referrer-policy"], "no-referrer");
    assert!(site.granted().is_empty());

    let mut racers = tokio::task::JoinSet::new();
    for n in 1..=20 {
        let (mut racer, token) = (site.visitor(&format!("198.51.100.{n}")), token.clone());
        racers.spawn(async move { racer.post("/authorize", &[("token", &token)]).await.status });
    }
    assert_eq!(racers.join_all().await.iter().filter(|&&status| status == 200).count(), 1);
    assert_eq!(site.granted().len(), 1);
    visitor.get(&page).await.expect(410, "already been used");
    visitor.get(&page[..page.len() - 1]).await.expect(400, "not valid");
}

#[tokio::test]
async fn a_session_goes_only_to_the_browser_that_asked() {
    let site = Site::with(&[]).await;
    let (mut asker, mut elsewhere) = (site.visitor(MEMBER_ADDRESS), site.visitor("2001:db8:1:2::9"));
    let (first, second) = (mailed_token(&site, &mut asker).await, mailed_token(&site, &mut asker).await);

    elsewhere.get(&format!("/verify?token={second}")).await.expect(200, "will not be signed in");
    elsewhere.post("/authorize", &[("token", &second)]).await.expect(200, "has been authorized");
    assert!(elsewhere.cookies.is_empty());

    let reply = asker.post("/authorize", &[("token", &first)]).await.expect(200, "has been authorized");
    assert!(asker.cookies.contains_key(SESSION));
    assert!(reply.headers["set-cookie"].to_str().unwrap().ends_with("HttpOnly; SameSite=Lax; Secure"));
    assert_eq!(site.granted(), ["2001:db8:1:2::/64", "203.0.113.7/32"]);
}

#[tokio::test]
async fn a_refused_confirmation_leaves_the_link_good() {
    let site = Site::with(&[]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let token = mailed_token(&site, &mut visitor).await;
    let form = [("token", token.as_str()), ("address", MEMBER_ADDRESS)];

    site.visitor("127.0.0.1")
        .with("x-forwarded-for", MEMBER_ADDRESS)
        .post("/authorize", &form)
        .await
        .expect(403, "TRUSTED_PROXIES");
    site.visitor("198.51.100.9").post("/authorize", &form).await.expect(409, "address changed");
    visitor.with("sec-fetch-site", "cross-site").post("/authorize", &form).await.expect(403, "another site");
    visitor.with("origin", "https://elsewhere.example").post("/authorize", &form).await.expect(403, "another site");
    visitor
        .post("/authorize", &[("token", &token), ("padding", &"x".repeat(2 << 20))])
        .await
        .expect(413, "larger than");
    assert!(site.granted().is_empty());

    visitor
        .with("sec-fetch-site", "same-origin")
        .with("origin", "null")
        .post("/authorize", &form)
        .await
        .expect(200, "authorized");
}

#[tokio::test]
async fn no_token_is_stored_as_it_is() {
    let site = Site::with(&[]).await;
    let mut visitor = site.visitor(MEMBER_ADDRESS);
    let token = mailed_token(&site, &mut visitor).await;
    visitor.post("/authorize", &[("token", &token)]).await.expect(200, "authorized");
    let key = site.app.service.add_agent(Actor::server(), "media".into(), [].into()).await.unwrap().api_key;

    let files =
        std::fs::read_dir(site.folder.path()).unwrap().flat_map(|file| std::fs::read(file.unwrap().path()).unwrap());
    let stored = String::from_utf8_lossy(&files.collect::<Vec<u8>>()).into_owned();
    assert!(stored.contains("member@example.com"));
    assert!(visitor.cookies.values().chain([&token, &key]).all(|secret| !stored.contains(secret)));
}
