//! The OpenAPI document against the routers. The interop tests hold the replies to it.

use std::collections::BTreeSet;

use axum::Router;
use axum::body::Body;
use axum::http::Request;
use serde_json::Value;
use tower::ServiceExt;

use super::{MEMBER_ADDRESS, Site, Visitor};
use crate::access::Actor;
use crate::control;
use crate::service::views::AgentView;
use crate::web::api;
use crate::web::metrics;

/// Answers 404 for whatever else is under `/v1`.
const CATCH_ALL: &str = "/v1/{*unknown}";

/// axum shows a router's paths only in its `Debug` form, as `RouteId(1): "/path"`.
fn paths_of<S>(router: &Router<S>) -> BTreeSet<String> {
    let shown = format!("{router:?}");
    let (routes, _) = shown.split_once("fallback_router").unwrap();
    routes.split("): \"").skip(1).map(|rest| rest.split_once('"').unwrap().0.to_owned()).collect()
}

#[tokio::test]
async fn the_document_and_the_routers_have_the_same_operations() {
    let site = Site::with(&[]).await;
    let (admin, metrics) = (control::routes(site.app.clone()), metrics::routes(&site.app));
    let mut main_paths = paths_of(&api::routes());
    main_paths.extend(paths_of(&site.routes).into_iter().filter(|path| path.starts_with("/v1/")));
    main_paths.remove(CATCH_ALL);

    let mut routed = BTreeSet::new();
    for (tag, paths, routes) in [
        ("main", main_paths, site.routes.clone()),
        ("admin", paths_of(&admin), admin),
        ("metrics", paths_of(&metrics), metrics),
    ] {
        let mut caller = Visitor { routes, ..site.visitor(MEMBER_ADDRESS) };
        for path in paths {
            // Refusing a method, a route names those that it has. HEAD comes with every GET.
            let refusal = caller.send("UNKNOWN", &path.replace(['{', '}'], ""), String::new()).await;
            let allowed = refusal.headers.get("allow").unwrap_or_else(|| panic!("{path} takes any method"));
            let methods = allowed.to_str().unwrap().split(',').filter(|method| *method != "HEAD");
            routed.extend(methods.map(|method| format!("{tag}: {method} {path}")));
        }
    }

    let served = site.visitor(MEMBER_ADDRESS).get("/v1/openapi.json").await;
    let document: Value = serde_json::from_str(&served.body).unwrap();
    let mut described = BTreeSet::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            described.insert(format!("{}: {} {path}", operation["tags"][0].as_str().unwrap(), method.to_uppercase()));
        }
    }
    assert!(
        routed == described,
        "missing from openapi/tyler.json: {:?}; described but not routed: {:?}",
        routed.difference(&described).collect::<Vec<_>>(),
        described.difference(&routed).collect::<Vec<_>>(),
    );
}

#[tokio::test]
async fn the_admin_api_does_not_take_an_array_for_an_object() {
    let site = Site::with(&[]).await;
    for (path, body, status) in [
        ("agents", r#"["door"]"#, 422),
        ("agents", r#"{"name": "door"}"#, 200),
        ("grants", r#"[["203.0.113.0/24", "default", null, "", null]]"#, 422),
        ("test-mail", r#"["member@example.com"]"#, 422),
    ] {
        let request = Request::post(format!("/admin/v1/{path}")).header("content-type", "application/json");
        let reply = control::routes(site.app.clone()).oneshot(request.body(Body::from(body)).unwrap()).await.unwrap();
        assert_eq!(reply.status(), status, "{body}");
    }
}

#[tokio::test]
async fn a_reported_version_may_be_written_as_a_whole_float() {
    let site = Site::with(&[]).await;
    let service = &site.app.service;
    let key = service.add_agent(Actor::command_line(), "door".into(), BTreeSet::new()).await.unwrap().api_key;
    let mut agent = site.visitor(MEMBER_ADDRESS).with("authorization", format!("Bearer {key}"));
    for (version, status) in [("7.0", 204), ("8.5", 400), ("-8.0", 400), ("1e30", 400)] {
        agent.send("POST", "/v1/status", format!(r#"{{"applied_version": {version}}}"#)).await.expect(status, "");
    }
    assert_eq!(AgentView::all(service)[0].health.applied_version, Some(7));
}
