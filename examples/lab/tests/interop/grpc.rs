//! gRPC with Python's grpcio as the client, directly and through Caddy.

use anyhow::{Context, Result};
use tyler_lab::{Process, Proxy, Server, Settings};

use crate::outside::{program, repository};
use crate::scene::Scene;

const GRPC_PORT: u16 = 9090;
const PROXY_PORT: u16 = 8443;
const HOST_ONLY: &str = "ips=203.0.113.7 cidrs=";

/// A server that admits one address, and the settings of a client for it.
struct Stage {
    server: Server,
    client: Settings,
    scene: Scene,
}

impl Stage {
    fn without_tls() -> Result<Self> {
        let scene = Scene::new()?;
        Self::new(Server::start(&scene.server_host, Server::http_settings(&scene.server_host))?, scene)
    }

    fn with_tls(changes: &[(&str, &str)]) -> Result<Self> {
        let scene = Scene::new()?;
        Self::new(scene.server_with(changes)?, scene)
    }

    fn new(server: Server, scene: Scene) -> Result<Self> {
        server.command("grant add 203.0.113.7")?;
        let client = Settings::default().with("API_KEY", server.add_agent("door")?.get("API_KEY")?);
        Ok(Self { server, client, scene }.on_port(Server::PORT))
    }

    fn on_port(self, port: u16) -> Self {
        Self { client: self.client.with("TARGET", format!("{}:{port}", self.server.host.v4)), ..self }
    }

    fn speaking_tls(self) -> Result<Self> {
        Ok(Self { client: self.client.with("CA_FILE", self.scene.authority.install_on(&self.scene.guarded)?), ..self })
    }

    fn start(&self, action: &str, changes: &[(&str, &str)]) -> Result<Process> {
        let mut python = self.client.clone().with_all(changes).apply_to(program("python")?);
        python.arg(repository().join("examples/lab/interop/grpc_client.py")).arg(action);
        self.scene.guarded.spawn(python)
    }

    fn subscribe(&self) -> Result<Process> {
        let client = self.start("subscribe", &[])?;
        assert_eq!(line(&client, 1)?, HOST_ONLY);
        Ok(client)
    }

    /// Health, reflection, a wrong key, and a stream from its first message to the revoke of its key.
    fn expect_full_service(&self) -> Result<()> {
        let description = self.start("describe", &[])?.finish()?.success()?;
        assert_eq!(description, "SERVING\n1 ips\n2 generated_at\n3 cidrs\n");
        let refusal = self.start("subscribe", &[("API_KEY", "wrong")])?.finish()?.success()?;
        assert!(refusal.starts_with("UNAUTHENTICATED: the API key is missing, wrong"), "{refusal}");

        let client = self.subscribe()?;
        self.server.command("grant add 2001:db8:7::/64")?;
        self.server.command("grant add 198.51.100.0/24")?;
        client.wait_for_output("ips=203.0.113.7,2001:db8:7::/64 cidrs=198.51.100.0/24\n")?;
        self.server.command("agent revoke door")?;
        expect_end(&client, "UNAUTHENTICATED")
    }
}

fn line(client: &Process, number: usize) -> Result<String> {
    let whole_line = || Some(client.stdout().split_inclusive('\n').nth(number - 1)?.strip_suffix('\n')?.to_owned());
    client.wait_for(&format!("line {number}"), || Ok(whole_line()))
}

fn expect_end(client: &Process, words: &str) -> Result<()> {
    let output = client.finish()?.success()?;
    assert!(output.lines().last().context("no output")?.starts_with(words), "{output}");
    Ok(())
}

#[test]
fn the_main_port_serves_grpc_without_tls() -> Result<()> {
    Stage::without_tls()?.expect_full_service()
}

#[test]
fn the_main_port_serves_grpc_with_tls() -> Result<()> {
    Stage::with_tls(&[])?.speaking_tls()?.expect_full_service()
}

#[test]
fn grpc_port_is_plaintext_beside_a_main_port_with_tls() -> Result<()> {
    Stage::with_tls(&[("GRPC_PORT", &GRPC_PORT.to_string())])?.on_port(GRPC_PORT).expect_full_service()
}

#[test]
fn caddy_carries_grpc_as_the_manual_sets_it_up() -> Result<()> {
    let stage = Stage::without_tls()?.on_port(PROXY_PORT).speaking_tls()?;
    let identity = stage.scene.authority.certify(&stage.server.host)?;
    let manual = std::fs::read_to_string(repository().join("docs/reference/grpc.md"))?;
    let directive = manual.lines().find(|line| line.trim().starts_with("reverse_proxy")).context("no example")?;
    let (certificate, key) = (identity.certificate, identity.key);
    let config =
        format!("{{\nadmin off\nauto_https off\n}}\n:{PROXY_PORT} {{\ntls {certificate} {key}\n{directive}\n}}\n");
    let _caddy = Proxy::caddy(&stage.server.host, PROXY_PORT, &config)?;
    stage.expect_full_service()
}

#[test]
fn a_grants_end_brings_a_message_and_a_shutdown_brings_unavailable() -> Result<()> {
    let stage = Stage::without_tls()?;
    let client = stage.subscribe()?;
    stage.server.command("grant add 203.0.113.8 --for 3s")?;
    client.wait_for_output(&format!("ips=203.0.113.7,203.0.113.8 cidrs=\n{HOST_ONLY}\n"))?;
    stage.server.process.stop(libc::SIGTERM)?.success()?;
    expect_end(&client, "UNAVAILABLE: the server is stopping")
}

#[test]
fn pings_are_answered_with_or_without_a_stream_and_the_heartbeat_is_a_full_snapshot() -> Result<()> {
    let stage = Stage::without_tls()?;
    let trace = [("GRPC_TRACE", "http2_ping")];
    let (streaming, idle) = (stage.start("subscribe", &trace)?, stage.start("idle", &trace)?);
    assert_eq!(line(&streaming, 1)?, HOST_ONLY);
    assert_eq!(idle.finish()?.success()?, "READY\n");
    assert_eq!(line(&streaming, 2)?, HOST_ONLY);
    for client in [streaming, idle] {
        // A stock gRPC server hangs up at the third ping that comes too soon.
        assert!(client.logged("ping ack").len() > 4, "{}", client.stderr());
    }
    Ok(())
}
