//! The trip to the provider and back.

use super::stand_in::{overlaid, query_of};
use super::*;

#[tokio::test]
async fn the_provider_signs_a_member_in_and_only_the_confirmation_grants() {
    let scene = Scene::with(&[("SITE_NAME", "The Burrow")]).await;
    let front = scene.visitor().get("/").await.expect(200, r#"href="/oidc/start">Sign in with Home ID<"#);
    assert!(!front.body.contains("Burrow") && scene.provider.script().calls.is_empty());
    let asked = query_of(&location(scene.visitor().get("/oidc/start").await));
    assert_eq!(
        [&asked["scope"], &asked["redirect_uri"]],
        ["openid email profile", "https://door.example.com/oidc/callback"]
    );

    let mut visitor = scene.signed_in(json!({})).await;
    let csrf = hidden(&visitor.get("/me/confirm").await.expect(200, MEMBER), "csrf");
    assert!(scene.site.granted().is_empty());
    visitor.post("/me/confirm", &[("csrf", &csrf), ("token", &csrf)]).await.expect(200, "with Home ID on that device");
    assert_eq!(scene.site.granted(), ["203.0.113.7/32"]);
    assert_eq!(scene.provider.script().calls, ["discovery", "token", "keys"]);
    assert_eq!(scene.audit("member.signed-in member").await, ["member.signed-in member@example.com by Home ID"]);
    assert_eq!(
        scene.audit("oidc.").await,
        [r#"oidc.tied member@example.com to member@example.com ("subject") at Home ID, by its verified email"#]
    );
}

#[tokio::test]
async fn the_page_that_was_wanted_follows_the_sign_in() {
    let scene = Scene::with(&[]).await;
    let mut visitor = scene.visitor();
    assert_eq!(location(visitor.get("/me/requests").await), "/");
    let back = scene.way_back(&mut visitor, json!({})).await;
    visitor.get(&back).await.expect(303, "");
    let onward = press(&mut visitor, "/me/confirm", &[("token", ""), ("sign_in_only", "yes")]).await;
    assert_eq!(location(onward), "/me/requests");
}

#[tokio::test]
async fn a_callback_is_good_once_and_only_in_the_browser_that_began_it() {
    let scene = Scene::with(&[]).await;
    let (mut visitor, mut another) = (scene.visitor(), scene.visitor());
    let (back, anothers) =
        (scene.way_back(&mut visitor, json!({})).await, scene.way_back(&mut another, json!({})).await);
    let (code, state) = back.split_once("&state=").unwrap();
    let purpose = format!("oidc state {} ", visitor.cookies["__Host-tyler_oidc"]);
    let [late, timely] = [1, u64::MAX].map(|end| scene.site.app.service.tokens.ticket(&purpose, "id", end));
    for path in
        [code, &format!("{back}0"), &format!("{back}&state={state}"), &format!("{code}&state={late}"), &anothers]
    {
        let page = visitor.get(path).await.expect(400, "out of date").expect(400, "/oidc/start");
        assert!(!page.body.contains("code-"));
    }
    scene.visitor().get(&back).await.expect(400, "out of date");
    visitor.send("HEAD", &back, String::new()).await.expect(200, "");
    assert!(scene.visitor().send("HEAD", "/oidc/start", String::new()).await.headers.get("set-cookie").is_none());
    assert_eq!(scene.provider.calls_of("token"), 0);

    // A code that was stolen from another attempt fails by PKCE.
    visitor.get(&format!("{code}&state={timely}")).await.expect(400, "invalid_grant");
    assert!(scene.has_let_nobody_in());

    let mut copy = visitor.clone();
    visitor.get(&back).await.expect(303, "");
    copy.get(&back).await.expect(400, "out of date");
    visitor.get(&back).await.expect(400, "Go to my networks");
    assert_eq!((scene.provider.calls_of("token"), scene.site.app.service.state().sessions.len()), (2, 1));
}

#[tokio::test]
async fn two_tabs_both_come_back() {
    let scene = Scene::with(&[]).await;
    let mut visitor = scene.visitor();
    for back in [scene.way_back(&mut visitor, json!({})).await, scene.way_back(&mut visitor, json!({})).await] {
        assert_eq!(location(visitor.get(&back).await), "/me/confirm");
    }
}

#[tokio::test]
async fn an_error_or_another_issuers_answer_is_worded_and_trades_no_code() {
    let scene = Scene::with(&[]).await;
    let mut visitor = scene.visitor();
    let back = scene.way_back(&mut visitor, json!({})).await;
    let page = visitor.get(&format!("{back}&error=access_denied&error_description=%3Cb%3E")).await;
    page.expect(403, "You cancelled").expect(403, "&lt;b&gt;");
    visitor.get(&format!("{back}&error=invalid_scope")).await.expect(400, "check OIDC_SCOPES");
    visitor.get(&format!("{back}&iss=https://other.example.com")).await.expect(400, "from the issuer");
    visitor.get(&back.replace("code=", "other=")).await.expect(400, "has no code");
    visitor.get(&back.replace("code-", &"c".repeat(8192))).await.expect(400, "exceeds 8192 bytes");
    let forged = scene.visitor().get("/oidc/callback?error=x&error_description=Call+this+number").await;
    assert!(!forged.expect(400, "out of date").body.contains("Call this"));
    assert_eq!(scene.provider.calls_of("token"), 0);
    visitor.get(&format!("{back}&iss={}", scene.provider.issuer)).await.expect(303, "");
}

#[tokio::test]
async fn a_provider_that_is_down_stops_no_other_way_in_and_strangers_cannot_hammer_it() {
    let scene = Scene::with(&[]).await;
    scene.provider.script().is_down = true;
    let mut stranger = scene.site.visitor("198.51.100.9");
    let mut statuses = Vec::new();
    for _ in 0..62 {
        statuses.push(stranger.get("/oidc/start").await.status);
    }
    assert_eq!((statuses[59], statuses[61], scene.provider.calls_of("discovery")), (502, 429, 1));
    scene.visitor().get("/oidc/start").await.expect(502, "sign in another way").expect(502, "503 Service Unavailable");
    scene.visitor().get("/").await.expect(200, "Email me a link");
    press(&mut scene.linked_in(MEMBER).await, "/me/authorize", &[]).await.expect(200, "Authorized");
    scene.panel(&format!("/admin/why?q={MEMBER}")).await.expect(200, "Provider fails");
}

#[tokio::test]
async fn a_provider_that_hangs_holds_up_nothing_else() {
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let scene = Scene::with(&[("OIDC_ISSUER", &format!("http://{}", silent.local_addr().unwrap()))]).await;
    let mut visitor = scene.visitor();
    let waiting = tokio::spawn(async move { visitor.get("/oidc/start").await });
    let connection = silent.accept().await.unwrap();
    scene.visitor().get("/").await.expect(200, "Sign in with Home ID");
    scene.panel(&format!("/admin/why?q={MEMBER}")).await.expect(200, "Nothing granted");
    assert!(!waiting.is_finished());
    drop(connection);
    waiting.await.unwrap().expect(502, "Cannot reach");
}

#[tokio::test]
async fn the_overview_shows_the_providers_failure_until_a_sign_in_works_and_never_a_strangers() {
    let scene = Scene::with(&[]).await;
    crate::web::tests::api::TestAgent::add(&scene.site, "door", &[]).await;
    let is_shown = async || scene.panel("/admin").await.body.contains("Signing in with Home ID failed");
    let mut stranger = scene.visitor();
    let back = scene.way_back(&mut stranger, json!({})).await;
    stranger.get(&back.replace("code-", "made-up-")).await.expect(400, "refused the code");
    assert!(!is_shown().await);
    scene.provider.script().is_down = true;
    scene.attempt(json!({})).await.expect(502, "try again in a minute");
    scene.provider.script().is_down = false;
    scene.way_back(&mut stranger, json!({})).await;
    assert!(is_shown().await);
    scene.signed_in(json!({})).await;
    assert!(!is_shown().await);
}

#[tokio::test]
async fn a_discovery_document_that_will_not_do_names_the_remedy() {
    let provider = StandIn::start().await;
    let (good, slashed) = (provider.script().discovery.clone(), format!("{}/", provider.issuer));
    for (change, remedy) in [
        (json!({ "issuer": slashed }), format!("write OIDC_ISSUER={slashed}").as_str()),
        (json!({ "issuer": "https://other.example.com" }), "calls itself"),
        (json!({ "token_endpoint": "http://id.example.com/token" }), "neither https nor on loopback"),
        (json!({ "authorization_endpoint": "javascript:alert(1)" }), "neither https nor on loopback"),
        (json!({ "id_token_signing_alg_values_supported": ["HS256", "none", "ES512"] }), "a signing key"),
        (json!({ "token_endpoint_auth_methods_supported": ["private_key_jwt"] }), "register a public client"),
        (json!({ "jwks_uri": null }), "not a discovery document"),
        (json!({ "padding": "x".repeat(512 << 10) }), "exceeds 512 KiB"),
    ] {
        provider.script().discovery = overlaid(good.clone(), &change);
        Site::with(&settings(&provider, &[]))
            .await
            .visitor(MEMBER_ADDRESS)
            .get("/oidc/start")
            .await
            .expect(502, remedy);
    }
}

#[tokio::test]
async fn the_client_shows_who_it_is_in_a_way_that_the_provider_takes() {
    for (secret, methods, used) in [
        (SECRET, json!(["client_secret_post", "client_secret_basic"]), "basic"),
        (SECRET, json!(["client_secret_post"]), "post"),
        ("", json!(["none"]), "public"),
    ] {
        let scene = Scene::with(&[("OIDC_CLIENT_SECRET", secret)]).await;
        scene.provider.script().discovery["token_endpoint_auth_methods_supported"] = methods;
        scene.signed_in(json!({})).await;
        assert_eq!(scene.provider.script().method, used);
    }
    let page = Scene::with(&[("OIDC_CLIENT_SECRET", "wrong-secret")]).await.attempt(json!({})).await;
    assert!(!page.expect(502, "check OIDC_CLIENT_ID and OIDC_CLIENT_SECRET").body.contains("wrong-secret"));
}

#[tokio::test]
async fn a_sign_on_proxy_that_hides_anothers_session_does_not_hide_the_attempt() {
    let scene = Scene::with(&[("TRUSTED_PROXIES", "10.0.0.1"), ("SSO_EMAIL_HEADER", "Remote-Email")]).await;
    let proxied = scene.site.visitor("10.0.0.1").with("x-forwarded-for", MEMBER_ADDRESS).with("remote-email", MEMBER);
    let mut visitor = Visitor { cookies: scene.linked_in(ADMIN).await.cookies, ..proxied };
    let back = scene.way_back(&mut visitor, json!({})).await;
    visitor.get(&back).await.expect(303, "");
    visitor.get("/me/confirm").await.expect(200, MEMBER);
}

#[tokio::test]
async fn without_mail_the_pages_advise_the_provider() {
    let scene = Scene::with(&[("EMAIL_DRIVER", "none")]).await;
    assert!(!scene.visitor().get("/").await.expect(200, "No account there?").body.contains("Been here before"));
    press(&mut scene.linked_in(MEMBER).await, "/me/authorize", &[])
        .await
        .expect(200, "on that device, or ask the admin");
    let result = press(&mut scene.signed_in(json!({})).await, "/me/authorize", &[]).await;
    assert!(!result.expect(200, "come back and sign in with Home ID").body.contains("invitation"));
    scene.visitor().with("accept-language", "de").get("/").await.expect(200, "Mit Home ID anmelden");
}

#[tokio::test]
async fn with_no_provider_nothing_shows_and_its_sessions_are_over() {
    let scene = Scene::with(&[]).await;
    let cookies = scene.signed_in(json!({})).await.cookies;
    let Scene { site, provider } = scene;
    let site = Site::in_folder(site.stop().await, &[("ADMIN_EMAILS", ADMIN)]).await.unwrap();
    let scene = Scene { site, provider };
    assert_eq!(location(Visitor { cookies, ..scene.visitor() }.get("/me").await), "/");
    let mut admin = scene.linked_in(ADMIN).await;
    for path in ["/", "/me", "/admin", &format!("/admin/why?q={MEMBER}"), &format!("/admin/members/show?email={ADMIN}")]
    {
        let page = admin.get(path).await.expect(200, "").body.to_lowercase();
        assert!(!["oidc", "openid", "home id", "disconnect"].iter().any(|word| page.contains(word)), "{page}");
    }
    for path in ["/oidc/start", "/oidc/callback"] {
        admin.get(path).await.expect(404, "");
    }
    for path in ["/me/oidc/connect", "/me/oidc/confirm", "/me/oidc/disconnect", "/admin/members/disconnect"] {
        press(&mut admin, path, &[]).await.expect(404, "");
    }
}

#[tokio::test]
async fn a_sign_in_at_the_provider_or_a_refusal_of_the_account_offers_another() {
    let (scene, way) = (Scene::with(&[]).await, r#"href="/oidc/start?account=another">Use another account"#);
    scene.signed_in(json!({})).await.get("/me/confirm").await.expect(200, way);
    scene.attempt(json!({ "sub": "another", "email": "stranger@example.com" })).await.expect(403, way);
    assert!(!scene.linked_in(MEMBER).await.get("/me/confirm").await.expect(200, MEMBER).body.contains(way));
    for (path, prompt) in [("/oidc/start", None), ("/oidc/start?account=another", Some("login"))] {
        assert_eq!(query_of(&location(scene.visitor().get(path).await)).get("prompt").map(String::as_str), prompt);
    }
}

#[tokio::test]
async fn an_admin_who_must_connect_is_told_of_a_mailed_link_only_if_one_would_work() {
    for (driver, advice) in [(&[][..], "a mailed link"), (&[("EMAIL_DRIVER", "none")], "a link from tyler-server")] {
        let page = Scene::with(driver).await.attempt(json!({ "email": ADMIN })).await.expect(403, advice);
        assert_eq!(page.body.contains("mail"), driver.is_empty());
    }
    let scene = Scene::with(&[("OIDC_MEMBER_GROUP", "family")]).await;
    let account = json!({ "email": "joiner@example.com", "groups": "family" });
    scene.signed_in(account.clone()).await;
    let change = serde_json::from_value(json!({ "max_seconds": 3600, "approvers": ["joiner@example.com"] })).unwrap();
    scene.site.change(|edit| edit.set_list("ssh".parse().unwrap(), change).map(drop)).await;
    press(&mut scene.linked_in(ADMIN).await, "/admin/members/disconnect", &[("email", "joiner@example.com")]).await;
    scene.attempt(account).await.expect(403, "a link from tyler-server");
}
