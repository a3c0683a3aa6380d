//! Answers that must be refused.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::authenticator::{PRESENT, VERIFIED};
use super::*;
use crate::access::passkey::Passkey;
use crate::access::testing::other;
use crate::crypto::passkey::{Assertion, Challenge, Fault, Verifier};

fn verifier() -> Verifier {
    Verifier::new("https://door.example.com", "door.example.com", "Door").unwrap()
}

fn opened(challenge: Result<Challenge, Fault>) -> (Value, String) {
    let body = serde_json::to_string(&challenge.unwrap()).unwrap();
    super::challenge(Reply { status: 200, headers: HeaderMap::new(), body })
}

fn stored_passkey() -> Passkey {
    crate::store::tests::newest_fixture().passkeys.into_values().next().unwrap()
}

#[tokio::test]
async fn a_challenge_is_good_once_even_in_a_race_and_not_after_a_restart() {
    let site = Site::with(&[]).await;
    let ((_, mut device), mut visitor) = (enrolled(&site).await, site.visitor(MEMBER_ADDRESS));
    let (options, ticket) = challenge(visitor.post("/passkey/challenge", &[]).await);
    let answer = device.get(&options).to_string();
    let (form, mut second) = ([("ticket", ticket.as_str()), ("answer", &answer)], visitor.clone());
    let (one, another) = tokio::join!(visitor.post("/passkey", &form), second.post("/passkey", &form));
    assert_eq!(one.status + another.status, 303 + 403);
    site.visitor(MEMBER_ADDRESS).post("/passkey", &form).await.expect(403, TOO_LATE);
    let (_, fresh) = challenge(visitor.post("/passkey/challenge", &[]).await);
    visitor.post("/passkey", &[("ticket", &fresh), ("answer", &answer)]).await.expect(403, REFUSED);

    let site = restart(site, &mut [&mut visitor, &mut second], &[]).await;
    site.visitor(MEMBER_ADDRESS).post("/passkey", &form).await.expect(403, TOO_LATE);
    site.visitor(MEMBER_ADDRESS).use_passkey(&mut device).await.expect(303, "");
}

#[test]
fn a_stored_passkey_of_an_earlier_release_answers_a_challenge_for_five_minutes() {
    let (verifier, passkey, mut device) = (verifier(), stored_passkey(), Authenticator::of_fixture());
    for (age, is_good) in [(300, false), (299, true)] {
        let (options, ticket) = opened(verifier.challenge_to_sign_in(1000));
        let answer = Assertion::read(&device.get(&options).to_string()).unwrap();
        assert_eq!(answer.credential_id(), passkey.credential_id);
        assert_eq!(verifier.check(&passkey, &ticket, &answer, 1000 + age).is_ok(), is_good);
    }
}

#[tokio::test]
async fn wrong_answers_look_like_that_of_a_stranger_and_the_admin_learns_why() {
    let (site, mut admin) = panel().await;
    let ((_, mut device), mut visitor) = (enrolled(&site).await, site.visitor(MEMBER_ADDRESS));
    let (options, _) = challenge(visitor.post("/passkey/challenge", &[]).await);
    assert!(options["allowCredentials"] == Value::Array(vec![]) && options["userVerification"] == "required");
    let stranger = visitor.use_passkey(&mut Authenticator::new("unknown")).await.expect(403, REFUSED);
    device.counter = 9;
    visitor.clone().use_passkey(&mut device).await.expect(303, "");

    type Spoil = fn(&mut Authenticator);
    let faults: [(Spoil, &str); 8] = [
        (|it| it.origin = "https://www.door.example.com", "not opened at BASE_URL"),
        (|it| it.origin = "https://door.example.com:8443", "not opened at BASE_URL"),
        (|it| it.host = "example.com", "hash"),
        (|it| it.flags = PRESENT, "no PIN"),
        (|it| it.flags = VERIFIED, "present"),
        (|it| it.counter = 8, "counter went back"),
        (|it| it.user_handle = URL_SAFE_NO_PAD.encode([0; 16]), "another member"),
        (|it| it.key = Authenticator::new("another").key, "signature"),
    ];
    for (spoil, reason) in faults {
        let key = device.key.serialize_der().try_into().unwrap();
        let mut spoilt =
            Authenticator { key, id: device.id.clone(), user_handle: device.user_handle.clone(), ..device };
        spoil(&mut spoilt);
        let reply = visitor.use_passkey(&mut spoilt).await;
        assert_eq!((reply.status, &reply.headers, &reply.body), (403, &stranger.headers, &stranger.body));
        admin.get("/admin/why?q=member@example.com").await.expect(200, "Passkey refused").expect(200, reason);
    }
    visitor.use_passkey(&mut device).await.expect(303, "");
    assert!(!admin.get("/admin/why?q=member@example.com").await.body.contains("Passkey refused"));
}

#[tokio::test]
async fn a_new_passkey_must_be_discoverable_verified_and_for_this_session() {
    let site = Site::with(&[]).await;
    site.change(|edit| edit.add_members([other()])).await;
    let ((mut visitor, csrf), mut another) = (signed_in(&site).await, by_printed_link(&site, other()).await);
    let unverified = &mut Authenticator { flags: PRESENT, ..Authenticator::new("a") };
    visitor.add_passkey(unverified).await.expect(400, "no PIN");
    let elsewhere = &mut Authenticator { origin: "https://door.example.net", ..Authenticator::new("a") };
    visitor.add_passkey(elsewhere).await.expect(400, "BASE_URL");

    let (options, ticket) = challenge(visitor.post("/me/passkeys/challenge", &[("csrf", &csrf)]).await);
    assert_eq!(options["authenticatorSelection"]["residentKey"], "required");
    let mut answer = Authenticator::new("a").create(&options);
    let good = answer.to_string();
    answer["extensions"] = serde_json::json!({"credProps": {"rk": false}});
    let form = |csrf, answer| [("csrf", csrf), ("ticket", ticket.as_str()), ("answer", answer), ("label", "<b>Key")];
    let (not_discoverable, others_csrf) = (answer.to_string(), another.csrf().await);
    visitor.post("/me/passkeys", &form(&csrf, &not_discoverable)).await.expect(400, "finds by itself");
    another.post("/me/passkeys", &form(&others_csrf, &good)).await.expect(403, TOO_LATE);
    visitor.post("/me/passkeys", &form(&csrf, &good)).await.expect(303, "");
    visitor.post("/me/passkeys", &form(&csrf, &good)).await.expect(403, TOO_LATE);
    visitor.get("/me").await.expect(200, "<strong>&lt;b&gt;Key</strong>");
    assert_eq!(site.app.service.state().passkeys.len(), 1);
}

/// The answer with one of its binary parts cut short at a byte, or with that byte changed. None past the last way.
fn damaged(mut answer: Value, way: usize) -> Option<String> {
    let mut at = way / 2;
    for text in answer["response"].as_object_mut().unwrap().values_mut() {
        let mut bytes = URL_SAFE_NO_PAD.decode(text.as_str().unwrap()).unwrap();
        if at < bytes.len() {
            if way.is_multiple_of(2) {
                bytes.truncate(at)
            } else {
                bytes[at] = !bytes[at]
            }
            *text = URL_SAFE_NO_PAD.encode(bytes).into();
            return Some(answer.to_string());
        }
        at -= bytes.len();
    }
    None
}

#[test]
fn damaged_answers_cause_no_panic_and_sign_nobody_in() {
    let (verifier, passkey, mut device) = (verifier(), stored_passkey(), Authenticator::of_fixture());
    let (options, ticket) = opened(verifier.challenge_to_sign_in(0));
    let good = device.get(&options);
    for answer in (0..).map_while(|way| damaged(good.clone(), way)) {
        assert!(Assertion::read(&answer).and_then(|it| verifier.check(&passkey, &ticket, &it, 0)).is_err(), "{answer}");
    }
    let session = crate::store::tests::newest_fixture().sessions.into_values().next().unwrap();
    // Nothing signs a new passkey, so some changes make another good answer. That spends its challenge.
    for way in 0.. {
        let (options, ticket) = opened(verifier.challenge_to_add(&session, [&passkey.user_handle, "name"], &[], 0));
        let Some(answer) = damaged(device.create(&options), way) else { break };
        let outcome = verifier.check_new(&session, &ticket, &answer, 0);
        assert!(!matches!(outcome, Err(Fault::Stale)));
    }
}
