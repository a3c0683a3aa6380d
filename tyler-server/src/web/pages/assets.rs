//! The files that pages load, served from the binary.

use std::sync::LazyLock;

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::routing::get;
use sha2::{Digest, Sha256};

use crate::crypto::token::hex;
use crate::web::app::App;

const ASSETS: [(&str, &str, &[u8]); 14] = [
    ("/assets/style.css", "text/css", include_bytes!("../../../assets/style.css")),
    ("/assets/htmx.min.js", "text/javascript", include_bytes!("../../../assets/htmx.min.js")),
    ("/assets/share.js", "text/javascript", include_bytes!("../../../assets/share.js")),
    ("/assets/times.js", "text/javascript", include_bytes!("../../../assets/times.js")),
    ("/assets/result.js", "text/javascript", include_bytes!("../../../assets/result.js")),
    ("/assets/icon.svg", "image/svg+xml", include_bytes!("../../../assets/icon.svg")),
    ("/assets/passkeys.js", "text/javascript", include_bytes!("../../../assets/passkeys.js")),
    ("/assets/phone.js", "text/javascript", include_bytes!("../../../assets/phone.js")),
    (
        "/assets/manifest.webmanifest",
        "application/manifest+json",
        include_bytes!("../../../assets/manifest.webmanifest"),
    ),
    ("/assets/icon-192.png", "image/png", include_bytes!("../../../assets/icon-192.png")),
    ("/assets/icon-512.png", "image/png", include_bytes!("../../../assets/icon-512.png")),
    ("/assets/icon-maskable.png", "image/png", include_bytes!("../../../assets/icon-maskable.png")),
    ("/assets/apple-touch-icon.png", "image/png", include_bytes!("../../../assets/apple-touch-icon.png")),
    ("/robots.txt", "text/plain", b"User-agent: *\nDisallow: /\n"),
];

pub fn routes() -> Router<App> {
    ASSETS.into_iter().fold(Router::new(), |routes, (path, content_type, body)| {
        routes.route(path, get(([(CONTENT_TYPE, content_type), (CACHE_CONTROL, "public, max-age=86400")], body)))
    })
}

/// Differs whenever an asset does.
pub fn tag() -> &'static str {
    static TAG: LazyLock<String> = LazyLock::new(|| hex(&Sha256::digest(ASSETS.map(|asset| asset.2).concat())[..4]));
    &TAG
}
