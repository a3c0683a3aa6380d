//! HTTPS served by the server itself, and the agent's side of it.

use anyhow::Result;
use tyler_lab::{Authority, Browser, start_agent, wait_until};

use crate::scene::{Scene, grant};

#[test]
fn sighup_takes_up_a_renewed_certificate_without_ending_streams() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let stream = scene.api_client(&scene.agent_settings(&server)?)?.stream(&server.url("/v1/snapshot/stream")?)?;
    stream.wait_for_output("event: snapshot")?;

    let (renewer, health) = (Authority::new()?, server.url("/healthz")?);
    let browser = Browser::new(&scene.member)?.trusting(&renewer)?;
    renewer.certify(&server.host)?;
    assert!(browser.get(&health).is_err());
    server.process.signal(libc::SIGHUP)?;
    wait_until("the new certificate", || Ok(browser.get(&health).is_ok_and(|page| page.status == 200)))?;

    grant(&server, &scene.member)?;
    stream.wait_for_output(&format!("{}/32", scene.member.v4))
}

#[test]
fn a_damaged_certificate_at_sighup_leaves_the_old_one_serving() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    server.host.write("certificate.pem", "half written")?;
    server.process.signal(libc::SIGHUP)?;
    server.process.wait_for_log("kept the old TLS certificate", 1)?;
    assert_eq!(scene.browser(&scene.member)?.get(&server.url("/readyz")?)?.status, 200);
    Ok(())
}

#[test]
fn the_agent_takes_nothing_from_a_server_with_an_untrusted_certificate() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let settings = scene.agent_settings(&server)?.with("CA_FILE", Authority::new()?.install_on(&scene.guarded)?);
    let agent = start_agent(&scene.guarded, &settings)?;
    agent.wait_for_log("certificate", 1)?;
    scene.wait_until_closed(&scene.member)
}

#[test]
fn the_agent_trusts_a_plain_self_signed_certificate_in_ca_file_and_a_star_bypasses_its_proxy() -> Result<()> {
    let scene = Scene::new()?;
    let (server, host) = (scene.server()?, &scene.server_host);
    let settings = scene.agent_settings(&server)?;
    host.sh(&format!(
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={} -keyout key.pem -out certificate.pem 2>&1",
        host.v4
    ))?;
    server.process.signal(libc::SIGHUP)?;
    server.process.wait_for_log("reloaded the TLS certificate", 1)?;
    let agent = start_agent(&scene.guarded, &settings)?;
    agent.wait_for_log("put that very certificate in CA_FILE", 1)?;
    agent.stop(libc::SIGTERM)?;

    let settings = settings.with("CA_FILE", host.folder().join("certificate.pem").display());
    let settings = settings.with("HTTPS_PROXY", "http://127.0.0.1:1").with("NO_PROXY", "*");
    start_agent(&scene.guarded, &settings)?.wait_for_log("applied snapshot", 1).map(drop)
}

#[test]
fn the_agent_refuses_plain_http_beyond_loopback() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let settings = scene.agent_settings(&server)?.with("SERVER_URL", server.url("")?.replace("https:", "http:"));
    let refusal = start_agent(&scene.guarded, &settings)?.finish()?;
    assert_eq!(refusal.status.code(), Some(2));
    assert!(refusal.stderr.contains("ALLOW_HTTP"), "{refusal:?}");
    Ok(())
}

#[test]
fn a_client_keeps_the_x25519_that_it_began_with_and_any_other_curve_still_works() -> Result<()> {
    let scene = Scene::new()?;
    let _server = scene.server()?;
    for (groups, chosen) in [("X25519:P-256:P-384", "X25519"), ("P-384", "secp384r1"), ("P-256", "prime256v1")] {
        let (address, port) = (scene.server_host.v4, tyler_lab::Server::PORT);
        let said = scene
            .member
            .sh(&format!("openssl s_client -msg -groups {groups} -connect {address}:{port} </dev/null 2>&1"))?;
        assert!(said.lines().any(|line| line.contains("Temp Key") && line.contains(chosen)), "{said}");
        assert_eq!(said.matches("ClientHello").count(), 1, "{said}");
    }
    Ok(())
}
