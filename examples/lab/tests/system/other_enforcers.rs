//! Firewalls that poll a list, and proxies that ask about each request, with the shipped examples.

use anyhow::Result;
use tyler_lab::http::{Request, respond};
use tyler_lab::{Browser, Proxy, Server, Service};

use crate::scene::{MEMBER, Scene, grant, login_link};

const EXAMPLE_HOST: &str = "media.example.com";
pub const REDIRECTING: &str = "/v1/check/default/redirect";
const NAVIGATES: &str = "Accept: text/html,application/xhtml+xml,*/*;q=0.8";

/// Starts an example on port 443 of the server's host, with this route in place of its own.
type StartProxy = fn(&Scene, &str) -> Result<Proxy>;

pub fn caddy(scene: &Scene, route: &str) -> Result<Proxy> {
    let identity = scene.authority.certify(&scene.server_host)?;
    let site = include_str!("../../../forward-auth/Caddyfile")
        .replace(REDIRECTING, route)
        .replace(&format!("{EXAMPLE_HOST} {{"), &format!(":443 {{\ntls {} {}", identity.certificate, identity.key));
    Proxy::caddy(&scene.server_host, 443, &format!("{{\nadmin off\nauto_https off\n}}\n{site}"))
}

fn nginx(scene: &Scene, route: &str) -> Result<Proxy> {
    let identity = scene.authority.certify(&scene.server_host)?;
    let site = include_str!("../../../forward-auth/nginx.conf")
        .replace(REDIRECTING, route)
        .replace(&format!("/etc/ssl/{EXAMPLE_HOST}.pem"), &identity.certificate)
        .replace(&format!("/etc/ssl/{EXAMPLE_HOST}.key"), &identity.key);
    Proxy::nginx(&scene.server_host, 443, &site)
}

/// The server, and the service that the examples guard.
pub fn server_and_service(scene: &Scene) -> Result<(Server, Service)> {
    let host = &scene.server_host;
    let server = Server::start(host, Server::http_settings(host).with("TRUSTED_PROXIES", "loopback"))?;
    server.command(&format!("member add {MEMBER}"))?;
    server.command(&format!("list add default --title Films --url https://{}", host.v4))?;
    let service = host.serve(8096, |connection| match Request::read(&connection)?.target.as_str() {
        "/private" => respond(&connection, "403 Forbidden", "text/plain", b"the service's own refusal"),
        _ => respond(&connection, "200 OK", "text/plain", b"films"),
    })?;
    Ok((server, service))
}

fn guards_the_service(longest_query: usize, start_proxy: StartProxy) -> Result<()> {
    let scene = Scene::new()?;
    let (host, (mut server, _media)) = (&scene.server_host, server_and_service(&scene)?);
    let _proxy = start_proxy(&scene, "/v1/check/default")?;
    let url = format!("https://{}/films?list=other", host.v4);
    let (member, address) = (scene.browser(&scene.member)?, scene.member.v4);

    assert_eq!(member.clone().with_header(NAVIGATES).get(&url)?.status, 403);
    grant(&server, &scene.member)?;
    assert_eq!(member.get(&url)?.body, "films");
    for query in ["a".repeat(longest_query), "q=\"x".into()] {
        assert_eq!(member.get(&format!("{url}&{query}"))?.body, "films");
    }
    for header in ["X-Forwarded-For", "X-Real-IP", "CF-Connecting-IP", "X-Nothing"] {
        let forger = scene.browser(&scene.stranger)?.with_header(&format!("{header}: {address}"));
        assert_eq!(forger.get(&url)?.status, 403, "{header}");
    }
    let direct = Browser::new(&scene.member)?.with_header(&format!("X-Forwarded-For: {address}"));
    assert_eq!(direct.get(&server.url("/v1/check/default")?)?.status, 403);

    server.process.stop(libc::SIGTERM)?;
    assert!(scene.browser(&scene.stranger)?.get(&url)?.status >= 500);
    server.start_again()?;
    server.command(&format!("grant revoke {address}"))?;
    assert_eq!(member.get(&url)?.status, 403);
    Ok(())
}

fn leads_to_the_door_and_back(longest_query: usize, start_proxy: StartProxy) -> Result<()> {
    let scene = Scene::new()?;
    let (server, _media) = server_and_service(&scene)?;
    let _proxy = start_proxy(&scene, REDIRECTING)?;
    let (site, door) = (format!("https://{}", scene.server_host.v4), server.url("/")?);
    let url = format!("{site}/films/caf%C3%A9?q=a%26b+c&list=other");
    let too_long = format!("{site}/films?{}", "a".repeat(longest_query));
    let browser = |host| anyhow::Ok(scene.browser(host)?.with_header(NAVIGATES));
    let member = browser(&scene.member)?;

    assert_eq!(scene.browser(&scene.member)?.get(&url)?.status, 403);
    let poster = member.clone().with("--data", "x").with_header("X-Forwarded-Method: GET");
    assert_eq!(poster.get(&url)?.status, 403);
    let longest = format!("{site}/films?{}", "a".repeat(1493 - site.len()));
    assert_eq!(member.get(&longest)?.url, door);
    let forged = ["X-Forwarded-Host: elsewhere.example", "X-Forwarded-Uri: /forged", "X-Forwarded-Proto: http"];
    assert_eq!(forged.into_iter().fold(member.clone(), Browser::with_header).get(&url)?.url, door);
    let result = member.authorize(&login_link(&server)?)?;
    assert!(result.body.contains(&format!("href=\"{}\"", url.replace('&', "&amp;"))), "{result:?}");

    for (browser, url) in [(&member, &url), (&member, &too_long), (&poster, &url)] {
        assert_eq!(browser.get(url)?.body, "films");
    }
    let own = member.get(&format!("{site}/private"))?;
    assert_eq!((own.status, own.body.as_str()), (403, "the service's own refusal"));
    let forger = browser(&scene.stranger)?.with_header(&format!("X-Forwarded-For: {}", scene.member.v4));
    assert_eq!(forger.get(&url)?.url, door);
    let stranger = browser(&scene.stranger)?;
    assert_eq!(stranger.get(&too_long)?.url, door);
    assert!(!stranger.authorize(&login_link(&server)?)?.body.contains("/films"));

    server.command(&format!("block add {}", scene.stranger.v4))?;
    let blocked = stranger.get(&url)?;
    assert_eq!((blocked.status, blocked.url), (403, url.clone()));
    server.process.stop(libc::SIGTERM)?;
    assert!(member.get(&url)?.status >= 500);
    Ok(())
}

#[test]
fn the_caddy_example_admits_members_and_no_forged_header() -> Result<()> {
    guards_the_service(40_000, caddy)
}

#[test]
fn the_caddy_example_leads_only_browsers_to_the_door_and_back() -> Result<()> {
    leads_to_the_door_and_back(40_000, caddy)
}

#[test]
fn behind_a_cdn_the_caddy_example_admits_members_once_its_line_is_filled_in() -> Result<()> {
    let scene = Scene::new()?;
    let (host, cdn) = (&scene.server_host, scene.lab.host("cdn")?);
    let server =
        Server::start(host, Server::http_settings(host).with("TRUSTED_PROXIES", format!("loopback,{}", cdn.v4)))?;
    grant(&server, &scene.member)?;
    let site = include_str!("../../../forward-auth/Caddyfile")
        .replace(EXAMPLE_HOST, ":80")
        .replace("# trusted_proxies 192.0.2.0/24", &format!("trusted_proxies {}", cdn.v4))
        .replace("reverse_proxy 127.0.0.1:8096", "respond films");
    let _proxy = Proxy::caddy(host, 80, &format!("{{\nadmin off\n}}\n{site}"))?;
    let (member, stranger) = (&scene.member, &scene.stranger);
    for (from, visitor, status) in [(&cdn, member, 200), (&cdn, stranger, 403), (stranger, member, 403)] {
        let browser = Browser::new(from)?.with_header(&format!("X-Forwarded-For: {}", visitor.v4));
        assert_eq!(browser.get(&format!("http://{}/", host.v4))?.status, status);
    }
    Ok(())
}

#[test]
fn the_nginx_example_admits_members_and_no_forged_header() -> Result<()> {
    guards_the_service(8000, nginx)
}

#[test]
fn the_nginx_example_leads_only_browsers_to_the_door_and_back() -> Result<()> {
    leads_to_the_door_and_back(8000, nginx)
}

#[test]
fn a_firewall_polls_its_own_lists_with_the_key_as_a_password() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let settings = scene.agent_settings(&server)?;
    let empty = scene.api_client(&settings)?.get(&server.url("/v1/lists/default")?)?;
    assert_eq!(empty.body, "# default\n");
    server.command("list add ssh")?;
    for grant in [
        "198.51.100.7",
        "198.51.100.0/24",
        "2001:db8:7::/48 --for 1h",
        "192.0.2.1 --agent door",
        "192.0.2.2 --list ssh",
    ] {
        server.command(&format!("grant add {grant}"))?;
    }
    let firewall =
        |key: &str| Ok::<_, anyhow::Error>(scene.browser(&scene.guarded)?.with("--user", &format!("any:{key}")));
    let (url, key) = (server.url("/v1/lists/default")?, settings.get("API_KEY")?);
    let fetched = scene.guarded.sh(&format!("curl -fsSk --anyauth --user any:{key} {url}"))?;
    assert_eq!(fetched, "# default\n192.0.2.1/32\n198.51.100.0/24\n2001:db8:7::/48\n");
    assert_eq!(firewall(key)?.get(&server.url("/v1/lists/ssh")?)?.status, 404);
    assert_eq!(firewall("wrong")?.get(&url)?.status, 401);
    Ok(())
}
