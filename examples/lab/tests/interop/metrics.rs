//! Both programs' metrics, as Prometheus's own parser reads them.

use std::collections::BTreeMap;

use anyhow::Result;
use tyler_lab::{Host, wait_until};

use crate::outside;
use crate::scene::{MEMBER, Scene, expect_silence};

const ADDRESS: &str = "127.0.0.1:9100";
const SCRAPE: &str = "import json, sys, urllib.request
from prometheus_client.parser import text_string_to_metric_families as parse
text = urllib.request.urlopen(sys.argv[1]).read().decode()
print(json.dumps({sample.name: sample.value for family in parse(text) for sample in family.samples}))";

fn scrape(host: &Host) -> Result<BTreeMap<String, f64>> {
    let mut python = outside::program("python")?;
    python.args(["-c", SCRAPE, &format!("http://{ADDRESS}/metrics")]);
    Ok(serde_json::from_str(&host.run(python)?.success()?)?)
}

#[test]
fn metrics_follow_what_happens() -> Result<()> {
    let scene = Scene::new()?;
    let dead_relay = [("EMAIL_DRIVER", "smtp"), ("SMTP_HOST", "127.0.0.1"), ("SMTP_FROM", "door@example.com")];
    let server =
        scene.server_with(&[&dead_relay[..], &[("METRICS_ADDR", ADDRESS), ("LOG_FORMAT", "json")]].concat())?;
    server.add_agent("absent")?;
    let changes = [("METRICS_ADDR", ADDRESS), ("NFT_OWN_TABLE", "false"), ("LOG_FORMAT", "json")];
    let agent = scene.agent_with(&scene.agent_settings(&server)?.with_all(&changes))?;
    scene.browser(&scene.member)?.ask_for_link(&server.url("")?, MEMBER)?;
    scene.guarded.sh("nft flush ruleset")?;
    scene.wait_until_closed(&scene.stranger)?;
    expect_silence(&scene.stranger, &[scene.guarded.v4])?;

    let of_agent = scrape(&scene.guarded)?;
    for name in ["connected", "repairs_total", "dropped_packets_total", "snapshots_applied_total", "last_apply_seconds"]
    {
        assert!(of_agent[&format!("tyler_agent_{name}")] > 0.0, "{name} in {of_agent:?}");
    }
    wait_until("one agent connected, one behind, and a failed mail", || {
        let of_server = scrape(&scene.server_host)?;
        let agents = ["tyler_agents", "tyler_agents_connected", "tyler_agents_behind"].map(|name| of_server[name]);
        Ok(agents == [2.0, 1.0, 1.0] && of_server["tyler_mail_failures_total"] > 0.0)
    })?;
    assert_eq!(scene.browser(&scene.member)?.get(&server.url("/metrics")?)?.status, 404);
    for line in [agent.stderr(), server.process.stderr()].concat().lines() {
        assert!(serde_json::from_str::<serde_json::Value>(line)?["message"].is_string(), "{line}");
    }
    Ok(())
}
