//! The agent behind real proxies, helpful and otherwise.

use anyhow::Result;
use tyler_lab::{Authority, Host, Process, Proxy, Server, Settings, start_agent, wait_until};

use crate::scene::{Scene, grant};

const PROXY_PORT: u16 = 8443;
const PASSWORD: &str = "p@ss:w/rd#1 %?é";
const ENCODED_PASSWORD: &str = "p%40ss%3Aw%2Frd%231%20%25%3F%C3%A9";
const BUFFERING: &str = "proxy_buffering on; proxy_ignore_headers X-Accel-Buffering;";

/// A server that admits the member, and a host for a proxy.
struct Detour {
    server: Server,
    settings: Settings,
    host: Host,
    scene: Scene,
}

impl Detour {
    fn new() -> Result<Self> {
        let scene = Scene::new()?;
        let (server, host) = (scene.server()?, scene.lab.host("proxy")?);
        grant(&server, &scene.member)?;
        // Only the proxy can reach the server.
        let (guarded, rule) = (scene.guarded.v4, "chain in { type filter hook input priority 0;");
        server.host.sh(&format!("nft 'table inet lab {{ {rule} ip saddr {guarded} drop; }}; }}'"))?;
        Ok(Self { settings: scene.agent_settings(&server)?, server, host, scene })
    }

    fn through_squid(&self, password: &str) -> Settings {
        self.settings
            .clone()
            .with("HTTPS_PROXY", format!("http://door:{password}@{}:{}", self.host.v4, Proxy::SQUID_PORT))
    }

    fn through_front(&self) -> Settings {
        self.settings.clone().with("SERVER_URL", format!("https://{}:{PROXY_PORT}", self.host.v4))
    }

    /// nginx in front of the server. `PASS` in `directives` stands for passing a request on.
    fn nginx(&self, directives: &str) -> Result<Proxy> {
        let identity = self.scene.authority.certify(&self.host)?;
        self.nginx_as(&identity.certificate, &identity.key, directives)
    }

    fn nginx_as(&self, certificate: &str, key: &str, directives: &str) -> Result<Proxy> {
        let pass = format!("proxy_pass https://[{}]:{};", self.server.host.v6, Server::PORT);
        let directives = format!("{directives} location / {{ PASS }}").replace("PASS", &pass);
        let config = format!(
            "proxy_cache_path cache keys_zone=replies:1m;
            server {{ listen {PROXY_PORT} ssl; ssl_certificate {certificate}; ssl_certificate_key {key}; {directives} }}"
        );
        Proxy::nginx(&self.host, PROXY_PORT, &config)
    }

    fn caddy(&self, directives: &str) -> Result<Proxy> {
        let identity = self.scene.authority.certify(&self.host)?;
        let config = format!(
            "{{\nauto_https off\n}}\n:{PROXY_PORT} {{\n{directives}\ntls {} {}\nreverse_proxy {} {{
            transport http {{\ntls_trusted_ca_certs {}\n}}\n}}\n}}\n",
            identity.certificate,
            identity.key,
            self.server.url("")?,
            self.scene.authority.install_on(&self.host)?
        );
        Proxy::caddy(&self.host, PROXY_PORT, &config)
    }

    /// Drops one direction of the proxy's open connections, at the `hook` where `field` holds the client's port.
    fn silence_connections(&self, hook: &str, field: &str) -> Result<()> {
        let script = format!(
            "nft 'table inet lab {{ chain silent {{ type filter hook {hook} priority 0; }}; }}'
            for port in $(ss -Htn state established sport = :{PROXY_PORT} | sed -E 's/.*:([0-9]+) *$/\\1/'); do
                nft add rule inet lab silent tcp {field} $port drop
            done"
        );
        self.host.sh(&script).map(drop)
    }

    /// Makes the document about 110 KB long.
    fn with_long_list(self) -> Result<Self> {
        let others: String = (0..4000).map(|n| format!("100.64.{}.{}\n", n / 100, n % 100 * 2)).collect();
        self.server.command(&format!("grant import {}", self.server.host.write("others", others)?))?;
        Ok(self)
    }

    /// Checks that the agent gets its first document compressed, and two changes as patches.
    fn expect_few_bytes(&self, settings: &Settings) -> Result<()> {
        let Self { scene, host, .. } = self;
        // In a table of its own, after the gate and the input chain have let the packet pass.
        let count = format!("chain in {{ type filter hook input priority 9; ip saddr {} counter; }}", host.v4);
        scene.guarded.sh(&format!("rm -rf state; nft flush ruleset; nft 'table ip bytes {{ {count}; }}'"))?;
        let received = || {
            let counter = scene.guarded.sh("nft list chain ip bytes in | sed -n 's/.*counter.* bytes //p'")?;
            anyhow::Ok(counter.trim().parse::<u32>()?)
        };
        let agent = scene.agent_with(settings)?;
        let first = received()?;
        self.expect_updates()?;
        let later = received()? - first;
        assert!((5_000..50_000).contains(&first) && later < 9_000, "{first} bytes, and then {later}");
        assert!(!agent.stop(libc::SIGTERM)?.stderr.contains("rejected"));
        Ok(())
    }

    fn nginx_requests(&self) -> Result<String> {
        self.host.sh("cat nginx.log")
    }

    /// Checks that a grant and a revoke both reach the firewall.
    fn expect_updates(&self) -> Result<()> {
        let Self { server, scene, .. } = self;
        scene.wait_until_open(&scene.member)?;
        grant(server, &scene.stranger)?;
        scene.wait_until_open(&scene.stranger)?;
        server.command(&format!("grant revoke {}", scene.stranger.v4))?;
        scene.wait_until_closed(&scene.stranger)
    }
}

fn transports(agent: &Process) -> Vec<&'static str> {
    let lines = agent.logged("connected to the server");
    lines.iter().map(|line| if line.contains("poll") { "poll" } else { "sse" }).collect()
}

fn wait_for_transport(agent: &Process, transport: &str) -> Result<()> {
    agent.wait_for(transport, || Ok((transports(agent).last() == Some(&transport)).then_some(())))
}

#[test]
fn squid_carries_the_stream_for_the_right_password_and_a_wrong_one_is_explained() -> Result<()> {
    let detour = Detour::new()?;
    let _squid = Proxy::squid(&detour.host, "door", PASSWORD)?;
    let agent = start_agent(&detour.scene.guarded, &detour.through_squid("hunter2"))?;
    agent.wait_for_log("check the user and password in HTTPS_PROXY", 1)?;
    assert!(!agent.stop(libc::SIGTERM)?.stderr.contains("hunter2"));

    let agent = detour.scene.agent_with(&detour.through_squid(ENCODED_PASSWORD))?;
    wait_for_transport(&agent, "sse")?;
    detour.expect_updates()
}

#[test]
fn a_proxy_that_opens_tls_is_trusted_only_through_ca_file() -> Result<()> {
    let detour = Detour::new()?;
    let (scene, inspector) = (&detour.scene, Authority::new()?);
    // Squid's tunnels end at nginx, which has the inspector's certificate for the server's address.
    let identity = inspector.certify(&scene.server_host)?;
    let _nginx = detour.nginx_as(&identity.certificate, &identity.key, "")?;
    let _squid = Proxy::squid(&detour.host, "door", PASSWORD)?;
    let divert = format!("ip daddr {} tcp dport {} redirect to :{PROXY_PORT}", scene.server_host.v4, Server::PORT);
    detour
        .host
        .sh(&format!("nft 'table ip lab {{ chain out {{ type nat hook output priority -100; {divert}; }}; }}'"))?;

    let settings = detour.through_squid(ENCODED_PASSWORD).with("CA_FILE", "");
    let agent = start_agent(&scene.guarded, &settings)?;
    agent.wait_for_log("put its certificate in CA_FILE", 1)?;
    agent.stop(libc::SIGTERM)?;
    assert_eq!(detour.nginx_requests()?, "");

    let _agent = scene.agent_with(&settings.with("CA_FILE", inspector.install_on(&scene.guarded)?))?;
    detour.expect_updates()?;
    wait_until("a report in the clear", || Ok(detour.nginx_requests()?.contains("POST /v1/status")))
}

#[test]
fn caddy_carries_the_stream_again_after_a_restart_of_the_server() -> Result<()> {
    let mut detour = Detour::new()?;
    let _caddy = detour.caddy("")?;
    let agent = detour.scene.agent_with(&detour.through_front())?;
    detour.server.process.stop(libc::SIGKILL)?;
    agent.wait_for_log("502 Bad Gateway; the rules stay", 1)?;
    detour.server.start_again()?;
    detour.expect_updates()?;
    wait_for_transport(&agent, "sse")
}

#[test]
fn a_buffered_stream_gives_way_to_polls_that_fit_the_proxys_timeout() -> Result<()> {
    let detour = Detour::new()?;
    let _nginx = detour.nginx(&format!("{BUFFERING} location = /v1/snapshot {{ PASS proxy_read_timeout 2500ms; }}"))?;
    let agent = detour.scene.agent_with(&detour.through_front())?;
    wait_for_transport(&agent, "poll")?;
    wait_until("a shorter poll that runs its course", || {
        Ok(detour.nginx_requests()?.lines().any(|line| line.contains("&wait=1&") && line.contains(" 204 ")))
    })?;
    detour.expect_updates()
}

#[test]
fn a_stream_that_is_cut_every_few_seconds_gives_way_to_polls() -> Result<()> {
    let detour = Detour::new()?;
    let _nginx = detour.nginx("proxy_read_timeout 2s;")?;
    let agent = detour.scene.agent_with(&detour.through_front())?;
    wait_for_transport(&agent, "poll")?;
    detour.expect_updates()
}

#[test]
fn a_stream_that_stops_after_its_first_event_is_overtaken_by_a_poll() -> Result<()> {
    let detour = Detour::new()?;
    let _nginx = detour.nginx("")?;
    let agent = detour.scene.agent_with(&detour.through_front())?;
    wait_until("the report", || Ok(detour.nginx_requests()?.contains("POST /v1/status")))?;
    // Whatever the server writes to its oldest connection, which is the stream, is lost from now on.
    detour.server.host.sh(&format!(
        "port=$(ss -Htni state established sport = :{} | paste - - | sed -E 's/.*]:([0-9]+).*lastrcv:([0-9]+).*/\\2 \\1/;t;d' \
         | sort -n | tail -1 | cut -d' ' -f2)
        nft \"table inet mute {{ chain out {{ type filter hook output priority 0; tcp dport $port drop; }}; }}\"",
        Server::PORT
    ))?;
    detour.expect_updates()?;
    agent.wait_for_log("holds snapshots back", 1).map(drop)
}

#[test]
fn a_half_open_connection_is_noticed_by_the_missing_heartbeat() -> Result<()> {
    let detour = Detour::new()?;
    let _nginx = detour.nginx("")?;
    let agent = detour.scene.agent_with(&detour.through_front())?;
    detour.silence_connections("output", "dport")?;
    agent.wait_for_log("nothing arrived in time", 1)?;
    detour.expect_updates()
}

#[test]
fn a_cache_that_ignores_every_header_serves_no_old_reply() -> Result<()> {
    let detour = Detour::new()?;
    let caching = "proxy_cache replies; proxy_cache_valid any 1h; proxy_ignore_headers Cache-Control;";
    let _nginx = detour.nginx(&format!("{caching} location = /v1/snapshot {{ PASS proxy_read_timeout 500ms; }}"))?;
    let _agent = detour.scene.agent_with(&detour.through_front().with("TRANSPORT", "poll"))?;
    wait_until("repeated polls", || Ok(detour.nginx_requests()?.matches("&wait=0&").count() >= 3))?;
    detour.expect_updates()
}

#[test]
fn error_pages_and_redirects_change_nothing_and_the_key_goes_nowhere_else() -> Result<()> {
    let detour = Detour::new()?;
    let (scene, nginx) = (&detour.scene, detour.nginx("")?);
    let agent = scene.agent_with(&detour.through_front())?;
    drop(nginx);
    let _elsewhere = Proxy::nginx(&scene.stranger, 8080, "server { listen 8080; return 204; }")?;
    let redirect = format!("return 307 http://{}:8080$request_uri;", scene.stranger.v4);
    for (answer, words) in [
        ("default_type text/html; return 200 '<h1>Blocked</h1>';", "a web page"),
        ("add_header Retry-After 1 always; return 429;", "429"),
        (&redirect, "set SERVER_URL"),
    ] {
        let _nginx = detour.nginx(answer)?;
        agent.wait_for_log(words, 1)?;
    }
    scene.expect_member_only()?;
    assert_eq!(scene.stranger.sh("cat nginx.log")?, "");
    let _nginx = detour.nginx("")?;
    detour.expect_updates()
}

#[test]
fn a_proxy_that_rewrites_snapshots_gets_nobody_in() -> Result<()> {
    let detour = Detour::new()?;
    let (member, stranger) = (&detour.scene.member, &detour.scene.stranger);
    let _nginx = detour.nginx(&format!("sub_filter_types *; sub_filter {}/32 {}/32;", member.v4, stranger.v4))?;
    let agent = start_agent(&detour.scene.guarded, &detour.through_front())?;
    assert!(agent.wait_for_log("rejected snapshot", 1)?.contains("check 3 "));
    detour.scene.wait_until_closed(stranger)
}

#[test]
fn patches_and_compressed_documents_pass_through_each_proxy_by_either_transport() -> Result<()> {
    let detour = Detour::new()?.with_long_list()?;
    let both = |settings: Settings| {
        ["sse", "poll"].into_iter().try_for_each(|it| detour.expect_few_bytes(&settings.clone().with("TRANSPORT", it)))
    };
    let squid = Proxy::squid(&detour.host, "door", PASSWORD)?;
    both(detour.through_squid(ENCODED_PASSWORD))?;
    let nginx = detour.nginx("gzip on; gzip_proxied any; gzip_types application/json;")?;
    both(detour.through_front())?;
    drop((squid, nginx));
    let _caddy = detour.caddy("encode gzip")?;
    both(detour.through_front())?;
    // Caddy asks for gzip by itself, and undoes it for a client that did not.
    let curl = detour.scene.api_client(&detour.settings)?;
    let document = curl.get(&format!("{}/v1/snapshot", detour.through_front().get("SERVER_URL")?))?.json()?;
    assert_eq!(document["snapshot"]["lists"]["default"].as_array().map(Vec::len), Some(4001));
    Ok(())
}

#[test]
fn a_proxy_that_spoils_patches_delays_nobody_for_long_and_gets_nobody_in() -> Result<()> {
    let detour = Detour::new()?.with_long_list()?;
    let (scene, outsider) = (&detour.scene, detour.scene.lab.host("outsider")?);
    let swap = format!("sub_filter {}/32 {}/32;", scene.stranger.v4, outsider.v4);
    for (transport, spoiling) in [
        ("sse", swap.as_str()),
        ("sse", r#"sub_filter '["default",' '["default",-';"#),
        ("poll", &swap),
        ("poll", r#"sub_filter '"base":' '"base":1';"#),
    ] {
        let _nginx = detour.nginx(&format!("sub_filter_types *; sub_filter_once off; {spoiling}"))?;
        let agent =
            scene.agent_with(&detour.through_front().with("TRANSPORT", transport).with("LOG_LEVEL", "debug"))?;
        // An agent that starts with the newest version in its cache is sent no document to patch.
        detour.expect_updates()?;
        detour.expect_updates()?;
        scene.wait_until_closed(&outsider)?;
        let log = agent.stop(libc::SIGTERM)?.stderr;
        assert!(log.contains("fetching the whole") && !log.contains("rejected snapshot"), "{log}");
    }
    Ok(())
}

#[test]
fn polls_and_reports_keep_their_connections_and_outlast_their_silent_loss() -> Result<()> {
    let detour = Detour::new()?;
    let identity = detour.scene.authority.certify(&detour.host)?;
    let config = format!(
        "log_format use '$connection $request_uri';
        server {{ listen {PROXY_PORT} ssl; ssl_certificate {}; ssl_certificate_key {}; access_log uses.log use;
            location / {{ proxy_pass {}; }} }}",
        identity.certificate,
        identity.key,
        detour.server.url("")?
    );
    let _nginx = Proxy::nginx(&detour.host, PROXY_PORT, &config)?;
    let agent =
        detour.scene.agent_with(&detour.through_front().with("TRANSPORT", "poll").with("LOG_LEVEL", "debug"))?;
    detour.expect_updates()?;
    let log = detour.host.sh("cat uses.log")?;
    for route in ["/v1/snapshot", "/v1/status"] {
        let uses: Vec<_> = log.lines().filter(|line| line.contains(route)).map(|line| line.split(' ').next()).collect();
        assert!(uses.len() > 1 && uses.iter().all(|connection| *connection == uses[0]), "{log}");
    }
    detour.silence_connections("input", "sport")?;
    // The answer to the poll in progress still arrives, so a report follows on the connection that is lost.
    grant(&detour.server, &detour.scene.stranger)?;
    detour.scene.wait_until_open(&detour.scene.stranger)?;
    wait_until("the report", || {
        let status: serde_json::Value = serde_json::from_str(&detour.server.command("status --json")?)?;
        Ok(status["agents"][0]["applied_version"] == status["version"])
    })?;
    // So does the next poll, which is repeated on a new one and does not fail.
    detour.server.command(&format!("grant revoke {}", detour.scene.stranger.v4))?;
    detour.scene.wait_until_closed(&detour.scene.stranger)?;
    assert_eq!([agent.logged("a request failed"), agent.logged("no snapshots from")].concat(), [""; 0]);
    Ok(())
}
