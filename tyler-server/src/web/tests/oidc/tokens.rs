//! What an ID token and the userinfo must be.

use super::stand_in::new_key;
use super::*;
use crate::clock::now;

#[tokio::test]
async fn a_token_with_a_wrong_audience_issuer_nonce_or_time_signs_nobody_in() {
    let scene = Scene::with(&[]).await;
    for (claims, cause) in [
        (json!({ "aud": "another" }), "another client"),
        (json!({ "aud": "another", "azp": CLIENT }), "another client"),
        (json!({ "azp": "another" }), "another client"),
        (json!({ "azp": [CLIENT] }), "another client"),
        (json!({ "aud": null }), "another client"),
        (json!({ "aud": [CLIENT, "another"] }), "another client"),
        (json!({ "aud": [CLIENT, "another"], "azp": "another" }), "another client"),
        (json!({ "iss": "https://other.example.com" }), "another issuer"),
        (json!({ "iss": null }), "claim iss"),
        (json!({ "exp": now() - 61 }), "has expired"),
        (json!({ "nbf": now() + 600 }), "not good yet"),
        (json!({ "exp": null }), "claim exp"),
        (json!({ "exp": 1e300 }), "claim exp"),
        (json!({ "exp": "2001-01-01T00:00:00Z" }), "has expired"),
        (json!({ "nbf": "soon" }), "claim nbf"),
        (json!({ "sub": 7 }), "claim sub"),
        (json!({ "sub": "" }), "1 to 255 bytes"),
        (json!({ "sub": "s".repeat(256) }), "1 to 255 bytes"),
    ] {
        scene.attempt(claims).await.expect(502, cause);
    }
    for nonce in [json!("another"), json!(""), json!(null)] {
        scene.attempt(json!({ "nonce": nonce })).await.expect(400, "nonce");
    }
    assert!(scene.has_let_nobody_in());
    scene.signed_in(json!({ "aud": [CLIENT], "exp": "2999-01-01T00:00:00Z" })).await;
    scene.signed_in(json!({ "aud": [CLIENT, "another"], "azp": CLIENT, "exp": now() - 5, "nbf": now() + 30 })).await;
}

#[tokio::test]
async fn a_token_that_no_key_of_the_provider_signed_signs_nobody_in() {
    let scene = Scene::with(&[]).await;
    for algorithm in ["none", "HS256", "RS256"] {
        scene.provider.script().header = json!({ "alg": algorithm });
        scene.attempt(json!({})).await.expect(502, "give this client a signing key");
    }
    scene.provider.script().forged_key = Some(new_key());
    for header in [json!({}), json!({ "kid": "unknown" }), json!({ "kid": null })] {
        scene.provider.script().header = header;
        scene.attempt(json!({})).await.expect(502, "fits none of the provider");
    }
    for (token, cause) in [("a.b.c.d.e", "is encrypted"), ("a.b.c", "cannot be read"), ("", "cannot be read")] {
        scene.provider.script().token = Some(token);
        scene.attempt(json!({})).await.expect(502, cause);
    }
    assert!(scene.has_let_nobody_in());
    assert_eq!(scene.provider.calls_of("keys"), 2);
}

#[tokio::test]
async fn a_new_key_is_fetched_when_a_token_needs_it() {
    for header in [json!({}), json!({ "kid": null })] {
        let scene = Scene::with(&[]).await;
        scene.provider.script().header = header;
        scene.signed_in(json!({})).await;
        scene.provider.rotate_key();
        scene.signed_in(json!({})).await;
        scene.signed_in(json!({})).await;
        assert_eq!(["discovery", "keys"].map(|endpoint| scene.provider.calls_of(endpoint)), [2, 2]);
    }
}

#[tokio::test]
async fn a_key_of_another_kind_is_taken_up_at_once() {
    let (scene, field) = (Scene::with(&[]).await, "id_token_signing_alg_values_supported");
    scene.provider.script().discovery[field] = json!(["RS256"]);
    scene.site.visitor(MEMBER_ADDRESS).get("/oidc/start").await.expect(303, "");
    scene.provider.script().discovery[field] = json!(["EdDSA"]);
    scene.signed_in(json!({})).await;
}

#[tokio::test]
async fn an_unverified_email_signs_nobody_in_and_tells_nobody_who_is_a_member() {
    let scene = Scene::with(&[]).await;
    let mut pages = Vec::new();
    for verified in [json!(false), json!("false"), json!(null)] {
        pages.push(scene.attempt(json!({ "email_verified": verified })).await.expect(403, "is not verified").body);
    }
    let strangers = scene.attempt(json!({ "email": "nobody@example.com", "email_verified": false })).await;
    assert_eq!(strangers.body.replace("nobody@", "member@"), pages[0]);
    scene.attempt(json!({ "email": "no address" })).await.expect(403, "the scope email");
    assert!(scene.has_let_nobody_in());
    scene.signed_in(json!({ "email_verified": "true" })).await;
}

#[tokio::test]
async fn userinfo_counts_only_for_the_same_subject_and_verifies_only_its_own_email() {
    let scene = Scene::with(&[]).await;
    let bare = json!({ "email": null, "email_verified": null });
    for (claims, userinfo, status, cause) in [
        (&bare, json!({ "sub": "another", "email": MEMBER, "email_verified": true }), 502, "another subject"),
        (&bare, json!("a.signed.answer"), 502, "plain JSON"),
        (&bare, json!({ "sub": "subject" }), 403, "no email address"),
        (&json!({ "email": null }), json!({ "sub": "subject", "email": MEMBER }), 403, "is not verified"),
        (
            &json!({ "email_verified": null }),
            json!({ "sub": "subject", "email_verified": true }),
            403,
            "is not verified",
        ),
    ] {
        scene.provider.script().userinfo = userinfo;
        scene.attempt(claims.clone()).await.expect(status, cause);
    }
    assert!(scene.has_let_nobody_in());
    scene.provider.script().userinfo = json!({ "sub": "subject", "email": MEMBER, "email_verified": true });
    scene.signed_in(bare).await.get("/me").await.expect(200, MEMBER);
}

#[tokio::test]
async fn a_claim_that_is_not_used_may_be_anything() {
    let scene = Scene::with(&[]).await;
    scene.attempt(json!({ "email": [MEMBER] })).await.expect(403, "no email address");
    scene.attempt(json!({ "email_verified": 1 })).await.expect(403, "is not verified");
    let odd = json!({
        "address": "Main St", "phone_number": 123, "amr": "pwd", "acr": 1, "updated_at": "1700000000", "name": ["a"],
        "iat": "today",
    });
    scene.signed_in(odd).await.get("/me").await.expect(200, MEMBER);
}

#[tokio::test]
async fn a_signature_counts_only_by_the_named_key_in_its_own_use_and_on_a_plain_token() {
    for (header, published, cause) in [
        (json!({ "kid": "another" }), json!({}), "fits none"),
        (json!({}), json!({ "kid": null }), "fits none"),
        (json!({}), json!({ "use": "enc" }), "fits none"),
        (json!({}), json!({ "alg": "ES256" }), "fits none"),
        (json!({ "alg": "RS256" }), json!({}), "fits none"),
        (json!({ "typ": "logout+jwt" }), json!({}), "a typ other than JWT"),
        (json!({ "crit": ["b64"] }), json!({}), "crit"),
        (json!({ "cty": "JWT" }), json!({}), "cty"),
    ] {
        let scene = Scene::with(&[]).await;
        scene.provider.script().discovery["id_token_signing_alg_values_supported"] = json!(["RS256", "EdDSA"]);
        scene.provider.script().header = header;
        scene.provider.script().published = published;
        scene.attempt(json!({})).await.expect(502, cause);
    }
    let scene = Scene::with(&[]).await;
    scene.provider.script().header = json!({ "typ": "JWT" });
    scene.provider.script().published = json!({ "use": "sig", "alg": "EdDSA" });
    scene.signed_in(json!({})).await;
}

#[tokio::test]
async fn a_good_signature_by_an_algorithm_that_the_provider_does_not_list_signs_nobody_in() {
    let scene = Scene::with(&[]).await;
    scene.provider.script().discovery["id_token_signing_alg_values_supported"] = json!(["RS256"]);
    scene.attempt(json!({})).await.expect(502, "in a way that is not accepted");
}

#[tokio::test]
async fn userinfo_that_fails_stops_only_those_for_whom_the_token_is_not_enough() {
    let scene = Scene::with(&[("OIDC_MEMBER_GROUP", "family")]).await;
    scene.signed_in(json!({})).await;
    scene.signed_in(json!({ "sub": "joiner", "email": "joiner@example.com", "groups": "family" })).await;
    scene.provider.script().userinfo = json!("broken");
    for subject in ["new", "joiner"] {
        scene.attempt(json!({ "sub": subject, "email": null })).await.expect(502, "plain JSON");
    }
    scene.signed_in(json!({ "sub": "joiner", "email": null, "groups": "family" })).await;
    scene.signed_in(json!({ "email": null })).await.get("/me").await.expect(200, "The account member@example.com was");
    scene.panel("/admin").await.expect(200, "plain JSON");
}
