//! An OpenID provider on loopback that says whatever a test wants, and checks what a real one would.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{Form, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use parking_lot::{Mutex, MutexGuard};
use rcgen::{KeyPair, PKCS_ED25519, SigningKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::net::TcpListener;
use url::Url;

use crate::clock::now;

pub const CLIENT: &str = "tyler";
pub const SECRET: &str = "hush: +/";
const ACCESS_TOKEN: &str = "access-token";

type Fields = HashMap<String, String>;
type Shared = State<Arc<Mutex<Script>>>;

pub struct Script {
    pub discovery: Value,
    /// Laid over the header of each ID token.
    pub header: Value,
    pub userinfo: Value,
    /// Signs in place of the published key.
    pub forged_key: Option<KeyPair>,
    /// Sent in place of the ID token.
    pub token: Option<&'static str>,
    /// The token endpoint's answer, with the status 400.
    pub refusal: Option<Value>,
    /// Laid over the published key.
    pub published: Value,
    pub is_down: bool,
    /// The name of each endpoint that was called.
    pub calls: Vec<&'static str>,
    /// How the client last showed who it is.
    pub method: &'static str,
    key: KeyPair,
    /// By code: what the browser asked for, and the claims. Unlike a real one's, a code stays good.
    codes: HashMap<String, (Fields, Value)>,
}

pub struct StandIn {
    pub issuer: String,
    script: Arc<Mutex<Script>>,
}

pub fn new_key() -> KeyPair {
    KeyPair::generate_for(&PKCS_ED25519).unwrap()
}

/// A null takes the field out.
pub fn overlaid(mut base: Value, changes: &Value) -> Value {
    let fields = base.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    base
}

pub fn query_of(url: &str) -> Fields {
    Url::parse(url).unwrap().query_pairs().into_owned().collect()
}

impl StandIn {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let issuer = format!("http://{}", listener.local_addr().unwrap());
        let script = Arc::new(Mutex::new(Script {
            discovery: json!({
                "issuer": issuer,
                "authorization_endpoint": format!("{issuer}/auth?realm=home"),
                "token_endpoint": format!("{issuer}/token"),
                "userinfo_endpoint": format!("{issuer}/userinfo"),
                "jwks_uri": format!("{issuer}/keys"),
                "scopes_supported": ["openid", "email", "groups"],
                "id_token_signing_alg_values_supported": ["none", "HS256", "ML-DSA-44", "EdDSA"],
            }),
            header: json!({}),
            userinfo: json!({ "sub": "subject" }),
            forged_key: None,
            token: None,
            refusal: None,
            published: json!({}),
            is_down: false,
            calls: Vec::new(),
            method: "",
            key: new_key(),
            codes: HashMap::new(),
        }));
        let routes = Router::new()
            .route("/.well-known/openid-configuration", get(discovery))
            .route("/keys", get(keys))
            .route("/token", post(token))
            .route("/userinfo", get(userinfo))
            .with_state(script.clone());
        tokio::spawn(axum::serve(listener, routes).into_future());
        Self { issuer, script }
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock()
    }

    pub fn calls_of(&self, endpoint: &str) -> usize {
        self.script().calls.iter().filter(|called| **called == endpoint).count()
    }

    pub fn rotate_key(&self) {
        self.script().key = new_key();
    }

    /// Someone signs in at `url`. Returns the path that they are sent back to. `claims` is laid over good ones.
    pub fn answer(&self, url: &str, claims: &Value) -> String {
        let (asked, mut script) = (query_of(url), self.script());
        assert!(url.starts_with(&format!("{}/auth?realm=home&", self.issuer)), "{url}");
        assert_eq!(
            [&asked["response_type"], &asked["client_id"], &asked["code_challenge_method"]],
            ["code", CLIENT, "S256"]
        );
        let good = json!({
            "iss": self.issuer, "aud": CLIENT, "sub": "subject", "nonce": asked["nonce"],
            "iat": now(), "exp": now() + 300, "email": "Member@example.com", "email_verified": true,
        });
        let code = format!("code-{}", script.codes.len());
        let back =
            format!("{}?code={code}&state={}", Url::parse(&asked["redirect_uri"]).unwrap().path(), asked["state"]);
        script.codes.insert(code, (asked, overlaid(good, claims)));
        back
    }
}

impl Script {
    fn reply(&mut self, endpoint: &'static str, status: StatusCode, body: Value) -> Response {
        self.calls.push(endpoint);
        if self.is_down {
            StatusCode::SERVICE_UNAVAILABLE.into_response()
        } else {
            (status, Json(body)).into_response()
        }
    }

    fn public_key(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.key.public_key_raw())
    }

    fn signed(&self, claims: &Value) -> String {
        let header = overlaid(json!({ "alg": "EdDSA", "kid": self.public_key() }), &self.header);
        let text = [&header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature = match header["alg"].as_str() {
            Some("none") => Vec::new(),
            Some("HS256") => crate::crypto::token::hmac_sha256(SECRET.as_bytes(), text.as_bytes()).into(),
            _ => self.forged_key.as_ref().unwrap_or(&self.key).sign(text.as_bytes()).unwrap(),
        };
        format!("{text}.{}", URL_SAFE_NO_PAD.encode(signature))
    }
}

async fn discovery(State(script): Shared) -> Response {
    let mut script = script.lock();
    let document = script.discovery.clone();
    script.reply("discovery", StatusCode::OK, document)
}

async fn keys(State(script): Shared) -> Response {
    let mut script = script.lock();
    let key = json!({ "kty": "OKP", "crv": "Ed25519", "kid": script.public_key(), "x": script.public_key() });
    let key = overlaid(key, &script.published);
    script.reply("keys", StatusCode::OK, json!({ "keys": [{ "kty": "unheard of" }, key] }))
}

async fn token(State(script): Shared, headers: HeaderMap, Form(form): Form<Fields>) -> Response {
    let (mut script, field) = (script.lock(), |name: &str| form.get(name).map(String::as_str));
    let basic = format!("Basic {}", STANDARD.encode("tyler:hush%3A+%2B%2F"));
    script.method = match (headers.get("authorization"), field("client_id"), field("client_secret")) {
        (Some(header), None, None) if *header == basic => "basic",
        (None, Some(CLIENT), Some(SECRET)) => "post",
        (None, Some(CLIENT), None) => "public",
        _ => {
            let refusal = json!({ "error": "invalid_client", "error_description": "not wrong-secret" });
            return script.reply("token", StatusCode::UNAUTHORIZED, refusal);
        }
    };
    if let Some(refusal) = script.refusal.clone() {
        return script.reply("token", StatusCode::BAD_REQUEST, refusal);
    }
    let challenge = URL_SAFE_NO_PAD.encode(Sha256::digest(&form["code_verifier"]));
    let fits = |asked: &Fields| asked["code_challenge"] == challenge && asked["redirect_uri"] == form["redirect_uri"];
    let Some((_, claims)) = script.codes.get(&form["code"]).filter(|(asked, _)| fits(asked)) else {
        return script.reply("token", StatusCode::BAD_REQUEST, json!({ "error": "invalid_grant" }));
    };
    let id_token = script.token.map_or_else(|| script.signed(claims), Into::into);
    script.reply("token", StatusCode::OK, json!({ "id_token": id_token, "access_token": ACCESS_TOKEN }))
}

async fn userinfo(State(script): Shared, headers: HeaderMap) -> Response {
    let (mut script, is_known) = (script.lock(), headers["authorization"] == format!("Bearer {ACCESS_TOKEN}"));
    let claims = script.userinfo.clone();
    script.reply("userinfo", if is_known { StatusCode::OK } else { StatusCode::UNAUTHORIZED }, claims)
}
