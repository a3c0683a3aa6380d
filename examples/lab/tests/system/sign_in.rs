//! From a link to an open port.

use std::thread;

use anyhow::Result;
use tyler_lab::{Browser, Server, wait_for};

use crate::scene::{MEMBER, Scene, expect_page, expect_silence, granted, login_link, wait_until_answered};

#[test]
fn opening_a_link_spends_nothing_and_authorize_spends_it_once() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let _agent = scene.agent(&server)?;
    let (member, scanner) = (scene.browser(&scene.member)?, scene.browser(&scene.stranger)?);
    member.ask_for_link(&server.url("/")?, MEMBER)?;
    let link = server.wait_for_link(1)?;

    let scanned = scanner.get(&link)?;
    expect_page(&scanned, 200, &scene.stranger.v4.to_string())?;
    assert!(granted(&server, "")?.is_empty());

    expect_page(&member.authorize(&link)?, 200, "has been authorized")?;
    expect_page(&scanner.submit(&scanned, "/authorize", &[])?, 410, "already been used")?;
    let used = member.get(&link)?;
    expect_page(&used, 410, "already been used")?;
    assert!(used.body.contains(r#"href="/""#), "{used:?}");
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()
}

#[test]
fn of_many_browsers_racing_with_one_link_only_one_gets_in() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let link = login_link(&server)?;
    let mut racers = Vec::new();
    for number in 0..6 {
        let browser = scene.browser(&scene.lab.host(&format!("racer{number}"))?)?;
        racers.push((browser.get(&link)?, browser));
    }
    let mut statuses = thread::scope(|scope| {
        let posts: Vec<_> =
            racers.iter().map(|(page, browser)| scope.spawn(|| browser.submit(page, "/authorize", &[]))).collect();
        posts.into_iter().map(|post| Ok(post.join().unwrap()?.status)).collect::<Result<Vec<_>>>()
    })?;
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 410, 410, 410, 410, 410]);
    assert_eq!(granted(&server, "")?.len(), 1);
    Ok(())
}

#[test]
fn an_expired_link_says_so_and_grants_nothing() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server_with(&[("TOKEN_EXPIRY_MINUTES", "0.03")])?;
    let browser = scene.browser(&scene.member)?;
    browser.ask_for_link(&server.url("/")?, MEMBER)?;
    let link = server.wait_for_link(1)?;
    let page = wait_for("the link to expire", || Ok(Some(browser.get(&link)?).filter(|page| page.status != 200)))?;
    expect_page(&page, 410, "has expired")?;
    assert!(page.body.contains(r#"href="/""#), "{page:?}");
    assert!(granted(&server, "--all")?.is_empty());
    Ok(())
}

#[test]
fn a_grant_ends_by_itself_and_its_record_stays() -> Result<()> {
    let scene = Scene::new()?;
    // About seven seconds.
    let server = scene.server_with(&[("IP_TTL_DAYS", "0.00008")])?;
    let _agent = scene.agent(&server)?;
    scene.browser(&scene.member)?.authorize(&login_link(&server)?)?;
    scene.wait_until_open(&scene.member)?;
    scene.wait_until_closed(&scene.member)?;
    assert!(granted(&server, "")?.is_empty());
    assert_eq!(granted(&server, "--all")?, [format!("{}/32", scene.member.v4)]);
    Ok(())
}

#[test]
fn signing_in_over_ipv6_admits_that_64_and_nothing_else() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let _agent = scene.agent(&server)?;
    scene.browser(&scene.member)?.over_ipv6(&server.host).authorize(&login_link(&server)?)?;
    wait_until_answered(&scene.member, scene.guarded.v6)?;
    expect_silence(&scene.member, &[scene.guarded.v4])?;
    expect_silence(&scene.stranger, &scene.guarded.addresses())?;

    // A privacy address: the same network, another interface number.
    let old = scene.member.v6;
    scene.member.sh(&format!("ip address del {old}/32 dev eth0; ip address add {old}234/32 dev eth0 nodad"))?;
    wait_until_answered(&scene.member, scene.guarded.v6)
}

#[test]
fn removing_a_member_closes_their_port_and_voids_their_link() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let _agent = scene.agent(&server)?;
    let browser = scene.browser(&scene.member)?;
    browser.authorize(&login_link(&server)?)?;
    scene.wait_until_open(&scene.member)?;
    let pending = browser.get(&login_link(&server)?)?;

    server.command(&format!("member remove {MEMBER}"))?;
    assert!(browser.submit(&pending, "/authorize", &[])?.status >= 400);
    scene.wait_until_closed(&scene.member)?;
    assert!(granted(&server, "")?.is_empty());
    Ok(())
}

#[test]
fn a_forwarded_address_counts_only_from_a_trusted_proxy() -> Result<()> {
    let scene = Scene::new()?;
    let proxy = scene.lab.host("proxy")?;
    let server = scene.server_with(&[("TRUSTED_PROXIES", &proxy.v4.to_string())])?;
    let header = "X-Forwarded-For: 198.51.100.66, 198.51.100.7";
    for sender in [&proxy, &scene.member] {
        scene.browser(sender)?.with_header(header).authorize(&login_link(&server)?)?;
    }
    let mut ranges = granted(&server, "")?;
    ranges.sort();
    assert_eq!(ranges, ["198.51.100.7/32".to_owned(), format!("{}/32", scene.member.v4)]);
    Ok(())
}

#[test]
fn an_undeclared_proxy_is_refused_with_the_setting_that_mends_it() -> Result<()> {
    let scene = Scene::new()?;
    let settings = Server::http_settings(&scene.server_host).with("BASE_URL", "https://tyler.example.com");
    let server = Server::start(&scene.server_host, settings)?;
    server.command(&format!("member add {MEMBER}"))?;
    let link = login_link(&server)?.replace("https://tyler.example.com", &format!("http://127.0.0.1:{}", Server::PORT));
    let proxy = Browser::new(&server.host)?.with_header("X-Forwarded-For: 198.51.100.7");
    expect_page(&proxy.get(&link)?, 403, "TRUSTED_PROXIES")
}
