//! The agent undoes other programs' changes when it hears of them, and judges old connections rightly.

use std::io::{Read, Write};
use std::time::Duration;

use anyhow::Result;
use tyler_lab::{binary, command, wait_until};

use crate::scene::{PORT, Scene, grant};
use crate::steps::DEFAULT_DROP;

const WROTE: &str = "brought the ruleset in line";

fn repairs_by_events(own: bool) -> Result<()> {
    let scene = Scene::new()?;
    let (server, host, member) = (scene.server()?, &scene.guarded, scene.member.v4);
    grant(&server, &scene.member)?;
    host.sh(&format!("nft '{DEFAULT_DROP}'"))?;
    let settings = scene.agent_settings(&server)?.with("NFT_OWN_TABLE", own).with("ENSURE_INTERVAL_SECONDS", 86_400);
    let agent = scene.agent_with(&settings)?;
    scene.wait_until_open(&scene.member)?;
    let mut tamperings = vec![
        format!("flush ruleset; {DEFAULT_DROP}"),
        format!("delete element inet filter allowed_ips {{ {member} }}"),
        "flush chain inet filter allowlist_8920; delete set inet filter allowed_ips".into(),
    ];
    if !own {
        tamperings.push("flush chain inet tyler prerouting".into());
        tamperings.push(format!("add element inet tyler list_default_v4 {{ {} }}", scene.stranger.v4));
    }
    tamperings.push("flush ruleset".into());
    let mut writes = agent.logged(WROTE).len();
    for tampering in tamperings {
        host.sh(&format!("nft '{tampering}'"))?;
        // An owned gate outlives a flush, and no table is left for a host chain.
        writes += usize::from(!(own && tampering == "flush ruleset"));
        agent.wait_for_log(WROTE, writes)?;
        scene.wait_until_open(&scene.member)?;
        scene.expect_member_only()?;
        assert_eq!(agent.logged(WROTE).len(), writes, "{tampering}");
    }
    Ok(())
}

#[test]
fn tampering_is_repaired_once_with_an_owned_gate() -> Result<()> {
    repairs_by_events(true)
}

#[test]
fn tampering_is_repaired_once_with_a_plain_gate() -> Result<()> {
    repairs_by_events(false)
}

#[test]
fn a_strangers_older_connection_is_cut_even_on_a_kept_port_where_the_host_speaks_first() -> Result<()> {
    let scene = Scene::new()?;
    let (server, port) = (scene.server()?, PORT + 1);
    let listener = scene.guarded.listen(port)?;
    let mut theirs = scene.stranger.connect((scene.guarded.v4, port))?;
    let mut ours = listener.accept()?.0;
    let settings = scene.agent_settings(&server)?.with("NFT_PORTS", port).with("KEEP_ESTABLISHED_PORTS", port);
    let _agent = scene.agent_with(&settings)?;
    ours.write_all(b"!")?;
    theirs.read_exact(&mut [0])?;
    theirs.write_all(b"?")?;
    wait_until("a drop", || Ok(!scene.guarded.sh("nft list counters")?.contains("packets 0 ")))?;
    ours.set_read_timeout(Some(Duration::from_millis(300)))?;
    assert!(ours.read(&mut [0]).is_err());
    Ok(())
}

#[test]
fn cap_net_admin_is_needed_and_is_enough() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let settings = scene.agent_settings(&server)?.with("STATE_DIR", "state");
    let agent_with = |capabilities: &str| -> Result<_> {
        let mut setpriv = command("setpriv");
        setpriv.args(["--inh-caps=-all", "--bounding-set", capabilities]).arg(binary("tyler-agent")?);
        Ok(settings.apply_to(setpriv))
    };
    let refused = scene.guarded.run(agent_with("-all")?)?;
    assert!(!refused.status.success() && refused.stderr.contains("CAP_NET_ADMIN"), "{refused:?}");
    let agent = scene.guarded.spawn(agent_with("-all,+net_admin")?)?;
    agent.wait_for_log("applied snapshot", 1)?;
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()
}
